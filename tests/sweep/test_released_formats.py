"""Files as each released format version wrote them. Never write these again: add new ones beside them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxpur as jp


@pytest.mark.parametrize("name", ["sweep-v1.nc", "sweep-v1.csv"])
def test_version_1_opens_whole(name):
    data = jp.load(Path(__file__).parents[1] / "data" / name)
    assert dict(data.sizes) == {"link_fidelity": 2, "pool": 2, "strategy": 2, "protocol": 4}
    np.testing.assert_array_equal(data.feasible.sel(pool=301, strategy="interpolated"), [False, True])
    point = data.sel(link_fidelity=0.8, pool=301, strategy="interpolated")
    assert [int(point[count]) for count in ("lower", "exact", "upper")] == [27, 29, 38]
    np.testing.assert_allclose(point.failure_probability, 2.60892351e-07, rtol=1e-8)
    np.testing.assert_allclose(point.rate, 0.193501586821823)
    np.testing.assert_allclose(point.weights.sel(protocol="two DEJMPS rounds"), 0.696188691034052)
    assert (point.channel, point.target, data.attrs["rounds"]) == ("depolarizing", 0.9, 3)


def test_an_unfinished_sweep_of_version_1_resumes(tmp_path, computed):
    shutil.copytree(Path(__file__).parents[1] / "data" / "sweep-v1.partial", tmp_path / "sweep.nc.partial")
    inputs = {"link_fidelity": [0.4, 0.8], "strategy": ["uninterpolated", "interpolated"], "rounds": 3}
    data = jp.sweep("depolarizing", **inputs, out=tmp_path / "sweep.nc")
    assert [chunk.strategy for chunk in computed] == [1]
    np.testing.assert_allclose(data.rate, [[0, 0], [0.14312780989081567, 0.193501586821823]])


def test_in_version_1_a_column_with_a_later_name_is_the_users_own(tmp_path):
    original = Path(__file__).parents[1] / "data" / "sweep-v1.csv"
    header, *rows = original.read_text().splitlines()
    (tmp_path / "noted.csv").write_text(
        "\n".join([f"{header},throughput,delay", *(f"{row},3,long" for row in rows)])
    )
    assert jp.load(tmp_path / "noted.csv").identical(jp.load(original))


@pytest.mark.parametrize("name", ["sweep-v3.nc", "sweep-v3.csv"])
def test_version_3_opens_whole(name):
    data = jp.load(Path(__file__).parents[1] / "data" / name)
    assert (data.attrs["format_version"], data.memories.values.tolist()) == (3, [1, 2, np.inf])
    np.testing.assert_allclose(data.rate, [0, 0.175, 0.175])
    np.testing.assert_array_equal(data.weights.sel(protocol="EPL step"), [0, 1, 1])


def test_before_version_3_a_column_of_memories_is_the_users_own(tmp_path):
    data = jp.sweep("depolarizing", [0.8, 0.85], attempt_time=1e-3, rounds=2, out=tmp_path / "timed.csv")
    header, *rows = (tmp_path / "timed.csv").read_text().splitlines()
    (tmp_path / "noted.csv").write_text("\n".join([f"{header},memories", *(f"{row},few" for row in rows)]))
    assert data.attrs["format_version"] == 2
    assert jp.load(tmp_path / "noted.csv").identical(data)
