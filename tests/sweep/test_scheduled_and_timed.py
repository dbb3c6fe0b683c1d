import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpur as jp
from jaxpur._plot.panels import panels
from jaxpur._sweep import evaluation

FIDELITIES, T2 = np.array([0.8, 0.85]), np.array([1e-5, 0.01, np.inf])
TIMED = {
    "channel": "depolarizing",
    "link_fidelity": FIDELITIES,
    "attempt_time": 1e-6,
    "attempt_success": 0.01,
    "t2": T2,
    "delay": 2e-4,
    "rounds": 3,
}


def timed_menu():
    return jp.dejmps(jp.werner(FIDELITIES[:, None]), 3, timing=jp.timing(1e-6, 0.01, t2=T2, delay=2e-4))


@pytest.mark.usefixtures("on_numpy")
def test_schedules_are_those_of_the_direct_call():
    pools, strategies = np.array([1, 301]), ["interpolated", "scheduled"]
    data = jp.sweep("depolarizing", FIDELITIES, pool=pools, failure=0.01, strategy=strategies)
    best = jp.schedule(jp.dejmps(jp.werner(FIDELITIES[:, None])), 0.9, pools, 0.01)
    own = data.sel(strategy="scheduled")
    np.testing.assert_array_equal(own.exact, best.outputs)
    np.testing.assert_array_equal(own.feasible, [[False, True]] * 2)
    np.testing.assert_array_equal(own.failure_probability, best.failure_probability)
    np.testing.assert_allclose(own.weights * own.exact, best.runs)
    np.testing.assert_allclose(
        own.rate[:, 1], best.outputs[:, 1] / (best.runs * best.menu.cost)[:, 1].sum(-1)
    )
    by_default = jp.sweep("depolarizing", FIDELITIES, pool=pools, infidelity=0.01, strategy="scheduled")
    np.testing.assert_array_equal(by_default.exact, best.outputs)
    assert data.attrs["format_version"] == by_default.attrs["format_version"] == 2

    gain = jp.plot.gain(data, Figure().subplots()).collections[0].get_array()
    np.testing.assert_allclose(gain[:, 1], 100 * (own.exact / data.exact[..., 0] - 1)[:, 1])
    assert len(panels(data, "yields").axes) == 2
    too_small, drawn = panels(own.isel(link_fidelity=0), "hull").axes
    assert "no output can be promised" in too_small.texts[0].get_text() and drawn.get_legend()
    assert "schedule" in panels(own.isel(link_fidelity=0, pool=1), "production").axes[0].texts[0].get_text()


@pytest.mark.usefixtures("on_numpy")
def test_throughput_is_that_of_the_direct_call():
    data, menu = jp.sweep(**TIMED, strategy=["uninterpolated", "interpolated"]), timed_menu()
    best = jp.max_throughput(menu, 0.9).throughput
    assert not best[:, 0].any() and best[:, 1:].all()
    np.testing.assert_allclose(data.throughput.sel(strategy="interpolated"), best, rtol=1e-13)
    single = np.where(menu.fidelity >= 0.9, 1 / menu.duration, 0).max(axis=-1)
    np.testing.assert_allclose(data.throughput.sel(strategy="uninterpolated"), single, rtol=1e-13)

    cells = jp.plot.throughput(data.sel(strategy="interpolated"), Figure().subplots()).collections[0]
    np.testing.assert_allclose(cells.get_array().filled(0), best.T, rtol=1e-13)
    assert np.isfinite(cells.get_coordinates()).all()
    with pytest.raises(ValueError, match="one strategy"):
        jp.plot.throughput(data)


@pytest.mark.usefixtures("on_numpy")
def test_deadlines_are_those_of_the_direct_calls():
    deadlines, menu = np.array([0.05, 0.1]), timed_menu()[0, 1]
    one_link = TIMED | {"link_fidelity": 0.8, "t2": 0.01}
    data = jp.sweep(**one_link, deadline=deadlines, failure=0.01, strategy=["interpolated", "scheduled"])
    mixed = jp.max_outputs(jp.max_throughput(menu, 0.9), deadline=deadlines)
    scheduled = jp.schedule(menu, 0.9, failure=0.01, deadline=deadlines).outputs
    np.testing.assert_array_equal(data.exact.T, [mixed, scheduled])
    assert mixed.all() and "lower" not in data
    line = jp.plot.yields(data, Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), mixed / deadlines)


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv"])
def test_a_timed_sweep_resumes_and_loads(tmp_path, monkeypatch, computed, name):
    inputs, evaluate = TIMED | {"strategy": ["uninterpolated", "interpolated"]}, evaluation.evaluate
    with monkeypatch.context() as patch, pytest.raises(pytest.fail.Exception):
        patch.setattr(
            evaluation, "evaluate", lambda *work: pytest.fail() if work[1].strategy else evaluate(*work)
        )
        jp.sweep(**inputs, out=tmp_path / name)
    computed.clear()
    data = jp.sweep(**inputs, out=tmp_path / name)
    assert {chunk.strategy for chunk in computed} == {1}
    assert jp.load(tmp_path / name).identical(data) and data.identical(jp.sweep(**inputs))
    with pytest.raises(ValueError, match=r"different .*attempt_time"):
        jp.sweep("depolarizing", FIDELITIES, rounds=3, strategy=inputs["strategy"], out=tmp_path / name)


@pytest.mark.parametrize("marks", [",.", ".,", " ,"])
def test_a_spreadsheet_may_group_the_thousands_of_a_throughput(tmp_path, marks):
    data = jp.sweep(**TIMED, out=tmp_path / "sweep.csv")
    assert data.throughput.max() > 1000
    header, *rows = csv.reader((tmp_path / "sweep.csv").read_text().splitlines())
    for row in rows:
        row[header.index("throughput")] = f"{float(row[header.index('throughput')]):,}"
    lines = [header, *([cell.translate(str.maketrans(",.", marks)) for cell in row] for row in rows)]
    (tmp_path / "sweep.csv").write_text("\n".join(map(";".join, lines)))
    assert jp.load(tmp_path / "sweep.csv").equals(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"attempt_time": None}, "attempt_success needs an attempt_time"),
        ({"attempt_time": [1e-4, 0]}, "attempt_time must be in.*at index 1"),
        ({"t1": [1.0, np.inf]}, "t2 must be at most 2 × t1.*every combination"),
        ({"protocol": "codes"}, "codes cannot have a timing"),
        ({"pool": 10, "deadline": 1}, "only one"),
        ({"deadline": [1, 1e7]}, "at most 1e12 attempts"),
        ({"deadline": 1, "strategy": "optimized"}, "for a deadline, take scheduled"),
        ({"deadline": 1, "variables": "lower"}, "lower needs a pool"),
        ({"strategy": "scheduled"}, "needs a pool or a deadline"),
        ({"pool": 10, "failure": 0.1}, "needs the strategy scheduled"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(**TIMED | change)
