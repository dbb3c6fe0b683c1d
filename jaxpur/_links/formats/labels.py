"""The names that people give to basis states, Bell states, and the parts of a complex matrix."""

import re
from collections.abc import Iterable

import numpy as np

from jaxpur._links.link import BELL_NAMES, BELL_STATES

PRODUCT_NAMES = ("00", "01", "10", "11")
BELL_LABEL = re.compile(
    r"(?:[|<⟨]\s?)?\\?(?<![^\W\d_])(?:(?P<phi>(?:p|w|bell)?phi|[φϕ])|(?:p|w|bell)?psi|ψ)"
    r"(?:[_ -]?(?P<word>plus|minus|p|m)(?![a-z])|[_^]?[{(]?(?P<sign>[+-])[})]?| (?P<apart>[+-])(?![0-9.]))"
    r"(?:\s?(?:[>⟩]|\\rangle))?",
    re.IGNORECASE,
)
PRODUCT_LABEL = re.compile(
    r"(?:[|<⟨]|(?<![^\W_])(?<![.+-]))(?P<bits>[HV]{2}|[hv]{2}|[ge]{2}|[↑↓]{2}|[01]{2})"
    r"(?:[>⟩|]|(?![^\W_]|[.+*/-]))"
)
SAYS_BELL_BASIS = re.compile(
    r"(?:\bin (?:the )?|[(_])bell.basis|^\W*bell.basis\W*$|\bbasis\W{1,4}bell\b", re.IGNORECASE
)
_BITS = str.maketrans("HVhvge↑↓", "01010101")
_PARTS = {"real": ("re", "real", "r"), "imag": ("im", "imag", "imaginary", "i")}


def bell_name(match: re.Match[str]) -> str:
    sign = (match["word"] or match["sign"] or match["apart"]).lower()
    return f"{'phi' if match['phi'] else 'psi'}_{'plus' if sign[0] in 'p+' else 'minus'}"


def state_names(text: str) -> list[str]:
    """The Bell states that a text names, in order, or else the product states."""
    names = [bell_name(match) for match in BELL_LABEL.finditer(text)]
    return names or [match["bits"].translate(_BITS) for match in PRODUCT_LABEL.finditer(text)]


def basis(names: Iterable[str]) -> tuple[str, ...] | None:
    """The order of a whole basis, from names that may repeat, or None if they are not one."""
    order = tuple(dict.fromkeys(names))
    return order if set(order) in (set(PRODUCT_NAMES), set(BELL_NAMES)) else None


def header_basis(line: str) -> tuple[str, ...] | None:
    """The basis that a line lists. A sentence that happens to mention four states lists none."""
    order = basis(state_names(line))
    if order is None:
        return None
    _, *between, _ = (BELL_LABEL if order[0] in BELL_NAMES else PRODUCT_LABEL).sub("\0", line).split("\0")
    listed = re.fullmatch(r"(?:[^\w+]|_|real|re|imag|im)*+", "".join(between), re.IGNORECASE)
    return order if listed else None


def vectors(order: tuple[str, ...]) -> np.ndarray:
    """The named states as columns."""
    names, states = (BELL_NAMES, BELL_STATES) if order[0] in BELL_NAMES else (PRODUCT_NAMES, np.eye(4))
    return states[:, [names.index(name) for name in order]]


def split_part(name: str) -> tuple[str, str | None]:
    """A name without the word that marks a real or an imaginary part, and which of them it marks."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+", name)]
    words = [piece for word in words for piece in re.split("(rho)", word) if piece]
    for part, marks in _PARTS.items():
        if any(word in marks for word in words):
            return " ".join(word for word in words if word not in marks), part
    return " ".join(words), None
