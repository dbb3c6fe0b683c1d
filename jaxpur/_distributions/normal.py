"""The paper's normal approximation to the cost of many outputs."""

from typing import NamedTuple

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT
from jaxpur._menus.menu import protocols
from jaxpur._numerics.moments import Moments, mixed
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch
from jaxpur._solver.law import makes_outputs


class Normal(NamedTuple):
    """A normal law for a number of raw pairs."""

    mean: Array
    variance: Array


@public
def normal_consumption(plan: Plan, outputs: ArrayLike) -> Normal:
    """The exact `mean` M μ and `variance` M σ² of the raw pairs that M outputs use.

    They give the normal approximation of Barber and Pirandola (2025), which is poor in the far tails: for
    those use `failure_probability`. An infeasible plan makes nothing, and both are 0.

    Args:
        plan: A plan of batch shape `(...)`.
        outputs: The number M. It broadcasts with the plan.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> mean, variance = jp.normal_consumption(plan, outputs=1000)
    >>> print(mean.round(1), variance.round(1))
    5167.9 19184.6
    """
    check_finite_plan(plan)
    return map_batch(_normal, {"plan": plan, "outputs": COUNT.check("outputs", outputs)})


def _normal(plan: Plan, outputs: Array) -> Normal:
    table = protocols(plan.menu)
    counted = xp.isfinite(table.variance) | (plan.weights > 0)
    each = Moments(xp.where(counted, table.cost, 0.0), xp.where(counted, table.variance, 0.0), 0.0)
    mean, variance, _ = mixed(each, lambda part: xp.sum(plan.weights * part))
    made = makes_outputs(plan) & (outputs > 0)
    outputs = xp.where(made, outputs, 0.0)
    return Normal(outputs * xp.where(made, mean, 0.0), outputs * xp.where(made, variance, 0.0))
