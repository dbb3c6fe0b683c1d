import copy
import dataclasses
import logging
import pickle

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime.batching import map_batch

FIDELITIES = np.linspace(0.6, 0.85, 24).reshape(2, 3, 4)
INDICES = [1, -1, (0, 2, 3), np.s_[:, 1], np.s_[..., 0], np.s_[None, ::-1], [1, 1, 0], [], ()]
INDICES += [FIDELITIES > 0.7, np.s_[[0, 1], :, [3, 2]], np.s_[..., [True, False, True, True]]]


def plan_for(fidelity, target=0.9):
    return jp.max_rate(jp.dejmps(jp.werner(fidelity)), target)


@pytest.mark.parametrize("index", INDICES, ids=range(len(INDICES)))
def test_indexing_picks_batch_elements_as_numpy_does(index):
    picked, expected = plan_for(FIDELITIES)[index], plan_for(FIDELITIES[index])
    assert picked.shape == picked.menu.shape == np.shape(FIDELITIES[index])
    np.testing.assert_array_equal(jp.werner(FIDELITIES)[index].fidelity, FIDELITIES[index])
    np.testing.assert_allclose(picked.weights, expected.weights, rtol=1e-12)
    np.testing.assert_allclose(picked.menu.cost, expected.menu.cost, rtol=1e-12)


@pytest.mark.parametrize("index", [2, (0, 0, 0, 0), 0.5, "rate"])
def test_an_index_never_reaches_past_the_batch(index, x64):
    with pytest.raises(IndexError, match="picks elements of its batch"):
        jp.werner(FIDELITIES)[index]


def test_indexing_under_jit(x64):
    picked = jax.jit(lambda link, i: link[i][[2, 0], 1:].fidelity)(jp.werner(FIDELITIES), 1)
    np.testing.assert_array_equal(picked, FIDELITIES[1][[2, 0], 1:])


def test_length_and_iteration():
    assert [one.fidelity for one in jp.werner([0.7, 0.8])] == [0.7, 0.8]
    with pytest.raises(TypeError, match="not a batch"):
        list(jp.werner(0.8))


def test_nothing_can_be_changed():
    given = np.array([0.7, 0.8])
    link = jp.werner(given)
    given[0] = 0.1
    assert link.fidelity[0] == 0.7
    plan = jp.max_rate(jp.dejmps(link), 0.9)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.rate = 1
    for each in (link, plan, plan[[0]], copy.deepcopy(plan), pickle.loads(pickle.dumps(plan))):
        assert not any(leaf.flags.writeable for leaf in jax.tree.leaves(each))


def test_arguments_broadcast():
    fidelities, targets, errors = [[[0.7]], [[0.8]]], [[0.85], [0.9], [0.95]], [0, 0.001]
    plan = jp.max_rate(jp.dejmps(jp.werner(fidelities), gate_error=errors), targets)
    assert plan.shape == (2, 3, 2) and plan.weights.shape == (2, 3, 2, 17)
    for i, j, k in np.ndindex(plan.shape):
        alone = jp.max_rate(jp.dejmps(jp.werner(fidelities[i][0][0]), gate_error=errors[k]), targets[j][0])
        assert plan.rate[i, j, k] == pytest.approx(alone.rate, rel=1e-13)


def test_a_batch_of_several_chunks_keeps_its_order():
    fidelities = np.linspace(0.55, 0.95, 700)
    pieces = [plan_for(piece).rate for piece in np.split(fidelities, 7)]
    np.testing.assert_array_equal(plan_for(fidelities).rate, np.concatenate(pieces))


def test_a_core_may_return_a_frozen_object_from_several_chunks(x64):
    links = jp.werner(np.linspace(0.55, 0.95, 700))
    np.testing.assert_array_equal(map_batch(lambda link: link, {"link": links}).fidelity, links.fidelity)


@pytest.mark.parametrize("shape", [(0,), (3, 0)])
def test_empty_batches(shape):
    link = jp.werner(np.zeros(shape))
    menu = jp.dejmps(link)
    for plan in (jp.max_rate(menu, 0.9), jp.max_fidelity(menu, 0.1), jp.mix(menu, np.eye(17)[0])):
        assert plan.rate.shape == plan.feasible.shape == shape and plan.weights.shape == (*shape, 17)
    assert jp.rounds_needed(link, 0.9).shape == jp.rate_bound(link, 0.9).shape == shape
    for each in (link, menu, plan):
        assert str(shape) in repr(each) and "<td>" not in each._repr_html_()


def test_objects_pass_through_transformations(x64):
    plan = plan_for([0.7, 0.8])
    again = jax.jit(jax.vmap(lambda one: one))(plan)
    assert repr(again[1]) == repr(plan[1])
    slopes = jax.grad(lambda link: link.fidelity.sum())(jp.werner([0.7, 0.8]))
    np.testing.assert_array_equal([slopes.phi_plus, slopes.psi_plus], [[1, 1], [0, 0]])


def test_new_values_and_nearby_sizes_compile_nothing(caplog, monkeypatch, on_jax):
    # On a device, cutting a result to a new size is itself a small kernel.
    monkeypatch.setenv("JAXPUR_LAYOUT", "cpu")

    def work(fidelity, target):
        plan = plan_for(fidelity, target)
        link = jp.from_density_matrix(np.multiply.outer(np.ones_like(fidelity), np.eye(4) / 4))
        return repr(plan), plan[...].menu.cost, jp.rate_bound(link, target), jp.rounds_needed(link, target)

    work(0.8, 0.9), work([0.8, 0.7], 0.9)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        work(np.float32(0.7), 0.95), work(1, 1), work(np.linspace(0.6, 0.9, 77), 0.99), work(FIDELITIES, 0.8)
        assert not caplog.records
        jax.jit(lambda x: x)(1)
    assert caplog.records
