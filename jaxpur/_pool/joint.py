"""The probability that the outputs are made and the last one comes from each protocol."""

import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array, ArrayLike, namespace, public
from jaxpur._core.checks import COUNT, broadcast_shape, check_choice
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan
from jaxpur._pool.iterative import iterative_joint_success
from jaxpur._pool.law import Law
from jaxpur._pool.markov import markov_joint_success
from jaxpur._pool.tiers import solve
from jaxpur._tails.tails import LOG_UNDERFLOW, Effort, Question, trusted

_PAPER_METHODS = {"markov": markov_joint_success, "iterative": iterative_joint_success}


@public
def joint_success(plan: Plan, outputs: ArrayLike, pool: ArrayLike, method: str = "auto") -> Array:
    """The paper's Pr(X_M = k, Y_M = 1), with shape `(..., K)`. With no outputs it is the plan's weights.

    The method "auto" is the fast path. "markov" and "iterative" are those of the paper's appendix: they
    are slow, and refuse work beyond the limits in docs/distributions.md.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8), rounds=2), fidelity=0.9)
    >>> jp.joint_success(plan, outputs=1, pool=4).round(4)
    array([0.3038, 0.    , 0.3065])
    """
    check_finite_plan(plan)
    method = check_choice("method", method, ("auto", *_PAPER_METHODS))
    outputs, pool = COUNT.check("outputs", outputs), COUNT.check("pool", pool)
    broadcast_shape(plan=plan.shape, outputs=outputs.shape, pool=pool.shape)
    if method in _PAPER_METHODS:
        return _PAPER_METHODS[method](plan, outputs, pool)
    # NaN marks an element as needing no work.
    xp = namespace(plan)
    protocol = xp.where(xp.asarray(plan.weights) > 0, np.arange(plan.weights.shape[-1]), np.nan)
    numbers = {"pool": pool[..., None], "outputs": outputs[..., None], "protocol": protocol}
    return solve(_joint, plan[..., None], numbers, differentiable=True)


def _joint(law: Law, pool: Array, outputs: Array, protocol: Array, *, effort: Effort) -> tuple[Array, Array]:
    owned = law.owners == protocol
    weight = jnp.sum(law.weights * owned)
    active = law.runs & (outputs > 0) & (weight > 0)
    last = law.given(owned)
    # Costs are counted from the first mixture's likeliest, so one that is never drawn would lose digits.
    mixtures = jnp.stack([jnp.where(outputs > 1, law.weights, last), last])
    question = Question(mixtures, jnp.stack([outputs - 1, 1.0])[None], pool, 0.0, LOG_UNDERFLOW)
    tails = law.tails(question, effort, active)
    success = jnp.where(active, jnp.exp(tails.log_success[0]), law.runs & (outputs == 0))
    return weight * success, ~active | trusted(tails, question)[0]
