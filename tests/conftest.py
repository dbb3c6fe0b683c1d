import os
import shutil
import tempfile

import jax
import pytest


def pytest_configure(config):
    """One compilation cache for this run's workers and subprocesses, apart from the user's own."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="jaxpur-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ["JAXPUR_CACHE"] = ""
        os.environ["MPLBACKEND"] = "agg"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture
def x64():
    """The flag that a user sets before using jit, vmap or grad."""
    with jax.enable_x64(True):
        yield
