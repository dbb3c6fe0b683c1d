import jax
import pytest


@pytest.fixture
def x64():
    """The flag that a user sets before using jit, vmap or grad."""
    with jax.enable_x64(True):
        yield
