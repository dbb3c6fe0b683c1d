"""The compiler's flags for the tests and the site's notebooks, which share kernels only if these agree."""

import os

from tests.compiling import quick_options


def quick_xla_flags() -> str:
    """Their own jits spend their time compiling. jaxpur's kernels keep the options that they set."""
    quick = (f"--{name}={str(value).lower()}" for name, value in quick_options().items())
    return " ".join([*quick, os.environ.get("XLA_FLAGS", "")])
