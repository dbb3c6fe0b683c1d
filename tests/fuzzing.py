"""What the fuzzers share: the accidents that happen to files, and the way that they are run."""

import collections
import faulthandler
import sys
import tempfile
from pathlib import Path

import numpy as np

_STRAY = [*(bytes([byte]) for byte in b'\n ,;-+.[]"#je019\0\xff'), b"nan", b"1e999"]
# Long enough for a first compilation.
_SECONDS_OF_A_HANG = 300


def damaged(data, rng):
    """The kind of one random accident, and the file after it."""
    start = int(rng.integers(len(data)))
    end = start + int(rng.choice([1, 1, 1, 2, 5, 40]))
    before, piece, after = data[:start], data[start:end], data[end:]
    stray = _STRAY[rng.integers(len(_STRAY))]
    lines = data.split(b"\n")
    i, j = rng.integers(len(lines), size=2)
    swapped = [lines[j] if k == i else lines[i] if k == j else line for k, line in enumerate(lines)]
    outcomes = {
        "cut short": before,
        "start lost": piece + after,
        "piece lost": before + after,
        "piece doubled": before + 2 * piece + after,
        "piece zeroed": before + bytes(len(piece)) + after,
        "stray character": before + stray + piece + after,
        "wrong character": before + stray + data[start + 1 :],
        "bit flipped": before + bytes([data[start] ^ 1 << rng.integers(8)]) + data[start + 1 :],
    }
    if len(lines) > 2:
        outcomes |= {
            "last lines lost": b"\n".join(lines[:i]),
            "line lost": b"\n".join(lines[:i] + lines[i + 1 :]),
            "line doubled": b"\n".join(lines[: i + 1] + lines[i:]),
            "lines swapped": b"\n".join(swapped),
        }
    kind = list(outcomes)[rng.integers(len(outcomes))]
    return kind, outcomes[kind]


def run(trials):
    """The main program of a fuzzer, with the arguments COUNT [SEED].

    `trials(count, rng, folder)` gives an outcome and a description for each. Outcomes in capitals are faults.
    """
    count, seed = map(int, [*sys.argv[1:], 0][:2])
    outcomes = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for outcome, description in trials(count, np.random.default_rng(seed), Path(folder)):
            faulthandler.dump_traceback_later(_SECONDS_OF_A_HANG, exit=True)
            outcomes[outcome] += 1
            if description:
                print(f"{outcome}: {description}", flush=True)
    print(", ".join(f"{number} {outcome}" for outcome, number in outcomes.most_common()))
    sys.exit(any(map(str.isupper, outcomes)))


def sample(trials, count, folder):
    """How often each outcome comes in a seeded sample, which must have no fault."""
    found = list(trials(count, np.random.default_rng(0), folder))
    assert [trial for trial in found if trial[0].isupper()] == []
    return collections.Counter(outcome for outcome, _ in found)
