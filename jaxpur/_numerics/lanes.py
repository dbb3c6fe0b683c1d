"""Arrays whose last axis runs over *lanes*: independent problems that a kernel works on side by side."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpur._runtime.arrays import Array, namespace
from jaxpur._runtime.backends import at, lax, with_stand_in, xp

T = TypeVar("T")
# Up to these sizes, arrays over all pairs of lanes are quicker than a scatter, and than a scan.
_FEW, _SHORT = 32, 256


def take_lanes(tree: T, lanes: Array) -> T:
    """Lane i of the result is lane `lanes[i]` of `tree`.

    One beyond the end gets the last. Scalars serve all.
    """
    return jax.tree.map(lambda leaf: xp.take(leaf, lanes, axis=-1, mode="clip") if leaf.ndim else leaf, tree)


def add_to_lanes(totals: Array, lanes: Array, values: Array) -> Array:
    """Add lane i of `values` to lane `lanes[i]` of `totals`, unless that is beyond the end."""
    if len(lanes) > _FEW:
        return at(totals)[..., lanes].add(values, mode="drop")
    return totals + xp.where(lanes[:, None] == np.arange(totals.shape[-1]), values[..., None], 0.0).sum(
        axis=-2
    )


def lanes_last(tree: T) -> T:
    """From a batch along the first axis."""
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


def pick(rows: Array, index: Array) -> Array:
    """Row `index[i]` of the first axis, for each lane i.

    As a masked sum it fuses with what makes the rows.
    """
    chosen = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1)) == index
    return (chosen & rows).any(axis=0) if rows.dtype == bool else xp.where(chosen, rows, 0).sum(axis=0)


@with_stand_in
def once(tree: T) -> T:
    """The same values, worked out once.

    XLA repeats cheap operations for each result that uses them, and compiles every copy. It does not repeat a
    division, so this divides by a 1 that it cannot see through.
    """
    return jax.tree.map(_over_one, tree)


@functools.partial(jax.jit, inline=True)
def _over_one(leaf: Array) -> Array:
    values = lax.stop_gradient(leaf.astype(float))
    one = lax.select(lax.eq(values, values), lax.full_like(values, 1), values)
    return lax.div(leaf.astype(float), one).astype(leaf.dtype)


@with_stand_in
def across(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """A reduction of the first axis, written out. XLA vectorises neither a reduction nor what it fuses in."""
    return functools.reduce(combine, once(rows))


@with_stand_in
def overwrite_row(table: Array, row: Array, index: Array) -> Array:
    """The table with a new row. Both back ends may reuse its memory, so the old one must not be read."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def column(count: int) -> np.ndarray:
    """0 to `count` - 1, the same in every lane."""
    return np.arange(count)[:, None]


def last_where(mask: Array) -> Array:
    """The last row in which each lane's `mask` is true, or -1."""
    return xp.max(xp.where(mask, column(len(mask)), -1), axis=0)


def first_where(mask: Array) -> Array:
    """The first row in which each lane's `mask` is true, or the number of rows."""
    return xp.min(xp.where(mask, column(len(mask)), len(mask)), axis=0)


def running_total(values: Array) -> Array:
    """`cumsum` of whole numbers, as floats.

    A short one is a matrix product, which takes no time to compile.
    """
    values = values.astype(float)
    return xp.cumsum(values, axis=0) if len(values) > _SHORT else np.tri(len(values)) @ values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as one float array of shape (numbers, lanes), so that moving lanes is a single operation."""

    numbers: Array
    form: Any = dataclasses.field(metadata={"static": True})

    def holding(self, numbers: Array) -> "Packed":
        return Packed(numbers, self.form)

    def unpack(self) -> Any:
        structure, kinds = self.form
        leaves, start = [], 0
        for shape, dtype in kinds:
            rows = self.numbers[start : start + math.prod(shape)]
            leaves.append(rows.reshape(*shape, rows.shape[-1]).astype(dtype, copy=False))
            start = start + len(rows)
        return jax.tree.unflatten(structure, leaves)


def pack(tree: Any, like: Packed | None = None) -> Packed:
    """With `like`, the leaves are unpacked to its types."""
    leaves, structure = jax.tree.flatten(tree)
    rows = [leaf.astype(float).reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in leaves]
    kinds = tuple((leaf.shape[:-1], leaf.dtype.str) for leaf in leaves)
    return Packed(namespace(rows).concatenate(rows), like.form if like else (structure, kinds))
