"""Evaluate a tail on a contour, and its gradient on the same one.

With z_j = e^(s + iθ_j) at the L angles θ_j = π (2j + 1) / L, and up to aliases,

    Pr(total ≥ edge) = (1/L) Σ_j G(z_j) z_j^-edge / (1 - 1/z_j)    for s > 0,
    Pr(total ≤ edge) = (1/L) Σ_j G(z_j) z_j^-edge / (1 - z_j)      for s < 0.
"""

import functools
import math
from typing import Any, NamedTuple

from jaxpur._numerics import phases
from jaxpur._numerics.lanes import across, column, once, pick
from jaxpur._numerics.logs import LOG_ZERO, safe_exp, safe_log
from jaxpur._numerics.phases import Complex, compound
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._tails.adjoint import pull_back
from jaxpur._tails.arcs import integrate
from jaxpur._tails.contour import BLOCK, LOG_MARGIN, ROUNDING, Contour
from jaxpur._tails.moduli import log_moduli
from jaxpur._tails.parts import Sum
from jaxpur._tails.question import Gradient, no_gradient
from jaxpur._tails.spectrum import Spectrum, Turns, rotations, spectrum
from jaxpur._tails.tilting import Cumulants, Sensitivity, Tilted, tilt
from jaxpur._tails.timed.deadlines import Taper, taper


class Integrand(NamedTuple):
    law: Tilted
    s: Array
    length: Array
    powers: Array  # (Q, C)
    edges: Array  # (Q,) from the pivot.
    fewest: Array  # (C + 1,) over the rows: the least power of each mixture, then how many more draws in all.
    taper: Taper | None


class Seed(NamedTuple):
    """Asks for the gradient of Σ_q cotangents × e^log_factors × (the tail if `same_side`, else 1 - tail)."""

    cotangents: Array  # (Q,)
    log_factors: Array  # (Q,)
    same_side: Array  # (Q,)
    wanted: Array  # For all the lanes at once.


def tail(
    total: Sum, contour: Contour, lead_row: Array, budget: Array, seed: Seed | None
) -> tuple[Array, Array, Array, Gradient | None]:
    """(Q,): the logarithms of the tail and of a bound on its error.

    Then the work, and the gradient in what `total` leaves free.
    """
    law, cumulants, sensitivity = tilt(total, contour.s, pick(total.powers, lead_row))
    edges = total.slack + (contour.s > 0) - total.powers.sum(axis=1) * cumulants.pivot
    # The terms are shares of the Chernoff bound at s.
    log_scale = (
        cumulants.log_mgfs[0] + (total.powers * cumulants.log_mgfs[1:]).sum(axis=1) - contour.s * edges
    )
    powers = xp.concatenate([total.powers, total.powers.sum(axis=1, keepdims=True)], axis=1)
    fewest = xp.where(contour.summed[:, None], powers, 1e15).min(axis=0)
    fewest = xp.concatenate([fewest[:-1], (fewest[-1] - sum(fewest[:-1]))[None]])
    length, blocks = 2 * BLOCK * contour.blocks, xp.where(contour.summed.any(axis=0), contour.blocks, 0.0)
    fading = total.timed and lax.stop_gradient(taper(total.timed.nodes, total.pool, contour.s, length))
    if fading:
        blocks = xp.minimum(blocks, xp.ceil(contour.blocks * fading.end / math.pi))
    integrand = Integrand(law, contour.s, length, total.powers, edges, fewest, fading)

    adjoint: Any = None
    zeros: Any = (xp.zeros_like(edges), xp.zeros_like(length)), None
    if seed:
        weights = xp.where(seed.same_side, seed.cotangents, -seed.cotangents) * safe_exp(
            seed.log_factors + log_scale
        )
        adjoint = sensitivity, xp.where(contour.summed, weights, 0.0), seed.wanted
        zeros = zeros[0], _no_gradient(law)
    probed = lax.stop_gradient((integrand, cumulants, contour.log_cutoff))
    probe = functools.partial(_probe, differentiating=seed is not None)
    ((sums, rounding), gradient), finished, work = integrate(
        _block, probe, ((integrand, adjoint), probed), zeros, blocks, budget
    )

    summed = contour.summed & finished
    log_tail = once(xp.where(summed, xp.clip(log_scale + safe_log(sums), LOG_ZERO, 0.0), LOG_ZERO))
    log_rounding = log_scale + safe_log(rounding) + contour.log_spread
    # A draw far from the pivot has a huge exponent, which cancels only to within its rounding.
    exponent = (xp.sign(total.powers) * xp.abs(cumulants.log_mgfs[1:])).sum(axis=1)
    log_rounding = math.log(ROUNDING) + xp.maximum(log_rounding, log_tail + safe_log(4 * exponent))
    # Two aliases, the arcs that are left out, and rounding.
    log_error = xp.maximum(contour.log_error + math.log(4), log_rounding + math.log(2))
    log_error = once(xp.fmin(xp.where(summed, log_error, contour.log_bound), 0.0))
    return log_tail, lax.stop_gradient(log_error), work, gradient


def _no_gradient(law: Tilted) -> Gradient:
    return no_gradient(law.weights.swapaxes(0, 1), law.timed and law.timed.schema.nodes)


def _probe(
    operands: tuple[Integrand, Cumulants, Array], starts: Array, widths: Array, differentiating: bool
) -> tuple[Array, Array]:
    """Whether the terms are negligible all over each arc of blocks, and at its middle."""
    integrand, cumulants, log_cutoff = operands
    turns = functools.partial(_turns, (2 * starts + widths) * BLOCK, integrand.length)
    logs = log_moduli(integrand.law, cumulants, turns, (BLOCK * widths - 1) * (math.pi / integrand.length))
    # The terms that are left out add up to at most ten times the largest |Π φ| among them.
    middle, most = once(_log_product(integrand.fewest, logs, differentiating)) < log_cutoff - LOG_MARGIN
    return most, middle


def _log_product(fewest: Array, logs: Array, differentiating: bool = False) -> Array:
    """The most that log |Π φ| is in any row. A derivative in a weight lacks one draw's damping."""
    drawn, *mixtures = logs
    log_product = drawn + sum(map(xp.multiply, fewest, [*mixtures, functools.reduce(xp.maximum, mixtures)]))
    if differentiating:
        lacking = (
            xp.where(power + fewest[-1] > 0, log, 0.0) for power, log in zip(fewest, mixtures, strict=False)
        )
        log_product = log_product - functools.reduce(xp.minimum, lacking)
    return log_product


def _turns(numerators: Array, length: Array, count: Array) -> Array:
    """count × numerators / 2L, less the nearest whole number. Integer overflow reduces it exactly."""
    count, unit = count[..., None, :], 0.5 / length
    whole = xp.round(count * numerators * unit).astype(int)
    turns = (count.astype(int) * numerators.astype(int) - whole * (2 * length).astype(int)) * unit
    return turns - xp.round(turns)


class _Terms(NamedTuple):
    """Term (q, j) is size[j] × e^(log_moduli[q, j] + 2πi turns[q, j])."""

    size: Array
    log_moduli: Array
    turns: Array
    logs: Complex  # (C + 1, A) of the factors.
    log_mixtures: Complex  # (C, A) all but the first of those.
    spectrum: Spectrum


def _terms(integrand: Integrand, turns: Turns, every_node: bool) -> _Terms:
    values = spectrum(integrand.law, turns, BLOCK, every_node)
    log_mixtures = once(phases.log_one_plus(values.mixtures))
    logs = Complex(*([drawn, *mixed] for drawn, mixed in zip(values.log_draws, log_mixtures, strict=True)))
    s = integrand.s
    pole = compound(Complex(xp.expm1(-xp.abs(s)), 0.0), rotations(turns(-xp.sign(s))))
    size = 2 / integrand.length / xp.sqrt(pole.real**2 + pole.imag**2)
    if integrand.taper:
        size = size * integrand.taper.weights(2 * math.pi * xp.abs(turns(xp.ones_like(s))))

    def powered(part: Array) -> Array:
        return sum((integrand.powers[:, c, None] * part[c + 1] for c in range(len(part) - 1)), part[0])

    phase = powered(logs.imag) - turns(integrand.edges) - once(phases.angle_turns(-pole.real, -pole.imag))
    return _Terms(once(size), powered(logs.real), once(phase), logs, log_mixtures, values)


def _block(operands: tuple[Integrand, Any], block: Array) -> tuple[Any, Gradient | None]:
    """(Q,): each row's sum; and the sum of the terms' rounding errors in units of ROUNDING.

    Then the gradient.
    """
    integrand, adjoint = operands
    turns = functools.partial(_turns, 2 * (BLOCK * block + column(BLOCK)) + 1, integrand.length)
    terms = _terms(integrand, turns, adjoint is not None)
    sums = across(
        xp.add, (terms.size * xp.exp(terms.log_moduli) * phases.cos_turns(terms.turns)).swapaxes(0, 1)
    )
    phase = _log_product(integrand.fewest, list(map(xp.abs, terms.logs.imag)))
    rounding = terms.size * xp.exp(_log_product(integrand.fewest, terms.logs.real)) * (8 + 2 * phase)
    sums = sums, across(xp.add, rounding)
    if adjoint is None:
        return sums, None
    sensitivity, weights, wanted = adjoint
    zeros = _no_gradient(integrand.law)
    return sums, lax.cond(
        wanted, lambda: _gradient(integrand, sensitivity, weights, turns, terms), lambda: zeros
    )


def _gradient(
    integrand: Integrand, sensitivity: Sensitivity, weights: Array, turns: Turns, terms: _Terms
) -> Gradient:
    rows = phases.exp(Complex(xp.where(weights[:, None] != 0, terms.log_moduli, 0.0), terms.turns))
    rows = once(rows.scaled(weights[:, None] * terms.size))
    powers = xp.concatenate([xp.ones_like(integrand.powers[:, :1]), integrand.powers], axis=1)
    by_factor = once(Complex(*(sum(map(xp.multiply, powers[:, :, None], part[:, None])) for part in rows)))
    # Dividing by the same φ that the terms were made from is right even where it vanishes.
    inverse = once(phases.exp(terms.log_mixtures.scaled(-1.0)))
    mixtures = Complex(by_factor.real[1:], by_factor.imag[1:]).times(inverse)
    return pull_back(integrand.law, sensitivity, turns, terms.spectrum, by_factor.row(0), mixtures)
