"""Use a table's header to put its labels first, and to turn its notes into comments."""

import csv
import re
from itertools import chain

from .entries import number_in, tidy
from .labels import basis, split_part, state_names

_ROW, _COLUMN, _VALUE, _UNKNOWN, _SPARE, _NOTE = range(6)
NOTES = re.compile("(?i)note|remark|comment|descr|source|status|flag|err|std|deviation|sigma|unc")


def sorted_columns(text: str, separator: str) -> str:
    lines, start = text.split("\n"), 0
    roles: list[int] = []
    for record in (reader := csv.reader(list(lines), delimiter=separator, skipinitialspace=True)):
        fields = [" ".join(tidy(field).split()) for field in record]
        numbers = [field for field in fields if number_in(field) is not None]
        header = _roles(fields) if not numbers or basis(numbers) is not None else []
        roles = header or roles
        if (header or numbers) and 1 < len(fields) <= len(roles):
            lines[start : reader.line_num] = [_line(fields, roles)] + [""] * (reader.line_num - start - 1)
        start = reader.line_num
    return "\n".join(lines)


def _line(fields: list[str], roles: list[int]) -> str:
    places: list[list[str]] = [[] for _ in range(6)]
    for field, role in zip(fields, roles, strict=False):
        field = re.sub(r"^(?:rho|ρ)[_\[({]*(\d),? ?(\d)[\])}]?$", r"\1\t\2", field)
        is_label = role in (_UNKNOWN, _SPARE) and len(field) < 12 and state_names(field)
        places[_ROW if is_label else role].append(field)
    return "\t".join(chain(*places[:_SPARE])) + "\t# " + " ".join(chain(*places[_SPARE:]))


def _roles(titles: list[str]) -> list[int]:
    """What each column holds, or nothing if these are not the titles of a table."""
    roles = list(map(_role, titles))
    if _COLUMN in roles:  # A list of entries needs no index.
        roles = [role if title else _NOTE for title, role in zip(titles, roles, strict=True)]
    # Unknown columns are notes if the others give each entry's place. Four could be an imaginary part.
    is_placed = _COLUMN in roles or any(map(state_names, titles))
    if roles.count(_VALUE) in (2, 4, 8) and roles.count(_UNKNOWN) < 4:
        first = 0 if is_placed else 2 if roles.count(_VALUE) == 2 else 1
        roles = [(_ROW if i < first else _SPARE) if r == _UNKNOWN else r for i, r in enumerate(roles)]
    return roles if len(roles) > 2 >= titles.count("") and set(roles) - {_ROW, _UNKNOWN} else []


def _role(title: str) -> int:
    if NOTES.search(title):
        return _NOTE
    if axis := re.fullmatch("(?i)(row|i|(col|column|j)|)[ _]?(index)?", title):
        return _COLUMN if axis[2] else _ROW
    return _VALUE if state_names(title) or split_part(title)[1] or re.fullmatch(r"c?\d", title) else _UNKNOWN
