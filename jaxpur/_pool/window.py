"""Which counts w of pairs that are not Φ+ the sum in `overlap.py` needs.

For many outputs, a few stand for all.
"""

from typing import NamedTuple

from jaxpur._numerics.binomial import tail_radius
from jaxpur._numerics.logs import LOG_UNDERFLOW
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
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
    mean_error = xp.minimum(law.mean_error, 1 - 1e-16)
    return (_logit(law.target_error) + _logit(mean_error) + tilt) / 2


def _logit(chance: Array) -> Array:
    return xp.log(chance / (1 - chance))


def _spread(outputs: Array, logit: Array) -> tuple[Array, Array]:
    """The mean and the variance of w."""
    centre = outputs * lax.logistic(logit)
    return centre, centre * lax.logistic(-logit)


def probe_window(outputs: Array, logit: Array) -> Window:
    """Three counts round a guess at the peak."""
    centre, variance = _spread(outputs, logit)
    stride = xp.ceil(xp.sqrt(variance) + 1e-3)
    first = xp.clip(xp.round(centre) - stride, 0, outputs - 2 * stride)
    return Window(first, first + 2 * stride, stride, logit, first < 0, xp.ones_like(first))


def refined_peak(law: Law, outputs: Array, probe: Window, log_success: Array) -> tuple[Array, Array, Array]:
    """Newton's step from a probe: the new logit, the factor on the variance, and whether it is near."""
    below, middle, above = log_success[:3]
    logit = probe.log_scale
    centre, variance = _spread(outputs, logit)
    curvature = xp.clip((2 * middle - below - above) / probe.stride**2, 0, 1e6)
    narrowing = 1 / (1 + curvature * variance / 2)
    logit = logit + xp.clip(
        (peak_logit(law, (above - below) / (2 * probe.stride)) - logit) * narrowing, -2, 2
    )
    return (
        logit,
        narrowing,
        xp.abs(_spread(outputs, logit)[0] - centre) < (1 + xp.sqrt(variance * narrowing)) / 2,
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
    share, (centre, variance) = lax.logistic(logit), _spread(outputs, logit)
    digits, (log_known, log_failure, log_most) = 3 - log_accuracy, log_scales

    def depth_for(log_added: Array) -> tuple[Array, Array]:
        log_scale = xp.minimum(xp.maximum(log_known, log_added), log_most)
        log_scale = xp.where(close, xp.clip(log_scale, LOG_UNDERFLOW, 0), 0.0)
        return digits + 6 * (law.shortfall > 0) - log_scale, log_scale

    # Where Q meets the failed part of P, the summand has a sharp corner, and the loss can be as small as the
    # square of Pr(failure).
    near = tail_radius(outputs, share, depth_for(log_failure)[0]) + xp.sqrt(outputs * digits / 2)
    meets_failures = xp.abs(centre - outputs / 2) < near
    depth, log_scale = depth_for(xp.where(meets_failures, 2 * log_failure, log_failure))
    radius, even_radius = tail_radius(outputs, share, depth) + 1, xp.sqrt(outputs * depth / 2)
    first = xp.where(meets_failures, xp.minimum(centre - radius, outputs / 2 - even_radius), centre - radius)
    last = xp.where(meets_failures, xp.maximum(centre + radius, outputs / 2 + even_radius), centre + radius)
    first, last = xp.maximum(xp.ceil(first), 0), xp.minimum(xp.floor(last), outputs)

    failed_share = lax.logistic(_logit(law.target_error) / 2)
    both_radii = tail_radius(outputs, share, digits) + tail_radius(outputs, failed_share, digits)
    cornered = meets_failures | (~close & (xp.abs(centre - outputs * failed_share) < both_radii))
    widest = _smooth_stride(variance * xp.minimum(narrowing, _narrowing_by_cost(law)), digits)
    widest = xp.where(cornered, xp.minimum(widest, 0.7 / xp.abs(logit)), widest)
    span = last - first + 1
    blocks = xp.ceil(span / (ROWS * xp.maximum(xp.floor(widest), 1)))
    return Window(first, last, xp.ceil(span / (ROWS * blocks)), log_scale, meets_failures, blocks)


def _narrowing_by_cost(law: Law) -> Array:
    """An output's error says something of its cost, so conditioning on the pool narrows the law of w."""
    mean, variance, _ = law.moments
    gaps = xp.where(law.weights > 0, law.nodes.mean - mean, 0.0)
    covariance = xp.sum(law.weights * (law.errors - law.mean_error) * gaps, axis=0)
    correlation = covariance**2 / (law.mean_error * (1 - law.mean_error) * variance + 1e-300)
    return xp.clip((1 - correlation) / (1 + correlation), 0, 1)


def _smooth_stride(variance: Array, digits: Array) -> Array:
    """The stride at which sampling a binomial law errs by e^-digits."""
    return xp.where(variance > digits / 2, xp.pi / xp.arcsin(xp.sqrt(digits / 2 / variance)), 1.0)
