"""The local rotations that give a state its largest Bell weights. One instance each.

In the magic basis the rotations U ⊗ V are exactly the real rotations of four dimensions, so the best
Bell weights are the eigenvalues of the state's real part.
"""

import numpy as np

from jaxpur._links.link import BELL_STATES
from jaxpur._links.spectrum import TIE, eigh
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.lapack import one_by_one

MAGIC = BELL_STATES * np.array([[1, 1, 1j, 1j]])
# Where each Bell state stands among ascending weights after the paper's relabelling.
_RANK = np.array([3, 0, 1, 2])
# 1, iX, iY, iZ: a rotation of one qubit is a real unit combination of these.
_QUATERNIONS = np.array([[[1, 0], [0, 1]], [[0, 1j], [1j, 0]], [[0, 1], [-1, 0]], [[1j, 0], [0, -1j]]])
_PRODUCTS = np.array([[MAGIC.conj().T @ np.kron(a, b) @ MAGIC for b in _QUATERNIONS] for a in _QUATERNIONS])


def aligned(state: Array) -> tuple[Array, Array]:
    """The best Bell weights of a state in the magic basis, and Alice's and Bob's rotations to them."""
    axes = _principal_axes(state.real)
    return xp.diagonal(axes.T @ state.real @ axes), _local_factors(axes.T)


def _principal_axes(matrix: Array) -> Array:
    """A proper rotation whose columns are eigenvectors, in the paper's order."""
    values, vectors = eigh(matrix)
    # Among tied eigenvalues take the vectors nearest the Bell states, so that a Werner state stays put.
    group = xp.cumsum(xp.diff(values, prepend=values[0]) > TIE, dtype=values.dtype)
    preference = xp.where(group[:, None] == group[None, :], vectors.T @ np.diag(_RANK / 4) @ vectors, 0.0)
    _, turn = eigh(lax.stop_gradient(preference + xp.diag(group)))
    axes = (vectors @ turn)[:, _RANK]
    fixed = lax.stop_gradient(axes)
    signs = xp.where(xp.diagonal(fixed) < 0, -1.0, 1.0)
    reflects = one_by_one(xp.linalg.det, fixed) * signs.prod() < 0
    weakest = xp.arange(4) == xp.argmin(xp.abs(xp.diagonal(fixed)))
    return axes * xp.where(reflects & weakest, -signs, signs)[None, :]


def _local_factors(rotation: Array) -> Array:
    # The coefficients are the outer product of the two parties' quaternions.
    outer = xp.einsum("abij,ij->ab", _PRODUCTS.real / 4, rotation)
    row = outer[xp.argmax(xp.sum(outer**2, axis=1))]
    bob = row / xp.linalg.norm(row)
    return xp.einsum("pa,aij->pij", xp.stack([outer @ bob, bob]).astype(complex), _QUATERNIONS)
