import jax
import numpy as np
import pytest

import jaxpur as jp


def test_join_broadcasts_and_keeps_each_protocol():
    parts = [
        jp.pumping(jp.werner([0.7, 0.8]), 6),
        jp.custom([0.9, 0.95], cost_distribution=[[0, 0, 1], [0, 0.5, 0, 0.5]]),
        jp.double_selection(jp.werner([[0.75], [0.85], [0.9]]), 6),
    ]
    menu = jp.join(*parts)
    assert menu.shape == (3, 2)
    assert menu.names == menu[2, 1].names == tuple(name for part in parts for name in part.names)
    expected = [np.broadcast_to(part.cost, (3, 2, len(part.names))) for part in parts]
    np.testing.assert_allclose(menu.cost, np.concatenate(expected, axis=-1), rtol=1e-14)


def test_join_refuses_what_it_cannot_join():
    with pytest.raises(ValueError, match="at least one menu"):
        jp.join()
    with pytest.raises(TypeError, match="must be a Menu"):
        jp.join(jp.werner(0.8))
    with pytest.raises(ValueError, match=r"menu 0 \(2,\), menu 1 \(3,\)"):
        jp.join(jp.dejmps(jp.werner([0.7, 0.8])), jp.dejmps(jp.werner([0.7, 0.8, 0.9])))


def test_states_are_each_protocols_output():
    link = jp.link("pauli", fidelity=[0.8, 0.9])
    rounds = jp.dejmps(link, 2, gate_error=0.01)
    menu = jp.join(
        rounds, jp.code(rounds, ["XXXX", "ZZZZ"]), jp.hashing(rounds), jp.custom([0.9], [2], [0.5])
    )
    assert menu.states.shape == (2, 10)
    np.testing.assert_allclose(menu.states.fidelity, menu.fidelity, rtol=1e-14)
    second, _ = jp.dejmps_step(menu.states[:, 1], menu.states[:, 1], gate_error=0.01)
    np.testing.assert_allclose(menu.states[:, 2]._weights, second._weights, rtol=1e-14)


def test_the_key_rate_of_a_timed_menu_has_a_gradient(x64):
    def bits_a_second(fidelity, t2):
        menu = jp.dejmps(jp.werner(fidelity), 2, timing=jp.timing(1e-4, 0.1, t2=t2))
        return (jp.key_fraction(menu.states) / menu.duration).max()

    by_fidelity, by_t2 = jax.grad(bits_a_second, (0, 1))(0.85, 0.5)
    step = 1e-6
    for found, (df, dt) in ((by_fidelity, (step, 0)), (by_t2, (0, step))):
        rise = bits_a_second(0.85 + df, 0.5 + dt) - bits_a_second(0.85 - df, 0.5 - dt)
        np.testing.assert_allclose(found, rise / (2 * step), rtol=1e-5)


def test_a_bad_traced_value_gives_states_with_no_key(x64):
    states = jax.jit(lambda error: jp.dejmps(jp.werner(0.95), 1, gate_error=error).states)(2.0)
    assert not jp.key_fraction(states).any()
    assert not states.fidelity.any()
