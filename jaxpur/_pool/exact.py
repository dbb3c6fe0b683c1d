"""The exact infidelity, the exact number of outputs, and the pool that a number of outputs needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT, check_flag
from jaxpur._core.pytree import choose
from jaxpur._numerics.lanes import once
from jaxpur._plans.plan import Plan
from jaxpur._pool import overlap
from jaxpur._pool.arguments import check_criterion, check_finite_plan, pool_or_deadline
from jaxpur._pool.criterion import allowed_loss, separable_loss, shortfall_loss
from jaxpur._pool.estimates import ANY_FAILURE, likely_outputs, likely_pool, normal_score, spare_score
from jaxpur._pool.monotonicity import check_threshold_pool, warn_if_unsure
from jaxpur._pool.overlap import Goal, Overlap
from jaxpur._pool.small_pools import small_pool_outputs
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._solver.bracket import MOST_TRIALS, Bracket, narrowed
from jaxpur._solver.counts import Given, within_limit
from jaxpur._solver.law import Law
from jaxpur._solver.solver import solve
from jaxpur._solver.task import LOG_STANDARD, SmallPoolTask, SmoothTask, search_accuracy
from jaxpur._tails.question import Question, Tails


@public
def infidelity(
    plan: Plan,
    outputs: ArrayLike,
    pool: ArrayLike | None = None,
    per_pair: bool = False,
    *,
    deadline: ArrayLike | None = None,
) -> Array:
    """The exact infidelity between the outputs and as many copies of the target Werner state.

    As in Barber and Pirandola (2025), every output is the separable Werner state of fidelity 1/2 if the pool
    runs out. The result is differentiable in the plan, and 1 for an infeasible one.

    Args:
        plan: A plan of batch shape `(...)`. The numbers broadcast with it.
        outputs: The number M of pairs to make.
        pool, deadline: The raw pairs or, on a timed menu, the seconds allowed. Give one of them.
        per_pair: Give 1 - (1 - ε)^(1/M) in place of the global infidelity ε. One flag serves the batch.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(f"{jp.infidelity(plan, outputs=29, pool=301):.6e}")
    8.882131e-08
    """
    check_finite_plan(plan)
    numbers = {**pool_or_deadline(plan.menu, pool, deadline), "outputs": COUNT.check("outputs", outputs)}
    flag = np.asarray(check_flag("per_pair", per_pair))
    return solve(Infidelity(), plan, numbers | {"per_pair": flag}, differentiable=True)[0]


@public
def max_outputs(
    plan: Plan,
    pool: ArrayLike | None = None,
    infidelity: ArrayLike = 1e-7,
    per_pair: bool = False,
    *,
    deadline: ArrayLike | None = None,
) -> Array:
    """The most outputs that a pool can promise: exactly the M that Barber and Pirandola (2025) bound.

    Args:
        plan: A plan of batch shape `(...)`. The numbers broadcast with it.
        pool, deadline: The raw pairs or, on a timed menu, the seconds allowed. Give one of them.
        infidelity: The largest exact `infidelity` that is allowed for all the outputs together.
        per_pair: Allow it for each pair instead, in the whole batch. Once M × `infidelity` is well above 1,
            this allows almost certain failure, so look at `failure_probability` too.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> jp.max_outputs(plan, pool=[301, 1e6])
    array([    29, 191566])
    """
    check_finite_plan(plan)
    numbers = {**pool_or_deadline(plan.menu, pool, deadline), **check_criterion(infidelity, per_pair)}
    outputs, unsure = solve(BestCount(), plan, numbers | {"inverse": np.asarray(False)})
    warn_if_unsure(unsure)
    return outputs


@public
def min_pool(plan: Plan, outputs: ArrayLike, infidelity: ArrayLike = 1e-7, per_pair: bool = False) -> Array:
    """The smallest pool for which `max_outputs` is at least `outputs`.

    It is -1 where the plan is infeasible, or too far below its target. A pool beyond 1e12 is an error.

    Args:
        plan: A plan of batch shape `(...)`. The numbers broadcast with it.
        outputs: The number of pairs to promise.
        infidelity, per_pair: As for `max_outputs`.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(jp.min_pool(plan, outputs=29))
    301
    """
    check_finite_plan(plan)
    numbers = {"outputs": COUNT.check("outputs", outputs), **check_criterion(infidelity, per_pair)}
    check_threshold_pool(plan, numbers["outputs"])
    pools, unsure = solve(BestCount(), plan, numbers | {"inverse": np.asarray(True)})
    warn_if_unsure(unsure)
    return within_limit(pools)


class Infidelity(SmoothTask[Overlap]):
    """The exact infidelity, and the failure probability."""

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> Overlap:
        pool, outputs, per_pair = numbers
        goal = Goal(pool, outputs, per_pair > 0)
        return overlap.begin(law, goal, xp.full_like(pool, LOG_STANDARD))

    def ask(self, law: Law, state: Overlap, differentiating: bool) -> Question:
        return overlap.ask(law, state, differentiating)

    def update(self, law: Law, state: Overlap, tails: Tails, differentiating: bool) -> Overlap:
        return overlap.update(law, state, tails, differentiating)

    def result(self, state: Overlap) -> tuple[Array, Array]:
        return state.value, state.failure

    def carried(self, state: Overlap) -> tuple[Array, Array]:
        return state.value, state.held

    def carrying(self, state: Overlap, carried: Sequence[Array]) -> Overlap:
        return state._replace(value=carried[0], held=carried[1])

    def copies_first(self, state: Overlap) -> tuple[Array]:
        return (state.makes_held,)


class Trial(Infidelity):
    """The infidelity and the loss, as accurately as it takes to compare that with an allowed one."""

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> Overlap:
        pool, outputs, per_pair, allowed, log_accuracy = numbers
        return overlap.begin(law, Goal(pool, outputs, per_pair > 0, allowed), log_accuracy)

    def result(self, state: Overlap) -> tuple[Array, Array]:
        return state.value, state.loss


def excess_of(law: Law, outputs: Array, loss: Array, allowed: Array) -> Array:
    """About how many standard deviations of the cost a `loss` lies beyond the `allowed` one."""
    scores = normal_score(xp.stack([loss, allowed]) - shortfall_loss(law, outputs))
    return scores[0] - scores[1]


class _Search(NamedTuple):
    value: Array
    done: Array
    trusted: Array
    unsure: Array
    given: Given
    infidelity: Array
    bracket: Bracket
    trial: Overlap


class BestCount(SmallPoolTask[_Search]):
    """The most outputs from a pool, or the least pool for some outputs."""

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> _Search:
        count, infidelity, per_pair, inverse = numbers
        per_pair, inverse, cost = per_pair > 0, inverse > 0, law.moments
        outputs = xp.where(inverse, count, xp.maximum(count / cost.mean, 1))
        allowed = allowed_loss(infidelity, outputs, per_pair)
        score = spare_score(allowed, outputs, law.target_error, law.shortfall)
        possible = law.feasible & (
            ~inverse | (shortfall_loss(law, outputs) <= allowed) | (score == ANY_FAILURE)
        )

        guess, deviation = likely_outputs(cost, count, score)
        # Under the global criterion, a shortfall alone limits the number of outputs.
        guess = xp.minimum(
            guess, allowed_loss(infidelity, guess, per_pair) / shortfall_loss(law, xp.ones(()))
        )
        # Up to here even certain failure passes, whatever fewer outputs would do.
        safe = allowed_loss(infidelity, 1, False) / separable_loss(law.target_error)
        guess = xp.fmax(xp.where((score == ANY_FAILURE) & ~per_pair, 0, guess), safe)

        given = Given(count, inverse)
        bracket = given.bracket(
            possible, *choose(inverse, likely_pool(cost, count, score), (guess, deviation))
        )
        trial, done = _trial(law, given, bracket, infidelity, per_pair), bracket.closed
        return _Search(
            given.when_impossible, done, done, law.gains_by_failing, given, infidelity, bracket, trial
        )

    def ask(self, law: Law, state: _Search, differentiating: bool) -> Question:
        return overlap.ask(law, state.trial, differentiating)

    def update(self, law: Law, state: _Search, tails: Tails, differentiating: bool) -> _Search:
        trial = overlap.update(law, state.trial, tails, differentiating, verdict_only=True)
        given, goal, trial = state.given, trial.goal, trial._replace(done=once(trial.done))
        excess = excess_of(law, goal.outputs, trial.loss, goal.allowed)
        verdicts = given.verdicts(state.bracket.aim[None], trial.loss <= goal.allowed, trial.trusted, excess)
        bracket = narrowed(state.bracket, verdicts)
        return state._replace(
            value=given.answer(bracket),
            done=trial.done & (bracket.closed | ~trial.trusted | (bracket.trials >= MOST_TRIALS)),
            trusted=bracket.closed,
            bracket=choose(trial.done, bracket, state.bracket),
            trial=choose(trial.done, _trial(law, given, bracket, state.infidelity, goal.per_pair), trial),
        )

    def result(self, state: _Search) -> tuple[Array, Array]:
        return state.value, state.unsure

    def on_circle(self, plan: Plan, pool: Array, infidelity: Array, size: int) -> tuple[Any, Array]:
        return small_pool_outputs(plan, pool, infidelity, size=size)


def _trial(law: Law, given: Given, bracket: Bracket, infidelity: Array, per_pair: Array) -> Overlap:
    pool, outputs = given.sizes(bracket)
    goal = Goal(pool, outputs, per_pair, allowed_loss(infidelity, outputs, per_pair))
    # While the trials land far from the boundary, a rough value tells the side.
    spacing = xp.fmin(bracket.deviation, 3 / xp.abs(bracket.last_excess))
    return overlap.begin(law, goal, search_accuracy(spacing))
