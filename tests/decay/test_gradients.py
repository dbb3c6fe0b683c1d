import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit, with_and_without_jit
from tests.decay import cases

# Link fidelity, gate and readout error, attempt time and success, t1, t2, and the delay in seconds.
POINT = np.array([0.85, 0.004, 0.01, 1e-4, 0.3, 0.3, 0.1, 2.5e-4])


def answers(kind, x):
    menu = getattr(jp, kind)(jp.link("pauli", x[0]), cases.ROUNDS[kind], x[1], x[2], timing=jp.timing(*x[3:]))
    return menu.fidelity[2] + jnp.log(menu.duration[2] * menu.variance[2])


def differences(function, point, directions):
    """One-sided, of second order, so that they serve at the ends of a range too."""
    values = [[function(point + n * step) for n in range(3)] for step in np.diag(directions)]
    return np.array(values) @ [-1.5, 2, -0.5] / directions


@pytest.mark.parametrize("kind", ["dejmps", "double_selection"])
@with_and_without_jit
def test_gradients_in_every_number(run, kind, x64):
    gradient = run(jax.grad(lambda x: answers(kind, x)))
    edge = np.array([0.85, 0, 0, 1e-4, 1, 0.3, 0.6, 2.5e-4])
    for point in (POINT, edge):
        steps = 1e-5 * POINT * [1, 10, 10, 1, -1, 10, -10, 1]
        expected = differences(lambda x: answers(kind, x), point, steps)
        np.testing.assert_allclose(gradient(point), expected, rtol=2e-5, atol=1e-6)
    for t1 in (np.inf, 0.0):
        found = gradient(np.array([*POINT[:5], t1, t1, POINT[7]]))
        assert np.isfinite(found).all()
        assert found[5:].tolist() == [0, 0, 0]


@pytest.mark.slow
def test_plans_under_vmap_with_bad_values(x64):
    def throughput(x):
        clock = jp.timing(x[3], x[4], x[5], None, x[7])
        plan = jp.max_throughput(jp.dejmps(jp.link("pauli", x[0]), 3, x[1], x[2], timing=clock), 0.93)
        return plan.throughput * plan.output.psi_plus

    points = np.tile(POINT, (7, 1))
    points[np.arange(1, 7), [5, 3, 4, 5, 7, 5]] = np.inf, 0, 0, -1, -1, 1e-4
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, gradients = jit(jax.vmap(jax.value_and_grad(throughput)))(points)
    for i in range(2):
        assert values[i] == pytest.approx(float(throughput(points[i])), rel=1e-12)
        expected = differences(throughput, points[i], 1e-5 * POINT)
        np.testing.assert_allclose(gradients[i], expected, rtol=2e-5, atol=1e-6)
    assert not np.any(values[2:])
    assert not np.any(gradients[2:])


def test_a_traced_t2_above_twice_t1_is_infeasible(x64):
    def fidelity(t2):
        return jp.dejmps(jp.werner(0.8), 0, timing=jp.timing(1e-4, t1=1.0, t2=t2)).fidelity[0]

    np.testing.assert_allclose(jit(jax.vmap(fidelity))(np.array([2.0, 2.1])), [0.8, 0])
    with pytest.warns(UserWarning, match="t2 must be at most"):
        assert np.isnan(jax.jvp(lambda t2: jp.timing(1e-4, t1=1.0, t2=t2).t2, (2.1,), (1.0,))[0])


@pytest.mark.slow
def test_gradients_pass_through_a_timed_search(x64):
    def log_throughput(x):
        menu = jp.search(jp.link("pauli", x[0]), 0.95, x[1], x[2], timing=jp.timing(*x[3:]))
        return jnp.log(jp.max_throughput(menu, 0.95).throughput)

    gradient = jit(jax.grad(log_throughput))(POINT)
    for step in 1e-6 * POINT * np.random.default_rng(0).normal(size=(2, len(POINT))):
        expected = (log_throughput(POINT + step) - log_throughput(POINT - step)) / 2
        np.testing.assert_allclose(gradient @ step, expected, rtol=1e-7)
