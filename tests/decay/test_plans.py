import re

import numpy as np
import pytest
import scipy.optimize

import jaxpur as jp
from tests.decay import cases, oracle
from tests.menus import circuits


def random_hardware(seed, count):
    random = np.random.default_rng(seed)
    t1 = 10 ** random.uniform(2, 5, count)
    t2, delay = t1 * 10 ** random.uniform(-1, 0.3, count), random.choice([0, 2, 20], count)
    clock = jp.timing(1.0, random.uniform(0.2, 1, count), t1, t2, delay)
    return circuits.random_links(seed, count, 0.65, 0.9), random.choice([0, 0.003], count), clock, random


def least_mean(objective, load, limit):
    """By linear programming. Protocols that are very costly are left out, since they spoil its scaling."""
    use = (objective < 1e6) & (load < 1e6)
    found = scipy.optimize.linprog(objective[use], [load[use]], [limit], [np.ones(use.sum())], [1])
    return found.fun if found.success else np.inf


def test_plans_where_the_fidelity_peaks():
    links, noise, clock, random = random_hardware(0, 40)
    menu = jp.dejmps(links, 40, noise, noise, timing=clock)
    error, cost, duration = 1 - menu.fidelity, menu.cost, menu.duration
    assert (error[:, -1] > error.min(axis=1) + 0.1).all()
    target = 1 - error[:, 0] + (error[:, 0] - error.min(axis=1)) * random.uniform(0.1, 1.2, 40)
    target, rate = np.minimum(target, 1), 10 ** random.uniform(-3, 0, 40)
    by_rate, by_time, purest = (
        jp.max_rate(menu, target),
        jp.max_throughput(menu, target),
        jp.max_fidelity(menu, rate),
    )
    assert 0 < by_rate.feasible.sum() < 40

    def best(*columns):
        return np.array([least_mean(*row) for row in zip(*columns, strict=True)])

    np.testing.assert_allclose(by_rate.rate, 1 / best(cost, error, 1 - target), rtol=1e-8)
    np.testing.assert_allclose(by_time.throughput, 1 / best(duration, error, 1 - target), rtol=1e-8)
    np.testing.assert_allclose(purest.fidelity, 1 - best(error, cost, 1 / rate), rtol=1e-8)
    np.testing.assert_allclose(
        by_time.rate * (by_time.weights * cost).sum(axis=1), by_time.feasible, rtol=1e-12
    )
    single = np.where(error <= 1 - target[:, None] + 1e-12, 1 / cost, 0).max(axis=1)
    np.testing.assert_allclose(jp.uninterpolated(menu, target).rate, single, rtol=1e-12)

    hardware = {"gate_error": noise, "readout_error": noise, "timing": clock}
    for plans, goal in (((by_rate, by_time), {"fidelity": target}), ((purest,), {"rate": rate})):
        needed = jp.rounds_needed(links, **goal, **hardware)
        deepest = np.max([np.where(plan.weights > 0, np.arange(41), 0) for plan in plans], axis=(0, 2))
        assert (deepest <= needed).all()
        assert (needed <= error.argmin(axis=1)).all()


def test_a_long_delay_changes_the_best_mix():
    quick, slow = (
        cases.menu("dejmps", oracle.Clock(0.6, t1, t1, delay)) for t1, delay in ((3e3, 0), (np.inf, 50))
    )
    menu = jp.join(quick, slow)
    by_rate, by_time = jp.max_rate(menu, 0.95), jp.max_throughput(menu, 0.95)
    assert by_time.throughput == pytest.approx(jp.max_rate(quick, 0.95).throughput)
    assert by_time.throughput > 5 * by_rate.throughput
    assert by_rate.rate > by_time.rate


def test_the_search_is_never_worse_than_dejmps():
    links, noise, clock, random = random_hardware(1, 40)
    rounds = jp.dejmps(links, 40, noise, noise, timing=clock)
    raw, peak = rounds.fidelity[:, 0], rounds.fidelity.max(axis=1)
    target = raw + (peak - raw) * np.minimum(random.uniform(0.3, 1.3, 40), 1)
    plain = jp.max_rate(rounds, target).rate, jp.max_throughput(rounds, target).throughput
    gains = []
    for i in range(10):
        menu = jp.search(links[i], target[i], noise[i], noise[i], timing=clock[i])
        found = jp.max_rate(menu, target[i]).rate, jp.max_throughput(menu, target[i]).throughput
        gains.append([ours / theirs[i] for ours, theirs in zip(found, plain, strict=True)])
    assert np.min(gains) >= 1 - 1e-9
    assert np.max(gains) > 1.2


def test_the_search_matches_every_small_tree():
    """Any tree of up to three raw pairs, in either order and with any rotations, on memories that dephase."""
    clock = oracle.Clock(0.6, np.inf, 150.0, 1)
    raw, points = cases.tree("dejmps").raw, []
    for first, second, inputs in np.ndindex(9, 18, 2):
        rotations = [(0, 0), divmod(first, 3), divmod(second, 6)]
        tree = oracle.tree(cases.LINK, [(0, 0), (0, 0), (inputs, 1 - inputs)], rotations)
        laws = oracle.attempt_laws(tree, clock, 250)[1:]
        points += zip(laws[..., 1].sum(axis=1), laws.sum(axis=2) @ np.arange(250), strict=True)
    error, attempts = np.array([(1 - raw[0], 1 / 0.6), *points]).T
    target = 1 - error.min() - 1e-3
    menu = jp.search(cases.LINK, target, timing=cases.timing(clock))
    expected = 1 / (cases.ATTEMPT_TIME * least_mean(attempts, error, 1 - target))
    assert jp.max_throughput(menu, target).throughput >= expected * (1 - 1e-8)
    rounds = jp.max_throughput(cases.menu("dejmps", clock, (0, 0)), target)
    assert expected > 1.01 * rounds.throughput


def test_without_decay_the_search_and_its_recipes_are_the_untimed_ones():
    menu = cases.menu("search", oracle.Clock(0.6), (0.004, 0))
    untimed = jp.max_rate(jp.search(cases.LINK, cases.TARGET, 0.004), cases.TARGET)
    assert jp.max_rate(menu, cases.TARGET).rate == pytest.approx(untimed.rate, rel=1e-10)
    for k in range(1, 12):
        # Put the relabelling in place of each `raw`, as the untimed recipes have it.
        flip, recipe, stored = re.match(r"\[(.*?); (.*); raw stands for (\S+),", menu.names[k]).groups()
        recipe = re.sub(r"(rounds?)(;|$)", r"\1 on raw\2", recipe).replace("raw", stored)
        recipe = f"{flip}; {recipe}; Alice applies each gate and Bob its conjugate"
        rho, cost = circuits.follow(recipe, cases.LINK, 0.004, 0)
        assert (menu.fidelity[k], menu.cost[k]) == pytest.approx((circuits.weight(rho), cost), rel=1e-11)


@pytest.mark.parametrize(
    ("fidelity", "gate_error", "coherence", "target", "reason"),
    [
        (0.8, 0, 1, 0.97, "decay caps the fidelity at 0.938086 with three DEJMPS rounds"),
        (0.8, 0.001, 1, 0.97, "decay caps the fidelity at 0.935857 with three DEJMPS rounds"),
        (0.8, 0.03, 1e9, 0.97, "gate noise caps the fidelity at 0.957368"),
        (0.8, 0.03, np.inf, 0.97, "gate noise caps the fidelity at 0.957369"),
        (0.8, 0.03, 1, 0.97, r"decay and gate noise together cap .* 0.867504 .*\(both must improve\)"),
        (0.8, 0.02, 10, 0.97, r"decay and gate noise together cap .* 0.950884 .*either one"),
        (0.8, 0, 1e5, 0.999, r"the menu needs more rounds \(it has 3, and 5 would reach it\)"),
        (0.8, 0, 1e-3, 0.9, r"decay caps .* 0.8 with raw pairs \(a raw pair takes 10 ms .* t2 is 1 ms\)"),
        (0.4, 0, 1, 0.9, "the link"),
    ],
)
def test_out_of_reach_names_the_cause(fidelity, gate_error, coherence, target, reason):
    clock = jp.timing(1e-4, 0.01, coherence, coherence)
    plan = jp.max_throughput(jp.dejmps(jp.werner(fidelity), 3, gate_error, timing=clock), target)
    assert (plan.feasible, plan.throughput) == (False, 0)
    assert re.search(f"is out of reach: {reason}", repr(plan))


def test_out_of_reach_for_pumping_and_the_search():
    assert "pumping rounds level off" in repr(jp.max_rate(cases.menu("pumping"), 0.9999))
    menu = jp.search(jp.werner(0.8), 0.97, timing=jp.timing(1e-4, 0.01, 1.0, 1.0))
    best = f"decay caps the fidelity at {menu.fidelity.max():.6g} with the searched trees"
    assert best in repr(jp.max_rate(menu, 0.97))
    assert menu.fidelity.max() > 0.95
    assert "the search was for fidelity 0.95" in repr(jp.max_rate(cases.menu("search"), 0.9999))
