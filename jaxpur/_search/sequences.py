"""Find sequences of codes that are worth having, on top of searched trees. All functions take one instance.

A useful step lowers the entropy of a pair, so this is a beam search over bands of entropy, from the raw
pairs down to the target. Each band has a few slots for the pairs with the least estimated cost at the target,
and offers every code on every rotation of those. The menu then takes the offers that make the best mixes.

With a limit on memories there is a second descent, in which pairs compete only with those that need about as
many. It never looks at the limit, so more memories only add to the offers that the menu can take.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpur._codes.library import Library, accepted_weights, enumerators
from jaxpur._core.checks import target_tolerance, within_target
from jaxpur._core.pytree import choose
from jaxpur._menus.families.coded import cost_per_output, memories_with_code
from jaxpur._menus.steps import bell_error
from jaxpur._numerics.loops import chunk_max
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.frontier import LADDER, ranked_errors
from jaxpur._search.trees import PERMUTATIONS

TREES, SEQUENCES = LADDER, 23
_BANDS, _LEAST_WIDTH = 48, 0.03
# A Z check trades balanced errors for skewed ones, which the next step removes cheaply. So pairs compete only
# with those whose largest error has a like share.
_SKEWS = (0.55, 0.9)
_SHAPES = len(_SKEWS) + 1
# Pairs that make their offers in one turn.
_AT_ONCE, _ROTATIONS = 2 * _SHAPES, len(PERMUTATIONS)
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
    memories: Array
    streams: Array


class Sequences(NamedTuple):
    """Steps in an order in which inputs come first."""

    source: Array  # (SEQUENCES,) a tree, or the number of trees + an earlier step.
    rotation: Array  # Its index in ROTATIONS.
    code: Array  # Its index in the library.


class _Rules(NamedTuple):
    """Who competes with whom in a band: pairs of one class and one shape."""

    classes: int
    class_of: Callable[[Pairs], Array]
    saving: float  # See _LEAST_SAVING.
    turns: int


# Pairs that are made one at a time suit finite pools, so they have a class of their own.
_BY_USE = _Rules(2, lambda pairs: (pairs.streams > 1).astype(int), np.inf, _BANDS)
_BY_MEMORIES = _Rules(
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


class _Candidates(NamedTuple):
    """Protocols that the menu may take."""

    number: Array
    error: Array
    cost: Array
    variance: Array
    memories: Array
    outputs: Array
    use: Array


class _Descent(NamedTuple):
    turn: Array
    beam: _Beam
    done: Array  # A mask of the beam's pairs that will make no more offers.
    parents: Array  # (turns, _AT_ONCE) the numbers of the pairs that made each turn's offers.
    candidates: _Candidates  # (turns, codes × _AT_ONCE)


def best_sequences(codes: Library, trees: Pairs, limit: Array, *noise: Array) -> Sequences:
    """The steps that best extend the `trees` for a mean error of `limit`."""
    descent = _descend(codes, enumerators(codes, *noise), _BY_USE, trees, 0, limit, noise[0])
    steps, found, _ = _best_steps(codes, trees, [descent], limit, np.inf)
    # Spare places show the smallest codes on the cheapest trees.
    spare_source, spare_code = xp.divmod(xp.cumsum(~found), len(codes.codes))
    return choose(found, steps, Sequences(spare_source, 0, spare_code))


def best_fitting_sequences(
    codes: Library, trees: Pairs, on_free_menu: Array, limit: Array, memories: Array, *noise: Array
) -> tuple[Sequences, Array]:
    """Likewise within `memories`; and the trees that the best mixes need, the most urgent first.

    The trees `on_free_menu` are those of a search without a limit, whose sequences are thus found too.
    """
    polynomials, free = (
        enumerators(codes, *noise),
        trees._replace(cost=xp.where(on_free_menu, trees.cost, xp.inf)),
    )
    descents = [
        _descend(codes, polynomials, _BY_USE, free, 0, limit, noise[0]),
        _descend(codes, polynomials, _BY_MEMORIES, trees, _BY_USE.turns, limit, noise[0]),
    ]
    steps, found, sources = _best_steps(codes, trees, descents, limit, memories)
    spare_code = xp.cumsum(~found) % (codes.pairs.astype(float) <= memories).sum()
    return choose(found, steps, Sequences(0, 0, spare_code)), sources


def _best_steps(
    codes: Library, trees: Pairs, descents: list[_Descent], limit: Array, memories: Array | float
) -> tuple[Sequences, Array, Array]:
    """The steps of the best candidates; a mask of the places that they fill; and the trees that they need."""
    count, parents = len(trees.cost), xp.concatenate([descent.parents for descent in descents])
    of_trees = _Candidates(
        xp.arange(count), bell_error(trees.state), *trees[1:4], xp.ones(count), xp.full(count, _MIX)
    )
    candidates = jax.tree.map(
        lambda *parts: xp.concatenate([part.ravel() for part in parts]),
        of_trees,
        *(descent.candidates for descent in descents),
    )
    candidates = candidates._replace(cost=xp.where(candidates.memories <= memories, candidates.cost, xp.inf))
    offers_shape = len(parents), len(codes.codes), _AT_ONCE, _ROTATIONS

    def unpack(number: Array) -> Sequences:
        turn, code, place, rotation = xp.unravel_index(xp.maximum(number - count, 0), offers_shape)
        return Sequences(xp.where(number < count, number, parents[turn, place]), rotation, code)

    wanted = candidates.number[_best_for_each_purpose(candidates, limit)]
    roots, lineages = lax.scan(
        lambda number, _: (unpack(number).source, number), wanted, length=SEQUENCES + 1
    )

    def add(chosen: Array, lineage: Array) -> tuple[Array, None]:
        new = (lineage >= count) & (lineage[:, None] != chosen[None]).all(axis=1)
        places = (chosen < _NOTHING).sum() + xp.cumsum(new) - 1
        fits = places[-1] < SEQUENCES
        return at(chosen)[xp.where(new & fits, places, SEQUENCES)].set(lineage, mode="drop"), None

    # An offer has a higher number than the pairs that it takes.
    chosen = xp.sort(lax.scan(add, xp.full(SEQUENCES, _NOTHING), lineages.T)[0])
    source, rotation, code = unpack(xp.where(chosen < _NOTHING, chosen, 0))
    source = xp.where(source < count, source, count + (chosen[None] < source[:, None]).sum(axis=1))
    return Sequences(source, rotation, code), chosen < _NOTHING, xp.where(roots < count, roots, 0)


def _descend(
    codes: Library,
    polynomials: Array,
    rules: _Rules,
    trees: Pairs,
    turns_before: int,
    limit: Array,
    gate_error: Array,
) -> _Descent:
    """Band by band, let the beam's pairs make their offers."""
    compete, slots = _competition(rules, trees, limit, gate_error), rules.classes * _SHAPES
    each_turn = len(codes.codes) * _AT_ONCE

    def waiting(descent: _Descent) -> Array:
        return ((descent.beam.keys < _NOTHING) & ~descent.done).reshape(_BANDS, slots)

    def visit(descent: _Descent) -> _Descent:
        turn, beam, done, parents, candidates = descent
        band = waiting(descent).any(axis=1).argmax()
        ready = waiting(descent)[band] & _promising(
            beam.keys.reshape(_BANDS, -1, _SHAPES)[band], rules.saving
        )
        places = (xp.cumsum(ready)[None] <= np.arange(_AT_ONCE)[:, None]).sum(axis=1)
        cells = band * slots + xp.minimum(places, slots - 1)
        inputs = jax.tree.map(lambda leaf: leaf[..., cells], beam.pairs)
        inputs = inputs._replace(cost=xp.where(places < slots, inputs.cost, xp.inf))
        offers = _offers(codes, polynomials, inputs)

        first = len(trees.cost) + (turns_before + turn) * each_turn * _ROTATIONS
        found = _last_steps(codes, inputs, offers, first)
        # Each later band must be left a turn.
        later = ready & (np.arange(slots) > places[-1]) & (rules.turns - turn > _BANDS - band)
        return _Descent(
            turn + 1,
            compete(beam, offers, first, band + 1),
            lax.dynamic_update_slice(done, ~later, (band * slots,)),
            at(parents)[turn].set(_number(beam.keys[cells])),
            jax.tree.map(lambda rows, row: at(rows)[turn].set(row), candidates, found),
        )

    cells, shape = _BANDS * slots, (rules.turns, each_turn)
    empty = Pairs(xp.full((4, cells), 0.25), xp.full(cells, xp.inf), *[xp.ones(cells)] * 3)
    beam = compete(_Beam(xp.full(cells, _NOTHING), empty), trees, 0, 0)
    nowhere, ones = xp.zeros(shape, int), xp.ones(shape)
    candidates = _Candidates(nowhere, ones, xp.full(shape, xp.inf), ones, ones, ones, nowhere)
    start = _Descent(xp.zeros((), int), beam, xp.zeros(cells, bool), nowhere[:, :_AT_ONCE], candidates)
    return lax.while_loop(lambda descent: chunk_max(waiting(descent).any()), visit, start)


def _promising(keys: Array, saving: float) -> Array:
    """A flat mask of one band's (classes, shapes) pairs that promise a `saving` on all lower classes."""
    estimate = xp.where(keys < _NOTHING, lax.bitcast_convert_type(keys, np.float64), xp.inf)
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


def _last_steps(codes: Library, inputs: Pairs, offers: Pairs, first: Array) -> _Candidates:
    """As a last step, a code is best on the rotation that leaves the least error."""
    error = bell_error(offers.state) + _ROUNDING
    purest = _number(_keys(error, np.arange(len(error))).reshape(-1, _ROTATIONS).min(axis=1))
    outputs = np.repeat(codes.blocks.outputs, _AT_ONCE).astype(float)
    use = xp.where(
        xp.tile(inputs.streams > 1, len(codes.codes)), _ENDLESS, np.where(outputs > 1, _SCHEDULE, _MIX)
    )
    cost, variance, memories = (part[purest] for part in offers[1:4])
    return _Candidates(first + purest, error[purest], cost, variance, memories, outputs, use)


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
    cost_limit = _COSTLIEST_PART * xp.where(reaches & (rules is _BY_USE), trees.cost, xp.inf).min()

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


def _best_for_each_purpose(candidates: _Candidates, limit: Array) -> Array:
    """Places among the candidates: the two of each purpose's best mix, and then its best single protocol."""
    _, error, cost, variance, _, outputs, use = candidates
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
