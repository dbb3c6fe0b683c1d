"""A `jit` for functions that run only a few times, so that compiling is most of their cost."""

import jax

from jaxpur._core.boundary import collector_paused
from jaxpur._core.kernels import cpu_options


def jit(function, opt_level=0):
    options = cpu_options(opt_level) if jax.default_backend() == "cpu" else None
    return collector_paused()(jax.jit(function, compiler_options=options))
