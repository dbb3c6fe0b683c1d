import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit

MENU = jp.dejmps(jp.werner(0.8), rounds=2)


def test_mix_averages_cost_and_fidelity():
    weights = np.random.default_rng(0).dirichlet([1, 1, 1], (2, 5))
    plan = jp.mix(MENU, weights)
    assert plan.shape == plan.menu.shape == (2, 5) and plan.feasible.all()
    np.testing.assert_allclose(plan.rate, 1 / (weights @ MENU.cost), rtol=1e-14)
    np.testing.assert_allclose(plan.fidelity, weights @ MENU.fidelity, rtol=1e-14)
    np.testing.assert_array_equal(plan.target, plan.fidelity)


def test_a_mean_above_the_target_is_depolarised_and_one_below_is_delivered():
    plan = jp.mix(MENU, [0, 0, 1], target=[0.9, 0.99])
    np.testing.assert_allclose(plan.fidelity, [0.9, MENU.fidelity[2]], rtol=1e-14)
    np.testing.assert_array_equal(plan.target, [0.9, 0.99])
    assert "target 0.99" in repr(plan[1]) and "target" not in repr(plan[0])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([0.5, 0.5], r"shape \(..., 3\)"),
        (1, r"shape \(..., 3\)"),
        ([[1, 0, 0], [0.5, 0.2, 0.2]], "sum to 1, got 0.9 at index 1"),
        ([0.6, -0.1, 0.5], r"weights must be in \[0, 1\], got -0.1 at index 1"),
        ([30, 0, 70], "for 30%, write 0.3"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        jp.mix(MENU, weights)


def test_a_plan_reads_as_an_instruction():
    plan = jp.max_rate(MENU, [0.9, 0.8, 0.8 + 1e-6, 0.99])
    assert (
        repr(plan[0])
        == "Plan(30.4% raw pairs, 69.6% two DEJMPS rounds: rate 0.193502, fidelity 0.9, 3 memories)"
    )
    assert repr(plan[1]) == "Plan(100% raw pairs: rate 1, fidelity 0.8, 1 memory)"
    assert "99.99930% raw pairs, 0.00070% two" in repr(plan[2])
    assert "it has 2, and 4 would reach it" in repr(plan[3])
    assert repr(plan) == "Plan(shape=(4,), 3 of 4 feasible, rate 0.193502 to 1)"


def test_derivative_in_the_weights_and_bad_traced_values(x64):
    def rate(weights, target):
        plan = jp.mix(MENU, weights, target)
        return plan.rate, plan

    weights = np.array([[0.5, 0, 0.5], [0.5, 0, 0.4], [np.nan, 0, 1], [0.5, 0, 0.5]])
    gradients, plan = jit(jax.vmap(jax.grad(rate, has_aux=True)))(weights, np.array([0.9, 0.9, 0.9, 2]))
    cost = weights[0] @ MENU.cost
    np.testing.assert_allclose(gradients, [(cost - MENU.cost) / cost**2, *np.zeros((3, 3))], rtol=1e-13)
    np.testing.assert_array_equal(plan.feasible, [True, False, False, False])
    assert all("infeasible" in repr(one) for one in plan[1:])


def test_a_plan_prints_its_memories_where_they_are_known():
    rounds = jp.pumping(jp.werner(0.8), 3)
    menu = jp.join(rounds, jp.hashing(rounds), jp.dejmps(jp.werner(0.8), 3))
    assert repr(jp.mix(menu, np.eye(12)[3])).endswith(", 2 memories)")
    assert repr(jp.mix(menu, np.eye(12)[[3, 11]].mean(axis=0))).endswith(", 4 memories)")
    assert "<td>4</td>" in jp.mix(menu, np.eye(12)[11])._repr_html_()
    assert "memor" not in repr(jp.mix(menu, np.eye(12)[[3, 7]].mean(axis=0)))
