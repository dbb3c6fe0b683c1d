"""The probability that the outputs are made and the last one comes from each protocol."""

from collections.abc import Sequence

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT, check_choice
from jaxpur._numerics.logs import LOG_UNDERFLOW
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan
from jaxpur._pool.failure import OneTail, Probability
from jaxpur._pool.paper.iterative import iterative_joint_success
from jaxpur._pool.paper.markov import markov_joint_success
from jaxpur._runtime.arrays import Array, ArrayLike, namespace
from jaxpur._runtime.backends import xp
from jaxpur._runtime.shapes import broadcast_shape
from jaxpur._solver.law import Law
from jaxpur._solver.solver import solve
from jaxpur._solver.task import LOG_STANDARD, first_row, question
from jaxpur._tails.question import Question, Tails

_PAPER_METHODS = {"markov": markov_joint_success, "iterative": iterative_joint_success}


@public
def joint_success(plan: Plan, outputs: ArrayLike, pool: ArrayLike, method: str = "auto") -> Array:
    """The probability that the last output is made, and by protocol k, with shape `(..., K)`.

    This is Pr(X_M = k, Y_M = 1) in Barber and Pirandola (2025). With no outputs it is the plan's weights.

    Args:
        plan: A plan of batch shape `(...)`. The numbers broadcast with it.
        outputs, pool: The number M of pairs to make, and the number of raw pairs.
        method: "auto" is the fast one. "markov" and "iterative" are those of the paper's appendix, which are
            slow, and refuse work beyond the limits in docs/distributions.md.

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
    count = plan.weights.shape[-1]
    task = _SuccessByProtocol(variants=count)
    success = solve(task, plan, {"pool": pool, "outputs": outputs}, differentiable=True)
    return namespace(plan.weights, success).multiply(
        plan.weights, success if count > 1 else success[..., None]
    )


class _SuccessByProtocol(OneTail):
    """Pr(success), given that the last output comes from the variant's protocol."""

    def begin(self, law: Law, protocol: Array, numbers: Sequence[Array]) -> Probability:
        pool, outputs = numbers
        done = ~(
            law.feasible & (outputs > 0) & (law.nodes.weights_vary & (law.owners == protocol)).any(axis=0)
        )
        value = (law.feasible & (outputs == 0)) * 1.0
        return Probability(value, done, done, pool, outputs, protocol, xp.full_like(pool, LOG_STANDARD))

    def ask(self, law: Law, state: Probability, differentiating: bool) -> Question:
        return question(
            (law.weights, xp.where(law.owners == state.variant, law.shares, 0.0)),
            (state.outputs - 1, 1),
            state.pool,
            first_row(),
            first_row(),
            (0.0, LOG_UNDERFLOW),
            state.log_accuracy,
        )

    def update(self, law: Law, state: Probability, tails: Tails, differentiating: bool) -> Probability:
        return state.found(tails.log_success[0], tails)
