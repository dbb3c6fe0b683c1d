import os
import shutil
import tempfile

import jax
import pytest


def pytest_configure(config):
    """One cache of kernels for this run's workers and subprocesses, apart from the user's own.

    `JAXPUR_TEST_CACHE` names a folder that outlasts the run.
    """
    if not hasattr(config, "workerinput"):
        if not (folder := os.environ.get("JAXPUR_TEST_CACHE")):
            folder = tempfile.mkdtemp(prefix="jaxpur-tests-")
            config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["JAXPUR_CACHE"] = folder
        os.environ["MPLBACKEND"] = "agg"
        # The tests' own jits spend their time compiling. jaxpur's kernels keep the options that they set.
        quick = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        if jax.__version_info__ < (0, 11):
            quick += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}"


@pytest.fixture
def x64():
    """The flag that a user sets before using jit, vmap or grad."""
    with jax.enable_x64(True):
        yield
