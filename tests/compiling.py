"""Compile quickly, and count compilations."""

import contextlib

import jax
import pytest

from jaxpur._runtime.kernels.executables import options_for
from jaxpur._runtime.kernels.xla_options import cpu_options
from jaxpur._runtime.settings import collector_paused

_ENGINE = ("jaxpur._solver", "jaxpur._tails")


def quick_options(optimised=False):
    return cpu_options(thorough=False) | ({} if optimised else {"xla_backend_optimization_level": 0})


def with_a_quick_engine(kernel, device):
    """Unoptimised, the finite-pool kernels compile in under half the time. Searches would run too slowly."""
    quick = device.platform == "cpu" and kernel.function.__module__.startswith(_ENGINE)
    return options_for(kernel, device) | ({"xla_backend_optimization_level": 0} if quick else {})


def jit(function, optimised=False):
    """For a function that runs only a few times, so that compiling is most of its cost."""
    options = quick_options(optimised) if jax.default_backend() == "cpu" else None
    return collector_paused()(jax.jit(function, compiler_options=options))


def plain(function, optimised=False):
    return function


# The test takes `run`, which is `plain` or, among the slow tests, `jit`.
with_and_without_jit = pytest.mark.parametrize("run", [plain, pytest.param(jit, marks=pytest.mark.slow)])


@contextlib.contextmanager
def counted():
    """Yields a list of the functions that XLA compiles meanwhile."""
    names = []

    def listen(event, _, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
