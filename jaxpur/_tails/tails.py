"""Pr(total > pool) and Pr(total ≤ pool) for sums of independent costs, with a bound on their error.

One loop takes a part in every lane, starting with the whole sums. A Chernoff bound settles it, or a contour
does, or it is split into parts that later turns of the loop take.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.lanes import add_to_lanes, column, first_where, once, pick, take_lanes
from jaxpur._tails import splitting
from jaxpur._tails.contour import Tolerance, place
from jaxpur._tails.deadlines import with_shorter_delay
from jaxpur._tails.logs import (
    LOG_INFINITESIMAL,
    LOG_UNDERFLOW,
    LOG_ZERO,
    is_positive,
    log_subtract,
    safe_exp,
)
from jaxpur._tails.parts import Part, Sum, event_numbers, fainter_rows, log_chances, sum_of, whole
from jaxpur._tails.quadrature import Pull, tail
from jaxpur._tails.question import Gradient, Nodes, Question, Tails, no_gradient

# A sum may have many parts, so each gets this share of what is negligible in the whole.
_LOG_SHARE = math.log(1e-2)
# Work is counted in blocks of angles. A sum that takes more than this is given up.
_MOST_WORK = 2**20
# An event with more outcomes than this is no use for splitting.
_MOST_OUTCOMES = 2**19
_MOST_BLOCKS = 2**19
# A circle is given up once it costs more than a split: this, and so much more for each of its outcomes.
_BLOCKS_A_SUM, _BLOCKS_A_PART, _BLOCKS_AN_OUTCOME = 2**11, 2**8, 3


class _Loop(NamedTuple):
    parts: Part
    stack: splitting.Stack
    logs: Array  # (3, Q) of failure, of success and of the error, from the parts that are settled.
    spent: Array  # Work so far, in blocks.
    is_first: Array
    going: Array
    gradient: Gradient | None


class _Adjoint(NamedTuple):
    """What a gradient is taken of: Σ cotangents × `log_tail`, once that is known."""

    found: Tails
    cotangents: Array  # (Q,)
    known: Array


def tails(nodes: Nodes, question: Question, *, lanes: int = 0) -> Tails:
    """With more `lanes` than there are questions, the spare ones help with the parts of the hard ones."""
    count = len(question.pool)
    if lanes > count:
        nodes, question = take_lanes((nodes, question), jnp.arange(lanes))
        question = question._replace(asked=question.asked & (jnp.arange(lanes) < count))
    return Tails(*(rows[:, :count] for rows in _walk(nodes, question, None)[0]))


def tails_and_gradient(
    nodes: Nodes, question: Question, use: Callable[[Tails], tuple[Array, Any]]
) -> tuple[Any, Gradient]:
    """`cotangents, result = use(tails)`: the result, and the gradient of Σ cotangents × `log_tail`.

    The cotangents are known only after one walk through the parts, so the gradient takes a second. Both are
    turns of one loop, so that the walk is compiled once.
    """
    use = jax.jit(use)

    def learn(found: Tails) -> tuple[_Adjoint, Any]:
        # A tail of 0 may have a derivative, which its logarithm could not carry.
        lifted = (found.log_tail < LOG_UNDERFLOW) & (
            jnp.where(found.is_failure, question.log_floors[0], question.log_floors[1]) >= LOG_UNDERFLOW
        )
        found = found._replace(log_tail=jnp.where(lifted, LOG_UNDERFLOW, found.log_tail))
        cotangents, result = use(found)
        return _Adjoint(found, cotangents, jnp.ones((), bool)), result

    def walk(_: Array, state: tuple[_Adjoint, Any, Gradient]) -> tuple[_Adjoint, Any, Gradient]:
        adjoint, result, _ = state
        found, gradient = _walk(nodes, question, adjoint)
        adjoint, result = jax.lax.cond(adjoint.known, lambda: (adjoint, result), lambda: learn(found))
        return adjoint, result, gradient

    zeros = jnp.zeros(question.asked.shape)
    unknown = _Adjoint(Tails(zeros, zeros > 0, zeros), zeros, jnp.zeros((), bool))
    blank = jax.tree.map(jnp.zeros_like, use.eval_shape(unknown.found)[1])
    return jax.lax.fori_loop(0, 2, walk, (unknown, blank, no_gradient(question.mixtures, nodes.timed)))[1:]


def _walk(nodes: Nodes, question: Question, adjoint: _Adjoint | None) -> tuple[Tails, Any]:
    log_error: Array = LOG_ZERO
    if nodes.timed:
        nodes, question, log_error = with_shorter_delay(nodes, question)
    parts = whole(question)
    start = _Loop(
        parts=parts,
        stack=splitting.empty_stack(parts, nodes.inputs.shape[1]),
        logs=jnp.full((3, *question.asked.shape), LOG_ZERO),
        spent=jnp.zeros_like(question.pool),
        is_first=jnp.ones((), bool),
        going=jnp.ones((), bool),
        gradient=adjoint and no_gradient(question.mixtures, nodes.timed),
    )
    end = jax.lax.while_loop(
        lambda loop: loop.going, functools.partial(_turn, nodes, question, adjoint), start
    )
    found = _smaller(end.logs)
    log_error = jnp.where(end.spent < _MOST_WORK, jnp.maximum(found.log_error, log_error), 0.0)
    return found._replace(log_error=log_error), end.gradient


def _smaller(logs: Array) -> Tails:
    return Tails(jnp.minimum(logs[0], logs[1]), logs[0] < logs[1], logs[2])


def _negligible(question: Question, logs: Array) -> Array:
    """(2, Q): the error that the failure and the success found so far can bear."""
    return jax.lax.stop_gradient(question.log_accuracy + jnp.maximum(question.log_floors, logs[:2]))


def _turn(every_node: Nodes, questions: Question, adjoint: _Adjoint | None, loop: _Loop) -> _Loop:
    part, differentiating = loop.parts, adjoint is not None
    nodes, question, log_negligible, spent, adjoint = take_lanes(
        (every_node, questions, _negligible(questions, loop.logs), loop.spent, adjoint), part.lane
    )
    later = fainter_rows(part, question) if differentiating else jnp.zeros_like(question.asked)
    part = part._replace(log_mass=jnp.where(later, LOG_ZERO, part.log_mass))
    total = sum_of(part, nodes, question, differentiating)
    is_whole, served = part.cut > event_numbers(part).max(), is_positive(part.log_mass)
    log_weight = jax.lax.stop_gradient(part.log_mass) + total.log_gain
    tolerance = Tolerance(
        log_negligible + jnp.where(is_whole, 0.0, _LOG_SHARE) - log_weight, question.log_accuracy
    )
    need = -tolerance.log_absolute.min(axis=0)
    fails = total.spare < 0
    wanted = served & ~fails & (need > 0)
    anchor = jnp.where(wanted & question.required, need, -1.0).argmax(axis=0)
    leads = pick(wanted & question.required, anchor)

    contour = place(total, anchor, wanted & leads, tolerance, differentiating)

    event = splitting.costliest_event(part, total, differentiating)
    outcomes = jax.lax.stop_gradient(
        splitting.outcomes(event, total, anchor, pick(contour.log_bound, anchor))
    )
    may_wait = loop.stack.has_room & (spent < _MOST_WORK)
    may_split = may_wait & (event.number >= 0) & (outcomes < _MOST_OUTCOMES)
    blocks = (
        jnp.where(is_whole, _BLOCKS_A_SUM, _BLOCKS_A_PART) + 16 * total.depth + _BLOCKS_AN_OUTCOME * outcomes
    )
    budget = jnp.minimum(
        jnp.where(may_split, blocks, _MOST_BLOCKS), jnp.clip(_MOST_WORK - spent, _BLOCKS_A_PART, _MOST_BLOCKS)
    )

    is_failure = (contour.s > 0) & ~fails
    pull = adjoint and _pull(adjoint, part, total, is_failure)
    log_tail, log_error, work, inner = tail(total, contour, anchor, budget, pull)
    log_error = jnp.where(fails, LOG_ZERO, jnp.where(wanted & leads, log_error, 0.0))
    log_other = once(log_subtract(0.0, log_tail))
    both = jnp.where(is_failure, jnp.stack([log_tail, log_other]), jnp.stack([log_other, log_tail]))

    # The rows that share a sum stand or fall together, since they share its gradient too.
    accurate = ~wanted | (log_error <= tolerance.given(*both))
    tried = contour.summed | (column(len(served)) == anchor)
    culprit = first_where(tried & ~accurate & question.required)
    splits = may_split & (culprit < len(served))
    waits = served & question.required & jnp.where(tried, splits, ~accurate & may_wait)
    # What falls short of its tolerance leaves the gradient in doubt too.
    log_error = jnp.where(tried & splits, 0.0, log_error) + jnp.where(accurate, 0.0, total.log_gain)
    log_mass = jnp.where(waits, LOG_ZERO, part.log_mass)
    found = jnp.maximum(log_mass + jnp.concatenate([both, log_error[None]]), LOG_ZERO)
    logs = jax.lax.cond(loop.is_first, lambda: found, lambda: _add_by_lane(loop.logs, part.lane, found))

    work += served.any(axis=0) * _BLOCKS_AN_OUTCOME + (later & ~may_wait).any(axis=0) * _MOST_WORK

    def next_parts() -> tuple[splitting.Stack, Part]:
        waiting = part._replace(log_mass=jnp.where(waits | (later & may_wait), loop.parts.log_mass, LOG_ZERO))
        stack = splitting.push(loop.stack, waiting, event, total.spare, culprit, splits & ~later)
        return splitting.pop(
            stack, jnp.where(loop.spent < _MOST_WORK, _negligible(questions, logs) + _LOG_SHARE, jnp.inf)
        )

    going = (waits | later).any() | (loop.stack.size > 0)
    stack, parts = jax.lax.cond(going, next_parts, lambda: (loop.stack, part))
    gradient = loop.gradient
    if pull:
        inner = jax.tree.map(lambda terms: jnp.where(splits, 0.0, terms), inner)
        pull = pull._replace(cotangents=jnp.where(waits, 0.0, pull.cotangents))
        terms = _gradient(
            part, nodes, question, total, pull, jnp.where(pull.same_side, log_tail, log_other), inner
        )
        gradient = jax.tree.map(lambda old, new: add_to_lanes(old, part.lane, new), gradient, terms)
    return _Loop(
        parts,
        stack,
        logs,
        add_to_lanes(loop.spent, part.lane, work),
        jnp.zeros((), bool),
        going,
        gradient,
    )


def _add_by_lane(logs: Array, lanes: Array, terms: Array) -> Array:
    """Add probabilities that are given as logarithms, each to one of the lanes."""
    highest = jax.lax.stop_gradient(logs).at[..., lanes].max(jax.lax.stop_gradient(terms))
    sums = add_to_lanes(jnp.exp(logs - highest), lanes, jnp.exp(terms - take_lanes(highest, lanes)))
    return highest + jnp.log(sums)


def _pull(adjoint: _Adjoint, part: Part, total: Sum, is_failure: Array) -> Pull:
    # Everything is scaled up by the gain, since the part's probability alone may underflow.
    log_factors = part.log_mass + total.log_gain - adjoint.found.log_tail
    cotangents = jnp.where(is_positive(part.log_mass), adjoint.cotangents, 0.0)
    return Pull(cotangents, log_factors, is_failure == adjoint.found.is_failure, adjoint.known)


def _gradient(
    part: Part, nodes: Nodes, question: Question, total: Sum, pull: Pull, log_tail: Array, inner: Gradient
) -> Gradient:
    """A part's share of the gradient: `inner`, through its own tail, and the rest through its probability."""
    own = (pull.cotangents * safe_exp(pull.log_factors + log_tail)).sum(axis=0)
    fixed = own * part.counts * safe_exp(-log_chances(nodes, question) - total.log_gain)
    masses = jnp.where(pull.same_side, 0.0, pull.cotangents * safe_exp(pull.log_factors))
    free = inner.mixtures + (masses[:, None] * total.powers).sum(axis=0)[:, None]
    free *= safe_exp(-total.log_rest - total.log_gain)[:, None]
    attempts = jnp.where(event_numbers(part)[:, 0] >= part.cut, part.draws + part.counts[:, 0], 0.0)
    odds = (inner.odds - own * attempts / (1 + nodes.odds)) * jnp.exp(-total.log_gain)
    mixtures = jnp.where(total.choices.swapaxes(0, 1), free, 0.0) + fixed[:, 1:].swapaxes(0, 1)
    is_real = total.log_gain < -LOG_INFINITESIMAL / 2
    if nodes.timed:
        timed = jax.tree.map(
            lambda terms: jnp.where(is_real, terms * jnp.exp(-total.log_gain), 0.0), inner.timed
        )
        return Gradient(mixtures, jnp.zeros_like(odds), timed)
    return Gradient(mixtures, jnp.where(is_real, odds, 0.0) + fixed[:, 0])
