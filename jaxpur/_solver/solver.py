"""Run a task over a batch, by whichever of the three drivers suits it."""

from typing import Any

import jax
import numpy as np

from jaxpur._core.checks import at_index, first_index, refuse
from jaxpur._core.pytree import Rows
from jaxpur._menus.menu import is_timed
from jaxpur._plans.plan import Plan, has_fixed_protocols
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import (
    Array,
    is_staged,
    namespace,
    one_launch,
    take_rows,
    without_derivatives,
)
from jaxpur._runtime.backends.choice import compiled_if_large
from jaxpur._runtime.backends.tape import is_recorded, values_of
from jaxpur._runtime.batching import LIGHT_CHUNKS, flatten, run_flat, run_traced, unflatten
from jaxpur._runtime.kernels.kernel import compiled, kernel
from jaxpur._runtime.names import without_names
from jaxpur._solver import device_loop, host_loop, shared_circle, steps
from jaxpur._solver.law import RAW_PAIRS, Counting, Law
from jaxpur._solver.task import SmallPoolTask, Task

# The shared circle repays its compilation in a batch of this size, from so many of its elements.
_BATCH_FOR_CIRCLE, _FEWEST_ON_CIRCLE = 512, 128
# From this many outputs, a contour's few terms are quicker than the largest circle.
_MANY_OUTPUTS = 60
# Its points in one tile of the CPU layout and of an accelerator's, and the working memory of each.
_CPU_POINTS, _DEVICE_POINTS, _POINT_BYTES = 2**14, 2**18, 400


def solve(task: Task, plan: Plan, numbers: dict[str, Array], differentiable: bool = False) -> Any:
    """The task's result for each batch element. The keys of `numbers` name arguments in errors.

    A number named "deadline" makes attempts the cost. `Rows` reach the task with a leading axis.
    """
    counting = Counting(attempts="deadline" in numbers, runs=task.counts_runs)
    shape, flat = flatten({"plan": plan, **numbers})
    flat = tuple(part.values if isinstance(part, Rows) else part for part in flat)
    flat = flat if differentiable else without_derivatives(flat)
    every_weight = differentiable and not has_fixed_protocols(plan)
    if is_staged(flat):
        options: dict[str, Any] = {
            "every_weight": every_weight,
            "most_lanes": device_loop.most_lanes(flat[0]),
        }
        return unflatten(
            device_loop.traced(*without_names(flat), task=task, counting=counting, **options), shape
        )
    with compiled_if_large(len(flat[1])):
        if is_recorded(flat[0]) and len(flat[1]):
            results, trusted = _on_tape(task, counting, flat, every_weight)
        else:
            results, trusted = attempt(task, counting, values_of(flat))
    if not (trusted := np.asarray(trusted)).all():
        where = at_index(first_index(~trusted.reshape(shape)))
        hint = ". `consumption` still gives absolute accuracy" if counting == RAW_PAIRS else ""
        doubt = ArithmeticError(
            f"cannot reach a relative accuracy of 1e-8 for the {'schedule' if counting.runs else 'plan'}"
            f"{where}: too many of its possible costs matter, one by one{hint}"
        )
        refuse(doubt, flat, outcome="that element is NaN")
        results = jax.tree.map(lambda leaf: steps.marked(leaf, trusted), results)
    return unflatten(results, shape)


def with_gradient(task: Task, law: Law, numbers: tuple[Array, ...], plan: Plan) -> steps.Found:
    """For concrete laws along a first axis, which are some or all of those of a `plan`."""
    if layout.is_accelerator():
        return jax.device_get(device_loop.with_gradient(task, law, numbers, plan))
    return host_loop.with_gradient(task, law, numbers, len(plan))


def _on_tape(task: Task, counting: Counting, flat: tuple[Any, ...], every_weight: bool) -> tuple[Any, Array]:
    """Under a plain `grad`, the engine's gradient in the law is all that the tape needs of it."""
    plan, numbers = flat[0], values_of(flat[1:])
    law = host_loop.laws_of(plan, counting, host_loop.lanes_for(len(plan) * task.variants), every_weight)
    found = with_gradient(task, values_of(law), numbers, plan)
    (value, *others), structure = jax.tree.flatten(found.result)
    change = steps.change_of(found, steps.parameters_of(law))
    return jax.tree.unflatten(
        structure, [change.with_value(value) if is_recorded(change) else value, *others]
    ), found.trusted


def attempt(task: Task, counting: Counting, flat: tuple[Any, ...]) -> tuple[Any, Array]:
    """Results for a concrete batch along one axis, and which of them are trusted."""
    size = len(flat[1])
    if not isinstance(task, SmallPoolTask) or size < _BATCH_FOR_CIRCLE or is_timed(flat[0].menu):
        return _by_engine(task, counting, flat)
    fitting = np.asarray(_least_circle(flat[0].rate, *flat[1:]))
    tried, done, places = np.zeros(size, bool), np.zeros(size, bool), np.zeros(size, int)
    pieces: list[tuple[Any, Array]] = []

    def add(rows: np.ndarray, piece: tuple[Any, Array]) -> None:
        places[rows] = sum(len(trusted) for _, trusted in pieces) + np.arange(len(rows))
        tried[rows], done[rows] = True, np.asarray(piece[1])
        pieces.append(piece)

    for index, points in enumerate(shared_circle.SIZES):
        if (rows := np.flatnonzero(~tried & (fitting <= index))).size >= _FEWEST_ON_CIRCLE:
            add(rows, _on_circle(task, _some(flat[:3], rows), points))
    if (rows := np.flatnonzero(~done)).size:
        add(rows, _by_engine(task, counting, _some(flat, rows)))
    return pieces[0] if len(pieces) == 1 else _joined(pieces, places)


def _on_circle(task: SmallPoolTask, flat: tuple[Any, ...], points: int) -> tuple[Any, Array]:
    if layout.is_accelerator():
        tile = min(_DEVICE_POINTS // points, layout.widest_chunk(_POINT_BYTES * points))
        return run_flat(compiled(_in_tiles, task=task, points=points, tile=tile), flat, LIGHT_CHUNKS)
    # A tile takes as long as its element with the most outputs, so like ones go together.
    order = np.argsort(flat[0].rate * flat[1])
    return run_flat(
        kernel(_one_on_circle, serial=True, task=task, size=points), flat, (_CPU_POINTS // points,), order
    )


def _one_on_circle(plan: Plan, pool: Array, infidelity: Array, *, task: SmallPoolTask, size: int) -> Any:
    return task.on_circle(plan, pool, infidelity, size)


def _in_tiles(count: Array, *flat: Any, task: SmallPoolTask, points: int, tile: int) -> Any:
    return run_traced(kernel(_one_on_circle, task=task, size=points), flat, len(flat[1]), tile)


def _by_engine(task: Task, counting: Counting, flat: tuple[Any, ...]) -> tuple[Any, Array]:
    if layout.is_accelerator() or not len(flat[1]):
        return device_loop.run(task, counting, flat)
    return host_loop.run(task, counting, flat)


@one_launch
def _least_circle(rate: Array, pool: Array, infidelity: Array, *flags: Array) -> Array:
    """The index of the first of the shared circles that serves each element, or their number if none does."""
    plain = (infidelity >= shared_circle.LEAST_INFIDELITY) & (sum(flags) == 0)
    plain &= (pool < shared_circle.SIZES[-2]) | (pool * rate < _MANY_OUTPUTS)
    return namespace(pool, plain).where(
        plain, sum(pool >= size for size in shared_circle.SIZES), len(shared_circle.SIZES)
    )


def _some(flat: tuple[Any, ...], rows: np.ndarray) -> tuple[Any, ...]:
    return flat if len(rows) == len(flat[1]) else _take_rows(flat, rows)


_take_rows = one_launch(take_rows)


@one_launch
def _joined(pieces: list[Any], places: Array) -> Any:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts)[places], *pieces)
