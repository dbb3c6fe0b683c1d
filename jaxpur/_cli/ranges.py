"""Lists and ranges as typed on the command line: 0.7,0.8 or 0.6:0.9:7 or 1e2:1e6:9:log or 1ms,1s."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from jaxpur._core.checks import Range
from jaxpur._core.quantities import SECONDS_IN
from jaxpur._sweep.grid import TIMES

MOST_VALUES = 10**6
# Stricter than float(), which also takes "nan", "1_0" and the digits of other scripts.
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS = re.compile(r"[0-9],0[0-9]")
_UNIT = "ps|ns|us|\u00b5s|\u03bcs|ms|s|min|h"
# A smaller error would round the target to 1, which allows 1e-12.
_TARGET_ERROR = Range(1e-16, 0.5, open_high=True)
_TIME = re.compile(rf"(?P<number>{_NUMBER.pattern})\s*(?P<unit>{_UNIT})?")
_INFINITY = ("inf", "infinity")
_FORM = "a range is START:STOP:COUNT or START:STOP:COUNT:log"
_Reader = Callable[[str, str], float]


def parse_names(option: str, words: Sequence[str]) -> str | list[str]:
    """One bare name stays one value, and anything with a comma or several words is a list."""
    items = _items(option, words)
    return items[0] if _is_single(words) else items


def parse_values(option: str, axis: str, words: Sequence[str]) -> float | list[float]:
    """The numbers for this axis of a sweep. For "target_error" they are the targets."""
    if axis == "target_error":
        errors = parse_numbers(option, words)
        return list(map(target_with_error, errors)) if isinstance(errors, list) else target_with_error(errors)
    if axis == "memories":
        return _values(option, words, _number_or_inf, whole=True)
    return parse_times(option, words) if axis in TIMES else parse_numbers(option, words, whole=axis == "pool")


def parse_numbers(option: str, words: Sequence[str], whole: bool = False) -> float | list[float]:
    """As `parse_names`, with ranges written out. A `whole` range is rounded, and loses its repeats."""
    return _values(option, words, _number, whole)


def _values(option: str, words: Sequence[str], read: _Reader, whole: bool) -> float | list[float]:
    if grouped := next(filter(_THOUSANDS.search, words), None):
        raise ValueError(f"{option} reads a comma as a list, so it cannot group digits as in {grouped!r:.60}")
    values: list[float] = []
    for item in _items(option, words):
        if ":" in item:
            values += _range(option, item, read, whole, room=MOST_VALUES - len(values))
        else:
            values.append(read(option, item))
    return values[0] if _is_single(words) else values


def parse_times(option: str, words: Sequence[str]) -> float | list[float]:
    """As `parse_numbers`, in seconds. A time may carry a unit, even as the next word, or be `inf`."""
    joined: list[str] = []
    for word in words:
        if joined and re.match(rf"\s*({_UNIT})\b", word):
            joined[-1] += " " + word
        else:
            joined.append(word)
    items = _items(option, joined)
    times = [time.strip() for item in items for time in item.split(":")[:2]]
    values = _values(option, joined, _seconds, whole=False)
    bare = [time for time in times if _NUMBER.fullmatch(time) and float(time)]
    # In 1,2,5ms the unit may have been meant for all.
    if times[0] in bare and (last := _TIME.fullmatch(times[-1])) and last["unit"] not in (None, "s"):
        warnings.warn(f"{option} takes {bare[0]} as seconds; give each time its own unit", stacklevel=2)
    return values


def _seconds(option: str, text: str) -> float:
    if text.lower() in _INFINITY:
        return math.inf
    if not (time := _TIME.fullmatch(text)):
        raise ValueError(
            f"{option} needs a time, in seconds or in ps, ns, us, ms, s, min or h; got {text!r:.60}"
        )
    # In decimal, so that 100us is the very float that 1e-4 is.
    return float(
        Decimal(repr(_number(option, time["number"]))) * Decimal(repr(SECONDS_IN[time["unit"] or "s"]))
    )


def target_with_error(error: float) -> float:
    """In decimal, so that an error of 0.07 gives the very float that 0.93 is."""
    if not _TARGET_ERROR.holds(error):
        raise ValueError(f"--target-error must be {_TARGET_ERROR}, got {error:g}")
    return float(1 - Decimal(repr(error)))


def _is_single(words: Sequence[str]) -> bool:
    return len(words) == 1 and "," not in words[0] and ":" not in words[0]


def _items(option: str, words: Sequence[str]) -> list[str]:
    items = [item.strip() for word in words for item in word.strip().removesuffix(",").split(",")]
    if not items or not all(items):
        raise ValueError(f"{option} has an empty entry in {' '.join(words)!r:.60}")
    return items


def _number(option: str, text: str) -> float:
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"{option} needs a number, got {text!r:.60}")
    return float(text)


def _number_or_inf(option: str, text: str) -> float:
    return math.inf if text.lower() in _INFINITY else _number(option, text)


def _range(option: str, text: str, read: _Reader, whole: bool, room: int) -> list[float]:
    parts = [part.strip() for part in text.split(":")]
    problem = f"{option} cannot use {text!r:.60}"
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError(f"{problem}: {_FORM}")
    start, stop, count = read(option, parts[0]), read(option, parts[1]), _number(option, parts[2])
    if math.inf in (start, stop):
        raise ValueError(f"{problem}: the ends of a range must be finite; list inf after it")
    if not count.is_integer() or count < 2:
        raise ValueError(f"{problem}: {_FORM}, where COUNT is a number of values, at least 2, and not a step")
    if start == stop:
        raise ValueError(f"{problem}: its ends are equal; {_FORM}")
    if count > room:
        raise ValueError(f"{problem}: an option may have at most {MOST_VALUES:,} values")
    if parts[3:] and min(start, stop) <= 0:
        raise ValueError(f"{problem}: the ends of a logarithmic range must be above 0")
    inner = (_logarithmic if parts[3:] else _linear)(start, stop, int(count))
    values = [start, *np.clip(inner, min(start, stop), max(start, stop)).tolist(), stop]
    return list(dict.fromkeys(np.rint(values).tolist())) if whole else values


def _linear(start: float, stop: float, count: int) -> list[float]:
    """In decimal, so that 0.6:0.9:7 holds the 0.65 that a user will later select."""
    first, last = Decimal(repr(start)), Decimal(repr(stop))
    return [float((first * (count - 1 - i) + last * i) / (count - 1)) for i in range(1, count - 1)]


def _logarithmic(start: float, stop: float, count: int) -> list[float]:
    """To 13 digits, so that 2:16:4:log holds 8 and not its neighbour."""
    with np.errstate(over="ignore"):
        return [float(f"{value:.13g}") for value in np.geomspace(start, stop, count)[1:-1]]
