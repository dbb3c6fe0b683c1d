"""A table with one row for each shift of each timed node that is needed, and the walk through its rows.

There are T nodes. A table ends in an axis of lanes and one of points. Lanes read different rows, so XLA can
vectorise only along the points.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._decay.closed_form import shift_count, shifts
from jaxpur._numerics.lanes import column, first_where, last_where, overwrite_row
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, is_numpy, lax, with_stand_in, xp

# A table up to these lengths takes 8 lanes, and 16 points, at a time. A longer one takes 4.
_SHORT_TABLE, _MEDIUM_TABLE = 300, 1000
# Only an accelerator has more lanes than this, and it takes them all at once.
_MOST_CPU_LANES = 256


class TimedParameters(NamedTuple):
    """The numbers of a `TimedGraph` that a law depends on smoothly."""

    accepted: Float[Array, "T 4 combinations *lanes"]
    rejected: Float[Array, "T combinations *lanes"]
    decay: Float[Array, "T 2 *lanes"]
    masses: Float[Array, "T 2 *lanes"]  # The fidelity and the error, which follow from the others.


class TimedNodes(NamedTuple):
    """A graph of `_decay/closed_form.py`. See `_tails/timed/laws.py`."""

    inputs: Int[Array, "T slots *lanes"]
    waits: Float[Array, " T *lanes"]
    retries: Float[Array, " T *lanes"]  # The least that a failed try costs.
    correlated: Bool[Array, " T *lanes"]  # Whether an output's error says anything of its cost.
    parameters: TimedParameters
    # For a deadline, if the cost is a time with one delay: the highest attempt success, and that delay.
    # Otherwise 1 and 0.
    quickest: Float[Array, "*lanes"]
    delay: Float[Array, "*lanes"]


class Schema(NamedTuple):
    """Where the rows lie. That is the same in every lane, so that one loop serves them all."""

    nodes: TimedNodes
    counts: Array  # (T,) rows of each node. Row 0 is an empty slot's.

    @property
    def starts(self) -> Array:
        counts = self.counts[:, 0]
        return 1 + xp.cumsum(counts) - counts

    @property
    def farthest(self) -> int:
        count, slots, _ = self.nodes.inputs.shape
        return min(count - 1, MAX_ROUNDS) * (slots - 1)

    @property
    def rows(self) -> int:
        count, slots, _ = self.nodes.inputs.shape
        return 1 + sum(int(shift_count(min(above * (slots - 1), self.farthest))) for above in range(count))


def schema_of(nodes: TimedNodes, wanted: Array) -> Schema:
    """For the (T,) `wanted` nodes. The input in slot i is needed i shifts further than its user."""
    count, slots, _ = nodes.inputs.shape

    def pass_down(back: Array, max_shift: Array) -> Array:
        k = count - 1 - back
        needed = xp.where((column(count)[..., None] == nodes.inputs[k]) & (max_shift[k] >= 0), 1, 0)
        return xp.maximum(max_shift, (needed * (max_shift[k] + column(slots) + 1) - 1).max(axis=(1, 2)))

    max_shift = lax.fori_loop(0, count, pass_down, xp.where(wanted.any(axis=1), 0, -1))
    schema = Schema(nodes, xp.zeros(wanted.shape, int))
    return schema._replace(
        counts=schema.counts + shift_count(xp.minimum(max_shift, schema.farthest)[:, None])
    )


class Place(NamedTuple):
    """Where a node's rows lie, and those of its inputs."""

    node: Array
    start: Array
    count: Array
    inputs: Array  # (slots, lanes) one more than their numbers, so that an empty slot has 0.
    input_starts: Array  # (slots, lanes)
    shifts: np.ndarray  # (2, rows) of each node's rows.

    def shift(self, index: Array) -> Array:
        return _row(self.shifts.T, index)

    def input_rows(self, slot: int, index: Array | int, further: np.ndarray) -> Array:
        """(n, lanes): those that lie (2, n) shifts `further` than this node's row `index`."""
        a, b = self.shifts[:, :, None] + further[:, None]
        start = self.input_starts[slot]
        return xp.where(start > 0, start + _row(shift_count(a + b - 1) + b, index)[:, None], 0)


def _row(table: np.ndarray, index: Array | int) -> Array:
    if isinstance(index, int):
        return table[index]
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def each_node(schema: Schema, work: Callable[[Place, Any], Any], state: Any, backwards: bool = False) -> Any:
    """`state = work(place, state)` for each node that has rows."""
    starts, counts, index = schema.starts, schema.counts[:, :1], column(len(schema.counts))

    def following(k: Array | int) -> Array:
        ahead = (counts > 0) & ((index < k) if backwards else (index > k))
        return (last_where if backwards else first_where)(ahead)[0]

    def step(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        k, state = loop
        inputs = schema.nodes.inputs[k]
        input_starts = xp.where(inputs < 0, 0, at(starts)[inputs].get(mode="clip"))
        place = Place(k, starts[k], counts[k, 0], inputs + 1, input_starts, shifts(schema.farthest))
        return following(k), work(place, state)

    start = following(len(counts) if backwards else -1), state
    return lax.while_loop(lambda loop: (loop[0] >= 0) & (loop[0] < len(counts)), step, start)[1]


def fill(place: Place, tables: Any, before: Any, row_at: Callable[[Array, Any], Any], since: int = 1) -> Any:
    """Overwrite a node's rows from the index `since` with `row_at(index, tables)`, and the row `before`."""

    def step(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        # Each row is stored a step late, so that XLA updates the tables in place.
        tables = store(*state, place.start + index - 1)
        return tables, row_at(index, tables)

    tables, last = lax.fori_loop(since, place.count, step, (tables, before))
    return store(tables, last, place.start + place.count - 1)


def store(tables: Any, values: Any, row: Array) -> Any:
    return jax.tree.map(lambda table, new: overwrite_row(table, new, row), tables, values)


@with_stand_in
def read(table: Array, rows: Array) -> Array:
    """Each lane's own (n, lanes) `rows`. `take_along_axis` would add work on the indices."""
    lanes = table.ndim - 2
    axes = lax.GatherDimensionNumbers((*range(1, lanes), lanes + 1), (0,), (0,), (lanes,), (1,))
    sizes = (1, *table.shape[1:-2], 1, table.shape[-1])
    return lax.gather(table, rows[..., None], axes, sizes, mode="promise_in_bounds")


def in_groups(
    schema: Schema,
    work: Callable[..., Any],
    empty_tables: Callable[[int, int], Any],
    by_lane: Any,
    points: Any,
) -> Any:
    """`tables, results = work(tables, schema, by_lane, points)` for a few lanes and points at a time.

    The tables come from `empty_tables(lanes, points)` and are reused. Here `points` and results end in the
    points and then the lanes, and in `work` the other way round.
    """
    count, lanes = jax.tree.leaves(points)[0].shape[-2:]
    length = math.gcd(count, 16 if schema.rows < _MEDIUM_TABLE else 4)
    width = lanes if lanes > _MOST_CPU_LANES else math.gcd(lanes, 8 if schema.rows < _SHORT_TABLE else 4)

    if is_numpy():
        # There an operation costs the same for one group as for all.
        length, width = count, lanes

    def grouped(leaf: Array) -> Array:
        leaf = leaf.reshape(*leaf.shape[:-2], -1, length, lanes // width, width)
        leaf = xp.moveaxis(leaf, (-4, -2), (0, 1)).swapaxes(-1, -2)
        return leaf.reshape(-1, *leaf.shape[2:])

    def joined(leaf: Array) -> Array:
        leaf = leaf.reshape(-1, lanes // width, *leaf.shape[1:]).swapaxes(-1, -2)
        leaf = xp.moveaxis(leaf, (0, 1), (-4, -2))
        return leaf.reshape(*leaf.shape[:-4], -1, lanes)

    def step(tables: Any, group: tuple[Array, Any]) -> tuple[Any, Any]:
        start = group[0] * width % lanes
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, width, -1), (schema, by_lane))
        return work(tables, *own, group[1])

    groups = xp.arange(count // length * (lanes // width)), jax.tree.map(grouped, points)
    return jax.tree.map(joined, lax.scan(step, empty_tables(width, length), groups)[1])
