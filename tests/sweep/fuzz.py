"""Damage the files of sweeps, and load them: python -m tests.sweep.fuzz 3000

Each must be refused in one line, or give the very data that were stored.
"""

import functools
import warnings

import numpy as np

import jaxpur as jp
from tests.fuzzing import damaged, run
from tests.releases.record import RECORDS


def trials(count, rng, folder, timed=False):
    originals = sorted(path for path in RECORDS.glob("*/*") if path.suffix in (".nc", ".csv"))
    for path in (folder / "timed.nc", folder / "timed.csv") if timed else ():
        jp.sweep("pauli", [0.8, 0.9], attempt_time=1e-6, t2=[1e-3, np.inf], rounds=3, out=path)
        originals.append(path)
    load = functools.cache(jp.load)
    for number in range(count):
        original = originals[number % len(originals)]
        kind, data = damaged(original.read_bytes(), rng)
        (path := folder / f"damaged{original.suffix}").write_bytes(data)
        case = f"trial {number}, {original.name}, {kind}"
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                loaded = jp.load(path)
        except ValueError as error:
            is_clear = path.name in str(error) and "\n" not in str(error)
            yield ("refused", "") if is_clear else ("UNCLEAR", f"{case}: {error}")
        except Exception as error:
            yield "CRASH", f"{case}: {error!r}"
        else:
            if loaded.identical(load(original)):
                yield "unchanged", ""
            elif any(warning.category is UserWarning for warning in caught):
                yield "warned of", ""
            elif loaded.assign_attrs(jaxpur_version=0).identical(
                load(original).assign_attrs(jaxpur_version=0)
            ):
                yield "unchanged but for the version of jaxpur, which the checksum leaves out", ""
            else:
                yield "MISREAD", case


if __name__ == "__main__":
    run(functools.partial(trials, timed=True))
