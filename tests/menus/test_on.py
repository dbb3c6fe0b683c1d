import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._menus.families.limited import with_memories
from tests.decay import oracle
from tests.links.states import bell_weights, weights
from tests.menus import circuits, sources

NOISE = 0.004, 0.01
# The largest weight stays on Ψ+, and the errors change their order.
OLD = jp.bell_diagonal(psi_plus=0.8, psi_minus=0.12, phi_plus=0.06, phi_minus=0.02)
NEW = jp.bell_diagonal(psi_plus=0.77, psi_minus=0.03, phi_plus=0.07, phi_minus=0.13)
NEW_AS_RELABELLED = jp.bell_diagonal(phi_plus=0.77, phi_minus=0.03, psi_plus=0.07, psi_minus=0.13)
CLOCK = jp.timing(1.0, 0.4, t1=300.0, t2=150.0, delay=2.0)


@pytest.mark.parametrize("family", ["dejmps", "bbpssw", "pumping", "double_selection"])
def test_rounds_keep_their_relabelling(family, monkeypatch):
    monkeypatch.setattr(circuits, "relabelled", circuits.density)
    menu = getattr(jp, family)(OLD, 2, *NOISE)
    expected = circuits.climb(family, NEW_AS_RELABELLED, 2, *NOISE)
    for moved in (menu.on(NEW), menu.on(jp.werner(0.9)).on(NEW)):
        assert moved.names == menu.names
        np.testing.assert_allclose(moved.fidelity, [circuits.weight(rho) for rho, *_ in expected], rtol=1e-12)
        np.testing.assert_allclose(moved.cost, [cost for *_, cost in expected], rtol=1e-12)


def test_timed_rounds_keep_it_too():
    menu = jp.pumping(OLD, 2, *NOISE, timing=CLOCK).on(NEW)
    tree = oracle.ladder("pumping", NEW, 2, *NOISE)._replace(raw=NEW_AS_RELABELLED._weights)
    laws = oracle.attempt_laws(tree, oracle.Clock(0.4, 300, 150, 2), 900)
    np.testing.assert_allclose(menu.fidelity, laws[..., 0].sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(menu.duration, laws.sum(axis=-1) @ np.arange(900), rtol=1e-9)


@pytest.mark.slow
def test_timed_samples_keep_it_too():
    menu = jp.pumping(OLD, 2, *NOISE, timing=CLOCK).on(NEW)
    # Protocols that do not fit have an infinite cost, which must not upset the others.
    both = jp.join(menu, with_memories(menu, 1))
    made = jp.simulate(jp.mix(both, np.eye(6)[2]), 3000, shots=64)
    margin = 1 + 4 * made.std() / 8
    assert abs(made.mean() - 3000 / menu.cost[2]) < margin
    assert abs(made.mean() - 3000 / jp.pumping(NEW, 2, *NOISE, timing=CLOCK).cost[2]) > margin


def test_codes_and_hashing_follow_their_source():
    def built(raw):
        nested = jp.code(jp.code(raw, "XXXX ZZZZ", *NOISE), "ZZ", *NOISE)
        return jp.join(nested, jp.hashing(nested))

    for raw, link in ((jp.dejmps(OLD, 0), NEW_AS_RELABELLED), (OLD, NEW)):
        moved, expected = built(raw).on(NEW), built(link)
        np.testing.assert_allclose(moved.states._weights, expected.states._weights, rtol=1e-12)
        np.testing.assert_allclose(moved.rate, expected.rate, rtol=1e-12)


def test_searched_recipes_deliver_on_the_new_link():
    menu = jp.search(OLD, 0.97, *NOISE)
    moved = menu.on(NEW)
    assert moved.names == menu.names
    for k in np.flatnonzero(menu.cost < 60):
        rho, cost = circuits.follow(menu.names[k], NEW, *NOISE)
        assert (moved.fidelity[k], moved.cost[k]) == pytest.approx((circuits.weight(rho), cost), rel=1e-11)


@pytest.mark.slow
def test_timed_trees_keep_their_recipes():
    menu = jp.search(OLD, 0.93, *NOISE, timing=CLOCK)
    moved, tree = menu.on(NEW), oracle.searched(menu, 5)._replace(raw=NEW_AS_RELABELLED._weights)
    laws = oracle.attempt_laws(tree, oracle.Clock(0.4, 300, 150, 2), 1500)
    assert moved.names == menu.names
    np.testing.assert_allclose(moved.fidelity[:5], laws[..., 0].sum(axis=1), rtol=1e-8)


@pytest.mark.slow
def test_searched_codes_match_the_sampling_of_their_circuits():
    menu = jp.search_codes(jp.link("pauli", 0.93), 0.999, 6)
    moved = menu.on(jp.pauli(0.01, 0.08, 0.02))
    assert moved.names == menu.names
    np.testing.assert_allclose(moved.on(jp.link("pauli", 0.93)).cost, menu.cost, rtol=1e-13)
    for k in range(41, 64, 4):
        fired = jp.circuit(moved, k).compile_detector_sampler(seed=k).sample(40_000).any(axis=1)
        assert 1 - fired.mean() == pytest.approx(moved.success[k], abs=0.01)


@pytest.mark.parametrize("align", [True, False])
def test_a_measured_link_keeps_its_rotations_while_the_phase_drifts(align):
    old = sources.in_random_frame(sources.single_click(0.2, 0.05), np.random.default_rng(0))
    new = sources.in_random_frame(sources.single_click(0.3, 0.02), np.random.default_rng(0))
    new = circuits.apply(new, np.diag([1, np.exp(0.3j)]), 0)
    link, drifted = jp.from_density_matrix(old), jp.from_density_matrix(new, align)
    rho = circuits.apply(new, np.kron(*link.rotations), 0, 1)
    moved = jp.dejmps(link, 1, *NOISE).on(drifted)
    expected = bell_weights(np.array([rho, circuits.dejmps(rho, rho, *NOISE)[0]]))
    np.testing.assert_allclose(weights(moved.states), expected, atol=1e-13)
    assert moved.fidelity[0] < jp.from_density_matrix(new).fidelity - 0.01
    assert jp.search(link, 0.9).on(drifted).fidelity[0] == pytest.approx(expected[0, 0], rel=1e-12)
    coded = jp.code(jp.from_density_matrix(rho, align=False), "ZZ")
    np.testing.assert_allclose(jp.code(link, "ZZ").on(drifted).fidelity, coded.fidelity, rtol=1e-12)

    menu = jp.epl(link, 2, *NOISE)
    moved = menu.on(drifted)
    assert moved.names == menu.names
    for name, fidelity, cost in zip(menu.names, moved.fidelity, moved.cost, strict=True):
        output, spent = sources.follow(name, new, link.rotations, *NOISE)
        assert (fidelity, cost) == pytest.approx((circuits.weight(output), spent), rel=1e-7)


def test_the_link_broadcasts_with_the_batch():
    links = jp.amplitude_damping([[0.1], [0.2]])
    menu = jp.join(jp.dejmps(links, 1), jp.epl(links, 0))
    moved = menu.on(jp.amplitude_damping([0.1, 0.2, 0.3]))
    assert moved.shape == (2, 3)
    np.testing.assert_allclose(moved.cost[[0, 1], [0, 1]], menu.cost[:, 0], rtol=1e-14)
    np.testing.assert_allclose(moved.success[:, 2, 3], 0.35, rtol=1e-14)
    with pytest.raises(ValueError, match=r"menu \(2, 3\), link \(2,\)"):
        moved.on(jp.werner([0.8, 0.9]))


def test_what_cannot_move_says_why():
    with pytest.raises(ValueError, match=r"custom protocol .* another link"):
        jp.join(jp.dejmps(OLD), jp.hashing(jp.custom([0.9], [2], [0.5]))).on(NEW)
    with pytest.raises(TypeError, match="link must be a Link"):
        jp.dejmps(OLD).on(0.8)
    for timing in (None, CLOCK):
        plan = jp.max_rate(jp.dejmps(OLD, 2, timing=timing).on(jp.werner(0.97)), 0.9)
        assert "chosen for another link, and leave these raw pairs at fidelity 0.01," in repr(plan)


@pytest.mark.parametrize("timing", [None, jp.timing(1.0, 0.5)])
def test_a_step_that_can_no_longer_succeed_has_no_rate(timing):
    menu = jp.pumping(jp.werner(0.8), 4, timing=timing).on(jp.pauli(py=1.0))
    assert menu.rate[3:].tolist() == [0, 0]
    assert np.isfinite(menu.fidelity).all()
    assert not np.isnan(menu.variance).any()
    assert jp.max_rate(menu, 1.0).rate == 0.5


def test_gradients_in_the_new_link(x64):
    menu = jp.dejmps(jp.dephasing(0.1), 1)

    def fidelity(p):
        return menu.on(jp.pauli(py=p)).fidelity[1]

    # The step cannot see a Y error, so it leaves (1 - p)² + p².
    np.testing.assert_allclose(jax.grad(fidelity)(0.1), -1.6, rtol=1e-12)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(fidelity)))(np.array([0.1, 2])), [-1.6, 0], rtol=1e-12
    )


@pytest.mark.parametrize("timing", [None, CLOCK])
def test_a_limit_on_memories_stays(timing):
    menu = jp.dejmps(OLD, 3, timing=timing)
    moved = with_memories(menu, 2).on(NEW)
    np.testing.assert_array_equal(moved.rate, menu.on(NEW).rate * [1, 1, 0, 0])
