"""The paper's cut-off Ω: how many rounds a menu needs so that no deeper round can do better."""

from jaxpur._core.boundary import public
from jaxpur._core.checks import (
    MAX_ROUNDS,
    RATE,
    TARGET,
    error_tolerance,
    exactly_one,
    target_tolerance,
)
from jaxpur._decay.timing import Timing
from jaxpur._links.link import Link
from jaxpur._menus.families.ladders import dejmps
from jaxpur._menus.menu import Menu, protocols
from jaxpur._plans.asymptotic import fastest_mix, purest_mix
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch


@public
def rounds_needed(
    link: Link,
    fidelity: ArrayLike | None = None,
    *,
    rate: ArrayLike | None = None,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    timing: Timing | None = None,
) -> Array:
    """The number of DEJMPS rounds beyond which none can improve the plan.

    This is the last round whose rate is above the cut-off Ω of Barber and Pirandola (2025), and at most 40.
    It is 0 where the link already meets the target, and where no number of rounds does.

    Args:
        link: A link of batch shape `(...)`. The rest broadcast with it; give `dejmps` the largest result.
        fidelity, rate: The goal, as for `max_rate` or `max_fidelity`. Give one of them.
        gate_error, readout_error, timing: Those that the menu will have. With a timing the result serves
            `max_throughput` too, and stops where decay makes the fidelity peak.

    >>> print(jp.rounds_needed(jp.werner(0.8), fidelity=0.9))
    2
    """
    menu = dejmps(link, MAX_ROUNDS, gate_error, readout_error, timing)
    if exactly_one(fidelity=fidelity, rate=rate) == "rate":
        return map_batch(_cutoff, {"link": menu, "rate": RATE.check("rate", rate)}, by_rate=True)
    return map_batch(_cutoff, {"link": menu, "fidelity": TARGET.check("fidelity", fidelity)}, by_rate=False)


def _cutoff(menu: Menu, goal: Array, *, by_rate: bool) -> Array:
    """1 / Ω is the most that a perfect protocol could cost and still help, when mixed with a cheap one.

    If the best plan has the cost C and the error E, it is the largest c + (C - c) e / (e - E) over the
    protocols with c < C and e > E.
    """
    table = protocols(menu)
    best = purest_mix(table, goal) if by_rate else fastest_mix(table, goal)
    cost, error = 1 / best.rate, 1 - best.target
    tolerance = error_tolerance(error) if by_rate else target_tolerance(error)
    cheap = (table.error > error + tolerance) & (table.cost < cost)
    break_even = table.cost + (cost - table.cost) * table.error / (table.error - error)
    useful = (table.cost < xp.max(xp.where(cheap, break_even, 0.0))) | (best.weights > 0)
    useful = useful & (best.rate > 0)
    if by_rate:
        # At a fixed point, such as fidelity 1/2, deeper rounds differ only by rounding.
        useful = useful & (error < table.error[0] - tolerance)
    if table.timed is not None:
        # Past the peak, a round costs more than the peak and delivers less.
        useful = useful & ((xp.arange(len(useful)) <= table.error.argmin()) | ~xp.any(table.timed.decay > 0))
        if not by_rate:
            useful = useful | (fastest_mix(table, goal, in_time=True).weights > 0)
    return xp.max(xp.where(useful, xp.arange(len(useful)), 0))
