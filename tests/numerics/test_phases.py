import jax
import numpy as np

from jaxpur._numerics import phases


def test_the_logarithm_undoes_a_rotation_at_every_angle_of_a_power_of_two_circle(x64):
    turns = np.arange(-2047, 2048) / 4096
    logs = jax.jit(lambda turns: phases.log_one_plus(phases.rotation_minus_one(turns)))(turns)
    np.testing.assert_allclose(logs.imag, turns, rtol=1e-14)
    np.testing.assert_allclose(logs.real, 0, atol=2e-15)


def test_they_match_numpy_with_relative_accuracy_near_zero(x64):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 5000)) * 10.0 ** rng.integers(-15, 1, (2, 5000))
    np.testing.assert_allclose(phases.log1p(x, 1 + x), np.log1p(x), rtol=2e-15)
    np.testing.assert_allclose(2 * np.pi * phases.angle_turns(x, y), np.arctan2(y, x), rtol=2e-15)
    np.testing.assert_allclose(phases.cos_turns(3 * x), np.cos(6 * np.pi * x), atol=5e-15)
    wave = phases.rotation_minus_one(x / 2)
    np.testing.assert_allclose(wave.real, -2 * np.sin(np.pi * x / 2) ** 2, rtol=4e-15)
