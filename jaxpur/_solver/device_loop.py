"""The loop over a task's steps as one compiled program: for accelerators, `jit` and `vmap`."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxpur._menus.menu import is_timed
from jaxpur._numerics.lanes import Packed, lanes_last, pack, running_total, take_lanes
from jaxpur._plans.plan import Plan
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, custom_jvp, is_numpy, lax, xp
from jaxpur._runtime.batching import run_flat, unflatten
from jaxpur._runtime.kernels.kernel import compiled
from jaxpur._runtime.settings import standard_promotion
from jaxpur._solver import steps
from jaxpur._solver.law import Counting, Law, law_of, with_true_moments
from jaxpur._solver.task import Task

# More lanes share out the launches and waits of a turn, but more of them idle while the hardest elements end.
_FEWEST_LANES, _MOST_LANES, _MOST_LANES_ON_CPU = 64, 2**14, 2**13
# Working memory for each node: of a lane, and of an element that waits for one.
_LANE_BYTES, _ELEMENT_BYTES = 4000, 600
# What each of a task's own numbers adds to an element. A schedule has hundreds, and makes tables of them.
_NUMBER_BYTES = 320
_COMPILE_SECONDS = 10.0


def most_lanes(plan: Plan) -> int:
    """For a plan with one batch axis."""
    if not layout.is_accelerator():
        return _FEWEST_LANES
    most = _MOST_LANES_ON_CPU if layout.default_device().platform == "cpu" else _MOST_LANES
    return min(max(layout.widest_chunk(_LANE_BYTES * _node_count(plan)), _FEWEST_LANES), most)


def lane_count(states: int, most_lanes: int) -> int:
    """Finished states make way for others, so fewer lanes than states lose less time to the hardest."""
    return min(max(_FEWEST_LANES, 2 ** max(states // 8, 1).bit_length()), most_lanes)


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
    options: dict[str, Any] = {"task": task, "counting": counting, "most_lanes": most_lanes(flat[0])}
    chunk = compiled(_run_chunk, compile_seconds=_COMPILE_SECONDS, **options)
    numbers = sum(math.prod(number.shape[1:]) for number in flat[1:])
    bytes_each = element_bytes(flat[0], task.variants) + _NUMBER_BYTES * task.variants * numbers
    return run_flat(chunk, flat, (_FEWEST_LANES,), bytes_each=bytes_each)


def _run_chunk(
    count: Array, plan: Plan, *numbers: Array, task: Task, counting: Counting, most_lanes: int
) -> tuple[Any, Array]:
    law, _ = lax.vmap(functools.partial(law_of, counting=counting))(plan)
    return _of_laws(count, law, numbers, task=task, most_lanes=most_lanes, differentiating=False)[:2]


def with_gradient(task: Task, law: Law, numbers: tuple[Array, ...], plan: Plan) -> steps.Found:
    """The same for the concrete laws of a `plan`."""
    options: dict[str, Any] = {"task": task, "most_lanes": most_lanes(plan), "differentiating": True}
    chunk = compiled(_of_laws, compile_seconds=2 * _COMPILE_SECONDS, **options)
    return run_flat(
        chunk, (law, numbers), (_FEWEST_LANES,), bytes_each=element_bytes(plan, 4 * task.variants)
    )


def _of_laws(
    count: Array, law: Law, numbers: tuple[Array, ...], *, task: Task, most_lanes: int, differentiating: bool
) -> steps.Found:
    law = law._replace(feasible=law.feasible & (xp.arange(len(law.feasible)) < count))
    return steps.found(task, _final_states(task, most_lanes, differentiating, law, numbers))


def _final_states(
    task: Task, most_lanes: int, differentiating: bool, law: Law, numbers: tuple[Array, ...]
) -> Any:
    """For laws along a first axis, variant after variant.

    Each step takes the first states that are not done.
    """
    size, law = len(law.feasible), with_true_moments(lanes_last(law))
    total = size * task.variants
    lanes = lane_count(total, most_lanes)
    # On NumPy an idle lane is no cheaper than a busy one.
    lanes = min(lanes, max(2 * total, 8)) if is_numpy() else lanes
    repeated = jax.tree.map(
        lambda leaf: xp.tile(leaf, task.variants), (law, [number.T * 1.0 for number in numbers])
    )
    variant = xp.repeat(xp.arange(task.variants), size)
    start = steps.begin(repeated[0], variant, *repeated[1], task=task, differentiating=differentiating)
    if size == 0:
        return start
    laws = pack(law)

    def advance(loop: tuple[Packed, Array]) -> tuple[Packed, Array]:
        states, done = loop
        places = xp.where(done, lanes, running_total(~done).astype(int) - 1)
        rows = at(xp.full(lanes, total))[places].set(xp.arange(total), mode="drop")
        chosen = take_lanes(laws, rows % size), take_lanes(states, rows), rows < total
        state, finished = steps.step(*chosen, task=task, differentiating=differentiating)
        states = states.holding(at(states.numbers)[:, rows].set(state.numbers, mode="drop"))
        return states, at(done)[rows].set(finished, mode="drop")

    return lax.while_loop(lambda loop: ~loop[1].all(), advance, (pack(start), start.done))[0].unpack()


def run_traced_laws(
    task: Task, most_lanes: int, differentiating: bool, law: Law, numbers: tuple[Array, ...]
) -> steps.Found:
    """For traced laws along a first axis. Under `vmap` the new axis joins the batch."""
    # The second derivative of a custom batching rule cannot take a tree that holds None.
    leaves, structure = jax.tree.flatten((law, numbers))
    return _batched(task, most_lanes, differentiating, structure)(*leaves)


@functools.lru_cache(64)
def _batched(task: Task, most_lanes: int, differentiating: bool, structure: Any) -> Any:
    # JAX traces this, and the derivative below, after the public call has returned.
    @standard_promotion()
    def plain(*leaves: Array) -> Any:
        law, numbers = structure.unflatten(leaves)
        return steps.found(task, _final_states(task, most_lanes, differentiating, law, numbers))

    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def flattened(outer: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
        def merged(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else xp.broadcast_to(leaf, (outer, *leaf.shape))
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

    @custom_jvp
    def answer(parameters: steps.Parameters, law: Law, numbers: tuple[Array, ...]) -> tuple[Any, Array]:
        return run_traced_laws(task, most_lanes, False, steps.with_parameters(law, parameters), numbers)[:2]

    @answer.defjvp
    @standard_promotion()
    def answer_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        parameters, law, numbers = primals
        found = run_traced_laws(task, most_lanes, True, steps.with_parameters(law, parameters), numbers)
        (_, *others), structure = jax.tree.flatten(found[:2])
        zeros = [np.zeros(leaf.shape, float if leaf.dtype == float else jax.dtypes.float0) for leaf in others]
        return found[:2], jax.tree.unflatten(structure, [steps.change_of(found, tangents[0]), *zeros])

    return answer(steps.parameters_of(law), *lax.stop_gradient((law, numbers)))


@functools.partial(jax.jit, static_argnames=("task", "counting", "every_weight", "most_lanes"))
def traced(
    plan: Plan, *numbers: Array, task: Task, counting: Counting, every_weight: bool, most_lanes: int
) -> Any:
    law, _ = lax.vmap(functools.partial(law_of, every_weight=every_weight, counting=counting))(plan)
    result, trusted = evaluate(task, law, numbers, most_lanes)
    return jax.tree.map(lambda leaf: steps.marked(leaf, trusted), result)
