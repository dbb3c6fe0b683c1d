import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit
from tests.menus import circuits


def test_a_step_on_unequal_pairs_matches_the_circuit():
    kept, sacrificed = circuits.random_links(1, 6), circuits.random_links(2, 6)
    gate, readout = np.array([[0, 0.03, 0, 0.2, 1, 0.1], [0, 0, 0.05, 0.3, 0.1, 1]])
    link, success = jp.dejmps_step(kept, sacrificed, gate, readout)
    for i in range(6):
        inputs = circuits.density(kept[i]), circuits.density(sacrificed[i])
        rho, expected = circuits.dejmps(*inputs, gate[i], readout[i])
        np.testing.assert_allclose(circuits.density(link[i]), rho, atol=1e-14)
        assert success[i] == pytest.approx(expected, rel=1e-13)


def test_a_step_that_cannot_succeed_has_probability_zero():
    link, success = jp.dejmps_step(jp.bell_diagonal(phi_plus=1), jp.bell_diagonal(psi_plus=1))
    assert success == 0
    assert np.isfinite(link.fidelity)


def test_the_gradient_of_a_step_matches_its_closed_form(x64):
    def success(f, g):
        return jp.dejmps_step(jp.werner(f), jp.werner(g))[1]

    # On Werner pairs the success probability is (1 + (4f - 1)(4g - 1) / 9) / 2.
    assert jit(jax.grad(success))(0.8, 0.7) == pytest.approx(2 * (4 * 0.7 - 1) / 9, rel=1e-13)
