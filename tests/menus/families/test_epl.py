import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp
from tests.links.states import random_states
from tests.menus import circuits
from tests.menus.sources import damped, epl_step, follow, in_random_frame, single_click

NOISE = 0.02, 0.03


def awkward_states():
    random = np.random.default_rng(3)
    unbalanced, askew = np.array([0, 0.8, 0.6, 0]), np.kron([1, 0], [0.6, 0.8])
    return [
        single_click(0.4),
        single_click(0.8, 0.1),
        damped(0.3),
        0.9 * single_click(0.3, 0.05) + 0.1 * random_states(random, 1)[0],
        0.72 * np.outer(unbalanced, unbalanced) + np.diag([0.72 * 0.28, 0, 0, 0.28 * 0.28]),
        0.7 * single_click(0) + 0.3 * np.outer(askew, askew),
        circuits.density(jp.werner(0.8)),
        circuits.density(jp.link("pauli", 0.8)),
        circuits.density(jp.pauli(0.1, 0.0, 0.1)),
        *random_states(random, 2, rank=2),
    ]


@pytest.mark.parametrize("align", [True, False])
def test_closed_forms_in_random_frames(align):
    random = np.random.default_rng(0)
    alpha, d = (
        x.ravel() for x in np.meshgrid([0, 1e-6, 0.1, 0.4, 0.5, 2 / 3, 0.9, 0.999], [0, 0.07, 0.5, 0.8])
    )
    gamma = np.array([0, 1e-9, 0.01, 0.5, 0.999])
    states = [in_random_frame(rho, random) for rho in (*map(single_click, alpha, d), *map(damped, gamma))]
    menu = jp.epl(jp.from_density_matrix(states, align), rounds=0)
    success = np.append((1 - alpha) ** 2 / 2, (1 - gamma) / 2)
    np.testing.assert_allclose(menu.success[:, 1], success, rtol=1e-8)
    np.testing.assert_allclose(menu.cost[:, 1], 2 / success, rtol=1e-8)
    np.testing.assert_allclose(menu.fidelity[:, 1], np.append((1 - d) ** 2 + d**2, gamma**0), atol=1e-11)


def test_amplitude_damping_gives_perfect_pairs():
    gamma = np.array([0, 1e-12, 0.2, 0.9, 0.999])
    plan = jp.uninterpolated(jp.epl(jp.amplitude_damping(gamma[2:])), fidelity=1.0)
    np.testing.assert_allclose(plan.rate, (1 - gamma[2:]) / 4, rtol=1e-9)
    by_fidelity = jp.link("amplitude_damping", jp.amplitude_damping(gamma).fidelity)
    np.testing.assert_allclose(jp.epl(by_fidelity).success[:, 1], (1 - gamma) / 2, rtol=1e-8)


@pytest.mark.parametrize(
    "rho", [single_click(0.4), single_click(0.7, 0.1), circuits.apply(damped(0.3), circuits.GATES["X"], 0)]
)
def test_noise_matches_the_circuit_in_the_frame_of_the_product_noise(rho):
    output, success = epl_step(rho, *NOISE)
    menu = jp.epl(jp.from_density_matrix(in_random_frame(rho, np.random.default_rng(1))), 2, *NOISE)
    rounds = jp.dejmps(jp.from_density_matrix(output), 2, *NOISE)
    np.testing.assert_allclose(menu.fidelity[1:], rounds.fidelity, rtol=1e-12)
    np.testing.assert_allclose(menu.cost[1:], rounds.cost * 2 / success, rtol=1e-12)


@pytest.mark.parametrize("rho", awkward_states())
def test_names_deliver_the_same_numbers_from_every_frame(rho):
    random, first = np.random.default_rng(2), jp.epl(jp.from_density_matrix(rho), 2, *NOISE)
    for align in (True, False, False):
        given = in_random_frame(rho, random)
        link = jp.from_density_matrix(given, align)
        menu = jp.epl(link, 2, *NOISE)
        np.testing.assert_allclose(menu.fidelity, first.fidelity, rtol=1e-10)
        np.testing.assert_allclose(menu.cost, first.cost, rtol=1e-10)
        for name, fidelity, cost in zip(menu.names, menu.fidelity, menu.cost, strict=True):
            output, expected = follow(name, given, link.rotations, *NOISE)
            assert (fidelity, cost) == pytest.approx((circuits.weight(output), expected), rel=1e-7)


def test_names_are_plain_where_the_frame_is():
    assert jp.epl(jp.from_density_matrix(single_click(0.4), align=False), 0).names == (
        "raw pairs",
        "[EPL step, kept on outcome 11; Bob applies X to its output]",
    )
    assert jp.epl(jp.amplitude_damping([0.1, 0.5]), 1).names[2] == (
        "[Alice applies X to each raw pair; EPL step, kept on outcome 11; Bob applies X to its output; "
        "one DEJMPS round]"
    )


def test_pools_and_schedules_see_a_protocol_like_any_other():
    menu = jp.epl(jp.from_density_matrix(single_click(0.4)), rounds=1)
    same = jp.custom([0.6, 1.0], inputs=[1, 2], success=[1, 0.18])
    plan, expected = jp.max_rate(menu, 0.99), jp.max_rate(same, 0.99)
    assert menu.memories.tolist() == [1, 2, 3]
    assert plan.rate == pytest.approx(expected.rate, rel=1e-12)
    assert jp.max_outputs(plan, 5000) == jp.max_outputs(expected, 5000)
    assert jp.schedule(menu, 0.99, 5000).outputs == jp.schedule(same, 0.99, 5000).outputs
    made = jp.simulate(plan, 5000, shots=200)
    assert abs(made.mean() - 5000 * plan.rate) < 1 + 4 * made.std() / 200**0.5


def test_the_rounds_have_a_circuit_and_the_step_says_why_it_has_none():
    menu = jp.epl(jp.from_density_matrix(single_click(0.4, 0.1)), 1, *NOISE)
    fired = jp.circuit(menu, 2).compile_detector_sampler(seed=0).sample(20_000)
    assert 1 - fired.mean() == pytest.approx(menu.success[2], abs=0.015)
    with pytest.raises(ValueError, match="not made of Pauli errors"):
        jp.circuit(menu, 1)


def test_a_target_out_of_reach_has_its_reason():
    def reason(link, **options):
        return repr(jp.max_rate(jp.epl(link, **options), 0.9999))

    assert "never succeeds" in reason(jp.amplitude_damping(1.0))
    assert "the EPL step gives fidelity 0.5," in reason(jp.dephasing(0.5))
    assert "after the EPL step, noise caps" in reason(jp.amplitude_damping(0.2), gate_error=0.01)
    assert "needs more rounds (it has 1" in reason(jp.dephasing(0.1), rounds=1)
    lost = jp.epl(jp.from_density_matrix(in_random_frame(single_click(1), np.random.default_rng(0))), 1)
    assert lost.rate.tolist() == [1, 0, 0]
    assert lost.variance.tolist() == [0, np.inf, np.inf]


@pytest.mark.slow
def test_gradients_match_differences(x64):
    random = np.random.default_rng(4)
    ends = [in_random_frame(single_click(*x), np.random.default_rng(5)) for x in ((0, 0), (0, 1), (1, 0))]
    ends = np.array([*ends, random_states(random, 1)[0]])

    def numbers(x):
        alpha, d, stray, *noise = x
        shares = jnp.stack([(1 - alpha) * (1 - d), (1 - alpha) * d, alpha, stray]) / (1 + stray)
        menu = jp.epl(jp.from_density_matrix(jnp.tensordot(shares, ends, 1)), 2, *noise)
        return jnp.concatenate([menu.fidelity, menu.rate])

    point = np.array([0.4, 0.1, 0.05, 0.01, 0.02])
    steps = [(numbers(point + step) - numbers(point - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.jacrev(numbers)(point).T, steps, atol=1e-7)
    # With no noise but the source's, many weights are 0 and tie.
    slopes = jax.jacrev(numbers)(np.array([0.4, 0.0, 0, 0, 0]))
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose([slopes[1, 0], slopes[1, 1], slopes[5, 0]], [0, -2, -0.3], atol=1e-12)


@pytest.mark.slow
def test_under_jit_vmap_and_grad(x64):
    def rate(gamma, gate_error):
        return jp.epl(jp.amplitude_damping(gamma), 1, gate_error).rate[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(
        np.array([0, 0.3, 2, 0.3]), np.array([0, 0, 0, 2.0])
    )
    np.testing.assert_allclose(values, [0.25, 0.175, 0, 0], atol=1e-14)
    np.testing.assert_allclose(slopes, [-0.25, -0.25, 0, 0], atol=1e-13)
