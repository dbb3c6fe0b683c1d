"""The best mix under one linear limit: an edge of the protocols' convex hull."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float, Int

from jaxpur._numerics.lanes import once, pick
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.ties import clearly_below, first_least
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import custom_jvp, lax, with_stand_in, xp

# Up to this many protocols are written out one by one, since XLA vectorises neither argmin nor a gather.
_MOST_UNROLLED = 20


def mixing_weight(over: Array, within: Array, limit: Array, tolerance: Array | float) -> Array:
    """(over - limit) / (over - within): the weight on a protocol `within` a limit, beside one `over` it."""
    mixed = (over - limit > tolerance) & (limit - within > tolerance)
    return xp.where(mixed, over - limit, 1.0) / xp.where(mixed, over - within, 1.0)


class Pair(NamedTuple):
    """A mix of a protocol within a limit and one over it. An index of -1 stands for none."""

    within: Int[Array, ""]
    over: Int[Array, ""]
    weight: Float[Array, ""]  # On `within`.

    def mean(self, values: Array) -> Array:
        return self.weight * _entry(values, self.within) + (1 - self.weight) * _entry(values, self.over)

    def weights(self, count: int) -> Array:
        index = xp.arange(count)
        return xp.where(index == self.within, self.weight, xp.where(index == self.over, 1 - self.weight, 0.0))


def best_pair(objective: Array, load: Array, limit: Array, tolerance: Array | float) -> Pair:
    """The mix that minimises the mean `objective` while the mean `load` stays within `limit`."""
    within, over = _hull_edge(*lax.stop_gradient((objective, load, limit, tolerance)))
    weight = mixing_weight(_entry(load, over), _entry(load, within), limit, tolerance)
    return Pair(within, over, once(weight))


def _hull_edge(objective: Array, load: Array, limit: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """The indices of the best pair.

    Each end in turn moves to where its tangent from the other touches the hull: the simplex method.
    """

    gaps = xp.where(xp.abs(load - limit) <= tolerance, 0.0, load - limit)
    gaps = xp.where(load < xp.inf, gaps, xp.nan)

    def partner(end: Array, over: bool) -> Array:
        own_objective, own_gap = _entry(objective, end), _entry(gaps, end)
        # A test that did not involve the end would be lifted out of the loop, one protocol at a time.
        edge = xp.where(end >= 0, 0.0, xp.nan)

        def slope(other_objective: Array, gap: Array) -> Array:
            helps = (gap > edge) & (other_objective < own_objective) if over else gap <= edge
            rise = (other_objective - own_objective) / xp.abs(gap - own_gap)
            return xp.where(helps, rise, xp.inf)

        return _least(slope, objective, gaps)

    def improve(edge: tuple[Array, ...]) -> tuple[Array, ...]:
        within, _, _, turns = edge
        over = partner(within, over=True)
        return xp.where(over < 0, within, partner(over, over=False)), over, within, turns + 1

    def moving(edge: tuple[Array, ...]) -> Array:
        within, _, before, turns = edge
        # Rounding could make protocols on one line take turns for ever.
        return chunk_max(within != before) & (turns < len(load))

    start = _least(lambda objective, gap: xp.where(gap <= 0, objective, xp.inf), objective, gaps)
    none = xp.full_like(start, -1)
    return lax.while_loop(moving, improve, (start, none, none, 0))[:2]


def _least(score: Callable[[Array, Array], Array], objective: Array, gaps: Array) -> Array:
    """The index of the protocol with the least score below infinity, or -1."""
    if len(gaps) > _MOST_UNROLLED:
        scores = score(objective, gaps)
        return xp.where((scores < xp.inf).any(), first_least(xp.where(xp.isnan(scores), xp.inf, scores)), -1)
    lowest: Array = xp.inf
    place: Array = xp.full((), -1, int)
    for k, value in enumerate(map(score, objective, gaps)):
        better = clearly_below(value, lowest)
        lowest, place = xp.where(better, value, lowest), xp.where(better, k, place)
    return once(place)


@with_stand_in
@custom_jvp
def _entry(values: Array, index: Array) -> Array:
    """`values[index]`, or 0 for -1."""
    if len(values) > _MOST_UNROLLED:
        return xp.where(index < 0, 0.0, values[index])
    found: Array = 0.0
    for k, value in enumerate(values):
        found = xp.where(index == k, value, found)
    return found


# A masked sum is far less to trace and to transpose.
_entry.defjvps(lambda tangents, _, values, index: pick(tangents, index), None)
