"""Pr(total > pool) and Pr(total ≤ pool) for sums of independent costs, with a bound on their error."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.loops import repeat_while
from jaxpur._core.pytree import choose
from jaxpur._tails.circle import Circle, circle_sum
from jaxpur._tails.lattice import Choices, Lattice, lattice_of
from jaxpur._tails.series import series_tails
from jaxpur._tails.tilting import (
    Peel,
    Saddle,
    find_saddle,
    log_chernoff,
    log_peeled,
    log_without,
    power_sum,
    tilt,
)

_LOG_FINEST = math.log(1e-14)
LOG_TRUSTED = math.log(1e-8)
LOG_UNDERFLOW = -720.0
# Stands for log 0, and leaves sums and slopes free of NaN.
LOG_ZERO = -1e300
_MOST_BITS = 50
_ROUNDING = 2.0**-51
# How far above its tail a well-fitted Chernoff bound may lie.
_LOG_LOOSENESS = math.log(1e3)
_STEPS_A_CHOICE = 16


class Effort(NamedTuple):
    """How hard a kernel tries. The last three fields may be traced."""

    block: int  # Angles summed at a time.
    iterations: int  # For the saddle point.
    peels: bool  # Whether it may take the choices apart, deepest first.
    series: bool = False  # Whether it uses power series in place of contours.
    slopes: bool = False  # Whether it is being differentiated, so that even the rarest choice counts.
    steps: Array | int = 2**16  # Blocks and probes that one circle may take.
    # Aliasing and pruning each stay below this share of a tail's Chernoff bound.
    log_tolerance: Array | float = _LOG_FINEST
    # A search needs only to know which side of a threshold it is on, and checks that it does.
    log_search_tolerance: Array | float = _LOG_FINEST

    def resolving(self, deviation: Array) -> "Effort":
        """For a search: a tolerance that tells neighbours apart, where one deviation spans this many."""
        log_tolerance = self.log_search_tolerance - 2 * jnp.log(jnp.fmax(deviation, 1))
        return self._replace(log_tolerance=jnp.maximum(log_tolerance, _LOG_FINEST))


class Question(NamedTuple):
    """Q sums, each of `powers[q, c]` draws from mixture c. The contour is fitted to the first."""

    mixtures: Array  # (C, S), each row summing to 1.
    powers: Array  # (Q, C)
    pool: Array
    # Values below these need only absolute accuracy.
    log_failure_floor: Array | float
    log_success_floor: Array | float


class Tails(NamedTuple):
    log_failure: Array  # (Q,)
    log_success: Array  # (Q,)
    log_error: Array  # (Q,) of both.


def trusted(tails: Tails, question: Question, log_accuracy: Array | float = LOG_TRUSTED) -> Array:
    """Which sums have both tails to a relative accuracy, by default 1e-8."""
    failure = jnp.maximum(tails.log_failure, question.log_failure_floor)
    success = jnp.maximum(tails.log_success, question.log_success_floor)
    return tails.log_error <= log_accuracy + jnp.minimum(failure, success)


def tails_of(choices: Choices, lattice: Lattice, question: Question, effort: Effort, active: Array) -> Tails:
    """Answer a question. `lattice` is that of all its choices."""
    if effort.series:
        *both, fits = series_tails(lattice, question.mixtures, question.powers, question.pool, active)
        logs = jnp.maximum(jnp.log(jnp.stack(both)), LOG_ZERO)
        tails = Tails(logs[0], logs[1], jnp.where(fits, LOG_UNDERFLOW + 2 * LOG_TRUSTED, 0.0))
    elif effort.peels:
        tails = _peel_all(choices, question, effort, active)
    else:
        tails = _layer(lattice, question, None, effort, jnp.where(active, effort.steps, 0)).tails
    # The smaller tail holds the digits of the larger one's logarithm.
    fails_less = tails.log_failure < tails.log_success
    smaller = jnp.where(fails_less, tails.log_failure, tails.log_success)
    larger = jnp.log1p(-jnp.exp(jnp.minimum(smaller, -0.5)))
    return Tails(
        jnp.where(fails_less, smaller, larger), jnp.where(fails_less, larger, smaller), tails.log_error
    )


class _Layer(NamedTuple):
    tails: Tails
    is_last: Array  # Whether the tails cover the rest of the sum too.
    depths: Array  # (S,) each choice's mean cost under the tilt.


class _Peeling(NamedTuple):
    tails: Tails
    mixtures: Array  # What is left, scaled to sum to 1.
    log_mass: Array  # (Q,) of what is left.
    whole: Array  # Whether this turn tries all that is left at once.
    depths: Array
    going: Array


def _peel_all(choices: Choices, question: Question, effort: Effort, active: Array) -> Tails:
    """Try all the choices at once. If that fails, split off the deepest, and go on with the rest."""
    powers = question.powers
    nothing = Tails(*jnp.full((3, len(powers)), LOG_ZERO))

    def step(state: _Peeling, active: Array) -> _Peeling:
        chosen = (state.mixtures > 0).any(axis=0)
        deepest = jnp.arange(len(chosen)) == jnp.argmax(jnp.where(chosen, state.depths, -1.0))
        several = chosen.sum() > 1
        peel = Peel(deepest, several & ~state.whole)
        log_mass = jax.lax.stop_gradient(state.log_mass)
        known = nothing if effort.slopes else state.tails
        part = question._replace(
            mixtures=state.mixtures,
            log_failure_floor=jnp.maximum(question.log_failure_floor, known.log_failure) - log_mass,
            log_success_floor=jnp.maximum(question.log_success_floor, known.log_success) - log_mass,
        )
        trial = state.whole & several
        # The error bound says nothing of a slope, so there a trial serves only to find the depths.
        trial_steps = 1 if effort.slopes else effort.steps * jnp.minimum(chosen.sum(), 64) // 64
        steps = jnp.where(active, jnp.where(trial, trial_steps, effort.steps), 0)
        layer = _layer(lattice_of(choices, chosen, effort.slopes), part, peel, effort, steps)
        tails = Tails(
            *(log_add(old, new + state.log_mass) for old, new in zip(state.tails, layer.tails, strict=True))
        )
        # Splitting cannot beat the tolerance, and takes a circle for each choice.
        good = trusted(tails, question, jnp.maximum(LOG_TRUSTED, effort.log_tolerance + _LOG_LOOSENESS))[0]
        again = trial & (effort.slopes | (~good & (_STEPS_A_CHOICE * chosen.sum() <= effort.steps)))

        rest = jnp.where(deepest, 0.0, state.mixtures)
        left = rest.sum(axis=1, keepdims=True)
        # A mixture with nothing left has no mass; any valid weights can stand in for it.
        rest = jnp.where(left > 0, rest / left, (chosen & ~deepest) / jnp.maximum(chosen.sum() - 1, 1))
        without = jnp.where(left[:, 0] > 0, log_without(state.mixtures, peel), LOG_ZERO / 1e20)
        log_rest = state.log_mass + power_sum(powers, without)
        going = ~layer.is_last & (log_rest[0] > LOG_ZERO / 1e21)
        peeled = _Peeling(tails, rest, log_rest, jnp.ones((), bool), state.depths, going)
        restart = state._replace(whole=jnp.zeros((), bool), depths=layer.depths)
        return choose(again, restart, peeled)

    depths = jnp.zeros(question.mixtures.shape[1])
    start = _Peeling(nothing, question.mixtures, jnp.zeros(len(powers)), jnp.ones((), bool), depths, active)
    return repeat_while(lambda state: state.going, step, start).tails


def _layer(lattice: Lattice, question: Question, peel: Peel | None, effort: Effort, steps: Array) -> _Layer:
    """The tails of the part that `peel` selects, from one contour."""
    mixtures, powers = question.mixtures, question.powers
    slack = lattice.slack(question.pool, powers.sum(axis=1))
    impossible = _least_total(lattice, mixtures, powers, peel) > slack
    log_floor = jnp.min(jnp.asarray(question.log_failure_floor))
    saddle = find_saddle(
        *jax.lax.stop_gradient((lattice, mixtures)),
        lambda _: powers[0],
        slack[0],
        peel,
        jax.lax.stop_gradient(jnp.minimum(log_floor, 0.0)) + 2 * _LOG_FINEST,
        jnp.where((steps > 0) & ~impossible[0], effort.iterations, 0),
    )
    upper = saddle.s > 0
    edges = slack + upper
    shifts = _trial_shifts(saddle, effort)
    tilts = jax.vmap(lambda s: tilt(lattice, mixtures, s, peel))(saddle.s + jnp.where(upper, shifts, -shifts))
    log_bounds = jax.vmap(lambda tilted: log_chernoff(tilted, powers, edges, peel))(tilts)
    tilted, log_bound = jax.tree.map(lambda leaf: leaf[0], (tilts, log_bounds))

    log_mass = log_peeled(mixtures, powers, peel)
    empty = jnp.isneginf(log_mass)
    failure_scale = jnp.maximum(question.log_failure_floor, jnp.where(upper, LOG_ZERO, log_mass))
    success_scale = jnp.maximum(question.log_success_floor, jnp.where(upper, log_mass, LOG_ZERO))
    negligible = log_bound < effort.log_tolerance + jnp.minimum(failure_scale, success_scale)
    wanted = ~(impossible | empty | negligible)
    length = _circle_length(jax.lax.stop_gradient(log_bounds), shifts, wanted, effort)
    if effort.slopes:
        # A slope adds one more retry, however unlikely that is now.
        length += 4 * jnp.max(jnp.where(mixtures > 0, lattice.choices.pick(lattice.choices.least), 0.0))
    fits = (length < 2.0**_MOST_BITS) & (saddle.s != 0)
    bits = jnp.where(fits, jnp.ceil(jnp.log2(jnp.maximum(length, 4.0))), 2.0).astype(jnp.int64)
    circle = Circle(lattice, tilted, powers, edges, wanted, bits, peel, effort.log_tolerance)
    share, finished = circle_sum(circle, effort.block, jnp.where(fits & wanted.any(), steps, 0))

    summed = wanted & finished & (share > 0)
    log_tail = jnp.where(summed, jnp.minimum(log_bound + jnp.log(share), log_mass), LOG_ZERO)
    log_error = jnp.where(wanted & finished, log_bound + effort.log_tolerance + math.log(3), log_bound)
    # A draw far from the pivot has a huge exponent, which cancels only to within its rounding.
    exponent = tilted.log_lift + power_sum(jnp.sign(powers), jnp.abs(tilted.log_mgfs))
    log_error = jnp.where(summed, jnp.maximum(log_error, log_tail + jnp.log(_ROUNDING * exponent)), log_error)
    is_last = jnp.ones((), bool)
    if peel is not None:
        # The rest lies on the far side of the edge if its own Chernoff bound is negligible.
        absent = power_sum(powers, log_without(tilted.shares, peel))
        settled = (absent < 2 * _LOG_FINEST) & (powers.sum(axis=1) > 1) & ~impossible & (saddle.s != 0)
        is_last = ~peel.applies | settled.all()
        log_mass = jnp.where(is_last, 0.0, jnp.where(empty, LOG_ZERO, log_mass))
    gap = log_tail - log_mass
    log_other = jnp.where(gap < 0, log_mass + jnp.log(-jnp.expm1(gap)), LOG_ZERO)
    is_failure = upper & ~impossible
    tails = Tails(
        jnp.where(is_failure, log_tail, log_other),
        jnp.where(is_failure, log_other, log_tail),
        jax.lax.stop_gradient(jnp.where(impossible | empty, LOG_ZERO, jnp.nan_to_num(log_error, nan=0.0))),
    )
    return _Layer(tails, is_last, jax.lax.stop_gradient(tilted.choice_means))


def _least_total(lattice: Lattice, mixtures: Array, powers: Array, peel: Peel | None) -> Array:
    least = jnp.min(jnp.where(mixtures > 0, lattice.offsets, jnp.inf), axis=1)
    total = power_sum(powers, least)
    if peel is None:
        return total
    swaps = jnp.min(jnp.where(peel.choice & (mixtures > 0), lattice.offsets, jnp.inf), axis=1) - least
    return total + jnp.where(peel.applies, jnp.min(jnp.where(powers > 0, swaps, jnp.inf), axis=1), 0.0)


def _trial_shifts(saddle: Saddle, effort: Effort) -> Array:
    """Changes to |s| for bounding the aliases: none, one inwards, then ever smaller ones outwards."""
    ideal = jnp.minimum(jnp.sqrt(-2 * effort.log_tolerance / saddle.variance), 16.0)
    outwards = ideal * 0.3 ** jnp.arange(16.0 if effort.peels else 5.0)
    return jnp.concatenate([jnp.stack([0.0, -jnp.minimum(ideal, jnp.abs(saddle.s))]), outwards])


def _circle_length(log_bounds: Array, shifts: Array, wanted: Array, effort: Effort) -> Array:
    """How many angles make both aliases negligible, by Chernoff bounds on either side of the saddle."""
    lengths = (log_bounds[1:] - log_bounds[0] - effort.log_tolerance) / jnp.abs(shifts[1:, None])
    lengths = jnp.where(jnp.isnan(lengths), jnp.inf, lengths)
    return jnp.max(jnp.where(wanted, jnp.maximum(lengths[0], lengths[1:].min(axis=0)), 0.0))


def log_add(a: Array, b: Array) -> Array:
    """log(e^a + e^b) for finite arguments, with a slope that stays right however large they are."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return jnp.where(high > LOG_ZERO, high + jnp.log1p(jnp.exp(low - high)), LOG_ZERO)
