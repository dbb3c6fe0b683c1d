"""A kernel: a core with its static options, run on NumPy or compiled for the shapes of its arguments."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxpur._runtime.arrays import Array, is_staged, take_rows
from jaxpur._runtime.backends import is_numpy, lax, xp
from jaxpur._runtime.backends.choice import Account, fixed_backend
from jaxpur._runtime.kernels import executables
from jaxpur._runtime.settings import collector_paused, standard_promotion

_SETTINGS: Any = jax.config
# What a kernel's `compile_seconds` is if it has no form on NumPy, or must round alike in every call.
ALWAYS_COMPILED = 0.0


@dataclasses.dataclass(frozen=True)
class Kernel:
    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...] = ()
    # About how long it takes to compile, and so how long NumPy may work in its place.
    compile_seconds: float = 1.0
    # On a CPU, a thorough compilation takes twice as long and gains at most a third.
    thorough: bool = False
    # It keeps to one core, which suits chunks that fit the cache.
    serial: bool = False

    def __call__(self, *arguments: Any) -> Any:
        """Run on JAX, or as part of the kernel that is running."""
        if is_numpy():
            return self.source(*arguments)
        if _SETTINGS.jax_disable_jit or is_staged(arguments):
            return traceable(self)(*arguments)
        return executables.ready(self, arguments)(*arguments)

    def run(self, *arguments: Any) -> Any:
        """Run on concrete arguments, on the back end that pays."""
        results = self.on_numpy(arguments, like=arguments)
        return self(*arguments) if results is None else results

    def on_numpy(
        self, arguments: tuple[Any, ...], like: tuple[Any, ...], charged: "Kernel | None" = None
    ) -> Any:
        """The results, or None if compiling this or the `charged` kernel pays for arguments `like` these."""
        charged, backend = charged or self, fixed_backend()
        if backend == "jax" or self.compile_seconds == ALWAYS_COMPILED:
            return None
        signature = executables.signature(like)
        if not backend and executables.is_ready(charged, signature):
            return None
        return _account(charged, signature).attempt(
            collector_paused()(lambda: self.source(*jax.tree.map(xp.asarray, arguments))),
            charged.compile_seconds,
            lambda: executables.is_stored(charged, signature),
        )

    def source(self, *arguments: Any) -> Any:
        with standard_promotion():
            return self.function(*arguments, **dict(self.options))


def compiled(
    function: Callable[..., Any],
    *,
    compile_seconds: float = 1.0,
    thorough: bool = False,
    serial: bool = False,
    **options: Hashable,
) -> Kernel:
    """`function` with its static `options`."""
    return Kernel(function, tuple(sorted(options.items())), compile_seconds, thorough, serial)


def kernel(core: Callable[..., Any], **options: Any) -> Kernel:
    """`core`, which is written for one instance, as `kernel(count, *arguments)` over one batch axis.

    Only the first `count` results are meant to be used. The options are those of `compiled`.
    """
    return compiled(_batched(core), **options)


@functools.lru_cache(256)
def _batched(core: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(core)
    def many(count: Array, *arguments: Any, **options: Hashable) -> Any:
        one = functools.partial(core, **options)
        if len(jax.tree.leaves(arguments)[0]) == 1:
            # Without vmap, tracing takes a third of the time.
            return jax.tree.map(lambda leaf: xp.asarray(leaf)[None], one(*take_rows(arguments, 0)))
        return lax.vmap(one)(*arguments)

    return many


@functools.lru_cache(64)
def traceable(kernel: Kernel) -> Any:
    """The kernel inside another `jit`, which has no compiler options of ours."""
    return jax.jit(executables.named(kernel))


@functools.lru_cache(1024)
def _account(kernel: Kernel, signature: Hashable) -> Account:
    return Account()
