"""One instance of a plan, as the law of an output's cost and error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.checks import REACH
from jaxpur._menus.graph import Moments, node_moments, to_nodes
from jaxpur._menus.menu import protocols
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import runs
from jaxpur._tails.lattice import Choices, Lattice, lattice_of, least_costs
from jaxpur._tails.tails import Effort, Question, Tails, tails_of

_FULLY_MIXED_ERROR = 0.75
# Rarer failures than this could not show in any result.
_LEAST_ODDS = 1e-290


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
    choice_moments: Moments  # (S,)
    target_error: Array
    shortfall: Array
    runs: Array  # Whether the plan makes outputs at all.
    complete: Array  # Whether the choices hold all of the plan's weight.

    @property
    def mean_error(self) -> Array:
        return self.target_error + self.shortfall

    @property
    def moments(self) -> Moments:
        """Of one output's cost."""
        means, variances, thirds = (jnp.where(self.weights > 0, part, 0.0) for part in self.choice_moments)
        mean = jnp.sum(self.weights * means)
        gaps = means - mean
        variance = jnp.sum(self.weights * (variances + gaps**2))
        return Moments(mean, variance, jnp.sum(self.weights * (thirds + 3 * variances * gaps + gaps**3)))

    def given(self, likelihood: Array) -> Array:
        """The weights, given an event that has this `likelihood` for each choice."""
        joint = self.weights * likelihood
        total = joint.sum()
        return jnp.where(total > 0, joint / total, self.weights)

    def tails(self, question: Question, effort: Effort, active: Array) -> Tails:
        return tails_of(self.choices, self.lattice, self.choice_moments.mean, question, effort, active)


def parameters(plan: Plan) -> Parameters:
    table = protocols(plan.menu)
    # An infeasible plan gets harmless stand-ins, so that it can share a kernel with the others.
    weights = jnp.where(runs(plan), plan.weights, jnp.arange(len(plan.weights)) == 0)
    target_error = 1 - jnp.where(runs(plan), plan.target, 0.75)
    mean = jnp.sum(weights * table.error)
    below = mean > target_error + REACH
    # Depolarise down to the target. A mean within REACH below it is scaled up to it instead.
    spare = mean <= target_error
    depolarised = jnp.where(spare, target_error - mean, 0.0) / jnp.where(mean < 0.7, _FULLY_MIXED_ERROR - mean, 1.0)
    scale = jnp.where(spare | below, 1.0, target_error / jnp.where(spare, 1.0, mean))
    errors = scale * table.error + depolarised * (_FULLY_MIXED_ERROR - table.error)
    graph = table.graph
    return Parameters(
        weights=to_nodes(graph, weights) * graph.share,
        odds=jnp.asarray(graph.odds),
        errors=to_nodes(graph, errors),
        target_error=target_error,
        shortfall=jnp.where(below, mean - target_error, 0.0),
    )


def law_of(plan: Plan, effort: Effort, given: Parameters | None = None) -> Law:
    """The plan's law. An effort that never peels looks at the plan's first and last nodes alone."""
    weights, odds, errors, target_error, shortfall = parameters(plan) if given is None else given
    graph = protocols(plan.menu).graph._replace(odds=jnp.where((odds > 0) & (odds < _LEAST_ODDS), 0.0, odds))
    nodes, complete = None, jnp.ones((), bool)
    if not effort.peels:
        index, used = jnp.arange(len(weights)), weights > 0
        nodes = jnp.stack([jnp.min(jnp.where(used, index, index[-1])), jnp.max(jnp.where(used, index, 0))])
        complete = used.sum() <= 2
    choices = Choices(jnp.asarray(graph.inputs), graph.odds, least_costs(graph), nodes)
    weights = choices.pick(weights)
    lattice = lattice_of(choices, weights > 0)
    moments = jax.tree.map(choices.pick, node_moments(jax.lax.stop_gradient(graph), lattice.depth))
    weights /= weights.sum()
    return Law(choices, lattice, weights, choices.pick(errors), moments, target_error, shortfall, runs(plan), complete)
