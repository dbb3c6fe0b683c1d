import jax
import numpy as np
import pytest
import stim

import jaxpur as jp
from jaxpur._codes.circuit import stim_text
from jaxpur._codes.stabilizers import RULE_OF_STREAMS, check_stabilizers
from jaxpur._codes.synthesis import synthesise
from jaxpur._menus.menu import protocols
from tests.codes import oracles, stress
from tests.compiling import jit
from tests.menus import circuits
from tests.reference import columns, rows

FOUR, FIVE = "ZZZZ XXXX", "XZZXI IXZZX XIXZZ ZXIXZ"


def raw(link):
    return jp.dejmps(link, rounds=0)


@pytest.mark.parametrize("stabilizers", sorted({row["stabilizers"] for row in rows("codes")}))
def test_reference_values(stabilizers):
    table = columns([row for row in rows("codes") if row["stabilizers"] == stabilizers])
    menu = jp.code(raw(jp.werner(table["link_fidelity"])), stabilizers.split())
    np.testing.assert_array_equal(menu.outputs[:, 0], table["outputs"])
    np.testing.assert_allclose(menu.success[:, 0], table["success"], rtol=1e-10)
    assert (menu.fidelity[:, 0] >= table["fidelity_at_least"] - 1e-12).all()


@pytest.mark.parametrize("seed", range(24))
def test_a_circuit_measures_just_the_stabilizers(seed):
    pairs = 2 + seed % 12
    words = check_stabilizers(oracles.random_code(seed, pairs, 1 + 5 * seed % min(pairs - 1, 7)))
    found = synthesise(words)
    gates = stim.Circuit("\n".join(" ".join(map(str, gate)) for gate in (("I", pairs - 1), *found.gates)))
    assert len(found.measured) == len(words)
    for word in words:
        after = stim.PauliString(word).after(gates)
        assert set(after.pauli_indices("Z")) <= set(found.measured)
        assert not after.pauli_indices("XY")


def test_known_codes_take_few_gates():
    for words, most in (("ZZZZZZ", 5), (FOUR, 4), ("XXXXXXXX ZZZZZZZZ", 10), (FIVE, 6)):
        assert sum(name == "CX" for name, *_ in synthesise(check_stabilizers(words)).gates) <= most


def test_the_outputs_of_a_block_rank_their_errors_alike():
    for seed in range(6):
        found = synthesise(check_stabilizers(oracles.random_code(seed, 4 + seed % 2, 2)))
        text = stim_text(found, np.tile([0.91, 0.03, 0.03, 0.03], (found.pairs, 1)), 0, 0)
        sampler = stim.Circuit(text).compile_detector_sampler(seed=seed)
        fired, flipped = sampler.sample(200_000, separate_observables=True)
        errors = flipped[~fired.any(axis=1)].reshape(-1, len(found.kept), 2) @ [1, 2]
        chances = (errors[..., None] == [1, 2, 3]).mean(axis=0)
        assert (np.diff(chances[:, np.argsort(chances.sum(axis=0))]) > -0.003).all()


def test_tiny_errors_keep_their_digits(x64):
    weights = {"I": 1 - 6e-9, "Y": 1e-9, "X": 2e-9, "Z": 3e-9}
    link = jp.bell_diagonal(phi_plus=weights["I"], psi_minus=1e-9, psi_plus=2e-9, phi_minus=3e-9)
    passes, spoiled = oracles.enumerated(FIVE.split(), weights)
    table = jit(lambda menu: protocols(menu)[:2])(jp.code(raw(link), FIVE))
    assert spoiled < 1e-23
    np.testing.assert_allclose(table, [[spoiled / passes], [passes]], rtol=1e-12)


@pytest.mark.parametrize(("seed", "pairs", "count"), [(0, 3, 1), (1, 3, 2), (2, 4, 2)])
def test_noisy_codes_match_density_matrices(seed, pairs, count):
    link, words = circuits.random_links(seed, 1)[0], oracles.random_code(seed, pairs, count)
    for noise in [(0.03, 0.07), (1.0, 1.0)][: 5 - pairs]:
        menu = jp.code(jp.dejmps(link, 1), words, *noise)
        expected = oracles.simulated(jp.circuit(menu, 1))
        np.testing.assert_allclose([menu.success[1], menu.fidelity[1]], expected, rtol=1e-12)


@pytest.mark.parametrize(("pairs", "count"), [(9, 4), (32, 12)])
def test_large_noisy_codes_match_the_sampler(pairs, count):
    link = jp.pauli(0.004, 0.001, 0.01)
    menu = jp.code(raw(link), oracles.random_code(3, pairs, count), 0.002, 0.01)
    assert menu.outputs[0] == pairs - count
    oracles.assert_sampling_agrees(jp.circuit(menu, 0), menu.success[0], menu.fidelity[0])


@pytest.mark.parametrize("seed", range(2))
def test_random_codes_on_extreme_links(seed):
    stress.check_code(seed)


def test_one_check_on_two_pairs_is_a_dejmps_round_whatever_the_noise(x64):
    gate, readout = np.array([[0, 1e-14, 0.02, 1], [0, 0, 0.3, 0.1]])
    links = jp.werner([0.8, 1, 0.7, 0.9])
    coded, plain = jp.code(raw(links), ["ZZ"], gate, readout), jp.dejmps(links, 1, gate, readout)
    numbers = jit(jax.vmap(lambda menu: [column[-1] for column in protocols(menu)[:4]]))
    np.testing.assert_allclose(numbers(coded), numbers(plain), rtol=1e-12)


def test_a_code_after_a_block_takes_the_mean_output():
    first = jp.code(raw(jp.werner(0.9)), "ZZZ")
    both = jp.code(first, "XX")
    assert both.names == (f"raw pairs then the 3-to-2 code ZZZ then the 2-to-1 code XX ({RULE_OF_STREAMS})",)
    assert (first.outputs.tolist(), both.outputs.tolist()) == ([2], [1])
    # An output has a phase flip if just one of its own pair and the measured pair has.
    chances = {(0, 0): 0.9, (0, 1): 0.1 / 3, (1, 0): 0.1 / 3, (1, 1): 0.1 / 3}
    passed = [(a, b, c) for a in chances for b in chances for c in chances if a[0] ^ b[0] == c[0]]
    success = sum(chances[a] * chances[b] * chances[c] for a, b, c in passed)
    flip = sum(chances[a] * chances[b] * chances[c] for a, b, c in passed if a[1] != c[1]) / success
    agree = flip**2 + (1 - flip) ** 2
    np.testing.assert_allclose([both.success[0], both.cost[0]], [agree, 3 / success / agree], rtol=1e-12)
    np.testing.assert_allclose(first.variance, 9 * (1 - success) / success**2 / 2, rtol=1e-12)


def test_it_follows_every_family_and_broadcasts():
    link = jp.werner([0.7, 0.9])
    menu = jp.join(jp.hashing(raw(link)), jp.custom([0.9], cost_distribution=[[0, 0.5, 0.5]]))
    coded = jp.code(menu, FOUR, gate_error=[[0], [0.01]])
    assert coded.shape == (2, 2)
    assert coded.outputs.shape == coded.fidelity.shape == (2, 2, 2)
    assert (coded.rate[:, 0, 0] == 0).all()
    np.testing.assert_allclose(coded.cost[0, 1], 2 * menu.cost[1] / coded.success[0, 1])
    assert (menu.outputs == 1).all()
    assert "the 4-to-2 code ZZZZ XXXX reaches only" in repr(jp.max_rate(coded[0, 0], 0.999))


def test_gradients_match_finite_differences(x64):
    def rate(fidelity, gate, readout):
        menu = jp.dejmps(jp.link("pauli", fidelity), 1, gate, readout)
        return jp.max_rate(jp.join(menu, jp.code(menu, FOUR, gate, readout)), 0.97).rate

    x = np.array([[0.9, 0.001, 0.01], [0.9, 0, 0], [0.9, -1, 0]])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, gradients = jit(jax.vmap(jax.value_and_grad(lambda x: rate(*x))))(x)
    steps = 1e-6 * np.arange(3)[:, None, None, None] * np.eye(3)
    here, near, far = np.apply_along_axis(lambda x: rate(*x), -1, x[:2, None] + steps)
    np.testing.assert_allclose(values, [*here[:, 0], 0], rtol=1e-12)
    np.testing.assert_allclose(gradients, [*(4 * near - far - 3 * here) / 2e-6, [0, 0, 0]], rtol=1e-6)


def test_a_bare_link_is_taken_as_it_is(x64):
    flips = np.array([0.1, 0.3, 0.9])
    menu = jp.code(jp.pauli(flips, 0, 0), ["ZZI", "IZZ"])
    success = flips**3 + (1 - flips) ** 3
    assert menu.names == ("raw pairs then the 3-to-1 code ZZI IZZ",)
    np.testing.assert_allclose(menu.success[:, 0], success, rtol=1e-13)
    np.testing.assert_allclose(menu.fidelity[:, 0], (1 - flips) ** 3 / success, rtol=1e-12)
    noisy = jp.code(circuits.random_links(3, 1)[0], "XYZ", 0.02, 0.05)
    expected = oracles.simulated(jp.circuit(noisy, 0))
    np.testing.assert_allclose([noisy.success[0], noisy.fidelity[0]], expected, rtol=1e-12)
    slope = jax.grad(lambda flip: jp.code(jp.pauli(flip, 0, 0), "ZZI IZZ").success[0])(0.1)
    assert slope == pytest.approx(3 * 0.1**2 - 3 * 0.9**2, rel=1e-6)


def test_a_name_says_where_a_menu_has_relabelled():
    def names(link):
        return jp.code(jp.pumping(link, 1), "ZZI IZZ").names

    assert names(jp.pauli([0.1, 0.2], 0, 0)) == (
        "raw pairs relabelled (X errors as Z) then the 3-to-1 code ZZI IZZ",
        "one pumping round on raw pairs relabelled (X errors as Z) then the 3-to-1 code ZZI IZZ",
    )
    assert "(Y errors as Z, X errors as Y, Z errors as X)" in names(jp.pauli(0.01, 0.03, 0.02))[0]
    assert "(I errors as Z, Z errors as I)" in names(jp.dephasing(0.9))[0]
    assert names(jp.pauli([0.1, 0], [0, 0.1], 0))[0].startswith("raw pairs relabelled then")
    for link in (jp.werner(0.8), jp.dephasing(0.1), jp.link("pauli", 0.9)):
        assert "relabelled" not in " ".join(names(link))


def test_the_wrong_kind_of_menu_is_refused():
    with pytest.raises(TypeError, match="menu must be"):
        jp.code(0.8, "ZZ")
