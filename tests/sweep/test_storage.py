import csv
import gc

import numpy as np
import pytest
import xarray

import jaxpur as jp
from tests.fuzzing import sample
from tests.releases.record import RECORDS
from tests.sweep import fuzz

FORMATS = pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv"])
SMALL = {"channel": ["pauli", "dephasing"], "link_fidelity": [0.4, 2 / 3, 0.8]}


@FORMATS
@pytest.mark.parametrize(
    "inputs",
    [
        SMALL,
        {"channel": "dephasing", "noise": 0.2},
        {"channel": ["pauli"], "noise": [0.3, 0.1, 0.3], "target": [0.9], "variables": "feasible"},
        {"channel": "pauli", "noise": [0.0, 1.0], "variables": "weights", "strategy": ["interpolated"] * 2},
        {**SMALL, "pool": [0, 1e12, 301], "infidelity": [1e-30, 0.5], "per_pair": True},
    ],
)
def test_a_file_gives_back_the_same_dataset(tmp_path, name, inputs):
    data = jp.sweep(**inputs, out=tmp_path / name)
    loaded = jp.load(str(tmp_path / name))
    xarray.testing.assert_identical(loaded, data)
    assert {key: value.dtype.kind for key, value in loaded.variables.items()} == {
        key: value.dtype.kind for key, value in data.variables.items()
    }
    assert jp.sweep(**inputs, out=tmp_path / name).identical(data)


def test_other_tools_read_the_files(tmp_path):
    data = jp.sweep(**SMALL, out=tmp_path / "sweep.csv")
    with open(tmp_path / "sweep.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6
    for row in rows:
        point = data.sel(channel=row["channel"], link_fidelity=float(row["link_fidelity"]))
        assert float(row["rate"]) == point.rate
        assert float(row["weight of raw pairs"]) == point.weights[0]
        assert (row["target"], row["protocols"], row["format_version"]) == ("0.9", "dejmps", "1")

    jp.sweep(**SMALL, out=tmp_path / "sweep.nc")
    opened = xarray.load_dataset(tmp_path / "sweep.nc")
    assert opened.attrs["format_version"] == 1
    assert opened.equals(data)


def test_a_selection_saved_by_xarray_loads(tmp_path):
    jp.sweep(**SMALL, out=tmp_path / "sweep.nc")
    part = jp.load(tmp_path / "sweep.nc").sel(channel="pauli")
    part.to_netcdf(tmp_path / "part.nc", engine="h5netcdf")
    assert jp.load(tmp_path / "part.nc").identical(part)


@FORMATS
def test_damage_never_gives_wrong_data(tmp_path, name):
    path = tmp_path / name
    data = jp.sweep(**SMALL, out=path)
    sound, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    cuts = [sound[:end] for end in (0, len(sound) // 2, sound.rfind(b"\n", 0, -1) + 1, len(sound) - 20)]
    places = [*random.integers(len(sound), size=40), sound.find(data.rate.values[1, 2].tobytes())]
    flips = [sound[:at] + bytes([sound[at] ^ 1]) + sound[at:][1:] for at in places]
    # HDF5 never returns from a heap with zeros here.
    heap = max(sound.find(b"GCOL"), 0) + 24
    zeroed = [sound[:heap] + bytes(48) + sound[heap + 48 :], sound[:-300] + bytes(300)]
    for damaged in cuts + flips + zeroed:
        path.write_bytes(damaged)
        try:
            loaded = jp.load(path)
        except ValueError as error:
            refused += 1
            assert name in str(error)
        else:
            assert damaged not in cuts
            assert loaded.equals(data)
    assert refused > 15


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_sample_of_the_fuzzer(tmp_path):
    assert sample(fuzz.trials, 100, tmp_path)["refused"] > 70


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_damage_to_the_root_of_a_file_without_a_trailer_gives_one_error(tmp_path):
    data = bytearray((RECORDS / "1.0.0" / "point.nc").read_bytes()[:-14])
    data[data.index(b"OHDR") + 20] ^= 1
    (tmp_path / "sweep.nc").write_bytes(data)
    with pytest.raises(ValueError, match="is damaged"):
        jp.load(tmp_path / "sweep.nc")
    gc.collect()


def test_a_later_format_is_named(tmp_path):
    data = jp.sweep(**SMALL, out=tmp_path / "sweep.csv")
    (tmp_path / "sweep.csv").write_text((tmp_path / "sweep.csv").read_text().replace(",1\n", ",4\n"))
    data.assign_attrs(format_version=4).to_netcdf(tmp_path / "sweep.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="format version 4"):
            jp.load(path)


def test_a_symbolic_link_is_written_through(tmp_path):
    (tmp_path / "link.nc").symlink_to(tmp_path / "real.nc")
    data = jp.sweep(**SMALL, out=tmp_path / "link.nc")
    assert (tmp_path / "link.nc").is_symlink()
    assert jp.load(tmp_path / "real.nc").identical(data)
