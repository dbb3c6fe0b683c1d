"""Run a descent from each start of each batch element."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpur._menus.menu import Menu, is_timed, protocol_count
from jaxpur._optimize.descent import descend
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.landscape import Landscape, landscape_of
from jaxpur._plans.plan import Plan
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import Array, is_traced, namespace, take_rows
from jaxpur._runtime.batching import flatten, run_flat, unflatten
from jaxpur._runtime.kernels.kernel import Kernel, kernel
from jaxpur._solver import device_loop
from jaxpur._solver.law import COMMON_SIZE, padded_size

STARTS = 3
# Fewer descents than this take kernels that compile sooner, and that most menus share.
_FEW_DESCENTS, _FEW_LANES = 128, 8
# In one chunk of the CPU layout, for more.
_MANY = 64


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


def start_compiling(menu: Menu, goal_fields: list[Array], optimizer: Any) -> None:
    """Compile the kernel for a few descents while the candidates are screened and judged."""
    if not is_traced(menu, goal_fields) and _are_few(STARTS * len(menu)):
        descents = _tuned(descend, True, optimizer=optimizer, lanes=_FEW_LANES)
        if descents.is_new:
            menu, goal_fields = take_rows((menu, goal_fields), np.zeros(STARTS, int))
            count, zeros = np.int64(STARTS), np.zeros(STARTS)
            plan = Plan(menu, np.zeros((STARTS, protocol_count(menu))), zeros, zeros, zeros)
            descents.start_compiling(count, _landscapes(count, plan, True), zeros, *goal_fields)


def _are_few(descents: int) -> bool:
    return 0 < descents < _FEW_DESCENTS and not layout.is_accelerator()


def _tuned(core: Callable[..., Any], few: bool, **options: Any) -> Kernel:
    return kernel(core, opt_level=int(not few), serial=not layout.is_accelerator(), **options)


def _landscapes(count: Any, plan: Plan, few: bool) -> Landscape:
    """Timed laws get only the room that they need."""
    size = COMMON_SIZE if is_timed(plan.menu) else None
    lands = _tuned(landscape_of, few, shared=few, size=size)(count, plan)
    if size and not is_traced(lands) and (depth := int(lands.depth.max())) > size:
        return _tuned(landscape_of, few, shared=few, size=padded_size(depth))(count, plan)
    return lands


def _concrete(flat: tuple[Any, ...], optimizer: Any) -> Any:
    plans, yields, *_ = flat
    few = _are_few(len(yields))
    lanes = _FEW_LANES if few else device_loop.most_lanes(plans)
    descents = _tuned(descend, few, optimizer=optimizer, lanes=lanes)

    def run(count: int, plan: Plan, *rest: Array) -> Any:
        return descents(count, _landscapes(count, plan, few), *rest)

    # Starts that are left out go together, and take no time.
    order = None if layout.is_accelerator() else np.argsort(yields, kind="stable")
    chunks = (STARTS if few else _MANY,)
    return run_flat(run, flat, chunks, order, bytes_each=device_loop.element_bytes(plans, 4))


def _traced(flat: tuple[Any, ...], optimizer: Any) -> Any:
    one = functools.partial(descend, optimizer=optimizer, lanes=device_loop.most_lanes(flat[0]))
    return jax.vmap(lambda plan, *rest: one(landscape_of(plan), *rest))(*flat)
