"""The paper's lower and upper bounds on the number of outputs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT
from jaxpur._core.pytree import choose
from jaxpur._numerics.lanes import column, once
from jaxpur._numerics.logs import log_add, log_subtract
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_criterion, check_finite_plan
from jaxpur._pool.criterion import (
    allowed_excess,
    allowed_loss,
    bures_angle,
    log_infidelity,
    shortfall_loss,
    werner_loss,
)
from jaxpur._pool.estimates import likely_outputs, normal_score
from jaxpur._pool.monotonicity import warn_if_unsure
from jaxpur._pool.small_pools import small_pool_bounds
from jaxpur._runtime.arrays import Array, ArrayLike, one_launch
from jaxpur._runtime.backends import xp
from jaxpur._solver.bracket import MOST_TRIALS, Bracket, Verdicts, narrowed, open_bracket
from jaxpur._solver.law import Law
from jaxpur._solver.solver import solve
from jaxpur._solver.task import (
    PROMISED,
    SmallPoolTask,
    question,
    search_accuracy,
    tightened,
)
from jaxpur._tails.question import ROWS, Question, Tails

# One contour serves this many neighbouring counts, so the first trial nearly always ends the search.
_NEIGHBOURS = np.array([0, 1, -1, 2, -2, 3, -3, 4])[:, None]


class Bounds(NamedTuple):
    """The paper's bounds on the number of outputs: lower ≤ `max_outputs` ≤ upper."""

    lower: Array
    upper: Array


@public
def output_bounds(
    plan: Plan, pool: ArrayLike, infidelity: ArrayLike = 1e-7, per_pair: bool = False
) -> Bounds:
    """The `lower` and `upper` bounds of Barber and Pirandola (2025) on the outputs that a pool can promise.

    The lower bound needs Pr(success)² ≥ 1 - ε, or Pr(success) ≥ 1 - ε for a single protocol; for a plan below
    its target it also allows for the shortfall. The upper bound looks at the last pair alone.

    Args:
        plan: A plan of batch shape `(...)`. The numbers broadcast with it.
        pool: The number of raw pairs.
        infidelity, per_pair: ε, as for `max_outputs`. Per pair, 1 - ε stands for (1 - ε)^M.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> bounds = jp.output_bounds(plan, pool=1e6)
    >>> print(bounds.lower, bounds.upper)
    191519 192270
    """
    check_finite_plan(plan)
    numbers = {"pool": COUNT.check("pool", pool), **check_criterion(infidelity, per_pair)}
    bounds, unsure = _apart(*solve(_BothBounds(variants=2), plan, numbers))
    warn_if_unsure(unsure)
    return bounds


@one_launch
def _apart(counts: Array, unsure: Array) -> tuple[Bounds, Array]:
    return Bounds(counts[..., 0], counts[..., 1]), unsure[..., 0]


class _State(NamedTuple):
    value: Array
    done: Array
    trusted: Array
    unsure: Array
    upper: Array  # Which of the two bounds this is.
    pool: Array
    infidelity: Array
    per_pair: Array
    log_accuracy: Array
    bracket: Bracket

    @property
    def outputs(self) -> Array:
        return xp.clip(self.bracket.aim + _NEIGHBOURS, 1, xp.maximum(self.bracket.top, 1))


def _span(law: Law) -> Array:
    """Failing completely takes a pair's error from the plan's mean to 1/2."""
    return 0.5 - law.mean_error


def _allowed_hazard(law: Law, upper: Array, loss: Array, outputs: Array) -> Array:
    """The -log Pr(success) at which a bound reaches `loss`. It is rough for the upper one."""
    share = xp.clip((allowed_excess(law.target_error, loss) - law.shortfall) / _span(law), 0, 1)
    return xp.where(upper, -xp.log1p(-share), _lower_bound_hazard(law, loss, outputs))


class _BothBounds(SmallPoolTask[_State]):
    """A search for each bound: variant 0 is the lower, and 1 the upper."""

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> _State:
        pool, infidelity, per_pair = numbers
        upper, per_pair, cost = variant > 0, per_pair > 0, law.moments
        expected = xp.maximum(pool / cost.mean, 1)
        allowed = _allowed_hazard(law, upper, allowed_loss(infidelity, expected, per_pair), expected)
        guess, deviation = likely_outputs(cost, pool, normal_score(allowed))
        bracket = open_bracket(xp.where(law.feasible, pool, 0), guess, deviation)
        done, numbers = bracket.closed, (pool, infidelity, per_pair, search_accuracy(deviation))
        return _State(bracket.low.astype(int), done, done, law.gains_by_failing, upper, *numbers, bracket)

    def ask(self, law: Law, state: _State, differentiating: bool) -> Question:
        """All M outputs for each neighbour, then the same with a last one that is not Φ+."""
        outputs, bracket = state.outputs, state.bracket
        loss = allowed_loss(state.infidelity, bracket.aim, state.per_pair)
        allowed = _allowed_hazard(law, state.upper, loss, bracket.aim)
        bad = column(ROWS) >= len(_NEIGHBOURS)
        return question(
            (law.weights, law.given(law.errors)),
            (xp.tile(outputs, (2, 1)) - bad, bad),
            state.pool,
            xp.tile(bracket.leaves_open(outputs), (2, 1)) & (state.upper | ~bad),
            column(ROWS) % len(_NEIGHBOURS) == 0,
            (log_infidelity(xp.maximum(allowed, 1e-40)), xp.where(state.upper, 0.0, -allowed)),
            state.log_accuracy,
        )

    def update(self, law: Law, state: _State, tails: Tails, differentiating: bool) -> _State:
        outputs, upper, bracket, count = state.outputs, state.upper, state.bracket, len(_NEIGHBOURS)
        loss = allowed_loss(state.infidelity, outputs, state.per_pair)
        allowed = once(_allowed_hazard(law, upper, loss, outputs))
        failure, failure_if_bad = xp.exp(tails.log_failure).reshape(2, count, -1)
        hazard, log_error = -tails.log_success[:count], tails.log_error[:count]

        # Each bound's value, then the best and the worst that its error bar allows. No excess at all is best.
        added_error = failure / 2 - law.mean_error * failure_if_bad
        excess, doubt = (
            law.shortfall + added_error,
            xp.exp(tails.log_error).reshape(2, count, -1).sum(axis=0),
        )
        excesses = xp.stack(
            [excess, xp.clip(0, excess - doubt, excess + doubt), excess + xp.copysign(doubt, excess)]
        )
        last_pair_losses = once(werner_loss(law.target_error, xp.maximum(excesses, -law.target_error)))
        hazards = -xp.stack([-hazard, log_add(-hazard, log_error), log_subtract(-hazard, log_error)])
        lower_passes = (hazards <= allowed) & (shortfall_loss(law, outputs) <= loss)
        passes = xp.where(upper, last_pair_losses <= loss, lower_passes)
        clear = (passes == passes[0]).all(axis=0) & (log_error < -3)
        scale = xp.maximum(
            tails.log_tail[:count],
            xp.minimum(log_infidelity(xp.maximum(allowed, 1e-40)), -allowed * ~upper),
        )
        precise = xp.where(upper, xp.log(doubt), log_error) <= math.log(PROMISED) + scale

        seen = xp.where(upper, -xp.log1p(-xp.clip(added_error / _span(law), 0, 1)), hazard)
        scores = normal_score(xp.stack([xp.maximum(seen[0], doubt[0] / 100), allowed[0]]))
        # Per pair the allowance grows with M and the last pair's loss levels off, so larger M may pass.
        fails_until = xp.where(
            upper & state.per_pair, xp.floor(last_pair_losses.min(axis=0) / loss * outputs), xp.inf
        )
        trusted = bracket.leaves_open(outputs) & (precise | clear)
        verdicts = Verdicts(outputs, passes[0], trusted, (scores[0] - scores[1])[None], fails_until)
        new = narrowed(bracket, verdicts)
        again = once(~verdicts.trusted[0] & ~new.closed)
        log_accuracy, exhausted = tightened(state.log_accuracy)
        return state._replace(
            value=new.low,
            done=new.closed | (again & exhausted) | (new.trials >= MOST_TRIALS),
            trusted=new.closed,
            log_accuracy=xp.where(again, log_accuracy, state.log_accuracy),
            bracket=choose(again, bracket, new),
        )

    def result(self, state: _State) -> tuple[Array, Array]:
        return state.value, state.unsure

    def on_circle(self, plan: Plan, pool: Array, infidelity: Array, size: int) -> tuple[Any, Array]:
        return small_pool_bounds(plan, pool, infidelity, size=size)


def _lower_bound_hazard(law: Law, loss: Array, outputs: Array) -> Array:
    """The largest -log Pr(success) at which the lower bound on the fidelity still holds within `loss`."""
    # Off target, the Bures angles from the output to its own mean and on to the target add up.
    angle = xp.maximum(bures_angle(loss) - bures_angle(shortfall_loss(law, outputs)), 0)
    left = xp.where(law.shortfall > 0, -2 * xp.log1p(-2 * xp.sin(xp.minimum(angle, 1.57) / 2) ** 2), loss)
    return xp.where(law.outputs_alike, left, left / 2)
