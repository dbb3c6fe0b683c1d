"""The probability that a pool runs out before the outputs are made."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT
from jaxpur._numerics.logs import LOG_UNDERFLOW
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan, pool_or_deadline
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._solver.law import Law
from jaxpur._solver.solver import solve
from jaxpur._solver.task import (
    LOG_STANDARD,
    PROMISED,
    SmoothTask,
    first_row,
    question,
    tightened,
)
from jaxpur._tails.question import Question, Tails


@public
def failure_probability(
    plan: Plan, outputs: ArrayLike, pool: ArrayLike | None = None, *, deadline: ArrayLike | None = None
) -> Array:
    """The probability that the pool runs out: Pr(Y_M = 0) in Barber and Pirandola (2025).

    It has relative accuracy however small it is, and is differentiable in the plan. For an infeasible plan it
    is 1, unless no outputs are asked for.

    Args:
        plan: A plan of batch shape `(...)`. The numbers broadcast with it.
        outputs: The number M of pairs to make.
        pool, deadline: The raw pairs or, on a timed menu, the seconds allowed. Give one of them.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(f"{jp.failure_probability(plan, outputs=190_058, pool=1e6):.6e}")
    9.907476e-21
    """
    check_finite_plan(plan)
    numbers = {**pool_or_deadline(plan.menu, pool, deadline), "outputs": COUNT.check("outputs", outputs)}
    return solve(_Failure(), plan, numbers, differentiable=True)


class Probability(NamedTuple):
    """The state of a task that needs one tail."""

    value: Float[Array, " lanes"]
    done: Bool[Array, " lanes"]
    trusted: Bool[Array, " lanes"]
    pool: Float[Array, " lanes"]
    outputs: Float[Array, " lanes"]
    variant: Int[Array, " lanes"]
    log_accuracy: Float[Array, " lanes"]

    def found(self, log_probability: Array, tails: Tails) -> "Probability":
        trusted = tails.log_error[0] <= math.log(PROMISED) + xp.maximum(log_probability, LOG_UNDERFLOW)
        log_accuracy, exhausted = tightened(self.log_accuracy)
        value = xp.exp(log_probability)
        return self._replace(
            value=value, done=trusted | exhausted, trusted=trusted, log_accuracy=log_accuracy
        )


class OneTail(SmoothTask[Probability]):
    """A task whose result is one probability."""

    def result(self, state: Probability) -> Array:
        return state.value

    def carried(self, state: Probability) -> tuple[Array]:
        return (state.value,)

    def carrying(self, state: Probability, carried: Sequence[Array]) -> Probability:
        return state._replace(value=carried[0])


class _Failure(OneTail):
    """Pr(the outputs cost more than the pool)."""

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> Probability:
        pool, outputs = numbers
        done = ~(law.feasible & (outputs > 0))
        return Probability(
            (outputs != 0) * 1.0, done, done, pool, outputs, variant, xp.full_like(pool, LOG_STANDARD)
        )

    def ask(self, law: Law, state: Probability, differentiating: bool) -> Question:
        return question(
            (law.weights, law.weights),
            (state.outputs, 0),
            state.pool,
            first_row(),
            first_row(),
            (LOG_UNDERFLOW, 0.0),
            state.log_accuracy,
        )

    def update(self, law: Law, state: Probability, tails: Tails, differentiating: bool) -> Probability:
        return state.found(tails.log_failure[0], tails)
