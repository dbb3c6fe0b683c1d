"""The few protocols of a menu that a schedule may use, chosen by estimates over all pairs. One instance."""

from typing import NamedTuple

import numpy as np

from jaxpur._core.checks import (
    MAX_POOL,
    target_tolerance,
)
from jaxpur._menus.graph import Graph, log_mgfs, protocol_moments, to_protocols, when_nothing_fails
from jaxpur._menus.menu import Menu, protocol_count, protocols, run_outputs, schedulable
from jaxpur._numerics.logs import PAST_POLE
from jaxpur._plans.hull import best_pair
from jaxpur._pool.estimates import normal_score
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._schedules.offers import HOPELESS, NEVER, Offers, complete
from jaxpur._solver.law import Counting, cost_graph

LENGTH, TILTS = 8, 16
_STEPS = 7
# This share of the target's tolerance lets a mean that is exactly on target reach it, in spite of rounding.
_ROUNDING = 2e-4


class Shortlist(NamedTuple):
    protocols: Array  # (LENGTH,) places in the menu.
    offers: Offers
    guess: Array  # The outputs, or the pool if they are given.
    deviation: Array  # How far one standard deviation of the cost moves that.
    margin: Array  # A schedule that is likely to need this much more than another is not tried.
    pages: Array  # Of candidates to try before giving up on a count.
    reachable: Array


def shortlist_bytes(menu: Menu) -> int:
    return 8 * 3 * (TILTS + 12) * protocol_count(menu) ** 2


def shortlist(
    menu: Menu, target: Array, count: Array, failure: Array, inverse: Array, *, counting: Counting
) -> Shortlist:
    """`count` is the pool, or the outputs if `inverse`."""
    table, outputs = protocols(menu), xp.asarray(run_outputs(menu))
    graph = cost_graph(table, counting)
    mean, variance, _ = protocol_moments(graph)
    usable = schedulable(menu) & xp.isfinite(table.cost + variance) & table.valid & ~xp.isnan(count + failure)
    mean, variance = xp.where(usable, mean, xp.inf), xp.where(usable, variance, 0.0)
    tolerance = target_tolerance(1 - target)
    pair = best_pair(mean / outputs, table.error, 1 - target, tolerance)
    reachable = (pair.within >= 0) & usable.any() & ~xp.isnan(target)

    # The best mix for an endless supply sets the scales.
    runs = xp.where(reachable, pair.weights(len(mean)), 0.0) / outputs
    each = xp.maximum(xp.where(runs > 0, runs * mean, 0.0).sum(), 1.0)
    about = xp.maximum(xp.where(inverse, count, count / each), 1.0)
    spread = xp.sqrt(about * (runs * variance).sum())
    costliest = xp.where(runs > 0, mean, 1.0).max()
    score = -normal_score(-xp.log1p(-failure))
    sign, score = xp.where(score < 0, -1.0, 1.0), xp.maximum(xp.abs(score), 0.1)
    saddle = xp.minimum(score / spread, 8.0)
    lowest = xp.maximum(
        score**2 / (4 * about * each + 100 * costliest), xp.minimum(saddle / 4, 0.1 / costliest)
    )
    # A pole can be as near as 1 / cost.
    lowest = xp.minimum(lowest, xp.minimum(saddle / 4, 0.25 / costliest))
    tilts = lowest * (4 * saddle / lowest) ** np.linspace(0, 1, TILTS)
    prices = xp.minimum(_log_mgfs(graph, sign * tilts) / tilts[:, None], PAST_POLE)

    gap = 1 - target - table.error
    rounding = _ROUNDING * tolerance
    surplus = outputs * xp.where(gap < -tolerance, gap, xp.maximum(gap, 0.0)) + outputs * rounding
    prices, least, hazards, setbacks = (
        xp.where(usable, part, 0.0) for part in (prices, *_when_nothing_fails(graph))
    )
    offers = Offers(
        outputs, surplus, prices, score**2 / (2 * tilts), sign, usable, least, hazards, setbacks, failure
    )
    offers = offers._replace(usable=usable & reachable & ~_is_dominated(offers, rounding))
    offers = offers._replace(usable=offers.usable & (inverse | (least <= count)))

    yields, guess = _yields(offers, count, inverse, each, xp.floor((count + 8 * spread * (sign < 0)) / each))
    yields, chosen = lax.top_k(xp.pad(yields, (0, LENGTH), constant_values=-NEVER), LENGTH)
    chosen = xp.minimum(chosen, len(mean) - 1)
    # A far costlier protocol than those that matter would only slow the engine.
    kept = (yields > -HOPELESS) & (mean[chosen] <= 8 * xp.maximum(costliest, mean[chosen[:2]].max()))
    by_protocol = {
        name: getattr(offers, name)[..., chosen]
        for name in ("outputs", "surplus", "prices", "least", "hazards", "setbacks")
    }
    short = offers._replace(**by_protocol, usable=kept)
    margin = 3 / saddle + costliest + 2
    # Where a few failures decide, the estimates are rough.
    pages = xp.where(spread < 2 * costliest, 4.0, 1.0)
    deviation = xp.maximum(spread, 0.5) / xp.where(inverse, 1.0, each)
    return Shortlist(chosen * 1.0, short, xp.minimum(guess, MAX_POOL), deviation, margin, pages, reachable)


def _log_mgfs(graph: Graph, s: Array) -> Array:
    """(S, K): log G(e^s) of one run. For a timed protocol it is an estimate."""
    logs = xp.minimum(log_mgfs(graph.inputs, graph.raw, graph.odds, s), PAST_POLE)
    if np.bincount(graph.owner[graph.owner >= 0]).max() == 1:
        return logs[np.flatnonzero(graph.owner >= 0)].T

    def of_protocols(logs: Array) -> Array:
        """A cost table mixes nodes."""
        highest = lax.segment_max(
            xp.where(graph.share > 0, logs, -xp.inf), graph.owner, graph.owner.max() + 1
        )
        changes = to_protocols(graph, xp.expm1(xp.minimum(logs - highest[graph.owner], 0.0)))
        return highest + xp.log1p(xp.maximum(changes, 1e-15 - 1))

    return lax.vmap(of_protocols)(logs.T)


def _when_nothing_fails(graph: Graph) -> tuple[Array, Array, Array]:
    """(K,): a run's cost then, -log of its probability, and the most that one failure adds.

    In a cost table, any cost but the least counts as a failure.
    """
    least, hazards = when_nothing_fails(graph.inputs, graph.raw, graph.odds)
    cheapest, costliest = (
        extreme(xp.where(graph.share > 0, least, unused), graph.owner, graph.owner.max() + 1)
        for extreme, unused in ((lax.segment_min, xp.inf), (lax.segment_max, 0.0))
    )
    other = xp.where(least > cheapest[graph.owner], 1.0, -xp.expm1(-hazards))
    return (
        cheapest,
        -xp.log1p(-xp.minimum(to_protocols(graph, other), 1 - 1e-15)),
        xp.where(costliest > cheapest, costliest - cheapest, cheapest),
    )


def _is_dominated(offers: Offers, rounding: Array) -> Array:
    """Whether another protocol with as many outputs is as pure, and as cheap at every tilt."""
    prices, surplus, index = offers.sign * offers.prices, offers.surplus, np.arange(len(offers.surplus))
    as_good = (prices[:, :, None] <= prices[:, None, :] * (1 + 1e-13)).all(axis=0)
    as_good = as_good & (
        (offers.outputs[:, None] == offers.outputs[None]) & (surplus[:, None] >= surplus[None] - rounding)
    )
    as_good = as_good & offers.usable[:, None]
    return (as_good & (~as_good.T | (index[:, None] < index[None]))).any(axis=0)


def _yields(offers: Offers, count: Array, inverse: Array, each: Array, most: Array) -> tuple[Array, Array]:
    """For each protocol, about the most outputs of a pair that it is in; and the best count.

    If `inverse`, minus the least pool. Otherwise it bisects on how far the outputs fall short of the `most`.
    """
    index = np.arange(len(offers.outputs))

    def trial(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        near, far, yields, guess = state
        middle = xp.sqrt(near * far)
        wanted = xp.where(inverse, count, xp.maximum(xp.floor(most + 2 - middle), 1))
        found = complete(offers, index[:, None], index[None], wanted)
        spare = (count - found.pool) / each
        reached = xp.where(inverse, -found.pool, found.outputs + xp.minimum(spare / 2, 2 * spare))
        for runs, axis in ((found.purer, 2), (found.other, 1)):
            yields = xp.maximum(yields, xp.where(runs > 0, reached, -NEVER).max(axis=(0, axis)))
        least = found.pool.min()
        fits = least <= count
        estimate = wanted + xp.floor((count - least) / each)
        guess = xp.where(inverse, least, xp.where(fits, estimate, guess))
        return (xp.where(fits, near, middle), xp.where(fits, middle, far), yields, guess), None

    start = xp.array(0.5), most + 2, xp.full(len(index), -NEVER), xp.ones(())
    return lax.scan(trial, start, length=_STEPS)[0][2:]
