"""Flatten dictionaries and lists into variables, each named by the keys that lead to it."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from .binary import OBJECT, TOO_LARGE
from .entries import number_in, tidy
from .labels import BELL_LABEL, SAYS_LABELS, basis, listed_basis
from .matrices import TOO_MUCH, Variables, of_kind
from .text import read_text

_WEIGHT_KEY = re.compile(rf"(?i)(?:(?:[pwf]|weight|prob)[_(])?{BELL_LABEL.pattern}(?:_weight|_prob|\))?")


def read_tree(tree: Any) -> Variables:
    found: Variables = {}
    pending = [("", tree)]
    for path, value in pending:
        if len(pending) > 20_000:
            raise ValueError(TOO_MUCH)
        if (variable := _labels(path, value) or _array(value)) is not None:
            found[path] = variable
        elif table := _table(value):
            found |= {f"{path}.{key}": table[key] for key in table}
        elif isinstance(value, dict):
            pending += [(f"{path}.{key[:60]}".strip("."), member) for key, member in value.items()]
            named = "\n".join(
                f"{key}\t{value[key]}" for key in value if _WEIGHT_KEY.fullmatch(tidy(key).strip())
            )
            if named and len(named) < 300:
                found |= {f"{path}.{key}": each for key, each in of_kind(read_text(named), dict).items()}
        elif not isinstance(value, list) or all(isinstance(item, str) for item in value):
            found[path] = note = tidy(str(value)[:300])
            if re.search(f"{SAYS_LABELS}$|^line ", path) and (order := listed_basis(note)):
                found[f"{path} list"] = order
        elif len(value) <= 64 and any(isinstance(item, dict) for item in value):
            pending += [(f"{path}[{index}]", item) for index, item in enumerate(value)]
        elif len(value) <= 5 and any(np.shape(_array(row))[:1] == (4,) for row in value):
            found[path] = ValueError(f"{path!r} has uneven rows, or entries that are not numbers")
        else:
            found[path] = OBJECT if OBJECT in str(value[:1]) else TOO_LARGE
    return found


def _array(value: Any, room: int = 256) -> Any:
    """The value as a regular array of complex numbers, or None."""
    if not isinstance(value, list):
        number = number_in(value) if isinstance(value, str) else value
        return np.array(number, complex) if type(number) in (int, float, complex) else None
    items = [_array(item, room // len(value) - 1) for item in value] if len(value) <= room else []
    return (
        np.array(items) if items and all(i is not None and i.shape == items[0].shape for i in items) else None
    )


def _labels(path: str, value: Any) -> tuple[str, ...] | None:
    named = re.search(f"{SAYS_LABELS}$", path)
    if not isinstance(value, list) or len(value) != 4 or any(isinstance(v, list | dict) for v in value):
        return None
    labels = tuple(tidy(str(item)[:60]).removesuffix(".0") for item in value)
    is_text = all(isinstance(item, str) for item in value)
    if is_text and basis(labels):
        return labels
    # Other lists of four are labels if their name or their looks say so.
    looks = is_text and (basis(labels, guess=True) or re.search("(?i)x,.*y,.*z$", ",".join(labels)))
    is_setting = re.search("(?i)(measure|setting|gates|proj)[^.]*$", path)
    return (
        labels
        if (named or looks or (is_text and path.endswith(("states", "ops")))) and not is_setting
        else None
    )


def _table(value: Any) -> Variables:
    """The matrix or the weights in records, or in named columns."""
    is_keyed = isinstance(value, dict) and basis(value) is not None
    is_listed = isinstance(value, dict) and {"row", "col"} <= {key[:3] for key in value}
    text = ""
    if (
        is_keyed
        or is_listed
        or (isinstance(value, list) and 1 < len(value) < 17 and type(value[0]) in (list, dict))
    ):
        import pandas

        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            text = pandas.DataFrame(value).to_csv(sep="\t")
    is_printout = isinstance(value, str) and 16 <= len(re.findall(r"\d\.", value)) <= 32
    found = read_text(value) if is_printout else {} if re.search(r"^$|[\[{]", text) else read_text(text)
    tables = of_kind(found, np.ndarray | dict).values()
    if is_keyed and not all(np.array_equal(table, np.transpose(table)) for table in tables):
        raise ValueError('a table does not say which keys are rows; use orient="split"')
    return found if tables else {}
