"""The exact fidelity between M outputs and M copies of the target Werner state.

Both are Bell-diagonal and symmetric, so only the number w of pairs that are not Φ+ matters:

    P(w) = Binom(w; 1 - F) Pr(success | w) + Pr(failure) Binom(w; 1/2),    Q(w) = Binom(w; 1 - T),

and the fidelity is (Σ sqrt(P Q))². Its *loss* is minus its logarithm. The task asks first for Pr(failure),
then for where the sum peaks if success is rare, and then for a window of counts w, a block of rows at a time.
"""

import math
from typing import NamedTuple

from jaxpur._core.pytree import choose
from jaxpur._numerics.binomial import divergence, log_binomial, log_likelihood_ratio
from jaxpur._numerics.lanes import column, once
from jaxpur._numerics.logs import LOG_UNDERFLOW, LOG_ZERO, log_add, log_subtract, log_sum, safe_exp, safe_log
from jaxpur._pool.criterion import log_contrast, log_infidelity, separable_loss, shortfall_loss, werner_loss
from jaxpur._pool.window import Window, peak_logit, probe_window, refined_peak, window_of
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._solver.law import Law
from jaxpur._solver.task import LOG_STANDARD, PROMISED, first_row, question, tightened
from jaxpur._tails.question import ROWS, Question, Tails

_FAILURE, _PEAK, _WINDOW = 0, 1, 2
_MOST_BLOCKS, _MOST_PEAK_STEPS = 8192, 40
_LOG_PEAK_ACCURACY = math.log(1e-4)
# Keeps logarithms finite for a target of exactly 1.
_LEAST_ERROR = 1e-200
# A failure this much rarer than the loss from a shortfall changes none of its digits.
_LOG_HARMLESS = -52.0


class Goal(NamedTuple):
    pool: Array
    outputs: Array
    per_pair: Array
    allowed: Array | None = (
        None  # A loss that is to be compared with, so that far smaller ones need no digits.
    )


class Overlap(NamedTuple):
    value: Array  # The infidelity. Until it is done: the sum so far.
    done: Array
    trusted: Array
    loss: Array
    failure: Array
    goal: Goal
    log_accuracy: Array
    stage: Array
    steps: Array  # In this stage.
    held: Array  # The smaller tail of the whole cost, as a logarithm.
    is_failure: Array
    log_tail_error: Array
    close: Array  # Whether it sums (√P - √Q)², which keeps a small loss's digits, in place of √(P Q).
    log_gap: Array  # About how far P lies from Q, as a share of it, away from its failed part.
    window: Window
    log_error: Array  # Of the sum so far.

    @property
    def whole(self) -> Tails:
        return Tails(self.held, self.is_failure, self.log_tail_error)

    @property
    def makes_held(self) -> Array:
        return self.stage == _FAILURE


def begin(law: Law, goal: Goal, log_accuracy: Array) -> Overlap:
    done, zero = ~(law.feasible & (goal.outputs > 0)), xp.zeros_like(goal.pool)
    value, no = (goal.outputs != 0) * 1.0, zero > 0
    goal = goal._replace(outputs=xp.fmax(goal.outputs, 1))
    window = Window(zero, zero, zero + 1, zero, no, zero)
    loss = xp.where(value > 0, xp.inf, 0.0)
    return Overlap(
        value, done, done, loss, value, goal, log_accuracy, zero, zero, zero, no, zero, no, zero, window, zero
    )


def _off_one(law: Law) -> Law:
    return law._replace(target_error=xp.where(law.target_error > 0, law.target_error, _LEAST_ERROR))


def _log_success_floor(law: Law, state: Overlap) -> Array:
    """Pr(success) enters the fidelity by its root, so it needs twice the digits below the least fidelity."""
    goal = state.goal
    swamped = goal.outputs * separable_loss(law.target_error)
    least = (
        xp.where(goal.per_pair, swamped, 0.0) if goal.allowed is None else xp.minimum(swamped, goal.allowed)
    )
    return state.log_accuracy - least


def _counts(state: Overlap) -> tuple[Array, Array]:
    """This block's values of w, and which of them lie inside the window."""
    window, outputs = state.window, state.goal.outputs
    block = xp.where(state.stage == _WINDOW, state.steps, 0)
    counts = window.first + window.stride * (block * ROWS + column(ROWS))
    return xp.minimum(counts, outputs), counts <= window.last


def ask(law: Law, state: Overlap, differentiating: bool) -> Question:
    law, goal = _off_one(law), state.goal
    first, peak = state.stage == _FAILURE, state.stage == _PEAK
    mixtures = xp.where(first, law.weights, law.given(1 - law.errors)), law.given(law.errors)
    law = lax.stop_gradient(law)
    counts, inside = _counts(state)
    counts = xp.where(first, 0.0, counts)

    whole_floor = LOG_UNDERFLOW
    if goal.allowed is not None:
        log_allowed = log_infidelity(goal.allowed)
        whole_floor = (
            log_allowed - xp.minimum(log_allowed + log_contrast(law.target_error, goal.outputs), 0) / 2
        )
    # Bounds on the logarithms of Q(w) and of Binom(w; 1 - F), times the stride.
    log_target, log_mean = -divergence(
        counts, goal.outputs, xp.stack([law.target_error, law.mean_error])[:, None]
    )
    log_weight = xp.maximum(log_target, log_mean)
    # By Cauchy and Schwarz, errors of δ / √Q(w) in the rows move the root of the loss by δ. Away from the
    # failed part of P they count for less: a row then enters only through its square, or beside a shortfall.
    log_scale, log_gap = state.window.log_scale, lax.stop_gradient(state.log_gap)
    log_gap = xp.clip(log_gap, (state.log_accuracy + log_scale) / 2, log_scale / 2)
    log_gap = xp.where(state.window.holds_failures, log_scale / 2, log_gap)
    row_floor = xp.where(state.close, log_scale - xp.minimum(log_gap + log_weight / 2, log_weight), -LOG_ZERO)
    success_floor = _log_success_floor(law, state) - xp.where(first, 0.0, log_target + log_mean)
    floors = xp.where(first, whole_floor, row_floor), xp.where(peak, LOG_ZERO / 1e20, success_floor)
    asked = xp.where(first, first_row(), inside & (differentiating | ~law.outputs_alike))
    log_accuracy = xp.where(peak, _LOG_PEAK_ACCURACY, state.log_accuracy)
    return question(mixtures, (goal.outputs - counts, counts), goal.pool, asked, asked, floors, log_accuracy)


class _Estimate(NamedTuple):
    loss: Array
    lowest: Array
    highest: Array


class _Known(NamedTuple):
    """What Pr(failure) tells of the sum."""

    plain: Array  # The loss if the pool never ran out.
    log_plain: Array
    log_separable: Array  # Σ √(Q × Binom(w; 1/2)): the overlap of a failed run's outputs with the target.
    log_failed: Array  # That, times √Pr(failure).
    log_most_failure: Array
    log_most_success: Array


def update(
    law: Law, state: Overlap, tails: Tails, differentiating: bool, verdict_only: bool = False
) -> Overlap:
    """With `verdict_only`, all that matters is on which side of the allowed loss it lies."""
    law = _off_one(law)
    state, known = _with_failure(law, state, tails)
    if not differentiating:
        tails = choose((state.stage == _WINDOW) & law.outputs_alike, state.whole, tails)
    total, log_error, finished = _sum_so_far(law, state, tails, known)
    found = _from_sum(state, total, log_error, known.log_failed, known.log_separable)
    if verdict_only:
        found, finished = _unless_bounds_decide(law, state, known, found, finished)
    if not differentiating:
        found, finished = _unless_failure_is_harmless(state, known, found, finished)
    found, finished = once((found, finished))
    trusted = once(_is_accurate(state, found) & finished)

    window, stage, stuck = _next_stage(*lax.stop_gradient((law, state, tails, known, finished)))
    log_accuracy, exhausted = tightened(state.log_accuracy)
    infidelity = _as_infidelity(state.goal, xp.where(finished, found.loss, 0.0))
    return state._replace(
        value=xp.where(finished, infidelity, xp.where(state.makes_held, state.held, total)),
        done=trusted | (finished & exhausted) | stuck,
        trusted=trusted,
        loss=xp.where(finished, found.loss, state.loss),
        failure=xp.exp(state.whole.log_failure),
        log_accuracy=xp.where(finished, log_accuracy, state.log_accuracy),
        stage=stage * 1.0,
        steps=xp.where(stage == state.stage, state.steps + 1, 0.0),
        log_gap=xp.maximum(state.whole.log_failure + 2, known.log_plain / 2),
        window=window,
        log_error=log_error,
    )


def _with_failure(law: Law, state: Overlap, tails: Tails) -> tuple[Overlap, _Known]:
    """Hold the tail of the whole cost, if this step asked for it."""
    whole, outputs = (
        choose(state.makes_held, Tails(*(part[0] for part in tails)), state.whole),
        state.goal.outputs,
    )
    plain, log_separable = shortfall_loss(law, outputs), -outputs * separable_loss(law.target_error) / 2
    log_failed = whole.log_failure / 2 + log_separable
    log_most = (
        xp.maximum(log, whole.log_error) + math.log(2) for log in (whole.log_failure, whole.log_success)
    )
    state = state._replace(
        held=whole.log_tail,
        is_failure=whole.is_failure,
        log_tail_error=whole.log_error,
        close=xp.maximum(whole.log_success - plain, 2 * log_failed) > -1,
    )
    return state, _Known(plain, safe_log(lax.stop_gradient(plain)), log_separable, log_failed, *log_most)


def _sum_so_far(law: Law, state: Overlap, tails: Tails, known: _Known) -> tuple[Array, Array, Array]:
    """The sum, the log of its error, and whether it is complete. If success is hopeless it has no terms."""
    negligible = known.log_most_success < _log_success_floor(law, state) + state.log_accuracy
    hopeless = state.makes_held & ~state.close & negligible
    total, log_error = _add_block(law, state, tails)
    total, log_error = once(
        (xp.where(hopeless, LOG_ZERO, total), xp.where(hopeless, known.log_most_success / 2, log_error))
    )
    return total, log_error, hopeless | ((state.stage == _WINDOW) & (state.steps + 1 >= state.window.blocks))


def _unless_bounds_decide(
    law: Law, state: Overlap, known: _Known, found: _Estimate, finished: Array
) -> tuple[_Estimate, Array]:
    goal = state.goal
    bounds = _bounds_from_failure(law, goal.outputs, state.whole, known.plain, known.log_separable)
    decided = state.makes_held & ((bounds.lowest > goal.allowed) | (bounds.highest <= goal.allowed))
    return choose(decided, bounds, found), finished | decided


def _unless_failure_is_harmless(
    state: Overlap, known: _Known, found: _Estimate, finished: Array
) -> tuple[_Estimate, Array]:
    log_share = known.log_most_failure - xp.minimum(known.log_plain, 0) + known.plain
    harmless = state.makes_held & (log_share < _LOG_HARMLESS)
    return choose(harmless, _Estimate(*[known.plain] * 3), found), finished | harmless


def _as_infidelity(goal: Goal, loss: Array) -> Array:
    return -xp.expm1(-loss / xp.where(goal.per_pair, goal.outputs, 1.0))


def _is_accurate(state: Overlap, found: _Estimate) -> Array:
    """Whether an estimate has the promised digits, or lies clear of the allowed loss."""
    goal = state.goal
    ends = lax.stop_gradient(xp.stack([found.lowest, found.highest]))
    lowest, highest = _as_infidelity(goal, ends) if goal.allowed is None else ends
    # Bounds on rounding are generous. A try that repeats the last one, on other contours, may use more.
    repeated = (xp.abs(found.loss - state.loss) < PROMISED / 100 * found.loss) & (
        state.log_accuracy < LOG_STANDARD - 5
    )
    widest = PROMISED * xp.where(repeated, 200, 2)
    narrow = highest - lowest <= widest * xp.maximum(lowest, math.exp(LOG_UNDERFLOW + 2))
    if goal.allowed is None:
        return narrow
    # A tie is settled at the accuracy of `infidelity` itself, so that the two agree.
    return (
        (narrow & (state.log_accuracy <= LOG_STANDARD)) | (lowest > goal.allowed) | (highest <= goal.allowed)
    )


def _next_stage(
    law: Law, state: Overlap, tails: Tails, known: _Known, finished: Array
) -> tuple[Window, Array, Array]:
    """The window and the stage of the next step, and whether they would take too long."""
    peak, summing = state.stage == _PEAK, state.stage == _WINDOW
    window, stage = once(_next_window(law, state, tails, known))
    window = choose(summing, state.window, window)
    stuck = ~finished & ((window.blocks > _MOST_BLOCKS) | (peak & (state.steps >= _MOST_PEAK_STEPS)))
    return window, xp.where(finished, _FAILURE, xp.where(summing, _WINDOW, stage)), stuck


def _next_window(law: Law, state: Overlap, tails: Tails, known: _Known) -> tuple[Window, Array]:
    """The counts to ask for after Pr(failure) or after a step towards the peak, and their stage."""
    goal, first, peak = state.goal, state.stage == _FAILURE, state.stage == _PEAK
    logit, narrowing, arrived = refined_peak(law, goal.outputs, state.window, tails.log_success)
    logit, narrowing = xp.where(peak, logit, peak_logit(law, 0.0)), xp.where(peak, narrowing, 1.0)
    # Where success is rare it favours cheap protocols, and that moves the counts that matter.
    displaced = (state.whole.log_success < -3) & (goal.outputs >= ROWS) & ~law.outputs_alike
    seeking = xp.where(first, displaced, ~arrived)
    # A loss that a first try found to be smaller than expected sets the scale of the next.
    log_scales = known.log_plain, known.log_most_failure, safe_log(state.loss)
    if goal.allowed is not None:
        log_scales = log_infidelity(goal.allowed), LOG_ZERO, 0.0
    window = window_of(law, goal.outputs, logit, narrowing, log_scales, state.log_accuracy, state.close)
    return choose(seeking, probe_window(goal.outputs, logit), window), xp.where(seeking, _PEAK, _WINDOW)


def _bounds_from_failure(
    law: Law, outputs: Array, whole: Tails, plain: Array, log_separable: Array
) -> _Estimate:
    """The paper's two bounds, and Σ √(P Q) ≤ √Pr(success) + √Pr(failure) × the separable state's overlap."""
    failure, error = xp.exp(whole.log_failure), xp.exp(whole.log_error)
    least, most = xp.maximum(failure - error, 0), xp.minimum(failure + error, 1)
    # Hellinger distances add up, from the output to its own mean and on to the target.
    distance = xp.sqrt(most) + xp.sqrt(-xp.expm1(-plain / 2))
    highest = -2 * xp.log1p(-xp.minimum(distance**2, 1))
    log_success = xp.where(whole.is_failure, xp.log1p(-least), log_add(whole.log_success, whole.log_error))
    lowest = -2 * log_add(log_success / 2, safe_log(most) / 2 + log_separable)
    last_pair = werner_loss(law.target_error, law.shortfall + least * (0.5 - law.worst_error))
    lowest = xp.maximum(lowest, xp.where(law.worst_error <= 0.5, last_pair, 0.0))
    log_failure = xp.maximum(whole.log_failure, whole.log_error - 5)
    log_guess = log_failure + xp.minimum(
        log_failure + log_contrast(law.target_error, outputs) - math.log(4), 0
    )
    return _Estimate(xp.clip(plain + xp.exp(log_guess), lowest, highest), lowest, highest)


def _add_block(law: Law, state: Overlap, tails: Tails) -> tuple[Array, Array]:
    """The sum and the logarithm of its error, with this block's terms.

    The sum is Σ (√P - √Q)² less the failed part of P if it is `close`, and else log Σ √Q (√P - √(that part)).
    """
    outputs, whole, close = state.goal.outputs, state.whole, state.close
    counts, inside = _counts(state)
    counts = once(counts)
    chances = xp.stack([law.target_error, xp.full_like(outputs, 0.5)])[:, None]
    log_target, log_even = once(log_binomial(counts, outputs, chances))
    log_even = log_even - log_target
    log_mean = log_likelihood_ratio(counts, outputs, law.target_error, law.shortfall)
    # Both parts of P are taken over Q, so that P - Q never cancels.
    succeeded, failed = log_mean + tails.log_success, whole.log_failure + log_even
    ratio = once(log_add(succeeded, failed))
    log_target = log_target + xp.where(inside, xp.log(state.window.stride), LOG_ZERO)
    log_larger, gap = xp.maximum(ratio, 0), -xp.expm1(-xp.abs(ratio) / 2)
    squares = safe_exp(log_target + log_larger) * gap**2
    squares = squares - xp.where(state.window.holds_failures, 0.0, safe_exp(log_target + failed))
    log_overlaps = log_target + succeeded - log_add(ratio / 2, failed / 2)
    begun = state.steps > 0
    total = xp.where(
        close,
        xp.where(begun, state.value, 0.0) + squares.sum(axis=0),
        log_add(xp.where(begun & ~close, state.value, LOG_ZERO), log_sum(log_overlaps)),
    )

    # An error δ in P moves its root by at most min(√δ, δ / √P).
    log_error = log_mean + tails.log_error
    log_error = xp.where(close, log_add(log_error, whole.log_error + log_even), log_error)
    log_shift = xp.minimum(log_error / 2, log_error - ratio / 2)
    log_factor = xp.where(close, log_add(safe_log(2 * gap) + log_larger / 2, log_shift), 0.0)
    log_error = log_add(
        xp.where(begun, state.log_error, LOG_ZERO), log_sum(log_target + log_shift + log_factor)
    )
    return total, lax.stop_gradient(log_error)


def _from_sum(
    state: Overlap, total: Array, log_error: Array, log_failed: Array, log_separable: Array
) -> _Estimate:
    whole, close, outside = state.whole, state.close, ~state.window.holds_failures
    hellinger = (
        xp.where(close & (state.stage == _WINDOW), total + outside * xp.exp(whole.log_failure), 0.0) / 2
    )
    hellinger = xp.where(hellinger < 0.999, hellinger, 0.999)
    log_overlap = log_add(xp.where(close, 0.0, total), log_failed)
    loss = -2 * xp.where(close, xp.log1p(-hellinger), log_overlap)

    whole, hellinger, log_overlap, log_separable = lax.stop_gradient(
        (whole, hellinger, log_overlap, log_separable)
    )
    # Sampling the counts, and leaving out the far ones, each err by a twentieth of the accuracy.
    sampling = xp.exp(state.log_accuracy) / 10
    error = (xp.exp(log_error) + outside * xp.exp(whole.log_error)) / 2 + sampling * (
        hellinger + xp.exp(state.window.log_scale)
    )
    log_shift = xp.minimum(whole.log_error / 2, whole.log_error - whole.log_failure / 2) + log_separable
    log_error = log_add(log_add(log_error, log_shift), log_overlap + xp.log(sampling))
    lowest = xp.where(close, xp.log1p(error - hellinger), log_add(log_overlap, log_error))
    highest = xp.where(
        close, xp.log1p(-xp.minimum(hellinger + error, 1)), log_subtract(log_overlap, log_error)
    )
    return _Estimate(loss, -2 * lowest, -2 * highest)
