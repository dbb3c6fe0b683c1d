"""Find the one state among the named values of a JSON, NumPy or MATLAB file."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpur._links.density import MOST_TRACE_ERROR
from jaxpur._links.formats.entries import number_in, tidy
from jaxpur._links.formats.labels import (
    BELL_LABEL,
    SAYS_BELL_BASIS,
    basis,
    bell_name,
    header_basis,
    split_part,
    state_names,
)
from jaxpur._links.formats.layouts import (
    NEEDED,
    PICKLED,
    TOO_MUCH,
    Content,
    Order,
    best_reading,
    in_standard_basis,
    matrices,
    misfit,
    same,
)
from jaxpur._links.formats.named_weights import as_weights
from jaxpur._links.link import BELL_NAMES

_MOST_DEPTH = 12
_MOST_VALUES = 20_000
_LONGEST_LIST = 64
_IDEAL = re.compile(r"ideal|target|theor|expected", re.IGNORECASE)


@dataclass
class _Found:
    """What a tree holds, under the path of keys that leads to it."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    weights: dict[str, Content] = field(default_factory=dict)
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    others: dict[str, Any] = field(default_factory=dict)
    visited: int = 0

    def count(self, depth: int) -> None:
        self.visited += 1
        if depth > _MOST_DEPTH or self.visited > _MOST_VALUES:
            raise ValueError(TOO_MUCH)

    def visit(self, path: str, value: Any, depth: int = 0) -> None:
        self.count(depth)
        if weights := _named_weights(value):
            self.weights[path] = as_weights(weights)
            for key, member in value.items() if isinstance(value, dict) else ():
                self.visit(f"{path}.{key[:60]}".lstrip("."), member, depth + 1)
        elif order := _listed_basis(path, value):
            self.orders[path] = order
        elif (array := self.array(value, depth)) is not None:
            self.arrays[path] = array
        elif isinstance(value, dict) and (table := self.keyed_table(path, value, depth)) is not None:
            self.arrays[path] = table
        elif isinstance(value, dict):
            for key, member in value.items():
                self.visit(f"{path}.{key[:60]}".lstrip("."), member, depth + 1)
        elif isinstance(value, list) and len(value) <= _LONGEST_LIST and any(map(_is_record, value)):
            for index, item in enumerate(value):
                self.visit(f"{path}[{index}]", item, depth + 1)
        else:
            self.others[path] = value

    def array(self, value: Any, depth: int) -> np.ndarray | None:
        """The value as a regular array of complex numbers, if it is one."""
        self.count(depth)
        if isinstance(value, dict):
            return (
                self.array(value["__value__"], depth + 1) if "__value__" in value else self.pair(value, depth)
            )
        if not isinstance(value, list):
            number = _number(value)
            return None if number is None else np.array(number)
        items = []
        for item in value if len(value) <= _LONGEST_LIST else ():
            items.append(self.array(item, depth + 1))
            if items[-1] is None or np.shape(items[-1]) != np.shape(items[0]):  # type: ignore[arg-type]
                return None
        return np.array(items) if items else None

    def is_row(self, value: Any) -> bool:
        return isinstance(value, list) and len(value) == 4 and self.array(value, 0) is not None

    def pair(self, value: dict[str, Any], depth: int) -> np.ndarray | None:
        """One number given as {"re": ..., "im": ...}."""
        if len(value) > 3:
            return None
        parts = {split_part(key[:60])[1]: _number(member) for key, member in value.items()}
        real, imaginary = parts.get("real"), parts.get("imag", 0)
        if real is None or imaginary is None or any(isinstance(m, list | dict) for m in value.values()):
            return None
        return np.array(complex(real.real, imaginary.real))

    def keyed_table(self, path: str, value: dict[str, Any], depth: int) -> np.ndarray | None:
        """A table as pandas writes it, with labels or indices for keys at both levels."""
        lines = [_in_order(member) for member in _in_order(value) or ()]
        table = self.array(lines, depth)
        if table is None or table.shape != (4, 4):
            return None
        if not np.array_equal(table, table.T):
            raise ValueError(f'{_quoted(path)} does not say which keys are rows; use orient="split"')
        return table


def read_tree(tree: Any) -> Content:
    found = _Found()
    found.visit("", tree)
    arrays = _with_parts_joined(found)
    rows, columns = _axes(found.orders)
    states, faults = dict(found.weights), []
    for path, array in arrays.items():
        if array.shape == (4,) and columns and columns[0] in BELL_NAMES:
            states[path] = as_weights(dict(zip(columns, array.tolist(), strict=True)))
            continue
        try:
            states[path] = best_reading(
                [m for each in matrices(array) for m in in_standard_basis(each, rows, columns)]
            )
        except ValueError as error:
            faults.append((array.size, f"{_quoted(path)}: {error}" if path else str(error)))
    for path, value in found.others.items():
        if isinstance(value, list) and len(value) <= 5 and any(map(found.is_row, value)):
            faults.append((16, f"{_quoted(path)} has uneven rows, or entries that are not numbers"))
    if not states:
        raise ValueError(max(faults)[1] if faults and max(faults)[0] > 1 else _nothing_found(found))
    if damaged := [text for size, text in faults if size in (16, 32)]:
        raise ValueError(damaged[0])
    _refuse_stand_in(states, arrays, found.others)
    state = _the_state(states)
    if not isinstance(state, dict):
        _refuse_doubtful_basis(states, found)
    return state


def _refuse_stand_in(
    states: dict[str, Content], arrays: dict[str, np.ndarray], others: dict[str, Any]
) -> None:
    """An ideal state must not pass for a measurement that could not be read."""
    unread = [path for path, array in arrays.items() if path not in states and array.size > 4]
    # None is also what is left of an array that is too large to unpack.
    unread += [
        path
        for path, value in others.items()
        if value in (None, PICKLED)
        or (isinstance(value, list) and not all(isinstance(v, str) for v in value))
    ]
    if unread and all(map(_IDEAL.search, states)):
        raise ValueError(
            f"{_quoted(next(iter(states)))} is named as an ideal state, and {_quoted(unread[0])} is not one "
            "4×4 density matrix; save the state that you mean alone"
        )


def _refuse_doubtful_basis(states: dict[str, Content], found: _Found) -> None:
    """Refuse a matrix that may or may not be in the Bell basis."""
    bell_lists = [path for path, order in found.orders.items() if order[0] in BELL_NAMES]
    for path, state in states.items():
        if bell_lists and path in found.arrays and isinstance(state, dict):
            raise ValueError(
                f"{_quoted(bell_lists[0])} may label the matrix or only {_quoted(path)}; keep one of the two"
            )
    notes = {path: f"{path}: {value[:200]}" for path, value in found.others.items() if isinstance(value, str)}
    notes |= {path: path for path, state in states.items() if not isinstance(state, dict)}
    for path, note in notes.items():
        if not found.orders and SAYS_BELL_BASIS.search(note):
            raise ValueError(
                f'{_quoted(path)} speaks of the Bell basis; list its four states in order under "basis", '
                "or save the matrix in the basis 00, 01, 10, 11"
            )


def _the_state(states: dict[str, Content]) -> Content:
    measured = {path: state for path, state in states.items() if not _IDEAL.search(path)}
    states = measured or states
    # Weights beside a matrix summarise it.
    states = {path: state for path, state in states.items() if _is_matrix_state(state)} or states
    fitting = {path: state for path, state in states.items() if _is_matrix_state(state) or misfit(state) <= 1}
    best = min(states.values(), key=misfit)
    if not all(same(best, state) for state in fitting.values()):
        raise ValueError(f"found several states ({', '.join(map(_quoted, list(fitting)[:5]))}); keep one")
    for path, other in measured.items():
        if _is_matrix_state(best) and not np.any(np.imag(best)) and _is_antisymmetric(other):  # type: ignore[arg-type]
            raise ValueError(
                f'{_quoted(path)} looks like an imaginary part; name the parts "real" and "imag"'
            )
    return best


def _is_matrix_state(state: Content) -> bool:
    """Whether a matrix is meant as a state, even if it has other faults."""
    return not isinstance(state, dict) and abs(state.trace() - 1) <= MOST_TRACE_ERROR


def _is_antisymmetric(state: Content) -> bool:
    return not isinstance(state, dict) and np.abs(state + state.T).max() < np.abs(state).max()


def _with_parts_joined(found: _Found) -> dict[str, np.ndarray]:
    """The arrays, with each one that is named as an imaginary part added to its real part."""
    arrays = dict(found.arrays)
    for path in [*found.arrays, *found.others]:
        stem, part = split_part(path)
        if part != "imag":
            continue
        mates = [other for other in arrays if split_part(other) in ((stem, "real"), (stem, None))]
        mates = [other for other in mates if arrays[other].size == 16]
        if not mates:
            continue
        mate = max(mates, key=lambda other: split_part(other)[1] == "real")
        imaginary = arrays.pop(path, None)
        if imaginary is None or (imaginary.shape != arrays[mate].shape and imaginary.any()):
            raise ValueError(f"{_quoted(path)} is not an array of numbers with the shape of {_quoted(mate)}")
        if not arrays[mate].imag.any() and imaginary.any():
            arrays[mate] = arrays[mate].copy()
            arrays[mate].imag = imaginary.imag if imaginary.imag.any() else imaginary.real
    return arrays


def _axes(orders: dict[str, tuple[str, ...]]) -> tuple[Order, Order]:
    rows = {order for path, order in orders.items() if not re.search("col", path, re.IGNORECASE)}
    columns = {order for path, order in orders.items() if not re.search("index|row", path, re.IGNORECASE)}
    if len(rows) > 1 or len(columns) > 1:
        raise ValueError(
            f"found different lists of basis states ({', '.join(map(_quoted, orders))}); keep one"
        )
    return next(iter(rows), None), next(iter(columns), None)


def _nothing_found(found: _Found) -> str:
    for path, value in found.others.items():
        if value == PICKLED:
            return f"{_quoted(path)} holds pickled objects, which are never loaded; save plain numbers"
    return f"found no state; {NEEDED}"


def _named_weights(value: Any) -> dict[str, complex]:
    """Weights given as {name: number}, or as a list of records that each hold a name and a number."""
    if isinstance(value, dict):
        pairs = [(_bell_key(key), member) for key, member in value.items()]
    elif isinstance(value, list) and len(value) <= 4:
        records = [list(item.values()) if isinstance(item, dict) else item for item in value]
        if not all(isinstance(record, list) and len(record) == 2 for record in records):
            return {}
        pairs = [(_bell_key(a), b) if _bell_key(a) else (_bell_key(b), a) for a, b in records]
    else:
        return {}
    weights: dict[str, complex] = {}
    for name, member in pairs:
        # pandas wraps a lone value in its index.
        if isinstance(member, list | dict) and len(member) == 1:
            (member,) = member.values() if isinstance(member, dict) else member
        if name and (number := _number(member)) is not None:
            if name in weights:
                raise ValueError(f"{name} is given twice")
            weights[name] = number
    return weights if len(weights) > 1 or list(weights.values()) == [1] else {}


def _bell_key(key: Any) -> str | None:
    if not isinstance(key, str) or len(key) > 60:
        return None
    key = re.sub(r"^(?:p|w|f|weight|prob)[_(]|_(?:weight|prob)$", "", tidy(key).strip(), flags=re.IGNORECASE)
    match = BELL_LABEL.fullmatch(key.removesuffix(")") if "(" not in key else key)
    return bell_name(match) if match else None


def _listed_basis(path: str, value: Any) -> Order:
    if isinstance(value, str):
        return header_basis(tidy(value[:200])) if re.search("basis|order|label", path, re.I) else None
    if not (isinstance(value, list) and len(value) == 4 and all(isinstance(item, str) for item in value)):
        return None
    names = [name for item in value for name in state_names(tidy(item[:60]))]
    if len(set(names)) == 3:
        raise ValueError(f"the labels {value!r:.80} name only three states of a basis")
    return basis(names)


def _in_order(value: Any) -> list[Any] | None:
    """The members of an object whose keys are indices or product states."""
    if not isinstance(value, dict) or len(value) != 4:
        return None
    names = ["".join(state_names(key[:60])) or key for key in value]
    if "".join(sorted(names)) not in ("0123", "1234", "00011011"):
        return None
    return [member for _, member in sorted(zip(names, value.values(), strict=True), key=lambda pair: pair[0])]


def _number(value: Any) -> complex | None:
    if isinstance(value, str):
        return number_in(value)
    return (
        complex(value)
        if isinstance(value, int | float | complex | np.number) and not isinstance(value, bool)
        else None
    )


def _is_record(value: Any) -> bool:
    return isinstance(value, dict)


def _quoted(path: str) -> str:
    return repr(path[:60]) if path else "the array"
