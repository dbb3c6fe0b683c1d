"""One step of a task for a kernel's width of lanes: ask, answer, update. Here alone it is differentiated."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpur._core.pytree import choose
from jaxpur._decay.shifts import TimedParameters
from jaxpur._numerics.lanes import Packed, pack
from jaxpur._numerics.logs import LOG_UNDERFLOW
from jaxpur._runtime.arrays import Array, namespace
from jaxpur._runtime.backends import jit, lax, xp
from jaxpur._solver.law import Law
from jaxpur._solver.task import SmoothTask, Task
from jaxpur._tails.question import Gradient, Nodes, Question, Tails
from jaxpur._tails.tails import Adjoint, off_underflow, tails, walk_twice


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
    valid = ~xp.isnan(sum(number for number in numbers if number.ndim == 1))
    state = task.begin(law._replace(feasible=law.feasible & valid), variant, numbers)
    if not (differentiating and isinstance(task, SmoothTask)):
        return state
    return Tracked(state, tuple(jax.tree.map(xp.zeros_like, parameters_of(law)) for _ in task.carried(state)))


class Found(NamedTuple):
    """A task's answers, along a first axis."""

    result: Any  # With any variants along a last axis.
    trusted: Bool[Array, " elements"]
    gradient: Parameters | None  # Of the result's first array. Each has the variants along a second axis.


def found(task: Task, end: Any) -> Found:
    """From the final states of all the elements, variant after variant."""
    state = end.state if isinstance(end, Tracked) else end
    shape = task.variants, len(state.done) // task.variants
    result = jax.tree.map(
        lambda leaf: (leaf.reshape(shape) if task.variants > 1 else leaf).T, task.result(state)
    )
    trusted = state.trusted.reshape(shape).all(axis=0)
    if not isinstance(end, Tracked):
        return Found(result, trusted, None)

    def by_element(leaf: Array) -> Array:
        return leaf.reshape(*leaf.shape[:-1], *shape).transpose(
            leaf.ndim, leaf.ndim - 1, *range(leaf.ndim - 1)
        )

    # For its gradient's sake, a tail of 0 was held at the edge of underflow.
    (value, *others), structure = jax.tree.flatten(result)
    value = namespace(value).where(value < math.exp(LOG_UNDERFLOW + 1), 0.0, value)
    return Found(
        jax.tree.unflatten(structure, [value, *others]), trusted, jax.tree.map(by_element, end.gradients[0])
    )


def marked(values: Array, trusted: Array) -> Array:
    """A traced call cannot raise an error, so a result in doubt is NaN or -1."""
    mark = np.nan if values.dtype == float else -1
    return namespace(values, trusted).where(trusted.reshape(-1, *[1] * (values.ndim - 1)), values, mark)


def change_of(answers: Found, changes: Parameters) -> Array:
    """The tangent of the result's first array. It can be transposed, so one gradient serves both modes."""
    pairs = zip(jax.tree.leaves(answers.gradient), jax.tree.leaves(changes), strict=True)
    tangent: Array = sum(
        (marked(slope, answers.trusted) * change[:, None]).sum(axis=tuple(range(2, slope.ndim)))
        for slope, change in pairs
    )
    return tangent.reshape(jax.tree.leaves(answers.result)[0].shape)


def ask(
    law: Packed, state: Packed, idle: Array, *, task: Task, differentiating: bool
) -> tuple[Nodes, Question]:
    own = state.unpack().state if differentiating else state.unpack()
    question = task.ask(law.unpack(), own, differentiating)
    return law.unpack().nodes, question._replace(asked=question.asked & ~idle)


def update(law: Packed, state: Packed, idle: Array, found: Tails, *, task: Task) -> tuple[Packed, Array]:
    """Lanes that are `idle` keep their states, and count as done."""
    new = task.update(law.unpack(), state.unpack(), found, False)
    return choose(idle, state, pack(new, like=state)), new.done | idle


def learn(
    law: Packed, old: Packed, log_floors: Array, found: Tails, *, task: SmoothTask
) -> tuple[Adjoint, Packed]:
    """`update` with a gradient: what the engine must differentiate, and the state with the rest of it."""
    found = off_underflow(found, log_floors)
    cotangents, new = _tracked_update(law.unpack(), old.unpack(), found, task)
    return Adjoint(found, cotangents, xp.ones((), bool)), pack(new, like=old)


def conclude(
    law: Packed, old: Packed, learnt: Packed, through_tails: Gradient, *, task: SmoothTask
) -> tuple[Packed, Array]:
    """Add what goes through the engine, in reverse mode. The number of parameters costs nothing."""
    before, (state, (direct, *others)) = old.unpack().state, learnt.unpack()
    _, pull_back = lax.vjp(
        lambda parameters: task.ask(with_parameters(law.unpack(), parameters), before, True).mixtures,
        parameters_of(law.unpack()),
    )
    gradient = jax.tree.map(xp.add, direct, pull_back(through_tails.mixtures)[0])
    gradient = gradient._replace(
        odds=gradient.odds + through_tails.odds,
        timed=jax.tree.map(xp.add, gradient.timed, through_tails.timed),
    )
    others = [
        choose(copied, gradient, x) for copied, x in zip(task.copies_first(before), others, strict=True)
    ]
    return pack(Tracked(state, (gradient, *others)), like=old), state.done


_shared_tails = jit(tails)


@functools.partial(jit, static_argnames=("task", "differentiating"))
def step(
    law: Packed, state: Packed, active: Array, *, task: Task, differentiating: bool
) -> tuple[Packed, Array]:
    """The new state, and whether it is done. Lanes that are not `active` take no work, and hold nonsense."""
    nodes, question = ask(law, state, ~active, task=task, differentiating=differentiating)
    if not differentiating:
        return update(law, state, ~active, _shared_tails(nodes, question), task=task)
    assert isinstance(task, SmoothTask)
    learning = functools.partial(learn, law, state, question.log_floors, task=task)
    return conclude(law, state, *walk_twice(nodes, question, learning, state), task=task)


def _tracked_update(law: Law, old: Tracked, found: Tails, task: SmoothTask) -> tuple[Array, Tracked]:
    """The cotangents of the tails, and the new state with all of its gradient but what goes through them."""

    def updating(parameters: Parameters, log_tail: Array, earlier: tuple[Array, ...]) -> tuple[Array, Any]:
        state, tails = task.carrying(old.state, earlier), found._replace(log_tail=log_tail)
        new = task.update(with_parameters(law, parameters), state, tails, True)
        return task.carried(new)[0], new

    earlier = task.carried(old.state)
    value, pull_back, new = lax.vjp(updating, parameters_of(law), found.log_tail, earlier, has_aux=True)
    direct, cotangents, by = pull_back(xp.ones_like(value))
    for factor, gradient in zip(by, old.gradients, strict=True):
        direct = jax.tree.map(
            lambda a, b, factor=factor: a + xp.where(factor != 0, factor * b, 0.0), direct, gradient
        )
    return cotangents, Tracked(new, (direct, *old.gradients[1:]))
