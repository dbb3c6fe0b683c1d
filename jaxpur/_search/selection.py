"""Choose the trees for a menu from all that a search has found. All functions take one instance."""

import functools

from jaxpur._core.checks import target_tolerance
from jaxpur._menus.steps import bell_error
from jaxpur._menus.timed import most_held
from jaxpur._numerics.loops import repeat_while
from jaxpur._numerics.nodes import fold, renumbered
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.hulls import LADDER, Trees, hull_slopes

# Room for every DEJMPS round, so that the search can always match them.
MENU_TREES = LADDER
# The priority of trees that only fill spare places, beyond the logarithm of any ratio of costs.
_SPARE = 1e4


def fitting(trees: Trees, memories: Array | None) -> Trees:
    """Without those that need more `memories`."""
    if memories is None:
        return trees
    fits = most_held(trees.steps.inputs).astype(float) <= memories
    return trees._replace(cost=xp.where(fits, trees.cost, xp.inf))


def menu_steps(trees: Trees, chosen: Array) -> tuple[Array, Array, Array]:
    """The inputs and rotations of the `chosen` trees, as floats; and the place that each tree gets."""
    # A step costs more than its inputs, so the order of cost puts inputs first.
    order = xp.argsort(xp.where(chosen, trees.cost, xp.inf))
    inputs, rotations = (part[order[:MENU_TREES]] for part in trees.steps)
    places = xp.argsort(order)
    return renumbered(inputs, places).astype(float), rotations.astype(float), places


def menu_mask(trees: Trees, limit: Array, *other_costs: Array, sources: Array | None = None) -> Array:
    """A mask of the trees for the menu: the most useful first, each with its parts, while there is room.

    A plan may minimise the trees' own costs or the `other_costs`. The `sources` are the places of the trees
    that codes need, the most urgent first.
    """
    costs = [trees.cost, *(xp.where(trees.cost < xp.inf, cost, xp.inf) for cost in other_costs)]
    index = xp.arange(len(trees.cost))
    error, is_round = bell_error(trees.state), index < LADDER
    tolerance = target_tolerance(limit)
    reaches, passes = error <= limit + tolerance, error < limit - tolerance
    parts = fold(trees.steps.inputs, lambda k, inputs: inputs[0] | inputs[1] | (index == k), index < 0)

    def first(mask: Array, cost: Array) -> Array:
        return mask & (index == xp.where(mask, cost, xp.inf).argmin())

    def last_round(cost: Array) -> Array:
        """The deepest DEJMPS round that the best plan without a search may need."""
        hull = _hull(xp.where(is_round, cost, xp.inf), error)
        needed = first(hull & passes, cost) | first(hull & reaches, cost) | first(is_round & reaches, cost)
        return xp.where(needed, index, 0).max()

    chosen = index <= functools.reduce(xp.maximum, map(last_round, costs))
    fits = xp.isfinite(trees.cost) & ((parts | chosen[None]).sum(axis=1) <= MENU_TREES)

    def priority_for(cost: Array) -> Array:
        hull = _hull(xp.where(fits, cost, xp.inf), error)
        # Out of reach, the menu gathers round the best fidelity instead.
        best = first(hull & (error <= xp.maximum(limit + tolerance, xp.where(hull, error, 1.0).min())), cost)
        best_cost = xp.where(best, cost, 0.0).sum()
        below = hull & (cost == xp.where(hull & (cost < best_cost), cost, 0.0).max())
        return xp.select(
            [best, below, first(fits & reaches, cost), hull | (is_round & (cost < xp.inf)), fits],
            [-4.0, -3.0, -1.0, xp.abs(xp.log(cost / best_cost)), _SPARE],
            xp.inf,
        )

    priority = functools.reduce(xp.minimum, map(priority_for, costs))
    if sources is not None:
        priority = at(priority)[sources].min(xp.linspace(-2.5, -1.5, len(sources)))
    order = xp.argsort(priority)

    def add(state: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        chosen, turn = state
        more = chosen | parts[order[turn]]
        return xp.where(more.sum() <= MENU_TREES, more, chosen), turn + 1

    def has_room(state: tuple[Array, Array]) -> Array:
        return (state[0].sum() < MENU_TREES) & (state[1] < xp.isfinite(priority).sum())

    return repeat_while(has_room, add, (chosen, xp.zeros((), int)))[0]


def _hull(cost: Array, error: Array) -> Array:
    """A mask of the vertices of the lower convex hull of (cost, error), from raw pairs to the least error."""

    def advance(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vertices, vertex, _ = walk
        slopes = hull_slopes(cost, error, cost[vertex], error[vertex])
        return at(vertices)[vertex].set(True), slopes.argmax(), slopes.max() > 0

    start = xp.zeros(len(cost), bool), xp.zeros((), int), xp.ones((), bool)
    return lax.while_loop(lambda walk: walk[2], advance, start)[0]
