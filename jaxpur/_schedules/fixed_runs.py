"""What given numbers of runs deliver on a menu that they were not chosen for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpur._core.pytree import Rows
from jaxpur._menus.menu import Menu, protocols, run_outputs
from jaxpur._runtime.arrays import Array, namespace, without_derivatives
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch
from jaxpur._schedules.search import plan_on
from jaxpur._schedules.shortlist import LENGTH
from jaxpur._schedules.tasks import Risk
from jaxpur._solver.solver import solve


class _Totals(NamedTuple):
    valid: Bool[Array, "*batch"]
    fidelity: Float[Array, "*batch"]
    # Whether a protocol in use never succeeds.
    hopeless: Bool[Array, "*batch"]
    # The protocols in use and their runs, in the form of a shortlist.
    protocols: Float[Array, "*batch LENGTH"]
    runs: Float[Array, "*batch LENGTH"]


def outcome_of_runs(menu: Menu, runs: Array, limit: str, pool: Array) -> tuple[Array, Array, Array]:
    """Where the menu is valid, the mean fidelity of (..., K) `runs`, and the risk that they pass the `pool`.

    The `limit` is "pool", or "deadline" for a pool of attempts.
    """
    totals = map_batch(_totals, {"menu": menu, "runs": Rows(runs * 1.0)})
    places, listed = without_derivatives((totals.protocols, totals.runs))
    xp, plan = namespace(pool), plan_on(menu, places, listed > 0)
    numbers = {limit: xp.maximum(pool, 0) * 1.0, "protocols": Rows(places), "runs": Rows(listed)}
    risk = solve(Risk(), plan, numbers, differentiable=True)
    return totals.valid, totals.fidelity, namespace(risk, totals).where(totals.hopeless, 1.0, risk)


def _totals(menu: Menu, runs: Rows) -> _Totals:
    table, used = protocols(menu), runs.values > 0
    outputs = runs.values * run_outputs(menu)
    error = xp.where(used, outputs * table.error, 0.0).sum() / xp.maximum(outputs.sum(), 1.0)
    hopeless = (used & ~xp.isfinite(table.variance)).any()
    chosen = (xp.cumsum(used) == np.arange(1, LENGTH + 1)[:, None]) & used[None] & table.valid & ~hopeless
    places, listed = (
        xp.where(chosen, row[None], 0.0).sum(axis=1) for row in (xp.arange(len(used)), runs.values)
    )
    return _Totals(table.valid, 1 - error, hopeless, places, listed)
