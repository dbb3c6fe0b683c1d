"""A code as a few independent, commuting Pauli strings, and the words for running it."""

import itertools
from collections.abc import Iterable, Iterator, Set
from typing import Any

from jaxpur._codes.notation import MAX_STABILIZERS, read_stabilizers

# Paulis are numbered as the Bell states that they make of Φ+. A product is then an exclusive or.
PAULIS = "IYXZ"
# The pairs of one stream share no ancestor, so they are independent. Those of different blocks need not be.
RULE_OF_STREAMS = (
    "a step runs on each stream apart and never mixes streams, "
    "and deals each block's k outputs in random order, one to each of k new streams"
)

# Checked strings of capital letters, one for each comparison, with a letter for each pair.
Stabilizers = tuple[str, ...]


def check_stabilizers(stabilizers: Any) -> Stabilizers:
    """The generators that the user gave, without those that are products of earlier ones."""
    given = read_stabilizers(stabilizers)
    # Their order can change the circuit, and a set's changes from run to run.
    words = tuple(_independent(sorted(given) if isinstance(stabilizers, Set) else given))
    for first, second in itertools.combinations(words, 2):
        if sum("I" != a != b != "I" for a, b in zip(first, second, strict=True)) % 2:
            raise ValueError(f"stabilizers must commute, but {first} and {second} anticommute")
    if not 1 <= len(words) <= MAX_STABILIZERS:
        found = f"{len(words)} independent ones" if words else "only the identity" if given else "none"
        raise ValueError(f"a code takes 1 to {MAX_STABILIZERS} stabilizers, got {found}")
    if len(words) == len(words[0]):
        raise ValueError(
            f"stabilizers must be fewer than the pairs, or no output is left; got {len(words)} of each"
        )
    return words


def packed(word: str) -> int:
    """Two bits for each pair."""
    return sum(PAULIS.index(letter) << 2 * pair for pair, letter in enumerate(word))


def _independent(words: Iterable[str]) -> Iterator[str]:
    """By Gaussian elimination over the bits."""
    basis: list[int] = []
    for word in words:
        rest = packed(word)
        for earlier in basis:
            rest = min(rest, rest ^ earlier)
        if rest:
            basis.append(rest)
            yield word


def pair_count(stabilizers: Stabilizers) -> int:
    return len(stabilizers[0])


def output_count(stabilizers: Stabilizers) -> int:
    return len(stabilizers[0]) - len(stabilizers)


def code_name(stabilizers: Stabilizers) -> str:
    return f"the {pair_count(stabilizers)}-to-{output_count(stabilizers)} code {' '.join(stabilizers)}"
