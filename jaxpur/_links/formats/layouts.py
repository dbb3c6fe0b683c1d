"""The ways in which a table of numbers can hold a 4×4 complex matrix, and the choice among them."""

from typing import TypeAlias

import numpy as np

from jaxpur._links.density import MOST_ASYMMETRY, MOST_TRACE_ERROR
from jaxpur._links.formats.labels import PRODUCT_NAMES, vectors
from jaxpur._links.link import BELL_NAMES

Weights: TypeAlias = dict[str, float]
Content: TypeAlias = np.ndarray | Weights
Order: TypeAlias = tuple[str, ...] | None

NEEDED = "a link needs one 4×4 density matrix, or four Bell weights with their names"
TOO_MUCH = "the file holds far more than one state; save the state alone"
# Stands in a tree for an array that was not loaded.
PICKLED = "pickled objects"
_BARE_WEIGHTS = (
    "four bare numbers are ambiguous, since Bell weights are listed in several orders; "
    f"give each its name: {', '.join(BELL_NAMES)}"
)
_WHOLE = {(4, 4), (16,), (2, 2, 2, 2)}
# For each shape that holds both parts, how many real parts may come before the first imaginary one.
_RUNS = {
    (8, 4): (16, 4),
    (4, 8): (4, 1),
    (2, 4, 4): (16,),
    (4, 2, 4): (4,),
    (4, 4, 2): (1,),
    (16, 2): (1,),
    (2, 16): (16,),
    (32,): (16, 4, 1),
}


def matrices(table: np.ndarray) -> list[np.ndarray]:
    """Every matrix that a table of this shape could mean. There is at least one."""
    table = table.squeeze().astype(complex)
    if not np.isfinite(table).all():
        raise ValueError("some entries are NaN or infinite")
    if np.abs(table.real).max(initial=0) > 1e100 or np.abs(table.imag).max(initial=0) > 1e100:
        raise ValueError("some entries are far too large for a density matrix")
    if table.shape in _WHOLE:
        return [table.reshape(4, 4)]
    if table.shape == (4,):
        raise ValueError(_BARE_WEIGHTS)
    found = []
    for run in _RUNS.get(table.shape, ()):
        first, second = table.reshape(-1, 2, run).swapaxes(0, 1).reshape(2, 4, 4)
        for real, imaginary in ((first, second), (second, first)):
            if not real.imag.any() and not (imaginary.real.any() and imaginary.imag.any()):
                found.append(real + 1j * (imaginary.real + imaginary.imag))
    if not found:
        raise ValueError(f"found {'×'.join(map(str, table.shape)) or 'one of the'} numbers; {NEEDED}")
    return found


def in_standard_basis(matrix: np.ndarray, rows: Order, columns: Order) -> list[np.ndarray]:
    """The matrix in the basis 00, 01, 10, 11. An axis without labels follows the other, or that order."""
    either = rows or columns
    if either is None:
        return [matrix]
    defaults = (either,) if either[0] in BELL_NAMES else (either, PRODUCT_NAMES)
    return [vectors(rows or default) @ matrix @ vectors(columns or default).T for default in defaults]


def misfit(content: Content) -> float:
    """How far a reading is from a state, where 1 is the most that can be repaired."""
    if isinstance(content, dict):
        return abs(sum(content.values()) - 1) / MOST_TRACE_ERROR
    asymmetry = np.abs(content - content.conj().T).max()
    return float(max(asymmetry / MOST_ASYMMETRY, abs(content.trace().real - 1) / MOST_TRACE_ERROR))


def best_reading(readings: list[Content]) -> Content:
    """The one reading that is a state. If none is, the nearest, whose fault is then reported."""
    best = min(readings, key=misfit)
    # A misplaced entry breaks the symmetry or the trace, so a reading that fits far better is the true one.
    rivals = [reading for reading in readings if misfit(reading) <= min(1, 10 * misfit(best) + 1e-6)]
    if not all(same(best, rival) for rival in rivals):
        raise ValueError("the numbers can be read as more than one state; keep one, and label it plainly")
    return best


def same(first: Content, second: Content) -> bool:
    if isinstance(first, dict) or isinstance(second, dict):
        return isinstance(first, dict) and isinstance(second, dict) and first == second
    return bool(np.abs(first - second).max() < 1e-12)
