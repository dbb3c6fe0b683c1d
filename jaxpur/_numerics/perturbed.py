"""Complex numbers as a real value and a change from it, so that powers up to 1e12 keep their digits.

XLA does not vectorise complex numbers, so the third axis from the end holds the *parts*: the value at e^s,
then the real and the imaginary part of the change. A number on the real axis has only the first.
"""

import numpy as np

from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

_VALUE, _REAL, _IMAG = np.eye(3)[..., None, None]


def constant(value: Array | float, parts: int) -> Array:
    """A `value` with one part, as a number that does not change."""
    return value * _VALUE[:parts]


def perturbed(value: Array | float, change: Complex) -> Array:
    return value * _VALUE + change.real[..., None, :, :] * _REAL + change.imag[..., None, :, :] * _IMAG


def value_of(number: Array) -> Array:
    return number[..., 0, :, :]


def change_of(number: Array) -> Complex:
    return Complex(number[..., 1, :, :], number[..., 2, :, :])


def with_value(number: Array, value: Array) -> Array:
    return xp.where(_VALUE[: number.shape[-3]] > 0, value, number)


def times(a: Array, b: Array) -> Array:
    """δ(a b) = a δb + δa (b + δb)."""
    if a.shape[-3] == 1:
        return a * b
    (value, real, imag), (b_value, b_real, b_imag) = xp.split(a, 3, -3), xp.split(b, 3, -3)
    b_real = b_real + b_value
    is_real = _REAL > 0
    change = real * xp.where(is_real, b_real, b_imag) + imag * xp.where(is_real, -b_imag, b_real)
    return value * b + xp.where(_VALUE > 0, 0.0, change)


def inverse(a: Array) -> Array:
    """δ(1 / a) = -δa / (a (a + δa))."""
    if a.shape[-3] == 1:
        return 1 / a
    value, real, imag = xp.split(a, 3, -3)
    square = xp.maximum((value + real) ** 2 + imag**2, 1e-300)
    change = -xp.where(_REAL > 0, real * (value + real) + imag**2, imag * value)
    return xp.where(_VALUE > 0, 1.0, change / square) / value
