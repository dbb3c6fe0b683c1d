"""Run a core that is written for one instance over a broadcast batch.

A concrete batch runs on NumPy or in chunks of a few fixed sizes, so memory is bounded and a new batch size
seldom compiles. The layout decides which sizes. A traced batch runs in a compiled loop, inside the user's
own transformation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpur._runtime.arrays import (
    Array,
    is_staged,
    is_traced,
    namespace,
    on_device,
    one_launch,
    settled,
    take_rows,
)
from jaxpur._runtime.backends import lax
from jaxpur._runtime.backends.choice import LARGE_BATCH, fixed_backend
from jaxpur._runtime.backends.tape import is_recorded
from jaxpur._runtime.cpu_chunks import run_cpu_chunks
from jaxpur._runtime.kernels import derivatives
from jaxpur._runtime.kernels.kernel import Kernel, kernel
from jaxpur._runtime.layout import check_fits_device, is_accelerator, widest_chunk
from jaxpur._runtime.memory import check_fits
from jaxpur._runtime.names import without_names
from jaxpur._runtime.shapes import broadcast_shape
from jaxpur._runtime.wide_chunks import chunk_width, run_wide_chunks

LIGHT_CHUNKS = (1, 256, 8192)
# The working memory of a light kernel's element, and what each number in its arguments adds.
LIGHT_BYTES, _LIGHT_BYTES_A_NUMBER = 4096, 128


def broadcast_to(argument: Any, shape: tuple[int, ...]) -> Any:
    """An array, link, menu or plan, spread over the batch `shape`."""
    return argument if argument.shape == shape else _spread(argument, shape=shape)


@one_launch
def _spread(argument: Any, *, shape: tuple[int, ...]) -> Any:
    batch_axes = len(argument.shape)
    xp = namespace(argument)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape + leaf.shape[batch_axes:]), argument)


def flatten(arguments: dict[str, Any]) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    """The common batch shape, and the arguments broadcast to it and laid along one axis."""
    shape = broadcast_shape(**{name: argument.shape for name, argument in arguments.items()})
    if not is_traced(arguments):
        arguments = dict(zip(arguments, settled(list(arguments.values())), strict=True))
        # Laying a broadcast array along one axis copies it.
        numbers = sum(
            math.prod(leaf.shape[len(argument.shape) :])
            for argument in arguments.values()
            for leaf in jax.tree.leaves(argument)
            if len(shape) > 1 and (argument.shape != shape or _is_strided(leaf))
        )
        if on_device(arguments):
            check_fits_device("a batch", shape, 8 * numbers)
        check_fits("a batch", shape, 8 * numbers)
    if len(shape) == 1:
        return shape, tuple(broadcast_to(argument, shape) for argument in arguments.values())
    return shape, _along_one_axis(tuple(arguments.values()), shape=shape)


def _is_strided(leaf: Array) -> bool:
    return isinstance(leaf, np.ndarray) and not leaf.flags.c_contiguous


@one_launch
def _along_one_axis(arguments: tuple[Any, ...], *, shape: tuple[int, ...]) -> tuple[Any, ...]:
    spread = tuple(broadcast_to(argument, shape) for argument in arguments)
    size = math.prod(shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :]), spread)


def unflatten(results: Any, shape: tuple[int, ...]) -> Any:
    return results if len(shape) == 1 else _in_shape(results, shape=shape)


@one_launch
def _in_shape(results: Any, *, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def map_batch(
    core: Callable[..., Any],
    arguments: dict[str, Any],
    chunks: Sequence[int] = LIGHT_CHUNKS,
    *,
    bytes_each: float | None = None,
    **options: Any,
) -> Any:
    """`core(*arguments.values(), **options)` for each batch element. The keys name arguments in errors.

    The options may include those of `compiled`.
    """
    shape, flat = flatten(arguments)
    options.setdefault("thorough", chunks is LIGHT_CHUNKS and math.prod(shape) >= LIGHT_CHUNKS[-1])
    return unflatten(run_flat(kernel(core, **options), flat, chunks, bytes_each=bytes_each), shape)


def run_flat(
    compiled: Any,
    flat: tuple[Any, ...],
    chunks: Sequence[int],
    order: Array = None,
    *,
    bytes_each: float | None = None,
) -> Any:
    """Run a kernel, `compiled(count, *arguments)`, over arguments with one batch axis.

    A small batch runs on NumPy until compiling pays. Otherwise the CPU layout takes chunks of one of the
    given sizes, and returns NumPy arrays. It deals a concrete batch into them in the given `order`; the
    results keep the order of the arguments.

    The accelerator layout returns JAX arrays. Its chunks are as wide as the device allows, if one element
    works in `bytes_each` of memory. Without that figure, only a light kernel goes beyond the given sizes.
    """
    flat = without_names(flat)
    size = len(jax.tree.leaves(flat)[0])
    if size == 0:
        shapes = jax.eval_shape(compiled, 0, *_chunk_like(flat, chunks[0]))
        return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    if is_staged(flat):
        return run_traced(compiled, flat, size, _traced_chunk(flat, size, chunks, bytes_each))
    if isinstance(compiled, Kernel) and (size < LARGE_BATCH or fixed_backend() == "numpy"):
        like = np.int64(size), *_chunk_like(flat, _concrete_chunk(flat, size, chunks, bytes_each))
        charged = derivatives.pull_back_of(compiled) if is_recorded(flat) else None
        if (results := compiled.on_numpy((np.int64(size), *flat), like, charged)) is not None:
            return results

    def run(compiled: Any, flat: tuple[Any, ...]) -> Any:
        chunk = _concrete_chunk(flat, size, chunks, bytes_each)
        if is_accelerator():
            return run_wide_chunks(compiled, flat, size, chunk)
        return run_cpu_chunks(compiled, flat, size, chunk, order)

    return derivatives.recorded(compiled, flat, run) if is_recorded(flat) else run(compiled, flat)


def _chunk_like(flat: tuple[Any, ...], chunk: int) -> tuple[Any, ...]:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((chunk, *leaf.shape[1:]), leaf.dtype), flat)


def _concrete_chunk(flat: tuple[Any, ...], size: int, chunks: Sequence[int], bytes_each: float | None) -> int:
    """The first size serves a lone element; a batch takes the largest that it fills, or else the second."""
    least = chunks[0] if size == 1 else max(chunks[:2])
    if is_accelerator():
        return chunk_width(size, least, _most_at_once(flat, chunks, bytes_each))
    return max([least, *(chunk for chunk in chunks if chunk <= size)])


def _traced_chunk(flat: tuple[Any, ...], size: int, chunks: Sequence[int], bytes_each: float | None) -> int:
    if not is_accelerator():
        return chunks[-1]
    # Any width compiles here, so the chunks are made even.
    return math.ceil(size / math.ceil(size / _most_at_once(flat, chunks, bytes_each)))


def _most_at_once(flat: tuple[Any, ...], chunks: Sequence[int], bytes_each: float | None) -> int:
    if bytes_each is not None:
        return widest_chunk(bytes_each)
    if chunks is not LIGHT_CHUNKS:
        return chunks[-1]
    numbers = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(flat))
    return widest_chunk(LIGHT_BYTES + _LIGHT_BYTES_A_NUMBER * numbers)


def run_traced(compiled: Any, flat: tuple[Any, ...], size: int, chunk: int) -> Any:
    """Run a kernel over a traced batch, in a compiled loop over chunks."""
    if size <= chunk:
        return compiled(size, *flat)
    rows = np.arange(-(-size // chunk) * chunk).reshape(-1, chunk) % size
    parts = lax.map(lambda part: compiled(chunk, *part), take_rows(flat, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], parts)
