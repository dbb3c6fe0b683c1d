"""How people write stabilizers: letters, numbered factors, Stim's strings, and bits [X | Z]."""

import itertools
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

MAX_PAIRS, MAX_STABILIZERS = 32, 12
# Room for a whole stabilizer group, and an end to an iterator that has none.
_MOST_GIVEN = 2**MAX_STABILIZERS
_FACTOR = r"([IXYZ])_?\{?([0-9]+)\}?"
_ONE_LETTER = rf"(?i)[+-]?(?:[IXYZ_]|{_FACTOR})"
_BITS = r"[\s\[\](),;|]*[01][01\s\[\](),;|]*"
_FORMS = 'Pauli strings, such as "XXXX", "X X X X" or "X0*X1*X2*X3", or rows of bits [X | Z]'


class _Word(NamedTuple):
    letters: str
    open_ended: bool = False  # Whether the identity on any further pairs goes without saying.
    numbered: bool = False  # Whether it is text that numbers its pairs, and does not name pair 0.


def read_stabilizers(given: Any) -> list[str]:
    """Strings of capital letters of one length. Signs are dropped, since they cancel in a comparison."""
    words = [_word(entry) for entry in _entries(given)]
    if all(word.numbered for word in words) and any(word.letters[1] != "I" for word in words):
        warnings.warn(
            "no stabilizer acts on pair 0, so the pairs are taken to be numbered from 1; "
            "number them from 0, or add the factor I0 to keep a pair that is never checked",
            stacklevel=5,
        )
        words = [word._replace(letters=word.letters[1:]) for word in words]
    longest = max((word.letters for word in words), key=len, default="")
    if len(longest) > MAX_PAIRS:
        raise ValueError(f"a code takes at most {MAX_PAIRS} pairs, got stabilizers of length {len(longest)}")
    for letters, open_ended, _ in words:
        if len(letters) < len(longest) and not open_ended:
            raise ValueError(
                "stabilizers must have the same length, a letter for each pair; "
                f"{longest} has {len(longest)} and {letters} has {len(letters)}"
            )
    return [word.letters.ljust(len(longest), "I") for word in words]


def _entries(given: Any) -> list[Any]:
    """One item for each stabilizer."""
    import stim

    given = _plain(given)
    if isinstance(given, str):
        given = _split(given)
    elif isinstance(given, stim.PauliString):
        given = [given]
    if not isinstance(given, Iterable) or isinstance(given, bytes | Mapping):
        raise TypeError(f"stabilizers must be {_FORMS}; got {type(given).__name__}")
    entries = [_plain(entry) for entry in itertools.islice(given, _MOST_GIVEN + 1)]
    if len(entries) > _MOST_GIVEN:
        raise ValueError(f"a code takes 1 to {MAX_STABILIZERS} stabilizers, got more than {_MOST_GIVEN}")
    return [entries] if entries and all(isinstance(entry, int | float) for entry in entries) else entries


def _plain(value: Any) -> Any:
    """Arrays, tables and sparse matrices as lists."""
    value = value.toarray() if hasattr(value, "toarray") else value
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _split(text: str) -> list[str]:
    """Commas and spaces part stabilizers, except where they part the single letters or bits of one."""
    lines = [line for line in re.split(r"[\n\r;\]]", text) if line.strip(" \t,[()")]
    if re.fullmatch(_BITS, text):
        return [row for line in lines for row in _rows_of_bits(line)]

    def parts(line: str, separator: str) -> list[str]:
        found = [part.strip() for part in re.split(separator, line) if part.strip()]
        letter = r"(?i)[+-]?[IXYZ_]" if separator == "," else _ONE_LETTER
        return [" ".join(found)] if all(re.fullmatch(letter, part) for part in found) else found

    rows = [parts(row, r"\s") for line in lines for row in parts(_tidied(line), ",") if row]
    words = [word for row in rows for word in row]
    if len(words) > len(rows) > 1 and len({*words, "I" * len(words[0])}) <= len(words):
        # Such as ZZI III, IZZ III. As four stabilizers, two of them redundant, that would be another code.
        raise _unclear_spaces(next(" ".join(row) for row in rows if len(row) > 1))
    return words


def _rows_of_bits(line: str) -> list[str]:
    """Commas part rows if each part has several bits, and spaces do if each part has its own bar."""
    for separator, row in ((",", r"[01].*[01]"), (r"\s", r"[01]\|[01]")):
        parts = [part for part in re.split(separator, line) if part.strip()]
        if len(parts) > 1 and all(re.search(row, part) for part in parts):
            return parts
    return [line]


def _tidied(text: str) -> str:
    """Without quotes, brackets, signs of a product, and the space after a sign."""
    text = re.sub(r"""["'\[\]()]""", "", text.replace("\N{MINUS SIGN}", "-"))
    return re.sub(r"(?<=[+-])\s+|\s*[*⊗·]\s*", "", text).strip()


def _unclear_spaces(text: str) -> ValueError:
    return ValueError(
        f"{text!r:.60} could be one stabilizer or several; "
        "write each with no spaces inside it, or with a space after every letter"
    )


def _word(entry: Any) -> _Word:
    import stim

    if isinstance(entry, stim.PauliString):
        return _from_text(str(entry))._replace(open_ended=True)
    if isinstance(entry, list | tuple) and all(isinstance(item, str) for item in entry):
        entry = " ".join(entry)
    if isinstance(entry, str):
        if not re.fullmatch(_BITS, entry):
            return _from_text(entry)
        halves = [re.findall("[01]", half) for half in entry.split("|")]
        if len(halves) > 2 or len(halves[0]) != len(halves[-1]):
            raise ValueError(
                f"a row [X | Z] must have one bar, with as many bits on each side; got {entry!r:.60}"
            )
        entry = [int(bit) for half in halves for bit in half]
    if not isinstance(entry, list | tuple) or any(np.ndim(item) for item in entry):
        raise TypeError(f"stabilizers must be {_FORMS}; got {entry!r:.60}")
    if len(entry) % 2 or not all(bit in (0, 1) for bit in entry):
        raise ValueError(f"a row [X | Z] must have two bits, 0 or 1, for each pair; got {entry!r:.60}")
    pairs = len(entry) // 2
    return _Word(
        "".join("IXZY"[int(x) + 2 * int(z)] for x, z in zip(entry[:pairs], entry[pairs:], strict=True))
    )


def _from_text(text: str) -> _Word:
    parts = _tidied(text).split()
    word = "".join(parts)
    # Stim writes an imaginary sign so, and it must not be read as a further pair.
    if re.match(r"[+-]?i_*[IXYZ]", word):
        raise ValueError(
            f"stabilizers must be Hermitian, but {text:.60} has an imaginary sign; "
            "for a pair that is left out, write I or _"
        )
    if not (match := re.fullmatch(rf"[+-]?(?:([IXYZ_]+)|(?:{_FACTOR})+)", word.upper())):
        raise ValueError(
            f"stabilizers must be {_FORMS}, with the letters I (or _), X, Y and Z; got {text!r:.60}"
        )
    if len(parts) > 1 and not all(re.fullmatch(_ONE_LETTER, part) for part in parts):
        raise _unclear_spaces(text)
    if match[1]:
        return _Word(match[1].replace("_", "I"))
    factors = re.findall(_FACTOR, word.upper())
    letters = {int(pair): letter for letter, pair in factors}
    if len(letters) < len(factors):
        raise ValueError(f"a stabilizer must name each pair once at most, got {text!r:.60}")
    if max(letters) > MAX_PAIRS:
        raise ValueError(f"a code takes at most {MAX_PAIRS} pairs, numbered from 0; got {text!r:.60}")
    return _Word("".join(letters.get(pair, "I") for pair in range(max(letters) + 1)), True, 0 not in letters)
