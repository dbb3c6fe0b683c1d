"""A concrete batch in the accelerator layout: a few wide chunks, whose data stay on the device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._runtime import progress
from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.layout import WIDTHS, check_fits_device
from jaxpur._runtime.memory import check_fits


def chunk_width(size: int, least: int, most: int) -> int:
    """The narrowest width that takes the batch in two chunks, so that at most half of the work is padding."""
    return min([most, *(width for width in WIDTHS if width >= least and 2 * width >= size)])


def run_wide_chunks(compiled: Any, flat: tuple[Any, ...], size: int, chunk: int) -> Any:
    """One launch if the batch is exactly a chunk, and otherwise at most three for each chunk."""
    with jax.enable_x64(True), jax.core.eval_context(), progress.batch(size) as advance:
        if size == chunk:
            return compiled(np.int64(size), *flat)
        part = None
        for start in range(0, size, chunk):
            count = min(chunk, size - start)
            before, part = part, compiled(np.int64(count), *_cut(flat, start, count, chunk))
            if start == 0:
                bytes_each = sum(leaf.nbytes for leaf in jax.tree.leaves(part)) / chunk
                check_fits_device("a result", (size,), bytes_each)
                # It may be copied to the host at the end of the call.
                check_fits("a result", (size,), bytes_each)
                whole = _resized(part, size)
            else:
                whole = _placed(whole, part, start)
                # The device still has this chunk to work on.
                jax.block_until_ready(before)
                advance(chunk)
        return whole


def _cut(flat: tuple[Any, ...], start: int, count: int, chunk: int) -> Any:
    """`count` rows from `start` on, repeated to fill a chunk. Rows on the host are cut there."""
    resident = [leaf for leaf in jax.tree.leaves(flat) if isinstance(leaf, jax.Array)]
    cut = iter(_cut_on_device(resident, start, count, chunk) if resident else ())
    rows = slice(start, start + chunk) if count == chunk else start + np.arange(chunk) % count
    return jax.tree.map(lambda leaf: next(cut) if isinstance(leaf, jax.Array) else leaf[rows], flat)


@functools.partial(jax.jit, static_argnames="chunk")
def _cut_on_device(leaves: list[Array], start: Array, count: Array, chunk: int) -> list[Array]:
    return take_rows(leaves, start + jnp.arange(chunk) % count)


@functools.partial(jax.jit, static_argnames="size")
def _resized(part: Any, size: int) -> Any:
    return jax.tree.map(
        lambda leaf: jnp.pad(leaf[:size], [(0, max(size - len(leaf), 0))] + [(0, 0)] * (leaf.ndim - 1)), part
    )


@functools.partial(jax.jit, donate_argnames="whole")
def _placed(whole: Any, part: Any, start: Array) -> Any:
    def place(rows: Array, new: Array) -> Array:
        index = start + jnp.arange(len(new))
        return rows.at[index].set(new, mode="drop", indices_are_sorted=True, unique_indices=True)

    return jax.tree.map(place, whole, part)
