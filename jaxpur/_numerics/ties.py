"""Choices among values that may be equal but for rounding.

Equal values can have different derivatives, and the back ends round differently. So the order in which they
are listed decides, and rounding never does.
"""

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

# Values that differ by no more than this share of themselves are equal.
TIED = 1e-12


def clearly_below(value: Array, other: Array) -> Array:
    return value + TIED * xp.abs(value) < other


def first_least(values: Array) -> Array:
    """`argmin`, with the first of any that tie."""
    return (~clearly_below(values.min(), values)).argmax()
