"""One step of a task for a kernel's width of lanes: ask, answer, update. Here alone it is differentiated."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array
from jaxpur._core.lanes import Packed, pack
from jaxpur._core.pytree import choose
from jaxpur._pool.law import Law
from jaxpur._pool.task import Task
from jaxpur._tails.question import Nodes, Question, Tails, TimedParameters
from jaxpur._tails.tails import tails, tails_and_gradient


class Parameters(NamedTuple):
    """All that an answer depends on smoothly."""

    odds: Array
    weights: Array
    errors: Array
    shares: Array
    target_error: Array
    shortfall: Array
    timed: TimedParameters | None


def parameters_of(law: Law) -> Parameters:
    own = {name: getattr(law, name) for name in Parameters._fields[1:-1]}
    return Parameters(law.nodes.odds, **own, timed=law.nodes.timed and law.nodes.timed.parameters)


def with_parameters(law: Law, parameters: Parameters) -> Law:
    fields = parameters._asdict()
    odds, timed = fields.pop("odds"), fields.pop("timed")
    timed = law.nodes.timed and law.nodes.timed._replace(parameters=timed)
    return law._replace(nodes=law.nodes._replace(odds=odds, timed=timed), **fields)


class Tracked(NamedTuple):
    """A state with the gradients of its `value`, and of what it has `held` from an earlier step."""

    state: Any
    gradient: Parameters
    held_gradient: Parameters

    @property
    def done(self) -> Array:
        return self.state.done


def begin(law: Law, variant: Array, *numbers: Array, task: Task, differentiating: bool = False) -> Any:
    """A bad traced number is NaN, which makes its element infeasible."""
    valid = ~jnp.isnan(sum(number for number in numbers if number.ndim == 1))
    state = task.begin(law._replace(runs=law.runs & valid), variant, *numbers)
    zeros = jax.tree.map(jnp.zeros_like, parameters_of(law))
    return Tracked(state, zeros, zeros) if differentiating else state


def results(task: Task, state: Any) -> tuple[Any, Array]:
    """Each element's result, with any variants along a last axis, and whether all of them are trusted."""
    result, shape = task.result(state), (task.variants, len(state.done) // task.variants)
    if task.variants > 1:
        result = jax.tree.map(lambda leaf: leaf.reshape(shape).T, result)
    else:
        result = jax.tree.map(lambda leaf: leaf.T, result)
    return result, state.trusted.reshape(shape).all(axis=0)


def ask(law: Packed, state: Packed, idle: Array, *, task: Task) -> tuple[Nodes, Question]:
    question = task.ask(law.unpack(), state.unpack(), False)
    return law.unpack().nodes, question._replace(asked=question.asked & ~idle)


def update(law: Packed, state: Packed, idle: Array, found: Tails, *, task: Task) -> tuple[Packed, Array]:
    """Lanes that are `idle` keep their states, and count as done."""
    new = task.update(law.unpack(), state.unpack(), found, False)
    return choose(idle, state, pack(new, like=state)), new.done | idle


_shared_tails = jax.jit(tails)


@functools.partial(jax.jit, static_argnames=("task", "differentiating"))
def step(
    law: Packed, state: Packed, active: Array, *, task: Task, differentiating: bool
) -> tuple[Packed, Array]:
    """The new state, and whether it is done. Lanes that are not `active` take no work, and hold nonsense."""
    if not differentiating:
        return update(law, state, ~active, _shared_tails(*ask(law, state, ~active, task=task)), task=task)
    return _tracked_step(law, state, active, task)


def _tracked_step(law: Packed, old: Packed, active: Array, task: Task) -> tuple[Packed, Array]:
    """The chain rule for one step, in reverse mode. Its cost does not depend on the number of parameters."""

    def asking(parameters: Parameters) -> tuple[Array, Question]:
        question = task.ask(with_parameters(law.unpack(), parameters), old.unpack().state, True)
        return question.mixtures, question._replace(asked=question.asked & active)

    def use(found: Tails) -> tuple[Array, Packed]:
        # What crosses the engine's loop is packed, since XLA compiles each such array on its own.
        cotangents, new = _tracked_update(law.unpack(), old.unpack(), found, task)
        return cotangents, pack(new, like=old)

    _, pull_back, question = jax.vjp(asking, parameters_of(law.unpack()), has_aux=True)
    packed, through_tails = tails_and_gradient(law.unpack().nodes, question, use)
    state, direct, held_gradient = packed.unpack()
    gradient = jax.tree.map(jnp.add, direct, pull_back(through_tails.mixtures)[0])
    gradient = gradient._replace(
        odds=gradient.odds + through_tails.odds,
        timed=jax.tree.map(jnp.add, gradient.timed, through_tails.timed),
    )
    if hasattr(state, "held"):
        held_gradient = choose(old.unpack().state.makes_held, gradient, held_gradient)
    return pack(Tracked(state, gradient, held_gradient), like=old), state.done


def _tracked_update(law: Law, old: Tracked, found: Tails, task: Task) -> tuple[Array, Tracked]:
    """The cotangents of the tails, and the new state with all of its gradient but what goes through them."""

    def updating(parameters: Parameters, log_tail: Array, earlier: dict[str, Array]) -> tuple[Array, Any]:
        state, tails = old.state._replace(**earlier), found._replace(log_tail=log_tail)
        new = task.update(with_parameters(law, parameters), state, tails, True)
        return new.value, new

    earlier = {name: getattr(old.state, name) for name in ("value", "held") if hasattr(old.state, name)}
    value, pull_back, new = jax.vjp(updating, parameters_of(law), found.log_tail, earlier, has_aux=True)
    direct, cotangents, by = pull_back(jnp.ones_like(value))
    for factor, gradient in zip((by[name] for name in earlier), old[1:], strict=False):
        direct = jax.tree.map(
            lambda a, b, factor=factor: a + jnp.where(factor != 0, factor * b, 0.0), direct, gradient
        )
    return cotangents, Tracked(new, direct, old.held_gradient)
