"""A concrete batch in the CPU layout: chunks that fit the cache, side by side on threads, in NumPy."""

import functools
import threading
from typing import Any

import jax
import numpy as np

from jaxpur._runtime import progress
from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.memory import check_fits
from jaxpur._runtime.settings import with_these_settings
from jaxpur._runtime.threads import on_all_cores


def run_cpu_chunks(compiled: Any, flat: tuple[Any, ...], size: int, chunk: int, order: Array) -> Any:
    @with_these_settings
    def run(start: int) -> Any:
        count = min(chunk, size - start)
        rows = slice(start, start + chunk) if count == chunk else start + np.arange(chunk) % count
        rows = rows if order is None else order[rows]
        with jax.enable_x64(True):
            results = compiled(np.int64(count), *take_rows(flat, rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    if size <= chunk and order is None:
        return jax.tree.map(np.array, run(0))
    whole: list[Any] = []
    allocating = threading.Lock()

    def fill(start: int) -> None:
        results = run(start)
        with allocating:
            if not whole:
                whole.extend(_allocate(results, size))
        rows = slice(start, start + chunk) if order is None else order[start : start + chunk]
        for destination, part in zip(whole[1], jax.tree.leaves(results), strict=True):
            destination[rows] = part
        advance(min(chunk, size - start))

    with progress.batch(size) as advance:
        # A chunk that fits the cache is too small for XLA to spread over cores.
        on_all_cores(functools.partial(fill, start) for start in range(0, size, chunk))
    return jax.tree.unflatten(*whole)


def _allocate(results: Any, size: int) -> tuple[Any, list[np.ndarray]]:
    """The structure and the leaves apart, since a link or a menu would make its arrays read-only."""
    leaves, structure = jax.tree.flatten(results)
    check_fits("a result", (size,), sum(leaf[:1].nbytes for leaf in leaves))
    return structure, [np.empty((size, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
