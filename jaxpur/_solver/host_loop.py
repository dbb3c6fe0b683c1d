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
from jaxpur._numerics.lanes import Packed, lanes_last, pack, take_lanes
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import run_flat
from jaxpur._runtime.kernels.kernel import compiled, kernel
from jaxpur._runtime.names import without_names
from jaxpur._runtime.threads import cores, stop_if_abandoned
from jaxpur._solver import steps
from jaxpur._solver.law import COMMON_SIZE, Counting, Law, law_of, padded_size, with_true_moments
from jaxpur._solver.task import Task
from jaxpur._tails.tails import no_adjoint, tails, walk

# Lanes for the tasks of a few states, and for their engine, in which spare lanes help with hard sums.
NARROW, _NARROW_ENGINE = 8, 16
# Lanes for more. Their kernels are several times quicker for each.
_FEW, _WIDE = 32, 128
# From here their engine is compiled thoroughly.
_HUGE_BATCH = 4096
# Elements that one thread works through at a time.
_SLICE = 2048
# What it takes to compile the engine, and a task's update.
_ENGINE_SECONDS, _UPDATE_SECONDS = 6.0, 2.0

# The working memory of each node of a law.
_LAW_BYTES = 4000

# (law, state, idle) -> (state, done), for a kernel's width of lanes.
Step = Callable[[Packed, Packed, Array], tuple[Packed, Array]]


def lanes_for(states: int) -> int:
    return NARROW if states <= _FEW else _WIDE


def laws_of(plan: Plan, counting: Counting, lanes: int, every_weight: bool = False) -> Law:
    """Along a first axis, with room for the deepest. A narrow engine serves every menu."""

    def with_room(size: int) -> tuple[Law, Array]:
        options: dict[str, Any] = {
            "counting": counting,
            "every_weight": every_weight,
            "shared": lanes == NARROW,
        }
        return run_flat(
            kernel(law_of, serial=True, size=size, **options),
            (plan,),
            (1, lanes),
            bytes_each=_LAW_BYTES * size,
        )

    law, depths = with_room(COMMON_SIZE)
    return law if depths.max() <= COMMON_SIZE else with_room(padded_size(int(depths.max())))[0]


def run(task: Task, counting: Counting, flat: tuple[Any, ...]) -> tuple[Any, Array]:
    """For a concrete plan and the task's numbers."""
    size = len(flat[1])
    if size == 1 and task.variants <= NARROW and (found := _solve_alone(task, counting, flat)):
        return found[:2]

    def run_slice(count: int, plan: Plan, *numbers: Array) -> tuple[Any, Array]:
        law = laws_of(plan, counting, lanes_for(size * task.variants))
        return _solve(task, law, numbers, size, differentiating=False)[:2]

    return _in_slices(run_slice, flat, size * task.variants, lanes_for(size * task.variants))


def with_gradient(task: Task, law: Law, numbers: tuple[Array, ...], batch: int) -> steps.Found:
    """For concrete laws along a first axis. The `batch` that they are taken from decides the kernels."""

    def run_slice(count: int, law: Law, *numbers: Array) -> steps.Found:
        return _solve(task, law, numbers, batch, differentiating=True)

    states = len(law.feasible) * task.variants
    return _in_slices(run_slice, (law, *numbers), states, lanes_for(batch * task.variants))


def _in_slices(work: Callable[..., Any], flat: tuple[Any, ...], states: int, lanes: int) -> Any:
    """`work(count, *arguments)` for slices of a batch, side by side on all cores."""
    size, tiles = len(flat[1]), math.ceil(states / lanes)
    if tiles == 1 or lanes == NARROW:
        return work(size, *flat)
    slices = min(cores() * math.ceil(size / (cores() * _SLICE)), tiles, size)
    # Neighbours are alike, so dealing them out like cards gives each thread the same work.
    order = np.argsort(np.arange(size) % slices, kind="stable")
    return run_flat(work, flat, (math.ceil(size / slices),), order)


def _solve(
    task: Task, law: Law, numbers: tuple[Array, ...], batch: int, differentiating: bool
) -> steps.Found:
    count, lanes = len(law.feasible), lanes_for(batch * task.variants)
    laws, columns = pack(lanes_last(law)), [np.asarray(number, float).T for number in numbers]
    if law.nodes.timed:
        moments = compiled(_with_true_moments, serial=True, compile_seconds=_UPDATE_SECONDS)
        laws, _ = _in_tiles(lambda rows: (moments.run(_take(laws, rows)), rows), count, lanes)
    begin = compiled(_begin, serial=True, task=task, differentiating=differentiating)

    def begun(rows: np.ndarray) -> tuple[Packed, Array]:
        return begin.run(_take(laws, rows), rows // count, [part[..., rows % count] for part in columns])

    states, done = _in_tiles(begun, count * task.variants, lanes)
    step = _step(dataclasses.replace(task, variants=1), bool(law.nodes.timed), batch, differentiating)
    # A step takes as long as its deepest law, so like ones go together.
    waiting = np.argsort(
        np.tile(law.nodes.weights_vary.cumsum(axis=1).argmax(axis=1), task.variants), stable=True
    )
    waiting = waiting[~done[waiting]]
    while waiting.size:
        stop_if_abandoned()
        rows, active = waiting[np.arange(lanes) % waiting.size], np.arange(lanes) < waiting.size
        state, done = step(_take(laws, rows), _take(states, rows), ~active)
        states.numbers[:, rows[active]] = np.asarray(state.numbers)[:, active]
        waiting = np.concatenate([rows[active & ~np.asarray(done)], waiting[lanes:]])
    return steps.found(task, states.unpack())


def _solve_alone(task: Task, counting: Counting, flat: tuple[Any, ...]) -> steps.Found | None:
    """For one element; None if its law is timed or deep.

    Waiting for a light kernel takes longer than running it, so the host waits only after each step.
    """
    if is_timed(flat[0].menu):
        return None
    begin = compiled(_begin_alone, serial=True, task=task, counting=counting)
    law, state, done, fits = begin.run(without_names(flat[0]), [np.asarray(x, float).T for x in flat[1:]])
    step = _step(dataclasses.replace(task, variants=1), False, 1, differentiating=False)
    while True:
        stop_if_abandoned()
        state, done = step(law, state, done)
        if np.asarray(done).all():
            break
    end = state.holding(np.asarray(state.numbers)[:, : task.variants])
    return steps.found(task, end.unpack()) if np.asarray(fits) else None


def _begin_alone(
    plan: Plan, numbers: list[Array], *, task: Task, counting: Counting
) -> tuple[Packed, Packed, Array, Array]:
    law, depth = law_of(take_rows(plan, 0), size=COMMON_SIZE, shared=True, counting=counting)
    law = jax.tree.map(lambda leaf: xp.asarray(leaf)[..., None], law)
    laws, numbers = take_lanes((pack(law), numbers), np.zeros(NARROW, int))
    variant, fits = np.arange(NARROW), depth <= COMMON_SIZE
    state, done = _begin(laws, variant % task.variants, numbers, task=task, differentiating=False)
    return laws, state, done | (variant >= task.variants) | ~fits, fits


def _step(task: Task, timed: bool, batch: int, differentiating: bool) -> Step:
    weight = (1 + timed) * (1 + differentiating)
    heavy = {"compile_seconds": _ENGINE_SECONDS * weight, "thorough": batch >= _HUGE_BATCH, "serial": True}
    light: Any = functools.partial(compiled, serial=True, task=task)
    engine = compiled(walk if differentiating else tails, **heavy, lanes=_NARROW_ENGINE)  # type: ignore[arg-type]
    ask = light(steps.ask, differentiating=differentiating)
    update = light(steps.learn if differentiating else steps.update, compile_seconds=_UPDATE_SECONDS * weight)

    def plain(law: Packed, state: Packed, idle: Array) -> tuple[Packed, Array]:
        return update.run(law, state, idle, engine.run(*ask.run(law, state, idle)))

    def tracked(law: Packed, state: Packed, idle: Array) -> tuple[Packed, Array]:
        nodes, question = ask.run(law, state, idle)
        found, gradient = engine.run(nodes, question, no_adjoint(question))
        adjoint, learnt = update.run(law, state, question.log_floors, found)
        # Tails that are too faint to matter keep the first walk's gradient, which is 0.
        if np.asarray(adjoint.cotangents)[:, ~idle].any():
            _, gradient = engine.run(nodes, question, adjoint)
        return light(steps.conclude).run(law, state, learnt, gradient)

    return tracked if differentiating else plain


def _with_true_moments(law: Packed) -> Packed:
    return pack(with_true_moments(law.unpack()), like=law)


def _begin(
    law: Packed, variant: Array, numbers: list[Array], *, task: Task, differentiating: bool
) -> tuple[Packed, Array]:
    state = steps.begin(law.unpack(), variant, *numbers, task=task, differentiating=differentiating)
    return pack(state), state.done


def _take(packed: Packed, rows: np.ndarray) -> Packed:
    return packed.holding(packed.numbers.take(rows, axis=1, mode="wrap"))


def _in_tiles(function: Callable[[np.ndarray], Any], count: int, lanes: int) -> tuple[Packed, np.ndarray]:
    """`function(indices)` for 0 to `count`, a kernel's width at a time."""
    tiles = [function(np.arange(start, start + lanes) % count) for start in range(0, count, lanes)]
    numbers, extras = zip(*((packed.numbers, extra) for packed, extra in tiles), strict=True)
    return tiles[0][0].holding(np.concatenate(numbers, axis=1)[:, :count]), np.concatenate(extras)[:count]
