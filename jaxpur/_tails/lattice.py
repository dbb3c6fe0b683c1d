"""The lattice that a mixture's costs lie on, and its graph in lattice units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.loops import chunk_max, repeat_while
from jaxpur._menus.graph import NO_NODE, Graph, fold

# Far beyond any pool, and still exact in a float.
_COST_CAP = 2.0**50


class Choices(NamedTuple):
    """A graph, and the S nodes of it that a mixture may choose."""

    inputs: Array
    odds: Array
    least: Array  # (nodes,) the cost when nothing fails.
    nodes: Array | None  # (S,), or None for all of them.

    def pick(self, table: Array) -> Array:
        """The rows of a per-node table that belong to the choices."""
        return table if self.nodes is None else table.at[self.nodes].get(mode="promise_in_bounds")


class Lattice(NamedTuple):
    """Each output costs `base + step × (its choice's offset + a random whole number)`."""

    choices: Choices  # With `least` in steps, and no failures at nodes that are not needed.
    offsets: Array  # (S,)
    base: Array
    step: Array
    depth: Array  # Nodes from here on are not needed, or cost their least for certain.

    def slack(self, pool: Array, outputs: Array) -> Array:
        """The whole steps that a pool has to spare if every output costs the least that it can."""
        return jnp.floor((pool - outputs * self.base) / self.step)

    def fold(self, node: Callable[[Array, list[Any]], Any], empty: Any) -> Any:
        return fold(self.choices.inputs, node, empty, chunk_max(self.depth))


def least_costs(graph: Graph) -> Array:
    raw = jnp.asarray(graph.raw)
    return fold(graph.inputs, lambda k, inputs: jnp.minimum(raw[k] + sum(inputs), _COST_CAP), jnp.zeros(()))


def needed_nodes(choices: Choices, chosen: Array) -> Array:
    """A mask of the `chosen` choices' nodes and of all that feed them."""
    index = jnp.arange(len(choices.odds))
    needed = chosen if choices.nodes is None else ((choices.nodes[:, None] == index) & chosen[:, None]).any(0)
    depth = chunk_max(_depth(needed & _has_inputs(choices)))

    def add_inputs(back: Array, needed: Array) -> Array:
        k = depth - 1 - back
        return needed | (needed[k] & (choices.inputs[k][:, None] == index).any(0))

    return jax.lax.fori_loop(0, depth, add_inputs, needed)


def _has_inputs(choices: Choices) -> Array:
    return (choices.inputs != NO_NODE).any(axis=1)


def _depth(needed: Array) -> Array:
    return jnp.max(jnp.where(needed, jnp.arange(len(needed)) + 1, 0))


def lattice_of(choices: Choices, chosen: Array, any_may_fail: bool = False) -> Lattice:
    """The coarsest lattice for the `chosen` choices. A slope in the odds needs `any_may_fail`."""
    needed = needed_nodes(choices, chosen)
    least = choices.pick(choices.least)
    base = jnp.min(jnp.where(chosen, least, _COST_CAP))
    gaps = jnp.where(chosen, least - base, 0.0)
    fails = needed & ((choices.odds > 0) | (any_may_fail & (choices.least > 1)))
    step = _common_divisor(jnp.concatenate([gaps, jnp.where(fails, choices.least, 0.0)]))
    scaled = choices._replace(
        odds=jnp.where(needed, choices.odds, 0.0), least=jnp.round(choices.least / step)
    )
    # The entries of a cost table are certain costs, and there may be thousands of them.
    uncertain = needed & (any_may_fail | fails | _has_inputs(choices))
    return Lattice(scaled, jnp.round(gaps / step), base, step, _depth(uncertain))


def _common_divisor(numbers: Array) -> Array:
    """Euclid's algorithm on all the numbers at once. It gives 1 if all are 0."""

    def reduce(state: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        divisor, rest = state
        smallest = jnp.min(jnp.where(rest > 0, rest, jnp.inf))
        rest = jnp.where(rest == smallest, divisor, rest)
        return smallest, jnp.abs(rest - smallest * jnp.round(rest / smallest))

    divisor, _ = repeat_while(lambda state: state[1].max() > 0, reduce, (jnp.zeros(()), numbers))
    return jnp.maximum(divisor, 1.0)
