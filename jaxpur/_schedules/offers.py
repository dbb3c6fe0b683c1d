"""What each protocol offers a schedule, and the schedules worth trying for some outputs. One instance.

At a tilt s, a run whose cost has the generating function G has the *price* log G(e^s) / s. Prices add up over
runs, and the saddle-point estimate of the pool that leaves a risk with the normal score z is

    pool ≈ min over s of Σ runs × price(s) + z² / 2s.

That only ranks schedules. The engine decides whether they keep their promise.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array

# Stands for an infinite pool.
NEVER = 1e200
# A third protocol runs up to this often, or two further ones run once each, beside each of the best pairs.
_MOST_EXTRA, _BEST_PAIRS = 4, 6


class Offers(NamedTuple):
    """K protocols, and S tilts. Tilts are negative for a risk above 1/2, where the best is the highest."""

    outputs: Array  # (K,) of one run.
    surplus: Array  # (K,) how far the fidelities of one run's outputs lie above the target, added up.
    prices: Array  # (S, K) times the tilts' sign.
    reserves: Array  # (S,) z² / 2|s|.
    sign: Array
    usable: Array  # (K,)


def likely_pools(offers: Offers, spent: Array) -> Array:
    """From the (S, ...) prices of some runs."""
    return offers.sign * (spent + offers.reserves.reshape(-1, *[1] * (spent.ndim - 1))).min(axis=0)


class Completion(NamedTuple):
    """Runs of two protocols, with three ways of rounding along the first axis."""

    purer: Array
    other: Array
    pool: Array
    outputs: Array


def complete(
    offers: Offers, purer: Array, other: Array, wanted: Array, extra: Array | None = None
) -> Completion:
    """The fewest runs of the protocols `purer` and `other` that make the `wanted` outputs on target.

    They come on top of (K, ...) `extra` runs.
    """
    made, surplus, spent = (
        0.0 if extra is None else jnp.tensordot(table, extra, 1)
        for table in (offers.outputs, offers.surplus, offers.prices)
    )
    (size, gain), (other_size, other_gain) = ((offers.outputs[k], offers.surplus[k]) for k in (purer, other))
    left = jnp.maximum(wanted - made, 0.0)
    # Without rounding, this many runs of the other would use up the surplus.
    balanced = (gain * left / size + surplus) / jnp.where(
        other_gain < 0, gain * other_size / size - other_gain, 1.0
    )
    most = jnp.clip(jnp.where(other_gain < 0, balanced, jnp.inf), 0, left / other_size)
    fewest = jnp.ceil((left - other_size * most) / size - 1e-3)
    others = jnp.stack([jnp.floor(most), jnp.floor(most) + 1, _runs_for(left - size * fewest, other_size)])
    lacking = -(surplus + other_gain * others)
    runs = jnp.maximum(
        _runs_for(left - other_size * others, size), jnp.ceil(lacking / jnp.maximum(gain, 1e-100))
    )
    spent = (
        (0.0 if extra is None else spent[:, None])
        + runs[None] * offers.prices[:, None, purer]
        + others[None] * offers.prices[:, None, other]
    )
    possible = offers.usable[purer] & offers.usable[other] & (gain >= 0) & (runs < 1e13)
    pool = jnp.where(possible, likely_pools(offers, spent), NEVER)
    return Completion(runs, others, pool, made + size * runs + other_size * others)


def _runs_for(outputs: Array, size: Array) -> Array:
    # XLA may divide by multiplying, which the half keeps from passing a whole number.
    return jnp.maximum(jnp.ceil((outputs - 0.5) / size), 0.0)


def candidates(offers: Offers, wanted: Array, count: int) -> tuple[Array, Array]:
    """(count, K) different schedules for the `wanted` outputs, and the pool that each is likely to need.

    Half are the best of two protocols. The rest may have a few runs of further ones, to use up remainders.
    """
    protocols = len(offers.outputs)
    purer, other = np.divmod(np.arange(protocols**2), protocols)
    pairs = complete(offers, purer, other, wanted)
    # Two protocols are a pair even where one of them would not run.
    ranks = jnp.where(purer == other, NEVER, pairs.pool.min(axis=0))
    best = jax.lax.top_k(-ranks, _BEST_PAIRS)[1]
    extra = _extra_runs(protocols)
    chosen = [jnp.asarray(index)[best][:, None] for index in (purer, other)]
    more = complete(offers, *chosen, wanted, extra[:, None])
    more = more._replace(pool=jnp.where((~offers.usable) @ extra > 0, NEVER, more.pool))

    def listed(few: Array, many: Array) -> Array:
        return jnp.concatenate(
            [jnp.broadcast_to(few, pairs.pool.shape).ravel(), jnp.broadcast_to(many, more.pool.shape).ravel()]
        )

    runs, others, pools, _ = map(listed, pairs, more)
    purer, other, extras = (
        listed(purer, chosen[0]),
        listed(other, chosen[1]),
        listed(0, np.arange(extra.shape[1])),
    )
    # Equal schedules have equal sums with these weights, which are exact below 2^53. Others seldom do.
    weights = jnp.asarray(np.random.default_rng(0).integers(1, 2**12, protocols), float)
    digests = runs * weights[purer] + others * weights[other] + (weights @ extra)[extras]

    def take(pools: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        open_pools = jnp.where((extras == 0) | (turn >= count // 2), pools, NEVER)
        place = open_pools.argmin()
        same = (digests == digests[place]) & (jnp.abs(pools - pools[place]) <= 1e-9 * jnp.abs(pools[place]))
        return jnp.where(same, NEVER, pools), (place, open_pools[place])

    places, pools = jax.lax.scan(take, pools, np.arange(count))[1]
    index = np.arange(protocols)
    table = jnp.asarray(extra).T[extras[places]] + sum(
        jnp.where(protocol[places, None] == index, times[places, None], 0.0)
        for protocol, times in ((purer, runs), (other, others))
    )
    return jnp.where(pools[:, None] < NEVER / 1e100, table, 0.0), pools


def _extra_runs(protocols: int) -> np.ndarray:
    """(K, choices), of which the first is no run at all."""
    one = np.eye(protocols)
    repeated = [times * run for times in range(1, _MOST_EXTRA + 1) for run in one]
    return np.transpose([0 * one[0], *repeated, *(a + b for a, b in itertools.combinations(one, 2))])
