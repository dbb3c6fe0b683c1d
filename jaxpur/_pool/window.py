"""Which counts w of pairs that are not Φ+ the sum in `overlap.py` needs.

For many outputs, a few stand for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._numerics.binomial import tail_radius
from jaxpur._numerics.logs import LOG_UNDERFLOW
from jaxpur._runtime.arrays import Array
from jaxpur._solver.law import Law
from jaxpur._tails.question import ROWS


class Window(NamedTuple):
    """Every `stride`-th count from `first` to `last`."""

    first: Array
    last: Array
    stride: Array
    log_scale: Array  # Of the least loss that it resolves. While the peak is sought, its logit instead.
    holds_failures: Array  # Whether it covers Binom(w; 1/2) too.
    blocks: Array


def peak_logit(law: Law, tilt: Array | float) -> Array:
    """The logit of w / M where sqrt(P Q) peaks, if each bad pair multiplies Pr(success) by e^tilt."""
    mean_error = jnp.minimum(law.mean_error, 1 - 1e-16)
    return (_logit(law.target_error) + _logit(mean_error) + tilt) / 2


def _logit(chance: Array) -> Array:
    return jnp.log(chance / (1 - chance))


def _spread(outputs: Array, logit: Array) -> tuple[Array, Array]:
    """The mean and the variance of w."""
    centre = outputs * jax.nn.sigmoid(logit)
    return centre, centre * jax.nn.sigmoid(-logit)


def probe_window(outputs: Array, logit: Array) -> Window:
    """Three counts round a guess at the peak."""
    centre, variance = _spread(outputs, logit)
    stride = jnp.ceil(jnp.sqrt(variance) + 1e-3)
    first = jnp.clip(jnp.round(centre) - stride, 0, outputs - 2 * stride)
    return Window(first, first + 2 * stride, stride, logit, first < 0, jnp.ones_like(first))


def refined_peak(law: Law, outputs: Array, probe: Window, log_success: Array) -> tuple[Array, Array, Array]:
    """Newton's step from a probe: the new logit, the factor on the variance, and whether it is near."""
    below, middle, above = log_success[:3]
    logit = probe.log_scale
    centre, variance = _spread(outputs, logit)
    curvature = jnp.clip((2 * middle - below - above) / probe.stride**2, 0, 1e6)
    narrowing = 1 / (1 + curvature * variance / 2)
    logit += jnp.clip((peak_logit(law, (above - below) / (2 * probe.stride)) - logit) * narrowing, -2, 2)
    return (
        logit,
        narrowing,
        jnp.abs(_spread(outputs, logit)[0] - centre) < (1 + jnp.sqrt(variance * narrowing)) / 2,
    )


def window_of(
    law: Law,
    outputs: Array,
    logit: Array,
    narrowing: Array,
    log_scales: tuple[Array, Array, Array],
    log_accuracy: Array,
    close: Array,
) -> Window:
    """`log_scales`: a loss that is known, a failure probability that adds to it, and the most in all."""
    share, (centre, variance) = jax.nn.sigmoid(logit), _spread(outputs, logit)
    digits, (log_known, log_failure, log_most) = 3 - log_accuracy, log_scales

    def depth_for(log_added: Array) -> tuple[Array, Array]:
        log_scale = jnp.minimum(jnp.maximum(log_known, log_added), log_most)
        log_scale = jnp.where(close, jnp.clip(log_scale, LOG_UNDERFLOW, 0), 0.0)
        return digits + 6 * (law.shortfall > 0) - log_scale, log_scale

    # Where Q meets the failed part of P, the summand has a sharp corner, and the loss can be as small as the
    # square of Pr(failure).
    near = tail_radius(outputs, share, depth_for(log_failure)[0]) + jnp.sqrt(outputs * digits / 2)
    meets_failures = jnp.abs(centre - outputs / 2) < near
    depth, log_scale = depth_for(jnp.where(meets_failures, 2 * log_failure, log_failure))
    radius, even_radius = tail_radius(outputs, share, depth) + 1, jnp.sqrt(outputs * depth / 2)
    first = jnp.where(
        meets_failures, jnp.minimum(centre - radius, outputs / 2 - even_radius), centre - radius
    )
    last = jnp.where(meets_failures, jnp.maximum(centre + radius, outputs / 2 + even_radius), centre + radius)
    first, last = jnp.maximum(jnp.ceil(first), 0), jnp.minimum(jnp.floor(last), outputs)

    failed_share = jax.nn.sigmoid(_logit(law.target_error) / 2)
    both_radii = tail_radius(outputs, share, digits) + tail_radius(outputs, failed_share, digits)
    cornered = meets_failures | (~close & (jnp.abs(centre - outputs * failed_share) < both_radii))
    widest = _smooth_stride(variance * jnp.minimum(narrowing, _narrowing_by_cost(law)), digits)
    widest = jnp.where(cornered, jnp.minimum(widest, 0.7 / jnp.abs(logit)), widest)
    span = last - first + 1
    blocks = jnp.ceil(span / (ROWS * jnp.maximum(jnp.floor(widest), 1)))
    return Window(first, last, jnp.ceil(span / (ROWS * blocks)), log_scale, meets_failures, blocks)


def _narrowing_by_cost(law: Law) -> Array:
    """An output's error says something of its cost, so conditioning on the pool narrows the law of w."""
    mean, variance, _ = law.moments
    gaps = jnp.where(law.weights > 0, law.nodes.mean - mean, 0.0)
    covariance = jnp.sum(law.weights * (law.errors - law.mean_error) * gaps, axis=0)
    correlation = covariance**2 / (law.mean_error * (1 - law.mean_error) * variance + 1e-300)
    return jnp.clip((1 - correlation) / (1 + correlation), 0, 1)


def _smooth_stride(variance: Array, digits: Array) -> Array:
    """The stride at which sampling a binomial law errs by e^-digits."""
    return jnp.where(variance > digits / 2, jnp.pi / jnp.arcsin(jnp.sqrt(digits / 2 / variance)), 1.0)
