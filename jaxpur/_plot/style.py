"""Colours, labels and axes that all the pictures share. No Matplotlib setting is changed."""

from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"
STRATEGY_COLOURS = {"uninterpolated": ORANGE, "interpolated": BLUE, "optimized": GREEN, "scheduled": PURPLE}
# Where colours tell the targets apart.
STRATEGY_LINES = {
    "uninterpolated": "-.",
    "interpolated": "-",
    "optimized": (0, (5, 1)),
    "scheduled": (0, (1, 1)),
}
_PALETTE = (BLUE, ORANGE, GREEN, PURPLE, "#56B4E9", "#D55E00")
MOST_COLOURS = len(_PALETTE)
AXIS_LABELS = {
    "link_fidelity": "Link fidelity",
    "noise": "Channel noise",
    "target": "Target fidelity",
    "pool": "Pool of raw pairs, N",
    "infidelity": "Allowed infidelity",
    "gate_error": "Gate error",
    "readout_error": "Readout error",
    "memories": "Memories",
    "deadline": "Deadline in seconds, T",
    "attempt_time": "Time of an attempt, in seconds",
    "attempt_success": "Success probability of an attempt",
    "t1": "Relaxation time t1, in seconds",
    "t2": "Coherence time t2, in seconds",
    "delay": "Delay, in seconds",
}
# For names that come from a user or a file, which must not be read as mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def palette(count: int) -> list[Any]:
    if count <= MOST_COLOURS:
        return list(_PALETTE[:count])
    return [colormaps["viridis"](0.9 * index / (count - 1)) for index in range(count)]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
    return ax


def finish(ax: Axes, x_label: str, y_label: str, **legend: Any) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.grid(color="0.92")
    for text in ax.legend(fontsize="small", **legend).get_texts():
        text.set(**PLAIN)
    return ax
