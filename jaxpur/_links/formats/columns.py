"""Use a table's header to put its labels first, and to turn its notes into comments."""

import csv
import re
from itertools import chain

from .entries import number_in, tidy
from .labels import basis, split_part, state_names

_ROW, _COLUMN, _VALUE, _UNKNOWN, _NOTE = range(5)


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
    places: list[list[str]] = [[] for _ in range(5)]
    for field, role in zip(fields, roles, strict=False):
        places[_ROW if role >= _UNKNOWN and len(field) < 12 and state_names(field) else role].append(field)
    return "\t".join(chain(*places[:_NOTE])) + f"\t# {' '.join(places[_NOTE])}"


def _roles(titles: list[str]) -> list[int]:
    """What each column holds, or nothing if these are not the titles of a table."""
    roles = list(map(_role, titles))
    if _COLUMN in roles:  # A list of entries needs no index.
        roles = [role if title else _NOTE for title, role in zip(titles, roles, strict=True)]
    # Four unknown columns could be an imaginary part.
    if roles.count(_VALUE) in (2, 4, 8) and roles.count(_UNKNOWN) < 4:
        roles = [_NOTE if role == _UNKNOWN else role for role in roles]
    return roles if len(roles) > 2 >= titles.count("") and set(roles) - {_ROW, _UNKNOWN} else []


def _role(title: str) -> int:
    if re.search("(?i)note|remark|comment|err|std|sigma|unc", title):
        return _NOTE
    if axis := re.fullmatch("(?i)(row|i|(col|column|j)|)[ _]?(index)?", title):
        return _COLUMN if axis[2] else _ROW
    return _VALUE if state_names(title) or split_part(title)[1] or re.fullmatch(r"c?\d", title) else _UNKNOWN
