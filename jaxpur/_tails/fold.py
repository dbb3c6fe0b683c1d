"""The loop over the nodes of a graph that differs from lane to lane."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpur._numerics.lanes import overwrite_row
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp


def fold(inputs: Array, depth: Array, node: Callable[..., Any], empty: Any, carry: Any, size: int = 0) -> Any:
    """`value, carry = node(k, values of its inputs, carry)` for each node in use. An empty slot has `empty`.

    Returns a table with node k's value in row k + 1 if its `size` is given, and the last carry.
    """

    def store(table: Any, value: Any, row: Array) -> Any:
        if not (size or len(inputs)):
            return table
        return jax.tree.map(lambda rows, new: overwrite_row(rows, new, row), table, value)

    def step(k: Array, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        # Each value is stored a step late, so that XLA updates the table in place.
        table = store(state[0], state[1], k)
        return table, *node(k, inputs_of(inputs, k, table, state[1]), state[2])

    rows = max(size, len(inputs)) + 1
    table = jax.tree.map(lambda leaf: xp.zeros((rows, *leaf.shape)), empty) if rows > 1 else None
    table, last, carry = lax.fori_loop(0, depth, step, (table, empty, carry))
    return store(table, last, depth), carry


def inputs_of(inputs: Array, k: Array, table: Any, before: Any) -> list[Any]:
    """The values of node k's inputs. An empty slot's -1 finds row 0 of the table."""
    if not len(inputs):
        return [before] * inputs.shape[1]

    def gathered(source: Array) -> Any:
        return jax.tree.map(
            lambda rows: xp.take_along_axis(rows, source[None, None] + 1, 0, mode="clip")[0], table
        )

    return list(map(gathered, inputs[k]))
