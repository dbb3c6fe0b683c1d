"""A finite-pool answer as a *task*: a state that asks the engine questions until it is done."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.lanes import column
from jaxpur._pool.law import RAW_PAIRS, Counting
from jaxpur._tails.question import ROWS, Question

# The relative accuracy that is promised, and the one that is asked of the engine for it.
PROMISED = 1e-8
LOG_STANDARD = math.log(2e-9)
_LOG_FINEST = math.log(1e-13)


class Task(NamedTuple):
    """The functions work on lanes. A state has the fields `value`, `done` and `trusted`."""

    begin: Callable[..., Any]  # (law, variant, *numbers) -> state
    ask: Callable[..., Question]  # (law, state, differentiating)
    update: Callable[..., Any]  # (law, state, tails, differentiating) -> state
    result: Callable[[Any], Any] = lambda state: state.value  # It may only pick fields.
    variants: int = 1  # Answers for each element, along a new last axis if there are several.
    # The same by `small_pools.py`, if the numbers are a pool, an infidelity, and flags that are off.
    on_circle: Callable[..., tuple[Any, Array]] | None = None
    counting: Counting = RAW_PAIRS


def question(
    mixtures: Sequence[Array],
    powers: Sequence[Array],
    pool: Array,
    asked: Array,
    required: Array,
    log_floors: tuple[Array, Array],
    log_accuracy: Array,
) -> Question:
    """Spread each argument over the rows, so that all tasks share the engine's kernel."""

    def rows(values: Array) -> Array:
        return jnp.broadcast_to(values, (ROWS, len(pool)))

    return Question(
        mixtures=jnp.stack(mixtures),
        powers=jnp.stack([rows(part).astype(float) for part in powers], axis=1),
        pool=pool,
        asked=rows(asked),
        required=rows(required),
        log_floors=jnp.stack([rows(part).astype(float) for part in log_floors]),
        log_accuracy=log_accuracy.astype(float),
    )


def first_row() -> Array:
    return column(ROWS) == 0


def search_accuracy(deviation: Array) -> Array:
    """The log-accuracy that nearly always tells neighbours apart, if one deviation spans this many."""
    return jnp.log(jnp.clip(0.03 / jnp.fmax(deviation, 1), 1e-7, 1e-2))


def tightened(log_accuracy: Array) -> tuple[Array, Array]:
    """The accuracy to ask for when the last was not enough, and whether there is none left to try."""
    coarse = log_accuracy > LOG_STANDARD + 0.1
    tighter = jnp.where(coarse, jnp.maximum(log_accuracy - 7, LOG_STANDARD), log_accuracy - 3)
    return tighter, tighter < _LOG_FINEST
