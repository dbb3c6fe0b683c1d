"""Run a finite-pool core over a batch: quickly where that is enough, and carefully where it is not.

A core is `core(law, *numbers, effort=...) -> (result, trusted)`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxpur._core.batching import flatten, run_flat, unflatten
from jaxpur._core.boundary import Array, is_traced, without_slopes
from jaxpur._core.checks import at_index, first_index
from jaxpur._core.kernels import kernel, take_rows
from jaxpur._core.loops import chunk_max
from jaxpur._plans.plan import Plan
from jaxpur._pool.law import Law, Parameters, law_of, padded_law, pair_law, parameters
from jaxpur._tails.lattice import needed_nodes
from jaxpur._tails.tails import Effort

Core = Callable[..., tuple[Any, Array]]

QUICK = Effort(block=32, iterations=48, peels=False)
CAREFUL = Effort(block=64, iterations=120, peels=True)
_SERIES = QUICK._replace(series=True)
_HASTY_CHUNK, _TRACED_CHUNK = 4, 64
# A fully optimised kernel repays its compilation from this many elements in a batch, and in a tier; or on
# one circle with this many angles.
_LARGE_BATCH, _LARGE_TIER, _LONG_CIRCLE = 128, 16, 2**20


class _Tier(NamedTuple):
    law: Callable[[Plan], Law]
    effort: Effort
    angles: int  # The most that one circle may sum, or spend on probes.
    search_tolerance: float
    # For a large batch. Hard elements differ in their work, so few share a chunk and their blocks are long.
    chunk: int
    block: int


# Each tier takes the elements that the one before gave up on, so that hard ones never hold up the rest.
_TIERS = (
    _Tier(pair_law, QUICK, angles=2**10, search_tolerance=3e-5, chunk=128, block=32),
    _Tier(pair_law, QUICK, angles=2**15, search_tolerance=3e-5, chunk=2, block=256),
    _Tier(pair_law, QUICK, angles=2**16, search_tolerance=1e-9, chunk=2, block=256),
    _Tier(padded_law, CAREFUL, angles=2**16, search_tolerance=1e-7, chunk=2, block=128),
    _Tier(padded_law, _SERIES, angles=0, search_tolerance=1e-14, chunk=2, block=0),
    _Tier(padded_law, CAREFUL, angles=2**22, search_tolerance=1e-7, chunk=2, block=128),
    _Tier(padded_law, CAREFUL, angles=2**22, search_tolerance=1e-14, chunk=2, block=128),
)
# A slope at a weight of 0 is taken here instead, where the choice is present but changes nothing.
_NUDGE = 1e-120


def solve(core: Core, plan: Plan, numbers: dict[str, Array], differentiable: bool = False) -> Any:
    """The core's result for each batch element. The keys of `numbers` name arguments in errors."""
    shape, flat = flatten({"plan": plan, **numbers})
    flat = flat if differentiable else without_slopes(flat)
    if is_traced(flat):
        return unflatten(_traced(core)(*flat), shape)
    results, trusted = _attempt(core, flat)
    if not trusted.all():
        index = first_index(~trusted.reshape(shape))
        raise ArithmeticError(
            f"cannot reach a relative accuracy of 1e-8 for the plan{at_index(index)}: its cost is almost "
            "certain but for very rare, very large jumps. `consumption` still gives absolute accuracy"
        )
    return unflatten(results, shape)


def _attempt(core: Core, flat: tuple[Any, ...]) -> tuple[Any, np.ndarray]:
    """Results for a concrete batch along one axis, and which of them are trusted."""
    large = len(flat[1]) >= _LARGE_BATCH
    pairs = np.count_nonzero(flat[0].weights, axis=1) <= 2
    first, *later = (tier for tier in _TIERS if tier.law is not pair_law or pairs.any() or large)
    results, trusted = _run_tier(first, core, flat, not large)
    for tier in later:
        if (hard := np.flatnonzero(~trusted & (pairs | (tier.law is not pair_law)))).size:
            hasty = (not large or hard.size < _LARGE_TIER) and tier.angles < _LONG_CIRCLE
            again = _run_tier(tier, core, take_rows(flat, hard), hasty)
            for whole, found in zip(jax.tree.leaves((results, trusted)), jax.tree.leaves(again), strict=True):
                whole[hard] = found
    return results, trusted


def _run_tier(tier: _Tier, core: Core, flat: tuple[Any, ...], hasty: bool) -> Any:
    plan, amount = flat[:2]
    chunk, effort = (
        (_HASTY_CHUNK, tier.effort) if hasty else (tier.chunk, tier.effort._replace(block=tier.block))
    )
    few = chunk <= _HASTY_CHUNK
    laws = kernel(tier.law, hasty=few, in_turn=few)
    solver = kernel(_instance, hasty=hasty, in_turn=few, solver=core, effort=effort)
    # A chunk takes as long as its slowest element, so put elements of like size and depth together.
    order = None if few else np.lexsort((plan.rate, np.frexp(amount)[1] // 2))
    limits = (
        np.full(chunk, tier.angles // max(effort.block, 1)),
        np.full(chunk, math.log(tier.search_tolerance)),
    )

    def run(count: int, plan: Plan, *numbers: Array) -> Any:
        return solver(count, laws(count, plan), limits, *numbers)

    return run_flat(run, flat, (chunk,), order)


def _instance(
    law: Law,
    limits: tuple[Array, Array] | None,
    *numbers: Array,
    solver: Core,
    effort: Effort,
) -> tuple[Any, Array]:
    valid = law.runs & ~jnp.isnan(sum(numbers))
    law = law._replace(runs=valid & law.complete)
    if limits is not None:
        effort = effort._replace(steps=limits[0], log_search_tolerance=limits[1])
    result, trusted = solver(law, *numbers, effort=effort)
    return result, ~valid | (trusted & law.complete)


@functools.cache
def _traced(core: Core) -> Callable[..., Any]:
    """The careful kernel alone, as a traced batch cannot be regrouped. Doubtful results are NaN or -1."""

    def chunked(instance: Callable[..., Any], *flat: Any) -> Any:
        return run_flat(kernel(instance, solver=core), flat, (_TRACED_CHUNK,))

    @jax.custom_jvp
    def answer(given: Parameters, plan: Plan, *numbers: Array) -> Any:
        return chunked(_marked, given, plan, *numbers)

    @answer.defjvp
    def answer_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        # The loops allow only forward mode. A gradient made in forward mode serves both.
        values, gradient = chunked(_gradient, *primals)
        steps = jax.vmap(lambda tangent: ravel_pytree(tangent)[0])(tangents[0])
        return values, jnp.sum(gradient * steps, axis=1)

    @jax.jit
    def run(plan: Plan, *numbers: Array) -> Any:
        return answer(jax.vmap(parameters)(plan), *jax.lax.stop_gradient((plan, *numbers)))

    return run


def _marked(given: Parameters, plan: Plan, *numbers: Array, solver: Core) -> Any:
    result, trusted = _instance(law_of(plan, given), None, *numbers, solver=solver, effort=CAREFUL)
    return jax.tree.map(lambda leaf: jnp.where(trusted, leaf, jnp.nan if leaf.dtype == float else -1), result)


def _gradient(given: Parameters, plan: Plan, *numbers: Array, solver: Core) -> tuple[Array, Array]:
    point, unravel = ravel_pytree(given)
    chosen = given.weights > 0
    needed = needed_nodes(law_of(plan, given).choices, chosen)
    matters = jnp.concatenate([jnp.ones_like(chosen), needed, chosen, jnp.ones(2, bool)])

    def value(point: Array) -> tuple[Array, Array]:
        effort = CAREFUL._replace(slopes=True)
        return _instance(law_of(plan, unravel(point)), None, *numbers, solver=solver, effort=effort)

    def slope(direction: Array) -> Array:
        unit = (jnp.arange(len(point)) == direction).astype(float)
        nudged = jnp.where(direction < len(chosen), jnp.maximum(point, _NUDGE * unit), point)
        found, tangent, trusted = jax.jvp(value, (nudged,), (unit,), has_aux=True)
        return jnp.where(trusted, jnp.stack([found, tangent]), jnp.nan)

    def slope_if_needed(direction: Array) -> Array:
        found = jax.lax.cond(chunk_max(matters[direction]), slope, lambda _: jnp.zeros(2), direction)
        return jnp.where(matters[direction], found, 0.0)

    values, gradient = jax.lax.map(slope_if_needed, jnp.arange(len(point))).T
    # The last direction always runs, and is never nudged.
    return values[-1], gradient
