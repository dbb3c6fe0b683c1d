"""Run a task over a batch. Each step takes as many unfinished elements as the kernel has lanes.

So a hard element holds up no other. In the CPU layout the host makes that choice, which lets all tasks and menus
share the engine's kernel. On an accelerator, and under `jit`, `vmap` or `grad`, the whole loop is compiled.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core import layout
from jaxpur._core.batching import flatten, run_flat, unflatten
from jaxpur._core.boundary import Array, is_traced, namespace, one_launch, without_derivatives
from jaxpur._core.checks import at_index, first_index
from jaxpur._core.cpu_chunks import cores
from jaxpur._core.kernels import compiled, kernel, take_rows
from jaxpur._core.lanes import Packed, pack, running_total, take_lanes
from jaxpur._plans.plan import Plan, has_fixed_protocols
from jaxpur._pool import steps
from jaxpur._pool.law import COMMON_SIZE, Law, law_of, padded_size
from jaxpur._pool.small_pools import LEAST_INFIDELITY, SIZES
from jaxpur._pool.task import Task
from jaxpur._tails.logs import LOG_UNDERFLOW
from jaxpur._tails.tails import tails

import os
_NARROW, _WIDE, _TRACED = 32, int(os.environ.get("WIDE", 128)), int(os.environ.get("TRACED", 64))
_WIDEST = 2**14
# Elements that one thread works through, and that one launch on an accelerator may take.
_SLICE = 2048
_CACHED_POINTS = int(os.environ.get('CP', 2**13))
_POINT_BYTES = 500
_DEVICE_CHUNKS = tuple(8**power for power in range(2, 7))
# Working memory for each node: of a lane, and of an element that waits for one.
_LANE_BYTES, _ELEMENT_BYTES = 4000, 600


def solve(task: Task, plan: Plan, numbers: dict[str, Array], differentiable: bool = False) -> Any:
    """The task's result for each batch element. The keys of `numbers` name arguments in errors."""
    shape, flat = flatten({"plan": plan, **numbers})
    flat = flat if differentiable else without_derivatives(flat)
    if is_traced(flat):
        every_weight = differentiable and not has_fixed_protocols(plan)
        return unflatten(_traced(*flat, task=task, every_weight=every_weight, widest=_widest(flat[0])), shape)
    results, trusted = attempt(task, flat)
    if not (trusted := np.asarray(trusted)).all():
        raise ArithmeticError(
            f"cannot reach a relative accuracy of 1e-8 for the plan{at_index(first_index(~trusted.reshape(shape)))}: "
            "its cost spreads over too many values that matter. `consumption` still gives absolute accuracy"
        )
    return unflatten(results, shape)


def attempt(task: Task, flat: tuple[Any, ...]) -> tuple[Any, Array]:
    """Results for a concrete batch along one axis, and which of them are trusted."""
    if task.shortcut is None or len(flat[1]) < _WIDE:
        return _by_engine(task, flat)
    # The numbers of such a task are a pool, an infidelity, and flags that the shortcut takes to be off.
    classes = np.asarray(_size_classes(*flat[1:]))
    done, pieces = np.zeros(len(classes), bool), []
    for index, size in enumerate(SIZES):
        # A class with too few elements to repay its kernel joins the next.
        if (rows := np.flatnonzero(classes <= index) if not pieces else np.flatnonzero((classes <= index) & ~tried)).size >= _WIDE:
            tried = classes <= index
            run = kernel(task.shortcut, size=size)
            counts, sure = run_flat(run, _rows_of(flat[:3], rows), (_CACHED_POINTS // size,), bytes_each=size * _POINT_BYTES * 2)
            done[rows] = np.asarray(sure)
            pieces.append((rows, ((counts, np.zeros(counts.shape, bool)), sure)))
    if (rows := np.flatnonzero(~done)).size:
        pieces.append((rows, _by_engine(task, _rows_of(flat, rows))))
    return pieces[0][1] if len(pieces) == 1 else _overlaid(pieces, size=len(done))


@one_launch
def _size_classes(pool: Array, infidelity: Array, *flags: Array) -> Array:
    xp = namespace(pool, infidelity)
    classes = sum(pool >= size for size in SIZES)
    return xp.where((infidelity >= LEAST_INFIDELITY) & (sum(flags) == 0), classes, len(SIZES))


def _rows_of(flat: tuple[Any, ...], rows: np.ndarray) -> tuple[Any, ...]:
    return flat if len(rows) == len(flat[1]) else one_launch_take(flat, rows)


one_launch_take = one_launch(take_rows)


@one_launch
def _overlaid(pieces: list[tuple[Array, Any]], *, size: int) -> Any:
    """Each piece's results in its rows. A later piece replaces an earlier one."""
    xp, places, start = namespace(pieces), np.zeros(size, int), 0
    for rows, _ in pieces:
        places = jnp.asarray(places).at[rows].set(start + np.arange(len(rows))) if xp is jnp else _put(places, rows, start)
        start += len(rows)
    return jax.tree.map(lambda *parts: xp.concatenate(parts)[places], *(piece for _, piece in pieces))


def _put(places, rows, start):
    places[rows] = start + np.arange(len(rows))
    return places


def _by_engine(task: Task, flat: tuple[Any, ...]) -> tuple[Any, Array]:
    size = len(flat[1])
    if layout.is_accelerator() or size == 0:
        run = compiled(_on_device, task=task, widest=_widest(flat[0]))
        return run_flat(run, flat, _DEVICE_CHUNKS, bytes_each=_ELEMENT_BYTES * task.variants * _node_count(flat[0]))
    lanes = _WIDE if size >= _WIDE else _NARROW
    slices = max(min(cores(), math.ceil(size * task.variants / lanes)), math.ceil(size / _SLICE))
    # Neighbours are alike, so dealing them out like cards gives each thread the same work.
    order = None if slices == 1 else np.argsort(np.arange(size) % slices, kind="stable")
    return run_flat(functools.partial(_on_host, task, lanes), flat, (math.ceil(size / slices),), order)


def _node_count(plan: Plan) -> int:
    """At least the plan's nodes: a cost table has one for each of its numbers."""
    return plan.weights.shape[-1] + sum(math.prod(leaf.shape[2:]) * leaf.shape[1] for leaf in jax.tree.leaves(plan.menu) if leaf.ndim > 2)


def _widest(plan: Plan) -> int:
    """The most lanes of a compiled loop."""
    if not layout.is_accelerator():
        return _TRACED
    fitting = layout.device_bytes() / 4 / (_LANE_BYTES * _node_count(plan))
    return int(np.clip(2 ** math.floor(math.log2(max(fitting, 1))), _NARROW, _WIDEST))


def _lanes_last(law: Law) -> Law:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), law)


def _gathered(task: Task, state: Any) -> tuple[Any, Array]:
    """Each element's result, with its variants along a last axis, and whether all of them are trusted."""
    result = task.result(state)
    if task.variants > 1:
        result = jax.tree.map(lambda leaf: leaf.reshape(task.variants, -1).T, result)
    return result, state.trusted.reshape(task.variants, -1).all(axis=0)


def _packed_laws(plan: Plan, *, size: int | None, shared: bool) -> tuple[Packed, Array]:
    law, needed = jax.vmap(functools.partial(law_of, size=size or padded_size(_graph_size(plan)), shared=shared))(plan)
    return pack(_lanes_last(law)), needed


def _graph_size(plan: Plan) -> int:
    return jax.eval_shape(jax.vmap(law_of), plan)[0].weights.shape[1]


def _packed_begin(law: Packed, variant: Array, numbers: Array, *, task: Task) -> tuple[Packed, Array]:
    state = steps.begin(law.unpack(), variant, *numbers, task=task)
    return pack(state), state.done


def _in_tiles(function: Any, count: int, lanes: int) -> tuple[Packed, np.ndarray]:
    """`function(indices)` for 0 to `count`, a kernel's width at a time."""
    tiles = [function(np.arange(start, start + lanes) % count) for start in range(0, count, lanes)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., :count], *tiles)


def _on_host(task: Task, lanes: int, count: int, plan: Plan, *numbers: Array) -> tuple[Any, Array]:
    def laws_of_size(size: int | None) -> tuple[Packed, np.ndarray]:
        return _in_tiles(lambda rows: compiled(_packed_laws, light=True, size=size, shared=lanes == _NARROW)(take_rows(plan, rows)), count, lanes)

    def take(packed: Packed, rows: np.ndarray) -> Packed:
        return packed.holding(packed.numbers.take(rows, axis=1, mode="wrap"))

    laws, depths = laws_of_size(COMMON_SIZE)
    if depths.max() > COMMON_SIZE:
        laws, _ = laws_of_size(None)
    begin, ask, update = (compiled(part, light=True, task=task) for part in (_packed_begin, steps.ask, steps.update))
    table = np.stack(numbers).astype(float)
    states, done = _in_tiles(
        lambda rows: begin(take(laws, rows), rows // count, table[:, rows % count]), count * task.variants, lanes
    )
    # A step takes as long as its deepest law, so like ones go together.
    waiting = np.argsort(np.tile(depths, task.variants), kind="stable")
    waiting = waiting[~done[waiting]]
    while waiting.size:
        rows = np.resize(waiting[:lanes], lanes)
        active = np.arange(lanes) < waiting.size
        law, state = take(laws, rows), take(states, rows)
        state, done = update(law, state, compiled(tails)(*ask(law, state, active)))
        states.numbers[:, rows[active]] = np.asarray(state.numbers)[:, active]
        waiting = np.concatenate([rows[active & ~np.asarray(done)], waiting[lanes:]])
    return _gathered(task, states.unpack())


def _on_device(count: Array, plan: Plan, *numbers: Array, task: Task, widest: int) -> tuple[Any, Array]:
    law, _ = jax.vmap(law_of)(plan)
    law = law._replace(runs=law.runs & (jnp.arange(len(law.runs)) < count))
    return _gathered(task, _loop(task, widest, False, law, numbers))


def _loop(task: Task, widest: int, differentiating: bool, law: Law, numbers: tuple[Array, ...]) -> Any:
    """The final states of a batch along the first axis, variant after variant."""
    size, law = len(law.runs), _lanes_last(law)
    total = size * task.variants
    lanes = min(widest, max(_TRACED, 8 ** math.ceil(math.log(max(total, 1), 8))))
    repeated = jax.tree.map(lambda leaf: jnp.tile(leaf, task.variants), (law, [number * 1.0 for number in numbers]))
    variant = jnp.repeat(jnp.arange(task.variants), size)
    start = steps.begin(repeated[0], variant, *repeated[1], task=task, differentiating=differentiating)
    laws = pack(law)

    def advance(loop: tuple[Packed, Array]) -> tuple[Packed, Array]:
        states, done = loop
        rows = jnp.full(lanes, total).at[jnp.where(done, lanes, running_total(~done).astype(int) - 1)].set(jnp.arange(total), mode="drop")
        state, finished = steps.step(
            take_lanes(laws, rows % size), take_lanes(states, rows), rows < total, task=task, differentiating=differentiating
        )
        states = states.holding(states.numbers.at[:, rows].set(state.numbers, mode="drop"))
        return states, done.at[rows].set(finished, mode="drop")

    if size == 0:
        return start
    return jax.lax.while_loop(lambda loop: ~loop[1].all(), advance, (pack(start), start.done))[0].unpack()


@functools.cache
def _batched(task: Task, widest: int, differentiating: bool) -> Any:
    """(law, numbers) -> (result, trusted, gradient). Under `vmap` the new axis joins the batch."""

    @jax.custom_batching.custom_vmap
    def run(law: Law, numbers: tuple[Array, ...]) -> Any:
        end = _loop(task, widest, differentiating, law, numbers)
        if not differentiating:
            return *_gathered(task, end), None
        gradient = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], task.variants, -1).T, end.gradient)
        return *_gathered(task, end.state), gradient

    @run.def_vmap
    def flattened(outer: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def merged(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (outer, *leaf.shape))
            return leaf.reshape(outer * leaf.shape[1], *leaf.shape[2:])

        inner = arguments[0].runs.shape[-1]
        results = unflatten(run(*jax.tree.map(merged, arguments, tuple(batched))), (outer, inner))
        return results, jax.tree.map(lambda _: True, results)

    return run


def evaluate(task: Task, law: Law, numbers: tuple[Array, ...], widest: int = _TRACED) -> tuple[Any, Array]:
    """A task's traced result for laws along a first axis, and whether it is trusted.

    Its first array has derivatives in the laws, in either mode, unless `law` has none itself.
    """

    @jax.custom_jvp
    def answer(parameters: steps.Parameters, law: Law, numbers: tuple[Array, ...]) -> tuple[Any, Array]:
        return _batched(task, widest, False)(steps.with_parameters(law, parameters), numbers)[:2]

    @answer.defjvp
    def answer_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        parameters, law, numbers = primals
        result, trusted, gradient = _batched(task, widest, True)(steps.with_parameters(law, parameters), numbers)
        (value, *others), structure = jax.tree.flatten((result, trusted))
        # One gradient serves both modes: JAX transposes this product.
        tangent = sum(
            (jnp.where(trusted.reshape(-1, *[1] * (part.ndim - 1)), part, jnp.nan) * change[:, None]).sum(axis=range(2, part.ndim))
            for part, change in zip(gradient, tangents[0], strict=True)
        )
        # A gradient holds a tail of 0 at the least float that can carry it.
        value -= jax.lax.stop_gradient(jnp.where(value < math.exp(LOG_UNDERFLOW + 1), value, 0.0))
        zeros = [jnp.zeros_like(leaf) if leaf.dtype == float else np.zeros(leaf.shape, jax.dtypes.float0) for leaf in others]
        return structure.unflatten([value, *others]), structure.unflatten([tangent.reshape(value.shape), *zeros])

    return answer(steps.parameters_of(law), *jax.lax.stop_gradient((law, numbers)))


@functools.partial(jax.jit, static_argnames=("task", "every_weight", "widest"))
def _traced(plan: Plan, *numbers: Array, task: Task, every_weight: bool, widest: int) -> Any:
    """A traced call cannot raise an error, so a result in doubt is NaN or -1."""
    law, _ = jax.vmap(functools.partial(law_of, every_weight=every_weight))(plan)
    result, trusted = evaluate(task, law, numbers, widest)

    def marked(leaf: Array) -> Array:
        return jnp.where(trusted.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan if leaf.dtype == float else -1)

    return jax.tree.map(marked, result)
