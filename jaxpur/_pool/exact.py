"""The exact infidelity, the exact number of outputs, and the pool that a number of outputs needs."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array, ArrayLike, is_traced, namespace, public
from jaxpur._core.checks import COUNT, MAX_POOL, at_index, broadcast_shape, check_flag, first_index
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_criterion, check_finite_plan
from jaxpur._pool.bisection import Found, Verdicts, largest_passing
from jaxpur._pool.criterion import allowed_loss, log_infidelity, separable_loss, shortfall_loss
from jaxpur._pool.estimates import ANY_FAILURE, likely_outputs, likely_pool, normal_score, spare_score
from jaxpur._pool.failure import failure
from jaxpur._pool.law import Law
from jaxpur._pool.overlap import exact_loss
from jaxpur._pool.tiers import solve
from jaxpur._tails.tails import LOG_TRUSTED, LOG_UNDERFLOW, Effort

NO_POOL = -1
BEYOND_LIMIT = -2
_FEW_STEPS = 400


@public
def infidelity(plan: Plan, outputs: ArrayLike, pool: ArrayLike, per_pair: bool = False) -> Array:
    """The exact infidelity between `outputs` pairs made from `pool` and as many of the target Werner state.

    If the pool runs out, every output is the separable Werner state of fidelity 1/2. With `per_pair` the
    result is 1 - (1 - global)^(1/M). It is differentiable in the plan, and 1 for an infeasible one.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(f"{jp.infidelity(plan, outputs=29, pool=301):.6e}")
    8.882131e-08
    """
    check_finite_plan(plan)
    numbers = {"pool": COUNT.check("pool", pool), "outputs": COUNT.check("outputs", outputs)}
    flag = np.asarray(check_flag("per_pair", per_pair))
    # The failure probability sets the scale, and so how far the sum over bad pairs must reach.
    scale = solve(failure, plan, numbers)
    numbers |= {"scale": namespace(scale).nan_to_num(scale), "per_pair": flag}
    return solve(_infidelity, plan, numbers, differentiable=True)


@public
def max_outputs(plan: Plan, pool: ArrayLike, infidelity: ArrayLike = 1e-7, per_pair: bool = False) -> Array:
    """M: the most outputs that `pool` raw pairs can give with the exact infidelity within `infidelity`.

    Per pair, once M × `infidelity` is well above 1, this allows almost certain failure: look at
    `failure_probability` too.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> jp.max_outputs(plan, pool=[301, 1e6])
    array([    29, 191566])
    """
    check_finite_plan(plan)
    numbers = {"pool": COUNT.check("pool", pool), **check_criterion(infidelity, per_pair)}
    return solve(most_outputs, plan, numbers).with_warning()


@public
def min_pool(plan: Plan, outputs: ArrayLike, infidelity: ArrayLike = 1e-7, per_pair: bool = False) -> Array:
    """The smallest pool for which `max_outputs` is at least `outputs`.

    It is -1 where no pool is enough: the plan is infeasible, or too far below its target. A pool beyond
    the limit of 1e12 is an error.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> print(jp.min_pool(plan, outputs=29))
    301
    """
    check_finite_plan(plan)
    numbers = {"outputs": COUNT.check("outputs", outputs), **check_criterion(infidelity, per_pair)}
    _check_more_is_better(plan, numbers["outputs"])
    return within_limit(solve(least_pool, plan, numbers).with_warning())


def _check_more_is_better(plan: Plan, outputs: Array) -> None:
    if not is_traced(plan, outputs):
        fidelity, target = np.asarray(plan.fidelity), np.asarray(plan.target)
        broadcast_shape(plan=plan.shape, outputs=outputs.shape)
        if np.any(perverse := (fidelity > 0) & (fidelity < 0.5) & (target > 0.5) & (outputs > 0)):
            raise ValueError(
                f"the plan{at_index(first_index(perverse))} has a mean fidelity below 1/2, so running out of "
                "pairs brings it nearer to its target and there is no threshold pool"
            )


def within_limit(pools: Array) -> Array:
    """Refuse concrete results of `least_pool` that lie beyond the limit; traced ones become NO_POOL."""
    beyond = pools == BEYOND_LIMIT
    if not is_traced(pools) and np.any(beyond):
        where = at_index(first_index(beyond))
        raise ValueError(f"the outputs{where} need a pool beyond the limit of 1e12; ask for fewer")
    return namespace(pools).where(beyond, NO_POOL, pools)


def _infidelity(
    law: Law, pool: Array, outputs: Array, scale: Array, per_pair: Array, *, effort: Effort
) -> tuple[Array, Array]:
    active = law.runs & (outputs > 0)
    scale = jnp.minimum(scale + jax.lax.stop_gradient(shortfall_loss(law, outputs)), 1.0)
    # Per pair even a rare success counts, until the overlap of the failed outputs with the target swamps it.
    swamped = LOG_TRUSTED - outputs * separable_loss(jax.lax.stop_gradient(law.target_error))
    floors = LOG_UNDERFLOW, jnp.where(per_pair, swamped, -6.0)
    log_scale = jnp.where(scale > 0, jnp.log(scale), 0.0)
    loss, trusted, error = exact_loss(law, pool, outputs, log_scale, floors, effort, active, per_pair)
    # A large loss is a logarithm, which needs fewer digits of the probabilities.
    trusted |= (loss > 1) & (jnp.log(error / loss) < LOG_TRUSTED)
    return jnp.where(active, -jnp.expm1(-loss / jnp.where(per_pair, outputs, 1)), outputs != 0), trusted


def judge(
    law: Law, pool: Array, outputs: Array, infidelity: Array, per_pair: Array, effort: Effort, active: Array
) -> tuple[Array, Verdicts]:
    """The exact loss of `outputs` from `pool`, and whether the criterion allows it."""
    allowed = allowed_loss(infidelity, outputs, per_pair)
    log_scale = log_infidelity(allowed)
    loss, trusted, error = exact_loss(
        law, pool, outputs, log_scale, (log_scale, -allowed), effort, active, per_pair
    )
    scores = normal_score(jax.lax.stop_gradient(jnp.stack([loss, allowed]) - shortfall_loss(law, outputs)))
    trusted |= jnp.abs(loss - allowed) > error
    return loss, Verdicts((loss <= allowed)[None], trusted[None], (scores[0] - scores[1])[None])


def most_outputs(
    law: Law, pool: Array, infidelity: Array, per_pair: Array, *, effort: Effort
) -> tuple[Found, Array]:
    def test(outputs: Array, active: Array) -> Verdicts:
        return judge(law, pool, outputs[0], infidelity, per_pair, effort.resolving(deviation), active)[1]

    expected = jnp.maximum(pool / law.moments.mean, 1)
    score = spare_score(
        allowed_loss(infidelity, expected, per_pair), expected, law.target_error, law.shortfall
    )
    guess, deviation = likely_outputs(law.moments, pool, score)
    # Under the global criterion, a shortfall alone limits the number of outputs.
    guess = jnp.minimum(guess, allowed_loss(infidelity, guess, per_pair) / shortfall_loss(law, jnp.ones(())))
    # Up to here even certain failure passes, whatever fewer outputs would do.
    safe = allowed_loss(infidelity, 1, False) / separable_loss(law.target_error)
    guess = jnp.fmax(jnp.where((score == ANY_FAILURE) & ~per_pair, 0, guess), safe)
    outputs, settled = largest_passing(test, (0,), jnp.where(law.runs, pool, 0), guess, deviation)
    return Found(outputs.astype(jnp.int64), law.gains_by_failing), settled


def least_pool(
    law: Law, outputs: Array, infidelity: Array, per_pair: Array, *, effort: Effort
) -> tuple[Found, Array]:
    # The search counts down from just past the limit.
    past = MAX_POOL + 1

    def test(spared: Array, active: Array) -> Verdicts:
        return judge(
            law, past - spared[0], outputs, infidelity, per_pair, effort.resolving(deviation), active
        )[1]

    allowed = allowed_loss(infidelity, outputs, per_pair)
    score = spare_score(allowed, outputs, law.target_error, law.shortfall)
    guess, deviation = likely_pool(law.moments, outputs, score)
    if effort.peels or effort.series:
        # A rare, deep protocol can push the estimate far too high, where trials are slow.
        small = outputs * law.lattice.base + _FEW_STEPS * law.lattice.step
        guess = jnp.where(outputs < _FEW_STEPS, jnp.minimum(guess, small), guess)
    possible = law.runs & ((shortfall_loss(law, outputs) <= allowed) | (score == ANY_FAILURE))
    top = jnp.where(possible & (outputs > 0), past - outputs, 0)
    spared, settled = largest_passing(test, (0,), top, past - guess, deviation)
    pool = jnp.where(spared > 0, past - spared, jnp.where(possible, BEYOND_LIMIT, NO_POOL))
    return Found(jnp.where(outputs == 0, 0, pool).astype(jnp.int64), law.gains_by_failing), settled
