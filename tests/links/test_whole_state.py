import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp
from tests.links.states import bell_mixture, bell_weights, random_states, weights
from tests.menus.sources import damped, single_click


def test_a_measured_link_keeps_its_state_in_the_frame_of_its_weights():
    states = random_states(np.random.default_rng(0), 6).reshape(2, 3, 4, 4)
    np.testing.assert_allclose(jp.from_density_matrix(states, align=False).density_matrix, states, atol=1e-14)
    link = pickle.loads(pickle.dumps(jp.from_density_matrix(states)))
    both = np.kron(*link.rotations[1, 2])
    np.testing.assert_allclose(link[1, 2].density_matrix, both @ states[1, 2] @ both.conj().T, atol=1e-14)
    np.testing.assert_allclose(bell_weights(link.density_matrix), weights(link), atol=1e-14)


def test_damping_keeps_its_state_and_other_links_are_bell_diagonal():
    gamma = [0, 0.3, 1]
    link = jp.amplitude_damping(gamma)
    for each in (
        link,
        jp.link("amplitude_damping", link.fidelity),
        jp.link("amplitude_damping", noise=gamma),
    ):
        np.testing.assert_allclose(each.density_matrix, list(map(damped, gamma)), atol=1e-15)
    for each in (jp.link("pauli", 0.8), jp.swap(link[1], link[1]), jp.dejmps(link[1]).states[0]):
        np.testing.assert_allclose(each.density_matrix, bell_mixture(weights(each)), atol=1e-15)


def unrotated_links():
    werner, clock = jp.werner(0.8), jp.timing(1e-4, 0.1)
    return [
        jp.amplitude_damping(0.2),
        jp.from_density_matrix(single_click(0.4), align=False),
        werner,
        jp.pauli(0.1, 0.0, 0.05),
        jp.bell_diagonal(phi_plus=0.9, psi_minus=0.1),
        jp.swap(werner, werner),
        jp.dejmps_step(werner, werner)[0],
        jp.dejmps(werner, 1).states[1],
        jp.max_rate(jp.dejmps(werner), 0.9).output,
        jp.segment(werner, clock).output,
    ]


@pytest.mark.parametrize(
    "made, number",
    [
        (lambda link: link, "density_matrix"),
        (lambda link: jp.dejmps(link, 2), "cost"),
        (lambda link: jp.max_rate(jp.dejmps(link, 4), 0.95), "rate"),
    ],
)
def test_links_of_all_kinds_stack_and_so_do_their_menus_and_plans(made, number):
    singles = [made(link) for link in unrotated_links()]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *singles)
    expected = [getattr(single, number) for single in singles]
    np.testing.assert_allclose(getattr(stacked, number), expected, atol=1e-14)


def test_links_keep_their_whole_state_through_stack_where_and_cond(x64):
    links = unrotated_links()[:3]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *links)
    np.testing.assert_allclose(jp.epl(stacked, 0).success[:2, 1], [0.4, 0.18], rtol=1e-12)
    first = np.array([True, False, True])[:, None]
    picked = jax.tree.map(lambda a, b: jnp.where(first, a, b), stacked, jp.amplitude_damping([0.5] * 3))
    np.testing.assert_allclose(picked.density_matrix[:2], [damped(0.2), damped(0.5)], atol=1e-15)
    either = jax.jit(lambda is_damped, x: jax.lax.cond(is_damped, jp.amplitude_damping, jp.werner, x))
    np.testing.assert_allclose(either(True, 0.2).density_matrix, damped(0.2), atol=1e-15)
    np.testing.assert_allclose(either(False, 0.8).density_matrix, links[2].density_matrix, atol=1e-15)


@pytest.mark.parametrize("on_device", [False, True])
def test_the_zeros_of_bell_diagonal_links_take_no_room(on_device):
    with jax.enable_x64(on_device):
        link = jp.werner(np.linspace(0.6, 0.9, 50))
        for each in (link, jp.swap(link, link), jp.dejmps(link, 1).states):
            assert not any(each._coherences.strides)


@pytest.mark.parametrize("align", [True, False])
def test_a_gradient_with_respect_to_a_measured_link(align, x64):
    def cost(link):
        return jp.dejmps(link, 1).cost[1]

    link = jp.from_density_matrix(damped(0.2), align)
    found = jax.grad(cost)(link)
    assert jax.tree.structure(found) == jax.tree.structure(link)
    np.testing.assert_allclose(weights(found), weights(jax.grad(cost)(jp.Link(link._weights))), rtol=1e-13)


@pytest.mark.slow
def test_batches_that_fill_every_thread_come_to_an_end():
    gamma = np.linspace(0, 0.9, 40_000)
    link = jp.from_density_matrix(jp.amplitude_damping(gamma).density_matrix)
    np.testing.assert_allclose(jp.epl(link, 0).success[:, 1], (1 - gamma) / 2, rtol=1e-10)
