"""The names through which the source reaches its library. They mean JAX, except inside `on_numpy`.

`xp` stands for `jax.numpy`, and `lax` for `jax.lax` with JAX's transformations and a few other functions.
NumPy changes an array in place under `x += y`, so the source never writes that.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpur._runtime.backends import stand_ins
from jaxpur._runtime.backends.tape import NoDerivativeRule, is_recorded

F = TypeVar("F", bound=Callable[..., Any])


class _Namespace(threading.local):
    """A thread that runs on NumPy has NumPy's names in its own dictionary. Others find JAX's."""

    def __init__(self, *libraries: Any) -> None:
        self._libraries = libraries

    def __getattr__(self, name: str) -> Any:
        *first, last = self._libraries
        return getattr(next((library for library in first if hasattr(library, name)), last), name)


xp: Any = _Namespace(jax.numpy)
lax: Any = _Namespace(jax.lax, jax.ops, jax.nn, jax)


def is_numpy() -> bool:
    return xp._libraries[0] is stand_ins.numpy


@contextlib.contextmanager
def on_numpy(tick: Callable[[float], None]) -> Iterator[None]:
    """Loops call `tick` with the seconds that they are known still to need, so that it can end them."""
    before = [vars(namespace).copy() for namespace in (xp, lax)]
    vars(xp).update(vars(stand_ins.numpy), _libraries=(stand_ins.numpy,))
    vars(lax).update(stand_ins.LAX, _libraries=(stand_ins.Loops(tick),))
    try:
        # Both sides of a `where` are worked out, and the side that is not used may overflow.
        with np.errstate(all="ignore"):
            yield
    finally:
        for namespace, names in zip((xp, lax), before, strict=True):
            vars(namespace).clear()
            vars(namespace).update(names)


def at(array: Any) -> Any:
    """`array.at`, for updates and for reads that may be out of range."""
    return stand_ins.At(array) if is_numpy() else jax.numpy.asarray(array).at


def _either(on_jax: Callable[..., Any], otherwise: Callable[..., Any], like: F) -> F:
    @functools.wraps(like)
    def call(*arguments: Any, **options: Any) -> Any:
        return (otherwise if is_numpy() else on_jax)(*arguments, **options)

    return call  # type: ignore[return-value]


def with_stand_in(function: F) -> F:
    """For a function that is written to suit XLA. NumPy runs the one of the same name in `stand_ins.py`."""
    return _either(function, getattr(stand_ins, function.__name__.lstrip("_")), function)


def jit(function: F, **options: Any) -> F:
    """An inner `jax.jit`, so that a function is traced once for all its callers."""
    return _either(jax.jit(function, **options), function, function)


def checkpoint(function: F) -> F:
    """Reverse mode runs it again, and keeps nothing of it."""
    return _either(jax.checkpoint(function, prevent_cse=False), function, function)


def custom_jvp(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.custom_jvp`. The tape does not know the rule, so a derivative through it is left to JAX."""

    def plain(*arguments: Any) -> Any:
        if is_recorded(arguments):
            raise NoDerivativeRule(function.__name__)
        return function(*arguments)

    on_jax = jax.custom_jvp(function, **options)
    either: Any = _either(on_jax, plain, function)
    either.defjvp, either.defjvps = on_jax.defjvp, on_jax.defjvps
    return either
