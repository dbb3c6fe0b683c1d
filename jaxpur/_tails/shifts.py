"""A table with one row for each shift of each timed node that is needed, and the walk through its rows.

There are T nodes. The points of one walk lie along an axis G before the lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array
from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._core.lanes import column
from jaxpur._menus.decay import Shift, shift_count, shifts
from jaxpur._tails.question import TimedNodes

# Points that are worked out together, in a table of up to so many rows.
_GROUP, _SHORT_TABLE = 4, 3000


class Schema(NamedTuple):
    """Where the rows lie. That is the same in every lane, so that one loop serves them all."""

    nodes: TimedNodes
    counts: Array  # (T,) rows of each node. Row 0 is an empty slot's.

    @property
    def starts(self) -> Array:
        counts = self.counts[:, 0]
        return 1 + jnp.cumsum(counts) - counts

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

    def pass_down(back: Array, reach: Array) -> Array:
        k = count - 1 - back
        needed = jnp.where((column(count)[..., None] == nodes.inputs[k]) & (reach[k] >= 0), 1, 0)
        return jnp.maximum(reach, (needed * (reach[k] + column(slots) + 1) - 1).max(axis=(1, 2)))

    reach = jax.lax.fori_loop(0, count, pass_down, jnp.where(wanted.any(axis=1), 0, -1))
    schema = Schema(nodes, jnp.zeros(wanted.shape, int))
    return schema._replace(counts=schema.counts + shift_count(jnp.minimum(reach, schema.farthest)[:, None]))


class Place(NamedTuple):
    """A row's node and shift."""

    node: Array
    start: Array  # The first of the node's rows.
    is_first: Array
    shift: Array  # (2,)
    input_starts: Array  # (slots,) 0 for an empty slot.

    def input_rows(self, slot: int, further: Shift) -> Array:
        total, b = self.shift.sum() + sum(further), self.shift[1] + further[1]
        start = self.input_starts[slot]
        return jnp.where(start > 0, start + total * (total + 1) // 2 + b, 0)

    def read(self, table: Array, slot: int, further: Shift = (0, 0)) -> Array:
        rows = self.input_rows(slot, further).reshape(*[1] * (table.ndim - 1), -1)
        return jnp.take_along_axis(table, rows, 0, mode="clip")[0]


def place_of(schema: Schema, starts: Array, row: Array) -> Place:
    node = (starts + schema.counts[:, 0] <= row).sum()
    inputs, index = schema.nodes.inputs[node], row - starts[node]
    input_starts = jnp.where(inputs < 0, 0, starts.at[inputs].get(mode="clip"))
    return Place(node, starts[node], index == 0, jnp.asarray(shifts(schema.farthest))[:, index], input_starts)


def fill(schema: Schema, tables: Any, empty: Any, row_at: Callable[[Place, Array, Any], Any]) -> Any:
    """Overwrite `tables` with `row_at(place, row, tables)`, after `empty` in row 0."""
    starts, last = schema.starts, schema.counts[:, 0].sum()

    def store(tables: Any, values: Any, row: Array) -> Any:
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, row, 0), tables, values
        )

    def step(row: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        # Each row is stored a step late, so that XLA updates the tables in place.
        tables = store(state[0], state[1], row - 1)
        return tables, row_at(place_of(schema, starts, row), row, tables)

    tables, values = jax.lax.fori_loop(1, last + 1, step, (tables, empty))
    return store(tables, values, last)


def in_groups(
    schema: Schema, work: Callable[[Any, Any], Any], room: Callable[[int], Any], points: Any
) -> Any:
    """`tables, results = work(tables, some points)`, on tables from `room(G)` that are reused."""
    count = jax.tree.leaves(points)[0].shape[-2]
    size = np.gcd(count, _GROUP if schema.rows < _SHORT_TABLE else 1)
    groups = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-2], -1, size, leaf.shape[-1]), -3, 0), points
    )
    tables, results = jax.lax.scan(work, room(size), groups)
    return tables, jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -3).reshape(*leaf.shape[1:-2], count, leaf.shape[-1]), results
    )


def own_rows(schema: Schema, table: Array) -> Array:
    """Each node's row with no shift."""
    return table.at[schema.starts].get(mode="clip")
