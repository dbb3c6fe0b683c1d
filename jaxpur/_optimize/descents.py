"""Run a descent from each start of each batch element."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpur._menus.menu import is_timed
from jaxpur._optimize.descent import Descent, advance, begin, descend, trial
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.landscape import Landscape, landscape_of
from jaxpur._plans.plan import Plan
from jaxpur._pool.exact import Trial
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import Array, is_traced, namespace, take_rows
from jaxpur._runtime.backends import lax
from jaxpur._runtime.backends.choice import LARGE_BATCH, fixed_backend
from jaxpur._runtime.batching import flatten, run_flat, unflatten
from jaxpur._runtime.kernels.kernel import ALWAYS_COMPILED, kernel
from jaxpur._solver import device_loop, host_loop
from jaxpur._solver.law import COMMON_SIZE, padded_size
from jaxpur._solver.solver import with_gradient

STARTS = 3
# Descents in one chunk of the CPU layout, where a whole descent is compiled: of a few, and of more.
_CHUNKS = (STARTS, 64)


def descend_all(starts: Plan, yields: Array, goal: Goal, optimizer: Any) -> tuple[Array, Array]:
    """The weights that each start leads to, and whether all of an element's descents converged."""
    xp = namespace(starts, yields)
    # A descent gains little within its basin, so a start that is well behind cannot win.
    best = yields.max(axis=1, keepdims=True)
    margin = 2 + xp.sqrt(abs(xp.nan_to_num(best))) / 2
    yields = xp.where(yields >= best - margin, yields, -np.inf)
    shape, flat = flatten({"starts": starts, "yields": yields, **goal._asdict()})
    found = unflatten((_traced if is_traced(flat) else _concrete)(flat, optimizer), shape)
    return xp.where(yields[..., None] > -np.inf, found.weights, 0.0), found.converged.all(axis=1)


def _concrete(flat: tuple[Any, ...], optimizer: Any) -> Descent:
    plans, yields, *goal_fields = flat
    size, lanes = len(yields), host_loop.lanes_for(len(yields))
    # A whole descent in one kernel is up to twice as quick, which repays its compiling in a large batch.
    is_large = size >= LARGE_BATCH and fixed_backend() != "numpy"
    on_device = layout.is_accelerator() and fixed_backend() == "jax"
    if size and not (optimizer or is_large or on_device):
        return _from_the_host(plans, (_landscapes(plans, lanes), yields, *goal_fields), lanes)
    few = lanes == host_loop.NARROW and not layout.is_accelerator()
    options: dict[str, Any] = {
        "optimizer": optimizer,
        "lanes": lanes if few else device_loop.most_lanes(plans),
    }
    descents = kernel(descend, compile_seconds=ALWAYS_COMPILED, serial=not layout.is_accelerator(), **options)
    # Starts that are left out go together, and take no time.
    order = None if layout.is_accelerator() else np.argsort(yields, kind="stable")
    arguments = _landscapes(plans, lanes), yields, *goal_fields
    return run_flat(
        descents, arguments, (_CHUNKS[not few],), order, bytes_each=device_loop.element_bytes(plans, 4)
    )


def _landscapes(plans: Plan, lanes: int) -> Landscape:
    """Timed laws get only the room that they need."""

    def with_room(size: int | None) -> Landscape:
        landscapes = kernel(landscape_of, serial=True, shared=lanes == host_loop.NARROW, size=size)
        return run_flat(landscapes, (plans,), (lanes,), bytes_each=device_loop.element_bytes(plans, 4))

    lands = with_room(COMMON_SIZE if is_timed(plans.menu) else None)
    depth = int(lands.depth.max(initial=0))
    return with_room(padded_size(depth)) if is_timed(plans.menu) and depth > COMMON_SIZE else lands


def _from_the_host(plans: Plan, starts: tuple[Any, ...], lanes: int) -> Descent:
    """Each step takes the descents that are still going, through the kernels that a plain gradient uses."""

    def run(core: Callable[..., Any], *arguments: Any) -> Any:
        return jax.tree.map(
            np.array, run_flat(kernel(core, serial=True, compile_seconds=2.0), arguments, (lanes,))
        )

    problems, states = run(begin, *starts)
    while (rows := np.flatnonzero(states.steps_left)).size:
        going = take_rows((problems, states), rows)
        law, numbers = run(trial, *going)
        found = with_gradient(Trial(), law, numbers, plans)
        for whole, part in zip(*map(jax.tree.leaves, (states, run(advance, *going, found))), strict=True):
            whole[rows] = part
    return states.descent


def _traced(flat: tuple[Any, ...], optimizer: Any) -> Any:
    one = functools.partial(descend, optimizer=optimizer, lanes=device_loop.most_lanes(flat[0]))
    return lax.vmap(lambda plan, *rest: one(landscape_of(plan), *rest))(*flat)
