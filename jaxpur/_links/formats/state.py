"""Find the one state among a file's variables, whatever their format was."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .binary import OBJECT, TOO_LARGE
from .doubts import doubts, refuse_counts
from .labels import basis, split_part, words
from .matrices import NEEDED, Variables, best_matrix, is_real, misfit, of_kind, same

_IDEAL = re.compile(r"^(?!.*fidelity).*(ideal|target|theor|expected|\bref(erence)?\b)")


def find_state(variables: Variables, name: str | None, imag: Variables | None) -> tuple[Any, list[str]]:
    """A matrix or Bell weights, and the warnings about them. `imag` is the file of the imaginary part."""
    path = _choose(variables := _joined(variables), name)
    if imag is not None:
        parts = [key for key in imag if _is_imaginary_part(imag[key])]
        parts = _called(name or path, parts) or parts
        if len(parts) != 1 or not is_real(variables[path]):
            raise ValueError("imag= needs a real matrix here, and one antisymmetric matrix in its own file")
        variables |= {
            f"{path}.imag {key.rpartition('.')[2]}": imag[key] for key in of_kind(imag, tuple | str)
        }
        variables[path] = _stacked(variables[path], imag[parts[0]])
    states = _states(variables)
    if isinstance(state := states[path], ValueError):
        raise state
    if isinstance(state, dict):
        return state, []
    for key, other in states.items():
        if is_real(variables[path]) and _is_imaginary_part(other) and other.any():
            raise ValueError(f"{key!r} looks like an imaginary part; name it as one, or give it as imag=")
        if isinstance(other, dict) and np.shape(variables[key]) == (4,):
            raise ValueError(f"the Bell labels may label the matrix or only {key!r}; keep one")
    return state, doubts(variables, path, list(_labels(variables, path).values()))


def first_with_state(readings: Iterable[Callable[[], Variables]]) -> Variables:
    """The first way to read a file that gives a state, or else the very first."""
    outcomes = []
    for read in readings:
        try:
            outcomes.append(variables := _joined(read()))
        except ValueError as error:
            outcomes.append(variables := {"": error})
        if any(misfit(state) <= 1 for state in of_kind(_states(variables), np.ndarray | dict).values()):
            return variables
    return outcomes[0]


def _joined(variables: Variables) -> Variables:
    """The variables, with each imaginary part stacked under its real part."""
    joined = dict(variables)
    squares = {split_part(path): path for path in variables if is_real(variables[path])}
    for path, part in variables.items():
        stem, mark = split_part(path)
        mate = squares.get((stem, "real"), squares.get((stem, None)))
        if mark == "imag" and mate is not None and not _is_state(part):
            if not isinstance(part, np.ndarray) or (part.size != 16 and part.any()):
                raise ValueError(f"{path!r} is not an array of numbers with the shape of {mate!r}")
            joined[mate] = _stacked(variables[mate], joined.pop(path))
    return joined


def _states(variables: Variables) -> Variables:
    """What each array means: a matrix in the basis 00, 01, 10, 11, Bell weights, or a fault."""
    found = of_kind(variables, dict | ValueError)
    for path, array in of_kind(variables, np.ndarray).items():
        try:
            if array.size > 1:
                found[path] = best_matrix(array, _labels(variables, path))
        except ValueError as error:
            found[path] = ValueError(f"{path!r}: {error}" if path else error)
    return found


def _choose(variables: Variables, name: str | None) -> str:
    states = _states(variables)
    names = [re.sub(r'[._ ]re(al)?\b|"', "", path) for path in states if _is_state(states[path])][:20]
    if not names and not of_kind(states, dict):
        refuse_counts(str(variables))
    if name is not None:
        states = {path: states[path] for path in _called(name, variables) if path in states}
        if not states:
            raise ValueError(f"no state is called {name!r}; the file holds {names}")
    readable = of_kind(states, np.ndarray | dict)
    sizes = {path: np.size(variables[path]) for path in of_kind(states, ValueError)}
    for path in sorted(sizes, key=lambda path: -sizes[path]):
        # An array of another size is no state, but a damaged one could be the state that is meant.
        if not readable or sizes[path] in (1, 16, 32):
            raise states[path]
    unread = [path for path, note in of_kind(variables, str).items() if note in (OBJECT, TOO_LARGE)]
    if not readable:
        raise ValueError(f"{unread[0]!r} holds {variables[unread[0]]}" if unread else f"no state; {NEEDED}")
    pool = {path: readable[path] for path in readable if not _IDEAL.search(words(path))}
    unread += [path for path in sizes if sizes[path] > 4]
    if unread and not pool and not _IDEAL.search(words(name or "")):
        raise ValueError(f"{min(readable)!r} is named as an ideal state, and {unread[0]!r} is not one state")
    pool = pool or readable
    # Weights beside a matrix summarise it.
    pool = {path: pool[path] for path in of_kind(pool, np.ndarray) if _is_state(pool[path])} or pool
    best = min(pool, key=lambda path: misfit(pool[path]))
    if not all(same(state, pool[best]) for state in pool.values() if _is_state(state)):
        raise ValueError(f"found several states; choose from {names} with name= (--name)")
    return best


def _called(name: str, paths: Iterable[str]) -> list[str]:
    """The variables with this name, or else with its words in theirs."""
    wanted, stems = f" {split_part(name)[0]} ", {path: f" {split_part(path)[0]} " for path in paths}
    return [key for key in stems if wanted == stems[key]] or [key for key in stems if wanted in stems[key]]


def _labels(variables: Variables, path: str) -> Variables:
    """The lists of labels in the groups around a variable, or else all in the file."""
    lists, stem = of_kind(variables, tuple), f"{split_part(path)[0]} "
    near = {key: lists[key] for key in lists if stem.startswith(f"{split_part(key.rpartition('.')[0])[0]} ")}
    return near if any(map(basis, near.values())) else lists


def _stacked(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    return np.array([np.resize(part, (4, 4)) for part in (real, imaginary)])


def _is_state(value: Any) -> bool:
    """Whether this is meant as a state, even if it has other faults."""
    if isinstance(value, dict):
        return misfit(value) <= 1
    return np.shape(value) == (4, 4) and misfit(np.diag(value.diagonal().real)) <= 1


def _is_imaginary_part(value: Any) -> bool:
    square = value.reshape(4, 4) if np.size(value) == 16 and isinstance(value, np.ndarray) else np.eye(4)
    return abs(square + square.T).max() <= abs(square).max()
