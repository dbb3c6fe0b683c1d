"""Argument checks. A concrete bad value raises; a traced one becomes NaN, which marks it infeasible."""

import itertools
import re
import sys
import traceback
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.quantities import in_unit
from jaxpur._runtime.arrays import (
    Array,
    ArrayLike,
    is_staged,
    is_traced,
    namespace,
    on_device,
    one_launch,
    this_call,
)
from jaxpur._runtime.backends.tape import is_recorded, values_of
from jaxpur._runtime.memory import check_fits

MAX_POOL = 1e12
MAX_ROUNDS = 40
MAX_ENTRIES = 2**27
# The most by which a fidelity may fall short of its target and still reach it. See `target_tolerance`.
FIDELITY_TOLERANCE = 1e-12
# Half the gap between 1 and the float64 below it, rounded up.
_ROUNDING_NEAR_ONE = 5.6e-17
# Wide enough for probabilities that were stored in float32.
SUM_TOLERANCE = 1e-6
# NumPy would make floats of these.
_NOT_REAL = (type(None), str, bytes, bool, np.bool_, np.complexfloating, np.datetime64, np.timedelta64)
_TIME_WITH_UNIT = re.compile(r"[\d.eE+-]+ ?([munpµμ]?s|min|h)")


@dataclass(frozen=True)
class Range:
    """The values that an argument may take."""

    low: float
    high: float
    open_low: bool = False
    open_high: bool = False
    whole: bool = False

    def holds(self, values: Array) -> Array:
        above = values > self.low if self.open_low else values >= self.low
        below = values < self.high if self.open_high else values <= self.high
        inside = above & below
        return inside & (values == namespace(values).floor(values)) if self.whole else inside

    def __str__(self) -> str:
        low, high = (f"{end:.{10 if self.whole else 6}g}".replace("e+", "e") for end in (self.low, self.high))
        interval = f"{'(' if self.open_low else '['}{low}, {high}{')' if self.open_high else ']'}"
        return f"a whole number in {interval}" if self.whole else f"in {interval}"

    def check(self, name: str, value: ArrayLike) -> Array:
        """`value` as a float64 array of its own, with NaN for bad values under tracing."""
        values = as_real(name, value)
        if not is_staged(values) and not _all_hold(values_of(values), allowed=self):
            refuse(ValueError(self._complaint(name, np.asarray(values_of(values)))), values)
        return namespace(values).where(self.holds(values), values, np.nan) if is_traced(values) else values

    def _complaint(self, name: str, values: np.ndarray) -> str:
        index = first_index(~self.holds(values))
        bad = float(values[index])
        percentage = self.high == 1 and 2 <= bad <= 100
        hint = f" (for {bad:g}%, write {bad / 100:g})" if percentage else ""
        if self.whole and values.size > 1 and self.low <= bad <= self.high:
            hint = " (numpy.round makes a grid whole)"
        shown = int(bad) if bad.is_integer() and abs(bad) < 1e15 else bad
        return f"{name} must be {self}, got {shown}{at_index(index)}{hint}"


def error_tolerance(error: Array) -> Array:
    """How near another error must be to count as this one: within 0.05% of it, but 1e-12 at most."""
    xp = namespace(error)
    return xp.minimum(xp.maximum(5e-4 * error, _ROUNDING_NEAR_ONE), FIDELITY_TOLERANCE)


def target_tolerance(allowed_error: Array) -> Array:
    """How far an error may exceed 1 - target. A target of exactly 1 asks for an error of 1e-12 or less."""
    xp = namespace(allowed_error)
    return xp.where(allowed_error == 0, FIDELITY_TOLERANCE, error_tolerance(allowed_error))


def within_target(error: Array, allowed_error: Array) -> Array:
    return error - allowed_error <= target_tolerance(allowed_error)


def reaches_target(fidelity: Array, target: Array) -> Array:
    return within_target(1 - fidelity, 1 - target)


def refuse(
    error: Exception, *values: Any, outcome: str = "that element is infeasible, with a gradient of 0"
) -> None:
    """Raise the `error` about these values. Under a plain `grad` it is a warning, and the call goes on."""
    if not is_recorded(values):
        raise error
    # Later checks would only find the marks of the first fault.
    if not this_call.warned:
        this_call.warned = True
        warn(f"{error}; under grad, {outcome}")


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    frames = (frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = itertools.takewhile(lambda package: package.partition(".")[0] in ("jaxpur", "jax"), frames)
    warnings.warn(message, stacklevel=1 + len(list(ours)))


@one_launch
def _all_hold(values: Array, *, allowed: Range) -> Array:
    return allowed.holds(values).all()


PROBABILITY = Range(0, 1)
TARGET = Range(0.5, 1, open_low=True)
RATE = Range(0, 1, open_low=True)
COUNT = Range(0, MAX_POOL, whole=True)
INFIDELITY = Range(1e-30, 1, open_high=True)


def as_real(name: str, value: ArrayLike) -> Array:
    """Convert to float64, refusing what NumPy would convert by dropping or inventing something."""
    value = in_unit(name, value, "")
    as_it_is = is_traced(value) or (isinstance(value, jax.Array) and on_device(value))
    try:
        values: Array = namespace(value).asarray(value) if as_it_is else np.asarray(value)
        if values.dtype == object and not any(isinstance(item, _NOT_REAL) for item in values.flat):
            values = values.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a real number or a regular array of them: {error}") from None
    if not (jnp.issubdtype(values.dtype, jnp.floating) or values.dtype.kind in "iu"):
        hint = " (give a time in seconds, such as 1e-4)" if _TIME_WITH_UNIT.fullmatch(str(value)) else ""
        raise ValueError(f"{name} must be a real number or an array of them, got {value!r:.60}{hint}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    check_fits(name, values.shape, 8)
    return values.astype(np.float64)


def check_size(name: str, value: Any, low: int, high: int) -> int:
    """A static whole number, such as a number of rounds, which fixes the shape of a result."""
    if is_traced(value):
        raise ValueError(f"{name} sets the size of the result, so it cannot be traced; pass a plain number")
    values = Range(low, high, whole=True).check(name, value)
    if values.ndim:
        raise ValueError(f"{name} must be one number for the whole batch, got shape {values.shape}")
    return int(values)


def check_flag(name: str, value: Any) -> bool:
    concrete = isinstance(value, int | np.generic | np.ndarray | jax.Array) and not is_traced(value)
    if not concrete or np.ndim(value) or value not in (True, False):
        raise ValueError(f"{name} must be True or False for the whole batch, got {value!r:.60}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r:.60}")
    return value


def check_type(name: str, value: Any, kind: type, example: str, hint: str = "") -> None:
    if not isinstance(value, kind):
        hint = f"pass its .{name}" if isinstance(getattr(value, name, None), kind) else hint
        hint = hint and f" ({hint})"
        raise TypeError(
            f"{name} must be a {kind.__name__}, such as {example}; got {type(value).__name__}{hint}"
        )


def exactly_one(**arguments: Any) -> str:
    """The name of the one argument that is not None."""
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"give exactly one of {' and '.join(arguments)}")
    return given[0]


def normalised(name: str, probabilities: Array) -> Array:
    """Probabilities along the last axis, scaled to sum to 1. Bad rows under tracing become all zero."""
    scaled, total, good, all_good = _scaled_to_one(probabilities)
    if not is_staged(probabilities) and not all_good:
        index = first_index(~np.asarray(good)[..., 0])
        found = values_of(total)[index].item()
        refuse(ValueError(f"{name} must sum to 1, got {found:.9g}{at_index(index)}"), probabilities)
    return scaled


@one_launch
def _scaled_to_one(probabilities: Array) -> tuple[Array, Array, Array, Array]:
    xp = namespace(probabilities)
    total = probabilities.sum(axis=-1, keepdims=True)
    good = xp.abs(total - 1) <= SUM_TOLERANCE
    return xp.where(good, probabilities, 0.0) / xp.where(good, total, 1.0), total, good, good.all()


def first_index(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def at_index(index: tuple[int, ...]) -> str:
    if not index:
        return ""
    return f" at index {index[0] if len(index) == 1 else index}"


class UnavailableError(ValueError, AttributeError):
    """Something that this kind of menu does not have. To `hasattr` it is a missing attribute."""
