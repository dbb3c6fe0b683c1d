import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxpur as jp
from tests.compiling import jit
from tests.reference import rows


@pytest.mark.parametrize(
    "row", rows("asymptotic"), ids=lambda r: f"{r['channel']}-{r['link_fidelity']}-{r['target']}"
)
def test_reference_plans(row):
    menu = jp.dejmps(jp.link(row["channel"], fidelity=row["link_fidelity"]))
    plan, single = jp.max_rate(menu, row["target"]), jp.uninterpolated(menu, row["target"])
    assert list(np.flatnonzero(plan.weights)) == [row["low_round"], row["high_round"]]
    assert list(np.flatnonzero(single.weights)) == [row["uninterpolated_round"]]
    np.testing.assert_allclose(
        [plan.weights[row["high_round"]], plan.rate, single.rate],
        [row["high_weight"], row["rate"], row["uninterpolated_rate"]],
        rtol=1e-10,
    )
    assert plan.fidelity == single.fidelity == plan.target == row["target"]
    assert jp.max_fidelity(menu, row["rate"]).fidelity == pytest.approx(row["target"], abs=1e-10)


@pytest.fixture(scope="module")
def tangled_menus():
    """Two unrelated noisy ladders joined: dominated protocols, falling fidelities and no order."""
    rng = np.random.default_rng(0)

    def ladder():
        errors = rng.dirichlet([0.5] * 3, 120).T * rng.uniform(0.02, 0.55, 120)
        return jp.dejmps(jp.pauli(*errors), 4, rng.uniform(0, 0.3, 120) ** 2, rng.uniform(0, 0.05, 120))

    return jp.join(ladder(), ladder())


def programme(objective, load, limit):
    return linprog(objective, [load], [limit], [np.ones(len(load))], [1])


def test_max_rate_solves_the_linear_programme(tangled_menus):
    targets = np.random.default_rng(1).uniform(0.7, 1, 120)
    plan, single = jp.max_rate(tangled_menus, targets), jp.uninterpolated(tangled_menus, targets)
    assert 10 < plan.feasible.sum() < 115
    for i, (cost, fidelity) in enumerate(zip(tangled_menus.cost, tangled_menus.fidelity, strict=True)):
        best = programme(cost, -fidelity, -targets[i])
        assert plan.rate[i] == pytest.approx(1 / best.fun if best.success else 0, rel=1e-9)
        assert single.rate[i] == pytest.approx(np.max((fidelity >= targets[i]) / cost), rel=1e-14)
        if best.success:
            assert plan.weights[i] @ fidelity >= targets[i] - 1e-12
            assert plan.weights[i] @ cost == pytest.approx(best.fun, rel=1e-9)
    np.testing.assert_allclose(plan.weights.sum(-1), plan.feasible)
    assert plan.weights.min() == 0 and np.count_nonzero(plan.weights, axis=-1).max() == 2


def test_max_fidelity_solves_the_linear_programme(tangled_menus):
    rates = 10 ** np.random.default_rng(2).uniform(-2.5, 0, 120)
    plan = jp.max_fidelity(tangled_menus, rates)
    columns = zip(tangled_menus.fidelity, tangled_menus.cost, 1 / rates, strict=True)
    best = [-programme(-fidelity, cost, budget).fun for fidelity, cost, budget in columns]
    np.testing.assert_allclose(plan.fidelity, best, rtol=1e-9)
    np.testing.assert_array_equal(plan.target, plan.fidelity)
    assert (plan.rate >= rates * (1 - 1e-12)).all()


@pytest.mark.parametrize("planner", [jp.max_rate, jp.uninterpolated])
def test_a_fidelity_within_1e_12_reaches_the_target(planner):
    plan = planner(jp.dejmps(jp.werner([0.95, 0.9, 0.9 - 5e-13, 0.9 - 1e-11])), 0.9)
    np.testing.assert_array_equal(plan.rate == 1, [True, True, True, False])
    np.testing.assert_array_equal(plan.fidelity, 0.9)


def test_a_rate_that_one_round_has_exactly_takes_that_round_alone():
    menu = jp.dejmps(jp.dephasing(0.3))
    np.testing.assert_array_equal(
        [jp.max_fidelity(menu, rate).weights for rate in menu.rate[:5]], np.eye(5, 17)
    )


@pytest.mark.parametrize("planner", [jp.max_rate, jp.uninterpolated])
def test_out_of_reach_is_an_answer(planner):
    menu = jp.dejmps(jp.werner([0.8, 0.5, 0.0, 0.501, 0.8]), gate_error=[0, 0, 0, 0, 0.05])
    plan = planner(menu, 0.99)
    np.testing.assert_array_equal(plan.feasible, [True, False, False, False, False])
    assert not (plan.rate[1:].any() or plan.weights[1:].any() or plan.fidelity[1:].any())
    assert plan.rate[0] == pytest.approx(planner(menu[0], 0.99).rate, rel=1e-14)
    for i, reason in enumerate(["above 1/2", "above 1/2", "needs more rounds", "noise caps"], 1):
        assert reason in repr(plan[i]) and reason in plan._repr_html_()


def test_transformations_and_derivatives(x64):
    def total(point):
        px, pz, gate_error, target, rate = point
        menu = jp.dejmps(jp.pauli(px, 0.02, pz), 4, gate_error)
        fastest, single = jp.max_rate(menu, target), jp.uninterpolated(menu, target)
        parts = [fastest.rate, fastest.weights[1], single.rate, jp.max_fidelity(menu, rate).fidelity]
        return sum(factor * part for factor, part in enumerate(parts, 1)), jnp.stack(parts)

    good = np.array([0.07, 0.12, 0.004, 0.9, 0.1])
    separable, bad_link = np.array([0.3, 0.3, 0.004, 0.9, 0.1]), np.array([np.nan, 0.1, 0, 0.9, 0.1])
    points = np.vstack(
        [
            good,
            separable,
            bad_link,
            [0.07, 0.12, 0.004, 90, -1],
            good + 1e-6 * np.eye(5),
            good - 1e-6 * np.eye(5),
        ]
    )
    (totals, parts), gradients = jax.device_get(
        jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(points)
    )
    concrete = jp.max_rate(jp.dejmps(jp.pauli(0.07, 0.02, 0.12), gate_error=0.004), 0.9)
    assert parts[0].all() and parts[0, 0] == pytest.approx(float(concrete.rate), rel=1e-13)
    np.testing.assert_allclose(gradients[0], (totals[4:9] - totals[9:]) / 2e-6, rtol=1e-6)
    assert np.isfinite(gradients).all()
    assert not (parts[1, :3].any() or parts[2:4].any() or gradients[2:4].any())


@pytest.mark.parametrize("count", [7, 30])
def test_the_hull_of_ties_and_of_protocols_on_one_line(count):
    rng = np.random.default_rng(count)
    inputs, targets = rng.integers(1, 12, (60, count)), rng.integers(55, 101, 60) / 100
    fidelity = 0.55 + 0.04 * inputs - rng.integers(0, 3, inputs.shape) / 50 * (rng.random((60, 1)) < 0.6)
    plan = jp.max_rate(jp.custom(fidelity, inputs=inputs, success=np.ones(count)), targets)
    best = [programme(*problem) for problem in zip(inputs, -fidelity, -targets, strict=True)]
    np.testing.assert_allclose(plan.rate, [1 / each.fun if each.success else 0 for each in best], rtol=1e-9)


def test_a_fidelity_that_may_be_the_noise_gets_a_hint():
    for menu in jp.dejmps(jp.link("depolarizing", 0.1)), jp.dejmps(jp.link("dephasing", 0.1), 1):
        assert "noise=0.1" in repr(jp.max_rate(menu, 0.999))
    assert "noise=" not in repr(jp.max_rate(jp.dejmps(jp.link("dephasing", 0.9), 1), 0.999))
    assert "noise=0.1" in repr(jp.schedule(jp.dejmps(jp.werner(0.1)), fidelity=0.9, pool=100))
    with pytest.raises(ValueError, match="use noise="):
        jp.link("amplitude_damping", 0.1)


def test_an_entangled_state_with_low_bell_weights_is_not_called_separable():
    single_click = [[0, 0, 0, 0], [0, 0.2, 0.2, 0], [0, 0.2, 0.2, 0], [0, 0, 0, 0.6]]
    text = repr(jp.max_rate(jp.dejmps(jp.from_density_matrix(single_click)), 0.9))
    assert "largest Bell weight is 0.4, and these protocols need one above 1/2" in text
    assert "entangled" not in text and "noise=" not in text
