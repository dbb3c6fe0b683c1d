import itertools
import re

import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.codes import oracles, storage, streams
from tests.menus import circuits
from tests.reference import rows

LIMITS = np.array([1, 2, 3, 4, 5, 7, 10, 11, 30, 100, np.inf])[:, None]


def assert_more_is_never_worse(rates, free):
    assert (np.diff(rates, axis=0) >= -1e-6 * rates[1:]).all()
    assert (rates[-1] >= free * (1 - 1e-6)).all()


def assert_all_fit(menu, limits):
    assert ((menu.memories <= limits[..., None]) == (menu.rate > 0)).all()
    assert (menu.memories <= np.maximum(limits, 2)[..., None]).all()


@pytest.mark.slow
def test_trees_fit_and_beat_the_ladders_that_do():
    links, noise = circuits.random_links(2, 4, 0.7, 0.95), np.array([[0, 0, 0.002, 0], [0, 0, 0, 0.02]])
    pumped = jp.pumping(links, 40, *noise)
    target = np.stack([pumped.fidelity[:, 2] - 1e-3, pumped.fidelity.max(axis=1) - 1e-6, np.full(4, 0.995)])
    limits = LIMITS[[0, 1, 2, 3, 4, -1], None]
    menu = jp.search(links, target, *noise, memories=limits)
    rates = jp.max_rate(menu, target).rate
    assert_all_fit(menu, limits)
    assert_more_is_never_worse(rates, jp.max_rate(jp.search(links, target, *noise), target).rate)
    assert (rates[1] >= jp.max_rate(pumped, target).rate * (1 - 1e-9)).all() and (rates[1, :2] > 0).all()
    for rounds in range(5):
        assert (
            rates[rounds] >= jp.max_rate(jp.dejmps(links, rounds, *noise), target).rate * (1 - 1e-9)
        ).all()
    for link, k in itertools.product(range(4), range(0, 41, 8)):
        one = menu[2, 2, link]
        rho, cost = circuits.follow(one.names[k], links[link], *noise[:, link])
        assert (one.fidelity[k], one.cost[k]) == pytest.approx((circuits.weight(rho), cost), rel=1e-10)


@pytest.mark.slow
def test_timed_trees_fit_and_beat_pumping():
    link, clock = jp.link("pauli", 0.85), jp.timing(1e-4, attempt_success=0.1, t1=2.0, t2=1.0, delay=1e-3)
    pumped = jp.pumping(link, timing=clock)
    target, limits = np.array([pumped.fidelity.max() - 1e-4, 0.98]), LIMITS[[0, 1, 2, 3, -1]]
    menu = jp.search(link, target, timing=clock, memories=limits)
    assert_all_fit(menu, limits)
    for best, measure in ((jp.max_rate, "rate"), (jp.max_throughput, "throughput")):
        found, of_pumping = (getattr(best(each, target), measure) for each in (menu, pumped))
        assert_more_is_never_worse(found, getattr(best(jp.dejmps(link, timing=clock), target), measure))
        assert found[1, 0] >= of_pumping[0] * (1 - 1e-9) > 0


def test_the_reference_rates_are_reached():
    table = rows("buffers")
    singles = [jp.link(row["channel"], row["link_fidelity"]) for row in table]
    links = jax.tree.map(lambda *weights: np.stack(weights), *singles)
    error, memories, floor = np.array([list(row.values())[2:] for row in table]).T
    menu = jp.search_codes(links, 1 - error, memories=memories)
    assert (jp.max_rate(menu, 1 - error).rate >= floor).all()
    assert_all_fit(menu, memories)


def test_more_memories_never_lower_the_rate_of_codes():
    links, target = circuits.random_links(4, 3, 0.8, 0.98), np.array([0.99, 1 - 1e-5, 0.999])
    menu = jp.search_codes(links, target, 16, [0, 0, 1e-4], memories=LIMITS)
    assert_all_fit(menu, LIMITS)
    free = jp.max_rate(jp.search_codes(links, target, 16, [0, 0, 1e-4]), target).rate
    assert_more_is_never_worse(jp.max_rate(menu, target).rate, free)


def test_searched_recipes_hold_as_many_pairs_as_they_say():
    random, menu = np.random.default_rng(0), jp.search_codes(jp.link("pauli", 0.93), 0.9999, memories=9)
    names, memories = menu.names, menu.memories
    assert any(streams.RULE[0] in name for name in names)
    for k in np.flatnonzero(menu.cost < 40):
        assert storage.most_held(names[k], random, 100) == memories[k], names[k]
    for k in np.flatnonzero(jp.max_rate(menu, 0.9999).weights):
        oracles.assert_sampling_agrees(jp.circuit(menu, k), menu.success[k], menu.fidelity[k])
    np.testing.assert_allclose(menu.on(jp.link("pauli", 0.93)).cost, menu.cost, rtol=1e-12)


def test_out_of_reach_says_whether_memory_is_the_cause():
    def plan(memories, gate_error=0.0, target=0.9999):
        return jp.max_rate(jp.search_codes(jp.werner(0.85), 0.9999, 16, gate_error, 0, memories), target)

    said = re.search(r"memory is the cause: 2 memories reach only (\S+), and (\d+) would do", repr(plan(2)))
    assert float(said[1]) >= round(jp.pumping(jp.werner(0.85)).fidelity.max(), 6)
    assert plan([int(said[2]) - 1, int(said[2])]).feasible.tolist() == [False, True]
    assert "would not help: with any number, noise caps" in repr(plan(3, 0.01))
    easy = jp.search_codes(jp.werner(0.85), 0.86, memories=5)
    assert "the search was for fidelity 0.86" in repr(jp.max_rate(easy, 1 - (1 - easy.fidelity.max()) / 2))
    with pytest.raises(ValueError, match="memories must be a whole number"):
        plan(0)
