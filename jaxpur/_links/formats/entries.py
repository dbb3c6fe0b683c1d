"""Real and complex numbers as programs print them and people type them."""

import math
import re
import unicodedata
from typing import NamedTuple

_DECIMAL = r"(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][+-]?\d++)?+"
_UNIT = r"(?:1?+(?:im|[ijIJ])|\\mathrm\{[ij]\})"
_REAL = rf"{_DECIMAL}(?://?{_DECIMAL})?+(?: ?%)?+"
_IMAGINARY = rf"(?:{_REAL} ?(?:\* ?)?{_UNIT}|{_UNIT}(?: ?\* ?)?{_REAL}|{_UNIT})(?:/{_DECIMAL})?"
_SIGN = r"(?:[+-] ?)?"
_GAP = re.escape(" \t,;|&:=\"'()[]{}\\")


def _cell_pattern(join: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?:(?P<real>{_SIGN}{_REAL})(?P<imag>(?:{join}){_IMAGINARY})"
        rf"|(?P<lone>{_SIGN}{_IMAGINARY})(?P<late>(?: [+-] |[+-]){_REAL})?"
        rf"|(?P<plain>{_SIGN}{_REAL}))(?![^{_GAP}])|[^{_GAP}]++"
    )


_CELL = {True: _cell_pattern(r" ?[+-] ?-?"), False: _cell_pattern(r" ?\+ ?-?|- ?| - ")}
_CHARACTERS = str.maketrans("−‐‑‒–—“”", '------""', "\ufeff\u200b\u200e\u200f\x1a$`⎡⎢⎣⎤⎥⎦")
_REWRITES = {
    r"\x1b\[[\d;]*m": "",  # A terminal's colours.
    " {2,}": " ",
    r"(?<=\d)⋅": "*",
    # Kets with a mark between the qubits.
    r"(?<=[|<⟨][HV01])(, ?| |⊗|[>⟩]⊗?\|)(?=[HV01][>⟩|])": "",
    # Uncertainties.
    r" ?(±|\+/-|\\pm) ?[\d.]++([eE]-?\d++)?|(?<=\d)\(\d++\)": "",
    # A spreadsheet's negative numbers in brackets.
    r'(?<![^,;\t"]) ?\((\d*+\.\d++)\)(?= ?([,;\t"]|$))': r"-\1",
    # Powers of ten, in Mathematica, LaTeX and print.
    r"(?<=[\d.])(\*\^| ?([*×x·]|\\times|\\cdot) ?10\^)[{(]?([+-]?\d++)[})]?": r"e\3",
    r"\b(np|numpy)\.(float|complex|int)\d++\(": "(",
    r"\\[td]?frac\{([^{}]{1,30})\}\{(\d++)\}": r"\1/\2",
    # Complex numbers as pairs, in C++, Fortran, Octave and Mathematica.
    rf"(?:[cC]omplex\(|Complex\[|\() ?([+-]?{_DECIMAL}) ?, ?\+?(-?{_DECIMAL}) ?[)\]]": r"(\1+\2j)",
    # Julia prints the zeros of a structured matrix as dots.
    "(?<![^ ])⋅(?![^ ])": "0",
}


class Cell(NamedTuple):
    text: str
    value: complex | None  # None for a word.


def normalise(line: str) -> str:
    """A line with plain characters, and one spelling for what has several."""
    line = re.sub(r"(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", line)
    line = unicodedata.normalize("NFKC", line).translate(_CHARACTERS)
    for pattern, replacement in _REWRITES.items():
        line = re.sub(pattern, replacement, line)
    return line


def with_decimal_points(line: str) -> str:
    return re.sub(r"(?<![\d.])(?<!\d,)(\d++),(\d++)(?!\.|,\d)", r"\1.\2", line)


def cells(line: str, joined: bool = True) -> list[Cell]:
    """The numbers and words of a normalised line. If `joined`, "0.5 -0.1j" is one number."""
    return [Cell(match[0], _value(match)) for match in _CELL[joined].finditer(line)]


def number_in(text: str) -> complex | None:
    """The value of a text that is one number and nothing else."""
    found = cells(with_decimal_points(normalise(text))) if len(text) < 200 else []
    return found[0].value if len(found) == 1 else None


def _value(match: re.Match[str]) -> complex | None:
    real, imaginary = match["real"] or match["late"] or match["plain"], match["imag"] or match["lone"]
    if not (real or imaginary) or re.fullmatch(r"im|[ijIJ]", match[0]):
        return None  # A bare i or j names a column.
    try:
        return complex(_term(real) if real else 0.0, _term(imaginary) if imaginary else 0.0)
    except ZeroDivisionError:
        return None


def _term(text: str) -> float:
    """The signed coefficient of a real or imaginary term."""
    sign = (-1) ** re.split(r"[^ +-]", text, maxsplit=1)[0].count("-")
    text = re.sub(r"(?<=[* ])1(?=[ijIJ])|1(?=(?:im|[ijIJ]) ?\*)", "", text.lstrip(" +-"))
    factors = (re.search(_DECIMAL, part) for part in re.split("/+", text))
    value, *divisors = (float(re.sub("[dD]", "e", factor[0])) if factor else 1.0 for factor in factors)
    return sign * value / math.prod(divisors) / (100 if "%" in text else 1)
