"""The boundary of a call: float64 inside, whatever the user's JAX settings, and where its arrays live."""

import contextlib
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core import progress
from jaxpur._core.labels import warn_of_clashing_labels
from jaxpur._core.layout import default_device, is_accelerator
from jaxpur._core.memory import explain_out_of_memory

# A NumPy array, a JAX array or a tracer: which one depends on the user's flag and transformations.
Array: TypeAlias = Any
# Whatever converts to an array: also numbers, lists, and pandas or xarray values.
ArrayLike: TypeAlias = Any

P = ParamSpec("P")
R = TypeVar("R")

_call = threading.local()


def is_traced(*trees: Any) -> bool:
    """Whether any value belongs to a running `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_device(*trees: Any) -> bool:
    """Whether any value is a JAX array that the accelerator layout leaves where it is."""
    return any(map(_stays_on_device, jax.tree.leaves(trees)))


def _stays_on_device(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, jax.core.Tracer)) or not isinstance(leaf, jax.Array):
        return False
    # Inside the user's jit, only NumPy can check a concrete value: JAX would trace the check.
    return not getattr(_call, "traced", False) and is_accelerator() and leaf.devices() == {default_device()}


def settled(tree: R) -> R:
    """Concrete values as NumPy arrays, but for those that stay on the device."""
    return jax.tree.map(lambda leaf: leaf if _stays_on_device(leaf) else np.asarray(leaf), tree)


def namespace(*trees: Any) -> ModuleType:
    """The array module for light bookkeeping: NumPy where it can serve, since it compiles nothing."""
    return jnp if is_traced(trees) or on_device(trees) else np


def one_launch(function: Callable[..., R]) -> Callable[..., R]:
    """Compile bookkeeping for arrays on the device, where each of its operations would be a launch.

    Other arrays go through `function` as it stands. Its keyword-only arguments are static.
    """
    compiled = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> R:
        return (compiled if on_device(arguments) else function)(*arguments, **options)

    return call


def without_derivatives(tree: R) -> R:
    """The same values, hidden from `grad`. Outside `jit` and `vmap` they are then plain, and far quicker."""
    if not is_traced(tree):
        return tree
    tree = jax.lax.stop_gradient(tree)
    return tree if is_traced(tree) else settled(tree)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects that stay alive, and searching them takes a third of its time."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """A user's strict rules for broadcasting and for mixing types are meant for the user's own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def with_these_settings(function: Callable[P, R]) -> Callable[P, R]:
    """JAX's settings belong to a thread. This gives `function` the caller's, on whichever thread it runs."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    streams = jax.threefry_partitionable.value

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.threefry_partitionable(streams),
            standard_promotion(),
            jax.core.eval_context(),
        ):
            return function(*args, **kwargs)

    return call


@overload
def public(function: Callable[P, R], /) -> Callable[P, R]: ...
@overload
def public(*, broadcasts: bool) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def public(function: Any = None, /, *, broadcasts: bool = True) -> Any:
    """Run `function` in float64, and return its arrays in the kind that the user's flag calls for.

    A function that `broadcasts` its arguments matches them by position, so clashing labels get a warning.
    Calls made from inside another public call pass straight through.
    """
    if function is None:
        return functools.partial(public, broadcasts=broadcasts)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if getattr(_call, "inside", False):
            return function(*args, **kwargs)
        user_x64 = jax.enable_x64.value
        traced = is_traced(args, kwargs)
        if traced and not user_x64:
            raise RuntimeError(
                f"{function.__name__} needs float64, but JAX has already rounded its inputs to float32 "
                "inside jit, vmap or grad. Add this line at the start of your program: "
                'jax.config.update("jax_enable_x64", True)'
            )
        if broadcasts:
            warn_of_clashing_labels(function.__name__, (*args, *kwargs.values()))
        _call.inside, _call.traced = True, traced
        try:
            with explain_out_of_memory(function.__name__), progress.waiting(), standard_promotion():
                if traced:
                    with progress.tracing(), collector_paused():
                        return function(*args, **kwargs)
                # Concrete arguments get a concrete answer, even inside the user's own jit.
                with jax.enable_x64(True), jax.core.eval_context():
                    result = jax.tree.map(_to_device if user_x64 else _to_host, function(*args, **kwargs))
                # A device reports a lack of memory only to whoever waits for the result.
                return jax.block_until_ready(result) if user_x64 and on_device(result) else result
        finally:
            _call.inside = _call.traced = False

    return call


def _to_host(leaf: Any) -> Any:
    # A copy, since NumPy's view of a JAX array is read-only.
    return np.array(leaf) if isinstance(leaf, jax.Array | np.generic) else leaf


def _to_device(leaf: Any) -> Any:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return jax.device_put(leaf) if numeric else leaf
