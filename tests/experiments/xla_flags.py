"""The compiler's flags for the tests and the site's notebooks, which share kernels only if these agree."""

import os

import jax


def quick_xla_flags() -> str:
    """Their own jits spend their time compiling. jaxpur's kernels keep the options that they set."""
    quick = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    if jax.__version_info__ < (0, 11):
        quick += " --xla_cpu_use_fusion_emitters=false"
    return f"{quick} {os.environ.get('XLA_FLAGS', '')}"
