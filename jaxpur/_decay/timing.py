"""The timing of a link's hardware, and the conversion of its seconds to whole attempts."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import numpy as np
from jaxtyping import Float

from jaxpur._core.boundary import public
from jaxpur._core.checks import (
    MAX_POOL,
    Range,
    UnavailableError,
    at_index,
    check_type,
    first_index,
    refuse,
    warn,
)
from jaxpur._core.display import batch_table, span, time_text
from jaxpur._core.pytree import Batched, pytree
from jaxpur._decay.units import FINITE_TIME, TIME, TimeRange
from jaxpur._runtime.arrays import (
    Array,
    ArrayLike,
    is_staged,
    is_traced,
    namespace,
    settled,
    without_derivatives,
)
from jaxpur._runtime.backends import xp
from jaxpur._runtime.backends.tape import values_of
from jaxpur._runtime.batching import broadcast_to
from jaxpur._runtime.shapes import broadcast_shape

P = ParamSpec("P")
# These ends keep every duration, and its derivatives, finite.
_ATTEMPT_TIME, _ATTEMPT_SUCCESS = TimeRange(1e-30, 1e30), Range(1e-30, 1)
# Two times that differ by this share are one time, written in two ways.
_TIME_ROUNDING = 1e-12
# exp(-_TOTAL_DECAY) is 0 in float64.
_TOTAL_DECAY = 800.0
NO_DECAY_IN_BLOCKS = "decay is modelled only for rounds and trees, not for pairs that wait for a block"


@pytree
class Timing(Batched):
    """How fast a link makes pairs, and how long they last. Make one with `timing`, which names its fields.

    >>> jp.timing(1e-4, attempt_success=[0.01, 0.1]).shape
    (2,)
    """

    attempt_time: Float[Array, "*batch"]
    attempt_success: Float[Array, "*batch"]
    t1: Float[Array, "*batch"]
    t2: Float[Array, "*batch"] | None
    delay: Float[Array, "*batch"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.attempt_time.shape

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Timing(shape={self.shape}, traced)"
        fields = [f"{name}={span(value)}" for name, value in vars(self).items() if value is not None]
        if not np.allclose(used := delay_used(self.delay, self.attempt_time), self.delay, rtol=1e-9, atol=0):
            fields[-1] = f"{fields[-1]} rounded up to {span(used)}"
        return f"Timing({', '.join([f'shape={self.shape}'] * bool(self.shape) + fields)})"

    def _repr_html_(self) -> str:
        header = [name for name, value in vars(self).items() if value is not None]
        return batch_table(
            self,
            [*header, "delay in whole attempts"],
            lambda one: [*(getattr(one, name) for name in header), delay_used(one.delay, one.attempt_time)],
        )


def _warning_of_slips(checked: Callable[P, Timing]) -> Callable[P, Timing]:
    @functools.wraps(checked)
    def call(*args: P.args, **kwargs: P.kwargs) -> Timing:
        if not is_staged(clock := checked(*args, **kwargs)):
            warn_of_likely_slips(**values_of(vars(clock)))
        return clock

    return call


@public
@_warning_of_slips
def timing(
    attempt_time: ArrayLike,
    attempt_success: ArrayLike = 1.0,
    t1: ArrayLike = np.inf,
    t2: ArrayLike | None = None,
    delay: ArrayLike = 0.0,
) -> Timing:
    """The timing of a link, for the `timing=` of a menu.

    A time is a number of seconds, a `timedelta`, or a quantity of pint or astropy. The arguments
    broadcast to the batch shape `(...)`.

    Args:
        attempt_time: The time of one attempt to make a raw pair. Attempts follow one another.
        attempt_success: The probability that an attempt succeeds.
        t1: In time t, each stored qubit's Z correlation shrinks by exp(-t / t1). No decay is `inf`, and 0 is
            instant decay.
        t2: Likewise for X and Y. It is at most 2 × `t1`, which is what None means.
        delay: What both sides wait after each step, rounded up to whole attempts.

    >>> clock = jp.timing(1e-4, attempt_success=0.01, t1=1.0, t2=1.0)
    >>> jp.dejmps(jp.werner(0.8), rounds=5, timing=clock).fidelity.round(3)
    array([0.8  , 0.833, 0.922, 0.938, 0.893, 0.757])
    """
    given = {
        "attempt_time": _ATTEMPT_TIME.check("attempt_time", attempt_time),
        "attempt_success": _ATTEMPT_SUCCESS.check("attempt_success", attempt_success),
        "t1": TIME.check("t1", t1),
        "delay": FINITE_TIME.check("delay", delay),
    }
    if t2 is not None:
        given["t2"] = TIME.check("t2", t2)
    shape = broadcast_shape(**{name: value.shape for name, value in given.items()})
    if t2 is not None:
        with np.errstate(over="ignore"):
            given["t2"] = _at_most("t2", given["t2"], 2 * given["t1"], "2 × t1")
    given["delay"] = _at_most("delay", given["delay"], MAX_POOL * given["attempt_time"], "1e12 attempts")
    return Timing(**{"t2": None} | {name: broadcast_to(value, shape) for name, value in given.items()})


# As `timing`, but with no warnings.
checked_timing: Callable[..., Timing] = inspect.unwrap(timing)


def warn_of_likely_slips(attempt_time: Array, t1: Array, delay: Array, t2: Array = None, **_: Any) -> None:
    """Of times that are allowed, but seldom mean what their user thinks."""
    for name, seconds in (("t1", t1), ("t2", t2)):
        if seconds is not None and (instant := np.asarray(seconds) == 0).any():
            warn(f"{name}=0{at_index(first_index(instant))} means instant decay; for no decay, give inf")
            break
    delay, attempt_time = np.broadcast_arrays(delay, attempt_time)
    if (doubled := (delay > 0) & (2 * delay * (1 + _TIME_ROUNDING) < attempt_time)).any():
        index = first_index(doubled)
        warn(
            f"a delay of {time_text(delay[index])}{at_index(index)} is rounded up to one whole attempt, "
            f"which is {time_text(attempt_time[index])}; to leave the delay out, give 0"
        )


def delay_used(delay: ArrayLike, attempt_time: ArrayLike) -> np.ndarray:
    """The seconds of the whole attempts that a concrete delay is rounded up to."""
    delay, attempt_time = np.asarray(delay), np.asarray(attempt_time)
    return np.ceil(_attempts_in(delay, attempt_time)) * attempt_time


def _at_most(name: str, seconds: Array, limit: Array, meaning: str, slack: float = _TIME_ROUNDING) -> Array:
    """As `Range.check`, for a limit that other arguments set."""
    too_long = seconds > limit * (1 + slack)
    if not is_staged(seconds, limit) and too_long.any():
        index = first_index(np.asarray(too_long))
        given, most = (np.broadcast_to(value, too_long.shape)[index] for value in values_of((seconds, limit)))
        message = (
            f"{name} must be at most {meaning}, which is {most:.15g} s; got {given:.15g}{at_index(index)}"
        )
        refuse(ValueError(message), seconds, limit)
    return (
        namespace(seconds, limit).where(too_long, np.nan, seconds) if is_traced(seconds, limit) else seconds
    )


def check_timing(value: Timing) -> None:
    check_type("timing", value, Timing, "jaxpur.timing(1e-4, attempt_success=0.01, t1=1.0)")


def needs_timing(what: str) -> UnavailableError:
    return UnavailableError(
        f"{what} needs a menu with a timing, such as jaxpur.dejmps(link, timing=jaxpur.timing(1e-4)); "
        "this menu has none"
    )


def in_attempts(clock: Timing) -> tuple[Array, Array, Array, Array, Array]:
    """Whether one instance is valid; its attempt time and success, its delay in attempts, and its decay.

    The decay of both qubits in one attempt is -log λ_X = 2 attempt_time / t2 and -log λ_Z, likewise with t1.
    Bad values get harmless stand-ins.
    """
    t2 = 2 * clock.t1 if clock.t2 is None else clock.t2
    numbers = xp.stack([clock.attempt_time, clock.attempt_success, clock.delay, t2, clock.t1])
    valid = ~xp.isnan(numbers).any()
    numbers = xp.where(valid, numbers, 1.0)
    (attempt_time, success, delay), coherence = numbers[:3], numbers[3:]
    lasts = coherence * _TOTAL_DECAY > 2 * attempt_time
    decay = xp.where(lasts, 2 * attempt_time / xp.where(lasts, coherence, 1.0), _TOTAL_DECAY)
    return valid, attempt_time, success, xp.ceil(_attempts_in(delay, attempt_time)), decay


def attempts_within(clocks: Sequence[Timing], deadline: ArrayLike) -> Array:
    """The whole attempts that end by a `deadline`, for the timings of joined menus."""
    deadline = FINITE_TIME.check("deadline", deadline)
    broadcast_shape(menu=clocks[0].shape, deadline=deadline.shape)
    differ = attempt_times_differ(clocks, "a deadline is counted in attempts, so the joined menus")
    deadline, attempt_time = _plain((deadline, clocks[0].attempt_time))
    attempt_time = namespace(differ, attempt_time).where(differ, np.nan, attempt_time)
    deadline = _at_most("deadline", deadline, MAX_POOL * attempt_time, "1e12 attempts", slack=1e-15)
    return whole_attempts(deadline, attempt_time)


def attempt_times_differ(owners: Sequence[Any], who: str, among: Array = True) -> Array:
    """Where, `among` the batch, some have another `attempt_time`. That is refused if the values are known."""
    first, *others = _plain([owner.attempt_time for owner in owners])
    differ = np.False_
    for other in others:
        here = among & ~(abs(other - first) <= _TIME_ROUNDING * first)
        if not is_staged(here) and here.any():
            index = first_index(np.asarray(here))
            got = f"got {first[index]:.15g} and {other[index]:.15g}{at_index(index)}"
            refuse(ValueError(f"{who} need one attempt_time; {got}"), owners)
        differ = differ | here
    return differ


def whole_attempts(seconds: Array, attempt_time: Array) -> Array:
    """Rounded down, and so without a derivative. A bad traced value gives NaN."""
    xp = namespace(times := _plain((seconds, attempt_time)))
    with np.errstate(invalid="ignore", over="ignore"):
        return xp.asarray(xp.floor(_attempts_in(*times)))


def _plain(times: Sequence[Array]) -> list[Array]:
    return [time if is_traced(time) else settled(time) for time in map(without_derivatives, times)]


def _attempts_in(seconds: Array, attempt_time: Array) -> Array:
    """Their ratio, made whole where it nearly is: 0.3 / 0.1 falls short of 3 in float64."""
    xp, ratio = namespace(seconds, attempt_time), seconds / attempt_time
    whole = xp.round(ratio)
    return xp.where(abs(ratio - whole) <= xp.minimum(1e-9 * whole, 1e-3), whole, ratio)
