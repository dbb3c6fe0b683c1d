import jax
import numpy as np
import pytest
import scipy.stats

import jaxpur as jp
from tests.decay import oracle


def one_round(fidelity):
    """The success probability and the output's fidelity of a DEJMPS step on Werner pairs."""
    error = (1 - fidelity) / 3
    success = (fidelity + error) ** 2 + 4 * error**2
    return success, (fidelity**2 + error**2) / success


def expected(best, fidelity):
    (raw, purified), (success, output) = np.asarray(best.runs), one_round(fidelity)
    risk = scipy.stats.binom.cdf(purified - 1, (int(best.pool) - raw) // 2, success)
    return (raw * fidelity + purified * output) / (raw + purified), risk


@pytest.mark.parametrize("size", [{"pool": 1000}, {"outputs": 40_000}])
def test_a_schedule_over_a_range_of_links(size):
    best = jp.schedule(jp.dejmps(jp.werner(0.8), 1), 0.83, failure=1e-4, **size)
    fidelity = np.array([0.1, 0.5, 0.7, 0.78, 0.795, 0.8, 0.81, 0.9, 1.0])
    moved = best.on(jp.werner(fidelity))
    assert (moved.runs == best.runs).all()
    assert (moved.pool == best.pool).all() and (moved.outputs == best.outputs).all() and moved.feasible.all()
    mean, risk = expected(best, fidelity)
    np.testing.assert_allclose(moved.fidelity, mean, rtol=1e-13)
    np.testing.assert_allclose(moved.failure_probability, risk, rtol=1e-8, atol=1e-280)
    assert "target 0.83" in repr(moved[3])
    assert repr(moved[5]) == repr(best)


def test_a_deadline_stays_in_attempts():
    clock, link = jp.timing(1e-3, 0.4, t1=0.3, t2=0.15, delay=2e-3), jp.werner(0.77)
    best = jp.schedule(jp.dejmps(jp.werner(0.8), 1, timing=clock), 0.82, failure=0.01, deadline=0.2)
    laws = oracle.attempt_laws(oracle.ladder("dejmps", link, 1), oracle.Clock(0.4, 300, 150, 2), 201)
    total = np.eye(201)[0]
    for law in np.repeat(laws.sum(axis=-1), best.runs, axis=0):
        total = np.convolve(total, law)[:201]
    assert best.on(link).failure_probability == pytest.approx(1 - total.sum(), rel=1e-8)


def test_a_schedule_of_blocks():
    best = jp.schedule(jp.code(jp.werner(0.9), "XXXX ZZZZ"), 0.97, 2000, failure=0.01)
    moved, success = best.on(jp.werner(0.885)), (1 + 3 * ((4 * 0.885 - 1) / 3) ** 4) / 4
    assert moved.outputs == 2 * best.runs[0] > 0
    risk = scipy.stats.binom.cdf(best.runs[0] - 1, 500, success)
    assert moved.failure_probability == pytest.approx(risk, rel=1e-8)


def test_empty_and_hopeless_schedules():
    menu = jp.epl(jp.amplitude_damping(0.3), 0)
    best = jp.schedule(menu, 0.99, [3, 1000])
    moved = best.on(jp.amplitude_damping([[0.3], [1.0]]))
    assert moved.feasible.tolist() == [[False, True]] * 2
    assert not moved.fidelity[:, 0].any()
    np.testing.assert_allclose(moved.failure_probability, [best.failure_probability, [0, 1]], rtol=1e-8)
    assert jp.schedule(menu, 0.99, outputs=0).on(jp.werner(0.7)).fidelity == 0.99
    assert best[:0].on(jp.werner(0.7)).shape == (0,)


def test_gradients_hold_the_runs_fixed(x64):
    best = jp.schedule(jp.dejmps(jp.werner(0.8), 1), 0.83, 1000, 1e-4)
    slopes = np.subtract(expected(best, 0.78 + 1e-6), expected(best, 0.78 - 1e-6)) / 2e-6
    for name, slope in zip(("fidelity", "failure_probability"), slopes, strict=True):
        found = jax.grad(lambda f, name=name: getattr(best.on(jp.werner(f)), name))(0.78)
        np.testing.assert_allclose(found, slope, rtol=1e-6)


@pytest.mark.slow
def test_under_jit_a_bad_link_is_infeasible(x64):
    best = jp.schedule(jp.dejmps(jp.werner(0.8), 1), 0.83, 1000, 1e-4)
    moved = jax.jit(lambda f: best.on(jp.werner(f)))(np.array([0.78, 1.5]))
    assert moved.feasible.tolist() == [True, False]
    np.testing.assert_allclose(moved.failure_probability, [expected(best, 0.78)[1], 0], rtol=1e-8)
    assert "an argument was invalid" in repr(moved[1])
