"""As `frontier`, for pairs that decay. All functions take one instance.

The kept input waits for the other, so each pairing is offered in both orders, and a tree is known by its
deficits as well as its state. With a delay, time is no multiple of the raw pairs used, so the hulls are
walked twice: once for each.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._decay.closed_form import after_delay, correlations, flip_weights, flipped_by
from jaxpur._decay.means import Output, as_step, one_minus_powers, raw_output, step_output
from jaxpur._numerics.nodes import NO_NODE, fold
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.frontier import bias, pumping_inputs
from jaxpur._search.hulls import (
    LAYERED_TREES,
    TREES,
    Table,
    Trees,
    joined,
    new_table,
    walk_hulls,
    walk_layers,
)
from jaxpur._search.trees import PERMUTATIONS, rotated_outcomes, rotated_terms

# Every rotation of the kept pair with every one of the sacrificed pair.
_ROTATIONS = np.array(list(np.ndindex(6, 6)), np.int32)


class _Link(NamedTuple):
    outcomes: Array  # (6, 6, 5, 16) of a step with those rotations, after the delay.
    delay_deficit: Array  # (shifts, 1) 1 - y^delay
    misreads: Array  # Whether there is readout noise.


def grow_timed(
    raw: Array,
    limit: Array,
    memories: Array | None,
    success: Array,
    delay: Array,
    decay: Array,
    *noise: Array,
) -> tuple[Trees, Array]:
    """As `grow`, from a `raw` pair as it is stored; and each tree's time, in units of a raw pair's."""
    link = _Link(
        after_delay(rotated_outcomes(_ROTATIONS, *noise), delay, decay).reshape(6, 6, 5, 16),
        one_minus_powers(decay[:, None], delay, MAX_ROUNDS - 1),
        misreads=noise[1] > 0,
    )

    first = raw_output(raw[:, None], success[None], one_minus_powers(decay[:, None], 1.0, MAX_ROUNDS))
    # A delay takes as long as this many raw pairs.
    overhead = delay * success

    def for_each_cost(walk: Callable[..., Table], both_orders: bool, table: Table) -> Table:
        def one(table: Table, turn: tuple[Array, Array]) -> tuple[Table, None]:
            overhead, wanted = turn
            priced = table._replace(found=table.found._replace(cost=_with_overhead(table.found, overhead)))
            pairings = functools.partial(_pairings, link, overhead, both_orders)
            new = walk(priced, limit, pairings=pairings, wanted=wanted)
            return new._replace(found=new.found._replace(cost=_with_overhead(new.found, 0.0, overhead))), None

        return lax.scan(one, table, (np.arange(2.0) * overhead, xp.stack([True, delay > 0])))[0]

    inputs = np.stack([np.arange(NO_NODE, MAX_ROUNDS, dtype=np.int32)] * 2)
    rounds, deficits = _rounds(link, first, inputs)
    table = for_each_cost(walk_hulls, True, _table(rounds, deficits, 2 * TREES))
    if memories is not None:
        rounds, deficits = _rounds(link, first, pumping_inputs(len(table.cache)))
        table = _table(
            joined(table.found, rounds), xp.concatenate([table.cache, deficits]), 2 * LAYERED_TREES
        )
        table = for_each_cost(functools.partial(walk_layers, memories=memories), False, table)
    return table.found, _with_overhead(table.found, overhead)


def _table(known: Trees, deficits: Array, places: int) -> Table:
    return new_table(known, places, xp.pad(deficits, ((0, places), (0, 0), (0, 0))))


def _rounds(link: _Link, raw: Output, inputs: np.ndarray) -> tuple[Trees, Array]:
    """A ladder and its deficits. Each round keeps the one before, and measures another or a raw pair."""
    first, pumps = (raw, xp.ones(())), not inputs[1].any()

    def climb(kept: tuple[Output, Array], _: None) -> tuple[tuple[Output, Array], tuple[Output, Array]]:
        measured = first if pumps else kept
        output, odds = _step(link, kept[0], measured[0], xp.zeros(2, xp.int32))
        following = output, (kept[1] + measured[1]) * (1 + odds)
        # The raw pair is in the table before any pumping.
        return following, following if pumps else kept

    rounds, cost = lax.scan(climb, first, length=inputs.shape[1])[1]
    return Trees(rounds.state[..., 0].T, cost, inputs, np.zeros_like(inputs)), rounds.deficit[..., 0]


def _with_overhead(trees: Trees, overhead: Array | float, before: Array | float = 0.0) -> Array:
    """The costs if each try costs `overhead` beside its inputs, where so far it has cost `before`."""
    tries = trees.cost / (trees.cost[trees.inputs].sum(axis=0) + before)

    def cost(k: Array, inputs: list[Array]) -> Array:
        return xp.where(k == 0, 1.0, (sum(inputs) + overhead) * tries[k])

    return xp.where(xp.isfinite(trees.cost), fold(trees.steps.inputs, cost, xp.zeros(())), xp.inf)


def _step(link: _Link, kept: Output, sacrificed: Output, rotations: Array) -> tuple[Output, Array]:
    """A step's output and the odds against it. Each wait within a wait leaves one ring of shifts unknown."""
    step = as_step(link.outcomes[rotations[0], rotations[1], ..., None], rotated_terms(rotations))
    output, accepted, rejected = step_output([kept, sacrificed], step, link.delay_deficit, MAX_ROUNDS - 1)
    deficit = lax.dynamic_update_slice(kept.deficit, output.deficit, (0, 0, 0))
    # A deficit lies between 0 and 1 in size, and this keeps the unknown ones there.
    return Output(output.state, xp.clip(xp.nan_to_num(deficit), -1, 1)), (rejected / accepted)[0]


def _pairings(
    link: _Link,
    overhead: Array,
    both_orders: bool,
    deficits: Array,
    found: Trees,
    latest: Array,
    partners: Array,
) -> tuple[Array, Trees]:
    """The deficits, with the `latest` tree's; and the steps on it and each partner, which is measured.

    With `both_orders` the partner is also kept.
    """
    first, second = (Output(found.state[:, k, None], deficits[k, ..., None]) for k in found.inputs[:, latest])
    deficit = _step(link, first, second, found.rotations[:, latest])[0].deficit[..., 0]
    deficits = at(deficits)[latest].set(xp.where(latest == 0, deficits[0], deficit))

    both = xp.stack([xp.full_like(partners, latest), partners])
    kept, sacrificed = (both.ravel(), both[::-1].ravel()) if both_orders else both
    lost = correlations(deficits[sacrificed, :, 1:3].transpose(1, 2, 0)) / 4
    flips = flip_weights(found.state[:, sacrificed], lost[:, 0], lost[:, 1])
    joint = flipped_by(found.state[:, None, kept], flips)
    # Each input hides each of its errors in turn. Of the two that the step sees, larger meets larger by an H.
    kept_bias, other_bias = (bias(joint.sum(axis=axis)[PERMUTATIONS[:3].T]) for axis in (1, 0))
    kept_bias, other_bias = xp.broadcast_arrays(kept_bias[:, None], other_bias[None])
    # A misread lets the sacrificed pair's error through, and only on Ψ+ does it leave the kept pair whole.
    kept_turned = link.misreads & (kept_bias < 0)
    turned = xp.where(link.misreads, other_bias < 0, kept_bias * other_bias < 0)
    every = (link.outcomes @ joint.reshape(16, -1)).reshape(2, 3, 2, 3, 5, -1).transpose(0, 2, 4, 1, 3, 5)
    outcomes = xp.where(kept_turned[None, None], every[1], every[0])
    outcomes = xp.where(turned[None], outcomes[1], outcomes[0])
    accepted = outcomes[:4].sum(axis=0)
    candidates = Trees(
        state=outcomes[:4] / accepted[None],
        cost=(found.cost[kept] + found.cost[sacrificed] + overhead)[None, None]
        * (1 + outcomes[4] / accepted),
        inputs=xp.broadcast_to(xp.stack([kept, sacrificed])[:, None, None], (2, *turned.shape)),
        rotations=xp.indices(turned.shape, np.int32)[:2]
        + 3 * xp.stack([kept_turned, turned]).astype(np.int32),
    )
    return deficits, jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-3], -1), candidates)
