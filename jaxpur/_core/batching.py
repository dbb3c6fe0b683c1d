"""Run a core that is written for one instance over a broadcast batch.

A concrete batch runs in chunks of a few fixed sizes, so memory is bounded and a new batch size seldom
compiles. A traced batch runs in a compiled loop, inside the user's own transformation.
"""

import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpur._core.boundary import Array, is_traced, namespace
from jaxpur._core.checks import broadcast_shape, check_fits
from jaxpur._core.kernels import kernel, take_rows
from jaxpur._core.pytree import Batched, pytree

LIGHT_CHUNKS = (1, 256, 8192)


@pytree
class Rows(Batched):
    """An argument whose last axis belongs to the instance, not to the batch."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]


def broadcast_to(argument: Any, shape: tuple[int, ...]) -> Any:
    """An array, link, menu or plan, spread over the batch `shape`."""
    if argument.shape == shape:
        return argument
    batch_axes = len(argument.shape)
    xp = namespace(argument)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape + leaf.shape[batch_axes:]), argument)


def flatten(arguments: dict[str, Any]) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    """The common batch shape, and the arguments broadcast to it and laid along one axis."""
    shape = broadcast_shape(**{name: argument.shape for name, argument in arguments.items()})
    if not is_traced(arguments):
        arguments = dict(zip(arguments, jax.tree.map(np.asarray, list(arguments.values())), strict=True))
        # Laying a broadcast array along one axis copies it.
        numbers = sum(
            math.prod(leaf.shape[len(argument.shape) :])
            for argument in arguments.values()
            for leaf in jax.tree.leaves(argument)
            if len(shape) > 1 and (argument.shape != shape or not leaf.flags.c_contiguous)
        )
        check_fits("a batch", shape, 8 * numbers)
    spread = tuple(broadcast_to(argument, shape) for argument in arguments.values())
    size = math.prod(shape)
    return shape, jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :]), spread)


def unflatten(results: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def map_batch(
    core: Callable[..., Any],
    arguments: dict[str, Any],
    chunks: Sequence[int] = LIGHT_CHUNKS,
    **options: Hashable,
) -> Any:
    """`core(*arguments.values(), **options)` for each batch element. The keys name arguments in errors."""
    shape, flat = flatten(arguments)
    hasty = chunks is LIGHT_CHUNKS and math.prod(shape) == 1
    return unflatten(run_flat(kernel(core, hasty=hasty, **options), flat, chunks), shape)


def run_flat(compiled: Any, flat: tuple[Any, ...], chunks: Sequence[int], order: Array = None, bytes_each=None) -> Any:
    """Run a kernel over arguments with one batch axis, in chunks of one of the given sizes.

    A concrete batch is dealt into chunks in the given `order`; the results keep the order of the arguments.
    """
    size = len(jax.tree.leaves(flat)[0])
    if size == 0:
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((chunks[0], *leaf.shape[1:]), leaf.dtype), flat)
        return jax.tree.map(
            lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), jax.eval_shape(compiled, 0, *one)
        )
    if is_traced(flat):
        return _run_traced(compiled, flat, size, chunks[-1])
    chunk = _chunk_size(size, chunks)
    device = jax.default_device.value

    def run(start: int) -> Any:
        count = min(chunk, size - start)
        rows = slice(start, start + chunk) if count == chunk else start + np.arange(chunk) % count
        rows = rows if order is None else order[rows]
        # These settings belong to a thread.
        with jax.enable_x64(True), jax.default_device(device), jax.core.eval_context():
            results = compiled(np.int64(count), *take_rows(flat, rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    if size <= chunk and order is None:
        return jax.tree.map(np.array, run(0))
    whole: list[Any] = []
    making_room = threading.Lock()

    def fill(start: int) -> None:
        results = run(start)
        with making_room:
            if not whole:
                whole.append(_room_for(results, size))
        rows = slice(start, start + chunk) if order is None else order[start : start + chunk]
        for destination, part in zip(jax.tree.leaves(whole), jax.tree.leaves(results), strict=True):
            destination[rows] = part

    # A chunk that fits the cache is too small for XLA to spread over cores, so chunks run side by side.
    # Each spends some of its time waiting on XLA, hence two for each core.
    workers = ThreadPoolExecutor(2 * cores())
    try:
        list(workers.map(fill, range(0, size, chunk)))
    finally:
        workers.shutdown(cancel_futures=True)
    return whole[0]


def _room_for(results: Any, size: int) -> Any:
    check_fits("a result", (size,), sum(leaf[:1].nbytes for leaf in jax.tree.leaves(results)))
    return jax.tree.map(lambda leaf: np.empty((size, *leaf.shape[1:]), leaf.dtype), results)


def _run_traced(compiled: Any, flat: tuple[Any, ...], size: int, chunk: int) -> Any:
    if size <= chunk:
        return compiled(size, *flat)
    rows = np.arange(-(-size // chunk) * chunk).reshape(-1, chunk) % size
    parts = jax.lax.map(lambda part: compiled(chunk, *part), take_rows(flat, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], parts)


def _chunk_size(size: int, chunks: Sequence[int]) -> int:
    """The first size serves a lone element; a batch takes the largest that it fills, or else the second."""
    if size == 1:
        return chunks[0]
    return max([*chunks[:2], *(chunk for chunk in chunks if chunk <= size)])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
