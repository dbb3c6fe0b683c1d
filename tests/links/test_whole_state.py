import pickle

import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.links.states import bell_mixture, bell_weights, random_states, weights
from tests.menus.sources import damped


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


def test_only_measured_links_take_more_room_and_their_menus_drop_the_coherences():
    def numbers(tree):
        return sum(leaf.size for leaf in jax.tree.leaves(tree))

    assert numbers(jp.werner(0.8)) == numbers(jp.amplitude_damping(0.2)) == 4
    plain = jp.dejmps(jp.werner(0.8))
    for link in (jp.amplitude_damping(0.2), jp.from_density_matrix(damped(0.2), align=False)):
        assert jax.tree.structure(jp.dejmps(link)) == jax.tree.structure(plain)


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
