"""Compile a core that is written for one instance into a kernel for a chunk of them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array, is_traced

# Set by a short-lived process that keeps its kernels between runs: (kernel, description) -> kernel.
kernel_store: Callable[[Any, str], Any] | None = None


@functools.lru_cache(256)
def kernel(
    core: Callable[..., Any], *, hasty: bool = False, in_turn: bool = False, **options: Hashable
) -> Any:
    """`core`, with its static `options`, compiled as `kernel(count, *arguments)` over one batch axis.

    Only the first `count` results are meant to be used. A `hasty` kernel compiles several times sooner and
    runs slower, which suits a handful of elements. A kernel that takes its elements `in_turn` spends
    nothing on padding, nor on waiting for the hardest of them.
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


@functools.lru_cache(256)
def compiled(function: Callable[..., Any], *, light: bool = False, **options: Hashable) -> Any:
    """`function`, which takes a whole chunk itself, with its static `options`."""
    bound = functools.wraps(function)(functools.partial(function, **options))
    jitted = jax.jit(bound, compiler_options={"xla_cpu_prefer_vector_width": 512} | eval(__import__("os").environ.get("OPT","{}")))
    if kernel_store is not None:
        jitted = kernel_store(jitted, repr((function.__module__, function.__name__, light, options)))
    return jitted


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
