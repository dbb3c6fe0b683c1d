"""Grow the trees of DEJMPS steps that are worth having, cheapest first. All functions take one instance.

A plan's cost is a ratio of linear functions of the cost and Bell weights of any tree inside it. So the
trees worth building on are the vertices of a convex hull: each minimises cost + w·errors for some prices w
of its three errors. The search walks that hull along a fixed set of ratios between the prices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.batching import chunk_max
from jaxpur._core.boundary import Array
from jaxpur._core.checks import MAX_ROUNDS, REACH
from jaxpur._menus.graph import NO_NODE
from jaxpur._menus.steps import bell_error, purify
from jaxpur._menus.trees import PERMUTATIONS, Steps

LADDER = MAX_ROUNDS + 1
# Trees to find, at most.
_TREES = 256
# A new tree is paired with this many of the latest, and the pairings of this many trees stay on offer.
_PARTNERS, _OFFERS = 48, 32
# Prices of the largest, middle and smallest error. The first row is the fidelity's own hull.
_PRICES = np.array(
    [
        (1, 1, 1),
        (0.7, 1, 1),
        (0.7, 0.7, 1),
        (0.4, 1, 1),
        (0.4, 0.4, 1),
        (0.4, 0.7, 1),
        (0.1, 1, 1),
        (0.1, 0.1, 1),
        (0.1, 0.4, 1),
    ]
)
# A longer climb starts with plain DEJMPS rounds, so that the result fits a menu.
_SEARCHED_ROUNDS = 10
# Differences below this, relative to the value, are rounding.
_SAME = 1e-9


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
    found: Trees  # The DEJMPS rounds, then one place for each turn of the walk.
    partners: Array  # (_PARTNERS,) indices into `found`.
    offers: Trees  # (..., _OFFERS, pairings)
    vertices: Array  # (prices,) the tree at which each hull stands.
    horizon: Array  # No tree that costs more is of use.
    running: Array


def grow(raw: Array, limit: Array, *noise: Array) -> Trees:
    """The DEJMPS rounds, then the trees that lead to the error `limit` and a little beyond."""
    ladder = _ladder(raw, *noise)
    error = bell_error(ladder.state)
    needed = jnp.argmax(error <= jnp.maximum(limit + REACH, 1.001 * error.min()))
    start = jnp.maximum(needed - _SEARCHED_ROUNDS, 0).astype(jnp.int32)
    found = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), ladder, _empty(_TREES))
    walk = _Walk(
        found=found,
        partners=jnp.full(_PARTNERS, start),
        offers=_empty(_OFFERS, 9 * _PARTNERS),
        vertices=jnp.full(len(_PRICES), start),
        horizon=jnp.where(error[0] <= limit + REACH, 8.0, jnp.inf),
        running=raw[0] > 0.5,
    )

    def unfinished(carry: tuple[Array, Array, _Walk]) -> Array:
        turn, _, walk = carry
        return (turn < _TREES) & (chunk_max(walk.running.astype(jnp.int32)) > 0)

    def advance(carry: tuple[Array, Array, _Walk]) -> tuple[Array, Array, _Walk]:
        turn, latest, walk = carry
        partners = _put(walk.partners, latest, turn % _PARTNERS)
        offers = _put(walk.offers, _pairings(walk.found, latest, partners, *noise), turn % _OFFERS, axis=-2)
        return turn + 1, *_take_next(walk._replace(partners=partners, offers=offers), LADDER + turn, limit)

    return jax.lax.while_loop(unfinished, advance, (jnp.int32(0), start, walk))[2].found


def hull_slopes(cost: Array, error: Array, from_cost: Array, from_error: Array) -> Array:
    """The error removed for each extra raw pair. The next vertex of a hull has the most; 0 is no gain."""
    gain = from_error * (1 - _SAME) - error
    return jnp.where(gain > 0, gain / jnp.maximum(cost - from_cost, _SAME * from_cost), 0.0)


def _take_next(walk: _Walk, place: Array, limit: Array) -> tuple[Array, _Walk]:
    """Find the next vertex of each hull, keep the cheapest of them, and return its index."""
    found = walk.found
    offers = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), walk.offers)
    cost = found.cost[walk.vertices]
    error = jnp.diagonal(_priced(found.state[:, walk.vertices]))
    slopes = hull_slopes(offers.cost[None], _priced(offers.state), cost[:, None], error[:, None])
    steepest, choices = slopes.max(axis=1), slopes.argmax(axis=1)
    next_cost = jnp.where(steepest > 0, offers.cost[choices], jnp.inf)
    tree = jax.tree.map(lambda leaf: leaf[..., choices[next_cost.argmin()]], offers)
    running = walk.running & (next_cost.min() < walk.horizon)

    # A tree that is known already, such as a DEJMPS round, keeps its first recipe.
    priced = _priced(tree.state[:, None])
    known = _close(found.cost, tree.cost) & _close(_priced(found.state), priced).all(axis=0)
    index = jnp.where(known.any(), known.argmax(), place).astype(jnp.int32)
    found = _put(found, tree._replace(cost=jnp.where(running & ~known.any(), tree.cost, jnp.inf)), place)

    reached = (steepest > 0) & (hull_slopes(tree.cost, priced[:, 0], cost, error) >= steepest * (1 - _SAME))
    reached = reached.at[next_cost.argmin()].set(True)
    # The paper's cut-off: past it even a perfect pair would not lower the hull. The margin serves finite pools.
    arrived = reached[0] & (priced[0, 0] <= limit + REACH) & jnp.isinf(walk.horizon)
    cutoff = tree.cost + priced[0, 0] / steepest[0]
    horizon = jnp.where(arrived, jnp.maximum(cutoff, 3 * tree.cost), walk.horizon)
    vertices = jnp.where(reached, index, walk.vertices)
    return index, walk._replace(found=found, vertices=vertices, horizon=horizon, running=running)


def _pairings(found: Trees, latest: Array, partners: Array, *noise: Array) -> Trees:
    """The steps on one tree and each partner, for each choice of the error that either input hides."""
    kept_turn, turn = (np.repeat(turns.ravel(), _PARTNERS) for turns in np.indices((3, 3), np.int32))
    others = jnp.tile(partners, 9)
    kept = found.state[:, latest][PERMUTATIONS[kept_turn].T]
    sacrificed = jnp.concatenate([found.state[:, partners][order] for order in PERMUTATIONS[:3]] * 3, axis=1)
    # Of the errors that the step sees, larger meets larger: the other way gives a more mixed output.
    crossed = (kept[2] - kept[3]) * (sacrificed[2] - sacrificed[3]) < 0
    state, odds = purify(kept, jnp.where(crossed[None], sacrificed[PERMUTATIONS[3]], sacrificed), *noise)
    return Trees(
        state=state,
        cost=(found.cost[latest] + found.cost[others]) * (1 + odds),
        inputs=jnp.stack([jnp.full_like(others, latest), others]),
        rotations=jnp.stack([kept_turn, jnp.where(crossed, turn + 3, turn)]),
    )


def _ladder(raw: Array, *noise: Array) -> Trees:
    turn = raw[1:].argmin().astype(jnp.int32)

    def climb(rung: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, odds = purify(rung[0][order], rung[0][order], *noise)
        return (state, 2 * rung[1] * (1 + odds)), rung

    turns = jnp.zeros(LADDER + 1, jnp.int32).at[1].set(turn)
    _, (states, cost) = jax.lax.scan(
        climb, (raw, jnp.ones_like(raw[0])), jnp.asarray(PERMUTATIONS)[turns[1:]]
    )
    inputs = jnp.arange(NO_NODE, MAX_ROUNDS, dtype=jnp.int32)
    return Trees(states.T, cost, jnp.stack([inputs] * 2), jnp.stack([turns[:-1]] * 2))


def _priced(state: Array) -> Array:
    """The (prices, trees) errors of (4, trees) states."""
    low, high = jnp.minimum(state[1], state[2]), jnp.maximum(state[1], state[2])
    ranked = jnp.maximum(high, state[3]), jnp.clip(state[3], low, high), jnp.minimum(low, state[3])
    return sum(price[:, None] * error[None] for price, error in zip(_PRICES.T, ranked, strict=True))


def _close(values: Array, value: Array) -> Array:
    return jnp.abs(values - value) <= 1e-3 * _SAME * value


def _empty(*shape: int) -> Trees:
    nowhere = jnp.zeros((2, *shape), jnp.int32)
    return Trees(jnp.full((4, *shape), 0.25), jnp.full(shape, jnp.inf), nowhere, nowhere)


def _put(table: Array, row: Array, index: Array, axis: int = -1) -> Array:
    return jax.tree.map(
        lambda rows, one: jax.lax.dynamic_update_index_in_dim(rows, one, index, rows.ndim + axis), table, row
    )
