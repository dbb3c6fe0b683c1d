"""The precision boundary: float64 inside every call, whatever the user's JAX settings."""

import functools
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.labels import warn_of_clashing_labels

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


def namespace(*trees: Any) -> ModuleType:
    """The array module for light bookkeeping: NumPy where it can serve, since it compiles nothing."""
    return jnp if is_traced(trees) else np


def without_slopes(tree: R) -> R:
    """The same values, hidden from `grad`. Outside `jit` and `vmap` they are then plain, and far quicker."""
    if not is_traced(tree):
        return tree
    tree = jax.lax.stop_gradient(tree)
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in float64, and return its arrays in the kind that the user's flag calls for.

    Calls made from inside another public call pass straight through.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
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
        # The axes of a sweep are not paired: it takes every combination.
        if function.__name__ != "sweep":
            warn_of_clashing_labels(function.__name__, (*args, *kwargs.values()))
        _call.inside = True
        try:
            if traced:
                return function(*args, **kwargs)
            # Concrete arguments get a concrete answer, even inside the user's own jit.
            with jax.enable_x64(True), jax.core.eval_context():
                return jax.tree.map(_to_device if user_x64 else _to_host, function(*args, **kwargs))
        finally:
            _call.inside = False

    return call


def _to_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array | np.generic) else leaf


def _to_device(leaf: Any) -> Any:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return jax.device_put(leaf) if numeric else leaf
