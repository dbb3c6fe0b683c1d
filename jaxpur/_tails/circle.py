"""The sum round the tilted circle, which skips only arcs that a bound shows to be negligible."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core import phases
from jaxpur._core.boundary import Array
from jaxpur._core.loops import repeat_while
from jaxpur._core.phases import Complex, compound
from jaxpur._tails.lattice import Lattice
from jaxpur._tails.tilting import Peel, Tilt, log_peeled_bound, log_without, power_sum

_ARC_BITS = 5
# The dropped terms add up to at most about ten times the largest |φ|^M among them.
_LOG_TERMS = math.log(10)


class Circle(NamedTuple):
    """Q sums of tilted costs, each with `powers[q, c]` draws from mixture c, at 2^bits angles."""

    lattice: Lattice
    tilted: Tilt
    powers: Array  # (Q, C)
    edges: Array  # (Q,) where each tail starts.
    wanted: Array  # (Q,)
    bits: Array
    peel: Peel | None
    log_tolerance: Array | float


class _Walk(NamedTuple):
    position: Array  # The first angle that is neither summed nor ruled out.
    reach: Array  # How many angles the next arcs try to rule out.
    steps_left: Array


def circle_sum(circle: Circle, block: int, steps: Array) -> tuple[Array, Array]:
    """Each tail as a share of its Chernoff bound, and whether the walk ended within `steps`."""
    half = 1 << (circle.bits - 1)

    def unfinished(walk: _Walk) -> Array:
        return (walk.position <= half) & (walk.steps_left > 0)

    def skip(state: tuple[_Walk, Array], _: Array) -> tuple[_Walk, Array]:
        walk = state[0]
        # Narrow arcs near the last peak, and wide ones far from it.
        arc = jnp.arange(2**_ARC_BITS + 1)
        ends = walk.position + arc + (jnp.minimum(walk.reach, half - walk.position) * arc**2 >> 2 * _ARC_BITS)
        starts, widths = ends[:-1], jnp.diff(ends)
        blocked = ~_negligible(circle, starts, widths) & (starts <= half)
        position = jnp.min(jnp.where(blocked, starts, ends[-1]))
        width = jnp.max(jnp.where(starts == position, widths, 0))
        reach = jnp.minimum(8 * jnp.where(blocked.any(), jnp.maximum(width, block), walk.reach), half)
        return _Walk(position, reach, walk.steps_left - 1), ~blocked.any() | (width > block // 2)

    def add_block(state: tuple[_Walk, Array], active: Array) -> tuple[_Walk, Array]:
        walk, total = state
        sums, log_last = _block_sums(circle, walk.position + jnp.arange(block), half)
        walk = _Walk(walk.position + block, walk.reach, walk.steps_left - 1)
        # While the terms are still large, an arc is unlikely to be ruled out.
        fading = log_last < circle.log_tolerance
        worth_probing = active & (fading | ~circle.wanted[0]) & (walk.position + block <= half)
        return repeat_while(lambda state: state[1] & unfinished(state[0]), skip, (walk, worth_probing))[
            0
        ], total + sums

    start = (_Walk(jnp.zeros_like(half), half, steps), jnp.zeros(len(circle.powers)))
    walk, total = repeat_while(lambda state: unfinished(state[0]), add_block, start)
    return total / (2 * half), walk.position > half


def _turns(count: Array, angles: Array) -> Array:
    """`count` times each angle, in [-1/2, 1/2). Angles are in 2^-64 turns, so overflow reduces it exactly."""
    return (count.astype(jnp.int64)[..., None] * angles).astype(jnp.float64) * 2.0**-64


def _mix(weights: Array, rows: Array) -> Array:
    """weights @ rows, written out when it is short so that it fuses."""
    if len(rows) > 4:
        return weights @ rows
    return sum(weights[:, k, None] * rows[k] for k in range(len(rows)))


def _modulus_bound(value: Complex, variance: Array, half_width: Array) -> Array:
    """The most |φ| can be on an arc, from φ - 1 at its middle: sqrt(1 - |φ|²) has slope at most σ."""
    distance = jnp.sqrt(jnp.maximum(-phases.squared_modulus_minus_one(value), 0.0))
    return jnp.sqrt(jnp.maximum(1 - jnp.maximum(distance - jnp.sqrt(variance) * half_width, 0.0) ** 2, 0.0))


def _choice_waves(circle: Circle, angles: Array, half_width: Array | None) -> tuple[Complex, Array]:
    """φ - 1 for each choice's tilted cost less the pivot, and a bound on |φ| within `half_width` radians."""
    choices, tilted = circle.lattice.choices, circle.tilted

    def node(k: Array, inputs: list[tuple[Complex, Array]]) -> tuple[Complex, Array]:
        odds = tilted.odds[k]
        once = functools.reduce(compound, [value for value, _ in inputs])
        retry = compound(once, phases.rotation_minus_one(_turns(choices.least[k], angles))).scaled(odds)
        value = once.plus(retry).over(Complex(1 - retry.real, -retry.imag))
        if half_width is None:
            return value, None
        inherited = math.prod(bound for _, bound in inputs)
        own = _modulus_bound(value, tilted.node_variances[k], half_width)
        return value, jnp.minimum(own, inherited / (1 + odds * (1 - inherited)))

    zeros = jnp.zeros(angles.shape)
    empty = (Complex(zeros, zeros), None if half_width is None else zeros + 1)
    values, bounds = jax.tree.map(choices.pick, circle.lattice.fold(node, empty))
    shift = phases.rotation_minus_one(_turns(circle.lattice.offsets - tilted.pivot, angles))
    return compound(values, shift), bounds


def _mixture_waves(circle: Circle, waves: Complex) -> Complex:
    return Complex(_mix(circle.tilted.shares, waves.real), _mix(circle.tilted.shares, waves.imag))


def _block_sums(circle: Circle, index: Array, half: Array) -> tuple[Array, Array]:
    """The sums over some angles, and log |φ|^M of the first sum at the last of them."""
    angles = index << (64 - circle.bits)
    waves, _ = _choice_waves(circle, angles, None)
    mixed = _mixture_waves(circle, waves)
    logs = phases.log_one_plus(mixed)

    # Dividing by 1 - e^(-|s| ∓ iθ) turns probabilities into tails.
    s, one = circle.tilted.s, jnp.ones(())
    spin = phases.rotation_minus_one(-jnp.sign(s) * _turns(one, angles))
    pole = compound(Complex(jnp.expm1(-jnp.abs(s)), 0.0), spin)
    # The lower half of the circle mirrors the upper.
    count = jnp.where(index > half, 0.0, jnp.where((index == 0) | (index == half), 1.0, 2.0))
    size = count / jnp.sqrt(pole.real**2 + pole.imag**2)
    slack = circle.edges - circle.powers.sum(axis=1) * circle.tilted.pivot
    turns = -_turns(slack, angles) - phases.angle_turns(-pole.real, -pole.imag)
    log_last = power_sum(circle.powers[0], logs.real[:, -1])
    if circle.peel is None:
        return _real_sums(circle.powers, logs, size, turns), log_last
    part = _peeled_part(circle, circle.peel, waves, mixed)
    log_last = jnp.where(circle.peel.applies, -jnp.inf, log_last)
    return _powered(circle.powers, logs, size, turns).times(part).real.sum(axis=1), log_last


def _powered(powers: Array, logs: Complex, size: Array, turns: Array) -> Complex:
    """size × e^(2πi turns) × Π φ^power."""
    turns += _mix(powers, logs.imag)
    unit = Complex(phases.cos_turns(turns), phases.cos_turns(turns - 0.25))
    return unit.scaled(size * jnp.exp(_mix(powers, logs.real)))


@jax.custom_jvp
def _real_sums(powers: Array, logs: Complex, size: Array, turns: Array) -> Array:
    return _powered(powers, logs, size, turns).real.sum(axis=1)


@_real_sums.defjvp
def _real_sums_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Only `logs` moves. As matrix products, many directions cost little more than one.
    terms, d_logs = _powered(*primals), tangents[1]
    slopes = terms.real @ d_logs.real.T - 2 * math.pi * terms.imag @ d_logs.imag.T
    return terms.real.sum(axis=1), (primals[0] * slopes).sum(axis=1)


def _peeled_part(circle: Circle, peel: Peel, waves: Complex, mixed: Complex) -> Complex:
    """1 - Π (1 - share φ_peeled / φ)^power, without cancellation, over its value at angle 0."""
    shares = circle.tilted.shares
    real, imag = (jnp.where(peel.choice[:, None], part, 0.0).sum(axis=0) for part in waves)
    whole = Complex(jnp.where(1 + mixed.real == 0, 1e-100, 1 + mixed.real), mixed.imag)
    share = jnp.where(peel.choice, shares, 0.0).sum(axis=1, keepdims=True)
    ratios = Complex(1 + real, imag).over(whole).scaled(-share)
    logs = phases.log_one_plus(ratios)
    turns = _mix(circle.powers, logs.imag)
    growth = Complex(jnp.expm1(jnp.minimum(_mix(circle.powers, logs.real), 300.0)), 0.0)
    part = compound(growth, phases.rotation_minus_one(turns - jnp.round(turns)))
    # A single draw needs no logarithm, which would lose the slope where the other choices vanish.
    single = circle.powers.sum(axis=1, keepdims=True) == 1
    part = Complex(
        *(
            jnp.where(single, _mix(circle.powers, ratio), many)
            for ratio, many in zip(ratios, part, strict=True)
        )
    )
    part = part.scaled(-jnp.exp(-log_peeled_bound(circle.tilted, circle.powers, peel))[:, None])
    return Complex(jnp.where(peel.applies, part.real, 1.0), jnp.where(peel.applies, part.imag, 0.0))


def _negligible(circle: Circle, starts: Array, widths: Array) -> Array:
    """Whether every wanted term is negligible at each of `widths` angles from each start."""
    circle = jax.lax.stop_gradient(circle)
    tilted, peel = circle.tilted, circle.peel
    angles = (2 * starts + widths - 1) << (63 - circle.bits)
    half_width = (widths - 1) * (math.pi / (1 << circle.bits))
    waves, bounds = _choice_waves(circle, angles, half_width)
    own = _modulus_bound(_mixture_waves(circle, waves), tilted.variances[:, None], half_width)
    modulus = jnp.minimum(own, _mix(tilted.shares, bounds))
    log_bound = _mix(circle.powers, _log(modulus))
    if peel is not None:
        peeled = _mix(jnp.where(peel.choice, tilted.shares, 0.0), bounds)
        rest = jnp.minimum(_mix(jnp.where(peel.choice, 0.0, tilted.shares), bounds), modulus + peeled)
        # Expand the powers and bound each product that holds the peeled choice; or bound the two ends.
        without = jnp.log1p(-jnp.minimum(peeled / (rest + peeled + 1e-300), 1 - 1e-16))
        expanded = _mix(circle.powers, _log(rest + peeled)) + _log(-jnp.expm1(_mix(circle.powers, without)))
        ends = jnp.logaddexp(log_bound, power_sum(circle.powers, log_without(tilted.shares, peel))[:, None])
        relative = jnp.minimum(expanded, ends) - log_peeled_bound(tilted, circle.powers, peel)[:, None]
        log_bound = jnp.where(peel.applies, relative, log_bound)
    return ((log_bound < circle.log_tolerance - _LOG_TERMS) | ~circle.wanted[:, None]).all(axis=0)


def _log(value: Array) -> Array:
    return phases.log1p(value - 1, jnp.maximum(value, 1e-300))
