import pytest

from jaxpur._sweep import evaluation, grid
from tests.sweep.job import CHUNK


@pytest.fixture
def computed(monkeypatch):
    """Makes chunks small, and lists each one that is computed."""
    chunks, evaluate = [], evaluation.evaluate
    monkeypatch.setattr(grid, "ASYMPTOTIC_CHUNK", (CHUNK, CHUNK))
    monkeypatch.setattr(evaluation, "evaluate", lambda *work: chunks.append(work[1]) or evaluate(*work))
    return chunks
