"""Flatten dictionaries and lists into variables, each named by the keys that lead to it."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from .binary import OBJECT, UNREADABLE, too_large
from .entries import normalise, number_in
from .labels import BELL_LABEL, SAYS_LABELS, basis, listed_basis
from .lines import NOTES, split_lines
from .matrices import NUMBERS, TOO_MUCH, Variables, of_kind
from .named_weights import pauli_states
from .pauli_means import PAULI_LABEL, inverted, pauli_labels
from .text import read_text

_WEIGHT_KEY = re.compile(rf"(?i)(?:(?:[pwf]|weight|prob)[_(])?{BELL_LABEL.pattern}(?:_weight|_prob|\))?")
# A text with a dozen of these is a printout of a matrix, and not a note.
_BELOW_ONE = re.compile(r"(?<![\w.])0[.,]|\de-0")
_SETTINGS = re.compile("(?i)(measure|setting|gates|proj)[^.]*$")


def read_tree(tree: Any) -> Variables:
    found: Variables = {}
    pending, listed = [("", tree)], {}
    for path, value in pending:
        if len(pending) > 20_000:
            raise ValueError(TOO_MUCH)
        if names := pauli_labels(value):
            listed[path], found[f"list {len(listed)}"] = names, " ".join(names)
        elif (variable := _labels(path, value) or _array(value)) is not None:
            found[path] = variable
        elif table := _table(value):
            found |= {f"{path}.{key}": table[key] for key in table}
        elif isinstance(value, dict):
            pending += [(f"{path}.{key[:60]}".strip("."), member) for key, member in value.items()]
            named = [f"{key}\t{value[key]}" for key in value if _WEIGHT_KEY.fullmatch(normalise(key).strip())]
            weights = of_kind(read_text("\n".join(named)), dict) if 0 < len("".join(named)) < 300 else {}
            found |= {f"{path}.{key}": each for key, each in weights.items()}
            if paulis := [f"{key}\t{value[key]}" for key in value if PAULI_LABEL.fullmatch(key.strip())]:
                states = pauli_states(split_lines("\n".join(paulis)[:5000]))
                found |= {f"{path}.{key}".strip("."): each for key, each in states.items()}
        elif not isinstance(value, list) or all(isinstance(item, str) for item in value):
            is_printout = len(_BELOW_ONE.findall(str(value)[:3000])) >= 12
            found[path] = note = UNREADABLE if is_printout else normalise(str(value)[:300])
            if re.search(f"{SAYS_LABELS}$|^line ", path) and (order := listed_basis(note)):
                found[f"{path} list"] = order
        elif len(value) <= 64 and any(isinstance(item, dict) for item in value):
            pending += [(f"{path}[{index}]", item) for index, item in enumerate(value)]
        elif len(value) <= 5 and any(np.shape(_array(row))[:1] == (4,) for row in value):
            found[path] = ValueError(f"{path!r} has uneven rows, or entries that are not numbers")
        else:
            found[path] = OBJECT if OBJECT in str(value[:1]) else too_large(value)
    return _with_inversions(found, listed)


def _with_inversions(found: Variables, listed: dict[str, list[str]]) -> Variables:
    """Each list of numbers that the nearest `listed` Pauli labels fit becomes a state."""
    for path, array in of_kind(found, np.ndarray).items():
        fitting = [key for key in listed if array.squeeze().shape == (len(listed[key]),)]
        if fitting and not NOTES.search(path):
            names = listed[max(fitting, key=lambda key: len(set(key.split(".")) & set(path.split("."))))]
            if state := inverted(path, dict(zip(names, array.ravel().tolist(), strict=True))):
                found = {key: each for key, each in found.items() if key != path} | state
    return found


def _array(value: Any, room: int = 256) -> Any:
    """The value as a regular array of complex numbers, or None."""
    if not isinstance(value, list):
        number = number_in(value) if isinstance(value, str) else value
        return np.array(number, complex) if type(number) in (int, float, complex) else None
    items = [_array(item, room // len(value) - 1) for item in value] if len(value) <= room else []
    is_regular = items and all(item is not None and item.shape == items[0].shape for item in items)
    return np.array(items) if is_regular else None


def _labels(path: str, value: Any) -> tuple[str, ...] | None:
    """A list of four, if it is a basis, or if its name or its looks say that it labels something."""
    if not isinstance(value, list) or len(value) != 4 or any(isinstance(v, list | dict) for v in value):
        return None
    labels = tuple(normalise(str(item)[:60]).removesuffix(".0") for item in value)
    is_text = all(isinstance(item, str) for item in value)
    looks = basis(labels, guess=True) or re.search("(?i)x,.*y,.*z$", ",".join(labels))
    said = re.search(f"{SAYS_LABELS}$", path) or (is_text and (looks or path.endswith(("states", "ops"))))
    return labels if (is_text and basis(labels)) or (said and not _SETTINGS.search(path)) else None


def _table(value: Any) -> Variables:
    """The matrix or the weights in records, in named columns, or in a printout."""
    is_keyed = isinstance(value, dict) and basis(value) is not None
    is_listed = isinstance(value, dict) and {"row", "col"} <= {key[:3] for key in value}
    is_records = isinstance(value, list) and 1 < len(value) < 17 and type(value[0]) in (list, dict)
    text = "\n".join(value) if isinstance(value, list) and all(type(v) is str for v in value) else value
    text = text if isinstance(text, str) and 16 <= len(re.findall(r"[\d.]+", text)) <= 64 else ""
    if is_keyed or is_listed or is_records:
        import pandas

        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            text = re.sub(r"(?s)\A.*[\[{].*", "", pandas.DataFrame(value).to_csv(sep="\t"))  # If not nested.
    found = read_text(text) if text else {}
    tables = of_kind(found, NUMBERS).values()
    if is_keyed and not all(np.array_equal(table, np.transpose(table)) for table in tables):
        raise ValueError('a table does not say which keys are rows; use orient="split"')
    return found if tables else {}
