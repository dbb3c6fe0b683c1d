import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit
from tests.decay import oracle, stress
from tests.menus import circuits


def weights(link):
    return np.stack([getattr(link, name) for name in oracle.NAMES], axis=-1)


def test_swap_on_density_matrices():
    left, right = circuits.random_links(0, 4), circuits.random_links(1, 4)
    gate, readout = np.array([[0, 0.1, 0, 0.03], [0, 0, 0.2, 0.07]])
    found = jp.swap(left, right, gate, readout)
    for i in range(4):
        expected = circuits.swapped(
            circuits.density(left[i]), circuits.density(right[i]), gate[i], readout[i]
        )
        np.testing.assert_allclose(circuits.density(found[i]), expected, atol=1e-15)


@pytest.mark.parametrize("seed", range(10))
def test_swaps_of_extreme_links(seed):
    stress.check_swap(seed)


def test_swap_then_purify():
    link = jp.swap(jp.werner(0.9), jp.werner(0.9))
    assert link.fidelity == pytest.approx(0.813333, abs=1e-6)
    assert jp.max_rate(jp.dejmps(link), 0.95).rate == pytest.approx(0.150762, abs=1e-6)


def test_output_on_density_matrices():
    link, noise = circuits.random_links(2, 1, 0.8, 0.85)[0], (0.01, 0.02)
    menu, shares = jp.dejmps(link, 2, *noise), np.array([0.2, 0.3, 0.5])
    mean = sum(
        share * rho
        for share, (rho, *_) in zip(shares, circuits.climb("dejmps", link, 2, *noise), strict=True)
    )
    for target in (0.99, float(circuits.weight(mean)), 0.7):
        plan = jp.mix(menu, shares, target)
        kept = min(1, (target - 0.25) / (circuits.weight(mean) - 0.25))
        assert plan.output.fidelity == plan.fidelity
        np.testing.assert_allclose(
            circuits.density(plan.output), kept * mean + (1 - kept) * np.eye(4) / 4, atol=1e-15
        )


def test_output_of_custom_hashing_and_no_plan():
    custom = jp.custom([0.1, 0.25, 0.97, 1.0], inputs=1, success=1)
    fidelity = custom.fidelity
    np.testing.assert_allclose(
        weights(jp.mix(custom, np.eye(4)).output), weights(jp.werner(fidelity)), atol=1e-15
    )
    hashed = jp.max_rate(jp.hashing(jp.dejmps(jp.werner([0.9, 0.9, 0.4]), 0)), [1, 0.94, 0.9])
    np.testing.assert_allclose(weights(hashed.output), [[1, 0, 0, 0], [0.94, 0.02, 0.02, 0.02], [0] * 4])
    onward = jp.max_rate(jp.dejmps(jp.swap(hashed.output, jp.werner(0.9))), 0.95)
    assert onward.feasible.tolist() == [True, True, False]
    assert "the output of an infeasible plan" in repr(onward[2])


def test_gradients_pass_along_a_chain(x64):
    def rate(x):
        half = jp.uninterpolated(jp.dejmps(jp.link("pauli", x[0]), 2), x[1]).output
        return jp.max_rate(jp.dejmps(jp.swap(half, half, x[2], x[3]), 2), 0.9).rate

    x = np.array([[0.85, 0.93, 0.01, 0.005], [0.85, 0.93, -1, 0], [0.4, 0.93, 0, 0]])
    gradients = jit(jax.vmap(jax.grad(rate)))(x)
    nearby = rate((x[0] + 1e-6 * np.vstack([np.eye(4), -np.eye(4)])).T)
    np.testing.assert_allclose(gradients[0], (nearby[:4] - nearby[4:]) / 2e-6, rtol=1e-6)
    assert not np.any(gradients[1:])
