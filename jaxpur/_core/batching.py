"""Run a core that is written for one instance over a broadcast batch.

A concrete batch runs in chunks of a few fixed sizes, so memory is bounded and a new batch size seldom
compiles. A traced batch runs in a compiled loop, inside the user's own transformation.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array, is_traced, namespace
from jaxpur._core.checks import broadcast_shape, check_fits
from jaxpur._core.pytree import Batched, choose, pytree

LIGHT_CHUNKS = (1, 256, 8192)
# Set by a short-lived process that keeps its kernels between runs: (kernel, description) -> kernel.
kernel_store: Callable[[Any, str], Any] | None = None


@pytree
class Rows(Batched):
    """An argument whose last axis belongs to the instance, not to the batch."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]


@jax.custom_batching.custom_vmap
def chunk_max(value: Array) -> Array:
    """The largest count or flag over every `vmap` around this call.

    A branch on it stays a branch, and a loop up to it spares `vmap` a copy of the loop's state.
    """
    return value


chunk_max.def_vmap(lambda size, batched, value: (chunk_max(value.max(axis=0, initial=0)), False))


def repeat_while(going: Callable[[Any], Array], step: Callable[[Any, Array], Any], state: Any) -> Any:
    """A while loop for one instance. Finished instances wait, and `step` is told so that it can idle."""

    def advance(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        old, active = carry
        new = choose(active, step(old, active), old)
        return new, active & going(new)

    return jax.lax.while_loop(lambda carry: chunk_max(carry[1]), advance, (state, going(state)))[0]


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


@functools.lru_cache(256)
def kernel(
    core: Callable[..., Any], *, hasty: bool = False, in_turn: bool = False, **options: Hashable
) -> Any:
    """`core`, with its static `options`, compiled as `kernel(count, *arguments)` over one batch axis.

    Only the first `count` results are meant to be used. A `hasty` kernel compiles several times sooner and
    runs slower, which suits a handful of elements. A kernel that takes its elements
    `in_turn` spends nothing on padding, nor on waiting for the hardest of them.
    """

    def one(*arguments: Any) -> Any:
        return core(*arguments, **options)

    @functools.wraps(core)
    def many(count: Array, *arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) == 1:
            # Without vmap, tracing takes a third of the time.
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*take_rows(arguments, 0)))
        return _in_turn(jax.jit(one), count, arguments) if in_turn else jax.vmap(one)(*arguments)

    # Only the outermost jit can have compiler options.
    inner, compiled = jax.jit(many), jax.jit(many, compiler_options=compiler_options(hasty))
    if kernel_store is not None:
        compiled = kernel_store(compiled, repr((core.__module__, core.__name__, hasty, in_turn, options)))
    return lambda *arguments: (inner if is_traced(arguments) else compiled)(*arguments)


def take_rows(arguments: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arguments)


def _in_turn(one: Any, count: Array, arguments: tuple[Any, ...]) -> Any:
    def add(index: Array, results: Any) -> Any:
        found = one(*take_rows(arguments, index))
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, found)

    size = len(jax.tree.leaves(arguments)[0])
    shapes = one.eval_shape(*take_rows(arguments, 0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, add, blank)


def compiler_options(hasty: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    if not hasty:
        return {"xla_cpu_prefer_vector_width": 512}
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        # Here XLA still has its older code generator, and slow analyses of loops. Each saving is a half.
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_disable_hlo_passes"] = (
            "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
        )
    return options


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


def run_flat(compiled: Any, flat: tuple[Any, ...], chunks: Sequence[int], order: Array = None) -> Any:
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
    workers = ThreadPoolExecutor(2 * _cores())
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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
