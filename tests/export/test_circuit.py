import numpy as np
import pytest

import jaxpur as jp
from tests.codes import oracles
from tests.compiling import jit
from tests.menus import circuits


@pytest.mark.parametrize("family", [jp.dejmps, jp.pumping, jp.double_selection])
def test_rounds_match_their_density_matrices(family):
    menu = family(circuits.random_links(1, 1)[0], 2, 0.02, 0.05)
    for k in range(3):
        circuit = jp.circuit(menu, k)
        assert (circuit.num_detectors == 0) == (k == 0)
        np.testing.assert_allclose(
            oracles.simulated(circuit), [menu.success[k], menu.fidelity[k]], rtol=1e-12
        )
    oracles.assert_sampling_agrees(circuit, menu.success[2], menu.fidelity[2])


def test_a_joined_menu_gives_each_familys_circuit():
    link = jp.werner(0.8)
    menu = jp.join(
        jp.bbpssw(link, 1), jp.dejmps(link, 1), jp.hashing(jp.dejmps(link, 0)), jp.custom(0.9, 2, 1)
    )
    assert jp.circuit(menu, 3) == jp.circuit(menu, -3) == jp.circuit(jp.dejmps(link, 1), 1)
    assert jp.circuit(menu, 0).num_qubits == 2
    for k, reason in ((1, "BBPSSW"), (4, "hashing"), (5, "custom"), (6, "k must be"), (0.5, "k must be")):
        with pytest.raises(ValueError, match=reason):
            jp.circuit(menu, k)


def test_a_protocol_that_yields_nothing_has_no_circuit():
    with pytest.raises(ValueError, match="protocol 0 yields no pairs"):
        jp.circuit(jp.code(jp.hashing(jp.dejmps(jp.werner(0.7), 0)), "ZZ"), 0)


def test_a_circuit_needs_one_concrete_link(x64):
    with pytest.raises(ValueError, match="index the menu first"):
        jp.circuit(jp.dejmps(jp.werner([0.8, 0.9])), 1)
    with pytest.raises(ValueError, match="inside jit"):
        jit(lambda fidelity: jp.circuit(jp.dejmps(jp.werner(fidelity)), 1))(0.8)
