"""The best plans for an infinite pool: on the convex hull of (fidelity, cost), two protocols suffice."""

from jaxpur._core.boundary import public
from jaxpur._core.checks import (
    FIDELITY_TOLERANCE,
    RATE,
    TARGET,
    error_tolerance,
    target_tolerance,
    within_target,
)
from jaxpur._core.pytree import choose
from jaxpur._menus.family import Protocols
from jaxpur._menus.menu import Menu, check_menu, check_timed, protocols
from jaxpur._numerics.ties import first_least
from jaxpur._plans.hull import Pair, best_pair
from jaxpur._plans.plan import Plan, Summary, assemble, on_fixed_protocols, summarise, summary_of
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import map_batch


@public
def max_rate(menu: Menu, fidelity: ArrayLike) -> Plan:
    """The mix of protocols that reaches `fidelity` at the highest rate.

    This is the optimal interpolation of Barber and Pirandola (2025), which needs at most two protocols.

    Args:
        menu: A menu of batch shape `(...)`.
        fidelity: The target for the mean fidelity. It broadcasts with the menu.

    >>> jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    Plan(30.4% raw pairs, 69.6% two DEJMPS rounds: rate 0.193502, fidelity 0.9, 3 memories)
    """
    check_menu("menu", menu)
    arguments = {"menu": menu, "fidelity": TARGET.check("fidelity", fidelity)}
    return on_fixed_protocols(assemble(menu, map_batch(_max_rate, arguments)))


@public
def max_throughput(menu: Menu, fidelity: ArrayLike) -> Plan:
    """The mix of protocols that reaches `fidelity` with the most outputs a second.

    This is `max_rate` with time as the cost. On one timing, the two can differ only if there is a delay.

    Args:
        menu: A menu with a `timing`, of batch shape `(...)`.
        fidelity: The target for the mean fidelity. It broadcasts with the menu.

    >>> clock = jp.timing(1e-4, attempt_success=0.01, t1=1.0, t2=1.0)
    >>> print(jp.max_throughput(jp.dejmps(jp.werner(0.8), timing=clock), fidelity=0.9).throughput.round(2))
    16.46
    """
    check_menu("menu", menu)
    check_timed("max_throughput", menu)
    arguments = {"menu": menu, "fidelity": TARGET.check("fidelity", fidelity)}
    return on_fixed_protocols(assemble(menu, map_batch(_max_throughput, arguments)))


@public
def max_fidelity(menu: Menu, rate: ArrayLike) -> Plan:
    """The mix with the highest fidelity at `rate` or above, as in Barber and Pirandola (2025).

    Args:
        menu: A menu of batch shape `(...)`.
        rate: The least outputs per raw pair. It broadcasts with the menu. The fidelity found is the target.

    >>> print(jp.max_fidelity(jp.dejmps(jp.werner(0.8)), rate=0.1).fidelity.round(4))
    0.9593
    """
    check_menu("menu", menu)
    arguments = {"menu": menu, "rate": RATE.check("rate", rate)}
    return on_fixed_protocols(assemble(menu, map_batch(_max_fidelity, arguments)))


@public
def uninterpolated(menu: Menu, fidelity: ArrayLike) -> Plan:
    """The single protocol that reaches `fidelity` at the highest rate, depolarised down to it.

    Args:
        menu: A menu of batch shape `(...)`.
        fidelity: The target. It broadcasts with the menu.

    >>> jp.uninterpolated(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    Plan(100% two DEJMPS rounds: rate 0.143128, fidelity 0.9, 3 memories)
    """
    check_menu("menu", menu)
    arguments = {"menu": menu, "fidelity": TARGET.check("fidelity", fidelity)}
    return on_fixed_protocols(assemble(menu, map_batch(_uninterpolated, arguments)))


def _max_rate(menu: Menu, target: Array) -> Summary:
    return fastest_mix(protocols(menu), target)


def _max_throughput(menu: Menu, target: Array) -> Summary:
    return fastest_mix(protocols(menu), target, in_time=True)


def _max_fidelity(menu: Menu, rate: Array) -> Summary:
    return purest_mix(protocols(menu), rate)


def _uninterpolated(menu: Menu, target: Array) -> Summary:
    table = protocols(menu)
    return summarise(table, fastest_single(table, target), target)


def fastest_mix(table: Protocols, target: Array, in_time: bool = False) -> Summary:
    limit = xp.where(table.valid, 1 - target, xp.nan)
    objective = table.duration if in_time else table.cost
    return _summarise_pair(table, best_pair(objective, table.error, limit, target_tolerance(limit)), target)


def purest_mix(table: Protocols, rate: Array) -> Summary:
    budget = 1 / xp.where(table.valid & ~xp.isnan(rate), rate, 2.0)
    purest = best_pair(table.error, table.cost, budget, FIDELITY_TOLERANCE * budget)
    # Where the fidelity has levelled off, a cheaper plan is as good to within rounding.
    least = purest.mean(table.error)
    fastest = best_pair(table.cost, table.error, least, error_tolerance(least))
    cheaper = (fastest.within >= 0) & (fastest.mean(table.cost) < 0.999 * purest.mean(table.cost))
    return _summarise_pair(table, choose(cheaper, fastest, purest), None)


def _summarise_pair(table: Protocols, pair: Pair, target: Array | None) -> Summary:
    return summary_of(pair.weights(len(table.cost)), pair.mean(table.cost), pair.mean(table.error), target)


def fastest_single(table: Protocols, target: Array) -> Array:
    cost = xp.where(within_target(table.error, 1 - target), table.cost, xp.inf)
    return xp.where(xp.isfinite(cost.min()), lax.one_hot(first_least(cost), len(cost)), 0.0)
