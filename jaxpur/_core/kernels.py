"""Compile the cores into kernels, each with the optimisation that its work repays."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array, is_traced
from jaxpur._core.layout import default_device

# Set by a short-lived process that keeps its kernels between runs: (kernel, description) -> kernel.
kernel_store: Callable[[Any, str], Any] | None = None


def kernel(core: Callable[..., Any], **options: Any) -> Any:
    """`core`, which is written for one instance, as `kernel(count, *arguments)` over one batch axis.

    Only the first `count` results are meant to be used. The options are those of `compiled`.
    """
    return compiled(_batched(core), **options)


@functools.cache
def _batched(core: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(core)
    def many(count: Array, *arguments: Any, **options: Hashable) -> Any:
        one = functools.partial(core, **options)
        if len(jax.tree.leaves(arguments)[0]) == 1:
            # Without vmap, tracing takes a third of the time.
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*take_rows(arguments, 0)))
        return jax.vmap(one)(*arguments)

    return many


def compiled(
    function: Callable[..., Any], *, opt_level: int = 2, serial: bool = False, **options: Hashable
) -> Any:
    """`function` with its static `options`.

    On a CPU, `opt_level` 0 compiles several times sooner than 2 and runs several times slower. A `serial`
    kernel keeps to one core, which suits chunks that fit the cache.
    """
    on_cpu = default_device().platform == "cpu"
    return _compiled(function, (opt_level, serial) if on_cpu else None, **options)


@functools.lru_cache(256)
def _compiled(function: Callable[..., Any], tuning: tuple[int, bool] | None, **options: Hashable) -> Any:
    @functools.wraps(function)
    def bound(*arguments: Any) -> Any:
        return function(*arguments, **options)

    # Only the outermost jit can have compiler options.
    inner, outer = jax.jit(bound), jax.jit(bound, compiler_options=tuning and cpu_options(*tuning))
    if kernel_store is not None:
        outer = kernel_store(outer, repr((function.__module__, function.__name__, tuning, options)))
    return lambda *arguments: (inner if is_traced(arguments) else outer)(*arguments)


def take_rows(arguments: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arguments)


def cpu_options(opt_level: int, serial: bool = False) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    skipped = ["cpu-parallel-task-assigner"] if serial else []
    if serial and jax.__version_info__ < (0, 13):
        # This library shares even small sums out among threads.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if opt_level < 2:
        # LLVM's own level 1 does not vectorise, so this takes its level 2 without the slow passes.
        options |= {
            "xla_backend_optimization_level": 2 * opt_level,
            "xla_llvm_disable_expensive_passes": True,
        }
        if jax.__version_info__ < (0, 11):
            # Here XLA still has its older code generator, and slow analyses of loops. Each saving is a half.
            options["xla_cpu_use_fusion_emitters"] = False
            skipped += [
                "while-loop-invariant-code-motion",
                "simplify-while-loops",
                "while-loop-trip-count-annotator",
            ]
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})
