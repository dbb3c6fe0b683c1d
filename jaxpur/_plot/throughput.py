"""The outputs a second of a timed sweep."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from xarray import Dataset

from jaxpur._core.boundary import public
from jaxpur._plot.scales import Scale
from jaxpur._plot.selection import (
    ALONG,
    along,
    by_strategy,
    draw_curves,
    ready,
    shared_targets,
    varying,
)
from jaxpur._plot.style import AXIS_LABELS, axes_or_new, finish

_LABEL = "Throughput, in outputs a second"
# A wider ratio of the highest to the lowest throughput gets logarithmic colours.
_LINEAR_RATIO = 20


@public
def throughput(data: Dataset, ax: Axes | None = None) -> Axes:
    """A map of one strategy's throughput, which is grey where the target is out of reach or a point failed.

    Args:
        data: A timed sweep over the link and `t2`, or else `t1`. A sweep over just one input gets a curve for
            each strategy and target instead.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> data = jp.sweep("depolarizing", [0.8, 0.85], attempt_time=1e-4, t2=[0.01, 0.1, 1], rounds=3)
    >>> jp.plot.throughput(data).get_ylabel()
    'Coherence time t2, in seconds'
    """
    drawn = throughput_axes(data)
    if "throughput" not in data:
        raise ValueError("this picture needs a sweep with an attempt_time and the variable throughput")
    targets = shared_targets(data, drawn[0]) if len(drawn) == 1 else []
    data = ready(data, drawn + targets, needs=["throughput"])
    return _curves(data, drawn[0], ax) if len(drawn) == 1 else _map(data, drawn[0], drawn[1], ax)


def throughput_axes(data: Dataset) -> list[str]:
    """The one or two dimensions that the picture runs along."""
    first, several = along(data), varying(data, [])
    coherence = next((name for name in ("t2", "t1") if name in several), None)
    if coherence is None or not any(name in several for name in ALONG if name != coherence):
        return [first]
    return [along(data, besides=coherence), coherence]


def _curves(data: Dataset, x: str, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    draw_curves(ax, data, x, "throughput")
    ax.set_ylim(bottom=0)
    return finish(ax, AXIS_LABELS[x], _LABEL)


def _map(data: Dataset, x: str, y: str, ax: Axes | None) -> Axes:
    (strategy, one), *others = by_strategy(data)
    if others:
        raise ValueError(f"this map shows one strategy; select first, as in data.sel(strategy={strategy!r})")
    values = one["throughput"].transpose(y, x).values
    reached = values[values > 0]
    low, high = (reached.min(), reached.max()) if reached.size else (1.0, 1.0)
    ax = axes_or_new(ax)
    across, up = Scale(x, data[x].values), Scale(y, data[y].values)
    cells = ax.pcolormesh(
        across.sides,
        up.sides,
        np.ma.masked_where(~(values > 0), values),
        cmap=colormaps["viridis"].with_extremes(bad="0.85"),
        norm=LogNorm(low, high) if high > _LINEAR_RATIO * low else Normalize(0, high),
    )
    label = _LABEL + ("" if reached.size == values.size else "; none where grey")
    ax.figure.colorbar(cells, ax=ax, label=label)
    across.apply(ax, "x")
    up.apply(ax, "y")
    ax.set(xlabel=AXIS_LABELS[x], ylabel=AXIS_LABELS[y])
    return ax
