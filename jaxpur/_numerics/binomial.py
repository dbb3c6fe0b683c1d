"""The binomial law, accurate for up to 1e12 trials, where JAX's own loses digits."""

import math

import numpy as np

from jaxpur._numerics.phases import polynomial
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

# Below this, the law depends on the chance only through chance^count.
_LOG_RAREST = -200.0
# n times Stirling's error is a smooth function of 1 / n². Through these n and ∞, a polynomial errs by 5e-15.
_KNOTS = np.array([1.0, 2, 3, 4, 5, 6, 9, 16])
_STIRLING = np.linalg.solve(
    np.vander([*_KNOTS**-2, 0], increasing=True),
    [
        *(n * (math.lgamma(n) - (n - 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2) for n in _KNOTS),
        1 / 12,
    ],
).tolist()


def log_binomial(count: Array, trials: Array, chance: Array) -> Array:
    """log Pr(count), as the value where `count` is the mean, times a likelihood ratio (Loader, 2000)."""
    whole, hits, misses = _remainder(xp.stack(xp.broadcast_arrays(trials, count, trials - count)))
    return whole - hits - misses - divergence(count, trials, chance)


def divergence(count: Array, trials: Array, chance: Array) -> Array:
    """`trials` times the relative entropy of count / trials from `chance`.

    Pr(count) is at most e^-divergence.
    """
    expected, others = trials * chance, trials * (1 - chance)
    gap = count - expected
    return _times_log1p(count, gap / expected) + _times_log1p(trials - count, -gap / others)


def log_binomial_from_logs(count: Array, trials: Array, log_chance: Array, log_miss: Array) -> Array:
    """The same, for a chance that may be too near to 0 or to 1 for a float."""
    count = xp.where(log_chance < log_miss, count, trials - count)
    log_rarer = xp.minimum(log_chance, log_miss)
    log_stand_in = xp.maximum(log_rarer, _LOG_RAREST)
    return log_binomial(count, trials, xp.exp(log_stand_in)) + count * (log_rarer - log_stand_in)


def log_likelihood_ratio(count: Array, trials: Array, chance: Array, excess: Array) -> Array:
    """log Binom(count; chance + excess) / Binom(count; chance)."""
    return _times_log1p(count, excess / chance) + _times_log1p(trials - count, -excess / (1 - chance))


def tail_radius(trials: Array, chance: Array, depth: Array | float) -> Array:
    """How far from its mean a count must be for its tail to lie below e^-depth, by Bernstein's inequality."""
    return depth / 3 + xp.sqrt(depth**2 / 9 + 2 * depth * trials * chance * (1 - chance))


def _times_log1p(count: Array, x: Array) -> Array:
    return xp.where(count > 0, count * xp.log1p(xp.maximum(x, -1 + 1e-16)), 0.0)


def _remainder(n: Array) -> Array:
    """log n! - n log n + n."""
    return xp.where(n > 0, xp.log(2 * xp.pi * n) / 2 + stirling_error(n), 0.0)


def stirling_error(n: Array) -> Array:
    """log Γ(n) less Stirling's formula, for a whole n."""
    return polynomial(_STIRLING, 1 / (n * n)) / n
