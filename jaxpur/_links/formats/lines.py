"""Cut a text into lines, each with at most one row of numbers, its labels first and its notes last."""

import csv
import re
from typing import NamedTuple

from .entries import cells, normalise, number_in
from .labels import basis, split_part, state_names

MOST_CHARACTERS = 100_000
_COMMENT = re.compile(
    r"(?m)(^[ \t\"']*+([#%!]|//)|(?<![^ \t,;\])])(#|//)|(?<![\d.] )(?<![\d.])%)(?![A-Z/]+0?[!?]|N/A).*"
)
# The sizes in QuTiP, Qiskit and NumPy printouts, R's column labels, and LaTeX environments.
_NOISE = re.compile(
    r"\b(dims|shape|size)[\"']? ?[=:] ?[\[(][0-9j+ ,()\[\]]*+|\[, ?\d+\]|^ ?\[\d+,\]"
    r"|\\(begin|end)\{\w+\}(\{[clr]+\})?|\\(left|right|hline)"
)
_ROW, _COLUMN, _VALUE, _UNKNOWN, _SPARE, _NOTE = range(6)
NOTES = re.compile("(?i)note|remark|comment|descr|source|status|flag|err|std|deviation|sigma|unc")


class Line(NamedTuple):
    number: int
    text: str
    comment: bool = False


def is_too_long(text: str) -> bool:
    """Comments and empty lines do not count."""
    return (
        len(text) > MOST_CHARACTERS and len(re.sub(r"\n\s*", "\n", _COMMENT.sub("", text))) > MOST_CHARACTERS
    )


def split_lines(text: str) -> list[Line]:
    code = _COMMENT.sub("", text)
    code = "\n".join(line and _NOISE.sub(" ", normalise(line.strip())) for line in code.split("\n"))
    if sum(map(code.count, "[{")) > sum(map(code.count, "]}")):
        raise ValueError("a bracket is never closed, so the file seems to be cut short")
    code = re.sub(r"\[[^\[\]{}]*+\]|\{[^\[\]{}]*+\}", _set_apart, code)
    lines = enumerate(code.split("\n"), 1)
    found = [Line(number, piece) for number, line in lines for piece in line.split("\f") if piece.strip()]
    marks = enumerate(map(_COMMENT.search, text.split("\n")), 1)
    comments = [(number, match[0][:500]) for number, match in marks if match]
    found += [Line(number, normalise(line), True) for number, line in comments[:500] + comments[500:][-500:]]
    return sorted(found, key=lambda line: line.number)


def _set_apart(group: re.Match[str]) -> str:
    """A group of numbers between form feeds. A line break ends a number, unless it falls inside one."""
    row = re.sub(r"(\.\.\.|\\|(?<=[+*-])) ?\n++|\n++(?=[+-] )", " ", group[0])
    row = normalise(row.replace("\n", "\t"))
    values = [cell.value for cell in cells(row)]
    # One number in brackets is an index, as in "Out[3]", or an exponent.
    return f"\f{row}\f" + "\n" * group[0].count("\n") if len(values) > 1 and None not in values else group[0]


def sorted_columns(text: str, separator: str) -> str:
    """Use a table's header to put its labels first, and to turn its notes into comments."""
    lines, start = text.split("\n"), 0
    roles: list[int] = []
    reader = csv.reader(text.replace("\r", " ").split("\n"), delimiter=separator, skipinitialspace=True)
    for record in reader:
        fields = [" ".join(normalise(field).split()) for field in record]
        numbers = [field for field in fields if number_in(field) is not None]
        header = _roles(fields) if not numbers or basis(numbers) is not None else []
        roles = header or roles
        splits_pair = any(number.count("(") != number.count(")") for number in numbers)
        # A row may end before its notes. One that ends before its values is out of step with the header.
        fits = 1 < len(fields) <= len(roles) and _VALUE not in roles[len(fields) :]
        if (header or numbers) and fits and not splits_pair:
            lines[start : reader.line_num] = [_line(fields, roles)] + [""] * (reader.line_num - start - 1)
        start = reader.line_num
    return "\n".join(lines)


def _line(fields: list[str], roles: list[int]) -> str:
    places = [""] * 6
    for field, role in zip(fields, roles, strict=False):
        field = re.sub(r"^(?:rho|ρ)[_\[({]*(\d),? ?(\d)[\])}]?$", r"\1\t\2", field)
        is_label = role in (_UNKNOWN, _SPARE) and len(field) < 12 and state_names(field)
        places[_ROW if is_label else role] += f"{field}\t"
    return "".join(places[:_SPARE]) + "# " + " ".join("".join(places[_SPARE:]).split())


def _roles(titles: list[str]) -> list[int]:
    """What each column holds, or nothing if these are not the titles of a table."""
    roles = list(map(_role, titles))
    if _COLUMN in roles:  # A list of entries needs no index.
        roles = [role if title else _NOTE for title, role in zip(titles, roles, strict=True)]
    # A column without a title is an index only at either end of the values.
    for i, title in enumerate(titles):
        if not title and roles[i] == _ROW and _VALUE in roles[:i] and _VALUE in roles[i:]:
            roles[i] = _VALUE
    # Unknown columns are notes if the others give each entry's place. Four could be an imaginary part.
    is_placed = _COLUMN in roles or any(map(state_names, titles))
    if roles.count(_VALUE) in (2, 4, 8) and roles.count(_UNKNOWN) < 4:
        first = 0 if is_placed else 2 if roles.count(_VALUE) == 2 else 1
        roles = [(_ROW if i < first else _SPARE) if r == _UNKNOWN else r for i, r in enumerate(roles)]
    is_header = roles.count(_VALUE) > 1 or _COLUMN in roles or _NOTE in roles
    return roles if is_header and len(roles) > 2 >= titles.count("") else []


def _role(title: str) -> int:
    if NOTES.search(title):
        return _NOTE
    if axis := re.fullmatch("(?i)(row|i|(col|column|j)|)[ _]?(index)?", title):
        return _COLUMN if axis[2] else _ROW
    return _VALUE if state_names(title) or split_part(title)[1] or re.fullmatch(r"c?\d", title) else _UNKNOWN
