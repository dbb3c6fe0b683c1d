"""Skewed normal estimates of a pool's yield. They only aim the searches; no result rests on them."""

import math

import jax.numpy as jnp

from jaxpur._numerics.lanes import once
from jaxpur._numerics.moments import Moments
from jaxpur._numerics.phases import polynomial
from jaxpur._pool.criterion import separable_loss, werner_loss
from jaxpur._runtime.arrays import Array

# The scores of a failure that may be certain, and of one that may not happen at all.
ANY_FAILURE, _NO_FAILURE = 1e9, -40.0
# A least-squares fit of t - |z|, where the smaller tail is e^(-t² / 2). JAX's `ndtri` is slow to compile.
_GAP = (0.91659426, 0.09435127, -3.49869008, 9.60267209, -3.27070949, -2.89678422, 0.32292203)
_GAP_TIMES_LOG = (1.00039809, 2.14447476, -6.17714909)


def normal_score(hazard: Array) -> Array:
    """The z at which a standard normal lies above z with probability e^-hazard, to about 1e-6."""
    t = jnp.sqrt(2 * jnp.maximum(hazard, -jnp.log(-jnp.expm1(-hazard))))
    gap = (polynomial(_GAP, 1 / t) + jnp.log(t) * polynomial(_GAP_TIMES_LOG, 1 / (t * t))) / t
    return once(jnp.where(hazard > math.log(2), 1, -1) * jnp.where(t < jnp.inf, t - gap, t))


def spare_score(allowed: Array, outputs: Array, target_error: Array, shortfall: Array) -> Array:
    """The normal score of the failure that the `allowed` loss leaves room for, beside a shortfall."""
    score = normal_score(
        jnp.maximum(allowed - outputs * werner_loss(target_error, shortfall), 1e-3 * allowed)
    )
    return jnp.where(outputs * separable_loss(target_error) <= allowed, ANY_FAILURE, score)


def likely_pool(cost: Moments, outputs: Array, score: Array) -> tuple[Array, Array]:
    """The pool that puts the failure of `outputs` at a normal `score`, and the spread of their cost."""
    spread = jnp.sqrt(outputs * cost.variance)
    pool = outputs * cost.mean - score * spread + _skew_shift(cost, score, spread)
    return jnp.where(score < ANY_FAILURE, jnp.maximum(pool, outputs), outputs), spread


def likely_outputs(cost: Moments, pool: Array, score: Array) -> tuple[Array, Array]:
    """The inverse of `likely_pool`, and the spread of the number of outputs."""
    mean, variance, _ = cost
    score = jnp.clip(jnp.nan_to_num(score), _NO_FAILURE, ANY_FAILURE)
    drift = score * jnp.sqrt(variance)
    room = jnp.maximum(pool - _skew_shift(cost, score, jnp.sqrt(pool / mean * variance)), 0)
    outputs = ((drift + jnp.sqrt(drift**2 + 4 * mean * room)) / (2 * mean)) ** 2
    outputs = jnp.where(score < ANY_FAILURE, jnp.minimum(outputs, pool + 0.5), pool)
    return outputs, jnp.sqrt(variance * jnp.maximum(outputs, 1)) / mean


def _skew_shift(cost: Moments, score: Array, spread: Array) -> Array:
    """The Cornish-Fisher term, kept within the range in which it helps, less a continuity correction."""
    shift = (score**2 - 1) * cost.third / (6 * jnp.maximum(cost.variance, 1e-300))
    limit = (jnp.abs(score) + 1) * spread / 2
    return jnp.clip(shift, -limit, limit) - 0.5
