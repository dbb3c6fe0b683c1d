"""One step of a task for a kernel's width of lanes: ask, answer, update. Here alone it is differentiated."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpur._core.pytree import choose
from jaxpur._decay.shifts import TimedParameters
from jaxpur._numerics.lanes import Packed, pack
from jaxpur._runtime.arrays import Array
from jaxpur._solver.law import Law
from jaxpur._solver.task import SmoothTask, Task
from jaxpur._tails.question import Nodes, Question, Tails
from jaxpur._tails.tails import tails, tails_and_gradient


class Parameters(NamedTuple):
    """All that an answer depends on smoothly."""

    odds: Float[Array, " N *lanes"]
    weights: Float[Array, " N *lanes"]
    errors: Float[Array, " N *lanes"]
    shares: Float[Array, " N *lanes"]
    target_error: Float[Array, "*lanes"]
    shortfall: Float[Array, "*lanes"]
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
    """A state with the gradient of each field that its task has `carried`."""

    state: Any
    gradients: tuple[Parameters, ...]

    @property
    def done(self) -> Array:
        return self.state.done


def begin(law: Law, variant: Array, *numbers: Array, task: Task, differentiating: bool = False) -> Any:
    """A bad traced number is NaN, which makes its element infeasible."""
    valid = ~jnp.isnan(sum(number for number in numbers if number.ndim == 1))
    state = task.begin(law._replace(feasible=law.feasible & valid), variant, numbers)
    if not (differentiating and isinstance(task, SmoothTask)):
        return state
    return Tracked(
        state, tuple(jax.tree.map(jnp.zeros_like, parameters_of(law)) for _ in task.carried(state))
    )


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
    assert isinstance(task, SmoothTask)
    return _tracked_step(law, state, active, task)


def _tracked_step(law: Packed, old: Packed, active: Array, task: SmoothTask) -> tuple[Packed, Array]:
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
    state, (direct, *others) = packed.unpack()
    gradient = jax.tree.map(jnp.add, direct, pull_back(through_tails.mixtures)[0])
    gradient = gradient._replace(
        odds=gradient.odds + through_tails.odds,
        timed=jax.tree.map(jnp.add, gradient.timed, through_tails.timed),
    )
    copies = task.copies_first(old.unpack().state)
    others = [choose(copied, gradient, other) for copied, other in zip(copies, others, strict=True)]
    return pack(Tracked(state, (gradient, *others)), like=old), state.done


def _tracked_update(law: Law, old: Tracked, found: Tails, task: SmoothTask) -> tuple[Array, Tracked]:
    """The cotangents of the tails, and the new state with all of its gradient but what goes through them."""

    def updating(parameters: Parameters, log_tail: Array, earlier: tuple[Array, ...]) -> tuple[Array, Any]:
        state, tails = task.carrying(old.state, earlier), found._replace(log_tail=log_tail)
        new = task.update(with_parameters(law, parameters), state, tails, True)
        return task.carried(new)[0], new

    earlier = task.carried(old.state)
    value, pull_back, new = jax.vjp(updating, parameters_of(law), found.log_tail, earlier, has_aux=True)
    direct, cotangents, by = pull_back(jnp.ones_like(value))
    for factor, gradient in zip(by, old.gradients, strict=True):
        direct = jax.tree.map(
            lambda a, b, factor=factor: a + jnp.where(factor != 0, factor * b, 0.0), direct, gradient
        )
    return cotangents, Tracked(new, (direct, *old.gradients[1:]))
