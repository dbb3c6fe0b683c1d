"""Derivatives in the link, the gate error and the weights, against finite differences of a power series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit
from tests.distributions import laws

SIZE, OUTPUTS, ROUNDS = 200, 3, 6
# Fidelity, gate error, and the weights of rounds 2 and 6. Most of round 6's cost lies beyond SIZE.
POINTS = np.array([[0.8, 0.01, 0.5, 0.2], [0.7, 0.01, 0.6, 0.0], [0.8, 0.01, 0.0, 0.0]])


def menu_and_weights(point):
    fidelity, gate_error, second, last = point
    weights = [1 - second - last, 0.0, second, 0.0, 0.0, 0.0, last]
    return jp.dejmps(jp.werner(fidelity), ROUNDS, gate_error), jnp.array(weights)


def differences(reference, point, step=1e-6):
    def value(point):
        menu, weights = menu_and_weights(point)
        return reference(np.asarray(weights) @ laws.ladder_laws(np.asarray(menu.success), SIZE))

    return np.array(
        [(value(point + shift) - value(point - shift)) / (2 * step) for shift in step * np.eye(4)]
    )


def test_consumption_in_forward_mode(x64):
    derivatives = jit(
        jax.jacfwd(lambda point: jp.consumption(jp.mix(*menu_and_weights(point)), OUTPUTS, SIZE))
    )
    for point in POINTS:
        expected = differences(lambda law: laws.power(law, OUTPUTS), point)
        np.testing.assert_allclose(derivatives(point).T, expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_both_in_reverse_mode_beside_an_invalid_element(x64):
    probe = np.random.default_rng(0).normal(size=(2, SIZE))

    def loss(point):
        plan = jp.mix(*menu_and_weights(point))
        return probe[0] @ jp.consumption(plan, 1, SIZE) + probe[1] @ jp.production(plan, SIZE - 1)

    derivatives = jit(jax.vmap(jax.grad(loss)))(np.vstack([POINTS, [1.5, 0.0, 0.5, 0.0]]))
    np.testing.assert_array_equal(derivatives[-1], 0)
    for point, derivative in zip(POINTS, derivatives[:-1], strict=True):
        expected = differences(lambda law: probe[0] @ law + probe[1] @ laws.outputs_law(law, SIZE - 1), point)
        assert np.asarray(derivative) == pytest.approx(expected, rel=1e-6, abs=1e-7)
