import io
import itertools
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._sweep import evaluation, grid
from tests.reference import rows
from tests.sweep.job import INPUTS

PLANNERS = {"uninterpolated": jp.uninterpolated, "interpolated": jp.max_rate}


def points(data, lists):
    for values in itertools.product(*lists.values()):
        point = dict(zip(lists, values, strict=True))
        yield point, data.sel(point)


def assert_same_plan(found, plan):
    np.testing.assert_allclose(found.rate, plan.rate, rtol=1e-13)
    np.testing.assert_allclose(found.weights, plan.weights, atol=1e-13)
    np.testing.assert_array_equal(found.feasible, plan.feasible)


@pytest.mark.usefixtures("on_numpy")
def test_an_asymptotic_sweep_equals_the_direct_calls(computed):
    lists = {
        "channel": ["depolarizing", "amplitude_damping"],
        "noise": [0.3, 0.02, 0.9],
        "target": [0.9, 0.99],
        "gate_error": [0.0, 0.004, 0.02],
        "readout_error": [0.0, 0.01],
        "strategy": list(PLANNERS),
    }
    data = jp.sweep(**lists)
    assert data.rate.dims == tuple(lists)
    assert list(data) == ["rate", "weights", "feasible"]
    assert len(computed) == 4
    for point, found in points(data, lists):
        link = jp.link(point["channel"], noise=point["noise"])
        menu = jp.dejmps(link, 16, point["gate_error"], point["readout_error"])
        assert_same_plan(found, PLANNERS[point["strategy"]](menu, point["target"]))


@pytest.mark.parametrize("per_pair", [False, True])
@pytest.mark.usefixtures("on_numpy")
def test_a_finite_sweep_equals_the_direct_calls(monkeypatch, per_pair):
    monkeypatch.setattr(grid, "FINITE_CHUNK", (8, 8))
    lists = {
        "link_fidelity": [0.4, 0.8, 0.95],
        "pool": [0, 301, 1e6],
        "infidelity": [1e-7, 1e-3],
        "strategy": list(PLANNERS),
    }
    data = jp.sweep("pauli", **lists, per_pair=per_pair)
    for point, found in points(data, lists):
        plan = PLANNERS[point["strategy"]](jp.dejmps(jp.link("pauli", point["link_fidelity"])), 0.9)
        finite = point["pool"], point["infidelity"], per_pair
        assert_same_plan(found, plan)
        assert (found.lower, found.upper) == jp.output_bounds(plan, *finite)
        assert found.exact == jp.max_outputs(plan, *finite)
        failure = jp.failure_probability(plan, found.exact, point["pool"])
        np.testing.assert_allclose(found.failure_probability, failure, rtol=1e-9)


@pytest.mark.usefixtures("on_jax")
def test_the_optimized_strategy_equals_optimize():
    data = jp.sweep("depolarizing", [0.4, 0.89], pool=[100, 300], strategy="optimized")
    best = jp.optimize(jp.dejmps(jp.werner([[0.4], [0.89]])), fidelity=0.9, pool=[100, 300])
    assert_same_plan(data, best.plan)
    np.testing.assert_array_equal(data.exact, best.outputs)
    np.testing.assert_array_equal([data.lower, data.upper], jp.output_bounds(best.plan, [100, 300]))
    np.testing.assert_allclose(data.failure_probability, best.failure_probability, rtol=1e-9)
    assert data.exact.sel(link_fidelity=0.89, pool=100) >= 43


def test_families_are_joined_under_distinct_names():
    data = jp.sweep("pauli", [0.7, 0.8], protocol=["pumping", "double_selection", "pumping"], rounds=2)
    link = jp.link("pauli", [0.7, 0.8])
    assert_same_plan(data, jp.max_rate(jp.join(jp.pumping(link, 2), jp.double_selection(link, 2)), 0.9))
    assert data.protocol.values[[0, 3]].tolist() == ["raw pairs", "raw pairs (double-selection)"]


def test_a_search_runs_once_for_all_pools(monkeypatch):
    shapes, named_menu = [], evaluation.named_menu
    monkeypatch.setattr(
        evaluation, "named_menu", lambda *inputs: shapes.append(inputs[1].shape) or named_menu(*inputs)
    )
    row = rows("search")[0]
    inputs = {name: row[name] for name in ("channel", "link_fidelity", "target")}
    data = jp.sweep(**inputs, pool=[10, 20, 30], protocol="search", variables=["rate", "weights"])
    assert shapes == [(1,)]
    assert (data.rate >= row["searched_rate_at_least"] * (1 - 1e-6)).all()
    assert data.protocol[-1] == "searched tree 40"


def test_only_the_variables_asked_for_are_computed(monkeypatch):
    monkeypatch.delattr(evaluation, "max_outputs")
    monkeypatch.delattr(evaluation, "failure_probability")
    data = jp.sweep("depolarizing", 0.8, pool=[301], variables=["upper", "lower"])
    assert (list(data), data.lower.item(), data.upper.item()) == (["lower", "upper"], 27, 38)
    assert dict(data.sizes) == {"pool": 1}


def test_later_chunks_and_new_values_compile_nothing(computed, caplog):
    jp.sweep("pauli", [0.7, 0.8], strategy=list(PLANNERS))
    with jax.log_compiles():
        jp.sweep(**INPUTS, target=0.93)
    assert len(computed) > 10
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("count", [1, 511, 1023, 1024, 20_001, 10**6])
def test_chunks_cover_the_grid_and_are_bounded(count):
    given = dict.fromkeys(grid.AXES) | dict.fromkeys(["noise", "gate_error", "readout_error"], 0.0)
    given |= {"channel": "pauli", "target": 0.9}
    given |= {"pool": np.arange(count), "infidelity": 0.1, "strategy": "interpolated"}
    chunks = grid.check_grid(given, "dejmps", 16, False, None).chunks()
    assert [0, *(chunk.stop for chunk in chunks)] == [*(chunk.start for chunk in chunks), count]
    fewest, most = grid.FINITE_CHUNK
    assert all(min(count, fewest) <= chunk.size < 2 * most for chunk in chunks)


def test_the_flag_changes_nothing(x64):
    flagged = jp.sweep("pauli", jax.numpy.array([0.7, 0.8]))
    assert isinstance(flagged.rate.data, np.ndarray)
    with jax.enable_x64(False):
        assert flagged.identical(jp.sweep("pauli", [0.7, 0.8]))
    with pytest.raises(ValueError, match="cannot run inside jit"):
        jax.jit(lambda fidelity: jp.sweep("pauli", fidelity))(0.8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": ["pauli", "fog"]}, "channel must be one of.*fog"),
        ({"channel": None}, "channel must be one of"),
        ({"link_fidelity": [0.7, 80]}, r"link_fidelity must be in \[0, 1\], got 80 at index 1"),
        ({"link_fidelity": []}, "link_fidelity must be one value or a flat list"),
        ({"link_fidelity": [[0.7, 0.8]]}, "flat list"),
        ({"noise": 0.1}, "exactly one of link_fidelity and noise"),
        ({"target": None}, "target must be a real number"),
        ({"pool": [10, 2.5]}, "pool must be a whole number"),
        ({"infidelity": [0.1, 0.2]}, "needs a pool"),
        ({"strategy": "optimized"}, "needs a pool"),
        ({"variables": ["exact"]}, "exact needs a pool"),
        ({"variables": "speed"}, "variables must be one of"),
        ({"protocol": [3]}, "protocol must be one of"),
        ({"rounds": [1, 2]}, "rounds must be one number"),
        (dict.fromkeys(["gate_error", "readout_error", "pool"], np.zeros(10**7)), "GB of memory"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(**{"channel": "pauli", "link_fidelity": 0.8} | change)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (Notebook, True), (io.StringIO, False)])
def test_progress_shows_where_someone_watches(monkeypatch, stream, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    jp.sweep("pauli", [0.7, 0.8])
    assert "100%" in sys.stderr.getvalue() if shown else not sys.stderr.getvalue()


def test_heavy_libraries_load_only_when_used():
    code = (
        "import sys, jaxpur, jaxpur._cli.main; jaxpur.sweep, jaxpur.load;"
        "print(*{'xarray', 'pandas', 'h5netcdf', 'h5py', 'matplotlib', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split() == []
