"""Gradient descent on the logarithm of the exact loss, from one start.

It first climbs: each step is judged at a yield above the best that has passed so far. When one more cannot
be had, it goes back to the best yield and lowers the infidelity there.
"""

import functools
import math
from typing import Any, NamedTuple

import jax

from jaxpur._core.pytree import choose
from jaxpur._numerics.loops import repeat_while
from jaxpur._optimize import sign_steps
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.landscape import Landscape, without_hopeless
from jaxpur._pool.criterion import allowed_loss
from jaxpur._pool.exact import Trial, excess_of
from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.backends import lax, xp
from jaxpur._solver.device_loop import evaluate, run_traced_laws
from jaxpur._solver.law import Law
from jaxpur._solver.steps import Found, Parameters, parameters_of
from jaxpur._solver.task import search_accuracy

_MOST_STEPS = 200
# It has converged when a unit move could lower the log-loss by no more than this, to first order,
_FLAT = 1e-3
# or when the log-loss has moved by less than this for so many steps.
_STILL, _STILL_STEPS = 1e-6, 4
# This many standard deviations from the threshold, the loss says nothing of where that lies.
_FAR = 12
# Steps are told apart by less than neighbouring counts are.
_LOG_COARSEST = math.log(1e-7)
# A line search calls this in a branch. `vmap` batches a branch's constants too, which the engine's own
# batching rule cannot take, so `jit` keeps them out of sight.
_evaluate = jax.jit(evaluate, static_argnums=(0, 3))


class Descent(NamedTuple):
    weights: Array
    converged: Array


class _Record(NamedTuple):
    """The best that has passed."""

    reached: Array
    value: Array
    point: Array
    weights: Array


class State(NamedTuple):
    point: Array
    optimizer: Any
    record: _Record
    last_point: Array  # The last one that had a gradient.
    last_value: Array
    last_gradient: Array
    turned: Array  # Whether a derivative has changed sign, so that standing still means a corner.
    still_steps: Array
    offset: Array  # How far the true yield last lay above its estimate.
    polishing: Array
    converged: Array
    steps_left: Array

    @property
    def descent(self) -> Descent:
        return Descent(self.record.weights, self.converged)


class Problem(NamedTuple):
    land: Landscape
    goal: Goal


class _Aim(NamedTuple):
    """The yield at which a step is judged."""

    reached: Array
    pool: Array
    outputs: Array
    allowed: Array  # The loss.
    likely: Array  # The estimate of the point's own yield,
    deviation: Array  # and how much of it one standard deviation spans.


class _Slope(NamedTuple):
    """The objective at a point."""

    value: Array
    gradient: Array
    weights: Array
    sound: Array
    passes: Array
    excess: Array  # How many standard deviations it lies beyond the allowed loss.


def descend(land: Landscape, reached: Array, *goal_fields: Array, optimizer: Any, lanes: int) -> Descent:
    """A whole descent in one program. `descents.py` can also run its steps from the host."""
    problem, start = begin(land, reached, *goal_fields, optimizer=optimizer)

    def step(state: State, active: Array) -> State:
        law, numbers = _alone(*trial(problem, state), active)
        found = take_rows(run_traced_laws(Trial(), lanes, True, law, numbers), 0)
        return advance(problem, state, found, active, optimizer=optimizer, lanes=lanes)

    return repeat_while(lambda state: state.steps_left > 0, step, start).descent


def begin(
    land: Landscape, reached: Array, *goal_fields: Array, optimizer: Any = None
) -> tuple[Problem, State]:
    """For a start that has `reached` a yield. If that is -inf, it is left as it is."""
    goal = Goal(*goal_fields)
    active = land.law.feasible & (reached > -xp.inf) & (goal.count > 0)
    reached = xp.where(active, reached, goal.best_yield)
    pool, outputs = goal.sizes(xp.minimum(reached + 1, goal.best_yield))
    land = without_hopeless(land, pool, outputs)
    first = land.first_point(goal, outputs)
    zero, no, steps = xp.zeros(()), xp.zeros((), bool), xp.where(active, _MOST_STEPS, 0)
    return Problem(land, goal), State(
        point=first,
        optimizer=_rule(optimizer).init(first),
        record=_Record(reached, zero + xp.inf, first, land.start),
        last_point=first,
        last_value=zero,
        last_gradient=xp.zeros_like(first),
        turned=no,
        still_steps=0 * steps,
        offset=zero - xp.inf,
        polishing=no,
        converged=~active,
        steps_left=steps,
    )


def trial(problem: Problem, state: State) -> tuple[Law, tuple[Array, ...]]:
    """The law and the numbers for which the next step needs a `Trial`."""
    aim = _aim(problem, state)
    return _law_at(problem, aim, state.point)[0], _numbers(problem, aim)


def advance(
    problem: Problem,
    state: State,
    found: Found,
    active: Array = True,
    *,
    optimizer: Any = None,
    lanes: int = 0,
) -> State:
    """The state after that trial. An optimiser with a line search makes further ones, in so many `lanes`."""
    (land, goal), aim, rule = problem, _aim(problem, state), _rule(optimizer)
    value, gradient, weights, sound, passes, excess = _slope(problem, aim, state.point, found)
    improves = passes & ((aim.reached > state.record.reached) | (value < state.record.value))
    record = choose(improves, _Record(aim.reached, value, state.point, weights), state.record)

    def value_fn(point: Array) -> Array:
        law, _ = _law_at(problem, aim, land.project(point, point, goal))
        (infidelity, _), _ = _evaluate(Trial(), *_alone(law, _numbers(problem, aim), active), lanes)
        return _log_loss(goal, aim, infidelity[0])

    step, optimizer_state = rule.update(
        gradient, state.optimizer, state.point, value=value, grad=gradient, value_fn=value_fn
    )
    # Far past the threshold the loss levels off, and its gradient says nothing: step half back.
    lost = ~sound | (~passes & (excess > _FAR) & (state.point != state.last_point).any())
    point = land.project(
        xp.where(lost, (state.point + state.last_point) / 2, state.point + step), state.point, goal
    )

    turned = state.turned | (gradient * state.last_gradient < 0).any()
    still_steps = xp.where(turned & (xp.abs(value - state.last_value) < _STILL), state.still_steps + 1, 0)
    # While climbing, it is enough to know that the next yield is further than the derivative can go.
    tolerance = xp.where(state.polishing, _FLAT, xp.maximum(_FLAT, (value - xp.log(aim.allowed)) / 4))
    flat = (_steepness(land, goal, state.point, gradient) < tolerance) | (still_steps >= _STILL_STEPS)
    climbed = (aim.reached == record.reached + 1) | (record.reached == goal.best_yield)
    settled = ~lost & flat & (state.polishing | climbed)
    stuck = ~sound & (state.point == state.last_point).all()
    finished = settled & (state.polishing | (goal.sizes(record.reached)[1] == 0))
    offset = aim.reached - excess * aim.deviation - aim.likely
    return State(
        point=xp.where(settled, record.point, point),
        optimizer=choose(settled, rule.init(record.point), choose(lost, state.optimizer, optimizer_state)),
        record=record,
        last_point=xp.where(settled, record.point, xp.where(lost, state.last_point, state.point)),
        last_value=value,
        last_gradient=gradient,
        turned=turned,
        still_steps=xp.where(settled, 0, still_steps),
        offset=xp.where(xp.abs(excess) < _FAR, offset, xp.where(passes, state.offset, -xp.inf)),
        polishing=state.polishing | settled,
        converged=finished,
        steps_left=xp.where(finished | stuck, 0, state.steps_left - 1),
    )


def _rule(optimizer: Any) -> Any:
    if not optimizer:
        return sign_steps
    # optax takes long to import.
    from jaxpur._optimize.user_optimizer import checked

    return checked(optimizer)


def _aim(problem: Problem, state: State) -> _Aim:
    (land, goal), best = problem, state.record.reached
    outputs = goal.sizes(best + 1)[1]
    law = land.law_at(land.weights(state.point, goal, outputs))
    likely, deviation = goal.likely_yield(law.moments, law.target_error, law.shortfall, outputs)
    reached = xp.fmax(xp.floor(likely + state.offset), best + 1)
    reached = xp.where(state.polishing, best, xp.minimum(reached, goal.best_yield))
    pool, outputs = goal.sizes(reached)
    return _Aim(
        reached, pool, outputs, allowed_loss(goal.infidelity, outputs, goal.per_pair), likely, deviation
    )


def _law_at(problem: Problem, aim: _Aim, point: Array) -> tuple[Law, Array]:
    weights = problem.land.weights(point, problem.goal, aim.outputs)
    return problem.land.law_at(weights), weights


def _numbers(problem: Problem, aim: _Aim) -> tuple[Array, ...]:
    log_accuracy = xp.minimum(search_accuracy(aim.deviation), _LOG_COARSEST)
    return aim.pool, aim.outputs, problem.goal.per_pair, aim.allowed, log_accuracy


def _alone(law: Law, numbers: tuple[Array, ...], active: Array) -> tuple[Law, tuple[Array, ...]]:
    """As a batch of one, which takes no work unless it is `active`."""
    return jax.tree.map(lambda leaf: leaf[None], (law._replace(feasible=active), numbers))


def _log_loss(goal: Goal, aim: _Aim, infidelity: Array) -> Array:
    return xp.log(xp.maximum(-xp.log1p(-infidelity) * xp.where(goal.per_pair, aim.outputs, 1), 1e-300))


def _slope(problem: Problem, aim: _Aim, point: Array, found: Found) -> _Slope:
    """The chain rule, from the point through the law and the engine's gradient to the objective."""
    (infidelity, loss), trusted, of_law = found

    def parameters_at(point: Array) -> tuple[Parameters, tuple[Law, Array]]:
        law, weights = _law_at(problem, aim, point)
        return parameters_of(law), (law, weights)

    value, to_infidelity = lax.vjp(functools.partial(_log_loss, problem.goal, aim), infidelity)
    (factor,) = to_infidelity(xp.ones(()))
    _, to_point, (law, weights) = lax.vjp(parameters_at, point, has_aux=True)
    (gradient,) = to_point(jax.tree.map(lambda slope: factor * slope[0], of_law))
    movable = xp.append(problem.land.usable, True) & ~(xp.abs(gradient) <= 1e-9)
    gradient = xp.where(movable, xp.where(trusted, gradient, xp.nan), 0.0)
    sound = trusted & xp.isfinite(value) & xp.isfinite(gradient).all()
    excess = excess_of(law, aim.outputs, loss, aim.allowed)
    return _Slope(value, gradient, weights, sound, trusted & (loss <= aim.allowed), excess)


def _steepness(land: Landscape, goal: Goal, point: Array, gradient: Array) -> Array:
    """The largest fall that a move of one coordinate, within its bounds and by at most 1, promises."""
    lowest = xp.append(xp.zeros_like(land.errors), -1)
    highest = xp.append(xp.ones_like(land.errors), xp.where(goal.hold, 0, 1))
    # The shortfall's own loss curves the slack's axis, so its derivative promises less.
    longest = xp.append(xp.ones_like(land.errors), xp.where(point[-1] > 0, 0.2, 1))
    return xp.max(gradient * xp.clip(point - xp.where(gradient > 0, lowest, highest), -longest, longest))
