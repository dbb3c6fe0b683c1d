"""Compile the cores into kernels, each with the optimisation that its work repays."""

import contextlib
import functools
import os
import secrets
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpur._core import fingerprint, kernel_store, progress
from jaxpur._core.boundary import Array, collector_paused, is_traced, standard_promotion, with_these_settings
from jaxpur._core.layout import default_device, is_accelerator

_SETTINGS: Any = jax.config


def kernel(core: Callable[..., Any], **options: Any) -> "Kernel":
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
    function: Callable[..., Any], *, opt_level: int = 1, serial: bool = False, **options: Hashable
) -> "Kernel":
    """`function` with its static `options`.

    On a CPU, `opt_level` 0 compiles in half the time of 1 and runs several times slower. Level 2 takes twice
    as long again, and gains at most a third. A `serial` kernel keeps to one core, which suits chunks that fit
    the cache.
    """
    on_cpu = default_device().platform == "cpu"
    # Two threads that each made their own would both compile it.
    with _making:
        return _kernel(function, (opt_level, serial) if on_cpu else None, *sorted(options.items()))


def repaid_level(work: float, little: float, much: float) -> int:
    """The `opt_level` for this much work."""
    return (work > little) + (work >= much)


class Kernel:
    """A function that is compiled once for each shape of its arguments, and kept for later processes."""

    def __init__(
        self, function: Callable[..., Any], tuning: tuple[int, bool] | None, *options: tuple[str, Hashable]
    ) -> None:
        self._function, self._tuning, self._options = function, tuning, options
        # Only the outermost jit can have compiler options.
        self._inner = jax.jit(self._bound())
        self._ready: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        if _SETTINGS.jax_disable_jit or is_traced(arguments):
            return self._inner(*arguments)
        signature = _signature(arguments)
        if (ready := self._ready.get(signature)) is None:
            with progress.compiling():
                self._make_ready(signature, arguments)
            ready = self._ready[signature]
        return ready(*arguments)

    @property
    def is_new(self) -> bool:
        """Whether nothing has been asked of it yet."""
        return not self._locks

    def start_compiling(self, *arguments: Any) -> None:
        """Get ready for arguments like these on another thread, since XLA leaves Python free meanwhile."""
        signature = _signature(arguments)

        @with_these_settings
        def make_ready() -> None:
            # A fault will show again when the kernel is called.
            with contextlib.suppress(Exception):
                self._make_ready(signature, arguments)

        if signature not in self._locks:
            threading.Thread(target=make_ready).start()

    def _make_ready(self, signature: tuple[Any, ...], arguments: tuple[Any, ...]) -> None:
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._ready:
                self._ready[signature] = self._read_or_compile(signature, arguments)

    def _read_or_compile(self, signature: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
        lower, device = functools.partial(self.lower, arguments), default_device()
        folder, key = kernel_store.private_folder(), None
        with contextlib.suppress(TypeError):
            parts = self._function, self._tuning, self._options, signature[1:]
            key = fingerprint.described(parts) + fingerprint.settings(device)
        if folder is None or key is None:
            return lower().compile()
        if stored := kernel_store.read(folder, key, arguments, device, lower):
            return stored
        if not os.access(folder, os.W_OK):
            return lower().compile()
        # A kernel from JAX's own cache lacks parts when it is saved again. Under a new name, it is not there.
        made = lower(f"_{secrets.token_hex(8)}" if _SETTINGS.jax_compilation_cache_dir else "").compile()
        kernel_store.write(folder, key, made)
        return made

    def lower(self, arguments: tuple[Any, ...], suffix: str = "") -> Any:
        options = self._tuning and cpu_options(*self._tuning)
        with collector_paused():
            return jax.jit(self._bound(suffix), compiler_options=options).lower(*arguments)

    def _bound(self, suffix: str = "") -> Callable[..., Any]:
        def bound(*arguments: Any) -> Any:
            with standard_promotion():
                return self._function(*arguments, **dict(self._options))

        bound.__name__ = self._function.__name__ + suffix
        return bound


_kernel, _making = functools.lru_cache(256)(Kernel), threading.Lock()


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """What tells a kernel's compiled forms apart. The device comes first."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf) for leaf in leaves)
    streams = _SETTINGS.jax_threefry_partitionable
    return default_device(), structure, kinds, is_accelerator(), streams, jax.enable_x64.value


def take_rows(arguments: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arguments)


def cpu_options(opt_level: int, serial: bool = False) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    skipped = ["cpu-parallel-task-assigner"] if serial else []
    if serial and jax.__version_info__ < (0, 13):
        # This library shares even small sums out among threads.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if opt_level < 2:
        # Each part costs a copy of the module.
        options["xla_cpu_parallel_codegen_split_count"] = 4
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
