"""The settings of JAX and of Python under which work runs."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from jaxpur._runtime.backends.choice import fixed_backend, fixing

P = ParamSpec("P")
R = TypeVar("R")


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing and tapes make many objects that stay alive, and searching them takes a third of the time."""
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
    """Settings belong to a thread. This gives `function` the caller's, on whichever thread it runs."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    streams, backend = jax.threefry_partitionable.value, fixed_backend()

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.threefry_partitionable(streams),
            standard_promotion(),
            fixing(backend),
            jax.core.eval_context(),
        ):
            return function(*args, **kwargs)

    return call
