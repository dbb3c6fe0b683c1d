"""The forms that only an accelerator's wide kernels take."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._tails import moduli, spectrum
from jaxpur._tails.arcs import FEW_LANES, integrate
from tests.compiling import jit
from tests.pool import transformed


def test_every_block_reaches_its_own_lane(x64):
    blocks = np.random.default_rng(0).integers(0, 50, 2 * FEW_LANES) * 1.0
    scales = np.arange(1.0, len(blocks) + 1)

    def probe(_, starts, widths):
        return widths < 0, widths < 0

    @jit
    def total(blocks):
        zeros = jnp.zeros_like(blocks)
        return integrate(jnp.multiply, probe, (scales, scales), zeros, blocks, zeros + 1e6)[0]

    np.testing.assert_array_equal(total(blocks), scales * blocks * (blocks - 1) / 2)


@pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")
def test_adding_the_draws_of_every_node_changes_nothing(on_numpy, monkeypatch):
    plans, outputs, pools, _ = transformed.cases(107, "joined", 16, 1e8)
    expected = jp.infidelity(plans, outputs, pools)
    for module in (spectrum, moduli):
        monkeypatch.setattr(module, "add_draws", lambda law, k, added, drawn: added())
    np.testing.assert_array_equal(jp.infidelity(plans, outputs, pools), expected)


@pytest.mark.parametrize(("platform", "branches"), [("cpu", True), ("cuda", False)])
def test_only_a_cpu_asks_whether_a_node_is_drawn(platform, branches):
    def add(k, draws):
        law = SimpleNamespace(draws=draws, first_drawn=2)
        return spectrum.add_draws(law, k, lambda: jnp.log(draws), draws)

    text = jax.export.export(jax.jit(add), platforms=[platform])(1, np.ones(2 * FEW_LANES)).mlir_module()
    assert "stablehlo.log" in text
    assert ("stablehlo.compare" in text) is branches
