"""The probability that a pool runs out before the outputs are made."""

import jax.numpy as jnp

from jaxpur._core.boundary import Array, ArrayLike, public
from jaxpur._core.checks import COUNT
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan
from jaxpur._pool.law import Law
from jaxpur._pool.tiers import solve
from jaxpur._tails.tails import LOG_UNDERFLOW, Effort, Question, trusted


@public
def failure_probability(plan: Plan, outputs: ArrayLike, pool: ArrayLike) -> Array:
    """The probability that `outputs` pairs cost more than `pool` raw pairs: the paper's Pr(Y_M = 0).

    It has relative accuracy however small it is, and is differentiable in the plan. For an infeasible
    plan it is 1, unless no outputs are asked for.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(f"{jp.failure_probability(plan, outputs=190_058, pool=1e6):.6e}")
    9.907476e-21
    """
    check_finite_plan(plan)
    numbers = {"pool": COUNT.check("pool", pool), "outputs": COUNT.check("outputs", outputs)}
    return solve(failure, plan, numbers, differentiable=True)


def failure(law: Law, pool: Array, outputs: Array, *, effort: Effort) -> tuple[Array, Array]:
    active = law.runs & (outputs > 0)
    question = Question(law.weights[None], outputs[None, None], pool, LOG_UNDERFLOW, 0.0)
    tails = law.tails(question, effort, active)
    probability = jnp.where(active, jnp.exp(tails.log_failure[0]), outputs != 0)
    return probability, ~active | trusted(tails, question)[0]
