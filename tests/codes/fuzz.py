"""Write random stabilizers in random forms, and damage some: python -m tests.codes.fuzz 20000

A whole text must be read as it was meant or be refused. A damaged one must give words or a clear error.
"""

import warnings

import numpy as np

from jaxpur._codes.notation import read_stabilizers
from tests.fuzzing import damaged, run


def _factors(word, between):
    """The first and the last pair are always named, so the size is beyond doubt."""
    last = len(word) - 1
    return between.join(f"{x}{pair}" for pair, x in enumerate(word) if x != "I" or pair in (0, last))


def _bits(word, between, bar):
    return bar.join(between.join(str(int(x in half)) for x in word) for half in ("XY", "ZY"))


FORMS = (
    lambda word: word,
    lambda word: word.lower(),
    lambda word: "+" + word.replace("I", "_"),
    lambda word: "- " + word,
    lambda word: " ".join(word),
    lambda word: " ⊗ ".join(word),
    lambda word: f"'{word}'",
    lambda word: _factors(word, "*"),
    lambda word: _factors(word, ""),
    lambda word: _factors(word, " "),
    lambda word: _bits(word, "", "|"),
    lambda word: f"[{_bits(word, ' ', ' | ')}]",
    lambda word: _bits(word, " ", " "),
)


def trials(count, rng, folder):
    for _ in range(count):
        letters = rng.choice(list("IXYZ"), (rng.integers(1, 5), rng.integers(2, 12)))
        words = ["".join(row) for row in letters]
        lines = list(map(FORMS[rng.integers(len(FORMS))], words))
        given = lines if rng.random() < 0.3 else str(rng.choice(["\n", "\r\n", ", ", "; "])).join(lines)
        if is_damaged := isinstance(given, str) and rng.random() < 0.5:
            given = damaged(given.encode(), rng)[1].decode(errors="replace")
        try:
            with warnings.catch_warnings(action="ignore"):
                found = read_stabilizers(given)
        except (ValueError, TypeError) as error:
            clear = any(word in str(error) for word in ("stabilizer", "[X | Z]", "a code"))
            yield (
                ("refused", "" if is_damaged else f"{given!r}: {error}")
                if clear
                else ("UNCLEAR", repr(given))
            )
        except Exception as error:
            yield "CRASH", f"{given!r}: {error!r}"
        else:
            right = np.unique([*map(len, found)]).size <= 1 if is_damaged else found == words
            yield ("read", "") if right else ("MISREAD", f"{given!r} as {found}")


if __name__ == "__main__":
    run(trials)
