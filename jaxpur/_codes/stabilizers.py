"""A code as its user writes it: a few commuting Pauli strings."""

import itertools
import re
from collections.abc import Iterable, Set
from typing import Any

import numpy as np

MAX_PAIRS, MAX_STABILIZERS = 32, 12
# Paulis are numbered as the Bell states that they make of Φ+. A product is then an exclusive or.
PAULIS = "IYXZ"

# Checked strings of capital letters, one for each comparison, with a letter for each pair.
Stabilizers = tuple[str, ...]


def check_stabilizers(stabilizers: Any) -> Stabilizers:
    """Signs are dropped: Alice and Bob compare their results, so a sign cancels."""
    import stim

    if isinstance(stabilizers, np.ndarray):
        stabilizers = stabilizers.tolist()
    if isinstance(stabilizers, str):
        stabilizers = stabilizers.replace(",", " ").split()
    elif isinstance(stabilizers, stim.PauliString):
        stabilizers = [stabilizers]
    if not isinstance(stabilizers, Iterable):
        raise TypeError(
            f'stabilizers must be Pauli strings, such as ["XXXX", "ZZZZ"]; got {type(stabilizers).__name__}'
        )
    # One too many is enough to refuse, even if an iterator has no end.
    given = itertools.islice(stabilizers, MAX_STABILIZERS + 1)
    words = tuple(_letters(str(s) if isinstance(s, stim.PauliString) else s) for s in given)
    if isinstance(stabilizers, Set):
        # Their order can change the circuit, and a set's changes from run to run.
        words = tuple(sorted(words))
    _check_sizes(words)
    paulis = [stim.PauliString(word) for word in words]
    for (first, a), (second, b) in itertools.combinations(zip(words, paulis, strict=True), 2):
        if not a.commutes(b):
            raise ValueError(f"stabilizers must commute, but {first} and {second} anticommute")
    for count, word in enumerate(words, 1):
        try:
            stim.Tableau.from_stabilizers(paulis[:count], allow_underconstrained=True)
        except ValueError:
            fault = "is the identity" if set(word) == {"I"} else "repeats an earlier one or a product of them"
            raise ValueError(f"stabilizers must be independent, but {word} {fault}") from None
    if len(words) == len(words[0]):
        raise ValueError(
            f"stabilizers must be fewer than the pairs, or no output is left; got {len(words)} of each"
        )
    return words


def _letters(stabilizer: Any) -> str:
    if not isinstance(stabilizer, str):
        raise TypeError(f'stabilizers must be Pauli strings, such as "XXXX"; got {stabilizer!r:.60}')
    # Stim writes an imaginary sign so, and it must not be read as a further pair.
    if re.fullmatch(r"[+-]?i_*[IXYZ][IXYZ_]*", stabilizer.strip()):
        raise ValueError(
            f"stabilizers must be Hermitian, but {stabilizer:.60} has an imaginary sign; "
            "for a pair that is left out, write I or _"
        )
    if not (match := re.fullmatch(r"[+-]?([IXYZixyz_]+)", stabilizer.strip())):
        raise ValueError(
            f"stabilizers must be made of the letters I (or _), X, Y and Z; got {stabilizer!r:.60}"
        )
    return match[1].upper().replace("_", "I")


def _check_sizes(words: Stabilizers) -> None:
    if not 1 <= len(words) <= MAX_STABILIZERS:
        raise ValueError(
            f"a code takes 1 to {MAX_STABILIZERS} stabilizers, got {'more' if words else 'none'}"
        )
    for word in words:
        if len(word) != len(words[0]):
            raise ValueError(
                "stabilizers must have the same length, a letter for each pair; "
                f"{words[0]:.40} has {len(words[0])} and {word:.40} has {len(word)}"
            )
    if len(words[0]) > MAX_PAIRS:
        raise ValueError(f"a code takes at most {MAX_PAIRS} pairs, got stabilizers of length {len(words[0])}")


def pair_count(stabilizers: Stabilizers) -> int:
    return len(stabilizers[0])


def output_count(stabilizers: Stabilizers) -> int:
    return len(stabilizers[0]) - len(stabilizers)


def code_name(stabilizers: Stabilizers) -> str:
    return f"the {pair_count(stabilizers)}-to-{output_count(stabilizers)} code {' '.join(stabilizers)}"
