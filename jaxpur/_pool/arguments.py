"""Checks that every finite-pool call shares."""

import numpy as np

from jaxpur._core.checks import COUNT, INFIDELITY, at_index, check_flag, exactly_one, first_index, refuse
from jaxpur._menus.menu import Menu, asymptotic_only, attempts_by, mixable, uses_blocks
from jaxpur._plans.plan import Plan, check_plan
from jaxpur._runtime.arrays import Array, ArrayLike, is_staged
from jaxpur._runtime.backends.tape import values_of

_HASHING = (
    "hashing, which exists only in the limit of an infinite pool; "
    "for a finite pool, plan on a menu without it"
)
_BLOCKS = (
    "a block of several outputs, which are correlated, so the infidelity to independent pairs does not "
    "apply; for a finite pool, use jaxpur.schedule"
)
_CODE_AFTER_TABLE = (
    "a code after a cost_distribution, whose cost has a known mean and variance but no known law; "
    "for a finite pool, give custom its inputs and success instead"
)


def check_finite_plan(plan: Plan) -> None:
    """Refuse a concrete plan that uses what is not `mixable`. A traced one is infeasible."""
    check_plan("plan", plan)
    if is_staged(plan.weights, allowed := mixable(plan.menu)) or np.all(allowed):
        return
    refused = (np.asarray(values_of(plan.weights)) > 0) & ~np.asarray(allowed)
    for protocols, reason in (
        (asymptotic_only(plan.menu), _HASHING),
        (uses_blocks(plan.menu), _BLOCKS),
        (True, _CODE_AFTER_TABLE),
    ):
        if (uses := (refused & np.asarray(protocols)).any(axis=-1)).any():
            refuse(ValueError(f"the plan{at_index(first_index(uses))} uses {reason}"), plan)


def check_criterion(infidelity: ArrayLike, per_pair: bool) -> dict[str, Array]:
    """The flag travels as data, so that both criteria share a compiled kernel."""
    flag = np.asarray(check_flag("per_pair", per_pair))
    return {"infidelity": INFIDELITY.check("infidelity", infidelity), "per_pair": flag}


def pool_or_deadline(menu: Menu, pool: ArrayLike | None, deadline: ArrayLike | None) -> dict[str, Array]:
    """The one that is given, by name, as a whole number of raw pairs or of attempts."""
    if exactly_one(pool=pool, deadline=deadline) == "pool":
        return {"pool": COUNT.check("pool", pool)}
    return {"deadline": attempts_by(menu, deadline)}
