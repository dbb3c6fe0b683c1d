"""What keeps an inverse transform accurate: its length, its radius, and bounds on what it leaves out."""

import math
from typing import NamedTuple

import numpy as np

from jaxpur._distributions.spectrum import Circle, CostLaw, log_generating
from jaxpur._numerics.phases import Complex, squared_modulus_minus_one
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp

# A probability below exp(-NEGLIGIBLE) is left out.
NEGLIGIBLE = 40.0
_LOG_ROUNDING = math.log(2.0**-53)
# Candidates for damping × length, the exponent by which mass that wraps round is suppressed.
_SUPPRESSIONS = np.arange(1, 2 * NEGLIGIBLE + 1) / 2
# Values of |s| at which Chernoff bounds are tried.
_TILTS = 2.0 ** (np.arange(-68, 12) / 2)
_SHORT = 2**13


def padded_size(size: int) -> int:
    """A smooth number from `size` up. There are few of them, so a new size seldom compiles."""
    whole = max(256, 1 << (size - 1).bit_length())
    if whole <= _SHORT:
        return whole
    return min(padded for padded in (whole * 5 // 8, whole * 3 // 4, whole) if padded >= size)


def transform_length(padded: int) -> int:
    """Spare length lets weak damping suppress the wrap-round. Short transforms can afford more of it."""
    return max(2 * padded, min(8 * padded, 2**18))


class Chernoff(NamedTuple):
    """log G(e^s) on the real axis, from which Chernoff bounds follow."""

    above: Array  # at s = _TILTS
    below: Array  # at s = -_TILTS
    damped: Array  # at s = -_SUPPRESSIONS / length


def chernoff(law: CostLaw, length: int) -> Chernoff:
    logs = log_generating(law, xp.asarray([_TILTS, -_TILTS, -_SUPPRESSIONS / length]).ravel())
    return Chernoff(*logs.reshape(3, -1))


def output_range(bounds: Chernoff, pool: Array) -> tuple[Array, Array]:
    """The fewest and the most outputs that a pool N makes, but for a negligible probability.

    By Chernoff's bound, m outputs cost more than N with a probability below G(e^s)^m e^(-s N) for s > 0,
    and at most N with a probability below the same for s < 0.
    """
    fewest = xp.max(xp.maximum(_TILTS * pool - NEGLIGIBLE, 0.0) / bounds.above)
    most = xp.min((_TILTS * pool + NEGLIGIBLE) / -bounds.below)
    return xp.floor(fewest), xp.minimum(xp.ceil(most), pool)


def best_circle(
    bounds: Chernoff, outputs: tuple[Array, Array], costs: tuple[Array, Array], length: int, block: int
) -> Circle:
    """The circle on which a range of `outputs` and of `costs` has the least error.

    Damping suppresses the mass that wraps round, and undoing it magnifies the rounding error.
    """
    (fewest, most), (cheapest, costliest) = outputs, costs
    beyond = xp.min(xp.where(most > 0, most * bounds.above, 0.0) - _TILTS * (cheapest + length))
    mass = xp.maximum(fewest - 1, 0) * xp.maximum(bounds.damped, _LOG_ROUNDING)
    return _balance(xp.minimum(beyond, 0.0), mass, costliest, length, block)


def safe_circle(costliest: Array, length: int, block: int) -> Circle:
    """The circle for a law of which nothing is known. It serves derivatives, which lead to other laws."""
    return _balance(0.0, 0.0, costliest, length, block)


def _balance(log_beyond: Array, log_mass: Array, costliest: Array, length: int, block: int) -> Circle:
    """The damping d with the least error: beyond × e^(-d length) + rounding × mass × e^(d costliest)."""
    dampings = xp.asarray(_SUPPRESSIONS / length)
    error = xp.logaddexp(log_beyond - _SUPPRESSIONS, _LOG_ROUNDING + log_mass + dampings * costliest)
    return Circle(dampings[xp.argmin(error)], length, block)


def last_power(minus_one: Complex, circle: Circle, costliest: Array) -> Array:
    """The M beyond which a block's G^M, and its derivative, add nothing to the costs up to `costliest`."""
    largest = xp.clip(xp.max(squared_modulus_minus_one(minus_one)), -1.0, -1e-300)
    return lax.stop_gradient(2 - 2 * (NEGLIGIBLE + circle.damping * costliest) / xp.log1p(largest))


def without_roundoff(values: Array) -> Array:
    """Zero the entries that rounding alone could explain, judging it by the most negative one.

    Derivatives pass through: an entry that is 0 at a zero weight may still grow with that weight.
    """
    fixed = lax.stop_gradient(values)
    return values - xp.where(fixed <= -2 * xp.minimum(fixed.min(), 0.0), fixed, 0.0)


def at_most_one(values: Array) -> Array:
    return values - lax.stop_gradient(xp.maximum(values - 1, 0.0))
