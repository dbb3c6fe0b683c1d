"""The loop over a task's steps as one compiled program: for accelerators, `jit`, `vmap` and `grad`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._menus.menu import is_timed
from jaxpur._numerics.lanes import Packed, lanes_last, pack, running_total, take_lanes
from jaxpur._numerics.logs import LOG_UNDERFLOW
from jaxpur._plans.plan import Plan
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.batching import run_flat, unflatten
from jaxpur._runtime.kernels.kernel import compiled
from jaxpur._runtime.settings import standard_promotion
from jaxpur._solver import steps
from jaxpur._solver.law import Counting, Law, law_of, with_true_moments
from jaxpur._solver.task import Task

_FEWEST_LANES, _MOST_LANES = 64, 2**13
# Working memory for each node: of a lane, and of an element that waits for one.
_LANE_BYTES, _ELEMENT_BYTES = 4000, 600


def most_lanes(plan: Plan) -> int:
    """For a plan with one batch axis."""
    if not layout.is_accelerator():
        return _FEWEST_LANES
    return min(max(layout.widest_chunk(_LANE_BYTES * _node_count(plan)), _FEWEST_LANES), _MOST_LANES)


def _node_count(plan: Plan) -> int:
    """A cost table has a node for each of its numbers, and a timed node's shifts take the room of several."""
    if is_timed(plan.menu):
        return plan.weights.shape[-1] * min(plan.weights.shape[-1] + 4, 64) * 2
    tables = (leaf for leaf in jax.tree.leaves(plan.menu) if leaf.ndim > 2)
    return plan.weights.shape[-1] + sum(math.prod(leaf.shape[1:]) for leaf in tables)


def element_bytes(plan: Plan, states: int) -> int:
    """The working memory of an element that has this many states."""
    return _ELEMENT_BYTES * states * _node_count(plan)


def run(task: Task, counting: Counting, flat: tuple[Any, ...]) -> tuple[Any, Array]:
    """A concrete batch, with one launch for each chunk."""
    chunk = compiled(_run_chunk, task=task, counting=counting, most_lanes=most_lanes(flat[0]))
    return run_flat(chunk, flat, (_FEWEST_LANES,), bytes_each=element_bytes(flat[0], task.variants))


def _run_chunk(
    count: Array, plan: Plan, *numbers: Array, task: Task, counting: Counting, most_lanes: int
) -> tuple[Any, Array]:
    law, _ = jax.vmap(functools.partial(law_of, counting=counting))(plan)
    law = law._replace(feasible=law.feasible & (jnp.arange(len(law.feasible)) < count))
    return steps.results(task, _final_states(task, most_lanes, False, law, numbers))


def _final_states(
    task: Task, most_lanes: int, differentiating: bool, law: Law, numbers: tuple[Array, ...]
) -> Any:
    """For laws along a first axis, variant after variant.

    Each step takes the first states that are not done.
    """
    size, law = len(law.feasible), with_true_moments(lanes_last(law))
    total = size * task.variants
    # Finished elements make way for others, so fewer lanes than elements lose less time to the hardest.
    lanes = min(max(_FEWEST_LANES, 2 ** max(total // 8, 1).bit_length()), most_lanes)
    repeated = jax.tree.map(
        lambda leaf: jnp.tile(leaf, task.variants), (law, [number.T * 1.0 for number in numbers])
    )
    variant = jnp.repeat(jnp.arange(task.variants), size)
    start = steps.begin(repeated[0], variant, *repeated[1], task=task, differentiating=differentiating)
    if size == 0:
        return start
    laws = pack(law)

    def advance(loop: tuple[Packed, Array]) -> tuple[Packed, Array]:
        states, done = loop
        places = jnp.where(done, lanes, running_total(~done).astype(int) - 1)
        rows = jnp.full(lanes, total).at[places].set(jnp.arange(total), mode="drop")
        chosen = take_lanes(laws, rows % size), take_lanes(states, rows), rows < total
        state, finished = steps.step(*chosen, task=task, differentiating=differentiating)
        states = states.holding(states.numbers.at[:, rows].set(state.numbers, mode="drop"))
        return states, done.at[rows].set(finished, mode="drop")

    return jax.lax.while_loop(lambda loop: ~loop[1].all(), advance, (pack(start), start.done))[0].unpack()


def _run_batch(
    task: Task, most_lanes: int, differentiating: bool, law: Law, numbers: tuple[Array, ...]
) -> Any:
    """The result, whether it is trusted, and any gradient. Under `vmap` the new axis joins the batch."""
    # The second derivative of a custom batching rule cannot take a tree that holds None.
    leaves, structure = jax.tree.flatten((law, numbers))
    return _batched(task, most_lanes, differentiating, structure)(*leaves)


@functools.cache
def _batched(task: Task, most_lanes: int, differentiating: bool, structure: Any) -> Any:
    # JAX traces this, and the derivative below, after the public call has returned.
    @standard_promotion()
    def plain(*leaves: Array) -> Any:
        law, numbers = structure.unflatten(leaves)
        end = _final_states(task, most_lanes, differentiating, law, numbers)
        if not differentiating:
            return *steps.results(task, end), None
        shape = task.variants, len(law.feasible)
        gradient = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], *shape), (-1, -2), (0, 1)),
            end.gradients[0],
        )
        return *steps.results(task, end.state), gradient

    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def flattened(outer: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
        def merged(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (outer, *leaf.shape))
            return leaf.reshape(outer * leaf.shape[1], *leaf.shape[2:])

        if not any(batched):
            # A second derivative maps over tangents alone.
            results = plain(*leaves)
            return results, jax.tree.map(lambda _: False, results)
        inner = structure.unflatten(leaves)[0].feasible.shape[-1]
        results = unflatten(run(*map(merged, leaves, batched)), (outer, inner))
        return results, jax.tree.map(lambda _: True, results)

    return run


def evaluate(task: Task, law: Law, numbers: tuple[Array, ...], most_lanes: int) -> tuple[Any, Array]:
    """A task's result for traced laws along a first axis, and whether it is trusted.

    The result's first array has derivatives in the laws in either mode.
    """

    @jax.custom_jvp
    def answer(parameters: steps.Parameters, law: Law, numbers: tuple[Array, ...]) -> tuple[Any, Array]:
        return _run_batch(task, most_lanes, False, steps.with_parameters(law, parameters), numbers)[:2]

    @answer.defjvp
    @standard_promotion()
    def answer_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        parameters, law, numbers = primals
        result, trusted, gradient = _run_batch(
            task, most_lanes, True, steps.with_parameters(law, parameters), numbers
        )
        (value, *others), structure = jax.tree.flatten((result, trusted))
        # One gradient serves both modes, since JAX can transpose this product.
        tangent = sum(
            (_marked(part, trusted) * change[:, None]).sum(axis=range(2, part.ndim))
            for part, change in zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
        )
        # For its gradient's sake, a tail of 0 was held at the edge of underflow.
        value -= jax.lax.stop_gradient(jnp.where(value < math.exp(LOG_UNDERFLOW + 1), value, 0.0))
        zeros = [np.zeros(leaf.shape, float if leaf.dtype == float else jax.dtypes.float0) for leaf in others]
        tangent = jnp.reshape(tangent, value.shape)
        return jax.tree.unflatten(structure, [value, *others]), jax.tree.unflatten(
            structure, [tangent, *zeros]
        )

    return answer(steps.parameters_of(law), *jax.lax.stop_gradient((law, numbers)))


@functools.partial(jax.jit, static_argnames=("task", "counting", "every_weight", "most_lanes"))
def traced(
    plan: Plan, *numbers: Array, task: Task, counting: Counting, every_weight: bool, most_lanes: int
) -> Any:
    law, _ = jax.vmap(functools.partial(law_of, every_weight=every_weight, counting=counting))(plan)
    result, trusted = evaluate(task, law, numbers, most_lanes)
    return jax.tree.map(lambda leaf: _marked(leaf, trusted), result)


def _marked(values: Array, trusted: Array) -> Array:
    """A traced call cannot raise an error, so a result in doubt is NaN or -1."""
    return jnp.where(
        trusted.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan if values.dtype == float else -1
    )
