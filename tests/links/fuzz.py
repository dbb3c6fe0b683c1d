"""Damage a state's file in every form, and read it: python -m tests.links.fuzz 20000

It must be refused in one line, read as before, or warned of. Only an accident that takes away or exchanges
whole parts can leave the sound file of another state. Those are listed, to be looked at.
"""

import json
import warnings

import numpy as np
import yaml

import jaxpur as jp
from tests.fuzzing import damaged, run
from tests.links import containers, forms
from tests.links.forms import RHO, WERNER, real, table
from tests.links.states import weights

_OF_WHOLE_PARTS = ("cut short", "start lost", "last lines lost", "line lost", "lines swapped")
# Each of these files starts a process, which takes as long as reading fifty others.
_SHARE_OF_BINARY = 0.01


def beside_an_ideal_state():
    """Files in which damage to the measured state leaves another to be taken for it."""
    ideal = np.outer(forms.BELL[:, 0], forms.BELL[:, 0]).round(1)
    measured = {
        "parts": containers.PARTS,
        "objects": [[{"re": z.real, "im": z.imag} for z in row] for row in RHO.tolist()],
        "qiskit": json.loads(containers.qiskit("DensityMatrix", RHO)[0]),
    }
    found = {name: json.dumps({"rho": rho, "ideal": ideal.tolist()}) for name, rho in measured.items()}
    found["yaml"] = yaml.safe_dump({"rho": containers.PARTS, "ideal": ideal.tolist()})
    found["titles"] = f"Measured\n{table(WERNER, real)}\nIdeal\n{table(ideal, real)}"
    found["printouts"] = f"Expected rho:\n{ideal}\nActual rho:\n{RHO}"
    return {f"{name} beside an ideal state": text for name, text in found.items()}


def _files():
    """Those that are read in this process, and the others."""
    files = forms.text_forms() | forms.json_forms() | forms.numpy_forms() | forms.matlab_forms()
    files |= containers.FILES | beside_an_ideal_state() | {"real": table(WERNER, "{:g}".format)}
    files |= {f"weights, {name}": text for name, text in forms.weight_forms().items()}
    quick = {name: each.encode() for name, each in files.items() if isinstance(each, str)}
    quick |= {name: each for name, each in files.items() if name.startswith("npy")}
    return list(quick.items()), [(name, each) for name, each in files.items() if name not in quick]


def _read(path, data):
    """The numbers of the link, and the kinds of warning."""
    path.write_bytes(data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        link = jp.read_link(path)
    rotations = np.zeros(8) if link.rotations is None else link.rotations.ravel()
    return np.concatenate([weights(link), rotations]), {warning.category for warning in caught}


def trials(count, rng, folder):
    (quick, slow), path, expected = _files(), folder / "state.txt", {}
    for number in range(count):
        name, sound = (
            slow[rng.integers(len(slow))] if rng.random() < _SHARE_OF_BINARY else quick[number % len(quick)]
        )
        kind, data = damaged(sound, rng)
        place = next((i for i in range(len(data)) if data[i : i + 1] != sound[i : i + 1]), len(data))
        case = f"{name}, {kind}: {data[max(0, place - 30) : place + 30]}"
        try:
            found, warned = _read(path, data)
        except ValueError as error:
            is_clear = path.name in str(error) and "\n" not in str(error)
            yield ("refused", "") if is_clear else ("UNCLEAR", f"{case}: {error}")
            continue
        except Exception as error:
            yield "CRASH", f"{case}: {error!r}"
            continue
        if name not in expected:
            expected[name] = _read(path, sound)[0]
        if warned - {UserWarning} or not abs(found[:4].sum() - 1) < 1e-12:
            yield "NO STATE OR A STRAY WARNING", f"{case}: {found[:4]} {warned}"
        elif abs(found - expected[name]).max() < 1e-4:
            yield "unchanged", ""
        elif warned:
            yield "warned of", ""
        else:
            yield "another sound file" if kind in _OF_WHOLE_PARTS else "MISREAD", case


if __name__ == "__main__":
    run(trials)
