"""What tomography leaves behind besides a plain state: means of Paulis, clipped fits and counts."""

import io
import itertools
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import jaxpur as jp
from tests.links.forms import RHO
from tests.links.states import assert_is

pytestmark = pytest.mark.filterwarnings("error")
ONE_QUBIT = {"I": [[1, 0], [0, 1]], "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
MEANS = {
    a + b: round(float(np.trace(RHO @ np.kron(ONE_QUBIT[a], ONE_QUBIT[b])).real), 12)
    for a, b in itertools.product("ZXIY", "YIXZ")
}


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def frame(means):
    return pd.DataFrame({"operator": list(means), "value": means.values(), "std_error": 0.01})


FORMS = {
    "keys": lambda means: json.dumps({"shots": 1000, "expectations": means}),
    "lists": lambda means: json.dumps(frame(means).to_dict("list")),
    "records": lambda means: frame(means).to_json(orient="records"),
    "pairs": lambda means: json.dumps(list(means.items())),
    "yaml": lambda means: "means:\n" + "".join(f"  {key.lower()}: {mean}\n" for key, mean in means.items()),
    "rows": lambda means: frame(means).to_csv(),
    "decimal commas": lambda means: frame(means).to_csv(sep=";", decimal=",", index=False),
    "columns": lambda means: pd.DataFrame([means]).to_csv(),
    "printout": lambda means: "".join(f"<{a}⊗{b}> = {mean} ± 0.01\n" for (a, b), mean in means.items()),
}


@pytest.mark.parametrize("left_out", ["", "II"])
@pytest.mark.parametrize("form", FORMS)
def test_means_of_paulis_give_their_state(read, form, left_out):
    assert_is(read(FORMS[form]({key: mean for key, mean in MEANS.items() if key != left_out})), RHO)


def test_means_in_netcdf(read, tmp_path):
    data = xr.Dataset({"values": ("operator", list(MEANS.values()))}, {"operator": list(MEANS)})
    data.to_netcdf(tmp_path / "means.h5", engine="h5netcdf")
    assert_is(jp.read_link(tmp_path / "means.h5"), RHO)


def test_means_give_way_to_a_matrix_but_not_to_an_ideal_one(read):
    other = (np.eye(4) / 4).tolist()
    assert_is(read(json.dumps({"rho": other, "means": MEANS})), np.eye(4) / 4)
    assert_is(read(json.dumps({"rho": other, "means": MEANS}), name="means"), RHO)
    assert_is(read(json.dumps({"rho_ideal": other, "means": MEANS})), RHO)


@pytest.mark.parametrize("form", FORMS)
def test_means_with_one_missing_are_refused(read, form):
    with pytest.raises(ValueError):
        read(FORMS[form]({key: mean for key, mean in MEANS.items() if key != "XZ"}))
    with pytest.raises(ValueError):
        read(FORMS[form](MEANS | {"ZY": None}))


def test_a_missing_mean_is_named(read):
    with pytest.raises(ValueError, match=r"means of Paulis, .* found no XZ$"):
        read("".join(f"{key},{mean}\n" for key, mean in MEANS.items() if key != "XZ"))


def test_sheets_of_parts_pair_up_under_any_titles(read):
    book = openpyxl.Workbook()
    for name, rows in (("Re", [["Run 3"], *RHO.real.tolist()]), ("Im", RHO.imag.tolist())):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    assert_is(read(file.getvalue()), RHO)


def test_two_columns_of_means_need_a_name(read):
    content = "".join(f"{key},{float(key == 'II')},{mean}\n" for key, mean in MEANS.items())
    with pytest.raises(ValueError, match="several states"):
        read(content)
    assert_is(read(content, name="column 2"), RHO)


def with_spectrum(values):
    vectors = np.linalg.eigh(RHO)[1]
    return (vectors * values) @ vectors.conj().T


def test_a_clipped_fit_is_scaled_and_never_passed_over_in_silence(read):
    raw, clipped = with_spectrum([-0.04, 0.01, 0.15, 0.88]), with_spectrum([0, 0.01, 0.15, 0.88])
    states = {"raw_rho": raw, "clipped_rho": clipped}
    content = json.dumps({key: {"re": x.real.tolist(), "im": x.imag.tolist()} for key, x in states.items()})
    with pytest.warns(UserWarning) as caught:
        read(content)
    assert "'raw_rho' was taken, but ['clipped_rho'] may be meant" in str(caught[0].message)
    for given, name in (
        (content, "clipped_rho"),
        (str(clipped.tolist()), None),
    ):
        with pytest.warns(UserWarning, match="trace of 1.04 was scaled to 1 .clipping negative eigenvalues"):
            link = read(given, name=name)
        assert_is(link, clipped / 1.04)
    for spectrum in ([0.01, 0.01, 0.14, 0.88], [0, 0.01, 0.27, 0.88], [0, 0.01, 0.07, 0.88]):
        with pytest.raises(ValueError, match="has trace"):
            jp.from_density_matrix(with_spectrum(spectrum))


def test_a_long_table_of_counts_is_called_one(read):
    rows = [[setting, 50_000.0, 900.0 + 13 * setting] for setting in range(72)]
    records = [{"setting": setting, "n": n} for setting, _, n in rows]
    for content in (json.dumps({"rows": rows, "order": [0, 1, 2, 3, 4]}), json.dumps(records), npz(a=rows)):
        with pytest.raises(ValueError, match="tomography counts; a state must be reconstructed"):
            read(content)


def test_cells_far_from_the_matrix_do_not_matter(read):
    book = openpyxl.Workbook()
    for row in (*RHO.real.tolist(), *RHO.imag.tolist()):
        book.active.append(row)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.active["A500000"] = "checked"
    book.save(file := io.BytesIO())
    assert_is(read(file.getvalue()), RHO)
