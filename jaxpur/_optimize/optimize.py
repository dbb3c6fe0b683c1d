"""The weights that give the most outputs from a finite pool: screen, descend, then judge exactly."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import COUNT, MAX_POOL, TARGET, check_flag, exactly_one
from jaxpur._core.pytree import Rows
from jaxpur._menus.menu import Menu, check_menu
from jaxpur._optimize.descents import STARTS, descend_all
from jaxpur._optimize.goal import Goal
from jaxpur._optimize.optimum import Optimum
from jaxpur._optimize.screening import candidates, finite_protocols, screening_bytes
from jaxpur._plans.plan import Plan, Summary, assemble, on_fixed_protocols, summarise
from jaxpur._pool import exact
from jaxpur._pool.arguments import check_criterion
from jaxpur._pool.failure import failure_probability
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import Array, ArrayLike, is_staged, is_traced, namespace, without_derivatives
from jaxpur._runtime.backends import custom_jvp, lax
from jaxpur._runtime.backends.tape import is_recorded
from jaxpur._runtime.batching import flatten, map_batch, run_flat, unflatten
from jaxpur._runtime.kernels.kernel import kernel
from jaxpur._solver.counts import BEYOND_LIMIT, NO_POOL, within_limit
from jaxpur._solver.solver import solve

_SCREEN_CHUNKS = (1, 64)
# Elements optimised at a time in the CPU layout, which bounds the memory that their candidates take.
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

    Barber and Pirandola (2025) leave this problem open. The search is local, but the count is exact for the
    returned plan, and never worse than that of `max_rate` or `uninterpolated`. Hashing and blocks of several
    outputs are left out. Gradients of the result hold its weights fixed.

    Args:
        menu: A menu of batch shape `(...)`. The numbers broadcast with it.
        fidelity: The target.
        pool, outputs: The raw pairs that you have, or the outputs that you need. Give one of them.
        infidelity, per_pair: As for `max_outputs`.
        hold_fidelity: Forbid a mean fidelity below the target, even within the allowed `infidelity`.
        optimizer: An optax optimiser, such as `optax.adam(0.01)`. Each new one compiles anew. It gets a flat
            array of order 1, its gradient, `value`, `grad` and `value_fn`; one that needs more, such as
            `lookahead`, `sam` or `sophia`, raises `TypeError`.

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
    size, most = len(flat[1]), _SLICE * (16 if layout.is_accelerator() else 1)
    if is_staged(flat) or size <= most:
        best = _optimize(flat, bool(per_pair), pool is None, optimizer)
    else:
        slices = (jax.tree.map(lambda leaf, i=i: leaf[i : i + most], flat) for i in range(0, size, most))
        parts = [_optimize(part, bool(per_pair), pool is None, optimizer) for part in slices]
        best = jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *parts)
    best = unflatten(best, shape)
    return Optimum(**vars(best) | {"pool": within_limit(best.pool)})


class _Field(NamedTuple):
    """Each element's candidates along a second axis: the screened ones, then the results of descents."""

    weights: Array
    yields: Array
    order: Array  # From the best down.
    infidelity: Array  # Known for those of the highest yield, as is the next.
    failure_probability: Array
    converged: Array


def _optimize(flat: tuple[Any, ...], per_pair: bool, inverse: bool, optimizer: Any) -> Optimum:
    menu, target, *goal_fields = fixed = without_derivatives(flat)
    screen = kernel(candidates, compile_seconds=2.0)
    screened = run_flat(screen, fixed, _SCREEN_CHUNKS, bytes_each=screening_bytes(menu))
    xp = namespace(fixed, screened)
    goal, rows = Goal(*(field[:, None] for field in goal_fields)), np.arange(len(target))
    weights = xp.pad(screened, ((0, 0), (0, STARTS), (0, 0)))
    is_screened = np.arange(weights.shape[1]) < screened.shape[1]

    def judged(field: _Field, first: Any) -> tuple[_Field, Plan, Array]:
        """The screened candidates `first`, and else the rest. Also gives the plans, and how each counted."""
        plans = _plans(menu[:, None], field.weights, target[:, None])
        yields = xp.where(is_screened == first, _yields(plans, goal, is_screened == first), field.yields)
        ranked = xp.where(first & _is_repeat(field.weights), -np.inf, yields)
        # A start should be near to a yield of one more; a result should have a low infidelity at its own.
        ranking = _ranking(plans, goal, ranked, 1 * first)
        return _Field(field.weights, yields, *ranking, field.converged), plans, ranked

    def judge_and_descend(turn: Any, field: _Field) -> _Field:
        first = turn == 0
        field, plans, ranked = judged(field, first)
        chosen = rows[:, None], field.order[:, :STARTS]
        descended, converged = descend_all(
            plans[chosen], xp.where(first, ranked[chosen], -np.inf), goal, optimizer
        )
        weights = xp.concatenate([screened, descended[..., : screened.shape[-1]]], axis=1)
        return field._replace(
            weights=xp.where(first, weights, field.weights), converged=field.converged & converged
        )

    zeros = np.zeros(weights.shape[:2])
    field = _Field(weights, zeros - np.inf, zeros.astype(int), zeros, zeros, rows >= 0)
    if is_traced(fixed):
        # As a loop, the engine is compiled once for both turns. The second has no descents to make.
        field = lax.fori_loop(0, 2, judge_and_descend, field)
    else:
        field = judged(judge_and_descend(0, field), False)[0]

    winner, invalid = (rows, field.order[:, 0]), xp.isnan(goal.count + goal.infidelity)
    plan, reached = (
        _plans(flat[0], xp.where(invalid, 0.0, field.weights[winner]), flat[1]),
        field.yields[winner],
    )
    possible, count = reached > -np.inf, xp.nan_to_num(goal.count[:, 0])
    gain = xp.where(possible, reached, 0) - xp.where(
        possible, xp.maximum(field.yields[:, 0], -MAX_POOL - 1), 0
    )
    pool, outputs = (xp.where(possible, -reached, NO_POOL), count) if inverse else (count, reached)
    pool, outputs = xp.where(pool > MAX_POOL, BEYOND_LIMIT, pool), xp.where(possible, outputs, 0)
    delivered = field.infidelity[winner], field.failure_probability[winner]
    if is_recorded(plan):
        delivered = _delivered(per_pair, plan, outputs, xp.maximum(pool, 0))
    elif is_staged(plan):
        delivered = _with_derivatives(per_pair, delivered, plan, outputs, xp.maximum(pool, 0))
    counts = outputs.astype(np.int64), pool.astype(np.int64)
    return Optimum(plan, *counts, plan.fidelity, *delivered, gain.astype(np.int64), field.converged)


def _yields(plans: Plan, goal: Goal, wanted: Array) -> Array:
    xp = namespace(plans, goal)
    numbers = {"count": xp.where(wanted, goal.count, 0), "infidelity": goal.infidelity}
    counts, _ = solve(
        exact.BestCount(), plans, numbers | {"per_pair": goal.per_pair, "inverse": goal.inverse}
    )
    yields = xp.where(goal.inverse, xp.where(counts == BEYOND_LIMIT, -MAX_POOL - 1, -counts), counts)
    return xp.where(
        (plans.rate > 0) & (counts != NO_POOL) & ~xp.isnan(goal.count + goal.infidelity),
        yields,
        -np.inf,
    )


def _ranking(plans: Plan, goal: Goal, yields: Array, step: Array) -> tuple[Array, Array, Array]:
    """By yield, then by the infidelity at the best yield plus `step`, then in the order given."""
    xp = namespace(plans, yields)
    best = yields.max(axis=1, keepdims=True)
    level = xp.clip(best + step, -MAX_POOL, MAX_POOL)
    pool, outputs = xp.where(goal.inverse, abs(level), goal.count), xp.where(goal.inverse, goal.count, level)
    outputs = xp.where((yields == best) & (best > -np.inf), outputs, 0)
    numbers = {"pool": pool, "outputs": outputs, "per_pair": goal.per_pair}
    infidelity, failure = solve(exact.Infidelity(), plans, numbers)
    # Rounded, so that rounding noise does not choose between equal plans.
    return xp.lexsort((xp.round(xp.log(infidelity + 1e-300), 7), -yields), axis=1), infidelity, failure


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(
    per_pair: bool, known: Any, plan: Plan, outputs: Array, pool: Array
) -> tuple[Array, Array]:
    """The `known` infidelity and failure probability. Only their derivatives need the engine again."""
    return known


@_with_derivatives.defjvp
def _with_derivatives_jvp(per_pair: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    _, plan, outputs, pool = primals
    return lax.jvp(lambda plan: _delivered(per_pair, plan, outputs, pool), (plan,), (tangents[1],))


def _delivered(per_pair: bool, plan: Plan, outputs: Array, pool: Array) -> tuple[Array, Array]:
    plan = on_fixed_protocols(plan)
    return exact.infidelity(plan, outputs, pool, per_pair), failure_probability(plan, outputs, pool)


def _is_repeat(weights: Array) -> Array:
    """Which candidates use the same protocols as a later one, which the screening has already tuned."""
    used = weights > 0
    same = (used[:, :, None] == used[:, None, :]).all(axis=-1)
    return namespace(weights).triu(same, 1).any(axis=-1)


def _plans(menu: Menu, weights: Array, target: Array) -> Plan:
    return assemble(menu, map_batch(_summary, {"menu": menu, "weights": Rows(weights), "target": target}))


def _summary(menu: Menu, weights: Rows, target: Array) -> Summary:
    return summarise(finite_protocols(menu), weights.values, target)
