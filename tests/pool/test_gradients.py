"""Each traced kernel is compiled once, for a batch that holds all its cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._solver.law import delivered
from tests.compiling import jit, with_and_without_jit
from tests.pool import transformed
from tests.pool.oracle import Oracle, tables

pytestmark = pytest.mark.usefixtures("x64")

ROUNDS = 6
# Link fidelity, gate error, target, then weights: interior, on the boundary, and on and off the target.
POINTS = np.array(
    [
        [0.80, 0.002, 0.900, 0.2, 0.2, 0.5, 0.1, 0.0, 0.0, 0.0],
        [0.80, 0.002, 0.880, 0.3, 0.0, 0.7, 0.0, 0.0, 0.0, 0.0],
        [0.85, 0.001, 0.890, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [0.75, 0.001, 0.890, 0.0, 0.3, 0.7, 0.0, 0.0, 0.0, 0.0],
        # The deepest rounds do not fit on these contours, so the sums are split.
        [0.80, 0.000, 0.900, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0],
        [0.70, 0.000, 0.900, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0],
    ]
)
OUTPUTS, POOLS = np.array([3, 20, 1, 1400, 3, 1]), np.array([40, 150, 9, 10_000, 60, 40])


def plan_at(point):
    menu = jp.dejmps(jp.link("pauli", fidelity=point[..., 0]), ROUNDS, gate_error=point[..., 1])
    return jp.mix(menu, point[..., 3:] / point[..., 3:].sum(axis=-1, keepdims=True), point[..., 2])


def reference_infidelity(plans, outputs, pools):
    """From positive-term series where the pool allows, whose differences are free of the contours' noise."""
    values = np.array(jp.infidelity(plans, outputs, pools))
    for row, batch in zip(values, plans, strict=True):
        for i, table in enumerate(tables(batch.menu)):
            if pools[i] < 100:
                oracle = Oracle(table, np.asarray(batch.weights[i]), float(batch.target[i]), pools[i])
                row[i] = -np.expm1(-oracle.loss(outputs[i]))
    return values


def forward_differences(answer, step=2e-7):
    """One-sided and of third order, since weights cannot go below 0."""
    steps = step * np.arange(4)[:, None, None, None] * np.eye(POINTS.shape[1])[:, None]
    values = np.stack([answer(plan_at(shifted), OUTPUTS, POOLS) for shifted in POINTS + steps])
    return np.tensordot([-11 / 6, 3, -3 / 2, 1 / 3], values, 1).T / step


@pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")
def test_random_gradients_match_finite_differences_and_positive_series():
    assert transformed.gradient_faults(106, "joined", 32, "failure") == []


@pytest.mark.parametrize("error", [0.0, 1e-300, 1e-171, 1e-13])
def test_a_vanishing_error_on_a_target_of_one_stays_at_zero(error):
    """Deep rounds have errors whose squares underflow."""
    assert jax.grad(lambda mean: delivered(mean, np.array([0.1]), 0.0)[0][0])(error) == 0


@with_and_without_jit
def test_gradients_of_the_infidelity_match_finite_differences(
    run,
):
    def total(points):
        values = jp.infidelity(plan_at(points), OUTPUTS, POOLS)
        return values.sum(), values

    gradient, values = run(jax.grad(total, has_aux=True))(POINTS)
    np.testing.assert_allclose(values, jp.infidelity(plan_at(POINTS), OUTPUTS, POOLS), rtol=1e-9)
    expected = forward_differences(reference_infidelity)
    for found, wanted in zip(gradient, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-7 * np.abs(wanted).max())


@pytest.mark.slow
@jax.numpy_rank_promotion("raise")
@jax.numpy_dtype_promotion("strict")
def test_vmap_of_grad_through_the_best_plan_spares_the_good_elements():
    def failure(fidelity, pool):
        return jp.failure_probability(jp.max_rate(jp.dejmps(jp.werner(fidelity), 3), 0.9), 180, pool)

    fidelities, pools = jnp.array([0.8, 0.4, 1.2, jnp.nan, 0.8]), jnp.array([1000, 1000, 1000, 1000, 2.5])
    values, derivatives = jit(jax.vmap(jax.value_and_grad(failure)))(fidelities, pools)
    np.testing.assert_allclose(values, [failure(0.8, 1000), 1, 1, 1, 1], rtol=1e-9)
    expected = (failure(0.8 + 1e-7, 1000) - failure(0.8 - 1e-7, 1000)) / 2e-7
    np.testing.assert_allclose(derivatives, [expected, 0, 0, 0, 0], rtol=1e-6)


def test_counts_under_jit():
    @jit
    def bounds(fidelity, pool):
        return jp.output_bounds(jp.max_rate(jp.dejmps(jp.werner(fidelity), 3), 0.9), pool)

    lower, upper = bounds(jnp.array([0.8, 0.8, 0.4, 0.8]), jnp.array([301, 1e9, 301, -5]))
    np.testing.assert_array_equal(lower, [27, 193438789, 0, 0])
    np.testing.assert_array_equal(upper, [38, 193462620, 0, 0])


def test_a_count_under_plain_grad_is_a_constant():
    def scaled_outputs(fidelity):
        plan = jp.max_rate(jp.dejmps(jp.werner(fidelity), 3), 0.9)
        return jp.max_outputs(plan, 301) * fidelity

    assert jax.grad(scaled_outputs)(0.8) == 29


def success(fidelity):
    return jp.joint_success(jp.max_rate(jp.dejmps(jp.werner(fidelity), 2), 0.9), 180, 1000)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    def along(function):
        return lambda fidelity: jax.jvp(function, (fidelity,), (1.0,))[1]

    first, second = jit(lambda fidelity: jax.jvp(along(success), (fidelity,), (1.0,)))(0.8)
    below, at, above = success(0.8 + 1e-5 * np.array([-1, 0, 1]))
    np.testing.assert_allclose(first, (above - below) / 2e-5, rtol=1e-5)
    np.testing.assert_allclose(second, (above - 2 * at + below) / 1e-10, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_of_hessians_can_be_traced():
    assert jax.eval_shape(jax.vmap(jax.hessian(success)), jnp.ones(2)).shape == (2, 3)
