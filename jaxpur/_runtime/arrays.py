"""Where arrays live: in NumPy, on a device, or inside the user's `jit`, `vmap` or `grad`."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._runtime.backends import stand_ins
from jaxpur._runtime.backends.choice import fixed_backend
from jaxpur._runtime.backends.tape import Recorded, values_of
from jaxpur._runtime.layout import default_device, is_accelerator

# A NumPy array, a JAX array or a tracer: which one depends on the user's flag and transformations.
Array: TypeAlias = Any

# Whatever converts to an array: also numbers, lists, and pandas or xarray values.
ArrayLike: TypeAlias = Any


R = TypeVar("R")
# A smaller array is copied to the host, where bookkeeping on it compiles nothing.
_FEWEST_ON_DEVICE = 2**12


class _Call(threading.local):
    """The public call that this thread is in."""

    inside = False
    traced = False
    warned = False


this_call = _Call()


def is_traced(*trees: Any) -> bool:
    """Whether any value belongs to a running `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, (jax.core.Tracer, Recorded)) for leaf in jax.tree.leaves(trees))


def is_staged(*trees: Any) -> bool:
    """Whether any value is one of JAX's tracers. Under a plain `grad`, values are on a tape instead."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_device(*trees: Any) -> bool:
    """Whether any value is a JAX array that the accelerator layout leaves where it is."""
    return any(map(_stays_on_device, jax.tree.leaves(trees)))


def _stays_on_device(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, jax.core.Tracer)) or not isinstance(leaf, jax.Array):
        return False
    # Inside the user's jit, only NumPy can check a concrete value: JAX would trace the check.
    if this_call.traced or (leaf.size < _FEWEST_ON_DEVICE and fixed_backend() != "jax"):
        return False
    return is_accelerator() and leaf.devices() == {default_device()}


def settled(tree: R) -> R:
    """Concrete values as NumPy arrays, but for those that stay on the device."""
    return jax.tree.map(lambda leaf: leaf if _stays_on_device(leaf) else np.asarray(leaf), tree)


def namespace(*trees: Any) -> Any:
    """The array module for light bookkeeping: NumPy where it can serve, since it compiles nothing."""
    return jnp if is_staged(trees) or on_device(trees) else stand_ins.numpy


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
    tree = jax.lax.stop_gradient(tree) if is_staged(tree) else values_of(tree)
    return tree if is_traced(tree) else settled(tree)


def take_rows(arguments: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arguments)
