"""One state in workbooks, HDF5, YAML and Qiskit's JSON."""

import base64
import itertools
import json
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import scipy.io
import scipy.sparse
import yaml

from tests.links.forms import HV, RHO, SHUFFLE, saved, spaced, table, tight

NAMES, SHUFFLED = [HV[i] for i in SHUFFLE], RHO[np.ix_(SHUFFLE, SHUFFLE)]
PARTS = {"real": RHO.real.tolist(), "imag": RHO.imag.tolist()}
CELLS = [[tight(z, "i") for z in row] for row in RHO]
NOTES = ["ok", "", "checked 2 times", "VV"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def labelled(part):
    return [[None, *NAMES], *([name, *row] for name, row in zip(NAMES, part.tolist(), strict=True))]


def hdf5(datasets, attributes=None, matlab=False):
    def save(file):
        with h5py.File(file, "w", userblock_size=512 * matlab) as store:
            store.update(datasets)
            for name, values in (attributes or {}).items():
                store[name].attrs.update(values)

    return b"MATLAB 7.3 MAT-file".ljust(128) + saved(save)[128:] if matlab else saved(save)


def compound(array):
    return np.rec.fromarrays([array.real, array.imag], names="real,imag")


def qiskit(name, matrix):
    """As RuntimeEncoder and ExperimentEncoder write it."""
    text = base64.b64encode(zlib.compress(saved(np.save, matrix))).decode()
    data = {"data": {"__type__": "ndarray", "__value__": text}, "dims": [2, 2]}
    runtime = {"__type__": "settings", "__module__": "qiskit", "__class__": name, "__value__": data}
    wrapped = {"__type__": "b64encoded", "__value__": {"encoded": text, "compressed": True}}
    settings = {"data": {"__type__": "ndarray", "__value__": wrapped}, "dims": [2, 2]}
    experiments = {"__type__": "qiskit.quantum_info", "__value__": {"class": name, "settings": settings}}
    return json.dumps(runtime), json.dumps(experiments)


SPARSE = scipy.sparse.csc_array(RHO)
FILES = {
    "xlsx of text": workbook(Sheet1=[["Run 3"], [], *([None, *row] for row in CELLS), ["Trace", "=B3+C4"]]),
    "xlsx sheets": workbook(
        Counts=[[a + b, 100 + 7 * i] for i, (a, b) in enumerate(itertools.product("HVDR", repeat=2))],
        Re=labelled(SHUFFLED.real),
        Im=labelled(SHUFFLED.imag),
    ),
    "xlsx abreast": workbook(
        rho=[a + b for a, b in zip(labelled(SHUFFLED.real), labelled(SHUFFLED.imag), strict=True)]
    ),
    "hdf5": hdf5({"run/rho": SHUFFLED, "run/counts": np.arange(36)}, {"run/rho": {"basis": NAMES}}),
    "hdf5 parts": hdf5({"rho/real": RHO.real, "rho/imag": RHO.imag, "latest": h5py.SoftLink("/rho")}),
    "mat characters": hdf5(
        {"rho": compound(SHUFFLED.T), "basis": np.uint16([list(map(ord, name)) for name in NAMES]).T},
        {"basis": {"MATLAB_class": np.bytes_("char")}},
        matlab=True,
    ),
    "mat sparse": hdf5(
        {"rho/data": compound(SPARSE.data), "rho/ir": SPARSE.indices, "rho/jc": SPARSE.indptr},
        {"rho": {"MATLAB_sparse": 4}},
        matlab=True,
    ),
    "mat cell": saved(scipy.io.savemat, {"rho": SHUFFLED, "basis": np.array(NAMES, object)}),
    "npz bytes": saved(np.savez, rho=SHUFFLED, basis=np.array(NAMES, "S")),
    "yaml parts": yaml.safe_dump(PARTS),
    "yaml complex": yaml.dump({"rho": RHO.tolist()}),
    "yaml rows": yaml.safe_dump({"rho": [" ".join(row) for row in CELLS]}),
    "yaml bits": "basis: [00, 11, 01, 10]\nrho:\n" + "".join(f"  - [{table([row])}]\n" for row in SHUFFLED),
    "qiskit runtime": qiskit("DensityMatrix", RHO)[0],
    "qiskit experiments": qiskit("DensityMatrix", RHO)[1],
    "printout in json": json.dumps({"rho": str(RHO), "ideal": np.diag([1, 0, 0, 0]).tolist()}),
    "sympy": "⎡" + table(RHO, lambda z: spaced(z, "⋅ⅈ"), "  ", "⎥\n⎢    ⎥\n⎢") + "⎦",
    "terminal colours": f"\x1b[1;32mrho\x1b[0m\n{table(RHO)}",
    "elements": "element,Re,Im\n"
    + "\n".join(f"rho_{i}{j},{RHO[i, j].real},{RHO[i, j].imag}" for j, i in np.ndindex(4, 4)),
    "notes": pd.DataFrame(RHO, HV, HV).assign(note=NOTES)[["VV", "note", "HH", "VH", "HV"]].to_csv(),
}
