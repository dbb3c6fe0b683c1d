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

from jaxpur._runtime import progress
from jaxpur._runtime.arrays import Array, is_traced, take_rows
from jaxpur._runtime.kernels import fingerprint, store
from jaxpur._runtime.kernels.xla_options import compile_with, cpu_options
from jaxpur._runtime.layout import default_device, is_accelerator
from jaxpur._runtime.settings import collector_paused, standard_promotion, with_these_settings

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


def opt_level_for(work: float, little: float, much: float) -> int:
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
        options = cpu_options(*self._tuning) if self._tuning else {}
        folder, key = store.private_folder(), None
        with contextlib.suppress(TypeError):
            parts = self._function, self._tuning, self._options, signature[1:]
            key = fingerprint.described(parts) + fingerprint.settings(device)
        if folder is None or key is None:
            return compile_with(lower(), options)
        if stored := store.read(folder, key, arguments, device, lower):
            return stored
        if not os.access(folder, os.W_OK):
            return compile_with(lower(), options)
        # A kernel from JAX's own cache lacks parts when it is saved again. Under a new name, it is not there.
        made = lower(f"_{secrets.token_hex(8)}" if _SETTINGS.jax_compilation_cache_dir else "")
        made = compile_with(made, options)
        store.write(folder, key, made)
        return made

    def lower(self, arguments: tuple[Any, ...], suffix: str = "") -> Any:
        with collector_paused():
            return jax.jit(self._bound(suffix)).lower(*arguments)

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
