"""Values that carry a unit, as plain numbers. Libraries of units are known by their methods alone."""

import datetime
from typing import Any, Literal

import numpy as np

from jaxpur._runtime.arrays import is_traced

# The spellings of NumPy's timedeltas, of the command line, and of the `units` attribute in netCDF files.
_SPELLINGS = {
    1e-18: "as",
    1e-15: "fs",
    1e-12: "ps picosecond picoseconds",
    1e-9: "ns nanosecond nanoseconds",
    1e-6: "us \u00b5s \u03bcs microsecond microseconds",  # The micro sign and the Greek mu look alike.
    1e-3: "ms millisecond milliseconds",
    1.0: "s sec second seconds",
    60.0: "min minute minutes",
    3600.0: "h hour hours",
    86400.0: "D day days",
    604800.0: "W",
}
SECONDS_IN = {unit: seconds for seconds, units in _SPELLINGS.items() for unit in units.split()}
# How pint, astropy and unyt, and the package "quantities" convert.
_CONVERSIONS = ("m_as", "to_value", "rescale")
Unit = Literal["s", ""]


def in_unit(name: str, value: Any, unit: Unit) -> Any:
    """`value` in seconds, or as a pure number if `unit` is empty. What has no unit comes back as it is."""
    if isinstance(value, list | tuple):
        plain = set(map(type, value)) <= {float, int}
        return value if plain else [in_unit(name, item, unit) for item in value]
    if isinstance(value, float | int | str) or is_traced(value):
        return value
    label = getattr(value, "attrs", {}).get("units")
    value = _unwrapped(value)
    if any(hasattr(value, method) for method in _CONVERSIONS) or _unit_of(value) is not None:
        return _converted(name, value, unit)
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, datetime.timedelta) or kind == "m":
        return _timedelta(name, value, unit)
    if kind == "O" and isinstance(value, np.ndarray) and not np.ma.is_masked(value):
        return in_unit(name, value.tolist(), unit)
    return _labelled(name, value, str(label).strip(), unit) if label and kind in ("f", "i", "u") else value


def _unwrapped(value: Any) -> Any:
    """What a pandas or xarray value, or a column of an astropy table, holds."""
    library = type(value).__module__.partition(".")[0]
    if library == "xarray" and hasattr(value, "dtype"):
        return value.data
    if library == "pandas" and hasattr(value, "to_numpy"):
        held: Any = getattr(value, "array", None)
        return held.quantity if hasattr(held, "quantity") else value.to_numpy()
    is_column = library == "astropy" and _unit_of(value) is not None and hasattr(value, "quantity")
    return value.quantity if is_column and not np.ma.is_masked(value) else value


def _unit_of(value: Any) -> Any:
    return getattr(value, "units", getattr(value, "unit", None))


def _converted(name: str, quantity: Any, unit: Unit) -> Any:
    if np.any(getattr(quantity, "mask", False)):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    method = next((method for method in _CONVERSIONS if hasattr(quantity, method)), None)
    # JAX cannot see a tracer that is inside a quantity.
    if method is None or is_traced(getattr(quantity, "magnitude", None)):
        plain = "a plain number of seconds" if unit else "a plain number"
        raise ValueError(f"{name} has a unit that cannot be converted here; pass {plain}")
    try:
        numbers = getattr(quantity, method)(unit)
    except Exception:  # Each library has errors of its own.
        raise _misfit(name, _unit_of(quantity), unit) from None
    return _tidied(np.asarray(numbers))


def _timedelta(name: str, value: Any, unit: Unit) -> Any:
    if not unit:
        raise _misfit(name, "time", unit)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    step, steps = np.datetime_data(value.dtype)
    if (size := SECONDS_IN.get("min" if step == "m" else step)) is None:
        raise ValueError(f"{name} must be a time, but a {value.dtype} has no fixed length in seconds")
    return _tidied(np.where(np.isnat(value), np.nan, value.astype(np.float64) * steps * size))


def _labelled(name: str, values: Any, label: str, unit: Unit) -> Any:
    """An array whose `attrs` name its unit. That is free text, so a pure number may have any but a time."""
    if (label in SECONDS_IN) != bool(unit):
        raise _misfit(name, label, unit)
    size = SECONDS_IN.get(label, 0.01 if label in ("%", "percent") else 1.0)
    return values if size == 1 else _tidied(np.asarray(values, np.float64) * size)


def _misfit(name: str, given: Any, unit: Unit) -> ValueError:
    wanted = "a time" if unit else "a pure number"
    return ValueError(f"{name} must be {wanted}, got a quantity in units of {str(given) or '1':.60}")


def _tidied(numbers: np.ndarray) -> np.ndarray:
    """Undo the rounding of a conversion, so that 100 us is the very float that 1e-4 is."""
    if numbers.dtype != np.float64:
        return numbers
    with np.errstate(all="ignore"):
        # Powers of ten are exact up to 1e22.
        scale = 10.0 ** np.clip(11 - np.floor(np.log10(abs(numbers))), 0, 22)
        short = np.round(numbers * scale) / scale
        return np.where(abs(short - numbers) <= 2 * np.spacing(abs(numbers)), short, numbers)
