"""Coordinates on a menu's weights in which the narrow valley along the target is wide."""

import math
from typing import NamedTuple

import numpy as np

from jaxpur._core.checks import (
    target_tolerance,
)
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.screening import finite_protocols
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp
from jaxpur._solver.law import Law, delivered, law_of, node_count, padded_size

_LEAST_SHARE = 1e-6
# A protocol whose cost or tilted generating function is this many times the plan's could only harm it.
_HOPELESS = 20.0
_LOG_HOPELESS = math.log(_HOPELESS)


class Landscape(NamedTuple):
    """One start, with its protocols padded to one of a few sizes.

    A *point* holds each protocol's share within its group, cheap or good, then one `slack` that sets the mix
    of the two groups: from 0 on the target to 1 at the largest affordable shortfall, and negative above it.
    """

    law: Law
    errors: Array  # (K,)
    costs: Array  # (K,) infinite for a protocol that is held at weight 0.
    variances: Array  # (K,)
    start: Array  # (K,) weights.
    node_errors: Array  # (N,) before any depolarising.
    depth: Array  # The nodes that the law needs room for.

    @property
    def usable(self) -> Array:
        return (self.costs > 0) & (self.costs < xp.inf)

    @property
    def cheap(self) -> Array:
        return self.errors > self.law.mean_error + target_tolerance(self.law.target_error)

    def weights(self, point: Array, goal: Goal, outputs: Array) -> Array:
        shares, slack = point[:-1], point[-1]
        cheap, good = (_normalised(xp.where(group, shares, 0.0)) for group in (self.cheap, ~self.cheap))
        above = (slack < 0) | goal.hold
        target_error = self.law.target_error
        level = target_error + xp.where(above, 0.0, slack) * goal.most_shortfall(target_error, outputs)
        gap = (cheap - good) @ self.errors
        fraction = xp.where(gap > 0, (level - good @ self.errors) / gap, 0.0)
        # Being above the target can only pay within the noise of a finite pool.
        fraction = fraction * (1 + xp.where(above, slack, 0.0) * xp.minimum(1, 10 / xp.sqrt(outputs)))
        fraction = xp.where(fraction < 0, 0.0, xp.where(fraction > 1, 1.0, fraction))
        return fraction * cheap + (1 - fraction) * good

    def first_point(self, goal: Goal, outputs: Array) -> Array:
        most = goal.most_shortfall(self.law.target_error, outputs)
        # A start with no cheap protocol gets the one nearest to the target to try.
        nearest = self.errors == xp.min(xp.where(self.cheap & self.usable, self.errors, xp.inf))
        lacks_cheap = ~(self.cheap & (self.start > 0)).any()
        shares = xp.where(lacks_cheap & nearest, 1.0, self.start)
        point = xp.append(shares, xp.where(most > 0, self.law.shortfall / most, 0.0))
        return self.project(point, point, goal)

    def project(self, point: Array, previous: Array, goal: Goal) -> Array:
        """A valid point near `point`, with no tiny shares."""
        shares = xp.zeros_like(self.errors)
        for group in (self.cheap & self.usable, ~self.cheap & self.usable):
            moved = _normalised(xp.where(group, xp.maximum(point[:-1], 0), 0.0))
            moved = xp.where(moved.any(), moved, xp.where(group, previous[:-1], 0.0))
            shares = shares + _normalised(xp.where(moved > _LEAST_SHARE, moved, 0.0))
        # The target is a corner of the objective, so a step stops there.
        slack = xp.where(point[-1] * previous[-1] < 0, 0.0, point[-1])
        return xp.append(shares, xp.clip(slack, -1, xp.where(goal.hold, 0, 1)))

    def law_at(self, weights: Array) -> Law:
        errors, shortfall = delivered(weights @ self.errors, self.node_errors, self.law.target_error)
        return self.law._replace(
            weights=self.to_nodes(weights) * self.law.shares,
            errors=errors,
            shortfall=shortfall,
        )

    def to_nodes(self, values: Array) -> Array:
        return xp.where(self.law.owners == NO_NODE, 0.0, values[self.law.owners])


def landscape_of(plan: Plan, *, shared: bool = False, size: int | None = None) -> Landscape:
    """With room for `size` nodes, or for the whole menu."""
    table = finite_protocols(plan.menu)
    # Room for deep timed rounds is costly, so those that `without_hopeless` would drop are left out.
    offered = table.cost * plan.rate < _HOPELESS + 1 if table.timed else True
    law, depth = law_of(
        plan, size=size or padded_size(node_count(table)), every_weight=offered, shared=shared
    )

    def pad(values: Array) -> Array:
        return xp.pad(values, (0, padded_size(len(values)) - len(values)))

    land = Landscape(
        law, pad(table.error), pad(table.cost), pad(table.variance), pad(plan.weights), None, depth
    )
    return land._replace(
        node_errors=np.arange(len(law.errors)) % 2.0 if table.timed else land.to_nodes(land.errors)
    )


def without_hopeless(land: Landscape, pool: Array, outputs: Array) -> Landscape:
    """Hold at weight 0 the protocols that cannot help.

    Each one's derivative would take a contour of its own.
    """
    mean, variance, _ = land.law.moments
    # The tilt of a gamma law with the plan's moments, which stresses a protocol's tail as a failure does.
    tilt = xp.maximum(1 - outputs * mean / pool, 0) * mean / (variance + 1e-300)
    hopeful = (land.costs < _HOPELESS * mean) & (
        (land.costs - mean) * tilt + land.variances * tilt**2 / 2 < _LOG_HOPELESS
    )
    land = land._replace(costs=xp.where(hopeful | (land.start > 0), land.costs, xp.inf))
    nodes = land.law.nodes._replace(weights_vary=land.to_nodes(land.usable) > 0)
    return land._replace(law=land.law._replace(nodes=nodes))


def _normalised(shares: Array) -> Array:
    total = shares.sum()
    return xp.where(total > 0, shares / total, 0.0)
