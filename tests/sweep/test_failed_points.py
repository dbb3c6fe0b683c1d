import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpur as jp
from jaxpur._plot.panels import panels
from jaxpur._sweep import evaluation, strategies
from tests.sweep.job import CHUNK, failing

POOLS = {"channel": "depolarizing", "link_fidelity": [0.8, 0.85], "pool": [301, 1e4, 1e6]}


@pytest.fixture
def one_failure(monkeypatch):
    """Exact M fails for the first link and the second pool."""
    fails = lambda plan, pool, **_: (pool == 1e4) & (plan.rate < 0.2)  # noqa: E731
    monkeypatch.setattr(evaluation, "max_outputs", failing(jp.max_outputs, fails))


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv"])
def test_only_what_fails_is_marked_and_every_reader_is_warned(tmp_path, one_failure, name):
    message = (
        r"1 of the sweep's 6 points .* in exact, failure_probability\..* "
        r"at channel depolarizing, link_fidelity 0.8, target 0.9, pool 10000,"
    )
    out = tmp_path / name
    for call in [lambda: jp.sweep(**POOLS, out=out)] * 2 + [lambda: jp.load(out)]:
        with pytest.warns(UserWarning, match=message) as caught:
            data = call()
        assert len(caught) == 1
        assert data.exact[0].values.tolist() == [29, -1, 191566]
        assert np.flatnonzero(data.failure_probability.isnull()).tolist() == [1]
        assert (data.lower > 0).all() and (data.exact[1] > 0).all() and data.feasible.all()
        np.testing.assert_allclose(data.rate[0], 0.193501586821823)


def test_any_failed_points_leave_the_rest_alone_and_survive_a_resume(tmp_path, computed, monkeypatch):
    targets = np.linspace(0.85, 0.95, 70)
    bad = np.isin(np.arange(70), [0, 69, *np.random.default_rng(0).integers(70, size=4)])
    inputs = {"channel": "pauli", "link_fidelity": 0.8, "target": targets}
    inputs |= {"variables": ["rate", "weights"]}
    sound = jp.sweep(**inputs)
    monkeypatch.setattr(strategies, "max_rate", failing(jp.max_rate, lambda _, at: np.isin(at, targets[bad])))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        evaluate = evaluation.evaluate
        patch.setattr(evaluation, "evaluate", lambda grid, chunk: interrupt(chunk) or evaluate(grid, chunk))
        jp.sweep(**inputs, out=tmp_path / "sweep.nc")
    computed.clear()
    with pytest.warns(UserWarning, match=f"{bad.sum()} of the sweep's 70 points .* target 0.85,"):
        data = jp.sweep(**inputs, out=tmp_path / "sweep.nc")
    assert min(chunk.start for chunk in computed) == CHUNK
    for name in ("rate", "weights"):
        assert data[name][bad].isnull().all()
        np.testing.assert_allclose(data[name][~bad], sound[name][~bad], rtol=1e-12)


def interrupt(chunk):
    if chunk.start >= CHUNK:
        raise KeyboardInterrupt


def test_a_failed_optimum_is_not_called_out_of_reach(monkeypatch):
    monkeypatch.setattr(evaluation, "optimize", failing(jp.optimize, lambda *_, **__: True))
    with pytest.warns(UserWarning, match="2 of the sweep's 2 points"):
        data = jp.sweep("pauli", [0.4, 0.8], pool=100, strategy="optimized")
    assert data.feasible.values.tolist() == [False, True]
    assert data.weights.isnull().all() and (data.upper == -1).all()
    assert panels(data, "hull").axes[1].texts[0].get_text() == "this point could not be computed"


def test_pictures_leave_a_gap(one_failure):
    with pytest.warns(UserWarning, match="could not be computed"):
        data = jp.sweep(**POOLS, variables="exact")
    (line,) = jp.plot.yields(data.isel(link_fidelity=0), Figure().add_subplot()).lines
    np.testing.assert_allclose(line.get_ydata(), [29 / 301, np.nan, 0.191566])
    both = data.drop_vars("strategy").expand_dims(strategy=["interpolated", "optimized"]).copy(deep=True)
    both.exact[1] = abs(both.exact[1])
    (cells,) = jp.plot.gain(both, Figure().add_subplot()).collections
    assert np.flatnonzero(cells.get_array().mask).tolist() == [1]


def test_points_that_the_user_masked_are_not_called_failed(tmp_path, recwarn):
    data = jp.sweep("pauli", [0.4, 0.8])
    data.where(data.feasible).to_netcdf(tmp_path / "masked.nc", engine="h5netcdf")
    assert jp.load(tmp_path / "masked.nc").rate.isnull().values.tolist() == [True, False]
    assert not [warning for warning in recwarn if "could not be computed" in str(warning.message)]
