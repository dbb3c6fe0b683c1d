"""Counts for a large batch of small pools, from the one circle of `shared_circle.py`. One instance at a time.

Its accuracy is absolute, which is enough for nearly every count. One that is left in doubt goes to the
engine.
"""

import itertools
import math
from typing import Any

import jax
import numpy as np

from jaxpur._core.pytree import choose
from jaxpur._numerics import phases
from jaxpur._numerics.binomial import tail_radius
from jaxpur._numerics.lanes import once
from jaxpur._numerics.loops import chunk_max, repeat_while
from jaxpur._numerics.phases import Complex
from jaxpur._plans.plan import Plan
from jaxpur._pool.criterion import allowed_excess, allowed_loss, log_contrast, separable_loss
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._solver.bracket import Bracket, Verdicts, narrowed, open_bracket
from jaxpur._solver.law import Law, law_of
from jaxpur._solver.shared_circle import (
    ALIASES,
    Circle,
    circle_for,
    generating_functions,
)

# The counts w that are left out have a probability below e^-DEPTH.
_DEPTH = 40.0
# Counts w to one turn of the loop over them.
_ROWS = 4


def small_pool_bounds(plan: Plan, pool: Array, infidelity: Array, *, size: int) -> tuple[Any, Array]:
    """The paper's lower and upper bound under the global criterion, and whether they are beyond doubt."""
    law, depth = law_of(plan)
    good, bad = generating_functions(law, depth, size)
    allowed = allowed_loss(infidelity, 1, False)
    return _result(law, *_bounds(law, circle_for(pool, size), good, bad, allowed, plan.rate))


def small_pool_outputs(plan: Plan, pool: Array, infidelity: Array, *, size: int) -> tuple[Any, Array]:
    """The same for exact M, which lies between them."""
    law, depth = law_of(plan)
    circle, (good, bad) = circle_for(pool, size), generating_functions(law, depth, size)
    allowed, error = allowed_loss(infidelity, 1, False), law.target_error
    (lower, upper), sure = _bounds(law, circle, good, bad, allowed, plan.rate)
    whole, given_good = good.plus(bad), good.scaled(1 / (1 - error))
    logs = [phases.log_one_plus(Complex(part.real - 1, part.imag)) for part in (whole, given_good)]
    ratio = bad.scaled(1 / error).over(once(phases.exp(logs[1])))
    powers = list(itertools.accumulate([ratio] * _ROWS, Complex.times, initial=Complex(1.0, 0.0)))

    def trial(state: tuple[Bracket, Array], active: Array) -> tuple[Bracket, Array]:
        outputs = state[0].aim
        loss, doubt = _loss(circle, logs, powers, error, xp.where(active, outputs, 0))
        verdict = outputs, loss <= allowed, xp.abs(loss - allowed) > doubt, xp.log(loss / allowed)
        return narrowed(state[0], Verdicts(*(part[None] for part in verdict))), verdict[2]

    # From the lower bound to the upper, the failure probability grows from about ε / 2 to about √ε.
    span = 1 - xp.log(allowed) / 2
    needed = math.log(2) + xp.maximum(-(xp.log(allowed / 4) + log_contrast(error, lower + 1)) / 2, 0)
    guess = lower + 1 + (upper - lower) * xp.minimum(needed / span, 1)
    bracket = open_bracket(upper, guess, (upper - lower + 1) / span / 1.5)._replace(low=lower)
    bracket, sure = repeat_while(
        lambda state: state[1] & ~state[0].closed, trial, (bracket, sure & law.feasible)
    )
    return _result(law, bracket.low, sure)


def _result(law: Law, counts: Array, sure: Array) -> tuple[Any, Array]:
    """As the engine's tasks give it. A plan that would need their warning is never sure here."""
    return (
        xp.where(law.feasible, counts, 0).astype(int),
        xp.zeros(counts.shape, bool),
    ), ~law.feasible | sure


def _bounds(
    law: Law, circle: Circle, good: Complex, bad: Complex, allowed: Array, rate: Array
) -> tuple[Array, Array]:
    """Each is a limit on a tail of G^(M - 1) H. The bits of M - 1 follow from the highest down."""
    # For the upper bound, H weighs each protocol by the error that failing adds to the last pair.
    last = jax.tree.map(lambda good, bad: xp.stack([good + bad, (good - bad) / 2]), good, bad)
    masses = xp.stack([1.0, 0.5 - law.target_error])
    hazard = xp.where(law.outputs_alike, allowed, allowed / 2)
    limits = xp.stack([-xp.expm1(-hazard), allowed_excess(law.target_error, allowed)])

    def tested(terms: Complex) -> tuple[Array, Array]:
        tail, rounding = circle.tail(terms, masses)
        return tail <= limits, xp.abs(tail - limits) > rounding + ALIASES * tail

    def try_bit(state: tuple[Complex, Array, Array], square: Complex) -> tuple[Complex, Array, Array]:
        terms, count, sure = state
        passes, clear = tested(terms.times(square))
        return (
            terms.times(choose(passes[:, None], square, Complex(1.0, 0.0))),
            2 * count + passes,
            sure & clear,
        )

    size = len(good.real)
    most_bits = size.bit_length() - 1
    bits = chunk_max(xp.minimum(xp.ceil(xp.log2(1.2 * rate * circle.pool + 4)), most_bits).astype(int))
    _, squares = lax.scan(lambda power, _: (power.times(power), power), good.plus(bad), length=most_bits)
    terms = circle.kernel.times(last)
    any_passes, sure = tested(terms)
    (_, count, sure), _ = lax.scan(
        lambda state, row: (lax.cond(row[0] < bits, try_bit, lambda same, _: same, state, row[1]), None),
        (terms, xp.zeros(2), sure),
        (np.arange(most_bits), squares),
        reverse=True,
    )
    # Here more outputs must be worse, and certain failure must not pass.
    plain = (law.shortfall == 0) & (law.worst_error <= 0.5) & (law.target_error > 0)
    plain = plain & (separable_loss(law.target_error) > 2 * allowed)
    return xp.where(any_passes, count + 1, 0), (sure & (count + 1 < 2**bits)).all() & plain


def _loss(
    circle: Circle, logs: list[Complex], powers: list[Complex], error: Array, outputs: Array
) -> tuple[Array, Array]:
    """The loss of `overlap.py` for a plan on its target, from each count w in turn, and its error bound."""
    size = len(circle.kernel.real)
    whole, all_good = (circle.kernel.times(once(phases.exp(log.scaled(outputs)))) for log in logs)
    failure, rounding = circle.tail(whole)
    failure = xp.maximum(failure, 0)
    counts = np.arange(size // 4 + 16)
    last = xp.minimum(outputs, xp.ceil(outputs * error + tail_radius(outputs, error, _DEPTH)))

    def add_rows(turn: Array, state: tuple[Complex, Array]) -> tuple[Complex, Array]:
        terms, rows = state
        for step, power in enumerate(powers[:-1]):
            rows = xp.where(counts == turn * _ROWS + step, circle.tail(terms.times(power))[0], rows)
        return terms.times(powers[-1]), rows

    turns = chunk_max(xp.minimum(last, len(counts)).astype(int) // _ROWS + 1)
    rows = xp.clip(lax.fori_loop(0, turns, add_rows, (all_good, xp.zeros(len(counts))))[1], 0, 1)
    log_factorials, index = xp.array([math.lgamma(n + 1) for n in range(size + 1)]), outputs.astype(int)
    log_ways = log_factorials[index] - log_factorials[counts] - log_factorials[xp.maximum(index - counts, 0)]
    log_ways = once(log_ways)
    target = xp.exp(log_ways + counts * xp.log(error) + (outputs - counts) * xp.log1p(-error))
    even = xp.exp(log_ways - outputs * math.log(2))
    actual = target * (1 - rows) + failure * even
    gaps = once(xp.abs(xp.sqrt(actual) - xp.sqrt(target)))
    # An error δ in P moves its root by at most min(√δ, δ / √P).
    errors = rounding * (target + even) + ALIASES * (target * rows + failure * even)
    shifts = errors / xp.sqrt(xp.maximum(actual, errors) + 1e-300)
    squares, doubt, inside = (
        xp.where(counts <= last, part, 0) @ np.ones(len(counts))
        for part in (gaps**2, shifts * (2 * gaps + shifts), even)
    )
    loss = -2 * xp.log1p(-(squares + failure * (1 - inside)) / 2)
    # The counts beyond the last add at most 2 √(P Q).
    doubt = doubt + (
        xp.abs(1 - inside) * (rounding + ALIASES * failure) + 2 * xp.sqrt(failure * math.exp(-_DEPTH))
    )
    return loss, xp.where(last < len(counts), 2 * (doubt + rounding) * xp.exp(loss), xp.inf)
