"""Binomial and gamma variates that stay exact when the counts are huge.

The usual forms of these rejection tests subtract terms of size n log n, which leaves few digits at
n = 1e12. Here every term is written about the mode, so the rounding error grows only as √n. Counts are
floats, and each function draws one for each entry of its arguments, in one instance of a batch.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpur._numerics.binomial import stirling_error
from jaxpur._numerics.loops import chunk_max
from jaxpur._runtime.arrays import Array

# Below this mean, binomials come from a search of the distribution function.
_SMALL_MEAN = 10


def binomial(key: Array, trials: Array, chance: Array) -> Array:
    """Successes in `trials` trials."""
    rarer = jnp.minimum(chance, 1 - chance)
    small = trials * rarer < _SMALL_MEAN
    search_key, rejection_key = jax.random.split(key)
    count = jnp.where(
        small,
        _search(search_key, jnp.where(small, trials, 0.0), rarer),
        _transformed_rejection(rejection_key, trials, rarer, ~small),
    )
    return jnp.where(chance > 0.5, trials - count, count)


def gamma(key: Array, shape: Array) -> Array:
    """The sum of `shape` exponentials, by the method of Marsaglia and Tsang."""
    mode = jnp.maximum(shape, 1.0) - 1 / 3

    def propose(key: Array) -> tuple[Array, Array]:
        u, v = _uniform(key, (2, *shape.shape))
        normal = math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)
        y = normal / jnp.sqrt(9 * mode)
        log_ratio = normal**2 / 2 + mode * (3 * (jnp.log1p(y) - y) - y * y * (3 + y))
        return mode * (1 + y) ** 3, (v < 1 - 0.0331 * normal**4) | (jnp.log(v) < log_ratio)

    return _until_accepted(key, propose, shape > 0)


def _search(key: Array, trials: Array, chance: Array) -> Array:
    def going(state: tuple[Array, ...]) -> Array:
        _, _, mass, left = state
        return (left > mass) & (mass > 0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, count, mass, left = state
        more = going(state)
        count += more.astype(float)
        return k + 1, count, jnp.where(more, mass * (trials - k) * odds / (k + 1), 0.0), left - mass

    odds = chance / (1 - chance)
    start = (
        jnp.zeros(()),
        jnp.zeros_like(trials),
        jnp.exp(trials * jnp.log1p(-chance)),
        _uniform(key, trials.shape),
    )
    return jnp.minimum(
        jax.lax.while_loop(lambda state: chunk_max(going(state).any()), step, start)[1], trials
    )


def _transformed_rejection(key: Array, n: Array, p: Array, wanted: Array) -> Array:
    """Hörmann's method BTRS, with his constants."""
    deviation = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = jnp.floor((n + 1) * p)

    def propose(key: Array) -> tuple[Array, Array]:
        u, v = _uniform(key, (2, *n.shape))
        edge = 0.5 - jnp.abs(u - 0.5)
        shift = jnp.floor((2 * a / edge + b) * (u - 0.5) + (n * p - mode) + 0.5)
        k = mode + shift
        log_ratio = (
            shift * jnp.log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
            - (k + 0.5) * jnp.log1p(shift / (mode + 1))
            - (n - k + 0.5) * jnp.log1p(-shift / (n - mode + 1))
            + (stirling_error(mode + 1) - stirling_error(k + 1))
            + (stirling_error(n - mode + 1) - stirling_error(n - k + 1))
        )
        squeezed = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
        height = v * (2.83 + 5.1 / b) * deviation / (a / edge**2 + b)
        return k, (k >= 0) & (k <= n) & (squeezed | (jnp.log(height) <= log_ratio))

    return _until_accepted(key, propose, wanted)


def _until_accepted(key: Array, propose: Callable[[Array], tuple[Array, Array]], wanted: Array) -> Array:
    """The first proposal that is accepted for each wanted entry, and 0 for the others."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, values, waiting = state
        key, draw_key = jax.random.split(key)
        proposal, accepted = propose(draw_key)
        return key, jnp.where(waiting, proposal, values), waiting & ~accepted

    start = key, jnp.zeros(wanted.shape), wanted
    return jax.lax.while_loop(lambda state: chunk_max(state[2].any()), step, start)[1]


def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1."""
    return jax.random.uniform(key, shape) + 2.0**-53
