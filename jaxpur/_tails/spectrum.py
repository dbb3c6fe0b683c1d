"""A tilted law's characteristic function φ(θ) = G(e^(s + iθ)) / G(e^s).

With the tilted odds o, and the characteristic function P of one attempt, a node has φ = P / (1 + o - o P).
It is kept as φ - 1, so that powers up to 1e12 keep their digits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpur._numerics import phases
from jaxpur._numerics.lanes import column, once
from jaxpur._numerics.phases import Complex, compound
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import is_numpy, lax, xp
from jaxpur._tails.arcs import FEW_LANES
from jaxpur._tails.fold import fold
from jaxpur._tails.tilting import Tilted
from jaxpur._tails.timed import laws

# (whole numbers) -> (A,) each of the angles times that number, in turns from -1/2 to 1/2.
Turns = Callable[[Array], Array]


class Spectrum(NamedTuple):
    """A tilted law at some angles."""

    nodes: Complex  # (N + 1, A) φ - 1, from row 1 on. Only kept if `every_node` is asked for.
    mixtures: Complex  # (C, A) φ - 1.
    log_draws: Complex  # (A,) log Π φ^draws, with the imaginary part in turns.


def spectrum(law: Tilted, turns: Turns, angles: int, every_node: bool) -> Spectrum:
    known = law.timed and laws.values(law.timed, turns)

    def node(k: Array, inputs: list[Complex], sums: tuple[Complex, Complex]) -> tuple[Complex, Any]:
        (mixed, drawn), (by_least, by_offset) = sums, node_rotations(law, turns, k)
        value = known.row(k) if known else retried(*one_attempt(inputs, by_least), law.odds[k])
        drawn = add_draws(law, k, lambda: drawn.plus(phases.log_one_plus(value).scaled(law.draws[k])), drawn)
        return value, (add_choice(law, k, compound(value, by_offset), mixed), drawn)

    zero = Complex.zeros((angles, law.odds.shape[-1]))
    start = Complex.zeros((law.weights.shape[1], *zero.real.shape)), zero
    nodes, sums = fold(law.inputs, law.depth, node, zero, start, every_node * len(law.odds))
    return Spectrum(nodes, *sums)


def rotations(turns: Array) -> Complex:
    """exp(2πi turns) - 1, with both sines from one operation that XLA does not repeat."""
    first = np.arange(2).reshape(-1, *[1] * turns.ndim) == 0
    sine, cosine = once(phases.sin_half_turns(xp.where(first, turns, 0.5 - xp.abs(turns))))
    return Complex(-2 * sine**2, 2 * sine * cosine)


def node_rotations(law: Tilted, turns: Turns, k: Array) -> tuple[Complex, Complex]:
    """By the node's least cost, and by its offset."""
    both = rotations(turns(xp.where(column(2) == 0, law.least[k], law.offsets[k])))
    return both.row(0), both.row(1)


def one_attempt(inputs: list[Complex], rotation: Complex) -> tuple[Complex, Complex]:
    """φ - 1 of one attempt, without and with its least cost."""
    product = functools.reduce(compound, inputs)
    return product, compound(product, rotation)


def retried(product: Complex, attempt: Complex, odds: Array) -> Complex:
    retry = attempt.scaled(odds)
    return once(product.plus(retry).over(Complex(1 - retry.real, -retry.imag)))


def add_choice(law: Tilted, k: Array, choice: Complex, mixed: Complex) -> Complex:
    return mixed.plus(choice.scaled(law.weights[k][:, None]))


def add_draws(law: Tilted, k: Array, added: Callable[[], Any], drawn: Any) -> Any:
    """`added()`, which is `drawn` if no lane draws node k. A GPU would wait for the host to ask that."""

    def if_drawn() -> Any:
        return lax.cond(k >= law.first_drawn, added, lambda: drawn)

    if is_numpy() or law.draws.shape[-1] <= FEW_LANES:
        return if_drawn()
    return lax.platform_dependent(cpu=if_drawn, default=added)
