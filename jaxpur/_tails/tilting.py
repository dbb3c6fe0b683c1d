"""Exponential tilting: the generating function on the real axis, and its saddle point.

Weighting each cost n by e^(sn) gives a law of the same kind, with other odds and other weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.loops import repeat_while
from jaxpur._core.pytree import choose
from jaxpur._menus.graph import Moments, retried
from jaxpur._tails.lattice import Lattice

# Keeps the saddle about two standard deviations from s = 0, where the circle would have to be long.
_REPULSION = 4.0
_LARGEST_EXPONENT = 690.0
# A peeled choice that is rarer than this occurs just once, so its share is a mere factor, and is kept apart.
_LOG_RAREST = -400.0
# Below this, a share may have lost digits to underflow.
_LOG_UNSAFE = -640.0


class Tilt(NamedTuple):
    """C mixtures of the same S choices, tilted by `s`. Costs are in lattice steps."""

    s: Array
    odds: Array  # (nodes,)
    node_variances: Array  # (nodes,)
    choice_means: Array  # (S,) above the lattice's base.
    shares: Array  # (C, S) the tilted weights.
    means: Array  # (C,)
    variances: Array  # (C,)
    pivot: Array  # The likeliest choice's offset. Counting from it keeps large exponents exact.
    log_mgfs: Array  # (C,) log E e^(s (cost - pivot)); infinite past a pole.
    log_lift: Array  # The peeled choice's shares are too large by this factor, or they would underflow.


class Peel(NamedTuple):
    """The part of a sum in which one choice occurs at least once, or all of it."""

    choice: Array  # (S,) a one-hot mask.
    applies: Array


class Saddle(NamedTuple):
    s: Array
    variance: Array
    log_mgfs: Array


def tilt(lattice: Lattice, mixtures: Array, s: Array, peel: Peel | None = None) -> Tilt:
    choices = lattice.choices
    zero = jnp.zeros(())

    def node(k: Array, inputs: list[tuple[Array, ...]]) -> tuple[Array, ...]:
        # Each node's least cost is left out, so that a nearly certain cost keeps its digits.
        log_mgf, excess, variance, _ = (sum(parts) for parts in zip(*inputs, strict=True))
        exponent = jnp.minimum(log_mgf + choices.least[k] * s, _LARGEST_EXPONENT)
        growth = choices.odds[k] * jnp.expm1(exponent)
        below_pole = growth < 1
        odds = jnp.where(below_pole, choices.odds[k] * jnp.exp(exponent) / (1 - growth), 0.0)
        attempt = Moments(choices.least[k] + excess, variance, zero)
        log_mgf = jnp.where(below_pole, log_mgf - jnp.log1p(-growth), jnp.inf)
        return log_mgf, excess + odds * attempt.mean, retried(attempt, odds).variance, odds

    log_mgfs, excesses, variances, odds = lattice.fold(node, (zero,) * 4)
    log_mgfs, chosen = choices.pick(log_mgfs), mixtures > 0
    past_pole = (chosen & jnp.isinf(log_mgfs)).any(axis=1)
    log_mgfs = jnp.where(jnp.isinf(log_mgfs), 0.0, log_mgfs)

    likelihood = jnp.log(mixtures) + log_mgfs + lattice.offsets * s
    highest = likelihood.max(axis=1, keepdims=True)
    likeliest = likelihood >= highest - 1e-6 - 1e-12 * jnp.abs(highest)
    pivot = jnp.max(jnp.where(likeliest[0], lattice.offsets, 0.0))
    exponents = log_mgfs + (lattice.offsets - pivot) * s
    leading = jnp.max(jnp.where(likeliest, exponents, -jnp.inf), axis=1)
    relative, log_lift = exponents - leading[:, None], zero
    if peel is not None:
        log_share = jax.lax.stop_gradient(jnp.max(jnp.where(peel.choice, likelihood - highest, -jnp.inf)))
        log_lift = jnp.where(
            peel.applies & jnp.isfinite(log_share), jnp.maximum(_LOG_RAREST - log_share, 0), 0
        )
        relative += jnp.where(peel.choice, log_lift, 0.0)
    relative = jnp.minimum(relative, _LARGEST_EXPONENT)
    masses = mixtures * jnp.exp(relative)
    total = masses.sum(axis=1)
    # Powers up to 1e12 need the logarithm to relative accuracy where it is near 0.
    log_total = jnp.where(
        total > 0.01, jnp.log1p((mixtures * jnp.expm1(relative)).sum(axis=1)), jnp.log(total)
    )

    shares = masses / total[:, None]
    choice_means = lattice.offsets + choices.pick(excesses)
    means = (shares * choice_means).sum(axis=1)
    spreads = (shares * (choices.pick(variances) + (choice_means - means[:, None]) ** 2)).sum(axis=1)
    log_mgfs = jnp.where(past_pole, jnp.inf, leading + log_total)
    return Tilt(s, odds, variances, choice_means, shares, means, spreads, pivot, log_mgfs, log_lift)


def power_sum(powers: Array, logs: Array) -> Array:
    """Σ_c powers[..., c] × logs[c], in which a power of 0 silences an infinite logarithm."""
    return sum(jnp.where(powers[..., c] > 0, powers[..., c] * logs[c], 0.0) for c in range(len(logs)))


def log_without(shares: Array, peel: Peel) -> Array:
    """For each mixture, the log-probability that a draw is not the peeled choice."""
    share = jnp.where(peel.choice, shares, 0.0).sum(axis=1)
    rest = jnp.where(peel.choice, 0.0, shares).sum(axis=1)
    return jnp.where(share < 0.5, jnp.log1p(-share), jnp.log(jnp.maximum(rest, 1e-300)))


def log_peeled(shares: Array, powers: Array, peel: Peel | None) -> Array:
    """The logarithm of the share of the sum that `peel` selects."""
    if peel is None:
        return jnp.zeros(powers.shape[:-1])
    return jnp.where(peel.applies, jnp.log(-jnp.expm1(power_sum(powers, log_without(shares, peel)))), 0.0)


def log_peeled_bound(tilted: Tilt, powers: Array, peel: Peel | None) -> Array:
    """The same under a tilt, where underflow must not pass for an empty part."""
    return jnp.maximum(log_peeled(tilted.shares, powers, peel), _LOG_UNSAFE)


def log_chernoff(tilted: Tilt, powers: Array, edge: Array, peel: Peel | None) -> Array:
    """log E e^(s (total - edge)), which bounds the tail that starts at `edge`."""
    slack = edge - powers.sum(axis=-1) * tilted.pivot
    log_share = log_peeled_bound(tilted, powers, peel) - tilted.log_lift
    return power_sum(powers, tilted.log_mgfs) - slack * tilted.s + log_share


def _total_moments(lattice: Lattice, tilted: Tilt, powers: Array, peel: Peel | None) -> tuple[Array, Array]:
    mean, variance = power_sum(powers, tilted.means), power_sum(powers, tilted.variances)
    if peel is None:
        return mean, variance
    without = log_without(tilted.shares, peel)
    absent = power_sum(powers, without)
    peeled_mean = jnp.where(peel.choice, tilted.choice_means, 0.0).sum()
    peeled_variance = jnp.where(peel.choice, lattice.choices.pick(tilted.node_variances), 0.0).sum()
    swap = power_sum(powers, -jnp.expm1(without) * jnp.exp(absent - without) * (peeled_mean - tilted.means))
    return (
        mean + jnp.where(peel.applies, swap / -jnp.expm1(absent), 0.0),
        variance + jnp.where(peel.applies, jnp.exp(absent) * peeled_variance, 0.0),
    )


class _Search(NamedTuple):
    best: Saddle
    trial: Array  # |s|
    sign: Array
    inner: Array
    outer: Array
    left: Array


def find_saddle(
    lattice: Lattice,
    mixtures: Array,
    powers_at: Callable[[Array], Array],
    slack: Array,
    peel: Peel | None,
    log_negligible: Array | float,
    iterations: Array | int,
) -> Saddle:
    """An s that moves the mean total to `slack`: positive if the upper tail is the smaller one.

    `powers_at` gives the number of draws from each mixture, from their `log_mgfs`. Any s below the poles
    gives a true sum, so a rough one serves: it only sets how much the terms cancel.
    """

    def step(search: _Search, _: Array) -> _Search:
        s = search.sign * search.trial
        tilted = tilt(lattice, mixtures, s, peel)
        powers = powers_at(tilted.log_mgfs)
        mean, variance = _total_moments(lattice, tilted, powers, peel)
        found, first = Saddle(s, variance, tilted.log_mgfs), search.trial == 0
        # With few draws the saddle lies against a pole. Stopping short shortens the circle.
        caution = jnp.where(s > 0, 1 + 3 * jnp.fmin(variance / mean**2, 1), 1.0)
        mean, variance = caution * mean, caution * variance
        sign = jnp.where(first, jnp.where(mean > slack + 0.5, -1.0, 1.0), search.sign)
        goal = slack + 0.5 + jnp.where(first, sign * jnp.sqrt(_REPULSION * variance), _REPULSION / s)
        valid = jnp.isfinite(power_sum(powers, tilted.log_mgfs) + powers.sum() + variance)
        short = first | (valid & (sign * (goal - mean) > 0))
        inner = jnp.where(short, search.trial, search.inner)
        outer = jnp.where(short, search.outer, search.trial)

        # Newton's step for a mean that grows exponentially, with the repulsion solved exactly.
        growth = jnp.log(jnp.maximum(goal, jnp.minimum(mean, 1.0) / 4) / mean)
        slope = variance * jnp.where(jnp.abs(growth) > 1e-9, jnp.expm1(growth) / growth, 1.0)
        linear = sign * (mean - slope * s - slack - 0.5)
        root = jnp.sqrt(linear**2 + 4 * _REPULSION * slope)
        newton = jnp.where(linear > 0, 2 * _REPULSION / (linear + root), (root - linear) / (2 * slope))
        wider = jnp.where(inner > 0, 8 * inner, 1.0)
        between = jnp.where(inner > 0, jnp.sqrt(inner * outer), outer / 4)
        trusted = valid & (newton > inner) & (newton < jnp.minimum(outer, jnp.maximum(wider, 1e3)))
        trial = jnp.where(trusted, newton, jnp.where(jnp.isinf(outer), wider, between))

        close = (mean - goal) ** 2 <= (variance + _REPULSION / s**2) / 4
        negligible = (sign > 0) & (log_chernoff(tilted, powers, slack + 1, peel) < log_negligible)
        done = valid & ~first & (close | negligible)
        best = choose(valid, found, search.best)
        return _Search(best, trial, sign, inner, outer, jnp.where(done, 0, search.left - 1))

    zero = jnp.zeros(())
    start = Saddle(zero, zero, jnp.zeros(len(mixtures)))
    search = _Search(start, zero, zero, zero, zero + jnp.inf, jnp.asarray(iterations, int))
    return repeat_while(lambda search: search.left > 0, step, search).best
