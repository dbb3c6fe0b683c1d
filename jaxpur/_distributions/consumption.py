"""The raw pairs that M outputs use: the coefficients of G^M, by one inverse FFT."""

import functools

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT, MAX_ENTRIES, check_size
from jaxpur._distributions import accuracy
from jaxpur._distributions.footprint import transform_footprint
from jaxpur._distributions.spectrum import (
    CostLaw,
    cost_law,
    on_nodes_in_use,
    power,
    spectrum_minus_one,
)
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.phases import Complex
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.shapes import broadcast_shape
from jaxpur._solver.law import makes_outputs


@public
def consumption(plan: Plan, outputs: ArrayLike, size: int) -> Array:
    """The probability that the outputs use n raw pairs, for n = 0 to `size` - 1, with shape `(..., size)`.

    This is the law of I in Barber and Pirandola (2025). Its entries are all 0 for an infeasible plan, unless
    `outputs` is 0. The error is absolute, so for a small tail use `failure_probability`.

    Args:
        plan: A plan of batch shape `(...)`.
        outputs: The number of pairs to make. It broadcasts with the plan.
        size: One number for the whole batch. Mass beyond it is left out, so the sum may be below 1.

    >>> plan = jp.mix(jp.dejmps(jp.werner(0.8), rounds=1), [0.0, 1.0])
    >>> jp.consumption(plan, outputs=2, size=9).round(4)
    array([0.    , 0.    , 0.    , 0.    , 0.5912, 0.    , 0.2733, 0.    ,
           0.0947])
    """
    check_finite_plan(plan)
    outputs = COUNT.check("outputs", outputs)
    size = check_size("size", size, 1, MAX_ENTRIES)
    shape = broadcast_shape(plan=plan.shape, outputs=outputs.shape)
    footprint = transform_footprint(plan, shape, size, working_copies=10, traced=is_traced(plan, outputs))
    return footprint.run(_consumption, {"plan": plan, "outputs": outputs})[..., :size]


def _consumption(plan: Plan, outputs: Array, *, size: int, block: int, rows: int) -> Array:
    works = makes_outputs(plan) & (outputs > 0)
    law = on_nodes_in_use(
        functools.partial(_invert, size=size, block=block),
        cost_law(plan, size, rows),
        xp.where(works, outputs, 1.0),
    )
    return xp.where(works, law, ((outputs == 0) & (xp.arange(size) == 0)).astype(float))


def _invert(law: CostLaw, outputs: Array, *, size: int, block: int) -> Array:
    length = accuracy.transform_length(size)
    if law.in_use is None:
        circle = accuracy.safe_circle(size, length, block)
    else:
        bounds = accuracy.chernoff(law, length)
        circle = accuracy.best_circle(bounds, (outputs, outputs), (0, size), length, block)

    @lax.checkpoint
    def block_from(first: Array) -> Complex:
        minus_one = spectrum_minus_one(law, circle, first)
        matters = outputs <= accuracy.last_power(minus_one, circle, size)
        zero = Complex(xp.zeros(block), xp.zeros(block))
        values = lax.cond(chunk_max(matters), lambda: power(minus_one, outputs), lambda: zero)
        return values.scaled(matters.astype(float))

    spectrum = circle.join(lax.complex(*lax.map(block_from, circle.block_starts())))
    damped = accuracy.without_roundoff(xp.fft.irfft(spectrum, length))[:size]
    return accuracy.at_most_one(damped * xp.exp(circle.damping * xp.arange(float(size))))
