"""Pr(total > pool) and Pr(total ≤ pool) for sums of independent costs, with a bound on their error.

One loop takes a part in every lane, starting with the whole sums. A Chernoff bound settles it, or a contour does,
or it is split into parts that later turns of the loop take.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.lanes import column, pick, take_lanes
from jaxpur._core.pytree import choose
from jaxpur._tails import splitting
from jaxpur._tails.arcs import Budget
from jaxpur._tails.contour import Tolerance, place
from jaxpur._tails.logs import (
    LOG_INFINITESIMAL,
    LOG_UNDERFLOW,
    LOG_ZERO,
    is_positive,
    log_subtract,
    safe_exp,
)
from jaxpur._tails.parts import Part, Sum, event_numbers, log_chances, sum_of, whole
from jaxpur._tails.quadrature import Quadrature, quadrature, tail, tail_gradient
from jaxpur._tails.question import Gradient, Nodes, Question, Tails

# A sum may have many parts, so each gets this share of what is negligible in the whole.
_LOG_SHARE = math.log(1e-2)
_MOST_PARTS = 2**18
# A count with a larger standard deviation has too many values to split by.
_WIDEST_COUNT = 3000
_MOST_BLOCKS, _MOST_PROBES = 2**18, 2**13
# The blocks at which a circle takes as long as a split: for a whole sum, for a part, and more for a wide count.
_BLOCKS_A_SUM, _BLOCKS_A_PART, _BLOCKS_A_DEVIATION = 2**12, 2**9, 200
_BLOCKS_A_PROBE = 32


class _Loop(NamedTuple):
    parts: Part
    stack: splitting.Stack
    logs: Array  # (3, Q) of failure, of success and of the error, from the parts that are settled.
    visits: Array  # Parts so far.

    @property
    def going(self) -> Array:
        return is_positive(self.parts.log_mass).any() | (self.stack.size > 0)


class _Visit(NamedTuple):
    """What one turn found, for its gradient."""

    part: Part  # With only the rows that it settled.
    nodes: Nodes
    question: Question
    total: Sum
    rule: Quadrature
    log_tail: Array  # (Q,) given the part.
    is_failure: Array  # (Q,)
    summed: Array  # (Q,)


def tails(nodes: Nodes, question: Question) -> Tails:
    def turn(loop: _Loop) -> _Loop:
        return _turn(nodes, question, loop, differentiating=False)[0]

    return _smaller(jax.lax.while_loop(lambda loop: loop.going, turn, _start(nodes, question)).logs)


def tails_and_gradient(
    nodes: Nodes, question: Question, use: Callable[[Tails], tuple[Array, Any]]
) -> tuple[Any, Gradient]:
    """`cotangents, result = use(tails)`: the result, and the gradient of Σ cotangents × `log_tail`.

    Cotangents are known only at the end. So if that takes more than one turn, the parts are gone through again.
    """
    start = _start(nodes, question)
    use = jax.jit(use)

    def pull(logs: Array, visit: _Visit, gradient: Gradient, _: Any) -> tuple[Gradient, Any]:
        found = _smaller(logs)
        # A tail of 0 may have a derivative, which its logarithm could not carry.
        log_floor = jnp.where(found.is_failure, *question.log_floors)
        lifted = (found.log_tail < LOG_UNDERFLOW) & (log_floor >= LOG_UNDERFLOW)
        found = found._replace(log_tail=jnp.where(lifted, LOG_UNDERFLOW, found.log_tail))
        cotangents, result = use(found)
        terms = _gradient(visit, *take_lanes((found, cotangents), visit.part.lane))
        return jax.tree.map(lambda old, new: old.at[..., visit.part.lane].add(new), gradient, terms), result

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        loop, final, turns, again, _, found = state
        loop, visit = _turn(nodes, question, loop, differentiating=True)
        final = jnp.where(again, final, loop.logs)
        known = again | (~loop.going & (turns == 0))
        found = jax.lax.cond(known, pull, lambda _, __, *same: same, final, visit, *found)
        restart = ~loop.going & ~known
        fresh = choose(restart, (start.parts, start.logs, start.visits), (loop.parts, loop.logs, loop.visits))
        loop = _Loop(fresh[0], loop.stack, *fresh[1:])
        return loop, final, turns + 1, again | restart, loop.going, found

    blank = jax.tree.map(jnp.zeros_like, use.eval_shape(_smaller(start.logs))[1])
    zeros = Gradient(jnp.zeros_like(question.mixtures), jnp.zeros_like(nodes.odds))
    state = start, start.logs, 0, False, True, (zeros, blank)
    gradient, result = jax.lax.while_loop(lambda state: state[4], turn, state)[-1]
    return result, gradient


def _start(nodes: Nodes, question: Question) -> _Loop:
    parts = whole(question)
    stack = splitting.empty_stack(parts, nodes.inputs.shape[1])
    return _Loop(parts, stack, jnp.full((3, *question.asked.shape), LOG_ZERO), jnp.zeros_like(question.pool))


def _smaller(logs: Array) -> Tails:
    return Tails(jnp.minimum(logs[0], logs[1]), logs[0] < logs[1], logs[2])


def _negligible(question: Question, logs: Array) -> Array:
    """(2, Q): the error that the failure and the success found so far can bear."""
    return jax.lax.stop_gradient(question.log_accuracy + jnp.maximum(question.log_floors, logs[:2]))


def _turn(every_node: Nodes, questions: Question, loop: _Loop, differentiating: bool) -> tuple[_Loop, _Visit]:
    part = loop.parts
    nodes, question, log_negligible, visits = take_lanes(
        (every_node, questions, _negligible(questions, loop.logs), loop.visits), part.lane
    )
    total = sum_of(part, nodes, question, differentiating)
    is_whole, served = part.cut > event_numbers(part).max(), is_positive(part.log_mass)
    log_weight = jax.lax.stop_gradient(part.log_mass) + total.log_gain
    tolerance = Tolerance(log_negligible + jnp.where(is_whole, 0.0, _LOG_SHARE) - log_weight, question.log_accuracy)
    need = -tolerance.log_absolute.min(axis=0)
    fails = total.spare < 0
    wanted = served & ~fails & (need > 0)
    anchor = jnp.where(wanted & question.required, need, -1.0).argmax(axis=0)
    leads = pick(wanted & question.required, anchor)

    event = splitting.costliest_event(part, total, differentiating)
    deviation = jax.lax.stop_gradient(event.moments(pick(event.trials, anchor))[1])
    may_wait = loop.stack.has_room & (visits < _MOST_PARTS)
    may_split = may_wait & (event.number >= 0) & (deviation < _WIDEST_COUNT)
    blocks = jnp.where(is_whole, _BLOCKS_A_SUM, _BLOCKS_A_PART) + _BLOCKS_A_DEVIATION * deviation + 16 * total.depth
    blocks = jnp.where(may_split | ~may_wait, jnp.minimum(blocks, _MOST_BLOCKS), _MOST_BLOCKS)
    budget = Budget(blocks, jnp.minimum(blocks / _BLOCKS_A_PROBE, _MOST_PROBES))

    contour = place(total, anchor, wanted & leads, tolerance, differentiating)
    rule = quadrature(total, contour, anchor, budget)
    log_tail, log_error, summed = tail(rule, differentiating)
    log_error = jnp.where(fails, LOG_ZERO, jnp.where(wanted & leads, log_error, 0.0))
    is_failure = (contour.s > 0) & ~fails
    log_other = log_subtract(0.0, log_tail)
    both = jnp.where(is_failure, jnp.stack([log_tail, log_other]), jnp.stack([log_other, log_tail]))

    accurate = ~wanted | (log_error <= tolerance.given(*both))
    splits = leads & may_split & ~pick(accurate, anchor)
    waits = served & ~accurate & question.required & may_wait & (splits | (column(len(served)) != anchor))
    # What falls short of its tolerance leaves the gradient in doubt too.
    log_error += jnp.where(accurate, 0.0, total.log_gain)
    settled = part._replace(log_mass=jnp.where(waits, LOG_ZERO, part.log_mass))
    logs = _add_by_lane(loop.logs, part.lane, settled.log_mass + jnp.concatenate([both, log_error[None]]))

    def next_parts(stack: splitting.Stack) -> tuple[splitting.Stack, Part]:
        waiting = part._replace(log_mass=jnp.where(waits, part.log_mass, LOG_ZERO))
        stack = splitting.push(stack, waiting, event, total.spare, anchor, splits)
        return splitting.pop(stack, _negligible(questions, logs) + _LOG_SHARE)

    def no_parts(stack: splitting.Stack) -> tuple[splitting.Stack, Part]:
        return stack, part._replace(log_mass=jnp.full_like(part.log_mass, LOG_ZERO))

    stack, parts = jax.lax.cond(waits.any() | (loop.stack.size > 0), next_parts, no_parts, loop.stack)
    visit = _Visit(settled, nodes, question, total, rule, log_tail, is_failure, summed)
    return _Loop(parts, stack, logs, loop.visits.at[part.lane].add(served.any(axis=0) * 1.0)), visit


def _add_by_lane(logs: Array, lanes: Array, terms: Array) -> Array:
    """Add probabilities that are given as logarithms, each to one of the lanes."""
    highest = jax.lax.stop_gradient(logs).at[..., lanes].max(jax.lax.stop_gradient(terms))
    sums = jnp.exp(logs - highest).at[..., lanes].add(jnp.exp(terms - take_lanes(highest, lanes)))
    return highest + jnp.log(sums)


def _gradient(visit: _Visit, found: Tails, cotangents: Array) -> Gradient:
    """A part's share of the gradient: through its own tail, and through its probability."""
    part, nodes, total = visit.part, visit.nodes, visit.total
    cotangents = jnp.where(is_positive(part.log_mass), cotangents, 0.0)
    # Everything is scaled up by the gain, since the probability alone may underflow.
    log_factors = part.log_mass + total.log_gain - found.log_tail
    same_side = visit.is_failure == found.is_failure
    inner = tail_gradient(visit.rule, jnp.where(same_side, cotangents, -cotangents) * visit.summed, log_factors)

    log_own = jnp.where(same_side, visit.log_tail, log_subtract(0.0, visit.log_tail))
    own = (cotangents * safe_exp(log_factors + log_own)).sum(axis=0)
    fixed = own * part.counts * safe_exp(-log_chances(nodes, visit.question) - total.log_gain)
    masses = jnp.where(same_side, 0.0, cotangents * safe_exp(log_factors))
    free = inner.mixtures + (masses[:, None] * total.powers).sum(axis=0)[:, None]
    free *= safe_exp(-total.log_rest - total.log_gain)[:, None]
    attempts = jnp.where(event_numbers(part)[:, 0] >= part.cut, part.draws + part.counts[:, 0], 0.0)
    odds = (inner.odds - own * attempts / (1 + nodes.odds)) * jnp.exp(-total.log_gain)
    return Gradient(
        jnp.where(total.choices.swapaxes(0, 1), free, 0.0) + fixed[:, 1:].swapaxes(0, 1),
        jnp.where(total.log_gain < -LOG_INFINITESIMAL / 2, odds, 0.0) + fixed[:, 0],
    )
