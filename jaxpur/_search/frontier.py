"""Grow the trees of DEJMPS steps that are worth having, cheapest first. All functions take one instance.

A plan's cost is a ratio of linear functions of the cost and Bell weights of any tree inside it. So the
trees worth building on are the vertices of a convex hull: each minimises cost + w·errors for some prices w
of its three errors. The search walks that hull along a few ratios between the prices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.checks import (
    MAX_ROUNDS,
    within_target,
)
from jaxpur._core.pytree import choose
from jaxpur._menus.steps import bell_error, purify
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._numerics.ties import first_least
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.trees import PERMUTATIONS, Steps

LADDER = MAX_ROUNDS + 1
# Trees to find, at most.
TREES = 512
# A new tree is paired with this many of the latest, and the pairings of this many trees stay candidates.
_PARTNERS, _WINDOW = 96, 64
# Prices of the largest, middle and smallest error, one row for each hull. Hull 0 is the fidelity's own.
_PRICES = np.array([(x * y, y, 1) for x in (1, 0.55, 0.2, 0.02) for y in (1, 0.55, 0.15, 0.02)])
# The other hulls only supply parts. As places run out, a part must cut its priced error by up to this share.
_LEAST_GAIN = 0.06
# A part may cost this share of the first DEJMPS round that reaches the target.
_COSTLIEST_PART = 0.8
# Finite pools may prefer a costlier protocol, so hull 0 goes on to this multiple of the cost at the target.
_MARGIN = 3
# A longer climb starts with plain DEJMPS rounds, so that the result fits a menu.
_SEARCHED_ROUNDS = 10
# Differences below this, relative to the value, are rounding.
_SAME = 1e-9
# And below this, between two ways to work out one tree.
_TIED = 1e-12


class Trees(NamedTuple):
    """Trees along the last axes of `state` and `cost`. An infinite cost marks an empty place."""

    state: Array  # (4, ...)
    cost: Array
    inputs: Array  # (2, ...) int32
    rotations: Array  # (2, ...) int32

    @property
    def steps(self) -> Steps:
        return Steps(self.inputs.T, self.rotations.T)


class _Walk(NamedTuple):
    turn: Array
    found: Trees  # The DEJMPS rounds, then one place for each turn.
    cache: Any  # Whatever else the pairings need to know of those.
    latest: Array  # An index into `found`, like `partners` and `vertices`.
    partners: Array  # (_PARTNERS,)
    candidates: Trees  # (..., _WINDOW, pairings)
    vertices: Array  # (hulls,) where the walk stands on each.
    cost_limits: Array  # (hulls,) no costlier tree is of use. Infinite for hull 0 until it meets the target.
    running: Array


def grow(raw: Array, limit: Array, *noise: Array) -> Trees:
    """The DEJMPS rounds, then the trees that lead to the error `limit` and a little beyond."""
    found = padded(_ladder(raw, *noise), TREES)
    return walk_hulls(found, limit, lambda _, *trees: (None, _pairings(*trees, *noise)), 9)[0]


def padded(trees: Trees, places: int) -> Trees:
    return jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), trees, _empty(places))


def walk_hulls(
    found: Trees,
    limit: Array,
    pairings: Callable[[Any, Trees, Array, Array], tuple[Any, Trees]],
    each_partner: int,
    cache: Any = None,
    first_place: Array | int = LADDER,
    wanted: Array | bool = True,
) -> tuple[Trees, Any]:
    """Add up to TREES trees to those `found`, which start with the DEJMPS rounds, if that is `wanted`.

    `pairings(cache, found, latest, partners)` gives a new cache, and the candidate steps on the latest tree:
    as many as `each_partner` with each.
    """
    ladder = jax.tree.map(lambda leaf: leaf[..., :LADDER], found)
    error = bell_error(ladder.state)
    # The round that reaches the target, or else the one that comes within 0.1% of the least error.
    reaches = within_target(error, limit)
    needed = xp.where(reaches.any(), reaches, error <= 1.001 * error.min()).argmax()
    start = xp.maximum(needed - _SEARCHED_ROUNDS, 0).astype(xp.int32)
    cost_limit = xp.where(reaches.any(), _COSTLIEST_PART * ladder.cost[needed], xp.inf)
    walk = _Walk(
        turn=xp.int32(0),
        found=found,
        cache=cache,
        latest=start,
        partners=xp.full(_PARTNERS, start),
        candidates=_empty(_WINDOW, each_partner * _PARTNERS),
        vertices=xp.full(len(_PRICES), start),
        cost_limits=at(xp.full(len(_PRICES), cost_limit))[0].set(xp.inf),
        running=wanted & (ladder.state[0, 0] > 0.5) & ~reaches[0],
    )

    def advance(walk: _Walk) -> _Walk:
        partners = _put(walk.partners, walk.latest, walk.turn % _PARTNERS)
        cache, latest_candidates = pairings(walk.cache, walk.found, walk.latest, partners)
        candidates = _put(walk.candidates, latest_candidates, walk.turn % _WINDOW, axis=-2)
        new = _take_next(
            walk._replace(cache=cache, partners=partners, candidates=candidates), limit, first_place
        )
        # Side by side, a finished walk goes on but keeps nothing, which spares vmap a copy of its candidates.
        found = choose(walk.running, new.found, walk.found)
        return new._replace(found=found, running=walk.running & new.running)

    def going(walk: _Walk) -> Array:
        return chunk_max(walk.running) & (walk.turn < TREES)

    walk = lax.while_loop(going, advance, walk)
    return walk.found, walk.cache


def hull_slopes(cost: Array, error: Array, from_cost: Array, from_error: Array) -> Array:
    """(from_error - error) / (cost - from_cost), or 0 for no gain. A hull's next vertex has the most."""
    gain = from_error * (1 - _SAME) - error
    return xp.where(gain > 0, gain / xp.maximum(cost - from_cost, _SAME * from_cost), 0.0)


def _take_next(walk: _Walk, limit: Array, first_place: Array | int) -> _Walk:
    """Find the next vertex of each hull, and keep the cheapest of them."""
    candidates, hulls = walk.candidates, np.arange(len(_PRICES))
    cost, states = walk.found.cost[walk.vertices], walk.found.state[:, walk.vertices]
    # Poor pairs let many errors through, so no error is cheap until the fidelity is high.
    least_price = (2 * bell_error(states[:, 0])) ** 2
    prices = least_price + (1 - least_price) * _PRICES
    least_gain = xp.where(hulls > 0, _LEAST_GAIN * walk.turn.astype(float) / TREES, 0.0)
    error = xp.diagonal(_priced(states, prices)) * (1 - least_gain)

    slopes = hull_slopes(
        candidates.cost[None], _priced(candidates.state, prices), cost[:, None, None], error[:, None, None]
    )
    # XLA vectorises max but not argmax, so argmax sees only one row of candidates.
    steepest = (in_rows := slopes.max(axis=2)).max(axis=1)
    # The first of a tie is taken, or rounding would choose, and differently on each device.
    tied = steepest[:, None] * (1 - _TIED)
    rows = (in_rows >= tied).argmax(axis=1)
    columns = (slopes[hulls, rows] >= tied).argmax(axis=1)
    wanted = (steepest > 0) & (candidates.cost[rows, columns] < walk.cost_limits)
    costs = xp.where(wanted, candidates.cost[rows, columns], xp.inf)
    leader = (costs <= costs.min() * (1 + _TIED)).argmax()
    tree = jax.tree.map(lambda leaf: leaf[..., rows[leader], columns[leader]], candidates)
    found, index = _record(walk.found, tree, first_place + walk.turn, wanted.any())

    priced = _priced(tree.state, prices)
    as_steep = hull_slopes(tree.cost, priced, cost, error) >= steepest * (1 - _SAME)
    reached = (hulls == leader) | (wanted & as_steep)
    arrived = reached[0] & within_target(priced[0], limit)
    # The paper's cut-off: past it even a perfect pair would not lower the hull.
    cutoff = xp.maximum(tree.cost + priced[0] / steepest[0], _MARGIN * tree.cost)
    return walk._replace(
        turn=walk.turn + 1,
        found=found,
        latest=index,
        vertices=xp.where(reached, index, walk.vertices),
        cost_limits=xp.minimum(walk.cost_limits, xp.where(arrived, cutoff, xp.inf)),
        running=wanted.any(),
    )


def _record(found: Trees, tree: Trees, place: Array, wanted: Array) -> tuple[Trees, Array]:
    """Put a tree in `place` and give its index. One that is known already keeps its first recipe."""
    numbers = zip(
        (found.cost, *ranked_errors(found.state)), (tree.cost, *ranked_errors(tree.state)), strict=True
    )
    known = xp.stack([xp.abs(old - new) <= _TIED * new for old, new in numbers]).all(axis=0)
    tree = tree._replace(cost=xp.where(wanted & ~known.any(), tree.cost, xp.inf))
    return _put(found, tree, place), xp.where(known.any(), known.argmax().astype(xp.int32), place)


def _pairings(found: Trees, latest: Array, partners: Array, *noise: Array) -> Trees:
    """The steps on one tree and each partner, for each choice of the error that either input hides."""
    kept_turn, turn = (np.repeat(turns.ravel(), _PARTNERS) for turns in np.indices((3, 3), np.int32))
    others = xp.tile(partners, 9)
    kept = found.state[:, latest][PERMUTATIONS[kept_turn].T]
    sacrificed = xp.concatenate([found.state[:, partners][order] for order in PERMUTATIONS[:3]] * 3, axis=1)
    # Of the errors that the step sees, larger meets larger: the other way gives a more mixed output.
    crossed = bias(kept) * bias(sacrificed) < 0
    state, odds = purify(kept, xp.where(crossed[None], sacrificed[PERMUTATIONS[3]], sacrificed), *noise)
    return Trees(
        state=state,
        cost=(found.cost[latest] + found.cost[others]) * (1 + odds),
        inputs=xp.stack([xp.full_like(others, latest), others]),
        rotations=xp.stack([kept_turn, xp.where(crossed, turn + 3, turn)]),
    )


def bias(state: Array) -> Array:
    """Which of the two errors that a step sees is the larger, as a sign. It is 0 for a tie."""
    excess = state[2] - state[3]
    return xp.where(xp.abs(excess) > _TIED * state[2], xp.sign(excess), 0.0)


def _ladder(raw: Array, *noise: Array) -> Trees:
    turn = first_least(raw[1:]).astype(xp.int32)

    def climb(rung: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, odds = purify(rung[0][order], rung[0][order], *noise)
        return (state, 2 * rung[1] * (1 + odds)), rung

    turns = at(xp.zeros(LADDER + 1, xp.int32))[1].set(turn)
    _, (states, cost) = lax.scan(climb, (raw, xp.ones_like(raw[0])), xp.asarray(PERMUTATIONS)[turns[1:]])
    inputs = xp.arange(NO_NODE, MAX_ROUNDS, dtype=xp.int32)
    return Trees(states.T, cost, xp.stack([inputs] * 2), xp.stack([turns[:-1]] * 2))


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
