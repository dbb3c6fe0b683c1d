import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpur as jp
from jaxpur._plot.panels import panels
from jaxpur._plot.scales import Scale


def rendered(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return figure


def on_the_page(ax, x):
    return ax.transData.transform(np.column_stack([x, np.ones(len(x))]))[:, 0]


@pytest.mark.parametrize(
    ("name", "values", "scale"),
    [
        ("gate_error", np.geomspace(1e-4, 1e-2, 5), "log"),
        ("noise", np.geomspace(0.1, 0.3, 4), "log"),
        ("t2", np.geomspace(1, 4, 3), "log"),
        ("link_fidelity", np.geomspace(0.6, 0.9, 7), "log"),
        ("target", 1 - np.geomspace(1e-3, 1e-12, 4), "log"),
        ("readout_error", np.append(0, np.geomspace(1e-4, 1e-2, 3)), "symlog"),
        ("gate_error", np.linspace(0, 0.02, 21), "linear"),
        ("noise", np.linspace(0.01, 0.5, 50), "linear"),
        ("link_fidelity", np.linspace(0.6, 1, 41), "linear"),
    ],
)
def test_a_range_is_evenly_spaced_on_its_axis(name, values, scale):
    ax, placed = Figure().subplots(), Scale(name, values)
    ax.plot(placed.centres, values)
    placed.apply(ax, "x")
    rendered(ax.figure)
    steps = np.diff(on_the_page(ax, placed.centres))
    assert ax.get_xscale() == scale and steps.min() > 0 and np.ptp(steps) < 0.12 * steps.min()
    sides = on_the_page(ax, placed.sides)
    np.testing.assert_allclose((sides[1:] + sides[:-1]) / 2, on_the_page(ax, placed.centres), rtol=0.1)


def test_small_errors_are_named_on_the_axis_and_in_the_hull():
    data = jp.sweep("depolarizing", 0.981, target=1 - np.geomspace(1e-3, 1e-15, 5), rounds=7)
    (ax,) = rendered(panels(data, "rates")).axes
    assert "1 − 1.0e-12" in [label.get_text() for label in ax.get_xticklabels()]
    (ax,) = rendered(panels(data.isel(target=3), "hull")).axes
    assert "target 1 − 1.0e-12" in [text.get_text() for text in ax.get_legend().texts]
    assert [text.get_text() for text in ax.texts] == list("0123456")


def test_several_targets_share_a_panel():
    data = jp.sweep("dephasing", [0.7, 0.8, 0.85], target=[0.99, 0.9], attempt_time=1e-3, rounds=5)
    for kind, variable in (("rates", "rate"), ("throughput", "throughput")):
        (ax,) = rendered(panels(data, kind)).axes
        drawn = {line.get_label(): line for line in ax.lines}
        low, high = drawn["interpolated, target 0.9"], drawn["interpolated, target 0.99"]
        np.testing.assert_array_equal([high.get_ydata(), low.get_ydata()], data[variable].T)
        assert low.get_color() != high.get_color()
    assert len(panels(data, "rates", apart=True).axes) == 2
    bounds = [line.get_ydata() for line in panels(data, "rates").axes[0].lines[:2]]
    np.testing.assert_allclose(bounds, jp.rate_bound(jp.dephasing([0.3, 0.2, 0.15]), [[0.9], [0.99]]))


def test_a_grid_of_yields_has_one_legend():
    data = jp.sweep(
        "dephasing", [0.7, 0.8], target=[0.9, 0.95], pool=[100, 1000], rounds=3, variables="exact"
    )
    figure = rendered(panels(data, "yields"))
    assert [ax.get_legend() for ax in figure.axes] == [None, None]
    (legend,) = figure.legends
    names = ["interpolated, target 0.9", "interpolated, target 0.95", "exact M"]
    assert [text.get_text() for text in legend.texts] == names
    np.testing.assert_allclose(figure.axes[1].lines[1].get_ydata(), data.exact[1, 1] / data.pool)
