"""A `jit` for functions that run only a few times, so that compiling is most of their cost."""

import jax

from jaxpur._runtime.kernels.xla_options import cpu_options
from jaxpur._runtime.settings import collector_paused


def quick_options(optimised=False):
    return cpu_options(thorough=False) | ({} if optimised else {"xla_backend_optimization_level": 0})


def jit(function, optimised=False):
    options = quick_options(optimised) if jax.default_backend() == "cpu" else None
    return collector_paused()(jax.jit(function, compiler_options=options))
