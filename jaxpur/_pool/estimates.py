"""Skewed normal estimates of a pool's yield. They only aim the searches; no result rests on them."""

import math

from jaxpur._numerics.lanes import once
from jaxpur._numerics.moments import Moments
from jaxpur._numerics.phases import polynomial
from jaxpur._pool.criterion import separable_loss, werner_loss
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

# The scores of a failure that may be certain, and of one that may not happen at all.
ANY_FAILURE, _NO_FAILURE = 1e9, -40.0
# A least-squares fit of t - |z|, where the smaller tail is e^(-t² / 2). JAX's `ndtri` is slow to compile.
_GAP = (0.91659426, 0.09435127, -3.49869008, 9.60267209, -3.27070949, -2.89678422, 0.32292203)
_GAP_TIMES_LOG = (1.00039809, 2.14447476, -6.17714909)


def normal_score(hazard: Array) -> Array:
    """The z at which a standard normal lies above z with probability e^-hazard, to about 1e-6."""
    t = xp.sqrt(2 * xp.maximum(hazard, -xp.log(-xp.expm1(-hazard))))
    gap = (polynomial(_GAP, 1 / t) + xp.log(t) * polynomial(_GAP_TIMES_LOG, 1 / (t * t))) / t
    return once(xp.where(hazard > math.log(2), 1, -1) * xp.where(t < xp.inf, t - gap, t))


def spare_score(allowed: Array, outputs: Array, target_error: Array, shortfall: Array) -> Array:
    """The normal score of the failure that the `allowed` loss leaves room for, beside a shortfall."""
    score = normal_score(xp.maximum(allowed - outputs * werner_loss(target_error, shortfall), 1e-3 * allowed))
    return xp.where(outputs * separable_loss(target_error) <= allowed, ANY_FAILURE, score)


def likely_pool(cost: Moments, outputs: Array, score: Array) -> tuple[Array, Array]:
    """The pool that puts the failure of `outputs` at a normal `score`, and the spread of their cost."""
    spread = xp.sqrt(outputs * cost.variance)
    pool = outputs * cost.mean - score * spread + _skew_shift(cost, score, spread)
    return xp.where(score < ANY_FAILURE, xp.maximum(pool, outputs), outputs), spread


def likely_outputs(cost: Moments, pool: Array, score: Array) -> tuple[Array, Array]:
    """The inverse of `likely_pool`, and the spread of the number of outputs."""
    mean, variance, _ = cost
    score = xp.clip(xp.nan_to_num(score), _NO_FAILURE, ANY_FAILURE)
    drift = score * xp.sqrt(variance)
    room = xp.maximum(pool - _skew_shift(cost, score, xp.sqrt(pool / mean * variance)), 0)
    outputs = ((drift + xp.sqrt(drift**2 + 4 * mean * room)) / (2 * mean)) ** 2
    outputs = xp.where(score < ANY_FAILURE, xp.minimum(outputs, pool + 0.5), pool)
    return outputs, xp.sqrt(variance * xp.maximum(outputs, 1)) / mean


def _skew_shift(cost: Moments, score: Array, spread: Array) -> Array:
    """The Cornish-Fisher term, kept within the range in which it helps, less a continuity correction."""
    shift = (score**2 - 1) * cost.third / (6 * xp.maximum(cost.variance, 1e-300))
    limit = (xp.abs(score) + 1) * spread / 2
    return xp.clip(shift, -limit, limit) - 0.5
