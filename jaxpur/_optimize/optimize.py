"""The weights that give the most outputs from a finite pool: screen, descend, then judge exactly."""

from typing import Any

import jax
import numpy as np

from jaxpur._core.batching import Rows, flatten, map_batch, run_flat, unflatten
from jaxpur._core.boundary import Array, ArrayLike, is_traced, namespace, public, without_derivatives
from jaxpur._core.checks import COUNT, MAX_POOL, TARGET, check_flag, exactly_one
from jaxpur._core.kernels import kernel
from jaxpur._menus.menu import Menu, check_menu
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.landscape import landscape_of
from jaxpur._optimize.optimum import Optimum
from jaxpur._optimize.screening import candidates, finite_protocols
from jaxpur._plans.plan import Plan, Summary, assemble, summarise
from jaxpur._pool import exact
from jaxpur._pool.arguments import check_criterion
from jaxpur._pool.failure import failure_probability
from jaxpur._pool.solver import solve

_STARTS = 3
_SCREEN_CHUNKS = (1, 64)
_FEW, _MANY = 4, 64
# Elements optimised at a time, which bounds the memory that their candidates take.
_SLICE = 4096


@public
def optimize(
    menu: Menu,
    fidelity: ArrayLike,
    pool: ArrayLike | None = None,
    infidelity: ArrayLike = 1e-7,
    per_pair: bool = False,
    hold_fidelity: bool = False,
    *,
    outputs: ArrayLike | None = None,
    optimizer: Any = None,
) -> Optimum:
    """The plan that gives the most outputs from `pool`, or that needs the smallest pool for `outputs`.

    The mean fidelity may sit slightly below the target, within the allowed `infidelity`, unless
    `hold_fidelity` is set. The count is exact for the returned plan, and never worse than that of `max_rate`
    or `uninterpolated`. Hashing is left out. `optimizer` is an optax optimiser for coordinates of order 1;
    each new one compiles anew. Gradients of the result hold its weights fixed.

    >>> best = jp.optimize(jp.dejmps(jp.werner(0.89)), fidelity=0.9, pool=100)
    >>> print(best.outputs, best.gain)
    43 19
    """
    check_menu("menu", menu)
    given = exactly_one(pool=pool, outputs=outputs)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.02); got {optimizer!r:.60}"
        )
    shape, flat = flatten(
        {
            "menu": menu,
            "fidelity": TARGET.check("fidelity", fidelity),
            given: COUNT.check(given, outputs if pool is None else pool),
            **check_criterion(infidelity, per_pair),
            "inverse": np.asarray(pool is None),
            "hold_fidelity": np.asarray(check_flag("hold_fidelity", hold_fidelity)),
        }
    )
    size = len(flat[1])
    if is_traced(flat) or size <= _SLICE:
        best = _optimize(flat, bool(per_pair), pool is None, optimizer)
    else:
        slices = (jax.tree.map(lambda leaf, i=i: leaf[i : i + _SLICE], flat) for i in range(0, size, _SLICE))
        parts = [_optimize(part, bool(per_pair), pool is None, optimizer) for part in slices]
        best = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    best = unflatten(best, shape)
    return Optimum(**vars(best) | {"pool": exact.within_limit(best.pool)})


def _optimize(flat: tuple[Any, ...], per_pair: bool, inverse: bool, optimizer: Any) -> Optimum:
    menu, target, *goal_fields = fixed = without_derivatives(flat)
    xp = namespace(fixed)
    # Each element's candidates lie along a second axis.
    goal = Goal(*(field[:, None] for field in goal_fields))

    def merits_of(plans: Plan) -> Array:
        numbers = {"count": goal.count, "infidelity": goal.infidelity, "per_pair": goal.per_pair}
        counts, _ = solve(exact.BEST_COUNT, plans, numbers | {"inverse": goal.inverse})
        merits = xp.where(counts == exact.BEYOND_LIMIT, -MAX_POOL - 1, -counts) if inverse else counts
        return xp.where((plans.rate > 0) & (counts != exact.NO_POOL), merits, -np.inf)

    def ranking(plans: Plan, merits: Array, step: int) -> Array:
        """By merit, then by the infidelity at the best merit plus `step`, then in the order given."""
        level = xp.clip(merits.max(axis=1, keepdims=True) + step, -MAX_POOL, MAX_POOL)
        pool, outputs = (abs(level), goal.count) if inverse else (goal.count, xp.maximum(level, 0))
        outputs = xp.where(merits == merits.max(axis=1, keepdims=True), outputs, 0)
        # Rounded, so that rounding noise does not choose between equal plans.
        losses = exact.infidelity(plans, outputs, pool, per_pair)
        return xp.lexsort((xp.round(xp.log(losses + 1e-300), 7), -merits), axis=1)

    screened = assemble(
        menu[:, None], run_flat(kernel(candidates), (menu, target, *goal_fields), _SCREEN_CHUNKS)
    )
    screened_merits = merits_of(screened)
    rows = np.arange(len(target))[:, None]
    distinct = xp.where(_is_repeat(screened.weights), -np.inf, screened_merits)
    chosen = rows, ranking(screened, distinct, 1)[:, :_STARTS]
    descended, converged = _descend_all(screened[chosen], distinct[chosen], goal, optimizer)

    improved = _plans(menu[:, None], descended[..., : screened.weights.shape[-1]], target[:, None])
    plans = _plans(
        menu[:, None], xp.concatenate([screened.weights, improved.weights], axis=1), target[:, None]
    )
    merits = xp.concatenate([screened_merits, merits_of(improved)], axis=1)
    winner = rows[:, 0], ranking(plans, merits, 0)[:, 0]
    invalid = xp.isnan(goal.count + goal.infidelity)
    plan, merit = _plans(flat[0], xp.where(invalid, 0.0, plans.weights[winner]), flat[1]), merits[winner]

    possible, count = merit > -np.inf, xp.nan_to_num(goal.count[:, 0])
    gain = xp.where(possible, merit, 0) - xp.where(possible, xp.maximum(merits[:, 0], -MAX_POOL - 1), 0)
    pool, outputs = (xp.where(possible, -merit, exact.NO_POOL), count) if inverse else (count, merit)
    pool, outputs = xp.where(pool > MAX_POOL, exact.BEYOND_LIMIT, pool), xp.where(possible, outputs, 0)
    return Optimum(
        plan=plan,
        outputs=outputs.astype(np.int64),
        pool=pool.astype(np.int64),
        fidelity=plan.fidelity,
        infidelity=exact.infidelity(plan, outputs, xp.maximum(pool, 0), per_pair),
        failure_probability=failure_probability(plan, outputs, xp.maximum(pool, 0)),
        gain=gain.astype(np.int64),
        converged=converged,
    )


def _is_repeat(weights: Array) -> Array:
    """Which candidates use the same protocols as a later one, which the screening has already tuned."""
    used = weights > 0
    same = (used[:, :, None] == used[:, None, :]).all(axis=-1)
    return namespace(weights).triu(same, 1).any(axis=-1)


def _descend_all(starts: Plan, merits: Array, goal: Goal, optimizer: Any) -> tuple[Array, Array]:
    # optax takes long to import, and nothing else needs it.
    from jaxpur._optimize.descent import descend
    from jaxpur._optimize.sign_steps import SIGN_STEPS

    xp = namespace(starts, merits)
    # A descent gains little within its basin, so a start that is well behind cannot win.
    best = merits.max(axis=1, keepdims=True)
    margin = 2 + xp.sqrt(abs(xp.nan_to_num(best))) / 2
    merits = xp.where(merits >= best - margin, merits, -np.inf)
    shape, flat = flatten({"starts": starts, "merits": merits, **goal._asdict()})
    traced = is_traced(flat)
    few = len(flat[1]) < 4 * _MANY and not traced
    lands = kernel(landscape_of)
    descents = kernel(descend, optimizer=optimizer or SIGN_STEPS, lanes=64)
    order = None if traced else np.argsort(flat[1], kind="stable")
    chunks = (_FEW if few else _MANY,)

    def run(count: int, plan: Plan, *rest: Array) -> Any:
        return descents(count, lands(count, plan), *rest)

    found = unflatten(run_flat(run, flat, chunks, order), shape)
    return xp.where(merits[..., None] > -np.inf, found.weights, 0.0), found.converged.all(axis=1)


def _plans(menu: Menu, weights: Array, target: Array) -> Plan:
    return assemble(menu, map_batch(_summary, {"menu": menu, "weights": Rows(weights), "target": target}))


def _summary(menu: Menu, weights: Rows, target: Array) -> Summary:
    return summarise(finite_protocols(menu), weights.values, target)
