"""The ways in which a table of numbers can hold a 4×4 complex matrix, and the choice among them."""

import re
from typing import Any

import numpy as np

from ..density import MOST_ASYMMETRY, MOST_CLIPPED, MOST_TRACE_ERROR, is_clipped
from .labels import PRODUCT_NAMES, Labels, basis, vectors

# What every format gives, by name: an array, a dict of Bell weights, a tuple of labels, a string for a
# note, or a ValueError for what could not be read.
Variables = dict[str, Any]
NUMBERS = np.ndarray | dict
NEEDED = "a link needs one 4×4 density matrix, or four Bell weights with their names"
TOO_MUCH = "the file holds far more than one state; save the state alone"
# For each shape that holds both parts, how many real parts may come before the first imaginary one.
_RUNS = {(8, 4): (16, 4), (4, 8): (4, 1), (16, 2): (1,), (2, 16): (16,), (32,): (16, 4, 1)}
_RUNS |= {(2, 4, 4): (16,), (4, 2, 4): (4,), (4, 4, 2): (1,)}


def of_kind(variables: Variables, kind: Any) -> Variables:
    return {path: value for path, value in variables.items() if isinstance(value, kind)}


def is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 16 and not value.imag.any()


def matrices(table: np.ndarray) -> list[np.ndarray]:
    """Every matrix that a table of this shape could mean."""
    table = table.squeeze()
    if not (abs(table) < 1e100).all():
        raise ValueError("some entries are NaN, infinite or far too large")
    if table.shape == (4,):
        raise ValueError("four bare numbers are ambiguous; name weights (phi_plus, ...), or save the matrix")
    found = [table.reshape(4, 4)] if table.shape in ((4, 4), (16,), (2, 2, 2, 2)) else []
    for run in _RUNS.get(table.shape, ()):
        parts = table.reshape(-1, 2, run).swapaxes(0, 1).reshape(2, 4, 4)
        for real, imaginary in (parts, parts[::-1]):
            if not real.imag.any() and not (imaginary.real.any() and imaginary.imag.any()):
                found.append(real + 1j * (imaginary.real + imaginary.imag))
    if not found:
        raise ValueError(f"found {'×'.join(map(str, table.shape)) or 1} numbers; {NEEDED}")
    return found


def best_matrix(table: np.ndarray, labels: Variables) -> Any:
    """A table's state in the basis 00, 01, 10, 11, or its nearest miss. Four numbers may be weights."""
    rows, columns = (_order(labels, other_axis) for other_axis in ("col", "index|row"))
    if table.shape == (4,) and "phi_plus" in columns:
        return dict(zip(columns, table.tolist(), strict=True))
    either = rows or columns or PRODUCT_NAMES
    # An axis without labels follows the other, or the usual order.
    orders = [either] if "phi_plus" in either else [either, PRODUCT_NAMES]
    found = [vectors(rows or o) @ each @ vectors(columns or o).T for each in matrices(table) for o in orders]
    best = min(found, key=unphysicality)
    # A misplaced entry breaks the symmetry or the trace, so a reading that fits far better is the true one.
    if not all(
        same(best, rival)
        for rival in found
        if unphysicality(rival) <= min(1, 10 * unphysicality(best) + 1e-6)
    ):
        raise ValueError("the numbers can be read as more than one state; label them plainly")
    return best


def _order(labels: Variables, other_axis: str) -> Labels:
    guess = not any(map(basis, labels.values()))
    orders = {basis(labels[key], guess) for key in labels if not re.search(f"(?i)({other_axis})[^.]*$", key)}
    if len(known := list(filter(None, orders))) > 1:
        raise ValueError(f"found different lists of basis states in {list(labels)}; keep one")
    return known[0] if known else ()


def unphysicality(state: Any) -> float:
    """How far a matrix or weights are from a state, where 1 is the most that can be repaired."""
    if isinstance(state, dict):
        return abs(sum(state.values()) - 1) / MOST_TRACE_ERROR
    trace, limit = state.trace().real, MOST_TRACE_ERROR
    if trace > 1 + limit and is_clipped(trace, np.linalg.eigvalsh(state)[0] / trace):
        limit = MOST_CLIPPED
    return max(abs(state - state.conj().T).max() / MOST_ASYMMETRY, abs(trace - 1) / limit)


def same(first: Any, second: Any) -> bool:
    return first == second if isinstance(first, dict) else abs(first - second).max() < 1e-12
