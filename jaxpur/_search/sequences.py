"""Choose the sequences of codes that make the best mixes, for a menu. All functions take one instance."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpur._codes.library import Library, enumerators
from jaxpur._core.checks import target_tolerance
from jaxpur._core.pytree import choose
from jaxpur._menus.steps import bell_error
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._search.descent import (
    AT_ONCE,
    BY_MEMORIES,
    BY_USE,
    ENDLESS,
    MIX,
    NOTHING,
    SCHEDULE,
    Candidates,
    Descent,
    Pairs,
    descend,
    number_in,
    sort_keys,
)
from jaxpur._search.hulls import LADDER
from jaxpur._search.trees import PERMUTATIONS

TREES, SEQUENCES = LADDER, 23
# Standard deviations of the cost that a finite pool must cover, for a risk of about 1e-4.
_DEVIATIONS = 3.7
# What the menu should be good for, most urgent first: a use, the outputs wanted, and a factor on the error.
_PURPOSES = np.array(
    [
        (ENDLESS, np.inf, 1),
        *((SCHEDULE, outputs, 1) for outputs in (400, 60, np.inf, 3000, 12, 150, 3)),
        *((MIX, outputs, 1) for outputs in (np.inf, 100)),
        *((ENDLESS, np.inf, factor) for factor in (0.5, 2, 0.1, 10)),
    ]
)
_SIMPLEX_STEPS = 3


class Sequences(NamedTuple):
    """Steps in an order in which inputs come first."""

    source: Array  # (SEQUENCES,) a tree, or the number of trees + an earlier step.
    rotation: Array  # Its index in ROTATIONS.
    code: Array  # Its index in the library.


def best_sequences(codes: Library, trees: Pairs, limit: Array, *noise: Array) -> Sequences:
    """The steps that best extend the `trees` for a mean error of `limit`."""
    descent = descend(codes, enumerators(codes, *noise), BY_USE, trees, 0, limit, noise[0])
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
        descend(codes, polynomials, BY_USE, free, 0, limit, noise[0]),
        descend(codes, polynomials, BY_MEMORIES, trees, BY_USE.turns, limit, noise[0]),
    ]
    steps, found, sources = _best_steps(codes, trees, descents, limit, memories)
    spare_code = xp.cumsum(~found) % (codes.pairs.astype(float) <= memories).sum()
    return choose(found, steps, Sequences(0, 0, spare_code)), sources


def _best_steps(
    codes: Library, trees: Pairs, descents: list[Descent], limit: Array, memories: Array | float
) -> tuple[Sequences, Array, Array]:
    """The steps of the best candidates; a mask of the places that they fill; and the trees that they need."""
    count, parents = len(trees.cost), xp.concatenate([descent.parents for descent in descents])
    of_trees = Candidates(
        xp.arange(count), bell_error(trees.state), *trees[1:4], xp.ones(count), xp.full(count, MIX)
    )
    candidates = jax.tree.map(
        lambda *parts: xp.concatenate([part.ravel() for part in parts]),
        of_trees,
        *(descent.candidates for descent in descents),
    )
    candidates = candidates._replace(cost=xp.where(candidates.memories <= memories, candidates.cost, xp.inf))
    offers_shape = len(parents), len(codes.codes), AT_ONCE, len(PERMUTATIONS)

    def unpack(number: Array) -> Sequences:
        turn, code, place, rotation = xp.unravel_index(xp.maximum(number - count, 0), offers_shape)
        return Sequences(xp.where(number < count, number, parents[turn, place]), rotation, code)

    wanted = candidates.number[_best_for_each_purpose(candidates, limit)]
    roots, lineages = lax.scan(
        lambda number, _: (unpack(number).source, number), wanted, length=SEQUENCES + 1
    )

    def add(chosen: Array, lineage: Array) -> tuple[Array, None]:
        new = (lineage >= count) & (lineage[:, None] != chosen[None]).all(axis=1)
        places = (chosen < NOTHING).sum() + xp.cumsum(new) - 1
        fits = places[-1] < SEQUENCES
        return at(chosen)[xp.where(new & fits, places, SEQUENCES)].set(lineage, mode="drop"), None

    # An offer has a higher number than the pairs that it takes.
    chosen = xp.sort(lax.scan(add, xp.full(SEQUENCES, NOTHING), lineages.T)[0])
    source, rotation, code = unpack(xp.where(chosen < NOTHING, chosen, 0))
    source = xp.where(source < count, source, count + (chosen[None] < source[:, None]).sum(axis=1))
    return Sequences(source, rotation, code), chosen < NOTHING, xp.where(roots < count, roots, 0)


def _best_for_each_purpose(candidates: Candidates, limit: Array) -> Array:
    """Places among the candidates: the two of each purpose's best mix, and then its best single protocol."""
    _, error, cost, variance, _, outputs, use = candidates
    places, deviation = xp.arange(len(cost)), xp.sqrt(variance)

    def least(values: Array) -> Array:
        return number_in(sort_keys(values, places).min())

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
