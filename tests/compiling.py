"""A `jit` for functions that run only a few times, so that compiling is most of their cost."""

import jax

from jaxpur._runtime.kernels.xla_options import cpu_options
from jaxpur._runtime.settings import collector_paused


def jit(function, opt_level=0):
    options = cpu_options(opt_level) if jax.default_backend() == "cpu" else None
    return collector_paused()(jax.jit(function, compiler_options=options))
