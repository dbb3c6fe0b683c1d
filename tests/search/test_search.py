import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit
from tests.menus import circuits
from tests.reference import rows


def test_the_reference_rates_are_reached():
    table = rows("search")
    singles = [jp.link(row["channel"], row["link_fidelity"]) for row in table]
    links = jax.tree.map(lambda *weights: np.stack(weights), *singles)
    target, floor = np.array([(row["target"], row["searched_rate_at_least"]) for row in table]).T
    assert (jp.max_rate(jp.search(links, target), target).rate >= floor * (1 - 1e-6)).all()


def test_printed_recipes_give_their_fidelity_and_cost():
    links = circuits.random_links(5, 4, 0.65, 0.8)
    gate, readout = np.array([[0, 0, 0.003, 0.01], [0, 0, 0.01, 0]])
    menu = jp.search(links, 0.97, gate, readout)
    names, fidelity, cost = menu.names, menu.fidelity, menu.cost
    assert (np.diff(cost) >= 0).all()
    assert all(word in " ".join(names.flat) for word in ("Bob first", "H(", "S(", "SX(", "rounds on"))
    for i, k in np.argwhere(cost < 500):
        rho, expected = circuits.follow(names[i, k], links[i], gate[i], readout[i])
        assert (fidelity[i, k], cost[i, k]) == pytest.approx((circuits.weight(rho), expected), rel=1e-11)


def test_it_is_never_worse_than_dejmps():
    cases = [
        (0.5 + 1e-6, 0.9, 0),
        (0.501, 0.99, 0),
        (0.52, 0.9, 0),
        (0.9, 1.0, 0),
        (0.95, 1 - 3e-12, 0),
        (0.8, 0.98, 0.01),
        (0.6, 0.8, 0.02),
        (0.95, 0.9, 0),
    ]
    fidelity, target, noise = np.array(cases).T
    links = jp.link("pauli", fidelity)
    plain = jp.max_rate(jp.dejmps(links, 40, noise, noise), target)
    found = jp.max_rate(jp.search(links, target, noise, noise), target)
    assert plain.feasible.all()
    assert (found.rate >= plain.rate * (1 - 1e-9)).all()
    assert found.rate[2] > 1.05 * plain.rate[2]


def test_out_of_reach_gives_the_best_fidelity_and_the_reason():
    links, noise = jp.werner([0.4, 0.8, 0.8, 1.0]), [0, 0.05, 0, 0]
    menu = jp.search(links, [0.9, 0.99, 0.9, 1], noise)
    assert np.isfinite(menu.cost).all()
    assert menu.fidelity[1].max() >= jp.dejmps(links, 40, noise).fidelity[1].max() - 1e-9
    plan = jp.max_rate(menu, 0.99)
    assert "above 1/2" in repr(plan[0])
    assert "noise caps the fidelity at" in repr(plan[1])
    assert plan.rate[3] == 1


def test_names_follow_the_batch():
    links = jp.link("amplitude_damping", [[0.75, 0.75], [0.7, 0.8]])
    menu = jp.search(links, 0.9)
    assert menu.names.shape == (2, 2, 41)
    assert menu[0].names == menu[0, 1].names == tuple(menu.names[0, 0])
    joined = jp.join(jp.dejmps(links, 1), jp.hashing(menu))
    assert list(joined.names[1, 0, 1:3]) == ["one DEJMPS round", "raw pairs then hashing"]
    assert menu[:0].names.shape == (0, 2, 41)


def test_gradients_pass_through_a_traced_search(x64):
    def rate(fidelity, gate_error):
        menu = jp.search(jp.link("amplitude_damping", fidelity), 0.9, gate_error)
        return jp.max_rate(menu, 0.9).rate

    x = np.array([[0.75, 0.002], [0.75, -1.0]])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, gradients = jit(jax.vmap(jax.value_and_grad(lambda x: rate(*x))))(x)
    nearby = rate(*(x[0] + 1e-6 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])).T)
    np.testing.assert_allclose(values, [nearby.mean(), 0], rtol=1e-9)
    np.testing.assert_allclose(gradients, [(nearby[:2] - nearby[2:]) / 2e-6, [0, 0]], rtol=1e-6)
