"""One instance of a plan, as the law of an output's cost and error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array
from jaxpur._core.checks import REACH
from jaxpur._menus.graph import (
    NO_NODE,
    Graph,
    Moments,
    mixed,
    node_moments,
    node_weights,
    renumbered,
    to_nodes,
)
from jaxpur._menus.menu import protocols
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import runs
from jaxpur._tails.lattice import Choices, Lattice, lattice_of, least_costs, needed_nodes
from jaxpur._tails.tails import Effort, Question, Tails, tails_of

_FULLY_MIXED_ERROR = 0.75
# Rarer failures than this could not show in any result.
_LEAST_ODDS = 1e-290
# Numbers of nodes that kernels are compiled for.
_PAIR_SIZE = 12
_COMMON_SIZE = 18
_SIZE_STEP = 48


class Parameters(NamedTuple):
    """All that finite-pool answers depend on smoothly."""

    weights: Array  # (nodes,)
    odds: Array  # (nodes,)
    errors: Array  # (nodes,) 1 - fidelity, as delivered.
    target_error: Array
    shortfall: Array  # How far the mean fidelity lies below the target. Exactly 0 for a plan on target.


class Law(NamedTuple):
    choices: Choices
    lattice: Lattice
    weights: Array  # (S,)
    errors: Array  # (S,)
    owners: Array  # (S,) the protocol that each choice delivers.
    choice_moments: Moments  # (S,)
    target_error: Array
    shortfall: Array
    runs: Array  # Whether the plan makes outputs at all.
    complete: Array  # Whether the choices hold all of the plan's weight.

    @property
    def mean_error(self) -> Array:
        return self.target_error + self.shortfall

    @property
    def gains_by_failing(self) -> Array:
        """Whether some outputs are worse than the separable pairs that a failure leaves."""
        return self.runs & ((self.weights > 0) & (self.errors > 0.5 + REACH)).any()

    @property
    def moments(self) -> Moments:
        """Of one output's cost."""
        used = self.weights > 0
        return mixed(self.choice_moments, lambda part: jnp.sum(self.weights * jnp.where(used, part, 0.0)))

    def given(self, likelihood: Array) -> Array:
        """The weights, given an event that has this `likelihood` for each choice."""
        joint = self.weights * likelihood
        total = joint.sum()
        return jnp.where(total > 0, joint / total, self.weights)

    def tails(self, question: Question, effort: Effort, active: Array) -> Tails:
        return tails_of(self.choices, self.lattice, question, effort, active)


def parameters(plan: Plan) -> Parameters:
    table = protocols(plan.menu)
    # An infeasible plan gets harmless stand-ins, so that it can share a kernel with the others.
    weights = jnp.where(runs(plan), plan.weights, jnp.arange(len(plan.weights)) == 0)
    target_error = 1 - jnp.where(runs(plan), plan.target, 0.75)
    errors, shortfall = delivered(weights, table.error, target_error)
    graph = table.graph
    return Parameters(
        node_weights(graph, weights),
        jnp.asarray(graph.odds),
        to_nodes(graph, errors),
        target_error,
        shortfall,
    )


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
    return _COMMON_SIZE if count <= _COMMON_SIZE else -(-count // _SIZE_STEP) * _SIZE_STEP


def law_of(plan: Plan, given: Parameters | None = None) -> Law:
    """The plan's law, with every node as a choice."""
    given = parameters(plan) if given is None else given
    return _law(plan, protocols(plan.menu).graph, given, None)


def padded_law(plan: Plan) -> Law:
    """The same, in one of a few sizes, so that most menus share a compiled kernel."""
    graph, given = protocols(plan.menu).graph, parameters(plan)
    count = len(graph.owner)
    graph, given = _rearranged(graph, given, np.arange(padded_size(count)), np.arange(count))
    return _law(plan, graph, given, None)


def pair_law(plan: Plan) -> Law:
    """The law of the plan's first and last nodes and those that feed them, in one size for all menus."""
    graph, given = protocols(plan.menu).graph, parameters(plan)
    used = given.weights > 0
    needed = needed_nodes(Choices(jnp.asarray(graph.inputs), graph.odds, graph.raw, None), used)
    places = jnp.cumsum(needed) - 1
    sources = jnp.sum(places < jnp.arange(_PAIR_SIZE)[:, None], axis=1)
    graph, given = _rearranged(graph, given, sources, places)
    last = jnp.minimum(places[-1], _PAIR_SIZE - 1)
    pair = jnp.stack([jnp.min(jnp.where(used, places, last)), last])
    law = _law(plan, graph, given._replace(weights=given.weights.at[last].max(1e-300)), pair)
    return law._replace(complete=(used.sum() <= 2) & (places[-1] < _PAIR_SIZE))


def _rearranged(graph: Graph, given: Parameters, sources: Array, places: Array) -> tuple[Graph, Parameters]:
    """New node i is old node `sources[i]`, or idle if there is none; old node k moves to `places[k]`."""

    def take(values: Array, idle: float = 0) -> Array:
        return jnp.asarray(values).at[sources].get(mode="fill", fill_value=idle)

    inputs = renumbered(graph.inputs, places).astype(jnp.int32)
    inputs = jnp.pad(inputs, ((0, 0), (0, max(0, 2 - inputs.shape[1]))), constant_values=NO_NODE)
    graph = Graph(take(inputs, NO_NODE), take(graph.raw, 1), None, take(graph.owner, NO_NODE), None)
    return graph, given._replace(
        weights=take(given.weights), odds=take(given.odds), errors=take(given.errors)
    )


def _law(plan: Plan, graph: Graph, given: Parameters, nodes: Array | None) -> Law:
    graph = graph._replace(odds=jnp.where((given.odds > 0) & (given.odds < _LEAST_ODDS), 0.0, given.odds))
    choices = Choices(jnp.asarray(graph.inputs), graph.odds, least_costs(graph), nodes)
    weights = choices.pick(given.weights)
    return Law(
        choices=choices,
        lattice=lattice_of(choices, weights > 0),
        weights=weights / weights.sum(),
        errors=choices.pick(given.errors),
        owners=choices.pick(jnp.asarray(graph.owner)),
        choice_moments=jax.tree.map(choices.pick, node_moments(jax.lax.stop_gradient(graph))),
        target_error=given.target_error,
        shortfall=given.shortfall,
        runs=runs(plan),
        complete=jnp.ones((), bool),
    )
