import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._sweep.named_menus import named_menu
from tests.codes import storage

LINK, CLOCK = jp.werner(0.85), jp.timing(1e-4, attempt_success=0.1, t1=5.0, t2=3.0, delay=1e-3)


def limited(protocols, memories, clock=None, link=LINK, gate_error=0.0, rounds=6):
    return named_menu(protocols, link, None, rounds, gate_error, 0.0, clock, memories)


@pytest.mark.parametrize("codes", [["ZZ"], ["XZZXI IXZZX XIXZZ ZXIXZ"], ["ZZZ", "XX", "ZZZ"], ["XXXX"] * 2])
def test_the_memories_of_codes_are_those_of_a_run(codes):
    menu = jp.join(
        jp.dejmps(LINK, 2), jp.pumping(LINK, 2), jp.double_selection(LINK, 1), jp.code(LINK, "ZZZ")
    )
    for stabilizers in codes:
        menu = jp.code(menu, stabilizers)
    random = np.random.default_rng(0)
    assert menu.memories.tolist() == [storage.most_held(name, random, 2000) for name in menu.names]


@pytest.mark.parametrize("clock", [None, CLOCK], ids=["untimed", "timed"])
def test_a_limit_on_a_ladder_is_a_limit_on_its_rounds(clock):
    memories, target = np.array([[1], [2], [3], [4], [np.inf]]), [0.8, 0.88, 0.95, 0.99]
    plan = jp.max_rate(limited("dejmps", memories, clock), target)
    for row, rounds in enumerate([0, 1, 2, 3, 6]):
        expected = jp.max_rate(jp.dejmps(LINK, rounds, timing=clock), target)
        np.testing.assert_allclose(plan.rate[row], expected.rate, rtol=1e-12)
    every = limited(["bbpssw", "pumping", "double-selection"], memories[:, 0], clock, rounds=3)
    np.testing.assert_array_equal(every.rate > 0, every.memories <= memories)
    moved = every.on(jp.werner(0.9))
    np.testing.assert_array_equal(moved.rate > 0, every.rate > 0)
    assert (moved.fidelity > every.fidelity).all()


@pytest.mark.parametrize("clock", [None, CLOCK], ids=["untimed", "timed"])
def test_finite_answers_use_only_what_fits(clock):
    def answers(menu):
        plan = jp.max_rate(menu, 0.93)
        found = [jp.max_outputs(plan, 500, 1e-3), jp.schedule(menu, 0.93, 500).outputs]
        found += [jp.max_fidelity(menu, 0.01).fidelity, jp.uninterpolated(menu, 0.93).rate]
        return found + ([jp.max_throughput(menu, 0.93).throughput] if clock else [])

    expected = answers(jp.dejmps(LINK, 2, timing=clock))
    np.testing.assert_allclose(answers(limited("dejmps", 3, clock, rounds=4)), expected, rtol=1e-12)


def test_out_of_reach_says_whether_memory_is_the_cause():
    best = jp.dejmps(LINK).fidelity
    needed = (best >= 0.999).argmax() + 1
    said = repr(jp.max_rate(limited("dejmps", 2), 0.999))
    assert f"memory is the cause: 2 memories reach only {best[1]:.6g}, and {needed} would do" in said
    assert "1 memory reaches only 0.85, and 2 would" in repr(jp.max_rate(limited("pumping", 1, CLOCK), 0.87))
    said = repr(jp.max_rate(limited("dejmps", 2, gate_error=0.02), 0.999))
    assert "more memories alone would not help: with any number, noise caps" in said
    assert "memor" not in repr(jp.max_rate(limited("pumping", np.inf), 0.999))


def test_only_a_protocol_that_fits_has_a_circuit():
    assert jp.circuit(limited("dejmps", 2), 1) == jp.circuit(jp.dejmps(LINK), 1)
    with pytest.raises(ValueError, match="too many memories"):
        jp.circuit(limited("dejmps", 2), 2)


def test_gradients_and_bad_limits(x64):
    def rate(fidelity, memories):
        return jp.max_rate(limited("dejmps", memories, link=jp.werner(fidelity)), 0.93).rate

    expected = jax.grad(lambda fidelity: jp.max_rate(jp.dejmps(jp.werner(fidelity), 2), 0.93).rate)(0.85)
    assert jax.grad(rate)(0.85, 3) == pytest.approx(float(expected), rel=1e-12)
    assert (jax.vmap(rate, (None, 0))(0.85, np.array([3, 0, 3.5])) > 0).tolist() == [True, False, False]
    for bad in (0, 2.5, -1, np.nan):
        with pytest.raises(ValueError, match="memories must be a whole number"):
            limited("dejmps", bad)
