import io

import matplotlib
import numpy as np
import pytest
import scipy.stats
import xarray
from matplotlib.figure import Figure

import jaxpur as jp


@pytest.fixture
def ax():
    """Whatever a test draws must also render, and leave Matplotlib's settings as they were."""
    settings = matplotlib.rcParams.copy()
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="raw", dpi=30)
    assert matplotlib.rcParams.copy() == settings


@pytest.fixture
def made_up():
    """A finite sweep with its pools out of order, and one of them 0."""
    exact = [[[200, 300], [0, 0], [0, 0]], [[500, 510], [0, 0], [0, 4]]]
    exact = xarray.DataArray(exact, dims=("link_fidelity", "pool", "strategy"))
    coordinates = {
        "link_fidelity": [0.7, 0.8],
        "pool": [1000, 0, 10],
        "strategy": ["interpolated", "optimized"],
    }
    variables = {"exact": exact, "lower": exact // 2, "upper": exact + 1, "rate": exact * 0 + 0.6}
    return xarray.Dataset(variables, coordinates | {"channel": "pauli", "target": 0.9})


def lines(ax):
    return {line.get_label(): np.asarray(line.get_xydata()) for line in ax.lines}


def bars(ax):
    return np.array([(bar.get_center()[0], bar.get_height()) for bar in ax.patches]).T


def test_the_hull_leaves_one_round_inside_and_marks_the_mix(ax):
    plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    assert jp.plot.hull(plan, ax) is ax
    np.testing.assert_allclose(
        lines(ax)["protocols, by index in the menu"].T, [plan.menu.fidelity[:4], plan.menu.cost[:4]]
    )
    np.testing.assert_allclose(lines(ax)["plan, rate 0.1935"], [[0.9, 1 / plan.rate]])
    assert set(ax.patches[0].get_xy()[:, 1]) == set(plan.menu.cost[[0, 2, 3]])


def test_a_hull_of_one_point(ax):
    jp.plot.hull(jp.max_rate(jp.dejmps(jp.werner(0.95), rounds=0), fidelity=0.9), ax)
    assert lines(ax)["0: 100% raw pairs"].tolist() == [[0.95, 1]]


def test_names_stay_text(ax):
    names = [r"$\nonsense{$", "_b"]
    menu = jp.custom(fidelity=[0.8, 0.95], inputs=[1, 3], success=[1, 0.5], names=names)
    jp.plot.hull(jp.max_rate(menu, fidelity=0.9), ax)
    assert {f"0: 33.3% {names[0]}", f"1: 66.7% {names[1]}"} < {
        text.get_text() for text in ax.get_legend().texts
    }


def test_the_distributions_of_one_round_are_the_textbook_laws(ax):
    plan = jp.mix(jp.dejmps(jp.werner(0.8), rounds=1), [0.0, 1.0])
    success = plan.menu.success[1]
    used, heights = bars(jp.plot.consumption(plan, 20, ax))
    np.testing.assert_allclose(
        heights, scipy.stats.nbinom.pmf(used.round() / 2 - 20, 20, success), atol=1e-11
    )
    assert heights.sum() > 0.999
    assert lines(ax)["normal approximation"][:, 1].max() == pytest.approx(heights.max(), rel=0.1)
    ax.clear()
    made, heights = bars(jp.plot.production(plan, 100, ax))
    np.testing.assert_allclose(heights, scipy.stats.binom.pmf(made.round(), 50, success), atol=1e-10)
    assert heights.sum() > 0.999


def test_a_certain_cost_is_one_bar(ax):
    plan = jp.mix(jp.dejmps(jp.werner(0.8), rounds=1), [1.0, 0.0])
    np.testing.assert_allclose(bars(jp.plot.consumption(plan, 50, ax)), [[50], [1]])


def test_rates_lie_under_the_entropy_bound(ax):
    data = jp.sweep(["dephasing"], noise=[0.3, 0.2], strategy=["uninterpolated", "interpolated"])
    drawn = lines(jp.plot.rates(data, ax))
    entanglement = 1 - scipy.stats.entropy([[0.8, 0.7, 0.9], [0.2, 0.3, 0.1]], base=2)
    np.testing.assert_allclose(drawn["entropy bound"].T, [[0.2, 0.3], entanglement[:2] / entanglement[2]])
    np.testing.assert_array_equal(drawn["interpolated"][:, 1], data.rate[0, ::-1, 1])
    assert ax.get_xlabel() == "Channel noise"


def test_rates_of_epl_have_no_entropy_bound(ax):
    data = jp.sweep("amplitude_damping", noise=[0.5, 0.6], target=0.99, protocol="epl")
    assert "entropy bound" not in lines(jp.plot.rates(data, ax))


def test_rates_of_one_link_run_against_its_gate_error(ax):
    data = jp.sweep("pauli", [0.8], gate_error=[0.0, 0.01])
    np.testing.assert_array_equal(lines(jp.plot.rates(data, ax))["interpolated"].T, [[0, 0.01], data.rate[0]])
    assert ax.get_xlabel() == "Gate error"


def test_yields_are_per_raw_pair(ax, made_up):
    drawn = lines(jp.plot.yields(made_up.sel(link_fidelity=0.8), ax))
    np.testing.assert_allclose(drawn["optimized, exact M"], [[10, 0.4], [1000, 0.51]])
    np.testing.assert_allclose(drawn["optimized, lower bound"][:, 1], [0.2, 0.255])
    np.testing.assert_allclose(drawn["interpolated, upper bound"][:, 1], [0.1, 0.501])
    np.testing.assert_allclose(drawn["interpolated, asymptotic rate"][:, 1], 0.6)


def test_the_gain_is_in_percent(ax, made_up):
    cells = jp.plot.gain(made_up.transpose(), ax).collections[0]
    assert cells.get_array().tolist() == [[None, 50], [100, 2]]
    np.testing.assert_allclose(cells.get_coordinates()[0, :, 0], [1, 100, 10_000])


def test_without_axes_it_makes_a_figure(made_up):
    from matplotlib import pyplot

    figure = jp.plot.yields(made_up.isel(link_fidelity=0)[["exact"]]).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_what_cannot_be_drawn_is_explained(made_up):
    plans = jp.max_rate(jp.dejmps(jp.werner([0.4, 0.8])), fidelity=0.9)
    for draw, argument, message in [
        (jp.plot.hull, plans, "index it first"),
        (jp.plot.hull, plans[0], "above 1/2"),
        (lambda plan: jp.plot.consumption(plan, 1e10), plans[1], "too many to draw"),
        (jp.plot.yields, made_up, r"data.sel\(link_fidelity=0.7\)"),
        (jp.plot.yields, made_up.isel(pool=0), "a list for pool"),
        (jp.plot.yields, made_up[["rate"]], "exact or lower or upper"),
        (jp.plot.rates, made_up.isel(link_fidelity=0), "a sweep over one of"),
        (jp.plot.rates, xarray.Dataset(), "no channel"),
        (jp.plot.gain, made_up.sel(strategy="optimized"), "interpolated and optimized"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw(argument)
    with pytest.raises(TypeError, match="must be a Dataset"):
        jp.plot.rates(made_up.rate)
