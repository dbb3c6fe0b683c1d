"""Put the same random questions to an installed release and to this checkout, and list every difference.

    python -m pip install --no-deps --target FOLDER <the release>
    python -m tests.releases.compare FOLDER 200

Most functions get that many questions in each of their forms; searches and the optimiser get a tenth.
Counts, flags and names must be equal, and other numbers agree within the accuracy that both promise.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.releases.installed import ROOT, run_with

# Tail probabilities promise a relative 1e-8 each. The errors of whole laws and of weights are absolute.
_TAILS = ("failure_probability", "infidelity", "joint_success", "plot.")
_ABSOLUTE = ("consumption", "production", "from_density_matrix", "read_link", "dejmps_step", "plot.")


def differing_rows(name, old, new):
    if old.shape != new.shape:
        return np.arange(len(old))
    if {"f", "c"} & {old.dtype.kind, new.dtype.kind}:
        rtol = 2e-8 if any(word in name for word in _TAILS) else 1e-10
        same = np.isclose(new, old, rtol, 1e-13 if name.startswith(_ABSOLUTE) else 1e-300, equal_nan=True)
    else:
        same = old == new
    return np.flatnonzero(~same.reshape(len(old), -1).all(axis=1))


def report(old, new):
    """Print the answers that differ, and return how many they are."""
    different = 0
    for name in old:
        rows = differing_rows(name, old[name], new[name])
        different += len(rows)
        for row in rows:
            print(
                f"{name}, question {row}:\n  was {old[name][row].tolist()}\n  is  {new[name][row].tolist()}"
            )
    print(f"{sum(len(old[name]) for name in old)} answers of {len(old)} kinds, of which {different} differ")
    return different


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", help="where the release is installed")
    parser.add_argument("size", type=int, help="the questions in each batch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the answers; those found there are reused")
    args = parser.parse_args()
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, source in (("release", args.folder), ("today", ROOT)):
            folder = (args.keep or Path(scratch)) / f"{name}-{args.size}-{args.seed}"
            run_with(source, "tests.releases.answers", folder, args.size, args.seed)
            found.append(
                {key: rows for path in sorted(folder.iterdir()) for key, rows in np.load(path).items()}
            )
    return report(*found)


if __name__ == "__main__":
    sys.exit(main() > 0)
