"""Pictures of a sweep's dataset."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.lines import Line2D
from xarray import Dataset

from jaxpur._core.boundary import public
from jaxpur._core.checks import check_type
from jaxpur._links.channels import link
from jaxpur._plans.entropy_bound import rate_bound
from jaxpur._plot.style import AXIS_LABELS, GREY, STRATEGY_COLOURS, axes_or_new, finish
from jaxpur._sweep.grid import POOL_VARIABLES

# What a picture may run along besides the pool, in order of preference.
_ALONG = ("link_fidelity", "noise", "gate_error", "readout_error", "target")
_YIELD_LINES: dict[str, dict[str, Any]] = {
    "exact": {"label": "exact M", "linestyle": "-", "linewidth": 1.6},
    "upper": {"label": "upper bound", "linestyle": "-.", "linewidth": 0.8},
    "lower": {"label": "lower bound", "linestyle": "--", "linewidth": 0.8},
    "rate": {"label": "asymptotic rate", "linestyle": ":", "linewidth": 1.2},
}
_GAIN_STEPS = (0, 0.1, 1, 3, 10, 30, 100)
_FEW_POINTS = 12


@public
def rates(data: Dataset, ax: Axes | None = None) -> Axes:
    """Each strategy's rate against the link's fidelity or noise, under the entropy bound of `rate_bound`.

    If the sweep has one link, the rate runs against its gate error, readout error or target instead.

    >>> data = jp.sweep("depolarizing", noise=np.linspace(0.1, 0.6, 51))
    >>> jp.plot.rates(data).get_xlabel()
    'Channel noise'
    """
    x = along(data)
    data = _ready(data, [x], needs=["rate"])
    quality = (
        {"noise": data["noise"].values} if "noise" in data else {"fidelity": data["link_fidelity"].values}
    )
    bound = rate_bound(link(data["channel"].item(), **quality), data["target"].values)
    bound = np.broadcast_to(bound, data[x].shape)
    ax = axes_or_new(ax)
    ax.plot(data[x].values, bound, "--", color=GREY, label="entropy bound")
    for strategy, one in _by_strategy(data):
        colour = STRATEGY_COLOURS[strategy]
        ax.plot(data[x].values, one["rate"].values, color=colour, marker=_marker(data, x), label=strategy)
    # No plan has a rate above 1, though the bound may.
    ax.set_ylim(0, 1.05 * (min(1, max(bound.max(), data["rate"].fillna(0).values.max())) or 1))
    return finish(ax, AXIS_LABELS[x], "Rate, in outputs per raw pair")


@public
def yields(data: Dataset, ax: Axes | None = None) -> Axes:
    """Outputs per raw pair against the pool: exact M, its bounds and the asymptotic rate, where swept.

    >>> data = jp.sweep("depolarizing", 0.8, pool=[1e2, 1e3, 1e4], variables=["rate", "exact"])
    >>> jp.plot.yields(data).get_xscale()
    'log'
    """
    data = _ready(data, ["pool"], needs=["exact", "lower", "upper"])
    lines = {name: style for name, style in _YIELD_LINES.items() if name in data}
    pool = data["pool"].values
    ax = axes_or_new(ax)
    key = []
    for strategy, one in _by_strategy(data):
        colour = STRATEGY_COLOURS[strategy]
        key.append(Line2D([], [], color=colour, linewidth=5, label=strategy))
        if "lower" in data and "upper" in data:
            band = one["lower"].values / pool, one["upper"].values / pool
            ax.fill_between(pool, *band, color=colour, alpha=0.15, linewidth=0)
        for name, style in lines.items():
            own: dict[str, Any] = {"label": f"{strategy}, {style['label']}", "color": colour}
            marker = _marker(data, "pool") if name != "rate" else ""
            ax.plot(pool, one[name].values / (1 if name == "rate" else pool), marker=marker, **style | own)
    key += [Line2D([], [], color=GREY, **style) for style in lines.values()]
    ax.set_xscale("log")
    ax.set_ylim(0, 1.03 * ax.get_ylim()[1])
    return finish(ax, AXIS_LABELS["pool"], "Outputs per raw pair, M / N", handles=key)


@public
def gain(data: Dataset, ax: Axes | None = None) -> Axes:
    """A map of how many more outputs the optimized strategy gives than the interpolated one, in percent.

    It runs over the pool and the link. A cell is grey where neither gives an output or one could not be
    computed, and takes the top colour where only the optimized strategy gives any.

    >>> strategy = ["interpolated", "optimized"]
    >>> data = jp.sweep("depolarizing", [0.85, 0.89], pool=[100, 1000], strategy=strategy, variables="exact")
    >>> jp.plot.gain(data).get_ylabel()
    'Link fidelity'
    """
    y = along(data)
    data = _ready(data, [y, "pool"], needs=["exact"])
    outputs = {name: one["exact"].transpose(y, "pool").values for name, one in _by_strategy(data)}
    if not {"interpolated", "optimized"} <= set(outputs):
        raise ValueError("a map of the gain needs a sweep with the strategies interpolated and optimized")
    plain, best = outputs["interpolated"], outputs["optimized"]
    percent = np.where(plain > 0, 100 * (best - plain) / np.maximum(plain, 1), _GAIN_STEPS[-1])
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    ax = axes_or_new(ax)
    cells = ax.pcolormesh(
        10 ** _edges(np.log10(data["pool"].values), 0.5),
        _edges(data[y].values, 0.005),
        np.ma.masked_where((best == 0) | np.isnan(best + plain), percent),
        cmap=colours,
        norm=BoundaryNorm(_GAIN_STEPS, colours.N, extend="max"),
    )
    ax.figure.colorbar(cells, ax=ax, format="{x:g}", label="More outputs than interpolated (%)")
    ax.set(xscale="log", xlabel=AXIS_LABELS["pool"], ylabel=AXIS_LABELS[y])
    return ax


def along(data: Dataset) -> str:
    """The dimension that `rates` and `gain` run along."""
    _check_sweep(data)
    if not (found := [name for name in _ALONG if name in data.dims]):
        raise ValueError(f"this picture needs a sweep over one of {', '.join(_ALONG)}")
    return next((name for name in found if data.sizes[name] > 1), found[0])


def varying(data: Dataset, drawn: Sequence[str]) -> list[str]:
    """The dimensions with several values that a picture of those `drawn` cannot show."""
    return [str(name) for name, size in data.sizes.items() if size > 1 and name not in (*drawn, "protocol")]


def _check_sweep(data: Dataset) -> None:
    check_type("data", data, Dataset, "the result of jaxpur.sweep or jaxpur.load")
    quality = "noise" if "noise" in data.coords else "link_fidelity"
    if missing := [name for name in ("channel", quality, "target", "strategy") if name not in data.coords]:
        raise ValueError(f"data has no {missing[0]}; pass the result of jaxpur.sweep, or a selection from it")
    if unknown := set(data["strategy"].values.ravel().tolist()) - set(STRATEGY_COLOURS):
        raise ValueError(f"data has the unknown strategy {unknown.pop()!r:.60}")


def _ready(data: Dataset, drawn: list[str], needs: list[str]) -> Dataset:
    """`data` with just the dimensions `drawn`, each in rising order, and the strategy."""
    _check_sweep(data)
    if missing := [name for name in drawn if name not in data.dims]:
        raise ValueError(f"this picture needs a sweep with a list for {missing[0]}")
    if not any(name in data for name in needs):
        raise ValueError(f"this picture needs a sweep with the variable {' or '.join(needs)}")
    data = data.drop_dims("protocol", errors="ignore")
    if "pool" in drawn:
        data = data.isel(pool=data["pool"].values > 0)
    if empty := [name for name, size in data.sizes.items() if size == 0]:
        raise ValueError(f"data has no {empty[0]} to draw")
    if extra := varying(data, [*drawn, "strategy"]):
        example = f"data.sel({extra[0]}={data[extra[0]].values[0].item()!r})"
        raise ValueError(f"this picture shows one {' and one '.join(extra)}; select first, as in {example}")
    data = data.isel({name: 0 for name in data.dims if name not in (*drawn, "strategy")})
    # A point that could not be computed leaves a gap.
    data = data.assign({name: data[name].where(data[name] >= 0) for name in POOL_VARIABLES if name in data})
    return data.drop_duplicates(drawn).sortby(drawn)


def _by_strategy(data: Dataset) -> Iterator[tuple[str, Dataset]]:
    for index, name in enumerate(data["strategy"].values.ravel().tolist()):
        yield name, data.isel(strategy=index, missing_dims="ignore")


def _marker(data: Dataset, dimension: str) -> str:
    return "." if data.sizes[dimension] <= _FEW_POINTS else ""


def _edges(centres: np.ndarray, lone_half_width: float) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-lone_half_width, lone_half_width])
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (extended[:-1] + extended[1:]) / 2
