"""Find sequences of codes that are worth having, on top of searched trees. All functions take one instance.

A useful step lowers the entropy of a pair, so this is a beam search over bands of entropy, from the raw
pairs down to the target. Each band has a few slots for the pairs with the least estimated cost at the target,
and offers every code on every rotation of those.

With a limit on memories there is a second descent, in which pairs compete only with those that need about as
many. It never looks at the limit, so more memories only add to the offers that the menu can take.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpur._codes.library import Library, accepted_weights
from jaxpur._core.checks import target_tolerance, within_target
from jaxpur._menus.families.coded import cost_per_output, memories_with_code
from jaxpur._menus.steps import bell_error
from jaxpur._numerics.loops import chunk_max
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.hulls import ranked_errors
from jaxpur._search.trees import PERMUTATIONS

_BANDS, _LEAST_WIDTH = 48, 0.03
# A Z check trades balanced errors for skewed ones, which the next step removes cheaply. So pairs compete only
# with those whose largest error has a like share.
_SKEWS = (0.55, 0.9)
_SHAPES = len(_SKEWS) + 1
# Pairs that make their offers in one turn.
AT_ONCE, _ROTATIONS = 2 * _SHAPES, len(PERMUTATIONS)
# The upper ends of the classes of memories that a pair will need, and the turns that their descent may take.
_LOADS, _LOAD_TURNS = (4, 5, 6, 7, 9, 12, 16, 21, 28, 40, 60, 90, 150, 300, 800, 3000), 160
# Further memories that a pair is expected to need, for each of its streams.
_AHEAD = 2
# To make offers, a pair must promise less than this share of the cost of any in a lower class.
_LEAST_SAVING = 0.93
# The input of a step may cost this multiple of the cheapest tree that reaches the target.
_COSTLIEST_PART = 1.5
# The polynomials' rounding error in a Bell weight.
_ROUNDING = 4e-15
# A sequence must be this much cheaper than a tree, or the menu would hold DEJMPS steps twice.
_TIE_BREAK = 1 + 1e-6
# What a protocol may be used for. Each kind includes those before it.
MIX, SCHEDULE, ENDLESS = range(3)
NOTHING = np.iinfo(np.int64).max
# The bits of a key that hold a number. The rest keep seven digits of a value.
_NUMBER_BITS = 2**29 - 1


class Pairs(NamedTuple):
    """Kinds of pair, along the last axis. An infinite cost marks an empty place."""

    state: Array  # (4, ...)
    cost: Array
    variance: Array
    memories: Array
    streams: Array


class _Rules(NamedTuple):
    """Who competes with whom in a band: pairs of one class and one shape."""

    classes: int
    class_of: Callable[[Pairs], Array]
    saving: float  # See _LEAST_SAVING.
    turns: int


# Pairs that are made one at a time suit finite pools, so they have a class of their own.
BY_USE = _Rules(2, lambda pairs: (pairs.streams > 1).astype(int), np.inf, _BANDS)
BY_MEMORIES = _Rules(
    len(_LOADS) + 1,
    lambda pairs: sum((pairs.memories + _AHEAD * pairs.streams > load).astype(int) for load in _LOADS),
    _LEAST_SAVING,
    _LOAD_TURNS,
)


class _Beam(NamedTuple):
    """The most promising pairs so far, for each band, class and shape.

    Pairs are numbered: the trees, then the offers by turn, code, place in the turn and rotation.
    """

    keys: Array  # Of their estimated cost and their number.
    pairs: Pairs


class Candidates(NamedTuple):
    """Protocols that the menu may take."""

    number: Array
    error: Array
    cost: Array
    variance: Array
    memories: Array
    outputs: Array
    use: Array


class Descent(NamedTuple):
    turn: Array
    beam: _Beam
    done: Array  # A mask of the beam's pairs that will make no more offers.
    parents: Array  # (turns, AT_ONCE) the numbers of the pairs that made each turn's offers.
    candidates: Candidates  # (turns, codes × AT_ONCE)


def descend(
    codes: Library,
    polynomials: Array,
    rules: _Rules,
    trees: Pairs,
    turns_before: int,
    limit: Array,
    gate_error: Array,
) -> Descent:
    """Band by band, let the beam's pairs make their offers."""
    compete, slots = _competition(rules, trees, limit, gate_error), rules.classes * _SHAPES
    each_turn = len(codes.codes) * AT_ONCE

    def waiting(descent: Descent) -> Array:
        return ((descent.beam.keys < NOTHING) & ~descent.done).reshape(_BANDS, slots)

    def visit(descent: Descent) -> Descent:
        turn, beam, done, parents, candidates = descent
        band = waiting(descent).any(axis=1).argmax()
        ready = waiting(descent)[band] & _promising(
            beam.keys.reshape(_BANDS, -1, _SHAPES)[band], rules.saving
        )
        places = (xp.cumsum(ready)[None] <= np.arange(AT_ONCE)[:, None]).sum(axis=1)
        cells = band * slots + xp.minimum(places, slots - 1)
        inputs = jax.tree.map(lambda leaf: leaf[..., cells], beam.pairs)
        inputs = inputs._replace(cost=xp.where(places < slots, inputs.cost, xp.inf))
        offers = _offers(codes, polynomials, inputs)

        first = len(trees.cost) + (turns_before + turn) * each_turn * _ROTATIONS
        found = _last_steps(codes, inputs, offers, first)
        # Each later band must be left a turn.
        later = ready & (np.arange(slots) > places[-1]) & (rules.turns - turn > _BANDS - band)
        return Descent(
            turn + 1,
            compete(beam, offers, first, band + 1),
            lax.dynamic_update_slice(done, ~later, (band * slots,)),
            at(parents)[turn].set(number_in(beam.keys[cells])),
            jax.tree.map(lambda rows, row: at(rows)[turn].set(row), candidates, found),
        )

    cells, shape = _BANDS * slots, (rules.turns, each_turn)
    empty = Pairs(xp.full((4, cells), 0.25), xp.full(cells, xp.inf), *[xp.ones(cells)] * 3)
    beam = compete(_Beam(xp.full(cells, NOTHING), empty), trees, 0, 0)
    nowhere, ones = xp.zeros(shape, int), xp.ones(shape)
    candidates = Candidates(nowhere, ones, xp.full(shape, xp.inf), ones, ones, ones, nowhere)
    start = Descent(xp.zeros((), int), beam, xp.zeros(cells, bool), nowhere[:, :AT_ONCE], candidates)
    return lax.while_loop(lambda descent: chunk_max(waiting(descent).any()), visit, start)


def _promising(keys: Array, saving: float) -> Array:
    """A flat mask of one band's (classes, shapes) pairs that promise a `saving` on all lower classes."""
    estimate = xp.where(keys < NOTHING, lax.bitcast_convert_type(keys, np.float64), xp.inf)
    is_lower = np.tri(len(keys), k=-1, dtype=bool)[..., None]
    return (estimate < saving * xp.where(is_lower, estimate[None], xp.inf).min(axis=1)).ravel()


def _offers(codes: Library, polynomials: Array, inputs: Pairs) -> Pairs:
    """Each code on each rotation of each of the `inputs`."""
    pairs, outputs = (column[:, None].astype(float) for column in (codes.pairs, codes.blocks.outputs))
    rotated = inputs.state[PERMUTATIONS.T].swapaxes(1, 2).reshape(4, -1)
    weights = xp.maximum(accepted_weights(codes, polynomials, rotated), _ROUNDING / 4)
    success = weights[0] + bell_error(weights)
    cost, variance, memories, streams = (xp.repeat(part, _ROTATIONS)[None] for part in inputs[1:])
    cost, variance = cost_per_output(cost, variance, xp.maximum(1 / success - 1, 0.0), pairs, outputs)
    numbers = cost * _TIE_BREAK, variance, memories_with_code(memories, streams, pairs), streams * outputs
    return Pairs((weights / success[None]).reshape(4, -1), *(part.ravel() for part in numbers))


def _last_steps(codes: Library, inputs: Pairs, offers: Pairs, first: Array) -> Candidates:
    """As a last step, a code is best on the rotation that leaves the least error."""
    error = bell_error(offers.state) + _ROUNDING
    purest = number_in(sort_keys(error, np.arange(len(error))).reshape(-1, _ROTATIONS).min(axis=1))
    outputs = np.repeat(codes.blocks.outputs, AT_ONCE).astype(float)
    use = xp.where(
        xp.tile(inputs.streams > 1, len(codes.codes)), ENDLESS, np.where(outputs > 1, SCHEDULE, MIX)
    )
    cost, variance, memories = (part[purest] for part in offers[1:4])
    return Candidates(first + purest, error[purest], cost, variance, memories, outputs, use)


def _competition(rules: _Rules, trees: Pairs, limit: Array, gate_error: Array) -> Callable[..., _Beam]:
    """A function that lets offers, numbered from `first`, compete for the bands from `first_band` on."""
    # A mix may gain from pairs that pass the target, but a noisy gate leaves an error in any case.
    least = xp.maximum(xp.maximum(limit, target_tolerance(limit)) / 4, gate_error / 16)
    start, end = _progress(
        _entropy(xp.stack([trees.state[:, 0], xp.stack([1 - least, least, 0, 0])], axis=1))
    )
    width = xp.maximum((end - start) / _BANDS, _LEAST_WIDTH)
    reaches = within_target(bell_error(trees.state), limit)
    # The cheapest tree may need too many memories to rule anything out.
    cost_limit = _COSTLIEST_PART * xp.where(reaches & (rules is BY_USE), trees.cost, xp.inf).min()

    def compete(beam: _Beam, offers: Pairs, first: Array, first_band: Array) -> _Beam:
        entropy, numbers = _entropy(offers.state), first + np.arange(len(offers.cost))
        progress, (largest, _, smallest) = _progress(entropy), ranked_errors(offers.state)
        band = xp.clip(xp.floor((progress - start) / width), 0, _BANDS).astype(int)
        shape = sum((largest > skew * bell_error(offers.state)).astype(int) for skew in _SKEWS)
        useful = (band >= first_band) & (progress < end) & (offers.cost < cost_limit)
        cell = xp.where(
            useful, (band * rules.classes + rules.class_of(offers)) * _SHAPES + shape, len(beam.keys)
        )
        estimate = offers.cost * _cost_ahead(entropy, smallest)
        keys = at(beam.keys)[cell].min(sort_keys(estimate, numbers), mode="drop")
        is_new = keys != beam.keys
        winners = xp.where(is_new, number_in(keys) - first, 0)
        return _Beam(
            keys,
            jax.tree.map(
                lambda old, new: xp.where(xp.broadcast_to(is_new, old.shape), new[..., winners], old),
                beam.pairs,
                offers,
            ),
        )

    return compete


def sort_keys(values: Array, numbers: Array) -> Array:
    """Whole numbers in the order of positive `values`, which end in their `numbers`.

    A minimum of these is an argmin that XLA can vectorise and scatter. The values lose their last digits, so
    that ties go to the lowest number and not by a device's rounding.
    """
    return lax.bitcast_convert_type(values, np.int64) & ~_NUMBER_BITS | numbers


def number_in(keys: Array) -> Array:
    return keys & _NUMBER_BITS


def _log(x: Array) -> Array:
    """ln x to five digits, which will do to steer the search. XLA does not vectorise its own in float64."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(float) * math.log(2) + s * (2 + s**2 * (2 / 3 + s**2 * 2 / 5))


def _entropy(state: Array) -> Array:
    """In bits."""
    errors = [xp.maximum(error, 1e-30) for error in ranked_errors(state)]
    total = xp.minimum(sum(errors), 0.999)
    return -(sum(error * _log(error) for error in errors) + (1 - total) * _log(1 - total)) / math.log(2)


def _progress(entropy: Array) -> Array:
    """A scale on which steps are of a like size, though near fidelity 1 each squares the error."""
    return _log(1 + _log(2 / entropy))


def _cost_ahead(entropy: Array, smallest_error: Array) -> Array:
    """Roughly the factor by which purifying will still raise a pair's cost, up to a constant.

    The smallest error counts beyond its entropy, since it is the one that a single check lets through.
    """
    return xp.exp(1.6 * entropy + 0.85 * entropy**3 - 0.2 * _progress(entropy) + 12 * smallest_error)
