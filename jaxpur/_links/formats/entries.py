"""Real and complex numbers as programs print them and people type them."""

import re
import unicodedata
from typing import NamedTuple

_DECIMAL = r"(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][+-]?\d++)?+"
_UNIT = r"(?:1?+(?:im|[ijIJ])|\\mathrm\{[ij]\})"
_REAL = rf"{_DECIMAL}(?://?{_DECIMAL})?+(?: ?%)?+"
_IMAGINARY = rf"(?:{_REAL} ?(?:\* ?)?{_UNIT}|{_UNIT}(?: ?\* ?)?{_REAL}|{_UNIT})(?:/{_DECIMAL})?"
_SIGN = r"(?:[+-] ?)?"
SEPARATORS = " \t,;|&:=\"'()[]{}\\"
_GAP = re.escape(SEPARATORS)


def _cell_pattern(join: str) -> re.Pattern[str]:
    return re.compile(
        rf"(?:(?P<real>{_SIGN}{_REAL})(?P<imag>(?:{join}){_IMAGINARY})"
        rf"|(?P<lone>{_SIGN}{_IMAGINARY})(?P<late>(?: [+-] |[+-]){_REAL})?"
        rf"|(?P<plain>{_SIGN}{_REAL}))(?![^{_GAP}])|[^{_GAP}]++"
    )


_CELL = {True: _cell_pattern(r" ?[+-] ?-?"), False: _cell_pattern(r" ?\+ ?-?|- ?| - ")}
_DECIMAL_COMMA = re.compile(r"(?<![0-9.])(?<!\d,)(\d++),(\d++)(?!\.|,\d)")
_DASHES = {ord(dash): "-" for dash in "−‐‑‒–—﹣"}
_CHARACTERS = _DASHES | str.maketrans("“”", '""', "\ufeff\u200b\u200e\u200f\x1a$`⎡⎢⎣⎤⎥⎦")
_REWRITES = (
    (re.compile(r" {2,}"), " "),
    (re.compile(r"(?<=\d)⋅"), "*"),
    # Kets with a mark between the qubits.
    (re.compile(r"(?<=[|<⟨][HV01])(?:, ?| |⊗|[>⟩]⊗?\|)(?=[HV01][>⟩|])"), ""),
    # Uncertainties.
    (re.compile(r" ?(?:±|\+/-|\\pm) ?[0-9.]++(?:[eE]-?\d++)?|(?<=\d)\(\d++\)"), ""),
    # A spreadsheet's negative numbers in brackets.
    (re.compile(r'(?:^|(?<=[,;\t"])) ?\((\d*+\.\d++)\)(?= ?(?:[,;\t"]|$))'), r"-\1"),
    # Powers of ten, in Mathematica, LaTeX and print.
    (re.compile(r"(?<=[0-9.])(?:\*\^| ?(?:[*×x·]|\\times|\\cdot) ?10\^)[{(]?([+-]?\d++)[})]?"), r"e\1"),
    (re.compile(r"\b(?:np|numpy)\.(?:float|complex|int)\d++\("), "("),
    (re.compile(r"\\[td]?frac\{([^{}]{1,30})\}\{(\d++)\}"), r"\1/\2"),
    # Complex numbers as pairs, in C++, Fortran, Octave and Mathematica.
    (
        re.compile(rf"(?:[cC]omplex)?(?:\(|(?<=Complex)\[) ?([+-]?{_DECIMAL}) ?, ?\+?(-?{_DECIMAL}) ?[)\]]"),
        r"(\1+\2j)",
    ),
    # Julia prints the zeros of a structured matrix as dots.
    (re.compile(r"(?<![^ ])⋅(?![^ ])"), "0"),
)


class Cell(NamedTuple):
    text: str
    value: complex | None  # None for a word.
    start: int


def tidy(line: str) -> str:
    """A line with plain characters, and one spelling for what has several."""
    line = re.sub(r"(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", line)
    line = unicodedata.normalize("NFKC", line).translate(_CHARACTERS)
    for pattern, replacement in _REWRITES:
        line = pattern.sub(replacement, line)
    return line


def with_points(line: str) -> str:
    return _DECIMAL_COMMA.sub(r"\1.\2", line)


def cells(line: str, joined: bool = True) -> list[Cell]:
    """The numbers and words of a tidy line with decimal points. If `joined`, "0.5 -0.1j" is one number."""
    return [Cell(match[0], _value(match), match.start()) for match in _CELL[joined].finditer(line)]


def number_in(text: str) -> complex | None:
    """The value of a text that is one number and nothing else."""
    found = cells(with_points(tidy(text))) if len(text) < 200 else []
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
    top, *bottoms = (re.search(_DECIMAL, part) for part in re.split("/+", text))
    value = _float(top) / (100 if "%" in text else 1)
    for bottom in bottoms:
        value /= _float(bottom)
    return sign * value


def _float(match: re.Match[str] | None) -> float:
    return float(match[0].lower().replace("d", "e")) if match else 1.0
