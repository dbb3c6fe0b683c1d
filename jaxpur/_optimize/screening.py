"""Starting points. Each pair of protocols has its own basin, so a cheap estimate ranks all the pairs."""

from jaxpur._core.checks import target_tolerance
from jaxpur._menus.family import Protocols
from jaxpur._menus.graph import protocol_moments
from jaxpur._menus.menu import Menu, mixable, protocol_count, protocols
from jaxpur._numerics.moments import Moments, mixed
from jaxpur._optimize.goal import Goal
from jaxpur._plans.asymptotic import fastest_mix, fastest_single
from jaxpur._plans.hull import mixing_weight
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp

_PAIRS = 6
# Shares of the largest affordable shortfall. Loose infidelities favour the upper end.
_SHORTFALL_SHARES = (0.0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 0.99)


def finite_protocols(menu: Menu) -> Protocols:
    """The menu's protocols, with an infinite cost for those that no plan can use on a finite pool."""
    table = protocols(menu)
    return table._replace(cost=xp.where(mixable(menu), table.cost, xp.inf))


def screening_bytes(menu: Menu) -> int:
    """The working memory of one element: some arrays over all pairs of protocols."""
    return 200 * protocol_count(menu) ** 2


def candidates(menu: Menu, target: Array, *goal_fields: Array) -> Array:
    """The weights of the asymptotic plan, the uninterpolated one, then the likeliest pairs."""
    goal, table, target_error = Goal(*goal_fields), finite_protocols(menu), 1 - target
    asymptotic, rate, *_ = fastest_mix(table, target)
    outputs = xp.where(goal.inverse, goal.count, goal.count * rate).clip(min=1)
    most_shortfall = goal.most_shortfall(target_error, outputs)
    moments, usable = protocol_moments(table.graph), xp.isfinite(table.cost)
    count, tolerance = len(usable), target_tolerance(target_error)
    # Rows are the better protocol of each pair, and columns the cheaper.
    both = Moments(*(xp.stack(xp.broadcast_arrays(part[:, None], part[None, :])) for part in moments))

    def try_shortfall(best: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        shortfall = share * most_shortfall
        level = target_error + shortfall
        weight = mixing_weight(table.error[None, :], table.error[:, None], level, tolerance)
        cost = mixed(both, lambda part: weight * part[0] + (1 - weight) * part[1])
        likely, _ = goal.likely_yield(cost, target_error, shortfall, outputs)
        distinct = ((weight < 1) & (table.cost[None, :] < 2 * table.cost[:, None])) | xp.eye(
            count, dtype=bool
        )
        allowed = (usable & (table.error <= level + tolerance))[:, None] & usable[None, :] & distinct
        better = allowed & (likely > best[0])
        return (xp.where(better, likely, best[0]), xp.where(better, weight, best[1])), None

    start = xp.full((count, count), -xp.inf), xp.ones((count, count))
    (likely, weight), _ = lax.scan(try_shortfall, start, xp.array(_SHORTFALL_SHARES))
    yields, places = lax.top_k(xp.pad(likely.ravel(), (0, _PAIRS), constant_values=-xp.inf), _PAIRS)
    better, cheaper = (lax.one_hot(index, count) for index in xp.divmod(places, count))
    weight = weight.ravel()[places, None]
    # A pair that is far behind is also slow to judge.
    worthwhile = (yields > yields[0] - 0.6 * xp.abs(yields[0]) - 2) & (rate > 0)
    pairs = xp.where(worthwhile[:, None], weight * better + (1 - weight) * cheaper, 0.0)
    return xp.vstack([asymptotic, fastest_single(table, target), pairs])
