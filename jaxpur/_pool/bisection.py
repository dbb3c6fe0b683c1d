"""The largest whole number that passes a test, in very few trials."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array, is_traced
from jaxpur._core.checks import at_index, first_index
from jaxpur._core.loops import repeat_while

_SECANT_TRIALS = 6
_MOST_TRIALS = 400


class Verdicts(NamedTuple):
    """The test at a few neighbouring numbers. The first is the one that was aimed at."""

    passes: Array
    trusted: Array
    excess: Array  # A rough distance past the boundary, in standard deviations. It only guides the search.
    fails_until: Array | float = jnp.inf  # After a failure, the first number that might pass again.


class Found(NamedTuple):
    """The result of a search, which takes more outputs or a smaller pool to be worse."""

    counts: Any
    unsure: Array  # Whether that may not hold.

    def with_warning(self) -> Any:
        if not is_traced(self) and np.any(self.unsure):
            warnings.warn(
                f"the plan{at_index(first_index(self.unsure))} uses a protocol with a fidelity below "
                "1/2, which running out of pairs improves: its count passes the criterion, but may not be "
                "the best that does",
                stacklevel=4,
            )
        return self.counts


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
        stride = jnp.where(state.trials > 0, jnp.fmax(deviation, 1) * 2 ** jnp.minimum(state.trials, 50), 1)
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
