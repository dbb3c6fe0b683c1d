"""Find sequences of codes that are worth having, on top of searched trees. All functions take one instance.

A useful step lowers the entropy of a pair, so this is a beam search over bands of entropy, from the raw
pairs down to the target. Each band has a few slots for the pairs with the least estimated cost at the target,
and offers every code on every rotation of those. The menu then takes the offers that make the best mixes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpur._codes.library import Library, accepted_weights, enumerators
from jaxpur._core.checks import (
    target_tolerance,
    within_target,
)
from jaxpur._core.pytree import choose
from jaxpur._menus.families.coded import cost_per_output
from jaxpur._menus.steps import bell_error
from jaxpur._numerics.loops import chunk_max
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.frontier import LADDER, ranked_errors
from jaxpur._search.trees import PERMUTATIONS

TREES, SEQUENCES = LADDER, 23
_BANDS, _LEAST_WIDTH = 48, 0.03
# A Z check trades balanced errors for skewed ones, which the next step removes cheaply. So pairs compete only
# with those whose largest error has a like share. Those made one at a time have slots of their own too.
_SKEWS = (0.55, 0.9)
_SHAPES = len(_SKEWS) + 1
_SLOTS, _ROTATIONS = 2 * _SHAPES, len(PERMUTATIONS)
_AFTER_BLOCK = np.arange(_SLOTS) >= _SHAPES
# The input of a step may cost this multiple of the cheapest tree that reaches the target.
_COSTLIEST_PART = 1.5
# The polynomials' rounding error in a Bell weight.
_ROUNDING = 4e-15
# A sequence must be this much cheaper than a tree, or the menu would hold DEJMPS steps twice.
_TIE_BREAK = 1 + 1e-6
# Standard deviations of the cost that a finite pool must cover, for a risk of about 1e-4.
_DEVIATIONS = 3.7
# What a protocol may be used for. Each kind includes those before it.
_MIX, _SCHEDULE, _ENDLESS = range(3)
# What the menu should be good for, most urgent first: a use, the outputs wanted, and a factor on the error.
_PURPOSES = np.array(
    [
        (_ENDLESS, np.inf, 1),
        *((_SCHEDULE, outputs, 1) for outputs in (400, 60, np.inf, 3000, 12, 150, 3)),
        *((_MIX, outputs, 1) for outputs in (np.inf, 100)),
        *((_ENDLESS, np.inf, factor) for factor in (0.5, 2, 0.1, 10)),
    ]
)
_SIMPLEX_STEPS = 3
_NOTHING = np.iinfo(np.int64).max
# The bits of a key that hold a number. The rest keep seven digits of a value.
_NUMBER_BITS = 2**29 - 1


class Pairs(NamedTuple):
    """Kinds of pair, along the last axis. An infinite cost marks an empty place."""

    state: Array  # (4, ...)
    cost: Array
    variance: Array


class Sequences(NamedTuple):
    """Steps in an order in which inputs come first."""

    source: Array  # (SEQUENCES,) a tree, or TREES + an earlier step.
    rotation: Array  # Its index in ROTATIONS.
    code: Array  # Its index in the library.


class _Beam(NamedTuple):
    """The most promising pairs so far, for each band and slot.

    Pairs are numbered: the trees, then the offers by band, code, slot and rotation.
    """

    keys: Array  # Of their estimated cost and their number.
    pairs: Pairs


class _Candidates(NamedTuple):
    """Protocols that the menu may take."""

    number: Array
    error: Array
    cost: Array
    variance: Array


def best_sequences(codes: Library, trees: Pairs, limit: Array, *noise: Array) -> Sequences:
    """The steps that best extend the `trees` for a mean error of `limit`."""
    parents, candidates = _descend(codes, trees, limit, *noise)
    offers_shape = _BANDS, len(codes.codes), _SLOTS, _ROTATIONS

    def unpack(number: Array) -> Sequences:
        band, code, slot, rotation = xp.unravel_index(xp.maximum(number - TREES, 0), offers_shape)
        return Sequences(xp.where(number < TREES, 0, parents[band, slot]), rotation, code)

    wanted = candidates.number[_best_for_each_purpose(codes, candidates, limit)]
    _, lineages = lax.scan(lambda number, _: (unpack(number).source, number), wanted, length=SEQUENCES + 1)

    def add(chosen: Array, lineage: Array) -> tuple[Array, None]:
        new = (lineage >= TREES) & (lineage[:, None] != chosen[None]).all(axis=1)
        places = (chosen < _NOTHING).sum() + xp.cumsum(new) - 1
        fits = places[-1] < SEQUENCES
        return at(chosen)[xp.where(new & fits, places, SEQUENCES)].set(lineage, mode="drop"), None

    # An offer has a higher number than the pairs that it takes.
    chosen = xp.sort(lax.scan(add, xp.full(SEQUENCES, _NOTHING), lineages.T)[0])
    source, rotation, code = unpack(xp.where(chosen < _NOTHING, chosen, 0))
    source = xp.where(source < TREES, source, TREES + (chosen[None] < source[:, None]).sum(axis=1))
    # Spare places show the smallest codes on the cheapest trees.
    spare_source, spare_code = xp.divmod(xp.cumsum(chosen == _NOTHING), len(codes.codes))
    return choose(
        chosen < _NOTHING, Sequences(source, rotation, code), Sequences(spare_source, 0, spare_code)
    )


def _descend(codes: Library, trees: Pairs, limit: Array, *noise: Array) -> tuple[Array, _Candidates]:
    """The number of the pair in each band and slot; and the trees, then each code on each of those pairs."""
    polynomials = enumerators(codes, *noise)
    pairs, outputs = (column[:, None].astype(float) for column in (codes.pairs, codes.blocks.outputs))
    from_block = (np.repeat(_AFTER_BLOCK, _ROTATIONS)[None] | (outputs > 1)).ravel()
    compete = _competition(trees, limit, noise[0])

    def visit(descent: tuple[Array, _Beam, _Candidates]) -> tuple[Array, _Beam, _Candidates]:
        band, beam, candidates = descent
        state, *cost = (lax.dynamic_slice_in_dim(part, band * _SLOTS, _SLOTS, -1) for part in beam.pairs)
        rotated = state[PERMUTATIONS.T].swapaxes(1, 2).reshape(4, -1)
        weights = xp.maximum(accepted_weights(codes, polynomials, rotated), _ROUNDING / 4)
        success = weights[0] + bell_error(weights)
        mean, variance = (xp.repeat(part, _ROTATIONS)[None] for part in cost)
        mean, variance = cost_per_output(mean, variance, xp.maximum(1 / success - 1, 0.0), pairs, outputs)
        offers = Pairs((weights / success[None]).reshape(4, -1), mean.ravel() * _TIE_BREAK, variance.ravel())
        first, error = TREES + band * len(from_block), bell_error(offers.state) + _ROUNDING

        # As a last step, a code is best on the rotation that leaves the least error.
        purest = _number(_keys(error, np.arange(len(error))).reshape(-1, _ROTATIONS).min(axis=1))
        found = _Candidates(first + purest, error[purest], offers.cost[purest], offers.variance[purest])
        candidates = jax.tree.map(lambda rows, row: at(rows)[band].set(row), candidates, found)

        beam = compete(beam, offers, first, from_block, band + 1)
        bands = np.arange(len(beam.keys)) // _SLOTS
        left = xp.where((beam.keys < _NOTHING) & (bands > band), _BANDS - bands, 0).max()
        # Empty bands are skipped, by all the searches that run side by side.
        return _BANDS - chunk_max(left), beam, candidates

    cells, shape = _BANDS * _SLOTS, (_BANDS, len(from_block) // _ROTATIONS)
    empty = Pairs(xp.full((4, cells), 0.25), xp.full(cells, xp.inf), xp.zeros(cells))
    beam = compete(_Beam(xp.full(cells, _NOTHING), empty), trees, 0, np.False_, 0)
    candidates = _Candidates(xp.zeros(shape, int), xp.ones(shape), xp.full(shape, xp.inf), xp.zeros(shape))
    _, beam, candidates = lax.while_loop(
        lambda descent: descent[0] < _BANDS, visit, (xp.zeros((), int), beam, candidates)
    )
    of_trees = _Candidates(xp.arange(TREES), bell_error(trees.state), trees.cost, trees.variance)
    candidates = jax.tree.map(lambda first, rest: xp.concatenate([first, rest.ravel()]), of_trees, candidates)
    return _number(beam.keys).reshape(_BANDS, _SLOTS), candidates


def _competition(trees: Pairs, limit: Array, gate_error: Array) -> Callable[..., _Beam]:
    """A function that lets offers, numbered from `first`, compete for the bands from `first_band` on."""
    # A mix may gain from pairs that pass the target, but a noisy gate leaves an error in any case.
    least = xp.maximum(xp.maximum(limit, target_tolerance(limit)) / 4, gate_error / 16)
    start, end = _progress(
        _entropy(xp.stack([trees.state[:, 0], xp.stack([1 - least, least, 0, 0])], axis=1))
    )
    width = xp.maximum((end - start) / _BANDS, _LEAST_WIDTH)
    cost_limit = (
        _COSTLIEST_PART * xp.where(within_target(bell_error(trees.state), limit), trees.cost, xp.inf).min()
    )

    def compete(beam: _Beam, offers: Pairs, first: Array, from_block: Array, first_band: Array) -> _Beam:
        entropy, numbers = _entropy(offers.state), first + np.arange(len(offers.cost))
        progress, (largest, _, smallest) = _progress(entropy), ranked_errors(offers.state)
        band = xp.clip(xp.floor((progress - start) / width), 0, _BANDS).astype(int)
        shape = sum((largest > skew * bell_error(offers.state)).astype(int) for skew in _SKEWS)
        useful = (band >= first_band) & (progress < end) & (offers.cost < cost_limit)
        cell = xp.where(useful, band * _SLOTS + shape + xp.where(from_block, _SHAPES, 0), len(beam.keys))
        estimate = offers.cost * _cost_ahead(entropy, smallest)
        keys = at(beam.keys)[cell].min(_keys(estimate, numbers), mode="drop")
        is_new = keys != beam.keys
        winners = xp.where(is_new, _number(keys) - first, 0)
        return _Beam(
            keys,
            jax.tree.map(
                lambda old, new: xp.where(xp.broadcast_to(is_new, old.shape), new[..., winners], old),
                beam.pairs,
                offers,
            ),
        )

    return compete


def _best_for_each_purpose(codes: Library, candidates: _Candidates, limit: Array) -> Array:
    """Places among the candidates: the two of each purpose's best mix, and then its best single protocol."""
    _, error, cost, variance = candidates
    outputs, after_block = np.broadcast_arrays(codes.blocks.outputs[:, None], _AFTER_BLOCK)
    use = np.select([after_block, outputs > 1], [_ENDLESS, _SCHEDULE], _MIX)
    outputs, use = (
        np.concatenate([np.full(TREES, of_trees), np.tile(of_offers.ravel(), _BANDS)]).astype(float)
        for of_trees, of_offers in ((1, outputs), (_MIX, use))
    )
    places, deviation = xp.arange(len(cost)), xp.sqrt(variance)

    def least(values: Array) -> Array:
        return _number(_keys(values, places).min())

    def best(purpose: Array) -> Array:
        widest_use, wanted, factor = purpose
        allowed = (use <= widest_use) & xp.isfinite(cost + variance)
        # The pool for each wanted output: with a margin for chance, and for half a block too many.
        price = cost * (1 + (outputs - 1) / (2 * wanted)) + _DEVIATIONS * deviation / xp.sqrt(wanted)
        price = xp.where(allowed, price, xp.inf)
        # Out of reach, the menu gathers round the best fidelity instead.
        level = xp.maximum(factor * limit + target_tolerance(limit), xp.where(allowed, error, 1.0).min())
        excess = error - level

        def partner(end: Array, _: None) -> tuple[Array, Array]:
            """The other end of the cheapest mix with this one: a step of the simplex method."""
            across = (excess > 0) != (excess[end] > 0)
            mixed = (price * xp.abs(excess[end]) + price[end] * xp.abs(excess)) / xp.abs(excess - excess[end])
            mixed = xp.where(across & allowed, mixed, xp.inf)
            other = least(xp.where((places == end) & (excess <= 0), price, mixed))
            return other, other

        single = least(xp.where(excess <= 0, price, xp.inf))
        _, ends = lax.scan(partner, single, length=2 * _SIMPLEX_STEPS)
        return xp.stack([ends[-1], ends[-2], single])

    found = lax.map(best, xp.asarray(_PURPOSES))
    at_target = _PURPOSES[:, 2] == 1
    return xp.concatenate([found[at_target, :2].ravel(), found[at_target, 2], found[~at_target, :2].ravel()])


def _keys(values: Array, numbers: Array) -> Array:
    """Whole numbers in the order of positive `values`, which end in their `numbers`.

    A minimum of these is an argmin that XLA can vectorise and scatter. The values lose their last digits, so
    that ties go to the lowest number and not by a device's rounding.
    """
    return lax.bitcast_convert_type(values, np.int64) & ~_NUMBER_BITS | numbers


def _number(keys: Array) -> Array:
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
