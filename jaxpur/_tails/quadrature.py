"""Evaluate a tail on a contour, and its gradient on the same one.

With z_j = e^(s + iθ_j) at the L angles θ_j = π (2j + 1) / L, and up to aliases,

    Pr(total ≥ edge) = (1/L) Σ_j G(z_j) z_j^-edge / (1 - 1/z_j)    for s > 0,
    Pr(total ≤ edge) = (1/L) Σ_j G(z_j) z_j^-edge / (1 - z_j)      for s < 0.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core import phases
from jaxpur._core.boundary import Array
from jaxpur._core.lanes import column, pick
from jaxpur._core.phases import Complex, compound
from jaxpur._tails.arcs import Budget, integrate
from jaxpur._tails.contour import BLOCK, LOG_MARGIN, ROUNDING, Contour
from jaxpur._tails.generating import (
    Cumulants,
    Sensitivity,
    Spectrum,
    Tilted,
    log_moduli,
    pull_back,
    spectrum,
    tilt,
)
from jaxpur._tails.logs import LOG_ZERO, log_add, safe_exp, safe_log
from jaxpur._tails.parts import Sum
from jaxpur._tails.question import Gradient


class Integrand(NamedTuple):
    law: Tilted
    s: Array
    length: Array
    powers: Array  # (Q, C)
    edges: Array  # (Q,) from the pivot.
    fewest: Array  # (C + 1,) over the rows: the least power of each mixture, then how many more draws in all.


class Quadrature(NamedTuple):
    contour: Contour
    integrand: Integrand
    cumulants: Cumulants
    sensitivity: Sensitivity
    log_scale: Array  # (Q,) the Chernoff bound at s, of which the terms are shares.
    budget: Budget


def quadrature(total: Sum, contour: Contour, anchor: Array, budget: Budget) -> Quadrature:
    law, cumulants, sensitivity = tilt(total, contour.s, pick(total.powers, anchor).argmax(axis=0))
    law = law._replace(depth=jnp.where(contour.summed.any(axis=0), law.depth, 0))
    edges = total.slack + (contour.s > 0) - total.powers.sum(axis=1) * cumulants.pivot
    log_scale = cumulants.log_mgfs[0] + (total.powers * cumulants.log_mgfs[1:]).sum(axis=1) - contour.s * edges
    powers = jnp.where(contour.summed[:, None], total.powers, 1e15)
    fewest = powers.min(axis=0)
    fewest = jnp.concatenate([fewest, (powers.sum(axis=1).min(axis=0) - fewest.sum(axis=0))[None]])
    integrand = Integrand(law, contour.s, 2 * BLOCK * contour.blocks, total.powers, edges, fewest)
    return Quadrature(contour, integrand, cumulants, sensitivity, log_scale, budget)


def tail(rule: Quadrature, differentiating: bool) -> tuple[Array, Array, Array]:
    """(Q,): the logarithms of the tail and of a bound on its error, and whether that came from the sum."""
    contour, zeros = rule.contour, jnp.zeros((len(rule.log_scale) + 1, len(rule.contour.s)))
    sums, finished = _over_circle(rule, _block_sums, rule.integrand, zeros, differentiating)
    summed = contour.summed & finished
    log_tail = jnp.where(summed, jnp.minimum(rule.log_scale + safe_log(sums[:-1]), 0.0), LOG_ZERO)
    log_rounding = rule.log_scale + safe_log(ROUNDING * sums[-1]) + contour.log_spread
    # A draw far from the pivot has a huge exponent, which cancels only to within its rounding.
    exponent = (jnp.sign(rule.integrand.powers) * jnp.abs(rule.cumulants.log_mgfs[1:])).sum(axis=1)
    log_rounding = jnp.maximum(log_rounding, log_tail + safe_log(4 * ROUNDING * exponent))
    log_error = jnp.where(summed, log_add(contour.log_error + math.log(3), log_rounding), contour.log_bound)
    return jnp.maximum(log_tail, LOG_ZERO), jax.lax.stop_gradient(jnp.fmin(log_error, 0.0)), summed


def tail_gradient(rule: Quadrature, cotangents: Array, log_factors: Array) -> Gradient:
    """The gradient of Σ_q cotangents × e^log_factors × tail, in the odds and the weights of the free choices."""
    weights = jnp.where(rule.contour.summed, cotangents * safe_exp(log_factors + rule.log_scale), 0.0)
    rule = rule._replace(contour=rule.contour._replace(summed=rule.contour.summed & (cotangents != 0)))
    law = rule.integrand.law
    zeros = Gradient(jnp.zeros_like(law.weights.swapaxes(0, 1)), jnp.zeros_like(law.odds))
    return _over_circle(rule, _block_gradient, (rule.integrand, rule.sensitivity, weights), zeros, True)[0]


def _over_circle(
    rule: Quadrature, block_function: Array, operands: Array, zeros: Array, differentiating: bool
) -> tuple[Array, Array]:
    contour, integrand, cumulants = jax.lax.stop_gradient(rule[:3])
    # The terms that are left out add up to at most ten times the largest |Π φ| among them.
    log_cutoff = contour.log_cutoff - LOG_MARGIN

    def probe(starts: Array, widths: Array) -> tuple[Array, Array]:
        turns = functools.partial(_turns, (2 * starts + widths) * BLOCK, integrand.length)
        half_widths = (BLOCK * widths - 1) * (math.pi / integrand.length)
        middle, most = (
            _log_product(integrand.fewest, logs, differentiating)
            for logs in log_moduli(integrand.law, cumulants, turns, half_widths)
        )
        return most < log_cutoff, middle < log_cutoff

    # A normal law's terms would reach this far.
    variance = cumulants.variances[0] + (integrand.fewest[:-1] * cumulants.variances[1:]).sum(axis=0)
    variance += integrand.fewest[-1] * cumulants.variances[1:].max(axis=0)
    head = jnp.ceil(jnp.sqrt(-2 * log_cutoff / (variance + 1e-300)) * contour.blocks / math.pi)
    blocks = jnp.where(contour.summed.any(axis=0), contour.blocks, 0.0)
    return integrate(block_function, operands, zeros, probe, blocks, jnp.clip(jnp.nan_to_num(head), 1, 4), rule.budget)


def _log_product(fewest: Array, logs: Array, differentiating: bool = False) -> Array:
    """The most that log |Π φ| is in any row. A derivative in a weight lacks one draw's damping."""
    mixtures = logs[1:]
    log_product = logs[0] + (fewest[:-1, None] * mixtures).sum(axis=0) + fewest[-1] * mixtures.max(axis=0)
    if differentiating:
        log_product -= jnp.where(fewest[:-1, None] + fewest[-1] > 0, mixtures, 0.0).min(axis=0)
    return log_product


def _turns(numerators: Array, length: Array, count: Array) -> Array:
    """count × numerators / 2L, less the nearest whole number. Integer overflow reduces it exactly."""
    count, unit = count[..., None, :], 0.5 / length
    whole = jnp.round(count * numerators * unit).astype(int)
    turns = (count.astype(int) * numerators.astype(int) - whole * (2 * length).astype(int)) * unit
    return turns - jnp.round(turns)


class _Terms(NamedTuple):
    """Term (q, j) is size[j] × e^(log_moduli[q, j] + 2πi turns[q, j])."""

    size: Array
    log_moduli: Array
    turns: Array
    logs: Complex  # (C + 1, A) of the factors.
    spectrum: Spectrum


def _terms(integrand: Integrand, turns: Array) -> _Terms:
    values = spectrum(integrand.law, turns, BLOCK)
    logs = jax.tree.map(
        lambda drawn, mixed: jnp.concatenate([drawn[None], mixed]),
        values.log_draws,
        phases.log_one_plus(values.mixtures),
    )
    s = integrand.s
    pole = compound(Complex(jnp.expm1(-jnp.abs(s)), 0.0), phases.rotation_minus_one(turns(-jnp.sign(s))))
    size = 2 / integrand.length / jnp.sqrt(pole.real**2 + pole.imag**2)

    def powered(part: Array) -> Array:
        return sum((integrand.powers[:, c, None] * part[c + 1] for c in range(len(part) - 1)), part[0])

    phase = powered(logs.imag) - turns(integrand.edges) - phases.angle_turns(-pole.real, -pole.imag)
    return _Terms(size, powered(logs.real), phase, logs, values)


def _block_turns(integrand: Integrand, block: Array) -> Array:
    return functools.partial(_turns, 2 * (BLOCK * block + column(BLOCK)) + 1, integrand.length)


def _block_sums(integrand: Integrand, block: Array) -> Array:
    """(Q + 1,): each row's sum, then the sum of the terms' rounding errors in units of ROUNDING."""
    terms = _terms(integrand, _block_turns(integrand, block))
    sums = (terms.size * jnp.exp(terms.log_moduli) * phases.cos_turns(terms.turns)).sum(axis=1)
    phase = _log_product(integrand.fewest, jnp.abs(terms.logs.imag))
    rounding = terms.size * jnp.exp(_log_product(integrand.fewest, terms.logs.real)) * (8 + 2 * phase)
    return jnp.concatenate([sums, rounding.sum(axis=0)[None]])


def _block_gradient(operands: tuple[Integrand, Sensitivity, Array], block: Array) -> Gradient:
    integrand, sensitivity, weights = operands
    turns = _block_turns(integrand, block)
    terms = _terms(integrand, turns)
    moduli = jnp.where(weights[:, None] != 0, weights[:, None] * terms.size * jnp.exp(terms.log_moduli), 0.0)
    rows = Complex(phases.cos_turns(terms.turns), phases.cos_turns(terms.turns - 0.25)).scaled(moduli)
    powers = jnp.concatenate([jnp.ones_like(integrand.powers[:, :1]), integrand.powers], axis=1)
    real, imag = ((powers[:, :, None] * part[:, None]).sum(axis=0) for part in rows)
    # Dividing by the same φ that the terms were made from is right even where it vanishes.
    inverse = Complex(phases.cos_turns(terms.logs.imag[1:]), phases.cos_turns(terms.logs.imag[1:] + 0.25))
    mixtures = Complex(real[1:], imag[1:]).times(inverse.scaled(jnp.exp(-terms.logs.real[1:])))
    return pull_back(integrand.law, sensitivity, turns, terms.spectrum, Complex(real[0], imag[0]), mixtures)
