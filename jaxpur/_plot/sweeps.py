"""Pictures of a sweep's dataset."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.lines import Line2D
from xarray import Dataset

from jaxpur._core.boundary import public
from jaxpur._links.channels import link
from jaxpur._plans.entropy_bound import rate_bound
from jaxpur._plot.scales import Scale, edges
from jaxpur._plot.selection import (
    along,
    by_strategy,
    curves,
    draw_curves,
    limit_of,
    marker,
    ready,
    shared_targets,
)
from jaxpur._plot.style import AXIS_LABELS, GREY, ORANGE, axes_or_new, finish, palette
from jaxpur._sweep.grid import POOL_VARIABLES

_YIELD_LINES: dict[str, dict[str, Any]] = {
    "exact": {"label": "exact M", "linestyle": "-", "linewidth": 1.6},
    "upper": {"label": "upper bound", "linestyle": "-.", "linewidth": 0.8},
    "lower": {"label": "lower bound", "linestyle": "--", "linewidth": 0.8},
    "rate": {"label": "asymptotic rate", "linestyle": ":", "linewidth": 1.2},
    "throughput": {"label": "throughput", "linestyle": ":", "linewidth": 1.2},
}
_YIELD_UNITS = {
    "pool": ("rate", "Outputs per raw pair, M / N"),
    "deadline": ("throughput", "Outputs a second, M / T"),
}
_GAIN_STEPS = (0, 0.1, 1, 3, 10, 30, 100)


@public
def rates(data: Dataset, ax: Axes | None = None) -> Axes:
    """Each strategy's rate against the link's fidelity or noise, under the entropy bound of `rate_bound`.

    Args:
        data: A sweep over the link or, for one link, over the gate error, readout error, target or a number
            of the timing. Several targets share the picture, each in a colour of its own.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> data = jp.sweep("depolarizing", noise=np.linspace(0.1, 0.6, 51))
    >>> jp.plot.rates(data).get_xlabel()
    'Channel noise'
    """
    x = along(data)
    several = shared_targets(data, x)
    data = ready(data, [x, *several], needs=["rate"])
    quality = (
        {"noise": data["noise"].values} if "noise" in data else {"fidelity": data["link_fidelity"].values}
    )
    targets = data["target"].values[:, None] if several else data["target"].values[None]
    bound = rate_bound(link(data["channel"].item(), **quality), targets)
    bound = np.broadcast_to(np.reshape(bound, (len(targets), -1)), (len(targets), data.sizes[x]))
    ax = axes_or_new(ax)
    colours = palette(len(targets)) if several else [GREY]
    # EPL uses more of the state than the Bell weights, so it can beat their bound.
    for index, colour in enumerate([] if "epl" in data.attrs.get("protocols", "").split() else colours):
        style: dict[str, Any] = {"color": colour, "label": "_" * (index > 0) + "entropy bound"}
        ax.plot(
            Scale(x, data[x].values).centres, bound[index], "--", linewidth=0.7 if several else 1.5, **style
        )
    draw_curves(ax, data, x, "rate")
    # No plan has a rate above 1, though the bound may.
    ax.set_ylim(0, 1.05 * (min(1, max(bound.max(), data["rate"].fillna(0).values.max())) or 1))
    return finish(ax, AXIS_LABELS[x], "Rate, in outputs per raw pair")


@public
def yields(data: Dataset, ax: Axes | None = None) -> Axes:
    """Outputs per raw pair against the pool: exact M, its bounds and the asymptotic rate, where swept.

    Args:
        data: A sweep over pools, and perhaps over strategies and targets. For one over deadlines, the picture
            shows outputs a second, under the throughput.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> data = jp.sweep("depolarizing", 0.8, pool=[1e2, 1e3, 1e4], variables=["rate", "exact"])
    >>> jp.plot.yields(data).get_xscale()
    'log'
    """
    limit = limit_of(data)
    data = ready(data, [limit, *shared_targets(data, limit)], needs=["exact", "lower", "upper"])
    asymptote, label = _YIELD_UNITS[limit]
    lines = {
        name: style
        for name, style in _YIELD_LINES.items()
        if name in data and name in (*POOL_VARIABLES, asymptote)
    }
    pool = data[limit].values
    ax = axes_or_new(ax)
    key = []
    drawn = curves(data, limit)
    # The kinds of line are taken, so with several targets each curve needs a colour.
    colours = palette(len(drawn)) if drawn[0].target else [curve.colour for curve in drawn]
    for curve, colour in zip(drawn, colours, strict=True):
        one = curve.data
        key.append(Line2D([], [], color=colour, linewidth=5, label=curve.label))
        if "lower" in data and "upper" in data:
            band = one["lower"].values / pool, one["upper"].values / pool
            ax.fill_between(pool, *band, color=colour, alpha=0.15, linewidth=0)
        for name, style in lines.items():
            own: dict[str, Any] = {"label": f"{curve.label}, {style['label']}", "color": colour}
            dots = marker(data, limit) if name != asymptote else ""
            ax.plot(pool, one[name].values / (1 if name == asymptote else pool), marker=dots, **style | own)
    key += [Line2D([], [], color=GREY, **style) for style in lines.values()]
    ax.set_xscale("log")
    ax.set_ylim(0, 1.03 * ax.get_ylim()[1])
    return finish(ax, AXIS_LABELS[limit], label, handles=key)


@public
def gain(data: Dataset, ax: Axes | None = None) -> Axes:
    """A map of how many more outputs the optimized strategy gives than the interpolated one, in percent.

    A cell is grey where neither gives an output or one could not be computed, takes the top colour where the
    interpolated strategy alone gives none, and is orange where that one gives more.

    Args:
        data: A sweep over the link, the pool or deadline, and those strategies. Without the optimized one,
            the map takes the scheduled one.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> strategy = ["interpolated", "scheduled"]
    >>> data = jp.sweep("depolarizing", [0.85, 0.89], pool=[100, 1000], strategy=strategy, rounds=2)
    >>> jp.plot.gain(data).get_ylabel()
    'Link fidelity'
    """
    y, limit = along(data), limit_of(data)
    data = ready(data, [y, limit], needs=["exact"])
    outputs = {name: one["exact"].transpose(y, limit).values for name, one in by_strategy(data)}
    other = "optimized" if "optimized" in outputs else "scheduled"
    if not {"interpolated", other} <= set(outputs):
        raise ValueError(
            "a map of the gain needs a sweep with the strategies interpolated and optimized, or scheduled"
        )
    plain, best = outputs["interpolated"], outputs[other]
    percent = np.where(plain > 0, 100 * (best - plain) / np.maximum(plain, 1), _GAIN_STEPS[-1])
    colours = colormaps["viridis"].with_extremes(bad="0.85", under=ORANGE)
    ax = axes_or_new(ax)
    up = Scale(y, data[y].values)
    cells = ax.pcolormesh(
        10 ** edges(np.log10(data[limit].values), 0.5),
        up.sides,
        np.ma.masked_where(~(best + plain > 0), percent),
        cmap=colours,
        norm=BoundaryNorm(_GAIN_STEPS, colours.N, extend="both" if (percent < 0).any() else "max"),
    )
    ax.figure.colorbar(cells, ax=ax, format="{x:g}", label="More outputs than interpolated (%)")
    ax.set(xscale="log", xlabel=AXIS_LABELS[limit], ylabel=AXIS_LABELS[y])
    up.apply(ax, "y")
    return ax
