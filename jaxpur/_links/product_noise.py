"""The local rotations that bring a state to the form Ψ+ with noise on |00⟩. One instance each.

Every choice is made from the state's Bloch vectors and correlations, which turn with it, so the outcome is
the same from any local frame.
"""

import numpy as np

from jaxpur._links.frames import rotated
from jaxpur._links.spectrum import eigh
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp

PAULI_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_PAULI_PRODUCTS = np.array([[np.kron(a, b) for b in PAULI_MATRICES] for a in PAULI_MATRICES])
# Rounding would decide the direction of a Bloch vector whose square is smaller.
_LEAST_SQUARE = 1e-18
# Smaller differences and coherences are rounding.
_ROUNDING = 1e-13


def to_product_noise(state: Array) -> Array:
    """Alice's and Bob's rotations, after which the noise is on |00⟩ and the coherences of Ψ+ are real."""
    rotations = xp.stack([_to_z(axis) for axis in _noise_axes(state)])
    rotations = _flips(lax.stop_gradient(rotated(state, rotations))) @ rotations
    return _phases(rotated(state, rotations)) @ rotations


def _noise_axes(state: Array) -> tuple[Array, Array]:
    """A maximally entangled pair has no Bloch vectors, so those of the state point along its product noise.

    Under damping one of the two vanishes, and the other gives both axes through the correlations T. With
    neither, the axes are those of the strongest correlation.
    """
    means = xp.einsum("abij,ji->ab", _PAULI_PRODUCTS, state).real
    alice, bob, correlations = means[1:, 0], means[0, 1:], means[1:, 1:]
    first = _main_axis(_evidence(alice, bob, correlations), correlations @ correlations.T)
    partner = correlations.T @ (np.eye(3) + xp.outer(first, first)) @ correlations
    return first, _main_axis(_evidence(bob, alice, correlations.T), partner)


def _evidence(own: Array, other: Array, correlations: Array) -> Array:
    """a aᵀ + w (T b)(T b)ᵀ, where w goes from 0 for Bloch vectors of one length to 1 if either vanishes."""
    total = xp.maximum(own @ own + other @ other, _LEAST_SQUARE)
    passed_on = (other @ other - own @ own) / total * (correlations @ other)
    return xp.outer(own, own) + xp.outer(passed_on, passed_on)


def _main_axis(evidence: Array, fallback: Array) -> Array:
    """The top eigenvector, in the upper half of the sphere. A tie goes to the z axis."""
    size = xp.trace(evidence)
    matrix = xp.where(size > _LEAST_SQUARE, evidence / xp.maximum(size, _LEAST_SQUARE), fallback)
    axis = eigh(matrix + np.diag([0, 0, _ROUNDING]))[1][:, -1]
    return xp.where(axis[2] < 0, -axis, axis)


def _to_z(axis: Array) -> Array:
    """The least rotation that takes an axis of the upper half to z."""
    x, y, z = axis.astype(complex)
    return xp.stack([xp.stack([1 + z, x - 1j * y]), xp.stack([-x - 1j * y, 1 + z])]) / xp.sqrt(2 + 2 * z)


def _flips(state: Array) -> Array:
    """X gates that put the entangled part on 01 and 10, and the larger of the other populations on 00."""
    p00, p01, p10, p11 = xp.diagonal(state).real
    even = p00 * p11 > p01 * p10 + _ROUNDING
    alice = xp.where(even, p10 > p01 + _ROUNDING, p11 > p00 + _ROUNDING)
    return xp.where(xp.stack([alice, alice ^ even])[:, None, None], PAULI_MATRICES[1], PAULI_MATRICES[0])


def _phases(state: Array) -> Array:
    """Phase gates that make ⟨01|ρ|10⟩ and ⟨00|ρ|11⟩ positive. Only misread outcomes depend on these."""
    both = xp.stack([state[1, 2], state[0, 3]])
    both = xp.where(xp.abs(lax.stop_gradient(both)) > _ROUNDING, both, 1 + 0j)
    odd, even = xp.arctan2(both.imag, both.real)
    angles = xp.stack([even + odd, even - odd]) / 2
    return np.eye(2, dtype=complex) * xp.exp(1j * (angles[:, None, None] * np.arange(2.0)).astype(complex))
