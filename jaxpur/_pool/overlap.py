"""The exact fidelity between M outputs and M copies of the target Werner state.

Both are Bell-diagonal and symmetric, so only the number w of pairs that are not Φ+ matters:

    P(w) = Binom(w; 1 - F) Pr(success | w) + Pr(failure) Binom(w; 1/2),    Q(w) = Binom(w; 1 - T),

and the fidelity is (Σ sqrt(P Q))².
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.loops import repeat_while
from jaxpur._pool.binomial import log_binomial, log_likelihood_ratio, reach
from jaxpur._pool.criterion import separable_loss, shortfall_loss
from jaxpur._pool.law import Law
from jaxpur._tails.tails import LOG_ZERO, Effort, Question, log_add, trusted
from jaxpur._tails.tilting import find_saddle

_COUNTS_AT_A_TIME = 30
_MOST_BLOCKS = 4096
_USEFUL_DOUBT = 0.01
# Terms below e^-DEPTH of the result are left out, and sums over every h-th count err by as little.
_DEPTH = 26.0
# Keeps logarithms finite for a target of exactly 1.
_LEAST_ERROR = 1e-200


class _Window(NamedTuple):
    """The counts w that are summed: `first`, then every `stride`-th."""

    first: Array
    stride: Array
    blocks: Array
    holds_failures: Array  # Whether it covers Binom(w; 1/2) too.
    anchor: Array  # The powers of the sum that the contour is fitted to.


class _Sums(NamedTuple):
    blocks: Array
    squares: Array  # Σ (√P - √Q)²
    squares_error: Array
    failures_inside: Array  # Σ Binom(w; 1/2)
    log_overlap: Array  # Σ √Q (√P - √(the part of P that failed))
    log_failure: Array
    log_failure_error: Array
    trusted: Array
    doubt: Array  # The error of the first sum, over its Pr(success).


def exact_loss(
    law: Law,
    pool: Array,
    outputs: Array,
    log_scale: Array,
    floors: tuple[Array | float, Array | float],
    effort: Effort,
    active: Array,
    deep: Array,
) -> tuple[Array, Array, Array]:
    """-log of the global fidelity, whether it has full accuracy, and a rough bound on its error if not.

    `log_scale` is that of the infidelities of interest, and `floors` are those of a `Question`. With `deep`,
    fidelities far below 1e-10 keep their relative accuracy too.
    """
    law = law._replace(target_error=law.target_error + _LEAST_ERROR)
    mixtures = jnp.stack([law.weights, law.given(1 - law.errors), law.given(law.errors)])
    fixed_law, fixed_mixtures = jax.lax.stop_gradient((law, mixtures))
    tilt = _success_tilt(fixed_law, fixed_mixtures[1:], pool, outputs, effort, active & deep)
    window = _window(fixed_law, outputs, log_scale, tilt, deep)
    whole = jnp.stack([outputs, 0.0, 0.0])

    def add_block(sums: _Sums, active: Array) -> _Sums:
        counts = window.first + window.stride * (
            sums.blocks * _COUNTS_AT_A_TIME + jnp.arange(_COUNTS_AT_A_TIME)
        )
        log_stride = jnp.where(counts <= outputs, jnp.log(window.stride), LOG_ZERO)
        counts = jnp.minimum(counts, outputs)
        given_counts = jnp.stack([0 * counts, outputs - counts, counts], axis=1)
        question = Question(mixtures, jnp.vstack([window.anchor, whole, given_counts]), pool, *floors)
        tails = law.tails(question, effort, active)
        log_failure = tails.log_failure[1]

        log_target = log_binomial(counts, outputs, law.target_error)
        log_even = log_binomial(counts, outputs, jnp.asarray(0.5))
        # Both parts of P are taken over Q, so that P - Q never cancels.
        log_mean = log_likelihood_ratio(counts, outputs, law.target_error, law.shortfall)
        succeeded = log_mean + tails.log_success[2:]
        failed = log_failure + log_even - log_target
        ratio = log_add(succeeded, failed)
        log_error = log_add(log_mean + tails.log_error[2:], tails.log_error[1] + log_even - log_target)
        log_target += log_stride
        log_larger, gap = jnp.maximum(ratio, 0), -jnp.expm1(-jnp.abs(ratio) / 2)
        squares = jnp.exp(log_target + log_larger) * gap**2
        # An error δ in P moves its root by at most min(√δ, δ / √P).
        log_shift = jnp.minimum(log_error / 2, log_error - ratio / 2)
        errors = 2 * gap * jnp.exp(log_target + log_shift + log_larger / 2) + jnp.exp(
            log_target + 2 * log_shift
        )
        overlaps = log_target + succeeded - log_add(ratio / 2, failed / 2)
        return _Sums(
            sums.blocks + 1,
            sums.squares + squares.sum(),
            sums.squares_error + errors.sum(),
            sums.failures_inside + jnp.exp(log_even + log_stride).sum(),
            log_add(sums.log_overlap, jax.nn.logsumexp(overlaps)),
            log_failure,
            tails.log_error[1],
            sums.trusted & trusted(tails, question)[0],
            jnp.maximum(sums.doubt, jnp.exp(tails.log_error[0] - tails.log_success[0])),
        )

    zero = jnp.zeros(())
    fits = window.blocks <= _MOST_BLOCKS
    start = _Sums(zero, zero, zero, zero, zero + LOG_ZERO, zero, zero, fits, jnp.where(fits, 0.0, jnp.inf))

    def going(sums: _Sums) -> Array:
        return active & (sums.trusted | (sums.doubt < _USEFUL_DOUBT)) & (sums.blocks < window.blocks)

    sums = repeat_while(going, add_block, start)

    outside = jnp.where(window.holds_failures, 0.0, 1 - sums.failures_inside)
    hellinger = (sums.squares + outside * jnp.exp(sums.log_failure)) / 2
    log_separable = -outputs * separable_loss(law.target_error) / 2
    log_overlap = log_add(sums.log_overlap, sums.log_failure / 2 + log_separable)
    close = log_overlap > math.log(0.9)
    loss = -2 * jnp.where(close, jnp.log1p(-hellinger), log_overlap)
    if not effort.slopes:
        # Where the pool cannot run out, the closed form has more digits, and `min_pool` rests on it too.
        plain = shortfall_loss(law, outputs)
        log_harm = jnp.maximum(sums.log_failure, sums.log_failure_error) - jnp.log(jnp.minimum(plain, 1))
        loss = jnp.where(log_harm + plain < -2 * _DEPTH, plain, loss)
    # A contour that is fitted to one count may lose Pr(failure), which is harmless if little hangs on it.
    doubt = sums.log_failure_error - jnp.maximum(sums.log_failure, sums.log_failure_error) / 2 + log_separable
    harmless = (window.anchor[0] > 0) | (doubt < math.log(1e-9) + jnp.maximum(log_overlap, floors[1] / 2))
    error = 2 * (sums.squares_error + outside * jnp.exp(sums.log_failure_error))
    error = jnp.fmin(jnp.where(close, error, jnp.inf), 4 * sums.doubt)
    error = jnp.where(harmless & (sums.doubt < _USEFUL_DOUBT), error, jnp.inf)
    return loss, ~active | (sums.trusted & harmless), error


def _peak_share(law: Law, tilt: Array | float) -> Array:
    """w / M where sqrt(P Q) peaks, if success multiplies the odds of a bad pair by e^tilt."""
    mean_error = jnp.minimum(law.mean_error, 1 - 1e-16)
    log_odds = jnp.log(law.target_error / (1 - law.target_error)) + jnp.log(mean_error / (1 - mean_error))
    return jax.nn.sigmoid((log_odds + tilt) / 2)


def _success_tilt(
    law: Law, mixtures: Array, pool: Array, outputs: Array, effort: Effort, active: Array
) -> Array:
    """Where success is rare it favours cheap protocols, and that moves the counts that matter."""

    def powers_at(log_mgfs: Array) -> Array:
        share = _peak_share(law, log_mgfs[1] - log_mgfs[0])
        return outputs * jnp.stack([1 - share, share])

    slack = law.lattice.slack(pool, outputs)
    iterations = jnp.where(active & (slack >= 0), effort.iterations, 0)
    saddle = find_saddle(law.lattice, mixtures, powers_at, slack, None, jnp.inf, iterations)
    return jnp.where(saddle.s < 0, saddle.log_mgfs[1] - saddle.log_mgfs[0], 0.0)


def _window(law: Law, outputs: Array, log_scale: Array | float, tilt: Array | float, deep: Array) -> _Window:
    share = _peak_share(law, tilt)
    centre, variance = outputs * share, outputs * share * (1 - share)
    depth = _DEPTH + 6 * (law.shortfall > 0) - log_scale
    # Where Q meets the failed part of P, the summand has a sharp corner, and the result can be as
    # small as the square of Pr(failure).
    even_reach = jnp.sqrt(outputs * _DEPTH / 2)
    meets_failures = jnp.abs(centre - outputs / 2) < reach(outputs, share, depth) + even_reach
    depth = jnp.where(meets_failures, depth - log_scale, depth)
    radius = reach(outputs, share, depth)
    even_radius = jnp.sqrt(outputs * depth / 2)
    first = jnp.where(
        meets_failures, jnp.minimum(centre - radius, outputs / 2 - even_radius), centre - radius
    )
    last = jnp.where(meets_failures, jnp.maximum(centre + radius, outputs / 2 + even_radius), centre + radius)
    first, last = jnp.maximum(jnp.floor(first), 0), jnp.minimum(jnp.ceil(last), outputs)

    failed_share = jax.nn.sigmoid(jnp.log(law.target_error / (1 - law.target_error)) / 2)
    both_reach = reach(outputs, share, _DEPTH) + reach(outputs, failed_share, _DEPTH)
    cornered = meets_failures | (deep & (jnp.abs(centre - outputs * failed_share) < both_reach))
    widest = _smooth_stride(law, variance)
    widest = jnp.where(cornered, jnp.minimum(widest, 0.7 / jnp.abs(jnp.log(share / (1 - share)))), widest)
    span = last - first + 1
    blocks = jnp.ceil(span / (_COUNTS_AT_A_TIME * jnp.maximum(jnp.floor(widest), 1)))

    moved = (centre - outputs * law.mean_error) ** 2 > 4 * variance + 4
    bad = jnp.round(centre)
    anchor = jnp.where(moved, jnp.stack([0.0, outputs - bad, bad]), jnp.stack([outputs, 0.0, 0.0]))
    return _Window(first, jnp.ceil(span / (_COUNTS_AT_A_TIME * blocks)), blocks, meets_failures, anchor)


def _smooth_stride(law: Law, variance: Array) -> Array:
    """The stride at which sampling a binomial, narrowed by the link between error and cost, is exact."""
    mean, cost_variance, _ = law.moments
    gaps = jnp.where(law.weights > 0, law.choice_moments.mean - mean, 0.0)
    covariance = jnp.sum(law.weights * (law.errors - law.mean_error) * gaps)
    correlation = covariance**2 / (law.mean_error * (1 - law.mean_error) * cost_variance + 1e-300)
    narrowed = variance * jnp.clip((1 - correlation) / (1 + correlation), 0, 1)
    return jnp.where(narrowed > _DEPTH / 2, jnp.pi / jnp.arcsin(jnp.sqrt(_DEPTH / 2 / narrowed)), 1.0)
