"""Strategies with or without a timing, as sweeps and the command line share them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import TARGET
from jaxpur._decay.timing import Timing, checked_timing
from jaxpur._menus.menu import Menu, is_timed, protocols, uses_blocks
from jaxpur._plans.asymptotic import fastest_single, max_rate, max_throughput, uninterpolated
from jaxpur._plans.plan import Plan, Summary, assemble, summarise
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.batching import map_batch
from jaxpur._schedules.result import Schedule

# The arguments of `timing`.
TIMING = ("attempt_time", "attempt_success", "t1", "t2", "delay")


@public
def timing_of(given: dict[str, Any]) -> Timing | None:
    """The timing among some named values, if they have one. Its caller warns of likely slips, once."""
    numbers = {name: given[name] for name in TIMING if given.get(name) is not None}
    return checked_timing(**numbers) if numbers else None


def is_searched(families: Sequence[str]) -> bool:
    return bool({"search", "codes"} & set(families))


def best_mix(menu: Menu, target: ArrayLike) -> Plan:
    """With a timing, the best is that with the most outputs a second."""
    return (max_throughput if is_timed(menu) else max_rate)(menu, target)


@public
def best_single(menu: Menu, target: ArrayLike) -> Plan:
    """With a timing, the best is the protocol that reaches the target in the shortest mean time."""
    if not is_timed(menu):
        return uninterpolated(menu, target)
    return assemble(
        menu, map_batch(_shortest_duration, {"menu": menu, "target": TARGET.check("target", target)})
    )


def _shortest_duration(menu: Menu, target: Array) -> Summary:
    table = protocols(menu)
    return summarise(table, fastest_single(table._replace(cost=table.duration), target), target)


def uses_block(plan: Plan) -> np.ndarray:
    """Where a plan uses a block of several outputs, and so has no count for a pool."""
    return ((np.asarray(plan.weights) > 0) & np.asarray(uses_blocks(plan.menu))).any(axis=-1)


def asymptotic_results(best: Schedule) -> dict[str, np.ndarray]:
    """The `weights`, `rate` and any `throughput` of a schedule that is repeated for ever."""
    made = np.asarray(best.runs) * np.asarray(best.menu.outputs)
    weights = made / np.maximum(made.sum(axis=-1, keepdims=True), 1)

    def outputs_per(spent: Array) -> np.ndarray:
        mean = np.sum(weights * np.where(weights > 0, spent, 0.0), axis=-1)
        return np.divide(1.0, mean, out=np.zeros_like(mean), where=mean > 0)

    timed = {"throughput": outputs_per(best.menu.duration)} if is_timed(best.menu) else {}
    return {"weights": weights, "rate": outputs_per(best.menu.cost), **timed}
