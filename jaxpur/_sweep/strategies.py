"""Menus and strategies by name, with or without a timing, as sweeps and the command line share them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpur._core.batching import map_batch
from jaxpur._core.boundary import Array, ArrayLike, public
from jaxpur._core.checks import TARGET
from jaxpur._links.link import Link
from jaxpur._menus.ladders import bbpssw, dejmps, double_selection, pumping
from jaxpur._menus.menu import Menu, is_timed, join, protocols
from jaxpur._menus.named import named_menu, protocol_names
from jaxpur._menus.search import search
from jaxpur._menus.timing import Timing, timing
from jaxpur._plans.asymptotic import fastest_single, max_rate, max_throughput, uninterpolated
from jaxpur._plans.plan import Plan, Summary, assemble, summarise
from jaxpur._schedules.result import Schedule

# The arguments of `timing`.
TIMING = ("attempt_time", "attempt_success", "t1", "t2", "delay")
_LADDERS = {"dejmps": dejmps, "bbpssw": bbpssw, "pumping": pumping, "double-selection": double_selection}


def timing_of(given: dict[str, Any]) -> Timing | None:
    """The timing among some named values, if they have one."""
    numbers = {name: given[name] for name in TIMING if given.get(name) is not None}
    return timing(**numbers) if numbers else None


def check_can_be_timed(families: Sequence[str]) -> None:
    if "codes" in families:
        raise ValueError(
            "the protocol codes cannot have a timing: decay is modelled only for rounds and trees, "
            "not for pairs that wait for a block; leave out one or the other"
        )


def menu_with(
    clock: Timing | None,
    families: Sequence[str],
    link: Link,
    target: Any,
    rounds: int,
    gate_error: ArrayLike,
    readout_error: ArrayLike,
) -> Menu:
    """As `named_menu`, with a timing if there is one."""
    if clock is None:
        return named_menu(families, link, target, rounds, gate_error, readout_error)
    check_can_be_timed(families := protocol_names(families))
    menus = [
        search(link, target, gate_error, readout_error, clock)
        if name == "search"
        else _LADDERS[name](link, rounds, gate_error, readout_error, clock)
        for name in families
    ]
    return join(*menus)


def best_mix(menu: Menu, target: ArrayLike) -> Plan:
    """With a timing, the best is that with the most outputs a second."""
    return (max_throughput if is_timed(menu) else max_rate)(menu, target)


@public
def best_single(menu: Menu, target: ArrayLike) -> Plan:
    """Likewise."""
    if not is_timed(menu):
        return uninterpolated(menu, target)
    return assemble(menu, map_batch(_quickest, {"menu": menu, "target": TARGET.check("target", target)}))


def _quickest(menu: Menu, target: Array) -> Summary:
    table = protocols(menu)
    return summarise(table, fastest_single(table._replace(cost=table.duration), target), target)


def in_the_long_run(best: Schedule) -> dict[str, np.ndarray]:
    """The `weights`, `rate` and any `throughput` of a schedule that is repeated for ever."""
    made = np.asarray(best.runs) * np.asarray(best.menu.outputs)
    weights = made / np.maximum(made.sum(axis=-1, keepdims=True), 1)

    def outputs_per(spent: Array) -> np.ndarray:
        mean = np.sum(weights * np.where(weights > 0, spent, 0.0), axis=-1)
        return np.divide(1.0, mean, out=np.zeros_like(mean), where=mean > 0)

    timed = {"throughput": outputs_per(best.menu.duration)} if is_timed(best.menu) else {}
    return {"weights": weights, "rate": outputs_per(best.menu.cost), **timed}
