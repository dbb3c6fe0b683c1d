"""Density matrices and Bell weights, worked out without the package, and a check of links."""

import numpy as np

import jaxpur as jp

ROOT = np.sqrt(0.5)
BELL = {
    "phi_plus": np.array([ROOT, 0, 0, ROOT]),
    "phi_minus": np.array([ROOT, 0, 0, -ROOT]),
    "psi_plus": np.array([0, ROOT, ROOT, 0]),
    "psi_minus": np.array([0, ROOT, -ROOT, 0]),
}
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def weights(link):
    return np.stack([getattr(link, name) for name in BELL], axis=-1)


def bell_weights(rho):
    return np.stack([(state @ rho @ state).real for state in BELL.values()], axis=-1)


def bell_mixture(shares):
    return sum(share * np.outer(state, state) for share, state in zip(shares, BELL.values(), strict=True))


def random_states(rng, count, rank=4):
    factor = rng.normal(size=(count, 4, rank)) + 1j * rng.normal(size=(count, 4, rank))
    rho = factor @ factor.conj().swapaxes(1, 2)
    return rho / np.trace(rho, axis1=1, axis2=2)[:, None, None]


def assert_is(link, rho):
    """The rotations tell a matrix from its transpose, which the weights cannot."""
    expected = jp.from_density_matrix(rho)
    np.testing.assert_allclose(weights(link), weights(expected), atol=1e-12)
    np.testing.assert_allclose(link.rotations, expected.rotations, atol=1e-10)
