"""Gradient descent on the logarithm of the exact loss, from one start.

It first climbs: each step is judged at a yield above the best that has passed so far. When one more cannot
be had, it goes back to the best yield and lowers the infidelity there.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.pytree import choose
from jaxpur._numerics.loops import repeat_while
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.landscape import Landscape, without_hopeless
from jaxpur._pool.criterion import allowed_loss
from jaxpur._pool.exact import Trial, excess_of
from jaxpur._runtime.arrays import Array
from jaxpur._solver.device_loop import evaluate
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


class _State(NamedTuple):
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


def descend(land: Landscape, reached: Array, *goal_fields: Array, optimizer: Any, lanes: int) -> Descent:
    """Improve a start that has `reached` a yield. If that is -inf, it is left as it is."""
    # optax takes long to import, and only tracing needs it.
    import optax

    from jaxpur._optimize.sign_steps import SIGN_STEPS
    from jaxpur._optimize.user_optimizer import checked

    goal = Goal(*goal_fields)
    active = land.law.feasible & (reached > -jnp.inf) & (goal.count > 0)
    reached = jnp.where(active, reached, goal.best_yield)
    pool, outputs = goal.sizes(jnp.minimum(reached + 1, goal.best_yield))
    land = without_hopeless(land, pool, outputs)
    first = land.first_point(goal, outputs)
    optimizer = checked(optimizer or SIGN_STEPS)

    def estimate(point: Array, reached: Array) -> tuple[Array, Array]:
        outputs = goal.sizes(reached)[1]
        law = land.law_at(land.weights(point, goal, outputs))
        return goal.likely_yield(law.moments, law.target_error, law.shortfall, outputs)

    def step(state: _State, active: Array) -> _State:
        record = state.record
        likely, deviation = estimate(state.point, record.reached + 1)
        aim = jnp.fmax(jnp.floor(likely + state.offset), record.reached + 1)
        aim = jnp.where(state.polishing, record.reached, jnp.minimum(aim, goal.best_yield))
        pool, outputs = goal.sizes(aim)

        allowed = allowed_loss(goal.infidelity, outputs, goal.per_pair)

        def log_loss(point: Array) -> tuple[Array, Any]:
            weights = land.weights(point, goal, outputs)
            law = land.law_at(weights)._replace(feasible=active)
            numbers = (
                pool,
                outputs,
                goal.per_pair,
                allowed,
                jnp.minimum(search_accuracy(deviation), _LOG_COARSEST),
            )
            laws, batch = jax.tree.map(lambda leaf: leaf[None], (law, numbers))
            found = _evaluate(Trial(), laws, batch, lanes)
            (infidelity, loss), trusted = jax.tree.map(lambda leaf: leaf[0], found)
            value = jnp.log(
                jnp.maximum(-jnp.log1p(-infidelity) * jnp.where(goal.per_pair, outputs, 1), 1e-300)
            )
            return value, (weights, trusted, loss <= allowed, excess_of(law, outputs, loss, allowed))

        (value, (weights, trusted, passes, excess)), gradient = jax.value_and_grad(log_loss, has_aux=True)(
            state.point
        )
        movable = jnp.append(land.usable, True) & ~(jnp.abs(gradient) <= 1e-9)
        gradient = jnp.where(movable, gradient, 0.0)
        sound, passes = trusted & jnp.isfinite(value) & jnp.isfinite(gradient).all(), trusted & passes
        improves = passes & ((aim > record.reached) | (value < record.value))
        record = choose(improves, _Record(aim, value, state.point, weights), record)

        # Far past the threshold the loss levels off, and its gradient says nothing: step half back.
        lost = ~sound | (~passes & (excess > _FAR) & (state.point != state.last_point).any())

        def value_fn(point: Array) -> Array:
            """For optimisers with a line search."""
            return log_loss(land.project(point, point, goal))[0]

        updates, optimizer_state = optimizer.update(
            gradient, state.optimizer, state.point, value=value, grad=gradient, value_fn=value_fn
        )
        moved = optax.apply_updates(state.point, updates)
        point = land.project(jnp.where(lost, (state.point + state.last_point) / 2, moved), state.point, goal)

        turned = state.turned | (gradient * state.last_gradient < 0).any()
        still_steps = jnp.where(
            turned & (jnp.abs(value - state.last_value) < _STILL), state.still_steps + 1, 0
        )
        # While climbing, it is enough to know that the next yield is out of the derivative's reach.
        needed = value - jnp.log(allowed)
        tolerance = jnp.where(state.polishing, _FLAT, jnp.maximum(_FLAT, needed / 4))
        flat = (_steepness(land, goal, state.point, gradient) < tolerance) | (still_steps >= _STILL_STEPS)
        climbed = (aim == record.reached + 1) | (record.reached == goal.best_yield)
        settled = ~lost & flat & (state.polishing | climbed)
        stuck = ~sound & (state.point == state.last_point).all()
        finished = settled & (state.polishing | (goal.sizes(record.reached)[1] == 0))
        return _State(
            point=jnp.where(settled, record.point, point),
            optimizer=choose(
                settled, optimizer.init(record.point), choose(lost, state.optimizer, optimizer_state)
            ),
            record=record,
            last_point=jnp.where(settled, record.point, jnp.where(lost, state.last_point, state.point)),
            last_value=value,
            last_gradient=gradient,
            turned=turned,
            still_steps=jnp.where(settled, 0, still_steps),
            offset=jnp.where(
                jnp.abs(excess) < _FAR,
                aim - excess * deviation - likely,
                jnp.where(passes, state.offset, -jnp.inf),
            ),
            polishing=state.polishing | settled,
            converged=finished,
            steps_left=jnp.where(finished | stuck, 0, state.steps_left - 1),
        )

    zero, no = jnp.zeros(()), jnp.zeros((), bool)
    record = _Record(reached, zero + jnp.inf, first, land.start)
    steps = jnp.where(active, _MOST_STEPS, 0)
    start = _State(
        point=first,
        optimizer=optimizer.init(first),
        record=record,
        last_point=first,
        last_value=zero,
        last_gradient=jnp.zeros_like(first),
        turned=no,
        still_steps=0 * steps,
        offset=zero - jnp.inf,
        polishing=no,
        converged=~active,
        steps_left=steps,
    )
    end = repeat_while(lambda state: state.steps_left > 0, step, start)
    return Descent(end.record.weights, end.converged)


def _steepness(land: Landscape, goal: Goal, point: Array, gradient: Array) -> Array:
    """The largest fall that a move of one coordinate, within its bounds and by at most 1, promises."""
    lowest = jnp.append(jnp.zeros_like(land.errors), -1)
    highest = jnp.append(jnp.ones_like(land.errors), jnp.where(goal.hold, 0, 1))
    # The shortfall's own loss curves the slack's axis, so its derivative promises less.
    longest = jnp.append(jnp.ones_like(land.errors), jnp.where(point[-1] > 0, 0.2, 1))
    return jnp.max(gradient * jnp.clip(point - jnp.where(gradient > 0, lowest, highest), -longest, longest))
