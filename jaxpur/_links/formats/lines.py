"""Cut a text into tidy lines, with each bracketed row of numbers on a line of its own."""

import re
from collections import deque
from typing import NamedTuple

from jaxpur._links.formats.entries import cells, tidy
from jaxpur._links.formats.layouts import TOO_MUCH

_MOST_CHARACTERS = 100_000
_MOST_COMMENTS = 1000
_COMMENT = re.compile(
    r"^[\"']?(?:[#%!]|//)|(?<![^ \t,;\])])(?:#(?![A-Z/]+[0-9]?[!?]|N/A)|//)|(?<![0-9.] )(?<![0-9.])%"
)
# Lines that are not blank, less the comments that cannot bear on the numbers, so that a long log is cheap.
_LINE = re.compile(
    r"^[^\S\n]*+(?:(?![#%]|//)|(?=.{0,200}?(?:hv|01|ge\b|↑↓|psi|ψ|bell|\bim|phase|angle|\babs|magn|modul)))(\S.*)",
    re.IGNORECASE | re.MULTILINE,
)
_NOISE = re.compile(
    # The sizes in QuTiP, Qiskit and NumPy printouts, R's column labels, and LaTeX environments.
    r"\b(?:dims|shape|size)[\"']? ?[=:] ?[\[(][0-9j+ ,()\[\]]*+|\[, ?[0-9]+\]|^ ?\[[0-9]+,\]"
    r"|\\(?:begin|end)\{\w+\}(?:\{[clr]+\})?|\\(?:left|right|hline)"
)
_INNERMOST = re.compile(r"\[[^\[\]{}]*+\]|\{[^\[\]{}]*+\}")


class Line(NamedTuple):
    number: int
    text: str
    comment: bool = False


def split_lines(text: str) -> list[Line]:
    code, comments = _code_and_comments(text)
    joined = "\n".join(line.text for line in code)
    if sum(map(joined.count, "[{")) > sum(map(joined.count, "]}")):
        raise ValueError("a bracket is never closed, so the file seems to be cut short")
    lines = []
    start = index = 0
    for group in [*filter(_holds_numbers, _INNERMOST.finditer(joined)), None]:
        for offset, piece in enumerate(joined[start : group.start() if group else None].split("\n")):
            if piece.strip():
                lines.append(Line(code[index + offset].number, piece))
        if group:
            index += joined.count("\n", start, group.start())
            lines.append(Line(code[index].number, _unwrapped(group[0])))
            index += group[0].count("\n")
            start = group.end()
    return sorted(comments + lines, key=lambda line: line.number)


def _code_and_comments(text: str) -> tuple[list[Line], list[Line]]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    code = []
    comments: deque[tuple[int, str]] = deque(maxlen=_MOST_COMMENTS)
    number, position, size = 1, 0, 0
    for match in _LINE.finditer(text):
        number += text.count("\n", position, match.start())
        line, position = match[1].rstrip(), match.start()
        mark = _COMMENT.search(line, 0, _MOST_CHARACTERS)
        if mark and mark.start() == 0:
            comments.append((number, line[:500]))
            continue
        line = line[: mark.start()] if mark else line
        if (size := size + len(line) + 1) > _MOST_CHARACTERS:
            raise ValueError(TOO_MUCH)
        code.append(Line(number, _NOISE.sub(" ", tidy(line))))
    return code, [Line(number, tidy(line), comment=True) for number, line in comments]


def _unwrapped(group: str) -> str:
    """A bracketed group on one line. A line break ends a number, unless the line ends inside one."""
    group = re.sub(r"(?:\.\.\.|\\) ?\n", " ", group)
    group = re.sub(r"(?<=[+*-]) ?\n|\n(?=[+-] )", " ", group)
    return tidy(group.replace("\n", "\t"))


def _holds_numbers(group: re.Match[str]) -> bool:
    values = [cell.value for cell in cells(_unwrapped(group[0]))]
    # One number in brackets is an index, as in "Out[3]", or an exponent.
    return len(values) > 1 and None not in values
