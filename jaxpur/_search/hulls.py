"""Find the trees of DEJMPS steps that are worth having, cheapest first. All functions take one instance.

A plan's cost is a ratio of linear functions of the cost and Bell weights of any tree inside it. So the
trees worth building on are the vertices of a convex hull: each minimises cost + w·errors for some prices w
of its three errors. The search walks that hull along a few ratios between the prices.

A step holds its kept input while it makes the other. So a tree that fits m memories is a chain of steps that
each measure a tree that fits m - 1, and a search with a limit walks the hulls once more for each m. No such
*layer* depends on those above it, so more memories only add trees.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.checks import MAX_ROUNDS, within_target
from jaxpur._core.pytree import choose
from jaxpur._menus.steps import bell_error
from jaxpur._menus.timed import most_held
from jaxpur._numerics.loops import chunk_max
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.trees import Steps

LADDER = MAX_ROUNDS + 1
# Trees to find, at most; and in all the layers.
TREES, LAYERED_TREES = 512, 768
# Prices of the largest, middle and smallest error, one row for each hull. Hull 0 is the fidelity's own.
_PRICES = np.array([(x * y, y, 1) for x in (1, 0.55, 0.2, 0.02) for y in (1, 0.55, 0.15, 0.02)])
# A part may cost this share of the first DEJMPS round that reaches the target.
_COSTLIEST_PART = 0.8
# Finite pools may prefer a costlier protocol, so hull 0 goes on to this multiple of the cost at the target.
_MARGIN = 3
# A longer climb starts with plain DEJMPS rounds, so that the result fits a menu.
_SEARCHED_ROUNDS = 10
# Likewise, a layer starts at most this many rounds below its own.
_LAYER_ROUNDS = 4
# Differences below this, relative to the value, are rounding.
_SAME = 1e-9
# And below this, between two ways to work out one tree.
TIED = 1e-12


class Trees(NamedTuple):
    """Trees along the last axes of `state` and `cost`. An infinite cost marks an empty place."""

    state: Array  # (4, ...)
    cost: Array
    inputs: Array  # (2, ...) int32
    rotations: Array  # (2, ...) int32

    @property
    def steps(self) -> Steps:
        return Steps(self.inputs.T, self.rotations.T)


class _Effort(NamedTuple):
    turns: int
    partners: int  # A new tree is paired with this many.
    window: int  # The pairings of this many trees stay candidates.
    # The hulls after the first only supply parts. A part must cut its priced error by a share, which
    # rises from the first of these by the second as the turns run out.
    least_gain: tuple[float, float]


_FREE = _Effort(TREES, 96, 64, (0, 0.06))
# Fewer parts let a short window reach back to trees of half the cost.
_LAYER = _Effort(128, 48, 24, (0.2, 0.05))

# (cache, found, latest, partners) -> a new cache, and the steps on the latest tree and each partner.
Pairings = Callable[[Any, Trees, Array, Array], tuple[Any, Trees]]


class Table(NamedTuple):
    """The DEJMPS rounds and those that were found; with a limit, then pumping and the layers."""

    found: Trees
    count: Array  # int32
    cache: Any = None  # Whatever else the pairings need to know of them.


class _Walk(NamedTuple):
    turn: Array
    table: Table
    latest: Array  # An index into the table, like `visited` and `vertices`.
    visited: Array  # A ring of the latest trees.
    candidates: Trees  # (..., window, pairings)
    vertices: Array  # (hulls,) where the walk stands on each.
    cost_limits: Array  # (hulls,) no costlier tree is of use. Infinite for hull 0 until it meets the target.
    running: Array


def joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), *trees)


def new_table(known: Trees, places: int, cache: Any = None) -> Table:
    return Table(joined(known, _empty(places)), xp.int32(len(known.cost)), cache)


def walk_hulls(table: Table, limit: Array, pairings: Pairings, wanted: Array | bool = True) -> Table:
    """Add up to TREES trees, if that is `wanted`. Each is paired with the latest before it."""
    needed, reached, useful = _rounds_needed(table.found, limit)
    cost_limit = xp.where(reached, _COSTLIEST_PART * table.found.cost[needed], xp.inf)
    start = xp.maximum(needed - _SEARCHED_ROUNDS, 0)
    return _walk(_FREE, table, limit, pairings, start, wanted & useful, cost_limit=cost_limit).table


def walk_layers(
    table: Table, limit: Array, pairings: Pairings, wanted: Array | bool = True, *, memories: Array
) -> Table:
    """Add up to LAYERED_TREES trees that fit 2 memories, then 3, and so on.

    The layers end just before the DEJMPS rounds fit, since the best trees of `walk_hulls` then do too.
    """
    needed, _, useful = _rounds_needed(table.found, limit)
    top = xp.where(wanted & useful, xp.minimum(memories, needed.astype(float)), 0.0).astype(xp.int32)
    end, spread = table.count + LAYERED_TREES, np.arange(_LAYER.partners)
    held = xp.where(xp.isfinite(table.found.cost), most_held(table.found.steps.inputs), 0)

    def add_layer(below: tuple[Array, Table, Array]) -> tuple[Array, Table, Array]:
        layer, table, measured = below
        start, wanted = (
            xp.maximum(layer - 1 - _LAYER_ROUNDS, 0),
            (layer <= top) & (table.count + _LAYER.turns <= end),
        )
        walk = _walk(_LAYER, table, limit, pairings, start, wanted, measured=measured, fits=held <= layer)
        # The next layer measures a sample of this one, with most of its cheap trees.
        spare = xp.maximum(walk.turn - len(spread), 0)
        sample = xp.minimum(spread + spare * spread**2 // spread[-1] ** 2, xp.maximum(walk.turn - 1, 0))
        return layer + 1, walk.table, walk.visited[sample]

    first = xp.maximum(top + 1 - _SEARCHED_ROUNDS, 2)
    layers = first, table, xp.full(len(spread), first - 2)
    return lax.while_loop(lambda below: chunk_max(below[0] <= top), add_layer, layers)[1]


def _rounds_needed(found: Trees, limit: Array) -> tuple[Array, Array, Array]:
    """The DEJMPS round that reaches the target, or else comes within 0.1% of the least error.

    Then whether it reaches it, and whether there is anything to search for.
    """
    error = bell_error(found.state[:, :LADDER])
    reaches = within_target(error, limit)
    needed = xp.where(reaches.any(), reaches, error <= 1.001 * error.min()).argmax()
    return needed.astype(xp.int32), reaches.any(), (found.state[0, 0] > 0.5) & ~reaches[0]


def _walk(
    effort: _Effort,
    table: Table,
    limit: Array,
    pairings: Pairings,
    start: Array,
    wanted: Array,
    cost_limit: Array | float = np.inf,
    measured: Array | None = None,
    fits: Array | bool = True,
) -> _Walk:
    """Walk the hulls from the tree `start`. Steps take the `measured` trees, or else the latest ones.

    A tree of the table stands for a new one with the same numbers only if it `fits`.
    """
    hulls = len(_PRICES)
    offers = jax.eval_shape(pairings, table.cache, table.found, start, xp.full(effort.partners, start))[1]
    walk = _Walk(
        turn=xp.int32(0),
        table=table,
        latest=start,
        visited=xp.full(effort.partners if measured is None else effort.turns, start),
        candidates=_empty(effort.window, len(offers.cost)),
        vertices=xp.full(hulls, start),
        cost_limits=at(xp.full(hulls, cost_limit))[0].set(xp.inf),
        running=wanted,
    )

    def advance(walk: _Walk) -> _Walk:
        visited = _put(walk.visited, walk.latest, walk.turn % len(walk.visited))
        found, count, cache = walk.table
        cache, offers = pairings(cache, found, walk.latest, visited if measured is None else measured)
        candidates = _put(walk.candidates, offers, walk.turn % effort.window, axis=-2)
        new = _take_next(walk._replace(visited=visited, candidates=candidates), limit, effort, fits)
        # Side by side, a finished walk goes on but keeps nothing, which spares vmap a copy of its candidates.
        turn, found, count = choose(
            walk.running, (new.turn, new.table.found, new.table.count), (walk.turn, found, count)
        )
        running = walk.running & new.running & (turn < effort.turns)
        visited = xp.where(walk.running, visited, walk.visited)
        return new._replace(turn=turn, table=Table(found, count, cache), visited=visited, running=running)

    return lax.while_loop(lambda walk: chunk_max(walk.running), advance, walk)


def hull_slopes(cost: Array, error: Array, from_cost: Array, from_error: Array) -> Array:
    """(from_error - error) / (cost - from_cost), or 0 for no gain. A hull's next vertex has the most."""
    gain = from_error * (1 - _SAME) - error
    return xp.where(gain > 0, gain / xp.maximum(cost - from_cost, _SAME * from_cost), 0.0)


def _take_next(walk: _Walk, limit: Array, effort: _Effort, fits: Array | bool) -> _Walk:
    """Find the next vertex of each hull, and keep the cheapest of them."""
    found, candidates, hulls = walk.table.found, walk.candidates, np.arange(len(_PRICES))
    cost, states = found.cost[walk.vertices], found.state[:, walk.vertices]
    # Poor pairs let many errors through, so no error is cheap until the fidelity is high.
    least_price = (2 * bell_error(states[:, 0])) ** 2
    prices = least_price + (1 - least_price) * _PRICES
    first, rise = effort.least_gain
    least_gain = xp.where(hulls > 0, first + rise * walk.turn.astype(float) / effort.turns, 0.0)
    error = xp.diagonal(_priced(states, prices)) * (1 - least_gain)

    slopes = hull_slopes(
        candidates.cost[None], _priced(candidates.state, prices), cost[:, None, None], error[:, None, None]
    )
    # XLA vectorises max but not argmax, so argmax sees only one row of candidates.
    steepest = (in_rows := slopes.max(axis=2)).max(axis=1)
    # The first of a tie is taken, or rounding would choose, and differently on each device.
    tied = steepest[:, None] * (1 - TIED)
    rows = (in_rows >= tied).argmax(axis=1)
    columns = (slopes[hulls, rows] >= tied).argmax(axis=1)
    wanted = (steepest > 0) & (candidates.cost[rows, columns] < walk.cost_limits)
    costs = xp.where(wanted, candidates.cost[rows, columns], xp.inf)
    leader = (costs <= costs.min() * (1 + TIED)).argmax()
    tree = jax.tree.map(lambda leaf: leaf[..., rows[leader], columns[leader]], candidates)
    table, index = _record(walk.table, tree, wanted.any(), fits)

    priced = _priced(tree.state, prices)
    as_steep = hull_slopes(tree.cost, priced, cost, error) >= steepest * (1 - _SAME)
    reached = (hulls == leader) | (wanted & as_steep)
    arrived = reached[0] & within_target(priced[0], limit)
    # The paper's cut-off: past it even a perfect pair would not lower the hull.
    cutoff = xp.maximum(tree.cost + priced[0] / steepest[0], _MARGIN * tree.cost)
    return walk._replace(
        turn=walk.turn + 1,
        table=table,
        latest=index,
        vertices=xp.where(reached, index, walk.vertices),
        cost_limits=xp.minimum(walk.cost_limits, xp.where(arrived, cutoff, xp.inf)),
        running=wanted.any(),
    )


def _record(table: Table, tree: Trees, wanted: Array, fits: Array | bool) -> tuple[Table, Array]:
    """Add a tree and give its index. One that is known already keeps its first recipe."""
    found, place, cache = table
    numbers = zip(
        (found.cost, *ranked_errors(found.state)), (tree.cost, *ranked_errors(tree.state)), strict=True
    )
    known = fits & xp.stack([xp.abs(old - new) <= TIED * new for old, new in numbers]).all(axis=0)
    is_new = wanted & ~known.any()
    found = _put(found, tree._replace(cost=xp.where(is_new, tree.cost, xp.inf)), place)
    index = xp.where(known.any(), known.argmax().astype(xp.int32), place)
    return Table(found, place + is_new.astype(xp.int32), cache), index


def ranked_errors(state: Array) -> tuple[Array, Array, Array]:
    """The largest, middle and smallest error."""
    low, high = xp.minimum(state[1], state[2]), xp.maximum(state[1], state[2])
    return xp.maximum(high, state[3]), xp.clip(state[3], low, high), xp.minimum(low, state[3])


def _priced(state: Array, prices: Array) -> Array:
    """The errors of (4, ...) states as each hull counts them, with shape (hulls, ...)."""
    columns = xp.expand_dims(prices.T, range(2, state.ndim + 1))
    return sum(price * error[None] for price, error in zip(columns, ranked_errors(state), strict=True))


def _empty(*shape: int) -> Trees:
    nowhere = xp.zeros((2, *shape), xp.int32)
    return Trees(xp.full((4, *shape), 0.25), xp.full(shape, xp.inf), nowhere, nowhere)


def _put(table: Array, row: Array, index: Array, axis: int = -1) -> Array:
    return jax.tree.map(
        lambda rows, one: lax.dynamic_update_index_in_dim(rows, one, index, rows.ndim + axis), table, row
    )
