"""Complex arithmetic on pairs of real arrays.

On a CPU, XLA vectorises real arithmetic and `exp`, but it calls the C library once per element for
`sin`, `cos`, `log1p` and `atan2`, and does not vectorise complex numbers. These polynomials are several
times faster, and keep their relative accuracy near 0. Angles are in turns, which reduce exactly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import custom_jvp, lax, with_stand_in, xp

_SINE = [(-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(11)]
_EXPONENTIAL = [1 / math.factorial(n + 1) for n in range(13)]
_SMALL_EXPONENT = 0.3471
_ARCTANH = [1 / (2 * n + 1) for n in range(11)]
# XLA may work a value out twice, rounded differently, so a branch must not switch at a value that inputs
# hit exactly. These lie a little off √2, tan(π/16) and tan(3π/16).
_ABOUT_ROOT_TWO = 1.4141937
_SECTOR_TANGENTS = (0.1989371, 0.6681453)


class Complex(NamedTuple):
    real: Array
    imag: Array

    @staticmethod
    def zeros(shape: tuple[int, ...]) -> "Complex":
        return Complex(xp.zeros(shape), xp.zeros(shape))

    def row(self, index: Array | int) -> "Complex":
        return Complex(self.real[index], self.imag[index])

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def times(self, other: "Complex") -> "Complex":
        return Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def scaled(self, factor: Array) -> "Complex":
        return Complex(factor * self.real, factor * self.imag)

    def over(self, other: "Complex") -> "Complex":
        return self.times(Complex(other.real, -other.imag)).scaled(1 / (other.real**2 + other.imag**2))


def compound(a: Complex, b: Complex) -> Complex:
    """(1 + a)(1 + b) - 1."""
    return a.plus(b).plus(a.times(b))


@with_stand_in
def sin_half_turns(x: Array) -> Array:
    """sin(πx) for |x| ≤ 1/2."""
    return x * polynomial(_SINE, x * x)


def cos_turns(turns: Array) -> Array:
    """cos(2π turns), to an absolute 1e-16."""
    return sin_half_turns(0.5 - 2 * xp.abs(turns - xp.round(turns)))


def exp(z: Complex) -> Complex:
    """e^z, with the imaginary part in turns."""
    return Complex(cos_turns(z.imag), cos_turns(z.imag - 0.25)).scaled(xp.exp(z.real))


def rotation_minus_one(turns: Array) -> Complex:
    """exp(2πi turns) - 1, for |turns| ≤ 1/2."""
    sine = sin_half_turns(turns)
    return Complex(-2 * sine**2, 2 * sine * sin_half_turns(0.5 - xp.abs(turns)))


def squared_modulus_minus_one(z: Complex) -> Array:
    """|1 + z|² - 1."""
    return z.real * (2 + z.real) + z.imag**2


@with_stand_in
def expm1(x: Array) -> Array:
    """e^x - 1."""
    small = xp.abs(x) < _SMALL_EXPONENT
    near = xp.where(small, x, 0.0)
    return xp.where(small, near * polynomial(_EXPONENTIAL, near), xp.exp(x) - 1)


@with_stand_in
@custom_jvp
def log1p(x: Array, one_plus_x: Array) -> Array:
    """log(1 + x), from both x and 1 + x > 0, so that neither end loses digits."""
    bits = lax.bitcast_convert_type(one_plus_x * _ABOUT_ROOT_TWO, xp.int64)
    exponent = (bits >> 52) - 1023
    mantissa = one_plus_x * lax.bitcast_convert_type((1023 - exponent) << 52, xp.float64)
    excess = xp.where(exponent == 0, x, mantissa - 1)
    ratio = excess / (2 + excess)
    return exponent.astype(xp.float64) * math.log(2) + 2 * ratio * polynomial(_ARCTANH, ratio * ratio)


log1p.defjvps(lambda tangent, _, x, one_plus_x: tangent / one_plus_x, None)


@with_stand_in
@custom_jvp
def angle_turns(real: Array, imag: Array) -> Array:
    """The argument of a complex number, in turns."""
    across, up = xp.abs(real), xp.abs(imag)
    steep = up > across
    low, high = xp.minimum(across, up), xp.maximum(xp.maximum(across, up), 1e-300)
    # Turning back by 0, 1/16 or 1/8 of a turn leaves a tangent below 0.2, where the series is short.
    sector = sum(xp.where(low > edge * high, 1.0, 0.0) for edge in _SECTOR_TANGENTS)
    back = xp.where(sector == 1, math.tan(math.pi / 8), sector / 2)
    tangent = (low - back * high) / (high + back * low)
    turns = sector / 16 + tangent * polynomial(_ARCTANH, -tangent * tangent) / (2 * math.pi)
    turns = xp.where(steep, 0.25 - turns, turns)
    return xp.copysign(xp.where(real < 0, 0.5 - turns, turns), imag)


@angle_turns.defjvp
def _angle_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (real, imag), (d_real, d_imag) = primals, tangents
    square = xp.maximum(real**2 + imag**2, 1e-300)
    return angle_turns(real, imag), (real * d_imag - imag * d_real) / (2 * math.pi * square)


def log_one_plus(z: Complex) -> Complex:
    """log(1 + z), with the imaginary part in turns."""
    square = xp.maximum((1 + z.real) ** 2 + z.imag**2, 1e-300)
    return Complex(log1p(squared_modulus_minus_one(z), square) / 2, angle_turns(1 + z.real, z.imag))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """With the constant first. Operations of `lax` are traced in a third of the time."""
    total: Array = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), coefficient)
    return total
