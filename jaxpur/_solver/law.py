"""A plan as the law of one output's cost and error.

Nodes lie along the first axis, and any lanes along the last.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpur._core.checks import (
    FIDELITY_TOLERANCE,
    target_tolerance,
)
from jaxpur._decay.shifts import TimedNodes, TimedParameters
from jaxpur._menus.family import Protocols
from jaxpur._menus.graph import Graph, to_nodes
from jaxpur._menus.menu import mixable, protocols, schedulable
from jaxpur._numerics.moments import Moments, mixed, retried
from jaxpur._numerics.nodes import NO_NODE, fold, renumbered, with_inputs
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._tails.question import Nodes
from jaxpur._tails.timed.laws import moments as timed_moments

_FULLY_MIXED_ERROR = 0.75
# Rarer failures than this could not show in any result.
_LEAST_ODDS = 1e-290
# A smaller error may be the rounding of the decay, so it is taken to be independent of the cost.
_LEAST_RESOLVED_ERROR = 1e-14
# A quotient's derivative squares the divisor. A mean error this small is near no target error but 0.
_LEAST_DIVISOR = 1e-100
# Far beyond any pool, and still exact in a float.
_COST_CAP = 2.0**50
# Numbers of nodes that shared kernels are compiled for.
COMMON_SIZE = 18
_SIZE_STEP = 48


class Law(NamedTuple):
    nodes: Nodes
    third: Float[Array, " N *lanes"]  # The third cumulant of each node's cost.
    weights: Float[Array, " N *lanes"]
    errors: Float[Array, " N *lanes"]  # 1 - fidelity, as delivered.
    owners: Int[Array, " N *lanes"]  # The protocol that the node delivers, or NO_NODE.
    shares: Float[Array, " N *lanes"]  # The probability that its protocol uses the node.
    target_error: Float[Array, "*lanes"]
    # How far the mean fidelity lies below the target. Exactly 0 for a plan on target.
    shortfall: Float[Array, "*lanes"]
    feasible: Bool[Array, "*lanes"]  # Whether the plan makes outputs at all.

    @property
    def mean_error(self) -> Array:
        return self.target_error + self.shortfall

    @property
    def _protocols(self) -> tuple[Array, Array]:
        """Which protocols are in use, and their errors. A timed one has two nodes."""
        if self.nodes.timed is None:
            return self.weights > 0, self.errors
        errors = self.shares * self.errors
        return self.weights[::2] + self.weights[1::2] > 0, errors[::2] + errors[1::2]

    @property
    def worst_error(self) -> Array:
        """The most that an output's error can be, whatever it cost. With decay, costly outputs are worse."""
        used, errors = self._protocols
        if self.nodes.timed:
            errors = xp.where(self.nodes.timed.correlated, 1.0, errors)
        return xp.where(used, errors, 0.0).max(axis=0)

    @property
    def outputs_alike(self) -> Array:
        return xp.where(*self._protocols, 1.0).min(axis=0) == self.worst_error

    @property
    def gains_by_failing(self) -> Array:
        """Whether some outputs are worse than the separable pairs that a failure leaves."""
        return self.feasible & (xp.where(*self._protocols, 0.0).max(axis=0) > 0.5 + FIDELITY_TOLERANCE)

    @property
    def moments(self) -> Moments:
        """Of one output's cost."""
        each = Moments(self.nodes.mean, self.nodes.variance, self.third)
        return mixed(each, lambda part: xp.sum(self.weights * xp.where(self.weights > 0, part, 0.0), axis=0))

    def given(self, likelihood: Array) -> Array:
        """The weights, given an event that has this `likelihood` for each node."""
        joint = self.weights * likelihood
        total = joint.sum(axis=0)
        return xp.where(total > 0, joint / xp.where(total > 0, total, 1.0), self.weights)


def makes_outputs(plan: Plan, allowed: Array | None = None) -> Array:
    """Whether one instance of a plan can make outputs from a finite pool, with the `allowed` protocols."""
    allowed = mixable(plan.menu) if allowed is None else allowed
    return (plan.rate > 0) & ~xp.any((plan.weights > 0) & ~allowed)


def delivered(mean: Array, errors: Array, target_error: Array) -> tuple[Array, Array]:
    """The errors after depolarising their `mean` to the target's, and any shortfall beyond that."""
    spare, below = mean < target_error, mean - target_error > target_tolerance(target_error)
    depolarised = xp.where(spare, target_error - mean, 0.0) / xp.where(
        spare & (mean < 0.7), _FULLY_MIXED_ERROR - mean, 1.0
    )
    # A mean within the tolerance below the target counts as on it.
    near = ~spare & ~below & (mean > 0)
    scale = xp.where(near, target_error / xp.maximum(mean, _LEAST_DIVISOR), 1.0)
    return scale * errors + depolarised * (_FULLY_MIXED_ERROR - errors), xp.where(
        below, mean - target_error, 0.0
    )


def padded_size(count: int) -> int:
    return COMMON_SIZE if count <= COMMON_SIZE else -(-count // _SIZE_STEP) * _SIZE_STEP


class Counting(NamedTuple):
    """What a question counts. It is fixed at compile time."""

    attempts: bool = False  # Time, in place of raw pairs.
    runs: bool = False  # Runs of a protocol, in place of outputs, so that blocks may take part.


RAW_PAIRS = Counting()


def node_count(table: Protocols) -> int:
    return len(table.graph.owner) * (1 if table.timed is None else 2)


def _node_errors(table: Protocols) -> Array:
    """The error of each protocol's outputs or, if they are timed, of those that are Φ+ and of the rest."""
    return (
        to_nodes(table.graph, table.error) if table.timed is None else np.tile([0.0, 1.0], len(table.error))
    )


def cost_graph(table: Protocols, counting: Counting) -> Graph:
    """For a timed menu, it has the right means, and what could fail and the least costs."""
    if not counting.attempts:
        return table.graph
    assert table.timed
    is_raw, chances = (
        table.timed.inputs[:, 0] == NO_NODE,
        (table.timed.rejected, table.timed.accepted.sum(axis=1)),
    )
    odds = xp.where(is_raw, chances[0][:, 0] / xp.where(is_raw, chances[1][:, 0], 1.0), table.graph.odds)
    return table.graph._replace(raw=table.timed.waits, odds=odds, certain=np.zeros(len(odds), bool))


def law_of(
    plan: Plan,
    *,
    size: int | None = None,
    every_weight: Array = False,
    shared: bool = False,
    counting: Counting = RAW_PAIRS,
) -> tuple[Law, Array]:
    """One instance's law with room for `size` nodes, and how many it needs. Those come first, cheapest first.

    With `every_weight` it covers the protocols of weight 0 too, for derivatives towards them; it may be a
    mask of nodes. A `shared` law has the same shape for most menus, where a ladder's would take a quicker
    kernel of its own.
    """
    table, allowed = protocols(plan.menu), (schedulable if counting.runs else mixable)(plan.menu)
    graph, works = cost_graph(table, counting), makes_outputs(plan, allowed)
    # An infeasible plan gets harmless stand-ins, so that it can share a kernel with the others.
    weights = xp.where(works, plan.weights, 0.0)
    target_error = 1 - xp.where(works, plan.target, 0.75)
    errors, shortfall = delivered(xp.sum(weights * table.error), _node_errors(table), target_error)
    least, moments = _costs(lax.stop_gradient(graph))
    offered = to_nodes(graph, xp.where(allowed, 1.0, 0.0)) > 0
    weights = to_nodes(graph, weights / xp.where(works, weights.sum(), 1.0)) * graph.share
    weights_vary = (weights > 0) | (every_weight & works & offered & xp.isfinite(moments.variance))
    needed = _with_inputs(graph, weights_vary)

    order: Array = np.arange(len(needed))
    inputs = xp.pad(graph.inputs, ((0, 0), (0, max(0, 2 - graph.inputs.shape[1]))), constant_values=NO_NODE)
    if not graph.is_ladder:
        order = xp.argsort(xp.where(needed, moments.mean, xp.inf), stable=True)
        inputs = renumbered(inputs, at(xp.zeros_like(order))[order].set(xp.arange(len(order))))
    room = size and size // (node_count(table) // len(order))

    def arranged(values: Array, idle: float = 0) -> Array:
        values = xp.where(needed.reshape(-1, *[1] * (np.ndim(values) - 1)), values, idle)
        values = values if graph.is_ladder else values[order]
        padding = [(0, max(0, (room or 0) - len(order))), *[(0, 0)] * (values.ndim - 1)]
        return xp.pad(values, padding, constant_values=idle)[:room]

    odds = xp.where((graph.odds > 0) & (graph.odds < _LEAST_ODDS), 0.0, graph.odds)
    inputs = arranged(inputs, NO_NODE).astype(xp.int32)
    nodes = Nodes(
        inputs=graph.inputs[:0] if graph.is_ladder and not shared else inputs,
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
        errors=errors if table.timed else arranged(errors),
        owners=arranged(graph.owner, NO_NODE),
        shares=arranged(graph.share),
        target_error=target_error,
        shortfall=shortfall,
        feasible=works,
    )
    if table.timed is None:
        return law, needed.sum()
    return _by_outcome(law, _timed_nodes(table, law, inputs, arranged, counting)), 2 * needed.sum()


def _timed_nodes(
    table: Protocols, law: Law, inputs: Array, arranged: Callable[..., Array], counting: Counting
) -> TimedNodes:
    assert table.timed
    accepted, decay, waits = (
        arranged(table.timed.accepted, 0.25),
        arranged(table.timed.decay),
        arranged(table.timed.waits),
    )
    is_raw, error = inputs[:, 0] == NO_NODE, arranged(table.error)
    needed = law.owners != NO_NODE
    delay = xp.where(is_raw, 0.0, waits).max()
    has_one_delay = counting.attempts & (is_raw | (waits == delay)).all()
    quickest = xp.where(is_raw & needed, accepted[:, :, 0].sum(axis=1), 0.0).max()
    return TimedNodes(
        inputs=inputs,
        waits=waits,
        retries=xp.where(is_raw, counting.attempts, law.nodes.least),
        correlated=~is_raw & (decay > 0).any(axis=1) & (error > _LEAST_RESOLVED_ERROR),
        parameters=TimedParameters(
            accepted, arranged(table.timed.rejected), decay, xp.stack([1 - error, error], 1)
        ),
        quickest=xp.where(has_one_delay, quickest, 1.0),
        delay=xp.where(has_one_delay, delay, 0.0),
    )


def _by_outcome(law: Law, timed: TimedNodes) -> Law:
    """Make two nodes of each: its outputs that are Φ+, and the rest."""
    nodes, third, weights, owners = jax.tree.map(
        lambda leaf: xp.repeat(leaf, 2, axis=0), (law.nodes, law.third, law.weights, law.owners)
    )
    shares = timed.parameters.masses.ravel()
    return law._replace(
        nodes=nodes._replace(inputs=nodes.inputs[:0], timed=timed),
        third=third,
        weights=weights * shares,
        errors=xp.tile(law.errors[:2], len(timed.waits)),
        owners=owners,
        shares=shares,
    )


def with_true_moments(law: Law) -> Law:
    """For lanes. A timed output's mean cost depends on whether it is Φ+, which its graph does not say."""
    nodes = lax.stop_gradient(law.nodes)
    if nodes.timed is None:
        return law
    excess, variance = timed_moments(nodes.timed, nodes.weights_vary)
    mean, variance = (
        xp.where(nodes.weights_vary, new, old)
        for new, old in ((nodes.least + excess, nodes.mean), (variance, nodes.variance))
    )
    return law._replace(nodes=law.nodes._replace(mean=mean, variance=variance))


def _costs(graph: Graph) -> tuple[Array, Moments]:
    """Each node's least cost, and the moments of its cost."""
    raw, odds = xp.asarray(graph.raw), xp.asarray(graph.odds)

    def node(k: Array, inputs: list[Array]) -> Array:
        least, mean, variance, third = functools.reduce(xp.add, inputs)
        attempt = Moments(mean + raw[k], variance, third)
        return xp.stack([xp.minimum(least + raw[k], _COST_CAP), *retried(attempt, odds[k])])

    least, *moments = fold(graph.inputs, node, xp.zeros(4)).T
    return least, Moments(*moments)


def _with_inputs(graph: Graph, chosen: Array) -> Array:
    """A mask of the `chosen` nodes and of all that feed them."""
    if not graph.is_ladder:
        return with_inputs(graph.inputs, chosen)
    index = xp.arange(len(chosen))
    return index <= xp.max(xp.where(chosen, index, -1))
