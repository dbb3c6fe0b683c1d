"""Probabilities as logarithms that stay finite, so that neither sums nor derivatives meet a NaN."""

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp

LOG_ZERO = -1e200
# A parameter that is 0 but has a derivative. It is too small to change any value, and can be divided out.
LOG_INFINITESIMAL = -2000.0
# Smaller probabilities have only absolute accuracy.
LOG_UNDERFLOW = -680.0
LARGEST_EXPONENT = 690.0
# The logarithm of a generating function at or beyond its pole.
PAST_POLE = 1e100


def is_positive(log: Array) -> Array:
    return log > LOG_ZERO / 2


def safe_log(value: Array, log_of_zero: Array | float = LOG_ZERO) -> Array:
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1.0)), log_of_zero)


def safe_exp(log: Array) -> Array:
    return xp.exp(xp.minimum(log, LARGEST_EXPONENT))


def log_add(a: Array, b: Array) -> Array:
    """log(e^a + e^b), with a derivative that stays right however large they are."""
    high, low = xp.where(a > b, a, b), xp.where(a > b, b, a)
    return high + xp.log1p(xp.exp(low - high))


def log_subtract(a: Array, b: Array) -> Array:
    """log(e^a - e^b), or LOG_ZERO if that is not positive."""
    gap = xp.minimum(b - a, 0.0)
    log_share = xp.where(gap < -1, xp.log1p(-xp.exp(xp.minimum(gap, -1.0))), safe_log(-xp.expm1(gap)))
    return xp.maximum(a + log_share, LOG_ZERO)


def log_sum(logs: Array) -> Array:
    """log Σ e^logs along the first axis."""
    highest = lax.stop_gradient(logs).max(axis=0)
    return highest + xp.log(xp.exp(logs - highest).sum(axis=0))
