"""A finite-pool answer as a *task*: a state that asks the engine questions until it is done."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from jaxtyping import Bool

from jaxpur._numerics.lanes import column
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp
from jaxpur._solver.law import Law
from jaxpur._tails.question import ROWS, Question, Tails

# The relative accuracy that is promised, and the one that is asked of the engine for it.
PROMISED = 1e-8
LOG_STANDARD = math.log(2e-9)
_LOG_FINEST = math.log(1e-13)


class State(Protocol):
    """Where a task stands in each lane. It is a pytree of arrays."""

    @property
    def done(self) -> Bool[Array, " lanes"]: ...

    @property
    def trusted(self) -> Bool[Array, " lanes"]:
        """Whether the result has the promised accuracy."""


S = TypeVar("S", bound=State)


@dataclasses.dataclass(frozen=True)
class Task(ABC, Generic[S]):
    """A loop calls `begin`, then `ask` and `update` in turn until each lane's state is done."""

    variants: int = 1  # Answers for each element, along a new last axis if there are several.
    # Whether its questions count runs of protocols, in place of outputs.
    counts_runs: ClassVar[bool] = False

    @abstractmethod
    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> S:
        """The first state, from the `numbers` that `solve` was given, as floats."""

    @abstractmethod
    def ask(self, law: Law, state: S, differentiating: bool) -> Question:
        """What the engine must work out next."""

    @abstractmethod
    def update(self, law: Law, state: S, tails: Tails, differentiating: bool) -> S:
        """The state once the engine has answered."""

    @abstractmethod
    def result(self, state: S) -> Any:
        """The fields of a finished state that the caller gets."""


class SmoothTask(Task[S]):
    """A task whose result starts with an array that has derivatives in the law."""

    @abstractmethod
    def carried(self, state: S) -> tuple[Array, ...]:
        """The fields through which a step depends smoothly on earlier ones. The first ends as the result."""

    @abstractmethod
    def carrying(self, state: S, carried: Sequence[Array]) -> S:
        """The state with other values in those fields."""

    def copies_first(self, state: S) -> tuple[Array, ...]:
        """For each carried field after the first: whether this step sets it to the first, or leaves it."""
        return ()


class SmallPoolTask(Task[S]):
    """A task with a quicker way for small pools, if its numbers are a pool, an infidelity and unset flags."""

    @abstractmethod
    def on_circle(self, plan: Plan, pool: Array, infidelity: Array, size: int) -> tuple[Any, Array]:
        """One instance's result from `shared_circle.py`, and whether it is beyond doubt."""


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
        return xp.broadcast_to(values, (ROWS, len(pool)))

    return Question(
        mixtures=xp.stack(mixtures),
        powers=xp.stack([rows(part).astype(float) for part in powers], axis=1),
        pool=pool,
        asked=rows(asked),
        required=rows(required),
        log_floors=xp.stack([rows(part).astype(float) for part in log_floors]),
        log_accuracy=log_accuracy.astype(float),
    )


def first_row() -> Array:
    return column(ROWS) == 0


def search_accuracy(deviation: Array) -> Array:
    """The log-accuracy that nearly always tells neighbours apart, if one deviation spans this many."""
    return xp.log(xp.clip(0.03 / xp.fmax(deviation, 1), 1e-7, 1e-2))


def tightened(log_accuracy: Array) -> tuple[Array, Array]:
    """The accuracy to ask for when the last was not enough, and whether there is none left to try."""
    coarse = log_accuracy > LOG_STANDARD + 0.1
    tighter = xp.where(coarse, xp.maximum(log_accuracy - 7, LOG_STANDARD), log_accuracy - 3)
    return tighter, tighter < _LOG_FINEST
