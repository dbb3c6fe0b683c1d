"""Walks over the nodes of one instance's graph, in which inputs come first."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp

NO_NODE = -1


def fold(inputs: Array, node: Callable[[Array, list[Any]], Any], empty: Any, count: Any = None) -> Any:
    """Compute `node(k, values of its input slots)` for each node in turn, and stack the results.

    An empty slot has the value `empty`, a pytree of arrays. So have the nodes from `count` on; a traced
    `count` rules out reverse-mode differentiation.
    """
    inputs = xp.asarray(inputs)
    nodes, slots = inputs.shape

    def step(k: Array, table: Any) -> Any:
        # The spare last row stays empty, and NO_NODE indexes it.
        value = node(k, [_row(table, inputs[k, slot]) for slot in range(slots)])
        return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, k, 0), table, value)

    table = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (nodes + 1, *xp.shape(leaf))), empty)
    table = lax.fori_loop(0, nodes if count is None else count, step, table)
    return jax.tree.map(lambda rows: rows[:nodes], table)


def _row(table: Any, index: Array) -> Any:
    return jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False), table)


def with_inputs(inputs: Array, chosen: Array) -> Array:
    """A mask of the `chosen` nodes and of all that feed them."""
    inputs, nodes = xp.asarray(inputs), len(chosen)

    def mark_inputs(step: Array, used: Array) -> Array:
        node = nodes - 1 - step
        return at(used)[inputs[node]].max(used[node])

    # NO_NODE indexes the spare last entry.
    return lax.fori_loop(0, nodes, mark_inputs, xp.pad(chosen, (0, 1)))[:nodes]


def renumbered(inputs: Array, places: Array) -> Array:
    """The same inputs, once each node k has moved to `places[k]`."""
    return xp.where(inputs == NO_NODE, NO_NODE, xp.asarray(places)[inputs])
