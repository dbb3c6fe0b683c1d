"""Cut a text into tidy lines, with each bracketed row of numbers on a line of its own."""

import re
from typing import NamedTuple

from .entries import cells, tidy
from .matrices import TOO_MUCH

MOST_CHARACTERS = 100_000
_COMMENT = re.compile(
    r"(?m)(^[ \t\"']*+([#%!]|//)|(?<![^ \t,;\])])(#|//)|(?<![\d.] )(?<![\d.])%)(?![A-Z/]+0?[!?]|N/A).*"
)
# The sizes in QuTiP, Qiskit and NumPy printouts, R's column labels, and LaTeX environments.
_NOISE = re.compile(
    r"\b(dims|shape|size)[\"']? ?[=:] ?[\[(][0-9j+ ,()\[\]]*+|\[, ?\d+\]|^ ?\[\d+,\]"
    r"|\\(begin|end)\{\w+\}(\{[clr]+\})?|\\(left|right|hline)"
)


class Line(NamedTuple):
    number: int
    text: str
    comment: bool = False


def split_lines(text: str) -> list[Line]:
    if len(re.sub(r"\n\s*", "\n", code := _COMMENT.sub("", text))) > MOST_CHARACTERS:
        raise ValueError(TOO_MUCH)
    code = "\n".join(line and _NOISE.sub(" ", tidy(line.strip())) for line in code.split("\n"))
    if sum(map(code.count, "[{")) > sum(map(code.count, "]}")):
        raise ValueError("a bracket is never closed, so the file seems to be cut short")
    code = re.sub(r"\[[^\[\]{}]*+\]|\{[^\[\]{}]*+\}", _set_apart, code)
    lines = enumerate(code.split("\n"), 1)
    found = [Line(number, piece) for number, line in lines for piece in line.split("\f") if piece.strip()]
    marks = enumerate(map(_COMMENT.search, text.split("\n")), 1)
    comments = [(number, match[0][:500]) for number, match in marks if match]
    found += [Line(number, tidy(line), True) for number, line in comments[:500] + comments[500:][-500:]]
    return sorted(found, key=lambda line: line.number)


def _set_apart(group: re.Match[str]) -> str:
    """A group of numbers between form feeds. A line break ends a number, unless it falls inside one."""
    row = re.sub(r"(\.\.\.|\\|(?<=[+*-])) ?\n++|\n++(?=[+-] )", " ", group[0])
    row = tidy(row.replace("\n", "\t"))
    values = [cell.value for cell in cells(row)]
    # One number in brackets is an index, as in "Out[3]", or an exponent.
    return f"\f{row}\f" + "\n" * group[0].count("\n") if len(values) > 1 and None not in values else group[0]
