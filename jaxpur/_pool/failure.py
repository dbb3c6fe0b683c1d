"""The probability that a pool runs out before the outputs are made."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxpur._core.boundary import Array, ArrayLike, public
from jaxpur._core.checks import COUNT
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan, pool_or_deadline
from jaxpur._pool.law import Law
from jaxpur._pool.solver import solve
from jaxpur._pool.task import LOG_STANDARD, PROMISED, Task, first_row, question, tightened
from jaxpur._tails.logs import LOG_UNDERFLOW
from jaxpur._tails.question import Question, Tails


@public
def failure_probability(
    plan: Plan, outputs: ArrayLike, pool: ArrayLike | None = None, *, deadline: ArrayLike | None = None
) -> Array:
    """The probability that `outputs` pairs cost more than `pool` raw pairs: the paper's Pr(Y_M = 0).

    It has relative accuracy however small it is, and is differentiable in the plan. For an infeasible
    plan it is 1, unless no outputs are asked for. On a timed menu, a `deadline` in seconds may stand in for
    the pool.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(f"{jp.failure_probability(plan, outputs=190_058, pool=1e6):.6e}")
    9.907476e-21
    """
    check_finite_plan(plan)
    numbers = {**pool_or_deadline(plan.menu, pool, deadline), "outputs": COUNT.check("outputs", outputs)}
    return solve(FAILURE, plan, numbers, differentiable=True)


class Probability(NamedTuple):
    """The state of a task that needs one tail."""

    value: Array
    done: Array
    trusted: Array
    pool: Array
    outputs: Array
    variant: Array
    log_accuracy: Array

    def found(self, log_probability: Array, tails: Tails) -> "Probability":
        trusted = tails.log_error[0] <= math.log(PROMISED) + jnp.maximum(log_probability, LOG_UNDERFLOW)
        log_accuracy, exhausted = tightened(self.log_accuracy)
        value = jnp.exp(log_probability)
        return self._replace(
            value=value, done=trusted | exhausted, trusted=trusted, log_accuracy=log_accuracy
        )


def _begin(law: Law, variant: Array, pool: Array, outputs: Array) -> Probability:
    done = ~(law.runs & (outputs > 0))
    return Probability(
        (outputs != 0) * 1.0, done, done, pool, outputs, variant, jnp.full_like(pool, LOG_STANDARD)
    )


def _ask(law: Law, state: Probability, differentiating: bool) -> Question:
    return question(
        (law.weights, law.weights),
        (state.outputs, 0),
        state.pool,
        first_row(),
        first_row(),
        (LOG_UNDERFLOW, 0.0),
        state.log_accuracy,
    )


def _update(law: Law, state: Probability, tails: Tails, differentiating: bool) -> Probability:
    return state.found(tails.log_failure[0], tails)


FAILURE = Task(_begin, _ask, _update)
