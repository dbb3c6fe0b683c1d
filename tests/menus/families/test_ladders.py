import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit
from tests.menus import circuits
from tests.reference import rows

FAMILIES = ["dejmps", "bbpssw", "pumping", "double_selection"]
ROUNDS = 6


def test_dejmps_matches_the_reference_table():
    for row in rows("ladders"):
        menu = jp.dejmps(jp.link(row["channel"], row["link_fidelity"]), ROUNDS)
        for name in ("fidelity", "success", "cost", "variance"):
            assert getattr(menu, name)[row["round"]] == pytest.approx(row[name], rel=1e-10, abs=0), row
        assert menu.rate[row["round"]] == pytest.approx(1 / row["cost"], rel=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_rounds_match_the_circuit(family):
    links = circuits.random_links(3, 4)
    gate, readout = np.array([[0, 0.02, 0, 0.01], [0, 0, 0.04, 0.03]])
    menu = getattr(jp, family)(links, ROUNDS, gate, readout)
    for i in range(4):
        states, success, cost = zip(
            *circuits.climb(family, links[i], ROUNDS, gate[i], readout[i]), strict=True
        )
        np.testing.assert_allclose(menu.fidelity[i], [circuits.weight(rho) for rho in states], rtol=1e-12)
        np.testing.assert_allclose(menu.success[i], success, rtol=1e-12)
        np.testing.assert_allclose(menu.cost[i], cost, rtol=1e-11)


@pytest.mark.parametrize(
    ("family", "link", "noise", "success", "fidelity", "tolerance"),
    [
        ("dejmps", 0.8, (0.01, 0.02), 0.7428766208, 0.823242778783, 1e-12),  # SeQUeNCe
        ("bbpssw", 0.775, (), 0.745, 0.8137583893, 1e-10),
        ("double_selection", 0.7, (), 0.448, 0.7857142857, 1e-10),
    ],
)
def test_published_values(family, link, noise, success, fidelity, tolerance):
    menu = getattr(jp, family)(jp.werner(link), ROUNDS, *noise)
    assert (menu.success[1], menu.fidelity[1]) == pytest.approx((success, fidelity), abs=tolerance)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_match_finite_differences(family, x64):
    def score(x):
        menu = getattr(jp, family)(jp.pauli(x[..., 0], x[..., 1], x[..., 2]), ROUNDS, x[..., 3], x[..., 4])
        return (menu.fidelity + (menu.rate if x.ndim == 1 else 1 / menu.cost)).sum(axis=-1)

    x, steps = np.array([0.05, 0.11, 0.03, 0.01, 0.02]), 1e-6 * np.eye(5)
    differences = np.subtract(score(x + steps), score(x - steps)) / 2e-6
    np.testing.assert_allclose(jit(jax.grad(score))(x), differences, rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_extreme_links_and_noise_give_finite_numbers(family):
    links = jp.dephasing(np.array([0, 1e-300, 0.5, 1])[:, None, None])
    menu = getattr(jp, family)(links, ROUNDS, [[0], [1]], [0, 0.5, 1])
    assert menu.shape == (4, 2, 3)
    assert np.isfinite(menu.cost).all()
    assert ((menu.fidelity >= 0.25 - 1e-15) & (menu.fidelity <= 1)).all()
    np.testing.assert_array_equal(menu.success[0, 0, 0], 1)


def test_bad_noise_is_refused_or_under_tracing_infeasible(x64):
    with pytest.raises(ValueError, match=r"readout_error must be in \[0, 1\], got -0.1 at index 1"):
        jp.pumping(jp.werner(0.8), readout_error=[0, -0.1])
    rate = jit(lambda error: jp.dejmps(jp.werner(0.8), 1, error).rate)(np.array([0.0, 2.0]))
    np.testing.assert_allclose(rate, [[1, 173 / 450], [0, 0]], rtol=1e-14)


@pytest.mark.parametrize(
    ("family", "link", "gate_error", "target", "reason"),
    [
        ("dejmps", 0.4, 0, 0.9, "above 1/2"),
        ("dejmps", 0.55, 0, 0.9, "it has 6, and 7 would reach it"),
        ("dejmps", 0.8, 0.02, 0.99, "noise caps the fidelity at 0.9"),
        ("dejmps", 0.5 + 1e-13, 0, 0.9, "40 DEJMPS rounds, the most allowed"),
        ("pumping", 0.8, 0, 0.99, "pumping rounds level off at fidelity 0.9"),
        ("pumping", 0.8, 0.001, 0.99, "pumping rounds level off"),
        ("pumping", 0.8, 0.03, 0.9, "noise caps"),
    ],
)
def test_a_target_out_of_reach_says_why(family, link, gate_error, target, reason):
    assert reason in repr(jp.max_rate(getattr(jp, family)(jp.werner(link), ROUNDS, gate_error), target))
