"""The largest whole number that passes a test, in very few trials."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxpur._core.batching import repeat_while
from jaxpur._core.boundary import Array
from jaxpur._pool.law import Law

_SECANT_TRIALS = 6
_MOST_TRIALS = 400


class Verdicts(NamedTuple):
    """The test at a few neighbouring numbers. The first is the one that was aimed at."""

    passes: Array
    trusted: Array
    excess: Array  # A rough distance past the boundary, in standard deviations. It only guides the search.
    fails_until: Array | float = jnp.inf  # After a failure, the first number that might pass again.


class _Bracket(NamedTuple):
    low: Array  # Passes.
    high: Array  # Fails, and so does all from it up to `frontier`.
    frontier: Array
    aim: Array
    last_aim: Array
    last_excess: Array
    trials: Array
    trusted: Array


def largest_passing(
    test: Callable[[Array, Array], Verdicts],
    offsets: tuple[int, ...],
    top: Array,
    guess: Array,
    deviation: Array,
) -> tuple[Array, Array]:
    """The largest of 1..`top` that passes `test(numbers, active)`, or 0; and whether that is trusted.

    Each trial tests its aim plus `offsets`. `deviation` is how far the number moves `excess` by 1.
    """

    def unsettled(state: _Bracket) -> Array:
        return (state.high > state.low + 1) | (state.frontier <= top)

    def step(state: _Bracket, active: Array) -> _Bracket:
        numbers = jnp.clip(state.aim + jnp.array(offsets), 1, jnp.maximum(top, 1))
        verdicts = test(numbers, active)
        low = jnp.maximum(state.low, jnp.max(jnp.where(verdicts.trusted & verdicts.passes, numbers, 0)))
        fails = verdicts.trusted & ~verdicts.passes & (numbers > low)
        old_high = jnp.where(state.high > low, state.high, top + 1)
        high = jnp.minimum(old_high, jnp.min(jnp.where(fails, numbers, jnp.inf)))
        frontier = jnp.where(high == state.high, state.frontier, high + 1)
        frontier = jnp.maximum(
            frontier, jnp.max(jnp.where(fails, jnp.maximum(verdicts.fails_until, numbers + 1), 0))
        )

        here, excess = numbers[0], verdicts.excess[0]
        secant = (here - state.last_aim) / (excess - state.last_excess)
        aim = jnp.floor(here - excess * jnp.where(jnp.isfinite(secant) & (secant > 0), secant, deviation))
        stride = jnp.where(
            state.trials > 0, jnp.maximum(deviation, 1) * 2 ** jnp.minimum(state.trials, 50), 1
        )
        middle = jnp.floor((low + high) / 2)
        gallop = jnp.where(
            verdicts.passes[0], jnp.minimum(low + stride, middle), jnp.maximum(high - stride, middle)
        )
        aim = jnp.where(jnp.isfinite(aim) & (state.trials < _SECANT_TRIALS), aim, jnp.floor(gallop))
        aim = jnp.where(high > low + 1, jnp.clip(aim, low + 1, high - 1), frontier)
        trusted = verdicts.trusted[0] & (state.trials < _MOST_TRIALS)
        return _Bracket(low, high, frontier, aim, here, excess, state.trials + 1, trusted)

    zero = jnp.zeros(())
    aim = jnp.clip(jnp.floor(jnp.nan_to_num(guess)), 1, jnp.maximum(top, 1))
    start = _Bracket(zero, top + 1, top + 2, aim, aim, zero + jnp.nan, zero, jnp.ones((), bool))
    end = repeat_while(lambda state: state.trusted & unsettled(state), step, start)
    return end.low, ~unsettled(end)


def normal_score(loss: Array) -> Array:
    """The z at which a standard normal lies above z with probability e^-loss."""
    tail = jnp.minimum(-jnp.expm1(-loss), jnp.exp(-loss))
    far = jnp.sqrt(2 * loss - jnp.log(4 * jnp.pi * loss))
    return jnp.where(loss > 600, far, jnp.where(loss > jnp.log(2), -1, 1) * ndtri(tail))


def likely_pool(law: Law, outputs: Array, score: Array) -> tuple[Array, Array]:
    """The pool that puts the failure of `outputs` at a normal `score`, and the spread of their cost."""
    mean, variance, _ = law.moments
    spread = jnp.sqrt(outputs * variance)
    return outputs * mean - score * spread + _skew_shift(law, score, spread), spread


def likely_outputs(law: Law, pool: Array, score: Array) -> tuple[Array, Array]:
    """The inverse of `likely_pool`, and the spread of the number of outputs."""
    mean, variance, _ = law.moments
    drift = score * jnp.sqrt(variance)
    room = jnp.maximum(pool - _skew_shift(law, score, jnp.sqrt(pool / mean * variance)), 0)
    root = (drift + jnp.sqrt(drift**2 + 4 * mean * room)) / (2 * mean)
    return root**2, jnp.sqrt(variance) * jnp.maximum(root, 1) / mean


def _skew_shift(law: Law, score: Array, spread: Array) -> Array:
    """The Cornish-Fisher term, kept within the range in which it helps, less half a lattice step."""
    _, variance, third = law.moments
    shift = (score**2 - 1) * third / (6 * jnp.maximum(variance, 1e-300))
    limit = (jnp.abs(score) + 1) * spread / 2
    return jnp.clip(shift, -limit, limit) - 0.5
