"""One pass through a chain's nodes, with either kind of law."""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpur._chains.exponentials import Exponentials
from jaxpur._chains.lattice import Lattice
from jaxpur._chains.model import Outcome, Segments, Span, Steps, meet
from jaxpur._chains.recipe import Recipe
from jaxpur._decay.closed_form import SIGNS
from jaxpur._numerics.lanes import overwrite_row
from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.backends import at, lax, xp

Method: TypeAlias = Exponentials | Lattice


class Pairs(NamedTuple):
    """All that is known of some nodes."""

    outcome: Outcome
    law: Any  # Of the method's own kind.
    span: Span


def raw_pairs(method: Method, segments: Segments, horizon: Array) -> Pairs:
    state = segments.weights @ SIGNS
    outcome = Outcome(1 / segments.success, state, xp.zeros_like(segments.success))
    span = Span(segments.decay, segments.decay, segments.delay)
    return Pairs(outcome, method.raw(state, segments.success, horizon), span)


def pairs_after(method: Method, step: Steps, first: Pairs, second: Pairs, horizon: Array) -> Pairs:
    meeting, span = meet(step, first.span, second.span)
    outcome, law = method.step(first.law, second.law, meeting, horizon)
    return Pairs(outcome, law, span)


def outcome_after(method: Method, step: Steps, first: Pairs, second: Pairs, horizon: Array) -> Outcome:
    """The means alone, which cost far less than the law."""
    return method.outcome(first.law, second.law, meet(step, first.span, second.span)[0], horizon)


def walk(method: Method, recipe: Recipe, horizons: Array, last_law: bool) -> Pairs:
    """All the nodes of one recipe. No step needs the last one's law, so it is made only on request."""
    (raw, count), horizons = recipe.sizes, xp.asarray(horizons)
    table = raw_pairs(method, recipe.segments, horizons[:raw])
    table = take_rows(table, np.minimum(np.arange(raw + count), raw - 1))

    def arguments(table: Pairs, node: Array, step: Steps) -> tuple[Any, ...]:
        first, second = (take_rows(table, each.astype(int)) for each in (step.first, step.second))
        return method, step, first, second, horizons[node]

    def add(table: Pairs, row: tuple[Array, Steps]) -> tuple[Pairs, None]:
        return _with_row(table, pairs_after(*arguments(table, *row)), row[0]), None

    rows = np.arange(raw, raw + count), recipe.steps
    done, with_laws = 0, count if last_law else count - 1
    if isinstance(method, Exponentials) and with_laws > 0:
        # The first step is on raw pairs, whose laws have only one term.
        short = table._replace(law=method.first_term(table.law))
        done, table = 1, _with_row(table, pairs_after(*arguments(short, *take_rows(rows, 0))), raw)
    if with_laws > done:
        table, _ = lax.scan(add, table, take_rows(rows, slice(done, with_laws)))
    if count and not last_law:
        outcome = outcome_after(*arguments(table, *take_rows(rows, -1)))
        table = table._replace(outcome=_with_row(table.outcome, outcome, raw + count - 1))
    return table


def horizons_of(recipe: Recipe, attempts: Array, lifetime: float) -> Array:
    """How long any later step may wait for each node, given rough mean times for all of them."""
    raw, count = recipe.sizes

    def pass_down(horizons: Array, row: tuple[Array, Steps]) -> tuple[Array, None]:
        node, step = row
        inputs = xp.stack([step.first, step.second]).astype(int)
        longest = xp.minimum(horizons[node], lifetime * attempts[inputs[::-1]] + step.cutoff)
        return at(horizons)[inputs].set(xp.maximum(horizons[inputs], longest)), None

    horizons = xp.where(np.arange(raw + count) == recipe.root, np.inf, 0.0)
    rows = np.arange(raw, raw + count), recipe.steps
    return lax.scan(pass_down, horizons, rows, reverse=True)[0] if count else horizons


def _with_row(table: Any, row: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf, new: overwrite_row(leaf, new, index), table, row)
