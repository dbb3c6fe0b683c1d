"""The CPU layout's loop over a task's steps.

The host picks the lanes, so all tasks share the engine's kernel.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpur._menus.menu import is_timed
from jaxpur._numerics.lanes import Packed, lanes_last, pack
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.batching import run_flat
from jaxpur._runtime.kernels.kernel import Kernel, compiled, opt_level_for
from jaxpur._runtime.threads import cores, stop_if_abandoned
from jaxpur._solver import steps
from jaxpur._solver.law import COMMON_SIZE, RAW_PAIRS, Counting, law_of, padded_size, with_true_moments
from jaxpur._solver.task import Task
from jaxpur._tails.question import ROWS, Nodes, Question, Tails
from jaxpur._tails.tails import tails

# Lanes for the tasks of a small batch and for its engine, which compiles sooner and serves every menu.
_NARROW, _NARROW_ENGINE = 8, 16
# Lanes for a large batch.
_WIDE = 128
# Kernels for wide lanes run eight times quicker. A smaller batch than this never waits for them to compile.
LARGE_BATCH = 512
# From here their engine gets the highest optimisation.
_HUGE_BATCH = 4096
# Elements that one thread works through at a time.
_SLICE = 2048
# A process that asks only a few questions lowers this.
narrow_opt_level = 1


def run(task: Task, counting: Counting, flat: tuple[Any, ...], batch: int) -> tuple[Any, Array]:
    """For these elements out of a `batch` of that many."""
    size = len(flat[1])
    lanes = _WIDE if batch >= LARGE_BATCH and size >= _WIDE else _NARROW
    run_slice = functools.partial(_run_slice, task, counting, lanes, _engine(lanes, size))
    tiles = math.ceil(size * task.variants / lanes)
    if tiles == 1:
        return run_slice(size, *flat)
    slices = min(cores() * math.ceil(size / (cores() * _SLICE)), tiles, size)
    # Neighbours are alike, so dealing them out like cards gives each thread the same work.
    order = np.argsort(np.arange(size) % slices, kind="stable")
    return run_flat(run_slice, flat, (math.ceil(size / slices),), order)


def _engine(lanes: int, size: int) -> Kernel:
    opt_level = narrow_opt_level if lanes == _NARROW else opt_level_for(size, 0, _HUGE_BATCH)
    return compiled(tails, opt_level=opt_level, serial=True, lanes=_NARROW_ENGINE)


def start_compiling() -> None:
    """Compile the engine for small batches on another thread.

    It depends on no plan, so other work can go on.
    """
    each, rows = np.ones((COMMON_SIZE, _NARROW)), np.zeros((ROWS, _NARROW))
    nodes = Nodes(
        np.full((COMMON_SIZE, 2, _NARROW), NO_NODE, np.int32), each, each, each, each, each > 0, each > 0
    )
    mixtures, powers, floors = np.stack([each] * 2), np.stack([rows] * 2, axis=1), np.stack([rows] * 2)
    with jax.enable_x64(True):
        question = Question(mixtures, powers, each[0], rows > 0, rows > 0, floors, each[0])
        _engine(_NARROW, 1).start_compiling(nodes, question)


def _run_slice(
    task: Task, counting: Counting, lanes: int, engine: Kernel, count: int, plan: Plan, *numbers: Array
) -> tuple[Any, Array]:
    narrow, total = lanes == _NARROW, count * task.variants
    light = functools.partial(compiled, opt_level=0 if narrow else 1, serial=True)
    if narrow and engine.is_new and counting == RAW_PAIRS and not is_timed(plan.menu):
        start_compiling()
    prepare = functools.partial(light, _laws, shared=narrow, counting=counting)
    begin = light(_begin, task=task)
    ask, update = (
        light(part, task=dataclasses.replace(task, variants=1)) for part in (steps.ask, steps.update)
    )
    columns = [np.asarray(number, float).T for number in numbers]

    def laws_with_room(size: int, rows: np.ndarray) -> tuple[Packed, Array]:
        return prepare(size=size)(take_rows(plan, rows))

    def begun(law: Packed, rows: np.ndarray) -> tuple[Packed, Array]:
        return begin(law, rows // count, [part[..., rows % count] for part in columns])

    def stepped(law: Packed, state: Packed, idle: Array) -> tuple[Packed, Array]:
        stop_if_abandoned()
        if update.is_new:
            # It compiles while the engine does.
            zeros = np.zeros((ROWS, lanes))
            update.start_compiling(law, state, idle, Tails(zeros, zeros > 0, zeros))
        return update(law, state, idle, engine(*ask(law, state, idle)))

    if total <= lanes:
        # Waiting for a light kernel takes longer than running it, so these are launched in one go.
        rows = np.arange(lanes)
        law, depths = laws_with_room(COMMON_SIZE, rows % count)
        state, done = stepped(law, *begun(law, rows))
        if np.max(np.asarray(depths)) <= COMMON_SIZE:
            while not np.asarray(done).all():
                state, done = stepped(law, state, done)
            return steps.results(task, state.holding(np.asarray(state.numbers)[:, :total]).unpack())

    laws, depths = _in_tiles(functools.partial(laws_with_room, COMMON_SIZE), count, lanes)
    if depths.max() > COMMON_SIZE:
        laws, _ = _in_tiles(functools.partial(laws_with_room, padded_size(int(depths.max()))), count, lanes)
    states, done = _in_tiles(lambda rows: begun(_take(laws, rows), rows), total, lanes)
    # A step takes as long as its deepest law, so like ones go together.
    waiting = np.argsort(np.tile(depths, task.variants), kind="stable")
    waiting = waiting[~done[waiting]]
    while waiting.size:
        rows, active = waiting[np.arange(lanes) % waiting.size], np.arange(lanes) < waiting.size
        state, done = stepped(_take(laws, rows), _take(states, rows), ~active)
        states.numbers[:, rows[active]] = np.asarray(state.numbers)[:, active]
        waiting = np.concatenate([rows[~np.asarray(done)], waiting[lanes:]])
    return steps.results(task, states.unpack())


def _laws(plan: Plan, *, size: int, shared: bool, counting: Counting) -> tuple[Packed, Array]:
    """A law that needs more room than `size` is not run."""
    law, depth = jax.vmap(functools.partial(law_of, size=size, shared=shared, counting=counting))(plan)
    law = law._replace(feasible=law.feasible & (depth <= size))
    return pack(with_true_moments(lanes_last(law))), depth


def _begin(law: Packed, variant: Array, numbers: list[Array], *, task: Task) -> tuple[Packed, Array]:
    """Lanes beyond the last variant are spare."""
    state = steps.begin(law.unpack(), variant, *numbers, task=task)
    return pack(state), state.done | (variant >= task.variants)


def _take(packed: Packed, rows: np.ndarray) -> Packed:
    return packed.holding(packed.numbers.take(rows, axis=1, mode="wrap"))


def _in_tiles(function: Callable[[np.ndarray], Any], count: int, lanes: int) -> tuple[Packed, np.ndarray]:
    """`function(indices)` for 0 to `count`, a kernel's width at a time."""
    tiles = [function(np.arange(start, start + lanes) % count) for start in range(0, count, lanes)]
    numbers, extras = zip(*((packed.numbers, extra) for packed, extra in tiles), strict=True)
    return tiles[0][0].holding(np.concatenate(numbers, axis=1)[:, :count]), np.concatenate(extras)[:count]
