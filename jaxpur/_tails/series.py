"""Tails from power series with positive terms only, for a pool that is barely above the least cost.

This is the last resort for costs that are almost certain, whose tails fall in steps that no tilt fits.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.loops import repeat_while
from jaxpur._core.pytree import choose
from jaxpur._tails.lattice import Lattice

_BITS = 9
_SIZE = 2**_BITS


class _Series(NamedTuple):
    """Pr(cost = n) and Pr(cost > n) along a last axis, in lattice steps above the least cost."""

    exactly: Array
    above: Array


def series_tails(
    lattice: Lattice, mixtures: Array, powers: Array, pool: Array, active: Array
) -> tuple[Array, ...]:
    """Pr(failure) and Pr(success) for each row of `powers`, and whether the series were long enough."""
    slack = lattice.slack(pool, powers.sum(axis=1))
    choices = jax.vmap(_delayed)(jax.tree.map(lattice.choices.pick, _node_series(lattice)), lattice.offsets)
    start = jax.tree.map(lambda part: jnp.tile(part, (len(powers), 1)), _nothing())

    def times_power(total: _Series, factor: tuple[Array, Array]) -> tuple[_Series, None]:
        def square(state: tuple[_Series, _Series, Array], _: Array) -> tuple[_Series, _Series, Array]:
            total, base, left = state
            odd = (left % 2 == 1)[:, None]
            total = choose(odd, _then(total, base), total)
            return total, _then(base, base), left // 2

        mixture = _Series(factor[0] @ choices.exactly, factor[0] @ choices.above)
        going = active & (slack[0] < _SIZE)
        return repeat_while(lambda state: going & state[2].any(), square, (total, mixture, factor[1]))[
            0
        ], None

    total, _ = jax.lax.scan(times_power, start, (mixtures, powers.T))
    steps = jnp.arange(_SIZE)
    failure = jnp.where(slack < 0, 1.0, jnp.sum(total.above * (steps == slack[:, None]), axis=1))
    return (
        failure,
        jnp.sum(total.exactly * (steps <= slack[:, None]), axis=1),
        (slack < _SIZE) & (slack[0] < _SIZE),
    )


def _node_series(lattice: Lattice) -> _Series:
    def node(k: Array, inputs: list[_Series]) -> _Series:
        odds = lattice.choices.odds[k]
        once = functools.reduce(_then, inputs)
        wasted = jax.tree.map(lambda part: part * odds / (1 + odds), _delayed(once, lattice.choices.least[k]))

        # 1 / (1 - x) = (1 + x)(1 + x²)(1 + x⁴)...
        def double(_: Array, rows: Array) -> Array:
            return _convolve(rows, rows[0]) + rows.at[0].set(0)

        rows = jnp.stack([wasted.exactly, once.exactly / (1 + odds), once.above / (1 + odds) + wasted.above])
        return _Series(*jax.lax.fori_loop(0, _BITS, double, rows)[1:])

    return lattice.fold(node, _nothing())


def _nothing() -> _Series:
    return _Series(jnp.zeros(_SIZE).at[0].set(1), jnp.zeros(_SIZE))


def _delayed(series: _Series, steps: Array) -> _Series:
    source = jnp.arange(_SIZE) - jnp.minimum(steps, _SIZE).astype(int)
    return _Series(
        jnp.where(source < 0, 0, series.exactly[source]), jnp.where(source < 0, 1, series.above[source])
    )


def _then(first: _Series, second: _Series) -> _Series:
    exactly = _convolve(first.exactly, second.exactly)
    above = first.above + _convolve(first.exactly, second.above)
    # Rounding in the total would double with every squaring.
    total = exactly.sum(axis=-1, keepdims=True) + above[..., -1:]
    return _Series(exactly / total, above / total)


def _convolve(rows: Array, series: Array) -> Array:
    lag = jnp.arange(_SIZE) - jnp.arange(_SIZE)[:, None]
    return rows @ jnp.where(lag < 0, 0, series[lag])
