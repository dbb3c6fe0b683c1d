"""The best plans for an infinite pool: on the convex hull of (fidelity, cost), two protocols suffice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.batching import map_batch, repeat_while
from jaxpur._core.boundary import Array, ArrayLike, public
from jaxpur._core.checks import RATE, REACH, TARGET
from jaxpur._menus.family import Protocols
from jaxpur._menus.menu import Menu, check_menu, protocols
from jaxpur._plans.plan import Plan, Summary, assemble, summarise

_MOST_UNROLLED = 20


@public
def max_rate(menu: Menu, fidelity: ArrayLike) -> Plan:
    """The mix of protocols that reaches `fidelity` at the highest rate.

    >>> jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    Plan(30.4% raw pairs, 69.6% two DEJMPS rounds: rate 0.193502, fidelity 0.9)
    """
    check_menu("menu", menu)
    return assemble(
        menu, map_batch(_max_rate, {"menu": menu, "fidelity": TARGET.check("fidelity", fidelity)})
    )


@public
def max_fidelity(menu: Menu, rate: ArrayLike) -> Plan:
    """The mix of protocols with the highest fidelity at `rate` or above. That fidelity is its target.

    >>> print(jp.max_fidelity(jp.dejmps(jp.werner(0.8)), rate=0.1).fidelity.round(4))
    0.9593
    """
    check_menu("menu", menu)
    return assemble(menu, map_batch(_max_fidelity, {"menu": menu, "rate": RATE.check("rate", rate)}))


@public
def uninterpolated(menu: Menu, fidelity: ArrayLike) -> Plan:
    """The single protocol that reaches `fidelity` at the highest rate, depolarised down to it.

    >>> jp.uninterpolated(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    Plan(100% two DEJMPS rounds: rate 0.143128, fidelity 0.9)
    """
    check_menu("menu", menu)
    arguments = {"menu": menu, "fidelity": TARGET.check("fidelity", fidelity)}
    return assemble(menu, map_batch(_uninterpolated, arguments))


def _max_rate(menu: Menu, target: Array) -> Summary:
    table = protocols(menu)
    return summarise(table, fastest_mix(table, target), target)


def _max_fidelity(menu: Menu, rate: Array) -> Summary:
    table = protocols(menu)
    return summarise(table, purest_mix(table, rate), None)


def _uninterpolated(menu: Menu, target: Array) -> Summary:
    table = protocols(menu)
    return summarise(table, fastest_single(table, target), target)


def fastest_mix(table: Protocols, target: Array) -> Array:
    return _best_pair(table.cost, table.error, 1 - target, REACH)


def purest_mix(table: Protocols, rate: Array) -> Array:
    budget = 1 / jnp.where(jnp.isnan(rate), 2.0, rate)
    purest = _best_pair(table.error, table.cost, budget, REACH * budget)
    # Where the fidelity has levelled off, a cheaper plan is as good to within REACH.
    fastest = _best_pair(table.cost, table.error, jnp.sum(purest * table.error), REACH)
    cost = jnp.where(jnp.isfinite(table.cost), table.cost, 0.0)
    return jnp.where(
        fastest.any() & (jnp.sum(fastest * cost) < 0.999 * jnp.sum(purest * cost)), fastest, purest
    )


def fastest_single(table: Protocols, target: Array) -> Array:
    cost = jnp.where(table.error <= 1 - target + REACH, table.cost, jnp.inf)
    return jnp.where(jnp.isfinite(cost.min()), jax.nn.one_hot(cost.argmin(), len(cost)), 0.0)


def mixing_weight(over: Array, within: Array, limit: Array, tolerance: Array | float) -> Array:
    """The weight on a protocol that is `within` a limit, at which a mix with one `over` it meets it."""
    mixed = (over > limit + tolerance) & (within < limit - tolerance)
    gap = jnp.where(mixed, over - within, 1.0)
    return jnp.where(mixed, jnp.where(mixed, over - limit, 0.0) / gap, 1.0)


def _best_pair(objective: Array, load: Array, limit: Array, tolerance: Array | float) -> Array:
    """The weights that minimise the mean `objective` while the mean `load` stays within `limit`."""
    within, over, found = _hull_edge(*jax.lax.stop_gradient((objective, load, limit, tolerance)))
    weight = mixing_weight(load[over], load[within], limit, tolerance)
    index = jnp.arange(len(load))
    return jnp.where(found & (index == within), weight, jnp.where(found & (index == over), 1 - weight, 0.0))


def _hull_edge(
    objective: Array, load: Array, limit: Array, tolerance: Array | float
) -> tuple[Array, Array, Array]:
    """The best protocols within and over the limit, which are the same if one is enough, and if any is.

    Each end in turn moves to the best partner of the other: the simplex method, which ends on the hull.
    """
    usable = jnp.isfinite(objective) & jnp.isfinite(load)
    objectives, loads = jnp.where(usable, objective, jnp.inf), jnp.where(usable, load, jnp.nan)

    def least(value: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        if len(loads) > _MOST_UNROLLED:
            values = value(objectives, loads)
            return values.min(), values.argmin()
        # Written out over the protocols, because XLA does not vectorise an argmin.
        lowest, place = jnp.full((), jnp.inf), jnp.zeros((), int)
        for k, candidate in enumerate(map(value, objectives, loads)):
            lowest, place = (
                jnp.where(candidate < lowest, candidate, lowest),
                jnp.where(candidate < lowest, k, place),
            )
        return lowest, place

    def partner(end: Array, side: Array) -> tuple[Array, Array]:
        """The best mix with a protocol over the limit if `side` is 1, and under it if -1."""
        own_objective, own_gap = objective[end], load[end] - limit

        def mixed(other_objective: Array, other_load: Array) -> Array:
            gap = other_load - limit
            mean = (gap * own_objective - own_gap * other_objective) / (gap - own_gap)
            return jnp.where(side * gap > tolerance, mean, jnp.inf)

        return least(mixed)

    def improve(edge: _Edge, _: Array) -> _Edge:
        value, end = partner(edge.end, edge.side)
        better = value < edge.value
        moved = _Edge(value, end, edge.end, -edge.side, better)
        return _Edge(
            *(
                jnp.where(better, new, old)
                for new, old in zip(moved, edge._replace(moving=better), strict=True)
            )
        )

    alone, single = least(lambda objective, load: jnp.where(load <= limit + tolerance, objective, jnp.inf))
    under, start = least(lambda objective, load: jnp.where(load < limit - tolerance, objective, jnp.inf))
    edge = _Edge(jnp.full((), jnp.inf), start, start, jnp.ones(()), under < jnp.inf)
    edge = repeat_while(lambda edge: edge.moving, improve, edge)
    within, over = (
        jnp.where(edge.side > 0, edge.end, edge.other),
        jnp.where(edge.side > 0, edge.other, edge.end),
    )
    paired = edge.value < alone
    return jnp.where(paired, within, single), jnp.where(paired, over, single), alone < jnp.inf


class _Edge(NamedTuple):
    value: Array
    end: Array
    other: Array
    side: Array  # Of the limit, on which `other` lies.
    moving: Array
