"""Add up a function over the circle's blocks of angles, but for arcs that a bound shows to be negligible.

An arc is cut into smaller ones, each of which is dropped, summed, or kept to be cut again. The arcs and the
blocks of all the lanes go in flat lists, so a lane with a long circle gets the whole width of the kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpur._numerics.lanes import add_to_lanes, column, once, running_total, take_lanes
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, with_stand_in, xp

_ARCS = 32
# The work of cutting an arc, in blocks. A shorter arc than this is simply summed.
_CUT = 3
# Room on the stack for going deep, beyond which it takes one arc at a time.
_RESERVE = 16 * _ARCS
# A CPU's kernels have at most this many lanes. Wider ones gain by trading spare work for fewer launches.
FEW_LANES = 256


class _Search(NamedTuple):
    stack: Array  # (4, room): each arc's lane, first block and width, and how many like it there may be.
    size: Array
    spent: Array  # (2,) in blocks, then the same for the arcs that were given up.
    sums: Any


def integrate(
    integrand: Callable[[Any, Array], Any],
    probe: Callable[[Any, Array, Array], tuple[Array, Array]],
    operands: tuple[Any, Any],
    zeros: Any,
    blocks: Array,
    budget: Array,
) -> tuple[Any, Array, Array]:
    """`zeros` + Σ `integrand(operands[0], block)` over each lane's `blocks`.

    Also returns whether the `budget` allowed that, and the work that it took.

    `probe(operands[1], starts, widths)` says of some arcs whether they are negligible throughout, and whether
    they are so at their middles.
    """
    lanes = len(blocks)
    room = (_ARCS + 1) * lanes + _RESERVE

    def advance(search: _Search) -> _Search:
        count = xp.minimum(xp.clip((room - _RESERVE - search.size) // _ARCS, 1, lanes), search.size)
        size = search.size - count
        lane, start, width, alike = lax.dynamic_slice_in_dim(search.stack, size, lanes, axis=1)
        lane = lane.astype(int)
        probed, left = take_lanes(
            (operands[1], xp.where(search.spent[1] > 0, -1.0, budget - search.spent[0])), lane
        )
        ends = once(start + _cuts(xp.where((xp.arange(lanes) < count) & (left >= 0), width, 0.0), start == 0))
        starts, widths = ends[:-1], xp.diff(ends, axis=0)
        negligible, quiet = probe(probed, starts, widths)
        # A wide arc that is quiet in the middle may hide a narrow peak.
        doubtful = ~negligible & quiet & (widths > _CUT)
        lengths = xp.where(negligible | doubtful, 0.0, widths)
        cuts = doubtful.sum(axis=0)
        work = lengths.sum(axis=0) + _CUT * cuts
        # Knuth's estimate of a tree's size tells a hopeless circle early.
        affordable = work * xp.maximum(alike / 8, 1) <= xp.maximum(left, 0)

        def push() -> Array:
            kept = doubtful & affordable
            places = size + (running_total(kept) + running_total(cuts * affordable) - cuts).astype(int) - 1
            arcs = xp.stack(xp.broadcast_arrays(lane * 1.0, starts, widths, alike * cuts))
            return at(search.stack)[:, xp.where(kept, places, room)].set(arcs, mode="drop")

        pushed = (cuts * affordable).sum()
        return _Search(
            stack=lax.cond(pushed > 0, push, lambda: search.stack),
            size=size + pushed,
            spent=add_to_lanes(search.spent, lane, work * xp.stack([affordable, ~affordable])),
            sums=_add_stretches(integrand, operands[0], search.sums, lane, starts, lengths * affordable),
        )

    circles = xp.stack([xp.arange(lanes), 0 * blocks, blocks, 0 * blocks + 1])
    start = _Search(
        xp.pad(circles, ((0, 0), (0, room - lanes))),
        lanes * (blocks > 0).any(),
        xp.zeros((2, lanes)),
        zeros,
    )
    end = lax.while_loop(lambda search: search.size > 0, advance, start)
    return end.sums, (end.spent[1] == 0) & (end.spent[0] <= budget), end.spent[0]


def _cuts(width: Array, from_peak: Array) -> Array:
    """The ends of equal arcs; from the peak at angle 0, the first half widen from one block instead."""
    half, index = _ARCS // 2, column(_ARCS + 1)
    spare = xp.maximum(width - _ARCS, 0)
    widest = spare / (half + 1)
    widening = xp.where(
        index < half, xp.exp(xp.log(1 + widest) * (index / half) ** 2) - 1, widest * (index - half + 1)
    )
    # A step at a round number could round differently in two copies that XLA makes of this.
    return xp.minimum(
        index + xp.floor(xp.where(from_peak, widening, spare * (index / _ARCS)) + 0.4321), width
    )


def _add_stretches(
    integrand: Callable[[Any, Array], Any],
    operands: Any,
    sums: Any,
    owners: Array,
    starts: Array,
    lengths: Array,
) -> Any:
    """Add the stretches of `lengths` blocks from `starts` to the lanes `owners`, a tile at a time."""
    lanes = len(owners)
    stretch_ends = running_total(lengths)
    arc_ends = running_total(stretch_ends[-1])
    stretch_ends = stretch_ends + (arc_ends - stretch_ends[-1])
    shifts = starts + lengths - stretch_ends
    width = _tile_width(lanes, arc_ends[-1])
    # As a loop, a binary search would take four launches for each halving.
    method = "compare_all" if lanes <= FEW_LANES else "scan_unrolled"

    def add_tile(tile: Array, sums: Any) -> Any:
        place = (tile * width + xp.arange(width)).astype(float)
        arc = xp.searchsorted(arc_ends, place, side="right", method=method)
        ends, lane = take_lanes((stretch_ends, owners), arc)
        block = place + at(shifts)[(ends <= place).sum(axis=0), arc].get(mode="clip")
        terms = integrand(take_lanes(operands, lane), block)
        lane = xp.where(arc < lanes, lane, lanes)
        return jax.tree.map(lambda old, new: add_to_lanes(old, lane, new), sums, terms)

    return lax.fori_loop(0, xp.ceil(arc_ends[-1] / width).astype(int), add_tile, sums)


@with_stand_in
def _tile_width(lanes: int, blocks: Array) -> int:
    """A kernel's width cannot depend on the number of blocks."""
    return lanes
