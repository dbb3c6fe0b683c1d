"""The names that people give to basis states, Bell states, and the parts of a complex matrix."""

import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ..link import BELL_NAMES, BELL_STATES

Labels = tuple[str, ...]
PRODUCT_NAMES = ("00", "01", "10", "11")
PAIR = "(?:[HVhv]{2}|[ge]{2}|[↑↓]{2}|[01]{2})"
PRODUCT_LABEL = re.compile(rf"(?:[|<⟨]|(?<![^\W_])(?<![.+-]))({PAIR})(?:[>⟩|]|(?![^\W_]|[+*/-]|(?<=\d)\.))")
BELL_LABEL = re.compile(
    r"(?i:(?:[|<⟨]\s?)?\\?(?<![^\W\d_])(?:((?:p|w|bell)?phi|[φϕ])|(?:p|w|bell)?psi|ψ)"
    r"(?:[_ -]?(plus|minus|p|m)(?![a-z])|[_^]?[{(]?([+-])[})]?| ([+-])(?![0-9.]))(?:\s?(?:[>⟩]|\\rangle))?)"
)
SAYS_LABELS = r"(?i:basis|order|label|index|columns|kets|\b(?:row|col)s?\b)[^.]*"
_QUBITS = ("0 1", "h v", "u d", "up down", "early late", "horizontal vertical")
_NUMBERED = re.compile(r"(?i)(?:[cijrvx]|col\w*?|row|var|rho|re|real|im|imag)?[\W_]*(\d\d?)\W*")
_BITS = str.maketrans("HVhvge↑↓", "01010101")
_PARTS = dict.fromkeys(("re", "real", "r"), "real") | dict.fromkeys(("im", "imag", "imaginary", "i"), "imag")


def bell_name(match: re.Match[str]) -> str:
    sign = (match[2] or match[3] or match[4]).lower()
    return f"{'phi' if match[1] else 'psi'}_{'plus' if sign[0] in 'p+' else 'minus'}"


def state_names(text: str) -> list[str]:
    """The Bell states that a text names, in order, or else the product states."""
    names = [bell_name(match) for match in BELL_LABEL.finditer(text)]
    return names or [bits.translate(_BITS) for bits in PRODUCT_LABEL.findall(text)]


def basis(labels: Iterable[str], guess: bool = False) -> Labels | None:
    """The order that labels give: empty if they only count up, None if they are not understood."""
    labels = _distinct(labels)
    numbers = [int(match[1]) if (match := _NUMBERED.fullmatch(label)) else -1 for label in labels]
    if (ranks := sorted(numbers)) in ([0, 1, 2, 3], [1, 2, 3, 4], [0, 1, 10, 11]):
        return tuple(PRODUCT_NAMES[ranks.index(n)] for n in numbers) * (numbers != ranks or 11 in ranks)
    if any(re.match(r"(?i)\W*(b|β|beta|bell)[_{]*\d", label) for label in labels):  # Numbered Bell states.
        return None
    order = _distinct("".join(state_names(label)[-1:]) for label in labels)
    if len(order) == 4 and set(order) in (set(PRODUCT_NAMES), set(BELL_NAMES)):
        return order
    return _product_order(labels, guess) if len(labels) == 4 else None


def _distinct(labels: Iterable[str]) -> Labels:
    """Without repeats, such as those over an imaginary part, unless they give two different orders."""
    given = tuple(labels)
    by_first, by_last = tuple(dict.fromkeys(given)), tuple(dict.fromkeys(given[::-1]))[::-1]
    return by_first if by_first == by_last else given


def _product_order(labels: Sequence[str], guess: bool) -> Labels | None:
    """The order of labels that vary in two places. To `guess` is to take the first symbols for 0."""
    for symbol in (r"[^\W\d_]+|-?\d", "."):
        pieces = [re.findall(symbol, label.lower()) for label in labels if not re.search(r"\d\.\d", label)]
        bits = []
        for qubit in (place for place in zip(*pieces, strict=False) if len(set(place)) > 1):
            known = [pair for pair in map(str.split, _QUBITS) if set(pair) == set(qubit)]
            levels = known[0] if known else list(dict.fromkeys(qubit))
            bits.append([str(levels.index(each)) if known or guess else "?" for each in qubit])
        if set(order := tuple(map("".join, zip(*bits, strict=True)))) == set(PRODUCT_NAMES):
            return order if len(set(map(len, pieces))) == 1 else None
    return None


def listed_basis(line: str) -> Labels | None:
    """The basis that a line lists. A sentence that mentions four states, or a list of settings, is none."""
    between = (BELL_LABEL if BELL_LABEL.search(line) else PRODUCT_LABEL).sub("\0", line).split("\0")[1:-1]
    is_list = re.fullmatch(r"(?i)(?:[^\w+]|_|real|re|imag|im|and)*+", "".join(between))
    return basis(state_names(line)) if is_list and not re.search(r"\b[DR][HVDR]\b", line) else None


def mentions_basis(note: str) -> bool:
    """Whether four words in a row look like a basis in an unusual order."""
    lists = (re.split(gap, note.strip("#%. ")) for gap in (r"[\s,;:]+", r"[,;:] ", " "))
    fours = (found[i : i + 4] for found in lists for i in range(len(found) - 3) if len(found) < 16)
    return any(_product_order(four, guess=True) not in (None, PRODUCT_NAMES) for four in fours)


def as_labels(texts: Iterable[str]) -> Labels:
    """The texts, if they are four or sixteen that look like labels rather than notes."""
    labels = _distinct(filter(None, texts))
    rest = re.sub("(?i)sigma|beta|bell|p[hs]i|rho|(sing|trip)let|plus|minus|state", "", " ".join(labels))
    is_prose = re.search(r"\d[.:/]\d|=|[A-Za-z][a-z]{2}", rest) and not basis(labels, guess=True)
    return labels * (len(labels) in (4, 16) and not is_prose)


def unknown_labels(labels: Labels, may_be_process: bool = True) -> str:
    """The warning about labels, unless they show that the matrix would be misread."""
    if may_be_process and set("xyz") <= {label[-1:].lower() for label in labels[1:]}:
        raise ValueError(f"{', '.join(labels)} label a process matrix, which is not a state")
    if len(set(state_names(" ".join(labels)))) == 3:
        raise ValueError(f"the labels {labels} name only three states of a basis")
    order = ", ".join(basis(labels, guess=True) or PRODUCT_NAMES)
    return f"the labels {labels} are not understood, and were taken for {order}"


def vectors(order: Labels) -> np.ndarray:
    """The named states as columns."""
    names, states = (BELL_NAMES, BELL_STATES) if order[0] in BELL_NAMES else (PRODUCT_NAMES, np.eye(4))
    return states[:, [names.index(name) for name in order]]


def words(name: str) -> str:
    """The words of a name such as rhoRe, rho_re or Re(rho), in lower case."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])|(?=rho)|(?<=rho)", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


@functools.lru_cache(10_000)
def split_part(name: str) -> tuple[str, str | None]:
    """A name's words without those that mark a real or an imaginary part, and the part."""
    found = re.sub(r"^sheet \d+ (?=re|im)", "", words(name)).split()
    stem = " ".join(word for word in found if word not in (*_PARTS, "part", "of"))
    return stem, next((_PARTS[word] for word in found[::-1] if word in _PARTS), None)
