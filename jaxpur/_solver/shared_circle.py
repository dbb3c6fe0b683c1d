"""Tails for small pools, on one circle inside |z| = 1 that needs no placing. One instance at a time.

With L points z_j of radius r, for a cost with generating function H and a pool N below L,

    (1/L) Σ_j (H(1) - H(z_j)) z_j^-N / (1 - z_j) = Pr(cost > N) - r^L Pr(cost > N + L) + ...

So the aliases are a tiny share of the answer, and rounding adds a small absolute error. The lower half of the
circle mirrors the upper, which has `size` points.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxpur._core.pytree import choose
from jaxpur._numerics import phases
from jaxpur._numerics.lanes import once
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.nodes import NO_NODE, fold
from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._solver.law import Law

# Each circle serves the pools below its size.
SIZES = (64, 256, 512, 1024)
# Rounding would leave most counts in doubt for a smaller infidelity.
LEAST_INFIDELITY = 1e-9
_DAMPING = 1e-5  # r^L
# The most that the aliases are, as a share of the tail.
ALIASES = 1.1 * _DAMPING
_ROUNDING = 2.0**-50


class Circle(NamedTuple):
    kernel: Complex  # 2 z^-N / (L (1 - z))
    rounding: Array  # Of a sum in which H is small.
    pool: Array

    def tail(self, terms: Complex, mass: Array | float = 1.0) -> tuple[Array, Array]:
        """From `kernel` × H and H(1): the tail, and a bound on its rounding error."""
        # A power's rounding error grows with its exponent.
        largest = xp.abs(terms.real[..., 0]) + xp.abs(terms.imag[..., 0])
        # XLA fuses a short sum with the product that it adds up.
        total = terms.real.reshape(*largest.shape, -1, 32).sum(axis=-2) @ np.ones(32)
        return mass / (1 + _DAMPING) - total, self.rounding + 4 * _ROUNDING * self.pool * largest


def circle_for(pool: Array, size: int) -> Circle:
    poles = 1 / (1 - _points(size)) / size
    kernel = once(once(_monomial(-pool, size)).times(Complex(poles.real, poles.imag)))
    return Circle(kernel, 2 * _ROUNDING * _DAMPING ** (-pool / (2 * size)), pool)


def _points(size: int) -> np.ndarray:
    return np.exp((math.log(_DAMPING) / 2 + 1j * np.pi * np.arange(0.5, size)) / size)


def _monomial(exponent: Array, size: int) -> Complex:
    turns = exponent * np.arange(0.5, size) / (2 * size)
    return phases.exp(Complex(math.log(_DAMPING) / (2 * size) * exponent, turns - xp.round(turns)))


def generating_functions(law: Law, depth: Array, size: int) -> tuple[Complex, Complex]:
    """That of an output's cost, split into its Φ+ part and the rest. Only the first `depth` nodes count."""
    nodes, one = law.nodes, Complex(xp.ones(size), xp.zeros(size))
    weights = law.weights * xp.stack([1 - law.errors, law.errors])

    def retried(k: Array, factors: list[Complex]) -> Complex:
        attempt, odds = functools.reduce(Complex.times, factors), nodes.odds[k]
        return attempt.over(Complex(1 + odds * (1 - attempt.real), -odds * attempt.imag))

    def node(k: Array, inputs: list[Complex]) -> Complex:
        raw = nodes.least[k] - xp.where(nodes.inputs[k] == NO_NODE, 0.0, nodes.least[nodes.inputs[k]]).sum()
        # A least cost may have been capped, but then the node is negligible on this circle anyway.
        return retried(k, [_monomial(xp.abs(raw), size), *inputs])

    def rung(k: Array, state: tuple[Complex, Complex]) -> tuple[Complex, Complex]:
        """A ladder needs no table, and takes at most one raw pair at a node."""
        slots, points = nodes.inputs.shape[1], _points(size)
        takes_raw = (k == 0) | (nodes.least[k] > slots * nodes.least[k - 1])
        value = retried(k, [choose(takes_raw, Complex(points.real, points.imag), one), *[state[0]] * slots])
        return value, state[1].plus(value.scaled(weights[:, k, None]))

    if len(nodes.inputs):
        parts = Complex(*(weights @ rows for rows in fold(nodes.inputs, node, one, chunk_max(depth))))
    else:
        parts = lax.fori_loop(0, chunk_max(depth), rung, (one, Complex(*xp.zeros((2, 2, size)))))[1]
    return Complex(parts.real[0], parts.imag[0]), Complex(parts.real[1], parts.imag[1])
