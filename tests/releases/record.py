"""Write down what a release promises: its interface, what its commands print, and the files of its sweeps.

    python -m tests.releases.record           # This checkout, once it has the version of the release.
    python -m tests.releases.record FOLDER    # The release that is installed in FOLDER.

The record goes to tests/data/releases/<version>, where test_releases.py finds it. It is never written again.
Before a release, add commands and sweeps that use what is new: a test asks for every flag and argument.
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
FILES = {"rho.csv": "0.45,0,0,0.3-0.2j\n0,0.06,0,0\n0,0,0.04,0\n0.3+0.2j,0,0,0.45\n"}
# They run in this order, in a folder with FILES.
COMMANDS = [
    "plan --link-fidelity 0.8 --target 0.9 --json",
    "plan --state rho.csv --rate 0.3 --gate-error 0.01 --readout-error 0.002 --json",
    "plan --channel amplitude-damping --link-fidelity 0.8 --target 0.9 --pool 1e6 --json",
    "plan --channel dephasing --noise 0.15 --target 0.9 --outputs 50 --infidelity 1e-4 --per-pair --json",
    "plan --link-fidelity 0.89 --target 0.9 --pool 100 --optimize --hold-fidelity --json",
    "plan --link-fidelity 0.8 --target 0.85 --protocol bbpssw --json",
    "sweep --link-fidelity 0.8",
    "sweep --channel pauli,dephasing --noise 0.1:0.3:3 --target 0.9 0.95 --gate-error 0,0.01 "
    "--readout-error 0.002 --protocol dejmps --rounds 3 --variables rate,weights",
    "sweep --link-fidelity 0.8,0.85 --pool 1e2:1e4:3:log --infidelity 1e-4 --per-pair "
    "--strategy uninterpolated,interpolated --out sweep.nc --overwrite",
    "plot sweep.nc --kind rates --select pool=100 --out rates.svg",
]
_BOTH = ["uninterpolated", "interpolated"]
# Kept finished, in both formats, and as chunks.
SMALL_SWEEPS = {
    "point": {"channel": "dephasing", "noise": 0.2},
    "rates": {
        "channel": ["pauli", "amplitude_damping"],
        "link_fidelity": [0.4, 0.8],
        "target": [0.9],
        "gate_error": [0.0, 0.01],
        "readout_error": 0.002,
        "strategy": _BOTH,
        "protocol": ["dejmps", "bbpssw", "pumping", "double-selection"],
        "rounds": 2,
    },
    "trees": {"channel": "pauli", "link_fidelity": [0.7, 0.8], "strategy": _BOTH, "protocol": "search"},
    "pools": {
        "channel": "depolarizing",
        "noise": [0.2, 0.8],
        "pool": [0, 301, 1e12],
        "infidelity": [1e-7, 0.01],
        "per_pair": True,
        "strategy": _BOTH,
    },
    "optima": {
        "channel": "depolarizing",
        "link_fidelity": 0.89,
        "pool": [100, 1000],
        "strategy": ["optimized", "interpolated"],
    },
}


def _grid(links, targets, **others):
    fidelities, goals = np.linspace(0.1, 0.85, links).round(4), np.linspace(0.9, 0.99, targets).round(4)
    return {"channel": "pauli", "link_fidelity": fidelities.tolist(), "target": goals.tolist(), **others}


# Each is cut into chunks by another rule, and is kept only as those.
LARGE_SWEEPS = {
    "many-rates": _grid(26, 26, gate_error=(np.arange(26) / 1000).tolist(), variables="feasible"),
    "many-pools": _grid(12, 10, pool=[10**n for n in range(2, 11)], variables="exact"),
    "many-optima": _grid(13, 10, pool=100, strategy="optimized", variables="exact"),
    "many-trees": _grid(11, 6, protocol="search", variables="rate"),
}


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
