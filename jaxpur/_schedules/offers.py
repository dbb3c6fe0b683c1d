"""What each protocol offers a schedule, and the schedules worth trying for some outputs. One instance.

At a tilt s, a run whose cost has the generating function G has the *price* log G(e^s) / s. Prices add up over
runs, and the saddle-point estimate of the pool that leaves a risk with the normal score z is

    pool ≈ min over s of Σ runs × price(s) + z² / 2s.

That only ranks schedules. The engine decides whether they keep their promise.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxpur._numerics import phases
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp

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
        fallible = xp.where(offers.hazards[protocol] > 0, runs, 0.0)
        return _Spent(
            self.prices + runs[None] * offers.prices[:, None, protocol],
            self.least + runs * offers.least[protocol],
            self.hazard + runs * offers.hazards[protocol],
            self.fallible + fallible,
            xp.maximum(self.costliest, xp.where(fallible > 0, offers.setbacks[protocol], 0.0)),
        )


def _spent_on(offers: Offers, runs: Array) -> _Spent:
    """For (K, ...) runs."""
    fallible = xp.where((offers.hazards > 0)[:, None, None], runs, 0.0)
    prices, least, hazard = (
        xp.tensordot(table, runs, 1) for table in (offers.prices, offers.least, offers.hazards)
    )
    costliest = xp.where(fallible > 0, offers.setbacks[:, None, None], 0.0).max(axis=0)
    return _Spent(prices[:, None], least, hazard, fallible.sum(axis=0), costliest)


def _likely_pool(offers: Offers, spent: _Spent) -> Array:
    smooth = offers.sign * (spent.prices + offers.reserves[:, None, None, None]).min(axis=0)
    # Rare failures make the pool a staircase, which a saddle point overshoots. Their number is about
    # negative binomial, and the pool must bear all but the allowed risk of it.
    chance = -phases.expm1(-spent.hazard / xp.maximum(spent.fallible, 1))
    term, beyond, steps = (
        xp.exp(-spent.hazard) * chance * spent.fallible,
        -phases.expm1(-spent.hazard),
        xp.asarray(NEVER),
    )
    for count in range(_MOST_FAILURES + 1):
        steps = xp.minimum(
            steps, xp.where(beyond <= offers.failure, spent.least + count * spent.costliest, NEVER)
        )
        term = term * (chance * (spent.fallible + count + 1) / (count + 2))
        ratio = chance * (spent.fallible + count + 2) / (count + 3)
        beyond = xp.where(ratio < 0.9, term / (1 - ratio), 1.0)
    return xp.minimum(smooth, steps)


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
    extra = xp.zeros((len(offers.outputs), 1, 1)) if extra is None else extra
    made, surplus = (xp.tensordot(table, extra, 1) for table in (offers.outputs, offers.surplus))
    (size, gain), (other_size, other_gain) = ((offers.outputs[k], offers.surplus[k]) for k in (purer, other))
    left = xp.maximum(wanted - made, 0.0)
    # Without rounding, this many runs of the other would use up the surplus.
    balanced = (gain * left / size + surplus) / xp.where(
        other_gain < 0, gain * other_size / size - other_gain, 1.0
    )
    most = xp.clip(xp.where(other_gain < 0, balanced, xp.inf), 0, left / other_size)
    fewest = xp.ceil((left - other_size * most) / size - 1e-3)
    others = xp.stack([xp.floor(most), xp.floor(most) + 1, _runs_for(left - size * fewest, other_size)])
    lacking = -(surplus + other_gain * others)
    runs = xp.maximum(
        _runs_for(left - other_size * others, size), xp.ceil(lacking / xp.maximum(gain, 1e-100))
    )
    spent = _spent_on(offers, extra).plus(offers, purer, runs).plus(offers, other, others)
    possible = offers.usable[purer] & offers.usable[other] & (gain >= 0) & (runs < 1e13)
    pool = xp.where(possible, _likely_pool(offers, spent), NEVER)
    return Completion(runs, others, pool, made + size * runs + other_size * others)


def _runs_for(outputs: Array, size: Array) -> Array:
    # XLA may divide by multiplying, which the half keeps from passing a whole number.
    return xp.maximum(xp.ceil((outputs - 0.5) / size), 0.0)


def candidates(offers: Offers, wanted: Array, page: Array, count: int) -> tuple[Array, Array]:
    """(count, K) different schedules for the `wanted` outputs, and the pool that each is likely to need.

    Half are the best of two protocols. The rest may have a few runs of further ones, to use up remainders.
    Each further `page` has the next best of both kinds.
    """
    protocols = len(offers.outputs)
    purer, other = np.divmod(np.arange(protocols**2)[:, None], protocols)
    pairs = complete(offers, purer, other, wanted)
    # Two protocols are a pair even where one of them would not run.
    ranks = xp.where(purer == other, NEVER, pairs.pool.min(axis=0))
    best = lax.top_k(-ranks[:, 0], _BEST_PAIRS)[1]
    extra = _extra_runs(protocols)
    chosen = [xp.asarray(index)[best] for index in (purer, other)]
    more = complete(offers, chosen[0], chosen[1], wanted, extra[:, None])
    more = more._replace(pool=xp.where((~offers.usable) @ extra > 0, NEVER, more.pool))

    def listed(few: Array, many: Array) -> Array:
        return xp.concatenate(
            [xp.broadcast_to(few, pairs.pool.shape).ravel(), xp.broadcast_to(many, more.pool.shape).ravel()]
        )

    runs, others, pools, _ = map(listed, pairs, more)
    purer, other, extras = (
        listed(purer, chosen[0]),
        listed(other, chosen[1]),
        listed(0, np.arange(extra.shape[1])),
    )
    # Equal schedules have equal sums with these weights, which are exact below 2^53. Others seldom do.
    weights = xp.asarray(np.random.default_rng(0).integers(1, 2**12, protocols), float)
    digests = runs * weights[purer] + others * weights[other] + (weights @ extra)[extras]

    def take(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pools, places, found = state
        row = turn % count
        open_pools = xp.where((extras == 0) | (row >= count // 2), pools, NEVER)
        place = open_pools.argmin()
        same = (digests == digests[place]) & (xp.abs(pools - pools[place]) <= 1e-9 * xp.abs(pools[place]))
        return xp.where(same, NEVER, pools), at(places)[row].set(place), at(found)[row].set(open_pools[place])

    start = pools, xp.zeros(count, int), xp.zeros(count)
    _, places, pools = lax.fori_loop(0, (page + 1).astype(int) * count, take, start)
    index = np.arange(protocols)
    table = xp.asarray(extra).T[extras[places]] + sum(
        xp.where(protocol[places, None] == index, times[places, None], 0.0)
        for protocol, times in ((purer, runs), (other, others))
    )
    return xp.where(pools[:, None] < HOPELESS, table, 0.0), pools


def _extra_runs(protocols: int) -> np.ndarray:
    """(K, choices), of which the first is no run at all."""
    one = np.eye(protocols)
    repeated = [times * run for times in range(1, _MOST_EXTRA + 1) for run in one]
    return np.transpose([0 * one[0], *repeated, *(a + b for a, b in itertools.combinations(one, 2))])
