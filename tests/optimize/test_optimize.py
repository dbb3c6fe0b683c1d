import itertools

import jax
import numpy as np
import optax
import pytest

import jaxpur as jp
from tests.compiling import jit
from tests.reference import columns, menus, rows


def werner_menu(fidelity=0.8):
    return jp.dejmps(jp.werner(fidelity))


@pytest.mark.parametrize("per_pair", [False, True])
@pytest.mark.parametrize(("hold", "floor"), [(False, "optimized_at_least"), (True, "held_at_least")])
@pytest.mark.usefixtures("on_jax")
def test_every_row_of_the_optimum_table_is_reached(hold, floor, per_pair):
    table = [row for row in rows("optimum") if row["per_pair"] == per_pair]
    want, menu = columns(table), menus(table)
    question = want["pool"], want["infidelity"], per_pair
    best = jp.optimize(menu, want["target"], *question, hold_fidelity=hold)
    assert (best.outputs >= want[floor]).all()
    assert best.converged.all()
    np.testing.assert_array_equal(best.outputs, jp.max_outputs(best.plan, *question))
    np.testing.assert_array_equal(best.outputs - best.gain, want["interpolated"])
    np.testing.assert_array_equal(
        jp.max_outputs(jp.uninterpolated(menu, 0.9), *question), want["uninterpolated"]
    )
    assert (best.infidelity <= want["infidelity"]).all()
    assert ((best.plan.weights == 0) | (best.plan.weights > 1e-7)).all()
    mean = np.sum(best.plan.weights * menu.fidelity, axis=1)
    np.testing.assert_allclose(best.fidelity, np.minimum(mean, 0.9), atol=2e-12)
    assert not hold or (mean >= 0.9 - 1e-12).all()


@pytest.mark.parametrize(
    ("menu", "pool", "infidelity"),
    [
        (werner_menu(0.82), 120, 0.05),
        (jp.custom([0.8, 0.93, 0.97], inputs=[1, 2, 5], success=[1.0, 0.45, 0.98]), 90, 0.01),
    ],
)
def test_no_point_of_a_grid_on_the_simplex_does_better(menu, pool, infidelity):
    best = jp.optimize(menu, 0.9, pool, infidelity)
    steps = 20
    grid = np.array([point for point in itertools.product(range(steps + 1), repeat=3) if sum(point) == steps])
    for part in np.array_split(grid / steps, 2):
        plans = jp.mix(menu, np.pad(part, ((0, 0), (0, len(menu.names) - 3))), 0.9)
        assert (jp.infidelity(plans, best.outputs + 1, pool) > infidelity).all()
        assert (jp.infidelity(plans, best.outputs, pool) >= best.infidelity * (1 - 1e-3)).all()


def test_it_tends_to_the_asymptotic_plan():
    asymptotic = jp.max_rate(werner_menu(), 0.9)
    best = jp.optimize(werner_menu(), 0.9, [1e3, 1e8, 1e10, 1e12])
    distance = np.abs(best.plan.weights - asymptotic.weights).sum(axis=1)
    assert distance[0] > 0.5
    assert (distance[1:] < [1e-5, 1e-6, 1e-7]).all()
    assert (best.gain >= 0).all()
    np.testing.assert_allclose(best.outputs[-1] / 1e12, asymptotic.rate, rtol=2e-5)


def test_a_mixed_batch_gives_each_link_the_answer_it_gets_alone():
    fidelities = [0.4, 0.8, 0.95, 0.89]
    together = jp.optimize(werner_menu(fidelities), 0.9, 100)
    np.testing.assert_array_equal(together.outputs, [0, 6, 100, 43])
    np.testing.assert_array_equal(together.plan.feasible, [False, True, True, True])
    for one, fidelity in zip(together, fidelities, strict=True):
        alone = jp.optimize(werner_menu(fidelity), 0.9, 100)
        assert one.outputs == alone.outputs
        np.testing.assert_allclose(one.plan.weights, alone.plan.weights, atol=1e-9)
    assert "above 1/2" in repr(together[0])
    assert "43 outputs from 100 raw pairs" in repr(together[3])
    assert "<td>43</td>" in together._repr_html_()


def test_the_smallest_pool_for_some_outputs():
    menu = werner_menu([0.89, 0.8, 0.4])
    best = jp.optimize(menu, 0.9, outputs=[43, 500, 5], infidelity=[1e-7, 0.01, 0.01])
    np.testing.assert_array_equal(best.pool, jp.min_pool(best.plan, [43, 500, 5], [1e-7, 0.01, 0.01]))
    assert best.pool[0] <= 100
    assert best.pool[2] == -1
    np.testing.assert_array_equal(best.outputs, [43, 500, 0])
    assert (best.gain[:2] > 0).all()
    assert (jp.optimize(menu[:2], 0.9, best.pool[:2] - 1, [1e-7, 0.01]).outputs < [43, 500]).all()


def test_the_users_own_optimiser_is_used():
    question = werner_menu(0.89), 0.9, 1000, 1e-4, True
    best = jp.optimize(*question, optimizer=optax.sgd(0.0))
    # The start is good, but an optimiser that cannot move has not converged, and misses the last pair.
    assert not best.converged
    assert 790 < best.outputs < jp.optimize(*question).outputs


def test_hashing_is_left_out():
    menu = jp.dejmps(jp.werner(0.89), rounds=3)
    best = jp.optimize(jp.join(menu, jp.hashing(menu)), 0.9, 100)
    assert (best.outputs, best.gain) == (43, 19)
    assert not best.plan.weights[4:].any()


def test_an_empty_batch():
    assert jp.optimize(werner_menu(np.empty(0)), 0.9, 100).outputs.shape == (0,)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="exactly one of pool and outputs"):
        jp.optimize(werner_menu(), 0.9)
    with pytest.raises(ValueError, match=r"fidelity must be .* got 90"):
        jp.optimize(werner_menu(), 90, 100)
    with pytest.raises(TypeError, match="optax optimiser"):
        jp.optimize(werner_menu(), 0.9, 100, optimizer="adam")


def test_a_bad_traced_infidelity_makes_its_element_infeasible(x64):
    def best(infidelity):
        found = jp.optimize(jp.dejmps(jp.werner(0.89)), 0.9, 100, infidelity)
        return found.plan.rate.sum(), found

    with pytest.warns(UserWarning, match="infidelity must be in"):
        derivatives, found = jax.grad(best, has_aux=True)(np.array([1e-7, 2.0]))
    assert (found.outputs.tolist(), found.plan.feasible.tolist()) == ([43, 0], [True, False])
    assert not derivatives.any()


@pytest.mark.slow
def test_inside_jit_and_vmap_in_the_accelerator_layout(x64, monkeypatch):
    def best(fidelity):
        return jp.optimize(werner_menu(fidelity), 0.9, 100)

    fidelities = np.array([0.4, 0.8, 0.89])
    expected = best(fidelities)
    infidelity = jp.infidelity(expected.plan, expected.outputs, 100)
    failure = jp.failure_probability(expected.plan, expected.outputs, 100)
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    found = jit(jax.vmap(best))(fidelities)
    for leaf, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(leaf, wanted, rtol=1e-6)
    np.testing.assert_allclose(found.infidelity, infidelity, rtol=1e-6)
    np.testing.assert_allclose(found.failure_probability, failure, rtol=1e-6)
