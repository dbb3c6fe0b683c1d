"""A plan as the law of one output's cost and error.

Nodes lie along the first axis, and any lanes along the last.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array
from jaxpur._core.checks import REACH
from jaxpur._menus.graph import NO_NODE, Graph, Moments, fold, mixed, renumbered, retried, to_nodes
from jaxpur._menus.menu import mixable, protocols
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import runs
from jaxpur._tails.question import Nodes

_FULLY_MIXED_ERROR = 0.75
# Rarer failures than this could not show in any result.
_LEAST_ODDS = 1e-290
# Far beyond any pool, and still exact in a float.
_COST_CAP = 2.0**50
# Numbers of nodes that shared kernels are compiled for.
COMMON_SIZE = 18
_SIZE_STEP = 48


class Law(NamedTuple):
    nodes: Nodes
    third: Array  # (N,) the third cumulant of each node's cost.
    weights: Array  # (N,)
    errors: Array  # (N,) 1 - fidelity, as delivered.
    owners: Array  # (N,) the protocol that the node delivers, or NO_NODE.
    shares: Array  # (N,) the probability that its protocol uses the node.
    target_error: Array
    shortfall: Array  # How far the mean fidelity lies below the target. Exactly 0 for a plan on target.
    runs: Array  # Whether the plan makes outputs at all.

    @property
    def mean_error(self) -> Array:
        return self.target_error + self.shortfall

    @property
    def worst_error(self) -> Array:
        return jnp.where(self.weights > 0, self.errors, 0.0).max(axis=0)

    @property
    def outputs_alike(self) -> Array:
        return jnp.where(self.weights > 0, self.errors, 1.0).min(axis=0) == self.worst_error

    @property
    def gains_by_failing(self) -> Array:
        """Whether some outputs are worse than the separable pairs that a failure leaves."""
        return self.runs & (self.worst_error > 0.5 + REACH)

    @property
    def moments(self) -> Moments:
        """Of one output's cost."""
        each = Moments(self.nodes.mean, self.nodes.variance, self.third)
        return mixed(
            each, lambda part: jnp.sum(self.weights * jnp.where(self.weights > 0, part, 0.0), axis=0)
        )

    def given(self, likelihood: Array) -> Array:
        """The weights, given an event that has this `likelihood` for each node."""
        joint = self.weights * likelihood
        total = joint.sum(axis=0)
        return jnp.where(total > 0, joint / jnp.where(total > 0, total, 1.0), self.weights)


def delivered(weights: Array, errors: Array, target_error: Array) -> tuple[Array, Array]:
    """The errors after depolarising down to the target, and the shortfall if their mean lies below it."""
    mean = jnp.sum(weights * errors)
    spare, below = mean < target_error, mean > target_error + REACH
    depolarised = jnp.where(spare, target_error - mean, 0.0) / jnp.where(
        spare & (mean < 0.7), _FULLY_MIXED_ERROR - mean, 1.0
    )
    # A mean within REACH below the target counts as on it.
    near = ~spare & ~below & (mean > 0)
    scale = jnp.where(near, target_error / jnp.where(near, mean, 1.0), 1.0)
    return scale * errors + depolarised * (_FULLY_MIXED_ERROR - errors), jnp.where(
        below, mean - target_error, 0.0
    )


def padded_size(count: int) -> int:
    return COMMON_SIZE if count <= COMMON_SIZE else -(-count // _SIZE_STEP) * _SIZE_STEP


def law_of(
    plan: Plan, *, size: int | None = None, every_weight: bool = False, shared: bool = False
) -> tuple[Law, Array]:
    """One instance's law with room for `size` nodes, and how many it needs. Those come first, cheapest first.

    With `every_weight` it covers the protocols of weight 0 too, for derivatives towards them. A `shared`
    law has the same shape for most menus, where a ladder's would take a quicker kernel of its own.
    """
    table, works = protocols(plan.menu), runs(plan)
    graph = table.graph
    # An infeasible plan gets harmless stand-ins, so that it can share a kernel with the others.
    weights = jnp.where(works, plan.weights, 0.0)
    target_error = 1 - jnp.where(works, plan.target, 0.75)
    errors, shortfall = delivered(weights, table.error, target_error)
    least, moments = _costs(jax.lax.stop_gradient(graph))
    offered = to_nodes(graph, jnp.where(mixable(plan.menu), 1.0, 0.0)) > 0
    weights = to_nodes(graph, weights / jnp.where(works, weights.sum(), 1.0)) * graph.share
    weights_vary = (weights > 0) | (every_weight & works & offered & jnp.isfinite(moments.variance))
    needed = _with_inputs(graph, weights_vary)

    order: Array = np.arange(len(needed))
    inputs = jnp.pad(graph.inputs, ((0, 0), (0, max(0, 2 - graph.inputs.shape[1]))), constant_values=NO_NODE)
    if not _is_ladder(graph):
        order = jnp.argsort(jnp.where(needed, moments.mean, jnp.inf), stable=True)
        inputs = renumbered(inputs, jnp.zeros_like(order).at[order].set(jnp.arange(len(order))))

    def arranged(values: Array, idle: float = 0) -> Array:
        values = jnp.where(needed.reshape(-1, *[1] * (np.ndim(values) - 1)), values, idle)
        values = values if _is_ladder(graph) else values[order]
        padding = [(0, max(0, (size or 0) - len(order))), *[(0, 0)] * (values.ndim - 1)]
        return jnp.pad(values, padding, constant_values=idle)[:size]

    odds = jnp.where((graph.odds > 0) & (graph.odds < _LEAST_ODDS), 0.0, graph.odds)
    nodes = Nodes(
        inputs=graph.inputs[:0]
        if _is_ladder(graph) and not shared
        else arranged(inputs, NO_NODE).astype(jnp.int32),
        least=arranged(least, 1),
        odds=arranged(odds),
        mean=arranged(moments.mean, 1),
        variance=arranged(moments.variance),
        odds_vary=arranged(~graph.certain) > 0,
        weights_vary=arranged(weights_vary) > 0,
    )
    law = Law(
        nodes=nodes,
        third=arranged(moments.third),
        weights=arranged(weights),
        errors=arranged(to_nodes(graph, errors)),
        owners=arranged(graph.owner, NO_NODE),
        shares=arranged(graph.share),
        target_error=target_error,
        shortfall=shortfall,
        runs=works,
    )
    return law, needed.sum()


def _costs(graph: Graph) -> tuple[Array, Moments]:
    """Each node's least cost, and the moments of its cost."""
    raw, odds = jnp.asarray(graph.raw), jnp.asarray(graph.odds)

    def node(k: Array, inputs: list[Array]) -> Array:
        least, mean, variance, third = functools.reduce(jnp.add, inputs)
        attempt = Moments(mean + raw[k], variance, third)
        return jnp.stack([jnp.minimum(least + raw[k], _COST_CAP), *retried(attempt, odds[k])])

    least, *moments = fold(graph.inputs, node, jnp.zeros(4)).T
    return least, Moments(*moments)


def _is_ladder(graph: Graph) -> bool:
    """Whether each node is known, at compile time, to take only the one before and at most one raw pair."""
    if not isinstance(graph.inputs, np.ndarray) or not isinstance(graph.raw, np.ndarray):
        return False
    return bool(
        (graph.inputs == np.arange(NO_NODE, len(graph.raw) - 1)[:, None]).all() and graph.raw.max() <= 1
    )


def _with_inputs(graph: Graph, chosen: Array) -> Array:
    """A mask of the `chosen` nodes and of all that feed them."""
    index = jnp.arange(len(chosen))
    if _is_ladder(graph):
        return index <= jnp.max(jnp.where(chosen, index, -1))

    def add_inputs(back: Array, needed: Array) -> Array:
        k = len(chosen) - 1 - back
        return needed | (needed[k] & (jnp.asarray(graph.inputs)[k][:, None] == index).any(axis=0))

    return jax.lax.fori_loop(0, len(chosen), add_inputs, chosen)
