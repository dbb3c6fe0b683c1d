"""The outputs that a pool of N raw pairs makes.

There are exactly m when the first m fit in the pool and the next does not, so

    Pr(m outputs) = the coefficient of z^N in G^m (1 - G) / (1 - z).

That is one entry of an inverse Fourier transform for each m. A matrix product gives a tile of consecutive m
at once, and a block of the spectrum takes part only until its G^m has died away.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import MAX_ENTRIES, check_size
from jaxpur._distributions import accuracy
from jaxpur._distributions.footprint import transform_footprint
from jaxpur._distributions.outliers import outliers_are_quicker, sum_over_outliers, usual_cost
from jaxpur._distributions.spectrum import (
    Circle,
    CostLaw,
    cost_law,
    monomial_minus_one,
    on_nodes_in_use,
    power,
    rotation_at,
    spectrum_minus_one,
)
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.phases import Complex
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan
from jaxpur._runtime.arrays import Array, is_traced
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._solver.law import makes_outputs

_SIDE = 16
_TILE = _SIDE**2
# Up to this size, tiles are quick for every plan.
_ALWAYS_QUICK = 2**14


@public
def production(plan: Plan, pool: int) -> Array:
    """The probability that the pool makes m outputs, for m = 0 to `pool`, with shape `(..., pool + 1)`.

    Outputs are made one after another until the pool runs out, as in Barber and Pirandola (2025), and an
    infeasible plan makes none. The error is absolute, so for a small tail use `failure_probability`.

    Args:
        plan: A plan of batch shape `(...)`.
        pool: The number of raw pairs, which is one number for the whole batch.

    >>> plan = jp.mix(jp.dejmps(jp.werner(0.8), rounds=1), [0.0, 1.0])
    >>> jp.production(plan, pool=4).round(4)
    array([0.0534, 0.3554, 0.5912, 0.    , 0.    ])
    """
    check_finite_plan(plan)
    pool = check_size("pool", pool, 0, MAX_ENTRIES - 1)
    footprint = transform_footprint(plan, plan.shape, pool + 1, working_copies=16, traced=is_traced(plan))
    return footprint.run(_production, {"plan": plan, "pool": np.asarray(float(pool))})[..., : pool + 1]


def _production(plan: Plan, pool: Array, *, size: int, block: int, rows: int) -> Array:
    law = on_nodes_in_use(
        functools.partial(_invert, size=size, block=block), cost_law(plan, size, rows), pool
    )
    return xp.where(makes_outputs(plan), law, (xp.arange(size) == 0).astype(float))


def _invert(law: CostLaw, pool: Array, *, size: int, block: int) -> Array:
    length = accuracy.transform_length(size)
    if law.in_use is None:
        return _sum_every_tile(law, accuracy.safe_circle(pool, length, block), pool, size)
    bounds = accuracy.chernoff(law, length)
    fewest, most = accuracy.output_range(bounds, pool)
    circle = accuracy.best_circle(bounds, (fewest, most + 1), (pool, pool), length, block)
    outputs = fewest + xp.arange(float(size))

    if size <= _ALWAYS_QUICK:
        window = _sum_live_tiles(law, circle, pool, fewest, most, size)
    else:
        usual = usual_cost(law)
        few = outliers_are_quicker(usual, fewest, most)
        # In a wide chunk both sums may run, and neither must wait for the elements of the other.
        rare = xp.where(few, xp.minimum(outputs, most), 0.0)
        window = _only_where(few, lambda: sum_over_outliers(law, usual, circle, pool, rare), size)
        window = window + _only_where(
            ~few, lambda: _sum_live_tiles(law, circle, pool, fewest, xp.where(few, -1.0, most), size), size
        )
    window = accuracy.at_most_one(accuracy.without_roundoff(xp.where(outputs <= most, window, 0.0)))
    return xp.roll(window, fewest.astype(xp.int64))


def _only_where(wanted: Array, window: Callable[[], Array], size: int) -> Array:
    return lax.cond(chunk_max(wanted), lambda: xp.where(wanted, window(), 0.0), lambda: xp.zeros(size))


def _sum_live_tiles(
    law: CostLaw, circle: Circle, pool: Array, fewest: Array, most: Array, size: int
) -> Array:
    """The probabilities of `fewest` to `most` outputs, at the start of an array."""

    def add_block(total: Array, first: Array) -> tuple[Array, None]:
        minus_one = spectrum_minus_one(law, circle, first)
        tiles = _live_tiles(minus_one, circle, pool, fewest, most)
        factors = _factors(minus_one, circle, pool, first, tiles > 0)

        def add_tile(tile: Array, total: Array) -> Array:
            return at(total)[tile].add(_tile(minus_one, factors, fewest + tile * _TILE))

        return lax.fori_loop(0, tiles, add_tile, total), None

    return lax.scan(add_block, xp.zeros((size // _TILE, _TILE)), circle.block_starts())[0].ravel()


def _sum_every_tile(law: CostLaw, circle: Circle, pool: Array, size: int) -> Array:
    """The same from 0 outputs on, in loops of fixed length that reverse mode can follow."""

    @lax.checkpoint
    def block(first: Array) -> Array:
        minus_one = spectrum_minus_one(law, circle, first)
        tiles = _live_tiles(minus_one, circle, pool, 0.0, pool)
        factors = _factors(minus_one, circle, pool, first, True)

        @lax.checkpoint
        def one(tile: Array) -> Array:
            return lax.cond(
                tile < tiles.astype(float),
                lambda: _tile(minus_one, factors, tile * _TILE),
                lambda: xp.zeros(_TILE),
            )

        return lax.map(one, xp.arange(float(size // _TILE))).ravel()

    return lax.scan(lambda total, first: (total + block(first), None), xp.zeros(size), circle.block_starts())[
        0
    ]


def _live_tiles(minus_one: Complex, circle: Circle, pool: Array, fewest: Array, most: Array) -> Array:
    """The number of tiles, from `fewest` outputs on, before G^m is negligible all through a block."""
    last = xp.minimum(accuracy.last_power(minus_one, circle, pool), most)
    return chunk_max(xp.floor((last - fewest) / _TILE + 1).astype(xp.int64))


def _factors(
    minus_one: Complex, circle: Circle, pool: Array, first: Array, needed: Array
) -> tuple[Complex, Complex]:
    """The terms of the sum times G^0, G^SIDE, G^(2 SIDE), ..., and G^0, G^1, G^2, ... to go between."""

    def make() -> tuple[Complex, Complex]:
        j = first + xp.arange(circle.block)
        # The other half of the circle is the mirror image of this one.
        copies = xp.where(2 * j > circle.length, 0.0, xp.where((j == 0) | (2 * j == circle.length), 1.0, 2.0))
        back = rotation_at(circle, -pool, first)
        terms = minus_one.over(monomial_minus_one(circle, xp.ones(()), first))
        terms = terms.times(Complex(1 + back.real, back.imag))
        terms = terms.scaled(copies * xp.exp(circle.damping * pool) / circle.length)
        one = Complex(xp.ones(circle.block), xp.zeros(circle.block))
        stride, fine = _progression(one, Complex(1 + minus_one.real, minus_one.imag))
        return _progression(terms, stride)[1], fine

    def skip() -> tuple[Complex, Complex]:
        zero = Complex(*xp.zeros((2, _SIDE, circle.block)))
        return zero, zero

    return lax.cond(needed, make, skip)


def _progression(start: Complex, ratio: Complex) -> tuple[Complex, Complex]:
    """start × ratio^SIDE, and start × ratio^k for each k below that."""
    return lax.scan(lambda term, _: (term.times(ratio), term), start, length=_SIDE)


def _tile(minus_one: Complex, factors: tuple[Complex, Complex], outputs: Array) -> Array:
    """One block's part in the probabilities of `outputs` and the numbers after it."""
    (coarse, fine), block = factors, len(minus_one.real)
    start = lax.cond(
        outputs > 0, power, lambda *_: Complex(xp.ones(block), xp.zeros(block)), minus_one, outputs
    )
    shifted = coarse.times(Complex(start.real[None], start.imag[None]))
    return (shifted.real @ fine.real.T - shifted.imag @ fine.imag.T).ravel()
