"""Checks that every finite-pool call shares."""

import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array, ArrayLike, is_traced
from jaxpur._core.checks import INFIDELITY, at_index, check_flag, first_index
from jaxpur._menus.menu import asymptotic_only
from jaxpur._plans.plan import Plan, check_plan


def check_finite_plan(plan: Plan) -> None:
    """Refuse a concrete plan that uses hashing. A traced one is infeasible instead: see `runs`."""
    check_plan("plan", plan)
    limit_only = asymptotic_only(plan.menu)
    if limit_only.any() and not is_traced(plan.weights):
        uses = np.asarray((np.asarray(plan.weights)[..., limit_only] > 0).any(axis=-1))
        if uses.any():
            raise ValueError(
                f"the plan{at_index(first_index(uses))} uses hashing, which exists only in the limit of an "
                "infinite pool; for a finite pool, plan on a menu without it"
            )


def check_criterion(infidelity: ArrayLike, per_pair: bool) -> dict[str, Array]:
    """The flag travels as data, so that both criteria share a compiled kernel."""
    flag = np.asarray(check_flag("per_pair", per_pair))
    return {"infidelity": INFIDELITY.check("infidelity", infidelity), "per_pair": flag}


def runs(plan: Plan) -> Array:
    """Whether one instance of a plan can make outputs from a finite pool."""
    return (plan.rate > 0) & ~jnp.any((plan.weights > 0) & asymptotic_only(plan.menu))
