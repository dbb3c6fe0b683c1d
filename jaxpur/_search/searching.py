"""Run a search over a batch: without derivatives, and in bounded memory even under the user's own `vmap`."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpur._menus.family import Family
from jaxpur._runtime.arrays import is_traced, without_derivatives
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import flatten, run_flat, run_traced, unflatten
from jaxpur._runtime.kernels.kernel import ALWAYS_COMPILED, kernel
from jaxpur._runtime.layout import is_accelerator, widest_chunk


def map_search(
    core: Callable[..., Any],
    arguments: dict[str, Any],
    chunks: Sequence[int],
    bytes_each: float,
    **options: Any,
) -> Any:
    """As `map_batch`, for a `core` that makes choices and needs `bytes_each` of working memory.

    Rounding may break a tie, so it runs on JAX in every call. The options are those of `kernel`.
    """
    frozen = {name: without_derivatives(value) for name, value in arguments.items()}
    width = widest_chunk(bytes_each) if is_accelerator() else 1
    shape, flat = flatten(frozen)
    compiled = kernel(_search, search=core, width=width, compile_seconds=ALWAYS_COMPILED, **options)
    return unflatten(run_flat(compiled, flat, chunks, bytes_each=bytes_each), shape)


def recipes_of_each(found: Family, recipes: Callable[[Any], list[str]]) -> np.ndarray:
    """The (..., K) names of a batch of searches, from the `recipes` of one instance."""
    if is_traced(found):
        raise ValueError("searched recipes depend on the link, so they have no names inside jit or grad")
    host = jax.tree.map(np.asarray, found)
    names = np.empty((*found.shape, found.count), dtype=object)
    for index in np.ndindex(found.shape):
        names[index] = recipes(jax.tree.map(operator.itemgetter(index), host))
    return names


def _search(*arguments: Any, search: Callable[..., Any], width: int, **options: Any) -> Any:
    """One search. Under `vmap`, the user's own included, at most `width` of them run side by side."""
    alone = functools.partial(search, **options)
    if width == 1:
        # One search fills a core. In turn, each takes only its own time and one working memory.
        return jax.custom_batching.sequential_vmap(alone)(*arguments)
    one = jax.custom_batching.custom_vmap(alone)

    @one.def_vmap
    def many(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        spread = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else xp.broadcast_to(leaf, (size, *leaf.shape)),
            list(arguments),
            batched,
        )
        # An outer vmap would multiply the memory, so its elements take turns.
        in_groups = jax.custom_batching.sequential_vmap(
            lambda flat: run_traced(kernel(search, **options), flat, size, width)
        )
        results = in_groups(tuple(spread))
        return results, jax.tree.map(lambda _: True, results)

    return one(*arguments)
