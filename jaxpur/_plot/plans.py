"""Pictures of one plan: where it lies on its menu's hull, and its distributions."""

import itertools
import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpur._core.boundary import public
from jaxpur._core.checks import MAX_ENTRIES, MAX_POOL, check_size
from jaxpur._core.display import SMALL_ERROR, number, percentage
from jaxpur._distributions.consumption import consumption as consumption_law
from jaxpur._distributions.normal import normal_consumption
from jaxpur._distributions.production import production as production_law
from jaxpur._plans.plan import Plan, check_plan, instruction
from jaxpur._plot.scales import label_as_fidelities
from jaxpur._plot.style import BLUE, GREY, ORANGE, axes_or_new, finish

# Costs grow geometrically, so costlier protocols would squeeze the ones that matter into a corner.
_COST_SHOWN = 3.0
_MOST_NUMBERED = 16
_LONGEST_NAME = 36
# A distribution is drawn without this much of its mass at either end.
_HIDDEN_MASS = 1e-4
_MOST_BARS = 80


@public
def hull(plan: Plan, ax: Axes | None = None) -> Axes:
    """The convex hull of a menu's fidelities and costs, with the plan's mix on it.

    Protocols that cost over three times the costliest one in use are left out. For a target within 1e-6 of 1,
    the axis is logarithmic in the error, so that mixes lie on curves.

    Args:
        plan: One feasible plan, of shape `()`.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> ax = jp.plot.hull(jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9))
    >>> ax.get_xlabel()
    'Fidelity'
    """
    _check_one(plan)
    menu, weights = plan.menu, np.asarray(plan.weights)
    points = np.column_stack([menu.fidelity, menu.cost])
    used = weights > 0
    cost = points[:, 1]
    shown = np.flatnonzero((np.asarray(menu.rate) > 0) & (cost <= _COST_SHOWN * cost[used].max()))
    target, by_error = float(plan.target), 0 < 1 - plan.target < SMALL_ERROR
    if by_error:
        # An error below this has been lost in the fidelity's rounding.
        points[:, 0] = np.maximum(1 - points[:, 0], 1e-17)
    mixed = weights[used] @ points[used]
    path = _finely if by_error else np.asarray

    ax = axes_or_new(ax)
    ax.fill(*path(_outline(points[shown])).T, facecolor=(BLUE, 0.12), edgecolor=BLUE, label="all mixes")
    ax.plot(*points[shown].T, "o", color=BLUE, label="protocols, by index in the menu")
    ax.plot(*path(points[used]).T, color=ORANGE, linewidth=2)
    for k in np.flatnonzero(used):
        name = textwrap.shorten(menu.names[k], _LONGEST_NAME, placeholder=" …")
        ax.plot(*points[k], "o", color=ORANGE, label=f"{k}: {percentage(weights[k])} {name}")
    place, label = (1 - target, f"target {number(target)}") if by_error else (target, "target")
    ax.axvline(place, color=GREY, linestyle=":", label=label)
    ax.plot(*mixed, "*", color="black", markersize=13, label=f"plan, rate {float(plan.rate):.4g}")
    _number_points(ax, points, shown if len(shown) <= _MOST_NUMBERED else np.flatnonzero(used))
    ax.margins(0.1)
    if by_error:
        ax.set_xscale("log")
        label_as_fidelities(ax.xaxis)
    return finish(ax, "Fidelity", "Cost in raw pairs per output", loc="upper left")


@public
def consumption(plan: Plan, outputs: int, ax: Axes | None = None) -> Axes:
    """The distribution of the raw pairs that the outputs use, beside its normal approximation.

    It leaves out 1e-4 of the mass at each end, and stops ten standard deviations above the mean.

    Args:
        plan, outputs: One feasible plan, of shape `()`, and one number of outputs.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> ax = jp.plot.consumption(jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9), outputs=30)
    >>> ax.get_xlabel()
    'Raw pairs used for 30 outputs'
    """
    _check_one(plan)
    outputs = check_size("outputs", outputs, 0, int(MAX_POOL))
    mean, variance = map(float, normal_consumption(plan, outputs))
    # By Chebyshev's inequality at most 1% of the mass lies further out, and usually far less.
    size = math.ceil(mean + 10 * math.sqrt(variance)) + 2
    if size > MAX_ENTRIES:
        raise ValueError(f"{outputs} outputs use about {mean:.3g} raw pairs, too many to draw; ask for fewer")
    law = np.asarray(consumption_law(plan, outputs, size))
    ax = axes_or_new(ax)
    counts, spacing = _draw_law(ax, law)
    if variance > 0:
        x = np.linspace(counts[0], counts[-1], 400)
        density = np.exp(-((x - mean) ** 2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        ax.plot(x, spacing * density, color=ORANGE, label="normal approximation")
    return finish(ax, f"Raw pairs used for {outputs:,} output{'s' * (outputs != 1)}", "Probability")


@public
def production(plan: Plan, pool: int, ax: Axes | None = None) -> Axes:
    """The distribution of the outputs made, but for 1e-4 of its mass at each end, beside rate × pool.

    Args:
        plan, pool: One feasible plan, of shape `()`, and one number of raw pairs.
        ax: The Axes to draw on and return, or None for a new figure.

    >>> ax = jp.plot.production(jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9), pool=200)
    >>> ax.get_xlabel()
    'Outputs from 200 raw pairs'
    """
    _check_one(plan)
    law = np.asarray(production_law(plan, pool))
    pool = len(law) - 1
    ax = axes_or_new(ax)
    _draw_law(ax, law)
    ax.axvline(float(plan.rate) * pool, color=ORANGE, linestyle="--", label="rate × pool")
    return finish(ax, f"Outputs from {pool:,} raw pair{'s' * (pool != 1)}", "Probability")


def _check_one(plan: Plan) -> None:
    check_plan("plan", plan)
    if plan.shape:
        raise ValueError(f"a picture shows one plan, got a batch of shape {plan.shape}; index it first")
    if not plan.feasible:
        raise ValueError(f"there is no plan to draw: {instruction(plan)}")


def _outline(points: np.ndarray) -> np.ndarray:
    """The closed convex hull, by Andrew's monotone chain. Qhull would merge errors that are far below 1."""
    rising, outline = sorted(map(tuple, points)), []
    for side in (rising, rising[::-1]):
        chain: list[tuple[float, ...]] = []
        for x, y in side:
            while len(chain) > 1:
                (x0, y0), (x1, y1) = chain[-2:]
                if (x0 - x1) * (y - y1) < (y0 - y1) * (x - x1):
                    break
                chain.pop()
            chain.append((x, y))
        outline += chain
    return np.array(outline)


def _finely(corners: np.ndarray) -> np.ndarray:
    """The straight lines between `corners`, in steps that are short on a logarithmic axis of their x."""
    pieces = [corners[:1]]
    for start, end in itertools.pairwise(corners):
        x = np.geomspace(start[0], end[0], 100)
        share = (x - start[0]) / (end[0] - start[0]) if start[0] != end[0] else np.linspace(0, 1, len(x))
        pieces.append(np.column_stack([x, start[1] + share * (end[1] - start[1])]))
    return np.concatenate(pieces)


def _number_points(ax: Axes, points: np.ndarray, numbered: np.ndarray) -> None:
    # Joined menus repeat points, such as raw pairs.
    alike: dict[tuple[float, ...], list[str]] = {}
    for k in numbered:
        alike.setdefault(tuple(float(f"{value:.9g}") for value in points[k]), []).append(str(k))
    for (x, y), numbers in alike.items():
        ax.annotate(", ".join(numbers), (x, y), (5, -4), textcoords="offset points", va="top", size="small")


def _draw_law(ax: Axes, law: np.ndarray) -> tuple[np.ndarray, int]:
    """Draw the bulk of a law. Returns the counts shown and their spacing: costs are often all even."""
    total = np.cumsum(law)
    first, last = np.searchsorted(total, [_HIDDEN_MASS, total[-1] - _HIDDEN_MASS])
    possible = first + np.flatnonzero(law[first : last + 1] > 1e-6 * law.max())
    spacing = max(1, int(np.gcd.reduce(np.diff(possible))))
    counts = np.arange(possible[0], possible[-1] + 1, spacing)
    if len(counts) <= _MOST_BARS:
        ax.bar(counts, law[counts], width=0.8 * spacing, color=BLUE, label="exact")
    else:
        ax.fill_between(counts, law[counts], step="mid", color=BLUE, linewidth=0, label="exact")
    ax.set_ylim(0, 1.25 * law.max())
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    return counts, spacing
