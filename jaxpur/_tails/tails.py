"""Pr(total > pool) and Pr(total ≤ pool) for sums of independent costs, with a bound on their error.

One loop takes a part in every lane, starting with the whole sums. A Chernoff bound settles it, or a contour
does, or it is split into parts that later turns of the loop take.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpur._numerics.lanes import add_to_lanes, column, first_where, once, pick, take_lanes
from jaxpur._numerics.logs import (
    LOG_INFINITESIMAL,
    LOG_UNDERFLOW,
    LOG_ZERO,
    is_positive,
    log_subtract,
    safe_exp,
)
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._tails import splitting
from jaxpur._tails.contour import Contour, Tolerance, place
from jaxpur._tails.parts import Part, Sum, event_numbers, log_chances, sum_of, weightless_rows, whole
from jaxpur._tails.quadrature import Seed, tail
from jaxpur._tails.question import Gradient, Nodes, Question, Tails, no_gradient
from jaxpur._tails.timed.deadlines import blocks_for_delay, with_shorter_delay

T = TypeVar("T")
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


class Adjoint(NamedTuple):
    """What a gradient is taken of: Σ cotangents × `log_tail`, once that is known."""

    found: Tails
    cotangents: Float[Array, "Q lanes"]
    known: Bool[Array, ""]


def no_adjoint(question: Question) -> Adjoint:
    zeros = np.zeros(question.asked.shape)
    return Adjoint(Tails(zeros, zeros > 0, zeros), zeros, np.zeros((), bool))


def off_underflow(found: Tails, log_floors: Array) -> Tails:
    """A tail of 0 may have a derivative, which its logarithm could not carry."""
    floors = xp.where(found.is_failure, log_floors[0], log_floors[1])
    lifted = (found.log_tail < LOG_UNDERFLOW) & (floors >= LOG_UNDERFLOW)
    return found._replace(log_tail=xp.where(lifted, LOG_UNDERFLOW, found.log_tail))


def tails(nodes: Nodes, question: Question, *, lanes: int = 0) -> Tails:
    return walk(nodes, question, None, lanes=lanes)[0]


def walk(nodes: Nodes, question: Question, adjoint: Adjoint | None, *, lanes: int = 0) -> tuple[Tails, Any]:
    """The tails, and any gradient. The cotangents are known only after one walk, so a gradient takes two.

    With more `lanes` than there are questions, the spare ones help with the parts of the hard ones.
    """
    count = len(question.pool)
    if lanes > count:
        nodes, question, adjoint = take_lanes((nodes, question, adjoint), xp.arange(lanes))
        question = question._replace(asked=question.asked & (xp.arange(lanes) < count))
    return jax.tree.map(lambda rows: rows[..., :count], _walk(nodes, question, adjoint))


def walk_twice(
    nodes: Nodes, question: Question, learn: Callable[[Tails], tuple[Adjoint, T]], blank: T
) -> tuple[T, Gradient]:
    """What `learn` makes of the tails, and the gradient. As turns of one loop, both walks compile once."""

    def turn(_: Array, state: tuple[Adjoint, T, Gradient]) -> tuple[Adjoint, T, Gradient]:
        adjoint, result, _ = state
        found, gradient = _walk(nodes, question, adjoint)
        return *lax.cond(adjoint.known, lambda: (adjoint, result), lambda: learn(found)), gradient

    start = no_adjoint(question), blank, no_gradient(question.mixtures, nodes.timed)
    return lax.fori_loop(0, 2, turn, start)[1:]


def _walk(nodes: Nodes, question: Question, adjoint: Adjoint | None) -> tuple[Tails, Any]:
    log_error: Array = LOG_ZERO
    if nodes.timed:
        nodes, question, log_error = with_shorter_delay(nodes, question)
    parts = whole(question)
    start = _Loop(
        parts=parts,
        stack=splitting.empty_stack(parts, nodes.inputs.shape[1]),
        logs=xp.full((3, *question.asked.shape), LOG_ZERO),
        spent=xp.zeros_like(question.pool),
        is_first=xp.ones((), bool),
        going=xp.ones((), bool),
        gradient=adjoint and no_gradient(question.mixtures, nodes.timed),
    )
    end = lax.while_loop(lambda loop: loop.going, functools.partial(_turn, nodes, question, adjoint), start)
    found = _smaller(end.logs)
    log_error = xp.where(end.spent < _MOST_WORK, xp.maximum(found.log_error, log_error), 0.0)
    return found._replace(log_error=log_error), end.gradient


def _smaller(logs: Array) -> Tails:
    return Tails(xp.minimum(logs[0], logs[1]), logs[0] < logs[1], logs[2])


def _negligible(question: Question, logs: Array) -> Array:
    """(2, Q): the error that the failure and the success found so far can bear."""
    return lax.stop_gradient(question.log_accuracy + xp.maximum(question.log_floors, logs[:2]))


class _Job(NamedTuple):
    """The part that each lane works on in one turn, beside its own question."""

    part: Part
    nodes: Nodes
    question: Question
    total: Sum
    tolerance: Tolerance
    spent: Array
    deferred: Array  # (Q,) rows that are left for another turn.
    wanted: Array  # (Q,) rows whose tails are neither certain nor negligible.
    lead_row: Array  # The row that needs the most accuracy, to which the contour is fitted.

    @property
    def served(self) -> Array:
        return is_positive(self.part.log_mass)

    @property
    def on_contour(self) -> Array:
        """The wanted rows, unless none of them is required."""
        return self.wanted & pick(self.wanted & self.question.required, self.lead_row)


class _Options(NamedTuple):
    """What may be done in place of a long contour."""

    event: splitting.Event
    may_wait: Array
    may_split: Array
    budget: Array  # The blocks of angles after which the contour is given up.


class _Verdict(NamedTuple):
    logs: Array  # (3, Q) what the part adds to those of `_Loop`.
    waits: Array  # (Q,) rows that go back on the stack.
    splits: Array
    inaccurate_row: Array  # The first that calls for a split.


def _turn(nodes: Nodes, questions: Question, adjoint: Adjoint | None, loop: _Loop) -> _Loop:
    differentiating, lane = adjoint is not None, loop.parts.lane
    job = _job(nodes, questions, loop, differentiating)
    contour = place(job.total, job.lead_row, job.on_contour, job.tolerance, differentiating)
    options = _options(job, contour, loop.stack, differentiating)

    is_failure = (contour.s > 0) & (job.total.spare >= 0)
    seed = adjoint and _seed(take_lanes(adjoint, lane), job.part, job.total, is_failure)
    log_tail, log_error, work, inner = tail(job.total, contour, job.lead_row, options.budget, seed)
    log_other = once(log_subtract(0.0, log_tail))
    both = xp.where(is_failure, xp.stack([log_tail, log_other]), xp.stack([log_other, log_tail]))
    verdict = _verdict(job, contour, options, both, log_error)

    logs = lax.cond(loop.is_first, lambda: verdict.logs, lambda: _add_by_lane(loop.logs, lane, verdict.logs))
    no_room = (job.deferred & ~options.may_wait).any(axis=0)
    work = work + job.served.any(axis=0) * _BLOCKS_AN_OUTCOME + no_room * _MOST_WORK
    going = (verdict.waits | job.deferred).any() | (loop.stack.size > 0)
    stack, parts = lax.cond(
        going,
        lambda: _next_parts(loop, job, options, verdict, _negligible(questions, logs)),
        lambda: (loop.stack, job.part),
    )
    gradient = loop.gradient
    if seed and inner:
        terms = _gradient(job, verdict, seed, xp.where(seed.same_side, log_tail, log_other), inner)
        gradient = jax.tree.map(lambda old, new: add_to_lanes(old, lane, new), gradient, terms)
    return _Loop(
        parts, stack, logs, add_to_lanes(loop.spent, lane, work), xp.zeros((), bool), going, gradient
    )


def _job(every_node: Nodes, questions: Question, loop: _Loop, differentiating: bool) -> _Job:
    part = loop.parts
    nodes, question, log_negligible, spent = take_lanes(
        (every_node, questions, _negligible(questions, loop.logs), loop.spent), part.lane
    )
    deferred = weightless_rows(part, question) if differentiating else xp.zeros_like(question.asked)
    part = part._replace(log_mass=xp.where(deferred, LOG_ZERO, part.log_mass))
    total = sum_of(part, nodes, question, differentiating)
    log_weight = lax.stop_gradient(part.log_mass) + total.log_gain
    tolerance = Tolerance(
        log_negligible + xp.where(_is_whole(part), 0.0, _LOG_SHARE) - log_weight, question.log_accuracy
    )
    need = -tolerance.log_absolute.min(axis=0)
    wanted = is_positive(part.log_mass) & ~(total.spare < 0) & (need > 0)
    lead_row = xp.where(wanted & question.required, need, -1.0).argmax(axis=0)
    return _Job(part, nodes, question, total, tolerance, spent, deferred, wanted, lead_row)


def _is_whole(part: Part) -> Array:
    return part.cut > event_numbers(part).max()


def _options(job: _Job, contour: Contour, stack: splitting.Stack, differentiating: bool) -> _Options:
    event = splitting.costliest_event(job.part, job.total, differentiating)
    outcomes = lax.stop_gradient(
        splitting.outcomes(event, job.total, job.lead_row, pick(contour.log_bound, job.lead_row))
    )
    may_wait = stack.has_room & (job.spent < _MOST_WORK)
    may_split = may_wait & (event.number >= 0) & (outcomes < _MOST_OUTCOMES)
    overhead = xp.where(_is_whole(job.part), _BLOCKS_A_SUM, _BLOCKS_A_PART) + 16 * job.total.depth
    each = _BLOCKS_AN_OUTCOME + (blocks_for_delay(job.nodes.timed) if job.nodes.timed else 0)
    budget = xp.minimum(
        xp.where(may_split, overhead + each * outcomes, _MOST_BLOCKS),
        xp.clip(_MOST_WORK - job.spent, _BLOCKS_A_PART, _MOST_BLOCKS),
    )
    return _Options(event, may_wait, may_split, budget)


def _verdict(job: _Job, contour: Contour, options: _Options, both: Array, log_error: Array) -> _Verdict:
    """Which rows are settled, from the (2, Q) logarithms of failure and of success, and their error."""
    required, rows = job.question.required, len(job.wanted)
    log_error = xp.where(job.total.spare < 0, LOG_ZERO, xp.where(job.on_contour, log_error, 0.0))
    # The rows that share a sum stand or fall together, since they share its gradient too.
    accurate = ~job.wanted | (log_error <= job.tolerance.given(*both))
    tried = contour.summed | (column(rows) == job.lead_row)
    inaccurate_row = first_where(tried & ~accurate & required)
    splits = options.may_split & (inaccurate_row < rows)
    waits = job.served & required & xp.where(tried, splits, ~accurate & options.may_wait)
    # What falls short of its tolerance leaves the gradient in doubt too.
    log_error = xp.where(tried & splits, 0.0, log_error) + xp.where(accurate, 0.0, job.total.log_gain)
    log_mass = xp.where(waits, LOG_ZERO, job.part.log_mass)
    logs = xp.maximum(log_mass + xp.concatenate([both, log_error[None]]), LOG_ZERO)
    return _Verdict(logs, waits, splits, inaccurate_row)


def _next_parts(
    loop: _Loop, job: _Job, options: _Options, verdict: _Verdict, log_negligible: Array
) -> tuple[splitting.Stack, Part]:
    """Push the rows that are not settled, and pop a part for each lane."""
    waits = verdict.waits | (job.deferred & options.may_wait)
    waiting = job.part._replace(log_mass=xp.where(waits, loop.parts.log_mass, LOG_ZERO))
    splits = verdict.splits & ~job.deferred
    stack = splitting.push(
        loop.stack, waiting, options.event, job.total.spare, verdict.inaccurate_row, splits
    )
    return splitting.pop(stack, xp.where(loop.spent < _MOST_WORK, log_negligible + _LOG_SHARE, xp.inf))


def _add_by_lane(logs: Array, lanes: Array, terms: Array) -> Array:
    """Add probabilities that are given as logarithms, each to one of the lanes."""
    highest = at(lax.stop_gradient(logs))[..., lanes].max(lax.stop_gradient(terms))
    sums = add_to_lanes(xp.exp(logs - highest), lanes, xp.exp(terms - take_lanes(highest, lanes)))
    return highest + xp.log(sums)


def _seed(adjoint: Adjoint, part: Part, total: Sum, is_failure: Array) -> Seed:
    # Everything is scaled up by the gain, since the part's probability alone may underflow.
    log_factors = part.log_mass + total.log_gain - adjoint.found.log_tail
    cotangents = xp.where(is_positive(part.log_mass), adjoint.cotangents, 0.0)
    return Seed(cotangents, log_factors, is_failure == adjoint.found.is_failure, adjoint.known)


def _gradient(job: _Job, verdict: _Verdict, seed: Seed, log_tail: Array, inner: Gradient) -> Gradient:
    """A part's share of the gradient: `inner`, through its own tail, and the rest through its probability."""
    part, nodes, question, total = job[:4]
    inner = jax.tree.map(lambda terms: xp.where(verdict.splits, 0.0, terms), inner)
    seed = seed._replace(cotangents=xp.where(verdict.waits, 0.0, seed.cotangents))
    own = (seed.cotangents * safe_exp(seed.log_factors + log_tail)).sum(axis=0)
    fixed = own * part.counts * safe_exp(-log_chances(nodes, question) - total.log_gain)
    masses = xp.where(seed.same_side, 0.0, seed.cotangents * safe_exp(seed.log_factors))
    free = inner.mixtures + (masses[:, None] * total.powers).sum(axis=0)[:, None]
    free = free * safe_exp(-total.log_rest - total.log_gain)[:, None]
    attempts = xp.where(event_numbers(part)[:, 0] >= part.cut, part.draws + part.counts[:, 0], 0.0)
    odds = (inner.odds - own * attempts / (1 + nodes.odds)) * xp.exp(-total.log_gain)
    mixtures = xp.where(total.choices.swapaxes(0, 1), free, 0.0) + fixed[:, 1:].swapaxes(0, 1)
    is_real = total.log_gain < -LOG_INFINITESIMAL / 2
    if nodes.timed:
        timed = jax.tree.map(
            lambda terms: xp.where(is_real, terms * xp.exp(-total.log_gain), 0.0), inner.timed
        )
        return Gradient(mixtures, xp.zeros_like(odds), timed)
    return Gradient(mixtures, xp.where(is_real, odds, 0.0) + fixed[:, 0])
