"""Eigenvectors with finite derivatives at ties, and the nearest state that they give. One instance each."""

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import custom_jvp, xp
from jaxpur._runtime.lapack import one_by_one

# Eigenvalues this close count as equal.
TIE = 1e-10


@custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors. Under differentiation, tied vectors do not mix."""
    values, vectors = one_by_one(xp.linalg.eigh, matrix)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With P = V† dA V: dλ_i = P_ii, and dv_j = Σ_i v_i P_ij / (λ_j - λ_i) over the λ_i apart from λ_j.

    JAX's own rule divides by every gap, which gives NaN at Werner states and pure ones.
    """
    values, vectors = eigh(*primals)
    perturbation = vectors.conj().T @ tangents[0] @ vectors
    gaps = values[None, :] - values[:, None]
    apart = xp.abs(gaps) > TIE
    inverse_gaps = xp.where(apart, 1 / xp.where(apart, gaps, 1.0), 0.0).astype(perturbation.dtype)
    return (values, vectors), (xp.diagonal(perturbation).real, vectors @ (inverse_gaps * perturbation))


def nearest_state(matrix: Array) -> tuple[Array, Array]:
    """The state nearest in Frobenius norm to a Hermitian matrix of trace 1, and its own least eigenvalue.

    Its eigenvalues are max(λ_i - s, 0), where s = max over k of (the sum of the k largest λ_i - 1) / k.
    """
    values, vectors = eigh(matrix)
    shifts = (xp.cumsum(values[::-1]) - 1) / xp.arange(1.0, 5.0)
    kept = values > shifts.max()
    shift = (xp.sum(xp.where(kept, values, 0.0)) - 1) / xp.sum(kept, dtype=values.dtype)
    # Written with the projector, the derivative does not depend on the choice among tied vectors.
    projector = xp.where(kept[None, :], vectors, 0.0) @ vectors.conj().T
    nearest = projector @ matrix @ projector - shift.astype(matrix.dtype) * projector
    return xp.where(values[0] < -TIE, nearest, matrix), values[0]
