"""The paper's lower and upper bounds on the number of outputs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array, ArrayLike, public
from jaxpur._core.checks import COUNT
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_criterion, check_finite_plan
from jaxpur._pool.bisection import Found, Verdicts, largest_passing
from jaxpur._pool.criterion import (
    allowed_excess,
    allowed_loss,
    bures_angle,
    log_infidelity,
    shortfall_loss,
    werner_loss,
)
from jaxpur._pool.estimates import likely_outputs, normal_score
from jaxpur._pool.law import Law
from jaxpur._pool.tiers import solve
from jaxpur._tails.tails import Effort, Question, log_add, trusted

# One contour serves this many neighbouring counts, so the first trial nearly always ends the search.
_NEIGHBOURS = (0, 1, -1, 2)


class Bounds(NamedTuple):
    """The paper's bounds on the number of outputs: lower ≤ `max_outputs` ≤ upper."""

    lower: Array
    upper: Array


@public
def output_bounds(
    plan: Plan, pool: ArrayLike, infidelity: ArrayLike = 1e-7, per_pair: bool = False
) -> Bounds:
    """The paper's bounds on how many outputs `pool` raw pairs can give within `infidelity`.

    The lower bound needs Pr(success)² ≥ 1 - ε, or Pr(success) ≥ 1 - ε for a single protocol; for a plan
    below its target it also allows for the shortfall. The upper bound looks at the last pair alone. With
    `per_pair`, 1 - ε stands for (1 - ε)^M.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> bounds = jp.output_bounds(plan, pool=1e6)
    >>> print(bounds.lower, bounds.upper)
    191519 192270
    """
    check_finite_plan(plan)
    numbers = {"pool": COUNT.check("pool", pool), **check_criterion(infidelity, per_pair)}
    return solve(_bounds, plan, numbers).with_warning()


def _bounds(
    law: Law, pool: Array, infidelity: Array, per_pair: Array, *, effort: Effort
) -> tuple[Found, Array]:
    mixtures = jnp.stack([law.weights, law.given(law.errors)])
    # Failing completely takes a pair's error from the target's to 1/2.
    span = 0.5 - law.mean_error

    def search(upper: Array) -> tuple[Array, Array]:
        def allowed_failure_loss(outputs: Array) -> Array:
            loss = allowed_loss(infidelity, outputs, per_pair)
            share = jnp.clip((allowed_excess(law.target_error, loss) - law.shortfall) / span, 0, 1)
            return jnp.where(upper, -jnp.log1p(-share), _allowed_success_loss(law, loss, outputs))

        def test(outputs: Array, active: Array) -> Verdicts:
            loss, allowed = allowed_loss(infidelity, outputs, per_pair), allowed_failure_loss(outputs)
            # All M outputs, then the same with a last one that is not Φ+.
            powers = jnp.concatenate(
                [jnp.stack([outputs - bad, bad + 0 * outputs], axis=1) for bad in (0, 1)]
            )
            floors = log_infidelity(jnp.maximum(allowed[0], 1e-40)), jnp.where(upper, 0.0, -allowed[0])
            question = Question(mixtures, powers, pool, *floors)
            tails = law.tails(question, effort.resolving(deviation), active)
            failure, failure_if_bad = jnp.exp(tails.log_failure).reshape(2, -1)
            success_loss = -tails.log_success[: len(outputs)]

            added_error = failure / 2 - law.mean_error * failure_if_bad
            excess = law.shortfall + added_error
            doubt = jnp.exp(tails.log_error).reshape(2, -1).sum(axis=0)
            # Each value, then the best and the worst that its error bar allows. No excess at all is best.
            excesses = jnp.stack(
                [excess, jnp.clip(0, excess - doubt, excess + doubt), excess + jnp.copysign(doubt, excess)]
            )
            last_pair_losses = werner_loss(law.target_error, jnp.maximum(excesses, -law.target_error))
            log_doubt = tails.log_error[: len(outputs)] + math.log(2)
            success_losses = jnp.stack(
                [
                    success_loss,
                    -log_add(-success_loss, log_doubt),
                    success_loss - jnp.log1p(-jnp.minimum(jnp.exp(log_doubt + success_loss), 1)),
                ]
            )
            lower_passes = (success_losses <= allowed) & (shortfall_loss(law, outputs) <= loss)
            passes = jnp.where(upper, last_pair_losses <= loss, lower_passes)
            clear = (passes == passes[0]).all(axis=0) & (tails.log_error < -3)[: len(outputs)]
            seen = jnp.where(upper, -jnp.log1p(-jnp.clip(added_error / span, 0, 1)), success_loss)
            scores = normal_score(jnp.stack([seen, allowed]))
            # Per pair the allowance grows with M and the last pair's loss levels off, so larger M may pass.
            fails_until = jnp.where(
                upper & per_pair, jnp.floor(last_pair_losses.min(axis=0) / loss * outputs), jnp.inf
            )
            precise = trusted(tails, question)[: len(outputs)]
            return Verdicts(passes[0], precise | clear, scores[0] - scores[1], fails_until)

        score = normal_score(allowed_failure_loss(jnp.maximum(pool / law.moments.mean, 1)))
        guess, deviation = likely_outputs(law.moments, pool, score)
        return largest_passing(test, _NEIGHBOURS, jnp.where(law.runs, pool, 0), guess, deviation)

    counts, settled = jax.lax.map(search, jnp.array([False, True]))
    return Found(Bounds(*counts.astype(jnp.int64)), law.gains_by_failing), settled.all()


def _allowed_success_loss(law: Law, loss: Array, outputs: Array) -> Array:
    """The largest -log Pr(success) at which the lower bound on the fidelity still holds within `loss`."""
    # Off target, the Bures angles from the output to its own mean and on to the target add up.
    angle = jnp.maximum(bures_angle(loss) - bures_angle(shortfall_loss(law, outputs)), 0)
    left = jnp.where(law.shortfall > 0, -2 * jnp.log1p(-2 * jnp.sin(jnp.minimum(angle, 1.57) / 2) ** 2), loss)
    errors = jnp.where(law.weights > 0, law.errors, jnp.nan)
    outputs_alike = jnp.nanmax(errors) == jnp.nanmin(errors)
    return jnp.where(outputs_alike, left, left / 2)
