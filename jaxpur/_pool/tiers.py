"""Run a finite-pool core over a batch: quickly where that is enough, and carefully where it is not.

A core is `core(law, *numbers, effort=..., **options) -> (result, trusted)`.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxpur._core.batching import chunk_max, flatten, kernel, run_flat, unflatten
from jaxpur._core.boundary import Array, is_traced
from jaxpur._core.checks import at_index
from jaxpur._plans.plan import Plan
from jaxpur._pool.law import Law, Parameters, law_of, padded_law, pair_law, parameters
from jaxpur._tails.lattice import needed_nodes
from jaxpur._tails.tails import Effort

Core = Callable[..., tuple[Any, Array]]

QUICK = Effort(block=32, iterations=48, peels=False)
CAREFUL = Effort(block=64, iterations=120, peels=True)
_FEW, _MANY = 4, 128
_TRACED_CHUNK = 64


class _Tier(NamedTuple):
    law: Callable[[Plan], Law]
    effort: Effort
    steps: int
    search_tolerance: float
    chunk: int  # For many elements.


# Each tier takes the elements that the one before gave up on, so that hard ones never hold up the rest.
_TIERS = (
    _Tier(pair_law, QUICK, steps=128, search_tolerance=3e-6, chunk=_MANY),
    _Tier(pair_law, QUICK, steps=2048, search_tolerance=1e-9, chunk=_MANY),
    _Tier(padded_law, CAREFUL, steps=2**13, search_tolerance=1e-7, chunk=8),
    _Tier(padded_law, CAREFUL, steps=2**16, search_tolerance=1e-14, chunk=8),
    _Tier(padded_law, QUICK._replace(series=True), steps=0, search_tolerance=1e-14, chunk=_FEW),
)
# A slope at a weight of 0 is taken here instead, where the choice is present but changes nothing.
_NUDGE = 1e-120


def solve(
    core: Core, plan: Plan, numbers: dict[str, Array], differentiable: bool = False, **options: Hashable
) -> Any:
    """The core's result for each batch element. The keys of `numbers` name arguments in errors."""
    shape, flat = flatten({"plan": plan, **numbers})
    if is_traced(flat):
        return unflatten(_traced(core, differentiable, **options)(*flat), shape)
    results, trusted = attempt(core, flat, **options)
    if not trusted.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(trusted), shape))
        raise ArithmeticError(
            f"cannot reach a relative accuracy of 1e-8 for the plan{at_index(index)}: its cost is almost "
            "certain but for very rare, very large jumps. Use `consumption` or `simulate` for this case"
        )
    return unflatten(results, shape)


def attempt(core: Core, flat: tuple[Any, ...], **options: Hashable) -> tuple[Any, np.ndarray]:
    """Results for a concrete batch along one axis, and which of them are trusted."""
    results, trusted = _run_tier(_TIERS[0], core, flat, options)
    for tier in _TIERS[1:]:
        if (hard := np.flatnonzero(~trusted)).size:
            again = _run_tier(tier, core, jax.tree.map(lambda leaf, hard=hard: leaf[hard], flat), options)
            for whole, part in zip(jax.tree.leaves((results, trusted)), jax.tree.leaves(again), strict=True):
                whole[hard] = part
    return results, trusted


def _run_tier(tier: _Tier, core: Core, flat: tuple[Any, ...], options: dict[str, Hashable]) -> Any:
    plan, count = flat[:2]
    few = len(count) < _MANY
    chunk = _FEW if few else tier.chunk
    laws = kernel(tier.law, hasty=few)
    solver = kernel(_instance, hasty=few, solver=core, effort=tier.effort, **options)
    # A chunk takes as long as its slowest element, so put elements of like size and depth together.
    order = np.lexsort((plan.rate, np.frexp(count)[1] // 2)) if len(count) > chunk else None
    limits = np.full(chunk, tier.steps), np.full(chunk, math.log(tier.search_tolerance))
    return run_flat(lambda plan, *numbers: solver(laws(plan), limits, *numbers), flat, (chunk,), order)


def _instance(
    law: Law,
    limits: tuple[Array, Array] | None,
    *numbers: Array,
    solver: Core,
    effort: Effort,
    **options: Hashable,
) -> tuple[Any, Array]:
    valid = law.runs & ~jnp.isnan(sum(numbers))
    law = law._replace(runs=valid & law.complete)
    if limits is not None:
        effort = effort._replace(steps=limits[0], log_search_tolerance=limits[1])
    result, trusted = solver(law, *numbers, effort=effort, **options)
    return result, ~valid | (trusted & law.complete)


@functools.cache
def _traced(core: Core, differentiable: bool, **options: Hashable) -> Callable[..., Any]:
    """The careful kernel alone, as a traced batch cannot be regrouped. Doubtful results are NaN or -1."""

    def chunked(instance: Callable[..., Any], *flat: Any) -> Any:
        return run_flat(kernel(instance, solver=core, **options), flat, (_TRACED_CHUNK,))

    @jax.custom_jvp
    def answer(given: Parameters, plan: Plan, *numbers: Array) -> Any:
        return chunked(_marked, given, plan, *numbers)

    @answer.defjvp
    def answer_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        # The loops allow only forward mode. A gradient made in forward mode serves both.
        gradient = chunked(_gradient, *primals)
        steps = jax.vmap(lambda tangent: ravel_pytree(tangent)[0])(tangents[0])
        return answer(*primals), jnp.sum(gradient * steps, axis=1)

    @jax.jit
    def run(plan: Plan, *numbers: Array) -> Any:
        fixed = jax.lax.stop_gradient((plan, *numbers))
        return answer(jax.vmap(parameters)(plan if differentiable else fixed[0]), *fixed)

    return run


def _marked(given: Parameters, plan: Plan, *numbers: Array, **options: Any) -> Any:
    result, trusted = _instance(law_of(plan, given), None, *numbers, effort=CAREFUL, **options)
    return jax.tree.map(lambda leaf: jnp.where(trusted, leaf, jnp.nan if leaf.dtype == float else -1), result)


def _gradient(given: Parameters, plan: Plan, *numbers: Array, **options: Any) -> Array:
    point, unravel = ravel_pytree(given)
    chosen = given.weights > 0
    needed = needed_nodes(law_of(plan, given).choices, chosen)
    matters = jnp.concatenate([jnp.ones_like(chosen), needed, chosen, jnp.ones(2, bool)])

    def value(point: Array) -> tuple[Array, Array]:
        effort = CAREFUL._replace(slopes=True)
        return _instance(law_of(plan, unravel(point)), None, *numbers, effort=effort, **options)

    def slope(direction: Array) -> Array:
        unit = (jnp.arange(len(point)) == direction).astype(float)
        nudged = jnp.where(direction < len(chosen), jnp.maximum(point, _NUDGE * unit), point)
        _, tangent, trusted = jax.jvp(value, (nudged,), (unit,), has_aux=True)
        return jnp.where(trusted, tangent, jnp.nan)

    def slope_if_needed(direction: Array) -> Array:
        found = jax.lax.cond(chunk_max(matters[direction]), slope, lambda _: jnp.zeros(()), direction)
        return jnp.where(matters[direction], found, 0.0)

    return jax.lax.map(slope_if_needed, jnp.arange(len(point)))
