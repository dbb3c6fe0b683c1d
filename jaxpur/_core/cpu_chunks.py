"""A concrete batch in the CPU layout: chunks that fit the cache, side by side on threads, in NumPy."""

import collections
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxpur._core import progress
from jaxpur._core.boundary import Array
from jaxpur._core.cgroups import cpu_quota
from jaxpur._core.checks import check_fits
from jaxpur._core.kernels import take_rows


def run_cpu_chunks(
    compiled: Any, flat: tuple[Any, ...], size: int, chunks: Sequence[int], order: Array
) -> Any:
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
        _side_by_side(fill, range(0, size, chunk))
    return jax.tree.unflatten(*whole)


def _side_by_side(work: Callable[[int], None], starts: range) -> None:
    """A chunk that fits the cache is too small for XLA to spread over cores, so threads take one each.

    This thread is one of them. So the work gets done even while the others are busy with another batch.
    """
    left = collections.deque(starts)

    def take_chunks() -> None:
        try:
            while left:
                try:
                    start = left.popleft()
                except IndexError:
                    return
                work(start)
        finally:
            left.clear()

    # Each spends some of its time waiting on XLA, hence two for each core.
    count = 2 * cores() - 1
    helpers = [_threads(count).submit(take_chunks) for _ in range(min(count, len(starts) - 1))]
    try:
        take_chunks()
    finally:
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()


# Kept, since starting a thread can take longer than a small batch does.
_threads = functools.cache(ThreadPoolExecutor)


def _allocate(results: Any, size: int) -> tuple[Any, list[np.ndarray]]:
    """The structure and the leaves apart, since a link or a menu would make its arrays read-only."""
    leaves, structure = jax.tree.flatten(results)
    check_fits("a result", (size,), sum(leaf[:1].nbytes for leaf in leaves))
    return structure, [np.empty((size, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]


def _chunk_size(size: int, chunks: Sequence[int]) -> int:
    """The first size serves a lone element; a batch takes the largest that it fills, or else the second."""
    if size == 1:
        return chunks[0]
    return max([*chunks[:2], *(chunk for chunk in chunks if chunk <= size)])


def cores() -> int:
    """The cores that this process may use, which on a cluster are often few of the machine's."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(allowed, cpu_quota())))
