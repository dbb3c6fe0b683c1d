"""`schedule`: how often to run each protocol."""

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT, INFIDELITY, TARGET, exactly_one
from jaxpur._core.pytree import Rows
from jaxpur._menus.menu import Menu, check_menu, protocols, run_outputs
from jaxpur._pool.arguments import pool_or_deadline
from jaxpur._runtime.arrays import Array, ArrayLike, namespace, without_derivatives
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import flatten, map_batch, unflatten
from jaxpur._schedules.result import Schedule
from jaxpur._schedules.search import best_runs, plan_on
from jaxpur._schedules.tasks import Risk
from jaxpur._solver.counts import within_limit
from jaxpur._solver.solver import solve


@public
def schedule(
    menu: Menu,
    fidelity: ArrayLike,
    pool: ArrayLike | None = None,
    failure: ArrayLike = 1e-7,
    *,
    outputs: ArrayLike | None = None,
    deadline: ArrayLike | None = None,
) -> Schedule:
    """How often to run each protocol for the most outputs from `pool`, or the least pool for `outputs`.

    Protocol k runs until it has succeeded `runs[k]` times. Hashing is left out, as is any protocol in which a
    block of several outputs or a cost table feeds another step. Gradients hold the runs fixed.

    Args:
        menu: A menu of batch shape `(...)`. The numbers broadcast with it.
        fidelity: The target for the mean fidelity of all the outputs.
        pool, outputs, deadline: The raw pairs that you have, the outputs that you need or, on a timed menu,
            the seconds allowed. Give one of them.
        failure: The largest probability of running out that is allowed, from 1e-30 to below 1.

    >>> jp.schedule(jp.dejmps(jp.werner(0.8)), fidelity=0.9, pool=301, failure=0.01)
    Schedule(1 × raw pairs, 18 × one DEJMPS round, 28 × two DEJMPS rounds: 47 outputs from 301 raw pairs,
             fidelity 0.900183, failure 0.00933, 3 memories)
    """
    check_menu("menu", menu)
    given = exactly_one(pool=pool, outputs=outputs, deadline=deadline)
    inverse = given == "outputs"
    count = {given: COUNT.check(given, outputs)} if inverse else pool_or_deadline(menu, pool, deadline)
    arguments = {"menu": menu, "fidelity": TARGET.check("fidelity", fidelity), **count}
    shape, flat = flatten(arguments | {"failure": INFIDELITY.check("failure", failure)})
    menu, target, *_ = unflatten(flat, shape)
    fixed_menu, fixed_target, count, failure = unflatten(without_derivatives(flat), shape)
    found = best_runs(fixed_menu, fixed_target, failure, count, given)
    xp, places, runs, best = (
        namespace(found, count),
        Rows(found.protocols),
        found.runs,
        found.best.astype(int),
    )
    pool = within_limit(best) if inverse else xp.nan_to_num(count)

    limit = {"deadline" if given == "deadline" else "pool": xp.maximum(pool, 0) * 1.0}
    numbers = limit | {"protocols": places, "runs": Rows(runs)}
    risk = solve(Risk(), plan_on(menu, found.protocols, runs > 0), numbers, differentiable=True)
    runs, made, mean = map_batch(_totals, {"menu": menu, "protocols": places, "runs": Rows(runs)})
    xp = namespace(mean, target, count)
    feasible = found.reachable & ((made > 0) | (inverse & (count == 0)))
    mean = xp.where(feasible & (made == 0), target, mean)
    # A traced search that is in doubt gives -1.
    if not inverse:
        made, (mean, risk) = (
            xp.where(best < 0, best, made),
            (namespace(part, best).where(best < 0, np.nan, part) for part in (mean, risk)),
        )
    return Schedule(
        menu, runs, made, pool.astype(np.int64), mean, risk, xp.nan_to_num(target), feasible, given
    )


def _totals(menu: Menu, places: Rows, short_runs: Rows) -> tuple[Array, Array, Array]:
    """The runs of every protocol, their outputs, and the mean fidelity of those."""
    error = protocols(menu).error
    runs = xp.where(places.values[:, None] == np.arange(len(error)), short_runs.values[:, None], 0.0).sum(
        axis=0
    )
    each = runs * run_outputs(menu)
    made = each.sum()
    mean = 1 - xp.where(each > 0, each * error, 0.0).sum() / xp.maximum(made, 1)
    return runs.astype(int), made.astype(int), xp.where(made > 0, mean, 0.0)
