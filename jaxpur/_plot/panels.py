"""A whole sweep as one figure, with a panel for each combination that a single picture cannot show."""

import math
import textwrap
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from xarray import Dataset

from jaxpur._core.display import number, time_text
from jaxpur._decay.timing import delay_used
from jaxpur._links.channels import link
from jaxpur._plans.plan import Plan, instruction, mix
from jaxpur._plot.plans import consumption, hull, production
from jaxpur._plot.selection import ALONG, along, limit_of, varying
from jaxpur._plot.style import MOST_COLOURS, PLAIN
from jaxpur._plot.sweeps import gain, rates, yields
from jaxpur._plot.throughput import throughput, throughput_axes
from jaxpur._sweep.failed_points import is_marked
from jaxpur._sweep.grid import AXES, TIMES
from jaxpur._sweep.named_menus import named_menu
from jaxpur._sweep.strategies import best_mix, timing_of

MOST_PANELS = 36
_PANEL_INCHES = (4.6, 3.5)
# Titles leave these values out.
_IDEAL = {"gate_error": 0, "readout_error": 0, "delay": 0, "t1": math.inf}


def usual_kind(data: Dataset) -> str:
    finite = any(name in data for name in ("exact", "lower", "upper"))
    if finite and data.sizes.get(limit_of(data), 0) > 1:
        return "yields"
    if not set(varying(data, [])) & set(ALONG):
        return "hull"
    return "throughput" if "throughput" in data else "rates"


def panels(data: Dataset, kind: str, apart: bool = False) -> Figure:
    """`kind` is the name of a function of `jaxpur.plot`. A few targets share a panel, unless set `apart`."""
    draw, drawn = _picture(data, kind)
    if not apart and _targets_fit(data, kind, drawn):
        drawn = [*drawn, "target"]
    extra = varying(data, drawn)
    shape = [data.sizes[name] for name in extra]
    count = math.prod(shape)
    if count > MOST_PANELS:
        raise ValueError(
            f"a panel for each {' and '.join(extra)} makes {count}, and the most is {MOST_PANELS}; "
            f"choose values, as in --select {extra[-1]}={data[extra[-1]].values[0]}"
        )
    columns = (
        shape[-1] if len(shape) > 1 and shape[-1] <= 6 else count if count <= 3 else math.ceil(count**0.5)
    )
    rows = math.ceil(count / columns)
    size = (6.4, 4.8) if count == 1 else (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1])
    figure = Figure(size, layout="constrained")
    for place, index in enumerate(np.ndindex(*shape), 1):
        one = data.isel(dict(zip(extra, index, strict=True)))
        ax = figure.add_subplot(rows, columns, place)
        draw(one, ax)
        ax.set_title(_wrapped(_describe(one, extra), 50), fontsize="medium", **PLAIN)
    _share_legend(figure)
    title = _describe(data, [name for name in AXES if name in data.coords and data[name].size == 1])
    title += f", {data.attrs.get('protocols', '').replace(' ', ' + ')}".rstrip(", ")
    title += ", infidelity per pair" if data.attrs.get("per_pair") else ""
    figure.suptitle(_wrapped(title, int(11 * size[0])), fontsize="medium", **PLAIN)
    return figure


def _targets_fit(data: Dataset, kind: str, drawn: list[str]) -> bool:
    """Whether the picture is one of curves, with colours enough for all the targets."""
    colours = data.sizes.get("target", 1) * (data.sizes.get("strategy", 1) if kind == "yields" else 1)
    return kind != "gain" and "strategy" in drawn and colours <= MOST_COLOURS


def _share_legend(figure: Figure) -> None:
    """One legend below the panels, if theirs all say the same."""
    legends = [legend for ax in figure.axes if (legend := ax.get_legend())]
    labels = {tuple(text.get_text() for text in legend.get_texts()) for legend in legends}
    if len(legends) < 2 or len(labels) > 1:
        return
    (names,), handles = labels, [handle for handle in legends[0].legend_handles if handle]
    columns = int(figure.get_figwidth() / (0.7 + 0.065 * max(map(len, names))))
    shared = figure.legend(
        handles, names, loc="outside lower center", ncols=max(columns, 1), fontsize="small"
    )
    for text in shared.get_texts():
        text.set(**PLAIN)
    for legend in legends:
        legend.remove()


def _picture(data: Dataset, kind: str) -> tuple[Callable[[Dataset, Axes], object], list[str]]:
    """How to draw one panel, and the dimensions that it shows."""
    if kind == "yields":
        return yields, [limit_of(data), "strategy"]
    if kind == "rates":
        return rates, [along(data), "strategy"]
    if kind == "gain":
        return gain, [along(data), limit_of(data), "strategy"]
    if kind == "throughput":
        drawn = throughput_axes(data)
        return throughput, drawn if len(drawn) > 1 else [*drawn, "strategy"]
    needed = {"hull": ["weights"], "production": ["weights", "pool"], "consumption": ["weights", "exact"]}[
        kind
    ]
    if missing := [name for name in needed if name not in data]:
        raise ValueError(f"a picture of the {kind} needs a sweep with {' and '.join(missing)}")

    def draw(point: Dataset, ax: Axes) -> None:
        if any(is_marked(point[name]).any() for name in needed):
            _say("this point could not be computed", ax)
        elif not (plan := _stored_plan(point)).feasible:
            _say(instruction(plan), ax)
        elif not point["weights"].any():
            _say(f"no output can be promised: the {limit_of(point)} is too small for this risk", ax)
        elif kind == "hull":
            hull(plan, ax)
        elif point["strategy"].item() == "scheduled":
            _say(f"the {kind} is drawn for a random mix, and a schedule is none; its hull can be drawn", ax)
        elif kind == "production":
            production(plan, point["pool"].item(), ax)
        else:
            consumption(plan, point["exact"].item(), ax)

    return draw, []


def _wrapped(title: str, width: int) -> str:
    """Lines break only after commas, so that a name stays with its value."""
    glued = ", ".join(part.replace(" ", "\xa0") for part in title.split(", "))
    return textwrap.fill(glued, width, break_on_hyphens=False).replace("\xa0", " ")


def _say(text: str, ax: Axes) -> None:
    ax.text(0.5, 0.5, textwrap.fill(text, 40), ha="center", va="center", **PLAIN)
    ax.set_axis_off()


def _stored_plan(point: Dataset) -> Plan:
    """The plan at one point: its stored weights, on the menu that its inputs give."""
    given = {name: point[name].item() for name in AXES if name in point.coords}
    source = link(given["channel"], given.get("link_fidelity"), noise=given.get("noise"))
    families, rounds, target = point.attrs["protocols"].split(), point.attrs["rounds"], given["target"]
    hardware = given["gate_error"], given["readout_error"], timing_of(given), given.get("memories")
    menu = named_menu(families, source, target, rounds, *hardware)
    weights = point["weights"].values.ravel()
    # With no weights the target is out of reach, and the best plan says why.
    return mix(menu, weights, target) if weights.any() else best_mix(menu, target)


def _describe(data: Dataset, names: list[str]) -> str:
    words = []
    for name in names:
        value = data[name].item()
        if isinstance(value, str):
            words.append(value)
        elif value != _IDEAL.get(name) or len(names) == 1:
            shown = f"{value:,}" if name == "pool" else time_text(value) if name in TIMES else number(value)
            words.append(f"{name} {shown}{_rounding(data) if name == 'delay' else ''}")
    return ", ".join(words).replace("_", " ")


def _rounding(data: Dataset) -> str:
    """What the one delay of `data` was rounded up to."""
    delay = data["delay"].item()
    used = {time_text(seconds) for seconds in delay_used(delay, data["attempt_time"].values).flat}
    if used == {time_text(delay)}:
        return ""
    return f" rounded up to {used.pop() if len(used) == 1 else 'whole attempts'}"
