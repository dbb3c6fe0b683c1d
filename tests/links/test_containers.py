"""Workbooks, HDF5, netCDF, YAML and Qiskit's JSON, and tables with their columns in any order."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from tests.links.containers import CELLS, FILES, NAMES, NOTES, PARTS, SHUFFLED, qiskit, workbook
from tests.links.forms import HV, RHO, WEIGHTS, saved, table
from tests.links.states import assert_is, weights

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("form", FILES)
def test_every_container_gives_the_same_link(read, form):
    assert_is(read(FILES[form]), RHO)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(read, tmp_path, engine):
    axes = {"part": ["re", "im"], "i": NAMES, "j": NAMES}
    xr.DataArray([SHUFFLED.real, SHUFFLED.imag], axes, name="rho").to_netcdf(tmp_path / "a.nc", engine=engine)
    assert_is(read((tmp_path / "a.nc").read_bytes()), RHO)


@pytest.mark.parametrize("labels", [HV, range(4), ["00", "01", "10", "11"]])
def test_entries_with_notes_in_any_order_of_columns(read, labels):
    entries = pd.DataFrame(
        {"row": labels[i], "col": labels[j], "re": RHO[i, j].real, "im": RHO[i, j].imag, "note": NOTES[j]}
        for j, i in np.ndindex(4, 4)
    )
    for columns in list(itertools.permutations(entries))[::7]:
        assert_is(read(entries[list(columns)].to_csv(index=False)), RHO)
    assert_is(read(entries.to_csv(sep=";", decimal=",")), RHO)
    assert_is(read(entries.to_json(orient="records")), RHO)


def test_weights_with_notes_in_any_order_of_columns(read):
    frame = pd.DataFrame({"state": list(WEIGHTS), "weight": WEIGHTS.values(), "error": 0.01, "note": NOTES})
    texts = [frame[list(columns)].to_csv(index=False) for columns in itertools.permutations(frame)]
    below = f"{','.join(WEIGHTS)}\n0.8,0.11,0.06,0.03\nqubits 0 and 1"
    for content in (*texts, below, yaml.safe_dump({"link": WEIGHTS}), saved(frame.to_excel)):
        np.testing.assert_allclose(weights(read(content)), list(WEIGHTS.values()), atol=1e-15)


@pytest.mark.parametrize(
    ("content", "file", "cause"),
    [
        (yaml.dump({"rho": RHO}), "a.yaml", "'rho' holds pickled"),
        ("rho: [[1, 2\nx: }", "a.yaml", "YAML is damaged.*line 1"),
        (workbook(a=[*PARTS["real"], *[["=0.1"] * 4] * 4]), "a.xlsx", "line 5: '#FORMULA!'"),
        (FILES["hdf5"][:900], "a.h5", "HDF5-file is damaged"),
        *((text, "a.json", "process matrix") for text in qiskit("Chi", np.eye(4) / 4)),
    ],
    ids=["numpy in yaml", "yaml", "formulas", "hdf5", "runtime", "experiments"],
)
def test_refusals(read, content, file, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, file)


def test_yaml_tags_are_never_run(read, tmp_path):
    text = f"made: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']\n" + FILES["yaml parts"]
    assert_is(read(text, "a.yaml"), RHO)
    assert not (tmp_path / "made").exists()


def test_a_sheet_that_cannot_be_read_is_named(read):
    with pytest.warns(UserWarning, match="'fit.matrix' may hold other states"):
        assert_is(read(workbook(raw=CELLS, fit=[CELLS[0][:3], *CELLS[1:]])), RHO)


def test_a_list_of_words_above_the_numbers_is_not_their_header(read):
    pairs = table(RHO, lambda z: f"({z.real:g},{z.imag:g})", " ")
    for words in ("H,V,D,A,R,L", "date,run,lab,status,by"):
        assert_is(read(f"{words}\n{pairs}"), RHO)
