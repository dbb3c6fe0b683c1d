"""The results of chunks, by the same calls that a user would make, with one chunk on each device."""

import contextlib
import dataclasses
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpur._core.boundary import public
from jaxpur._menus.menu import Menu
from jaxpur._optimize.optimize import optimize
from jaxpur._plans.plan import Plan
from jaxpur._pool.bounds import output_bounds
from jaxpur._pool.exact import max_outputs
from jaxpur._pool.failure import failure_probability
from jaxpur._runtime.backends.choice import LARGE_BATCH, fixing
from jaxpur._runtime.layout import is_accelerator, widest_chunk
from jaxpur._runtime.memory import explain_out_of_memory
from jaxpur._schedules.schedule import schedule
from jaxpur._sweep.failed_points import mark
from jaxpur._sweep.grid import POOL_AXES, Chunk, Grid
from jaxpur._sweep.named_menus import named_menu
from jaxpur._sweep.results import protocol_labels
from jaxpur._sweep.strategies import asymptotic_results, best_mix, best_single, timing_of, uses_block

# A point's menu, plan and results, with the copies that the calls make. Their kernels size their own chunks.
_BYTES_A_POINT = 4096
# A chunk with a point that fails is cut into this many. That point is slow, and each cut tries it again.
_PARTS = 8
# A point with an optimiser, a schedule or a deadline takes as long as this many others.
_SLOW_POINT = 16


def local_devices() -> list[Any]:
    """The devices of this process, or only the one that the user has made the default."""
    if jax.default_device.value is not None:
        return [jax.default_device.value]
    # None is the first device, under the name by which direct calls have compiled their kernels.
    return [None, *jax.local_devices()[1:]]


def most_points() -> int:
    """The most points for one call. In the CPU layout a call takes one stored chunk, whatever its size."""
    return widest_chunk(_BYTES_A_POINT) if is_accelerator() else 1


def _backend(grid: Grid) -> str:
    """The two round differently, so the inputs alone choose, and a resumed sweep gives the same data."""
    slow = "deadline" in grid.axes or bool({"optimized", "scheduled"} & set(grid.axes["strategy"].flat))
    return "numpy" if grid.points * (_SLOW_POINT if slow else 1) < LARGE_BATCH else "jax"


def evaluate_on(devices: list[Any], grid: Grid, chunks: list[Chunk]) -> list[dict[str, Any]]:
    def run(device: Any, chunk: Chunk) -> dict[str, Any]:
        with jax.default_device(device), explain_out_of_memory("sweep"), fixing(_backend(grid)):
            return _evaluate_or_mark(grid, chunk)

    if len(chunks) <= 1:
        return list(map(run, devices, chunks))
    with ThreadPoolExecutor(len(chunks)) as threads:
        return list(threads.map(run, devices, chunks))


@public
def evaluate(grid: Grid, chunk: Chunk) -> dict[str, Any]:
    """The grid's variables, with the chunk's points along their first axis."""
    positions = grid.positions(np.arange(chunk.start, chunk.stop))
    finite = {name: grid.values(name, positions.pop(name)) for name in POOL_AXES if name in positions}
    failure = finite.pop("failure", finite.get("infidelity"))
    limit: dict[str, Any] = {name: finite[name] for name in ("pool", "deadline") if name in finite}
    menu, target, menu_of = _distinct_menus(grid, positions)

    results: dict[str, Any] = {}
    strategy = grid.values("strategy", chunk.strategy)
    if strategy == "scheduled":
        results = _scheduled(menu[menu_of], target[menu_of], failure, limit)
        return {name: results[name] for name in grid.variables}
    if strategy == "optimized":
        best = optimize(menu[menu_of], fidelity=target[menu_of], **finite, per_pair=grid.per_pair)
        plan = best.plan
        results |= {"exact": best.outputs, "failure_probability": best.failure_probability}
    else:
        plan = (best_mix if strategy == "interpolated" else best_single)(menu, target)[menu_of]
    results |= {"rate": plan.rate, "weights": plan.weights, "feasible": plan.feasible}
    if "throughput" in grid.variables:
        results["throughput"] = plan.throughput

    wanted = set(grid.variables) - set(results)
    if wanted:
        _refuse_blocks(plan, grid, chunk)
    if wanted & {"lower", "upper"}:
        results |= output_bounds(plan, **finite, per_pair=grid.per_pair)._asdict()
    if wanted & {"exact", "failure_probability"}:
        results["exact"] = max_outputs(plan, **finite, per_pair=grid.per_pair)
    if "failure_probability" in wanted:
        results["failure_probability"] = failure_probability(plan, results["exact"], **limit)
    return {name: results[name] for name in grid.variables}


def _distinct_menus(grid: Grid, positions: dict[str, Any]) -> tuple[Menu, np.ndarray, np.ndarray]:
    """Menus and targets without repeats, since each may cost a search; and the index of each point's."""
    numbers = np.ravel_multi_index(tuple(positions.values()), [grid.sizes[name] for name in positions])
    _, distinct, menu_of = np.unique(numbers, return_index=True, return_inverse=True)
    at = {name: indices[distinct] for name, indices in positions.items()}
    given = {name: grid.values(name, indices) for name, indices in at.items()}
    links = grid.links[at["channel"], at["noise" if "noise" in at else "link_fidelity"]]
    hardware = given["gate_error"], given["readout_error"], timing_of(given), given.get("memories")
    menus = named_menu(grid.protocols, links, given["target"], grid.rounds, *hardware)
    return menus, given["target"], menu_of


def _scheduled(menu: Menu, target: np.ndarray, failure: Any, limit: dict[str, Any]) -> dict[str, Any]:
    best = schedule(menu, target, failure=failure, **limit)
    # The paper's bounds are for a random mix. A schedule's count is known, so it is its own bound.
    counts = dict.fromkeys(("lower", "upper", "exact"), best.outputs)
    own = {"feasible": best.feasible, "failure_probability": best.failure_probability}
    return asymptotic_results(best) | counts | own


def _evaluate_or_mark(grid: Grid, chunk: Chunk) -> dict[str, Any]:
    """One point's ArithmeticError ends a whole call, so close in on such points and keep all the others."""
    with contextlib.suppress(ArithmeticError):
        return jax.device_get(evaluate(grid, chunk))
    if chunk.size == 1:
        return {name: _variable_or_mark(grid, chunk, name) for name in grid.variables}
    cuts = [*range(chunk.start, chunk.stop, math.ceil(chunk.size / _PARTS)), chunk.stop]
    parts = [_evaluate_or_mark(grid, Chunk(chunk.strategy, *ends)) for ends in itertools.pairwise(cuts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in grid.variables}


def _variable_or_mark(grid: Grid, point: Chunk, name: str) -> np.ndarray:
    grid = dataclasses.replace(grid, variables=(name,))
    if name == "feasible" and grid.values("strategy", point.strategy) in ("optimized", "scheduled"):
        # A flag cannot be marked, and whether the target is in reach needs no optimiser.
        grid = dataclasses.replace(grid, axes=grid.axes | {"strategy": np.array("interpolated")})
        point = point._replace(strategy=0)
    try:
        return jax.device_get(evaluate(grid, point))[name]
    except ArithmeticError:
        shape = (1, len(protocol_labels(grid.protocols, grid.rounds))) if name == "weights" else 1
        return np.full(shape, mark(name))


def _refuse_blocks(plan: Plan, grid: Grid, chunk: Chunk) -> None:
    """The finite-pool calls would refuse these too, but by an index that means nothing to the user."""
    if "codes" in grid.protocols and (refused := uses_block(plan)).any():
        point = grid.describe(chunk.start + int(refused.argmax()))
        raise ValueError(
            f"the plan at {point} uses a block of several outputs, which are correlated, so it has no count "
            "for a pool; take the strategy scheduled or optimized, or leave out the pool"
        )
