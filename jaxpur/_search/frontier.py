"""Grow the trees of DEJMPS steps on pairs that do not decay. All functions take one instance."""

import jax
import numpy as np

from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._menus.steps import purify, relabel
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._numerics.ties import first_least
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.hulls import (
    LADDER,
    LAYERED_TREES,
    TIED,
    TREES,
    Trees,
    joined,
    new_table,
    walk_hulls,
    walk_layers,
)
from jaxpur._search.trees import PERMUTATIONS


def grow(raw: Array, limit: Array, memories: Array | None, *noise: Array) -> Trees:
    """The rounds, then the trees that lead to the error `limit` and a little beyond. Some may not fit."""

    def pairings(_: None, found: Trees, latest: Array, partners: Array) -> tuple[None, Trees]:
        return None, _pairings(found, latest, partners, *noise)

    table = walk_hulls(new_table(_ladder(raw, *noise), TREES), limit, pairings)
    if memories is not None:
        rounds = joined(table.found, _pumping(raw, len(table.found.cost), *noise))
        table = walk_layers(new_table(rounds, LAYERED_TREES), limit, pairings, memories=memories)
    return table.found


def without_layers(trees: Trees) -> Trees:
    """What `grow` would have given without a limit."""
    return jax.tree.map(lambda leaf: leaf[..., : LADDER + TREES], trees)


def pumping_inputs(place: int) -> np.ndarray:
    """(2, MAX_ROUNDS) of the pumping rounds, of which the first goes in `place`."""
    return np.array([[0, *range(place, place + MAX_ROUNDS - 1)], [0] * MAX_ROUNDS], np.int32)


def _pairings(found: Trees, latest: Array, partners: Array, *noise: Array) -> Trees:
    """The steps on one tree and each partner, for each choice of the error that either input hides."""
    kept_turn, turn = (np.repeat(turns.ravel(), len(partners)) for turns in np.indices((3, 3), np.int32))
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
    return xp.where(xp.abs(excess) > TIED * state[2], xp.sign(excess), 0.0)


def _ladder(raw: Array, *noise: Array) -> Trees:
    turn = first_least(raw[1:]).astype(xp.int32)

    def climb(rung: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, odds = purify(rung[0][order], rung[0][order], *noise)
        return (state, 2 * rung[1] * (1 + odds)), rung

    turns = at(xp.zeros(LADDER + 1, xp.int32))[1].set(turn)
    _, (states, cost) = lax.scan(climb, (raw, xp.ones_like(raw[0])), xp.asarray(PERMUTATIONS)[turns[1:]])
    inputs = xp.arange(NO_NODE, MAX_ROUNDS, dtype=xp.int32)
    return Trees(states.T, cost, xp.stack([inputs] * 2), xp.stack([turns[:-1]] * 2))


def _pumping(raw: Array, place: int, *noise: Array) -> Trees:
    """The rounds of `pumping`, from the first on."""
    turn = relabelling_rotation(raw)
    fresh = raw[xp.asarray(PERMUTATIONS)[turn]]

    def pump(rung: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, odds = purify(rung[0], fresh, *noise)
        return ((state, (rung[1] + 1) * (1 + odds)),) * 2

    states, cost = lax.scan(pump, (fresh, xp.ones_like(raw[0])), length=MAX_ROUNDS)[1]
    inputs = pumping_inputs(place)
    return Trees(states.T, cost, inputs, xp.where(inputs == 0, turn, 0))


def relabelling_rotation(raw: Array) -> Array:
    """The rotation that finishes `relabel`, once the largest weight is on Φ+."""
    return (raw[PERMUTATIONS] == relabel(raw)[None]).all(axis=1).argmax().astype(xp.int32)
