"""Add up a function over the circle's blocks of angles, but for arcs that a bound shows to be negligible.

The blocks of all the lanes go in one flat list, so a lane with a long circle gets the whole width of the kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array
from jaxpur._core.lanes import column, first_where, pick, take_lanes

ARCS = 32
# Up to here, comparing every pair of lanes is quicker than a binary search.
_FEW_LANES = 256


class Budget(NamedTuple):
    """The work after which a circle is given up."""

    blocks: Array
    probes: Array


class _Walk(NamedTuple):
    position: Array  # The first block that is neither summed nor ruled out.
    head: Array  # This many blocks from there are summed without a test.
    reach: Array  # How many more the next arcs cover.
    spent: Array  # Blocks.
    probes: Array
    sums: Any


def integrate(
    integrand: Callable[[Any, Array], Any],
    operands: Any,
    zeros: Any,
    probe: Callable[[Array, Array], tuple[Array, Array]],
    blocks: Array,
    head: Array,
    budget: Budget,
) -> tuple[Any, Array]:
    """`zeros` + Σ `integrand(a lane's operands, block)` over its `blocks`, and whether that was finished.

    `probe(starts, widths)` says of some arcs whether they are negligible throughout, and at their middles.
    """

    def going(walk: _Walk) -> Array:
        return (walk.position < blocks) & (walk.probes < budget.probes)

    def advance(walk: _Walk) -> _Walk:
        ends = jnp.minimum(_arc_ends(walk.position + walk.head, walk.reach, blocks), blocks)
        starts, widths = ends[:-1], jnp.diff(ends, axis=0)
        negligible, quiet = probe(starts, widths)
        # A wide arc that is quiet in the middle may hide a narrow peak, so it gets arcs of its own.
        doubtful = ~negligible & quiet & (widths > 2 + (walk.spent + walk.head) / 8)
        stop = first_where(doubtful)
        lengths = jnp.where(negligible | doubtful, 0.0, widths)
        affordable = going(walk) & (walk.spent + walk.head + lengths.sum(axis=0) <= budget.blocks)
        lengths = jnp.concatenate([walk.head[None], jnp.where(column(ARCS) < stop, lengths, 0.0)]) * affordable
        return _Walk(
            position=jnp.where(affordable, pick(ends, stop), walk.position),
            head=0 * walk.head,
            reach=jnp.where(stop < ARCS, 8 * pick(widths, stop), jnp.minimum(64 * walk.reach, blocks)),
            spent=walk.spent + lengths.sum(axis=0),
            probes=jnp.where(affordable, walk.probes + 1, budget.probes),
            sums=_add_runs(integrand, operands, walk.sums, jnp.concatenate([walk.position[None], starts]), lengths),
        )

    zero = jnp.zeros_like(blocks)
    start = _Walk(zero, jnp.minimum(head, blocks), blocks, zero, zero, zeros)
    end = jax.lax.while_loop(lambda walk: going(walk).any(), advance, start)
    return end.sums, end.position >= blocks


def _arc_ends(start: Array, reach: Array, blocks: Array) -> Array:
    """Arcs that widen geometrically from one block, and then keep their width."""
    half, index = ARCS // 2, column(ARCS + 1)
    widest = jnp.maximum(jnp.minimum(reach, blocks - start) - ARCS, 0) / (half + 1)
    extra = jnp.where(index < half, jnp.exp(jnp.log(1 + widest) * (index / half)) - 1, widest * (index - half + 1))
    # A step at a half could round differently in two copies that XLA makes of this.
    return start + index + jnp.floor(extra + 0.4321)


def _add_runs(integrand: Callable[[Any, Array], Any], operands: Any, sums: Any, starts: Array, lengths: Array) -> Any:
    """Add the runs of `lengths` blocks from `starts`, a kernel's width of blocks at a time."""
    runs, lanes = lengths.shape
    run_ends = np.tri(runs) @ lengths
    lane_ends = jnp.cumsum(run_ends[-1])
    run_ends += lane_ends - run_ends[-1]
    shifts = starts + lengths - run_ends
    method = "compare_all" if lanes <= _FEW_LANES else "scan"

    def add_tile(tile: Array, sums: Any) -> Any:
        place = (tile * lanes + jnp.arange(lanes)).astype(float)
        lane = jnp.searchsorted(lane_ends, place, side="right", method=method)
        run = (take_lanes(run_ends, lane) <= place).sum(axis=0)
        block = place + shifts.at[run, lane].get(mode="clip")
        terms = integrand(take_lanes(operands, lane), block)
        return jax.tree.map(lambda old, new: old.at[..., lane].add(new, mode="drop"), sums, terms)

    return jax.lax.fori_loop(0, jnp.ceil(lane_ends[-1] / lanes).astype(int), add_tile, sums)
