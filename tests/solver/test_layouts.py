"""Finite-pool answers in the accelerator layout."""

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime import layout
from tests.pool import transformed

pytestmark = pytest.mark.usefixtures("on_jax")


@pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")
def test_random_infidelities_agree_in_both_layouts():
    assert transformed.value_faults(107, "joined", 32, "infidelity", False, "accelerator") == []


@pytest.mark.slow
def test_bounds_and_their_sweep_agree_in_both_layouts(monkeypatch, x64):
    """With little memory, so that there are several chunks; and with small pools beside large ones."""
    fidelities, pools = np.linspace(0.45, 0.95, 50), np.array([0, 10, 30, 60, 1e4, 1e9])

    def bounds():
        return jp.output_bounds(jp.max_rate(jp.dejmps(jp.werner(fidelities[:, None])), 0.9), pools)

    expected = (
        np.concatenate(
            [jp.output_bounds(jp.max_rate(jp.dejmps(jp.werner(fidelities)), 0.9), pool) for pool in pools]
        )
        .reshape(-1, 2, 50)
        .transpose(1, 2, 0)
    )
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    monkeypatch.setattr(layout, "device_bytes", lambda: 1e7)
    found = bounds()
    assert isinstance(found.lower, jax.Array)
    np.testing.assert_array_equal(found, expected)
    data = jp.sweep("depolarizing", fidelities, pool=pools, variables=["lower", "upper"])
    np.testing.assert_array_equal([data.lower, data.upper], expected)
    monkeypatch.setattr(layout, "device_bytes", lambda: 1e4)
    with pytest.raises(MemoryError, match="working memory"):
        bounds()
