"""Links from density matrices, which tomography leaves slightly unphysical."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import SUM_TOLERANCE, at_index, check_flag, first_index, refuse
from jaxpur._core.pytree import Rows
from jaxpur._links.alignment import MAGIC, aligned
from jaxpur._links.formats.labels import basis, unknown_labels, vectors
from jaxpur._links.frames import rotated, tidied
from jaxpur._links.link import Link, coherences_of
from jaxpur._links.spectrum import nearest_state
from jaxpur._runtime.arrays import Array, is_staged, is_traced, namespace
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.backends.tape import Recorded, values_of
from jaxpur._runtime.batching import map_batch
from jaxpur._runtime.memory import check_fits

# The worst faults that are repaired. The margin lets in a value that is typed exactly at its limit.
_MARGIN = 1e-9
MOST_ASYMMETRY = 0.02 + _MARGIN
MOST_TRACE_ERROR = 0.02 + _MARGIN
MOST_CLIPPED = 0.15 + _MARGIN
_LEAST_EIGENVALUE = -0.1 - _MARGIN
# Qiskit's 4×4 forms of a one-qubit channel. Its Choi matrix is a state once scaled.
_CHANNELS = ("Chi", "PTM", "SuperOp")


class _Faults(NamedTuple):
    asymmetry: Array  # The largest entry of |ρ - ρ†|.
    trace: Array
    eigenvalue: Array  # The least, at trace 1.
    distance: Array  # To the nearest state, in Frobenius norm.


@public
def from_density_matrix(rho: Any, align: bool = True) -> Link:
    """The link of a two-qubit density matrix in the basis 00, 01, 10, 11.

    The link keeps the whole state too, as `link.density_matrix`.

    A trace within 2% of 1 is scaled, an asymmetry up to 0.02 is averaged out, and eigenvalues down to
    -0.1 are projected onto the nearest state, with a warning. So is a trace of up to 1.15 scaled, if an
    eigenvalue of 0 shows that negative ones were clipped. Anything worse is a `ValueError`.

    Args:
        rho: An array of shape `(..., 4, 4)`, a QuTiP `Qobj`, a Qiskit `DensityMatrix`, a dynamiqs `QArray` or
            a list of them. A pandas `DataFrame` whose labels name another basis or order is read by them.
        align: If true, the weights are the largest that local rotations can give, in the order that DEJMPS
            wants, and `link.rotations` holds those rotations. Otherwise they are the Bell diagonal as given.

    >>> psi = np.array([0, 1, 1j, 0]) / np.sqrt(2)
    >>> jp.from_density_matrix(0.8 * np.outer(psi, psi.conj()) + 0.2 * np.eye(4) / 4)
    Link(phi_plus=0.85, psi_minus=0.05, psi_plus=0.05, phi_minus=0.05)
    """
    return measured_link("rho", _as_matrices(rho), check_flag("align", align))


def is_clipped(trace: Array, least_eigenvalue: Array) -> Array:
    """Whether negative eigenvalues may have been set to 0, which raises the trace. Entries may be rounded."""
    return (trace > 1) & (trace <= 1 + MOST_CLIPPED) & (abs(least_eigenvalue) < 1e-3)


def _trace_fits(trace: Array, least_eigenvalue: Array) -> Array:
    return (abs(trace - 1) <= MOST_TRACE_ERROR) | is_clipped(trace, least_eigenvalue)


def measured_link(name: str, matrices: Array, align: bool) -> Link:
    """The link of complex matrices, called `name` in messages. Call it straight from a public function."""
    rows = Rows(matrices.reshape(*matrices.shape[:-2], 16))
    link, faults = map_batch(_measure, {name: rows}, align=align)
    if not is_staged(matrices):
        faults = jax.device_get(values_of(faults))
        try:
            _refuse_beyond_repair(name, values_of(matrices), faults)
        except ValueError as error:
            refuse(error, matrices)
            return link
        if not is_traced(matrices) and (repairs := _repairs(faults)):
            warnings.warn(f"{name} is slightly unphysical: {'; '.join(repairs)}", stacklevel=4)
    return link


def _as_matrices(rho: Any) -> Array:
    try:
        matrices: Array = (namespace(rho) if is_traced(rho) else np).asarray(_unwrapped(rho))
        if matrices.dtype == object and not any(isinstance(item, str) for item in matrices.flat):
            matrices = matrices.astype(complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"rho must be a 4×4 matrix of numbers or an array of them: {error}") from None
    if not xp.issubdtype(matrices.dtype, xp.number):
        hint = "; for a file, use read_link" if isinstance(rho, str) else ""
        raise ValueError(f"rho must be a 4×4 matrix of numbers, got {rho!r:.60}{hint}")
    if matrices.shape[-2:] != (4, 4):
        vector = matrices.shape in ((4,), (4, 1))
        hint = "; for a state vector pass its projector, and for Bell weights use bell_diagonal" * vector
        raise ValueError(f"rho must have shape (..., 4, 4), for two qubits; got {matrices.shape}{hint}")
    check_fits("rho", matrices.shape, 32)
    return matrices.astype(complex)


def _unwrapped(rho: Any) -> Any:
    """Other libraries' objects as arrays, known by what they offer so that none is imported."""
    if isinstance(rho, jax.Array | Recorded):
        return rho
    if isinstance(rho, list | tuple) or (isinstance(rho, np.ndarray) and rho.dtype == object and rho.ndim):
        return [_unwrapped(item) for item in rho]
    if np.ma.is_masked(rho):
        raise ValueError("it has masked entries")
    if getattr(rho, "issuper", False) is True or type(rho).__name__ in _CHANNELS:
        raise ValueError("this is a superoperator, not a state")
    for method in ("full", "to_jax"):  # QuTiP's and dynamiqs'.
        if callable(getattr(rho, method, None)):
            return getattr(rho, method)()
    if hasattr(rho, "columns"):
        return _in_standard_basis(rho)
    data = getattr(rho, "data", None)
    return data if isinstance(data, np.ndarray) else rho


def _in_standard_basis(frame: Any) -> np.ndarray:
    """A DataFrame's matrix, read by its labels if they name a basis."""
    axes = [
        tuple("".join(map(str, np.ravel(label))) for label in axis) for axis in (frame.index, frame.columns)
    ]
    if frame.shape != (4, 4):
        return np.asarray(frame)
    rows, columns = (basis(labels, guess=True) for labels in axes)
    if not any(map(basis, axes)):
        for labels in dict.fromkeys(axes):
            if basis(labels) is None:
                warnings.warn(f"rho: {unknown_labels(labels)}", stacklevel=6)
    if not (named := rows or columns):
        return np.asarray(frame)
    return vectors(rows or named) @ np.asarray(frame) @ vectors(columns or named).T


def _measure(rows: Rows, *, align: bool) -> tuple[Link, _Faults]:
    given = rows.values.reshape(4, 4)
    asymmetry = xp.abs(lax.stop_gradient(given - given.conj().T)).max()
    trace = xp.trace(given).real
    valid = xp.isfinite(given).all() & (asymmetry <= MOST_ASYMMETRY)
    # Entries far above 1 could overflow, and mean a negative eigenvalue in any case.
    valid = valid & ((xp.abs(trace - 1) <= MOST_CLIPPED) & (xp.abs(lax.stop_gradient(given)).max() < 1e100))
    matrix = MAGIC.conj().T @ xp.where(valid, given, np.eye(4, dtype=complex)) @ MAGIC
    matrix = matrix + matrix.conj().T
    matrix = matrix / xp.trace(matrix)
    state, eigenvalue = nearest_state(matrix)
    eigenvalue = xp.where(valid, eigenvalue, -xp.inf)
    valid = valid & (eigenvalue >= _LEAST_EIGENVALUE) & _trace_fits(trace, eigenvalue)
    weights, rotations = aligned(state) if align else (xp.diagonal(state).real, None)
    rest = coherences_of(rotated(MAGIC @ state @ MAGIC.conj().T, rotations))
    link = Link(xp.where(valid, tidied(weights), 0.0), rotations, xp.where(valid, rest, 0.0))
    distance = xp.linalg.norm(lax.stop_gradient(state - matrix))
    return link, _Faults(asymmetry, trace, eigenvalue, distance)


def _refuse_beyond_repair(name: str, matrices: np.ndarray, faults: _Faults) -> None:
    if (bad := ~np.isfinite(matrices)).any():
        index = first_index(bad)
        raise ValueError(f"{name} must be finite, got {matrices[index]}{at_index(index)}")
    if (bad := faults.asymmetry > MOST_ASYMMETRY).any():
        index = first_index(bad)
        matrix = matrices[index]
        with np.errstate(over="ignore"):
            gaps = np.abs(matrix - matrix.conj().T)
        row, column = first_index(gaps == gaps.max())
        raise ValueError(
            f"{name} is not Hermitian{at_index(index)}: entry [{row}, {column}] is {matrix[row, column]:.4g} "
            f"and the conjugate of entry [{column}, {row}] is {matrix[column, row].conjugate():.4g}; "
            f"they may differ by at most {MOST_ASYMMETRY:.2g}"
        )
    if (bad := ~_trace_fits(faults.trace, faults.eigenvalue)).any():
        index = first_index(bad)
        raise ValueError(
            f"{name} has trace {faults.trace[index]:.6g}{at_index(index)}, and it must be within "
            f"{MOST_TRACE_ERROR:.0%} of 1; if it holds counts or percentages, divide it by its trace"
        )
    if (bad := ~(faults.eigenvalue >= _LEAST_EIGENVALUE)).any():
        index = first_index(bad)
        raise ValueError(
            f"{name} is not a state{at_index(index)}: it has the negative eigenvalue "
            f"{faults.eigenvalue[index]:.4g}, and only those down to {_LEAST_EIGENVALUE:.2g} are repaired"
        )


def _repairs(faults: _Faults) -> list[str]:
    """What was done about each fault that is more than rounding, at its worst in the batch."""
    repairs, clipped = [], np.any(faults.trace > 1 + MOST_TRACE_ERROR)
    cause = " (clipping negative eigenvalues leaves such a trace)" if clipped else ""
    for size, text in (
        (faults.asymmetry, "it was off Hermitian by {0.asymmetry:.2g}, which was averaged out"),
        (np.abs(faults.trace - 1), "its trace of {0.trace:.7g} was scaled to 1" + cause),
        (
            -faults.eigenvalue,
            "its least eigenvalue was {0.eigenvalue:.2g}, so it was projected onto the nearest state, "
            "{0.distance:.2g} away in Frobenius norm",
        ),
    ):
        if count := np.count_nonzero(size > SUM_TOLERANCE):
            index = first_index(size == size.max())
            where = f" (the worst of {count},{at_index(index)})" if index else ""
            repairs.append(text.format(_Faults(*(float(fault[index]) for fault in faults))) + where)
    return repairs
