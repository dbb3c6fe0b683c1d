"""Bounds on |φ| over arcs of a contour, which say what arcs can be left out."""

import math
from typing import Any

from jaxpur._numerics import phases
from jaxpur._numerics.lanes import column, once
from jaxpur._numerics.phases import Complex, compound
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp
from jaxpur._tails.fold import fold
from jaxpur._tails.spectrum import Turns, add_choice, add_draws, node_rotations, one_attempt, retried
from jaxpur._tails.tilting import Cumulants, Tilted
from jaxpur._tails.timed import laws


def log_moduli(law: Tilted, cumulants: Cumulants, turns: Turns, half_widths: Array) -> list[Array]:
    """(C + 1, 2, A): log |φ| at the middles of some arcs, and a bound on it within `half_widths` radians."""

    known = law.timed and laws.values_and_bounds(law.timed, turns, half_widths)

    def value_and_bound(
        k: Array, inputs: list[tuple[Complex, Array]], by_least: Complex
    ) -> tuple[Complex, Array]:
        if known:
            return known[0].row(k), known[1][k]
        product, attempt = one_attempt([value for value, _ in inputs], by_least)
        value = retried(product, attempt, law.odds[k])
        # The inputs' bounds carry the damping of shallow rounds up to deep ones.
        inherited = math.prod(bound for _, bound in inputs)
        # Retries damp wherever one attempt's φ keeps away from 1, and its slope is at most its mean cost.
        away = xp.sqrt(attempt.real**2 + attempt.imag**2) - cumulants.attempt_means[k] * half_widths
        retries = xp.sqrt(1 + (law.odds[k] * xp.maximum(away, 0.0)) ** 2)
        return value, inherited / xp.maximum(1 + law.odds[k] * (1 - inherited), retries)

    def node(k: Array, inputs: list[tuple[Complex, Array]], sums: tuple[Any, ...]) -> tuple[Any, Any]:
        (mixed, mixed_bound, drawn), (by_least, by_offset) = sums, node_rotations(law, turns, k)
        value, inherited = value_and_bound(k, inputs, by_least)
        bound = once(xp.minimum(_modulus_bound(value, cumulants.node_variances[k], half_widths), inherited))
        drawn = add_draws(law, k, lambda: drawn + law.draws[k] * _both_logs(value, bound), drawn)
        mixed_bound = mixed_bound + law.weights[k][:, None] * bound
        return (value, bound), (add_choice(law, k, compound(value, by_offset), mixed), mixed_bound, drawn)

    zero, zeros = Complex.zeros(half_widths.shape), Complex.zeros((law.weights.shape[1], *half_widths.shape))
    start = zeros, zeros.real, xp.stack(zero)
    mixed, bound, drawn = fold(law.inputs, law.depth, node, (zero, zero.real + 1), start)[1]
    bound = xp.minimum(bound, _modulus_bound(mixed, cumulants.variances[1:, None], half_widths))
    return [drawn, *once(_both_logs(mixed, bound))]


def _modulus_bound(value: Complex, variance: Array, half_width: Array) -> Array:
    """The most |φ| can be on an arc, from φ - 1 at its middle: sqrt(1 - |φ|²) has slope at most σ."""
    distance = xp.sqrt(xp.maximum(-phases.squared_modulus_minus_one(value), 0.0))
    distance = xp.maximum(distance - xp.sqrt(variance) * half_width, 0.0)
    return xp.sqrt(xp.maximum(1 - distance**2, 0.0))


def _both_logs(value: Complex, bound: Array) -> Array:
    middle = (column(2) == 0)[..., None]
    squares = xp.where(
        middle, ((1 + value.real) ** 2 + value.imag**2)[..., None, :, :], bound[..., None, :, :] ** 2
    )
    return phases.log1p(squares - 1, squares + 1e-300) / 2
