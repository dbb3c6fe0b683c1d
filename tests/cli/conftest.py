import pytest


@pytest.fixture(autouse=True)
def on_one_backend(on_numpy):
    """These tests hold the command to the library's very bits, which a change of back end could move."""
