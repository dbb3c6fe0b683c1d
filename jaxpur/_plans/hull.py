"""The best mix under one linear limit: an edge of the protocols' convex hull."""

import jax
import jax.numpy as jnp

from jaxpur._core.batching import chunk_max
from jaxpur._core.boundary import Array

_MOST_UNROLLED = 20


def mixing_weight(over: Array, within: Array, limit: Array, tolerance: Array | float) -> Array:
    """The weight on a protocol that is `within` a limit, at which a mix with one `over` it meets it."""
    mixed = (over - limit > tolerance) & (limit - within > tolerance)
    gap = jnp.where(mixed, over - within, 1.0)
    return jnp.where(mixed, jnp.where(mixed, over - limit, 0.0) / gap, 1.0)


def best_pair(objective: Array, load: Array, limit: Array, tolerance: Array | float) -> Array:
    """The weights that minimise the mean `objective` while the mean `load` stays within `limit`."""
    within, over = _hull_edge(*jax.lax.stop_gradient((objective, load, limit, tolerance)))
    weight = mixing_weight(_entry(load, over), _entry(load, within), limit, tolerance)
    index = jnp.arange(len(load))
    return jnp.where(index == within, weight, jnp.where(index == over, 1 - weight, 0.0))


def _hull_edge(objective: Array, load: Array, limit: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """The best protocols within and over the limit: the same if one is enough, and -1 if none is.

    Each end in turn moves to where its tangent from the other touches the hull: the simplex method.
    """
    gaps = jnp.where(jnp.isfinite(objective) & jnp.isfinite(load), load - limit, jnp.nan)

    def partner(end: Array, side: int) -> Array:
        """Among protocols over the limit if `side` is 1, and under it if -1."""
        slopes = (objective - _entry(objective, end)) / (side * (gaps - _entry(gaps, end)))
        return _least(jnp.where(side * gaps > tolerance, slopes, jnp.inf))

    def improve(edge: tuple[Array, ...]) -> tuple[Array, ...]:
        under, _, _, turns = edge
        over = partner(under, 1)
        return partner(over, -1), over, under, turns + 1

    def moving(edge: tuple[Array, ...]) -> Array:
        # Rounding could make protocols on one line take turns for ever.
        return chunk_max(edge[0] != edge[2]) & (edge[3] < len(load))

    start = _least(jnp.where(gaps < -tolerance, objective, jnp.inf))
    under, over, _, _ = jax.lax.while_loop(moving, improve, (start, start * 0 - 1, start * 0 - 1, 0))
    single = _least(jnp.where(gaps <= tolerance, objective, jnp.inf))
    weight = mixing_weight(_entry(gaps, over), _entry(gaps, under), 0.0, tolerance)
    mean = weight * _entry(objective, under) + (1 - weight) * _entry(objective, over)
    paired = mean < _entry(objective, single)
    return jnp.where(paired, under, single), jnp.where(paired, over, single)


def _least(values: Array) -> Array:
    """The index of the least value below infinity, or -1."""
    if len(values) > _MOST_UNROLLED:
        return jnp.where((values < jnp.inf).any(), jnp.nanargmin(values), -1)
    lowest: Array = jnp.inf
    place: Array = -1
    for k, value in enumerate(values):
        lowest, place = jnp.where(value < lowest, value, lowest), jnp.where(value < lowest, k, place)
    return place


def _entry(values: Array, index: Array) -> Array:
    """`values[index]`, or NaN for -1."""
    if len(values) > _MOST_UNROLLED:
        return jnp.where(index < 0, jnp.nan, values[index])
    found: Array = jnp.nan
    for k, value in enumerate(values):
        found = jnp.where(index == k, value, found)
    return found
