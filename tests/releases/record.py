"""Write down what a release promises: its interface, what its commands print, and the files of its sweeps.

    python -m tests.releases.record           # This checkout, once it has the version of the release.
    python -m tests.releases.record FOLDER    # The release that is installed in FOLDER.

The record goes to tests/data/releases/<version>, where test_releases.py finds it. It is never written again.
Before a release, replace the commands and sweeps below by ones that use what is new. A test asks that the
records together use every flag and argument.
"""

import contextlib
import hashlib
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import jaxpur as jp
from tests.releases.installed import ROOT, run_with
from tests.releases.interface import describe, printed_by

RECORDS = ROOT / "tests" / "data" / "releases"
FILES = {
    "real.csv": "0.45,0,0,0.3\n0,0.06,0,0\n0,0,0.04,0\n0.3,0,0,0.45\n",
    "imag.csv": "0,0,0,-0.2\n0,0,0,0\n0,0,0,0\n0.2,0,0,0\n",
    "two.json": json.dumps(
        {"before": {"phi_plus": 0.8, "psi_plus": 0.2}, "after": {"phi_plus": 0.85, "phi_minus": 0.15}}
    ),
}
_TIMING = "--attempt-time 100us --attempt-success 0.01 --t1 2s --t2 1s --delay 1ms"
_STATE = "--state real.csv --imag imag.csv"
_NOISE = "--gate-error 0.001 --readout-error 0.002"
# They run in this order, in a folder with FILES.
COMMANDS = [
    "plan --link-fidelity 0.85 --target-error 0.08 --protocol pumping --memories 2 --json",
    f"plan --link-fidelity 0.85 --key six-state {_TIMING} --json",
    "plan --channel amplitude-damping --noise 0.3 --target 0.99 --protocol epl --pool 1000 --json",
    f"chain --segments 2 --channel pauli --noise 0.02 {_TIMING} {_NOISE} --swap-success 0.5 --key --json",
    f"chain --segments 2 --link-fidelity 0.98 {_TIMING} --target 0.9 --memories 2 --json",
    f"chain --segments 1 {_STATE} --attempt-time 1ms --target 0.9 --json",
    "chain --segments 1 --state two.json --name after --attempt-time 1ms --target 0.8 --json",
    "sweep --link-fidelity 0.8,0.85 --target-error 0.1 --memories 2,4 --rounds 3",
    "sweep --link-fidelity 0.8,0.85 --target 0.9,0.95 --rounds 3 --out targets.nc",
    "plot targets.nc --apart --out targets.svg",
]
# Kept finished, in both formats, and as chunks.
SMALL_SWEEPS = {
    "memories": {
        "channel": "depolarizing",
        "link_fidelity": [0.8, 0.85],
        "pool": 301,
        "memories": [2, 4, np.inf],
        "rounds": 3,
    },
    "epl": {"channel": "amplitude_damping", "noise": [0.2, 0.4], "target": 0.99, "protocol": "epl"},
}


def _grid(links, targets, **others):
    fidelities, goals = np.linspace(0.1, 0.85, links).round(4), np.linspace(0.9, 0.99, targets).round(4)
    return {"channel": "pauli", "link_fidelity": fidelities.tolist(), "target": goals.tolist(), **others}


# These are kept only as chunks.
LARGE_SWEEPS = {"many-memories": _grid(12, 10, memories=[2, 3, 8], pool=1e4, variables="exact")}


def summary(data):
    """A dataset's layout and a digest of its values, to hold `load` to what `sweep` returned."""
    variables = {
        name: {
            "dimensions": " ".join(variable.dims),
            "kind": variable.dtype.kind,
            "sha256": hashlib.sha256(json.dumps(variable.values.tolist()).encode()).hexdigest()[:16],
        }
        for name, variable in data.variables.items()
    }
    return {"variables": variables, "attributes": dict(data.attrs)}


@contextlib.contextmanager
def in_folder_with(files):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in files.items():
            Path(name).write_text(text)
        yield


def _stop_before_the_file(inputs, out):
    """Leave every chunk, as Ctrl-C does at the last moment. Deleting some gives any earlier moment."""
    replace = os.replace

    def interrupt(source, destination):
        if Path(destination) == out:
            raise KeyboardInterrupt
        replace(source, destination)

    with mock.patch("os.replace", interrupt), contextlib.suppress(KeyboardInterrupt):
        jp.sweep(**inputs, out=out)


def _record_sweep(name, inputs, folder):
    _stop_before_the_file(inputs, folder / f"{name}.nc")
    for suffix in (".nc", ".csv") if name in SMALL_SWEEPS else (".nc",):
        with in_folder_with({}):
            shutil.copytree(folder / f"{name}.nc.partial", f"{name}{suffix}.partial")
            data = jp.sweep(**inputs, out=name + suffix)
            if name in SMALL_SWEEPS:
                shutil.copy(name + suffix, folder)
    return {"inputs": inputs, "dataset": summary(data)}


def _lines(value, depth):
    """JSON with one line for each entry at this depth, so that a person can read it."""
    if not (depth and isinstance(value, dict) and value):
        return json.dumps(value)
    entries = ",\n".join(f"{json.dumps(key)}: {_lines(each, depth - 1)}" for key, each in value.items())
    return "{\n " + entries.replace("\n", "\n ") + "\n}"


def record():
    if (folder := RECORDS / jp.__version__).exists():
        sys.exit(f"{folder} exists, and a record is never written again")
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        with in_folder_with(FILES):
            printed = {command: printed_by(command.split()) for command in COMMANDS}
        sweeps = {
            name: _record_sweep(name, each, draft) for name, each in (SMALL_SWEEPS | LARGE_SWEEPS).items()
        }
        tables = {"interface": describe(), "commands": {"files": FILES, "printed": printed}, "sweeps": sweeps}
        for name, table in tables.items():
            (draft / f"{name}.json").write_text(_lines(table, 3) + "\n")
        shutil.copytree(draft, folder)
    print(f"recorded {Path(jp.__file__).parent} in {folder}")


if __name__ == "__main__":
    if sys.argv[1:]:
        run_with(sys.argv[1], "tests.releases.record")
    else:
        record()
