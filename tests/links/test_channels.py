import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxpur as jp
from tests.links.states import BELL, PAULI, bell_weights, weights

ONE, X, Y, Z = PAULI
NOISE = np.array([0, 1e-9, 0.07, 0.3, 0.75, 1])
KRAUS = {
    # Replacing the qubit by the mixed state: measure it, and prepare 0 or 1 at random.
    "depolarizing": lambda p: [(1 - p) ** 0.5 * ONE, *((p / 2) ** 0.5 * np.eye(4).reshape(4, 2, 2))],
    "dephasing": lambda p: [(1 - p) ** 0.5 * ONE, p**0.5 * Z],
    "pauli": lambda p: [(1 - p) ** 0.5 * ONE, (p / 3) ** 0.5 * X, (p / 6) ** 0.5 * Y, (p / 2) ** 0.5 * Z],
    "amplitude_damping": lambda g: [np.diag([1, (1 - g) ** 0.5]), np.array([[0, g**0.5], [0, 0]])],
}


def through(operators):
    branches = [np.kron(ONE, operator) @ BELL["phi_plus"] for operator in operators]
    return bell_weights(sum(np.outer(branch, branch.conj()) for branch in branches))


@pytest.mark.parametrize("channel", KRAUS)
def test_channels_agree_with_their_kraus_operators(channel):
    expected = np.array([through(KRAUS[channel](p)) for p in NOISE])
    np.testing.assert_allclose(weights(jp.link(channel, noise=NOISE)), expected, atol=1e-15)
    by_fidelity = jp.link(channel, fidelity=expected[:, 0].clip(0.25 * (channel == "amplitude_damping"), 1))
    np.testing.assert_allclose(weights(by_fidelity), expected, atol=2e-15)
    if channel != "pauli":
        np.testing.assert_allclose(weights(getattr(jp, channel)(NOISE)), expected, atol=1e-15)


def test_pauli_puts_each_error_on_its_bell_state():
    expected = through([0.6**0.5 * ONE, 0.25**0.5 * X, 0.1**0.5 * Y, 0.05**0.5 * Z])
    np.testing.assert_allclose(weights(jp.pauli(px=0.25, py=0.1, pz=0.05)), expected, atol=1e-15)


def test_werner_and_bell_diagonal():
    np.testing.assert_allclose(weights(jp.werner(0.7)), [0.7, 0.1, 0.1, 0.1])
    link = jp.bell_diagonal(psi_minus=0.1, phi_plus=[0.4, 0.5], psi_plus=0.2, phi_minus=[0.3, 0.2])
    np.testing.assert_allclose(weights(link), [[0.4, 0.3, 0.2, 0.1], [0.5, 0.2, 0.2, 0.1]])
    with pytest.raises(TypeError):
        jp.bell_diagonal(0.7, 0.1, 0.1, 0.1)


def test_small_weights_keep_their_digits():
    with mpmath.workdps(60):
        expected = float((1 - mpmath.sqrt(1 - mpmath.mpf(1e-12))) ** 2 / 4)
    assert jp.amplitude_damping(1e-12).phi_minus == pytest.approx(expected, rel=1e-14, abs=0)
    assert jp.depolarizing(1e-20).psi_plus == pytest.approx(2.5e-21, rel=1e-14, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_errors_that_round_to_more_than_one_still_give_a_state(dtype):
    found = weights(jp.pauli(*np.array([0.33, 0.56, 0.11], dtype)))
    assert found.min() >= 0 and found.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.pauli(0.5, 0.4, [0, 0.2]), r"px \+ py \+ pz must be in \[0, 1\], got 1.1 at index 1"),
        (lambda: jp.bell_diagonal(phi_plus=0.8, psi_plus=0.1), "must sum to 1, got 0.9"),
        (lambda: jp.bell_diagonal(phi_plus=1, psi_plus=-0.1), r"psi_plus must be in \[0, 1\]"),
        (lambda: jp.link("amplitude_damping", fidelity=0.2), r"fidelity must be in \[0.25, 1\]"),
        (lambda: jp.link("erasure", fidelity=0.8), "channel must be one of depolarizing, "),
        (lambda: jp.link("pauli"), "exactly one of fidelity and noise"),
        (lambda: jp.link("pauli", fidelity=0.8, noise=0.2), "exactly one of fidelity and noise"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("channel", KRAUS)
def test_derivatives_and_bad_traced_values(channel, x64):
    def traced(noise):
        link = jp.link(channel, noise=noise)
        return jnp.stack([getattr(link, name) for name in BELL])

    slopes = jax.jit(jax.vmap(jax.jacrev(traced)))(np.array([0.3, 1.5, np.nan]))
    expected = (through(KRAUS[channel](0.3 + 1e-6)) - through(KRAUS[channel](0.3 - 1e-6))) / 2e-6
    np.testing.assert_allclose(slopes, [expected, [0] * 4, [0] * 4], atol=1e-9)
