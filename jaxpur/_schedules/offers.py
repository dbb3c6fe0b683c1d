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

from jaxpur._numerics import phases
from jaxpur._runtime.arrays import Array

# Stands for an infinite pool.
NEVER = 1e200
# A likely pool above this comes from a price at a pole, or from NEVER.
HOPELESS = 1e50
# A third protocol runs up to this often, or two further ones run once each, beside each of the best pairs.
_MOST_EXTRA, _BEST_PAIRS = 4, 6
_MOST_FAILURES = 4


class Offers(NamedTuple):
    """K protocols, and S tilts. Tilts are negative for a risk above 1/2, where the best is the highest."""

    outputs: Array  # (K,) of one run.
    surplus: Array  # (K,) how far the fidelities of one run's outputs lie above the target, added up.
    prices: Array  # (S, K) times the tilts' sign.
    reserves: Array  # (S,) z² / 2|s|.
    sign: Array
    usable: Array  # (K,)
    least: Array  # (K,) the cost of a run in which nothing fails.
    hazards: Array  # (K,) -log of the probability of that.
    setbacks: Array  # (K,) the most that one failure adds.
    failure: Array  # The risk that is allowed.


class _Spent(NamedTuple):
    """Totals over some runs."""

    prices: Array  # (S, ...)
    least: Array
    hazard: Array
    fallible: Array  # The runs that can fail,
    costliest: Array  # and the most that one failure costs.

    def plus(self, offers: Offers, protocol: Array, runs: Array) -> "_Spent":
        fallible = jnp.where(offers.hazards[protocol] > 0, runs, 0.0)
        return _Spent(
            self.prices + runs[None] * offers.prices[:, None, protocol],
            self.least + runs * offers.least[protocol],
            self.hazard + runs * offers.hazards[protocol],
            self.fallible + fallible,
            jnp.maximum(self.costliest, jnp.where(fallible > 0, offers.setbacks[protocol], 0.0)),
        )


def _spent_on(offers: Offers, runs: Array) -> _Spent:
    """For (K, ...) runs."""
    fallible = jnp.where((offers.hazards > 0)[:, None, None], runs, 0.0)
    prices, least, hazard = (
        jnp.tensordot(table, runs, 1) for table in (offers.prices, offers.least, offers.hazards)
    )
    costliest = jnp.where(fallible > 0, offers.setbacks[:, None, None], 0.0).max(axis=0)
    return _Spent(prices[:, None], least, hazard, fallible.sum(axis=0), costliest)


def _likely_pool(offers: Offers, spent: _Spent) -> Array:
    smooth = offers.sign * (spent.prices + offers.reserves[:, None, None, None]).min(axis=0)
    # Rare failures make the pool a staircase, which a saddle point overshoots. Their number is about
    # negative binomial, and the pool must bear all but the allowed risk of it.
    chance = -phases.expm1(-spent.hazard / jnp.maximum(spent.fallible, 1))
    term, beyond, steps = (
        jnp.exp(-spent.hazard) * chance * spent.fallible,
        -phases.expm1(-spent.hazard),
        jnp.asarray(NEVER),
    )
    for count in range(_MOST_FAILURES + 1):
        steps = jnp.minimum(
            steps, jnp.where(beyond <= offers.failure, spent.least + count * spent.costliest, NEVER)
        )
        term *= chance * (spent.fallible + count + 1) / (count + 2)
        ratio = chance * (spent.fallible + count + 2) / (count + 3)
        beyond = jnp.where(ratio < 0.9, term / (1 - ratio), 1.0)
    return jnp.minimum(smooth, steps)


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

    The arguments broadcast along two axes. The runs come on top of `extra` ones, with a first axis of K.
    """
    extra = jnp.zeros((len(offers.outputs), 1, 1)) if extra is None else extra
    made, surplus = (jnp.tensordot(table, extra, 1) for table in (offers.outputs, offers.surplus))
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
    spent = _spent_on(offers, extra).plus(offers, purer, runs).plus(offers, other, others)
    possible = offers.usable[purer] & offers.usable[other] & (gain >= 0) & (runs < 1e13)
    pool = jnp.where(possible, _likely_pool(offers, spent), NEVER)
    return Completion(runs, others, pool, made + size * runs + other_size * others)


def _runs_for(outputs: Array, size: Array) -> Array:
    # XLA may divide by multiplying, which the half keeps from passing a whole number.
    return jnp.maximum(jnp.ceil((outputs - 0.5) / size), 0.0)


def candidates(offers: Offers, wanted: Array, page: Array, count: int) -> tuple[Array, Array]:
    """(count, K) different schedules for the `wanted` outputs, and the pool that each is likely to need.

    Half are the best of two protocols. The rest may have a few runs of further ones, to use up remainders.
    Each further `page` has the next best of both kinds.
    """
    protocols = len(offers.outputs)
    purer, other = np.divmod(np.arange(protocols**2)[:, None], protocols)
    pairs = complete(offers, purer, other, wanted)
    # Two protocols are a pair even where one of them would not run.
    ranks = jnp.where(purer == other, NEVER, pairs.pool.min(axis=0))
    best = jax.lax.top_k(-ranks[:, 0], _BEST_PAIRS)[1]
    extra = _extra_runs(protocols)
    chosen = [jnp.asarray(index)[best] for index in (purer, other)]
    more = complete(offers, chosen[0], chosen[1], wanted, extra[:, None])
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

    def take(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pools, places, found = state
        row = turn % count
        open_pools = jnp.where((extras == 0) | (row >= count // 2), pools, NEVER)
        place = open_pools.argmin()
        same = (digests == digests[place]) & (jnp.abs(pools - pools[place]) <= 1e-9 * jnp.abs(pools[place]))
        return jnp.where(same, NEVER, pools), places.at[row].set(place), found.at[row].set(open_pools[place])

    start = pools, jnp.zeros(count, int), jnp.zeros(count)
    _, places, pools = jax.lax.fori_loop(0, (page + 1).astype(int) * count, take, start)
    index = np.arange(protocols)
    table = jnp.asarray(extra).T[extras[places]] + sum(
        jnp.where(protocol[places, None] == index, times[places, None], 0.0)
        for protocol, times in ((purer, runs), (other, others))
    )
    return jnp.where(pools[:, None] < HOPELESS, table, 0.0), pools


def _extra_runs(protocols: int) -> np.ndarray:
    """(K, choices), of which the first is no run at all."""
    one = np.eye(protocols)
    repeated = [times * run for times in range(1, _MOST_EXTRA + 1) for run in one]
    return np.transpose([0 * one[0], *repeated, *(a + b for a, b in itertools.combinations(one, 2))])
