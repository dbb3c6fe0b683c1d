"""Coordinates on a menu's weights in which the narrow valley along the target is wide."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.checks import REACH
from jaxpur._menus.graph import NO_NODE
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.screening import finite_protocols
from jaxpur._plans.plan import Plan
from jaxpur._pool.law import Law, delivered, padded_law, padded_size
from jaxpur._tails.lattice import lattice_of
from jaxpur._tails.tilting import find_saddle, tilt

_DUST = 1e-6
# A protocol whose tilted generating function is this many times the plan's could only make it worse.
_HOPELESS = 20.0


class Landscape(NamedTuple):
    """One start, with its protocols padded to one of a few sizes.

    A *point* holds each protocol's share within its group, cheap or good, then one `slack` that sets the mix
    of the two groups: from 0 on the target to 1 at the largest affordable shortfall, and negative above it.
    """

    law: Law
    errors: Array  # (K,)
    node_shares: Array  # (nodes,)
    usable: Array  # (K,)
    start: Array  # (K,) weights.

    @property
    def cheap(self) -> Array:
        return self.errors > self.law.mean_error + REACH

    def weights(self, point: Array, goal: Goal, outputs: Array) -> Array:
        shares, slack = point[:-1], point[-1]
        cheap, good = (_normalised(jnp.where(group, shares, 0.0)) for group in (self.cheap, ~self.cheap))
        above = (slack < 0) | goal.hold
        target_error = self.law.target_error
        level = target_error + jnp.where(above, 0.0, slack) * goal.most_shortfall(target_error, outputs)
        gap = (cheap - good) @ self.errors
        fraction = jnp.where(gap > 0, (level - good @ self.errors) / gap, 0.0)
        # Being above the target can only pay within the noise of a finite pool.
        fraction *= 1 + jnp.where(above, slack, 0.0) * jnp.minimum(1, 10 / jnp.sqrt(outputs))
        fraction = jnp.where(fraction < 0, 0.0, jnp.where(fraction > 1, 1.0, fraction))
        return fraction * cheap + (1 - fraction) * good

    def first_point(self, goal: Goal, outputs: Array) -> Array:
        most = goal.most_shortfall(self.law.target_error, outputs)
        # A start with no cheap protocol gets the one nearest to the target to try.
        nearest = self.errors == jnp.min(jnp.where(self.cheap & self.usable, self.errors, jnp.inf))
        lacks_cheap = ~(self.cheap & (self.start > 0)).any()
        shares = jnp.where(lacks_cheap & nearest, 1.0, self.start)
        point = jnp.append(shares, jnp.where(most > 0, self.law.shortfall / most, 0.0))
        return self.project(point, point, goal)

    def project(self, point: Array, previous: Array, goal: Goal) -> Array:
        """A valid point near `point`, with no dust in it."""
        shares = jnp.zeros_like(self.errors)
        for group in (self.cheap & self.usable, ~self.cheap & self.usable):
            moved = _normalised(jnp.where(group, jnp.maximum(point[:-1], 0), 0.0))
            moved = jnp.where(moved.any(), moved, jnp.where(group, previous[:-1], 0.0))
            shares += _normalised(jnp.where(moved > _DUST, moved, 0.0))
        # The target is a corner of the objective, so a step stops there.
        slack = jnp.where(point[-1] * previous[-1] < 0, 0.0, point[-1])
        return jnp.append(shares, jnp.clip(slack, -1, jnp.where(goal.hold, 0, 1)))

    def law_at(self, weights: Array) -> Law:
        errors, shortfall = delivered(weights, self.errors, self.law.target_error)
        owners = self.law.owners
        return self.law._replace(
            weights=weights[owners] * self.node_shares, errors=errors[owners], shortfall=shortfall
        )


def landscape_of(plan: Plan) -> Landscape:
    table, law = finite_protocols(plan.menu), padded_law(plan)

    def pad(values: Array, size: int = padded_size(len(plan.weights))) -> Array:
        return jnp.pad(values, (0, size - len(values)))

    shares = pad(jnp.where(table.graph.owner == NO_NODE, 0.0, table.graph.share), len(law.weights))
    return Landscape(law, pad(table.error), shares, pad(jnp.isfinite(table.cost)), pad(plan.weights))


def without_hopeless(land: Landscape, pool: Array, outputs: Array, iterations: Array) -> Landscape:
    """Hold at weight 0 the protocols that cannot help, since the contour would not give their slopes."""
    law = land.law
    slack = law.lattice.slack(pool, outputs)
    saddle = find_saddle(
        law.lattice, law.weights[None], lambda _: outputs[None], slack, None, -700.0, iterations
    )
    members = jnp.where(law.owners == jnp.arange(len(land.errors))[:, None], land.node_shares, 0.0)
    every = lattice_of(law.choices, land.usable @ members > 0)
    s = jnp.maximum(saddle.s, 0) * every.step / law.lattice.step
    log_mgfs = tilt(every, jnp.vstack([law.weights, members]), s).log_mgfs
    costs = members @ jnp.where(land.node_shares > 0, law.choice_moments.mean, 0.0)
    hopeful = (log_mgfs[1:] - log_mgfs[0] < jnp.log(_HOPELESS)) & (costs < _HOPELESS * (land.start @ costs))
    usable = (land.usable & hopeful) | (land.start > 0)
    return land._replace(
        usable=usable, law=law._replace(lattice=lattice_of(law.choices, usable @ members > 0))
    )


def _normalised(shares: Array) -> Array:
    total = shares.sum()
    return jnp.where(total > 0, shares / total, 0.0)
