"""Find the one state among a file's variables, whatever their format was."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..density import MOST_TRACE_ERROR
from .binary import UNREAD
from .doubts import doubts, refuse_counts
from .labels import basis, split_part, words
from .matrices import NEEDED, NUMBERS, Variables, best_matrix, is_real, of_kind, same, unphysicality
from .pauli_means import INVERTED, refuse_broken_means

_IDEAL = re.compile(r"^(?!.*(fidel|measured|mle|reconstr)).*(ideal|target|theor|expected|\bref(\b|erence))")
_MEASURED = re.compile(r"\b(measured|actual|fit|fitted|mle|reconstr\w*|raw)\b")
_STATE = re.compile(r"\b(rho|ρ|density)\b")


def find_state(variables: Variables, name: str | None, imag: Variables | None) -> tuple[Any, list[str]]:
    """A matrix or Bell weights, and the warnings about them. `imag` is the file of the imaginary part."""
    path, rivals = _choose(variables := _joined(variables), name)
    if imag is not None:
        variables |= _completed(variables, path, imag)
    states, labels = _states(variables), _labels(variables, path)
    if isinstance(state := states[path], ValueError):
        raise state
    found = _ideal_by_default(variables, path) if name is None else []
    if rivals:
        found.append(f"{_shown(path)!r} was taken, but {rivals} may be meant; name= (--name) chooses")
    if isinstance(state, dict):
        return state, found
    for key, other in states.items():
        if is_real(variables[path]) and _is_imaginary_part(other) and other.any():
            raise ValueError(f"{key!r} looks like an imaginary part; name the parts re and im, or use imag=")
        if isinstance(other, dict) and np.shape(variables[key]) == (4,) and labels:
            raise ValueError(f"{min(labels)!r} may label the matrix or only {key!r}; keep one")
    return state, found + doubts(variables, path, list(labels.values()), name is not None)


def _ideal_by_default(variables: Variables, path: str) -> list[str]:
    """Warn that an ideal state was taken, if the file speaks of another that damage may have hidden."""
    if not _IDEAL.search(words(path)):
        return []
    for key, value in variables.items():
        # In a text, a line such as "Measured:" names a state, as a key does elsewhere.
        is_title = key.startswith("line ") and str(value).endswith((":", "="))
        name = words(str(value) if is_title else key)
        if not _IDEAL.search(name) and (_MEASURED.search(name) or _STATE.search(words(key))):
            place = key if is_title else repr(key)
            return [f"{path!r} is named as an ideal state, and was taken since {place} gives no state"]
    return []


def _completed(variables: Variables, path: str, imag: Variables) -> Variables:
    """The matrix at `path` with its imaginary part, and the labels and notes of that part."""
    parts = [key for key in imag if _is_imaginary_part(imag[key])]
    parts = _called(path, parts) or [key for key in parts if not _called(key, _states(variables))]
    if not is_real(variables[path]):
        raise ValueError("imag= was given, but this file does not hold a real matrix alone")
    if len(parts) != 1:
        faults = "".join(f": {fault}" for fault in of_kind(imag, ValueError).values())
        raise ValueError(f"the imag= file must hold one antisymmetric 4×4 matrix for {path!r}{faults}")
    notes = of_kind(imag, str) | _labels(imag, parts[0])
    found = {f"{path}.imag {key.rpartition('.')[2]}": note for key, note in notes.items()}
    return found | {path: _stacked(variables[path], imag[parts[0]])}


def first_with_state(readings: Iterable[Callable[[], Variables]]) -> Variables:
    """The first way to read a file that gives a state, or else the very first."""
    outcomes = []
    for read in readings:
        try:
            outcomes.append(variables := _joined(read()))
        except ValueError as error:
            outcomes.append(variables := {"": error})
        if any(unphysicality(state) <= 1 for state in of_kind(_states(variables), NUMBERS).values()):
            return variables
    return outcomes[0]


def _joined(variables: Variables) -> Variables:
    """The variables, with each imaginary part stacked under its real part."""
    joined = dict(variables)
    squares = {split_part(path): path for path in variables if is_real(variables[path])}
    for path, part in variables.items():
        stem, mark = split_part(path)
        mate = squares.get((stem, "real"), squares.get((stem, None)))
        is_index = words(path).split()[-1:] == ["i"] and np.size(part) != 16
        if mark == "imag" and mate is not None and not (is_index or _is_state(part)):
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


def _choose(variables: Variables, name: str | None) -> tuple[str, list[str]]:
    """The state's name, and those of other matrices that were passed over only for their trace."""
    states = _states(variables)
    names = [_shown(path) for path in states if _is_state(states[path]) or _is_nearly_a_state(states[path])][
        :20
    ]
    is_hermitian = any(np.allclose(each, each.conj().T) for each in of_kind(states, np.ndarray).values())
    if not (names or is_hermitian or of_kind(states, dict)):
        refuse_counts(variables)
        refuse_broken_means(variables)
    if name is not None:
        states = {path: states[path] for path in _called(name, variables) if path in states}
        if not states:
            raise ValueError(f"no state is called {name!r}; the file holds {names}")
    readable = of_kind(states, NUMBERS)
    sizes = {path: np.size(variables[path]) for path in of_kind(states, ValueError)}
    unread = [path for path, note in of_kind(variables, str).items() if note.startswith(UNREAD)]
    for path in sorted(sizes, key=lambda path: -sizes[path]):
        # An array of another size is no state, but a damaged one could be the state that is meant.
        if sizes[path] in (1, 16, 32) or (not readable and (sizes[path] >= 4 or not unread)):
            raise states[path]
    if not readable:
        cause = f"{unread[0]!r} holds {variables[unread[0]]}" if unread else "found no rows of numbers"
        raise ValueError(f"{cause}; {NEEDED}")
    pool = {path: readable[path] for path in readable if not _IDEAL.search(words(path))}
    unread += [path for path in sizes if sizes[path] > 4]
    if unread and not pool and not _IDEAL.search(words(name or "")):
        raise ValueError(f"{min(readable)!r} is named as an ideal state, and {unread[0]!r} is not one state")
    pool = pool or readable
    rivals = [path for path in pool if _is_nearly_a_state(pool[path])]
    # Means of Paulis are the data behind a matrix, and weights beside a matrix summarise it.
    if any(_is_state(pool[path]) and INVERTED not in path for path in pool):
        pool = {path: pool[path] for path in pool if INVERTED not in path}
    pool = {path: pool[path] for path in of_kind(pool, np.ndarray) if _is_state(pool[path])} or pool
    best = min(pool, key=lambda path: unphysicality(pool[path]))
    if not all(same(state, pool[best]) for state in pool.values() if _is_state(state)):
        raise ValueError(f"found several states, {names}; name= (--name) chooses among more than one state")
    return best, [_shown(path) for path in rivals if path != best]


def _called(name: str, paths: Iterable[str]) -> list[str]:
    """The variables with this very name, or else with its words, or else with them among their own."""
    wanted, stems = f" {split_part(name)[0]} ", {path: f" {split_part(path)[0]} " for path in paths}
    exact = [key for key in stems if name in (key, _shown(key))]
    return exact or [k for k in stems if wanted == stems[k]] or [k for k in stems if wanted in stems[k]]


def _shown(path: str) -> str:
    return re.sub(r'[._ ]re(al)?\b|"|\.(matrix|settings.data|__value__.data)$', "", path)


def _labels(variables: Variables, path: str) -> Variables:
    """The labels in the innermost group around a variable that has any, or else those of no other matrix."""

    def holds(key: str, path: str) -> bool:
        return not groups[key] or f"{split_part(path)[0]} ".startswith(f"{groups[key]} ")

    groups = {key: split_part(key.rpartition(".")[0])[0] for key in of_kind(variables, tuple)}
    if near := [groups[key] for key in groups if holds(key, path) and basis(variables[key])]:
        return {key: variables[key] for key in groups if groups[key] == max(near, key=len)}
    taken = [key for key in groups if any(holds(key, x) for x in variables if np.size(variables[x]) > 15)]
    return {key: variables[key] for key in groups if holds(key, path) or key not in taken}


def _stacked(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    return np.array([np.resize(part, (4, 4)) for part in (real, imaginary)])


def _is_state(value: Any) -> bool:
    """Whether this is meant as a state, even if it has other faults."""
    if isinstance(value, dict):
        return unphysicality(value) <= 1
    return np.shape(value) == (4, 4) and abs(value.trace().real - 1) <= MOST_TRACE_ERROR


def _is_nearly_a_state(value: Any) -> bool:
    """Whether this would be a state but for its trace, as a fit may be."""
    if np.shape(value) != (4, 4) or _is_state(value) or not 0.7 < value.trace().real < 1.5:
        return False
    return unphysicality(value / value.trace().real) <= 1


def _is_imaginary_part(value: Any) -> bool:
    square = value.reshape(4, 4) if np.size(value) == 16 and isinstance(value, np.ndarray) else np.eye(4)
    return abs(square + square.T).max() <= abs(square).max()
