"""Place a contour: the tilt s and the number L of angles. Any contour gives a true sum, so nothing here has a
derivative.

Both follow from the Chernoff bound B(s) = G(e^s) e^(-s edge) on a grid of s. The terms of the sum are of the
size B(s), and its aliases are at most B(s') e^(-|s - s'| L), for one s' on either side of s.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpur._core.pytree import choose
from jaxpur._numerics.lanes import across, column, first_where, last_where, once, pick
from jaxpur._numerics.logs import LOG_INFINITESIMAL, LOG_ZERO, PAST_POLE
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._tails.parts import Sum
from jaxpur._tails.tilting import log_mgfs

BLOCK = 16
ROUNDING = 2.0**-53
_POINTS = 16
_MOST_ZOOMS = 40
# Beyond this, a derivative's terms would overflow while the value's underflow.
_WIDEST_SPREAD = 300.0
# A nearly certain cost has a saddle point far below where its moments would put it.
_LARGEST_FIRST = 64.0
_LONGEST = 2.0**49
# How far above its tail a well-fitted Chernoff bound may lie. Far out this grows, as for a normal law.
_LOG_LOOSENESS = math.log(1e3)
# Each alias, and the arcs that are left out, stay this far below the tolerance.
LOG_MARGIN = math.log(10)
# A derivative may have a hundred times the relative error of a value.
_LOG_DERIVATIVE_ALLOWANCE = math.log(100)


class Tolerance(NamedTuple):
    """The error that a part may have in each row, as a share of its probability."""

    log_absolute: Array  # (2, Q) what is negligible in failure, and in success.
    log_relative: Array

    def given(self, log_failure: Array, log_success: Array) -> Array:
        """(Q,): for a part that has these tails."""
        return xp.minimum(
            xp.maximum(self.log_absolute[0], self.log_relative + log_failure),
            xp.maximum(self.log_absolute[1], self.log_relative + log_success),
        )

    def expecting(self, upper: Array, log_bound: Array) -> Array:
        """The same, while the tail on one side is known only by its Chernoff bound."""
        log_tail = log_bound - _LOG_LOOSENESS - xp.log(1 - log_bound / 50) / 2
        return self.given(xp.where(upper, log_tail, -1.0), xp.where(upper, -1.0, log_tail))


class Contour(NamedTuple):
    s: Array  # Positive for Pr(total > slack), negative for Pr(total ≤ slack).
    blocks: Array  # L = 2 × BLOCK × blocks. The lower half of the circle mirrors the upper.
    summed: Array  # (Q,) the rows that need the sum, and that it serves.
    log_bound: Array  # (Q,) on the tail.
    log_error: Array  # (Q,) that each alias stays below, and so must the arcs that are left out.
    log_cutoff: Array  # Terms with a smaller log |Π φ| are negligible.
    log_spread: Array  # How much larger than the terms those of a derivative can be.


class _Grid(NamedTuple):
    low: Array  # The range of |s| to try next.
    high: Array
    going: Array
    zooms: Array
    sizes: Array  # (points,) of s.
    log_mgfs: Array  # (C + 1, points)
    log_spreads: Array  # (points,)


class _Row(NamedTuple):
    """The row that a contour is fitted to."""

    powers: Array  # (C + 1,)
    slack: Array
    mean: Array
    variance: Array
    tolerance: Tolerance

    @property
    def upper(self) -> Array:
        return self.mean <= self.slack + 0.5

    def log_bounds(self, grid: _Grid, edge: Array) -> Array:
        s = xp.where(self.upper, grid.sizes, -grid.sizes)
        return once(sum(map(xp.multiply, self.powers, grid.log_mgfs)) + grid.log_spreads - s * edge)


def place(total: Sum, lead_row: Array, wanted: Array, tolerance: Tolerance, differentiating: bool) -> Contour:
    """A contour that suits the row `lead_row`, and serves as many of the `wanted` rows as it can."""
    total, tolerance = lax.stop_gradient((total, tolerance))
    every_power = xp.concatenate([xp.ones_like(total.powers[:, :1]), total.powers], axis=1)
    powers, slack = pick(every_power, lead_row), pick(total.slack, lead_row)
    mean, variance = (powers * total.means).sum(axis=0), (powers * total.variances).sum(axis=0)
    own = Tolerance(pick(tolerance.log_absolute.swapaxes(0, 1), lead_row), tolerance.log_relative)

    row = _Row(powers, slack, mean, variance, own)
    upper, sign = row.upper, xp.where(row.upper, 1.0, -1.0)
    grid = _fitted_grid(total, row, wanted.any(axis=0), differentiating)

    bounds = row.log_bounds(grid, slack + upper)
    lowest = bounds.min(axis=0)
    log_tolerance = own.expecting(upper, xp.minimum(lowest, 0.0))
    # Rounding grows with the terms, and with their phases.
    log_rounding = xp.log(ROUNDING * (10 + mean / xp.sqrt(variance + 1) / 10))
    allowed = bounds <= lowest + xp.clip(log_tolerance - lowest - log_rounding, 1.0, 8.0)
    heights = bounds - xp.minimum(log_tolerance - LOG_MARGIN, lowest - 4)
    places, length = _shortest(
        grid.sizes, heights, heights[0] - bounds[0], allowed, xp.where(upper, _LONGEST, slack + 1)
    )

    # Every row's bound at the tilt, inside it, outside it, and where the lead_row's is least.
    places = xp.concatenate([places, bounds.argmin(axis=0)[None]])
    columns = xp.concatenate([grid.sizes[None], grid.log_spreads[None], grid.log_mgfs]).swapaxes(0, 1)
    sizes, spreads, *logs = pick(columns[:, :, None], places)
    rows = sum(every_power[:, c] * logs[c][:, None] for c in range(len(logs)))
    rows = rows + (spreads[:, None] - sign * sizes[:, None] * (total.slack + upper))
    at_tilt, inside, outside, least = once(rows)
    log_bound = xp.minimum(xp.minimum(least, at_tilt), 0.0)
    log_error = once(tolerance.expecting(upper, log_bound) - LOG_MARGIN)
    inner = xp.fmin(-log_error / sizes[0], _length(inside - log_error, sizes[0] - sizes[1]))
    outer = xp.fmin(
        xp.where(upper, xp.inf, total.slack + 1), _length(outside - log_error, sizes[2] - sizes[0])
    )
    lengths = once(xp.maximum(inner, outer))
    rounds_well = (at_tilt + log_rounding < log_error + LOG_MARGIN) | (column(len(wanted)) == lead_row)
    summed = wanted & (log_bound > log_error) & rounds_well
    summed = once(summed & (lengths <= xp.minimum(3 * length + 2 * BLOCK, _LONGEST)))
    blocks = xp.ceil(xp.where(summed, lengths, 1.0).max(axis=0) / (2 * BLOCK))
    log_cutoff = xp.where(summed, log_error - at_tilt, 0.0).min(axis=0)
    # Past a pole nothing is summed, and any tilt below it will do.
    s = sign * xp.where(summed.any(axis=0), sizes[0], 1e-100)
    return Contour(s, xp.maximum(blocks, 1), summed, log_bound, log_error, log_cutoff, spreads[0])


def _fitted_grid(total: Sum, row: _Row, active: Array, differentiating: bool) -> _Grid:
    """Zoom in or out until the grid spans the s whose bounds are of use, or one of them is negligible."""
    # Half a step inside the edge, so that the bound has a minimum even for the cheapest outcome.
    upper, middle = row.upper, row.slack + 0.5

    def zoom(grid: _Grid) -> _Grid:
        sizes = grid.low + (grid.high - grid.low) * (column(_POINTS) + 1) / _POINTS
        logs, largest = log_mgfs(total, xp.where(upper, sizes, -sizes))
        spreads = _log_spreads(total, upper, logs, largest) if differentiating else grid.log_spreads
        new = grid._replace(sizes=sizes, log_mgfs=logs, log_spreads=spreads)
        lowest = xp.minimum(row.log_bounds(new, row.slack + upper).min(axis=0), 0.0)
        depth = lowest - row.tolerance.expecting(upper, lowest) + LOG_MARGIN
        low, high, fits = _next_range(grid, sizes, row.log_bounds(new, middle), xp.maximum(depth, 6.0))
        going = ~fits & (depth > 0) & (grid.zooms < _MOST_ZOOMS)
        return choose(grid.going, new._replace(low=low, high=high, going=going, zooms=grid.zooms + 1), grid)

    low, high = _first_range(row.mean, row.variance, middle, _LOG_LOOSENESS - row.tolerance.log_relative)
    # Far from the edge a small tilt settles the matter, and keeps clear of the poles.
    depth = LOG_MARGIN + xp.maximum(-row.tolerance.expecting(upper, LOG_ZERO), 1)
    enough = 8 * depth / xp.abs(middle - row.mean)
    low, high = xp.where(enough < high, 0.0, low), xp.minimum(enough, high)
    zeros = xp.zeros((len(row.powers), _POINTS, len(low)))
    start = _Grid(low, high, active, 0 * low, zeros[0] + 1, zeros, zeros[0])
    return lax.while_loop(lambda grid: grid.going.any(), zoom, start)


def _log_spreads(total: Sum, upper: Array, logs: Array, largest: Array) -> Array:
    """A derivative's law has one more attempt at a node, or one draw replaced by any other choice."""
    spreads = xp.where(upper, largest, -logs[1:].min(axis=0)) - _LOG_DERIVATIVE_ALLOWANCE - total.log_gain
    spreads = xp.where(spreads < _WIDEST_SPREAD, spreads, PAST_POLE)
    # A part that exists only as a derivative needs none of its own.
    return xp.where(total.log_gain < -LOG_INFINITESIMAL / 2, xp.maximum(spreads, 0.0), 0.0)


def _first_range(mean: Array, variance: Array, edge: Array, depth: Array) -> tuple[Array, Array]:
    """Where a gamma law with these moments would have its bound within e^depth of the least."""
    mean, variance = mean + 1e-100, variance + 1e-100
    pole = mean / variance
    saddle = xp.abs(1 - mean / edge) * pole
    radius = 1.2 * xp.sqrt(2 * depth / variance) * mean / edge
    # With few draws the law is skewed, and reaches further towards its pole.
    skewed = (mean <= edge) & (radius > pole / 8)
    high = xp.maximum(saddle + radius, skewed * xp.minimum(saddle + 2 * radius, 1.2 * pole))
    return xp.where(high < _LARGEST_FIRST, xp.maximum(saddle - radius - depth / edge, 0.0), 0.0), xp.minimum(
        high, _LARGEST_FIRST
    )


def _next_range(grid: _Grid, sizes: Array, bounds: Array, depth: Array) -> tuple[Array, Array, Array]:
    """Where the convex `bounds` lie within `depth` of their least, and whether the grid fits that range."""
    lowest = bounds.min(axis=0)
    heights = xp.where(bounds < PAST_POLE / 1e20, bounds - xp.minimum(lowest, 0.0), xp.inf)
    # If all lie above the bound at s = 0, the least is before the first.
    beyond = column(_POINTS) > xp.where(lowest < 0, bounds.argmin(axis=0), -1)
    before, after = last_where(~beyond & (heights > depth)), first_where(beyond & (heights > depth))
    width = grid.high - grid.low
    open_below = (before < 0) & (grid.low > 0) & ((heights[0] < 0.6 * depth) | beyond[0])
    open_above = (after == _POINTS) & ((heights[-1] < 0.6 * depth) | ~beyond[-1])
    low = xp.where(
        open_below, xp.maximum(grid.low - 7 * width, 0.0), grid.low + width * (before + 1) / _POINTS
    )
    high = xp.where(
        open_above, grid.high + 7 * width, grid.low + width * xp.minimum(after + 1, _POINTS) / _POINTS
    )
    return low, high, ~open_below & ~open_above & (after - before >= _POINTS // 2)


def _shortest(
    sizes: Array, heights: Array, at_zero: Array, allowed: Array, enough: Array
) -> tuple[Array, Array]:
    """The places of the tilt, and of the inner and the outer s', that make L least; and that L.

    `heights` are those of the bounds above the tolerance. A circle of length `enough` has no outer alias.
    """
    sides = np.array([-1.0, 1.0])[:, None, None]
    inner, outer = across(xp.minimum, _length(heights[:, None, None], sides * (sizes[:, None, None] - sizes)))
    lengths = xp.maximum(xp.minimum(inner, at_zero / sizes), xp.minimum(outer, enough))
    lengths = once(xp.where(allowed, lengths, xp.inf))
    # `argmin` would work out the lengths again, one lane at a time.
    least = lengths.min(axis=0)
    best = xp.minimum(first_where(lengths <= least + 1e-9 * xp.abs(least)), _POINTS - 1)
    others = _length(heights, sides * (sizes - pick(sizes, best))).argmin(axis=1)
    return xp.concatenate([best[None], others]), least


def _length(height: Array, gap: Array) -> Array:
    return xp.where(gap > 0, height / gap, xp.inf)
