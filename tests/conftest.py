import gc
import os
import shutil
import tempfile

import jax
import pytest

from jaxpur._runtime.kernels import executables
from tests.compiling import with_a_quick_engine
from tests.experiments.xla_flags import quick_xla_flags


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
        os.environ["XLA_FLAGS"] = quick_xla_flags()
    executables.options_for = with_a_quick_engine
    # Tracing makes millions of objects that stay alive, and searching them again and again is slow.
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def on_jax(monkeypatch):
    """Even the smallest call is compiled."""
    monkeypatch.setenv("JAXPUR_BACKEND", "jax")


@pytest.fixture
def on_numpy(monkeypatch):
    """However long it takes."""
    monkeypatch.setenv("JAXPUR_BACKEND", "numpy")


@pytest.fixture
def x64():
    """The flag that a user sets before using jit, vmap or grad."""
    with jax.enable_x64(True):
        yield
