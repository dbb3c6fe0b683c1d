"""Schedules against exhaustion, the binomial law, sampling and finite differences."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpur as jp
from tests.reference import columns, menus, rows
from tests.schedules.brute_force import Runs, random_case

MENU = jp.dejmps(jp.werner(0.8))


def test_floors_on_dejmps_rounds():
    table = rows("schedules")
    wanted = columns(table)
    best = jp.schedule(menus(table), wanted["target"], wanted["pool"], wanted["failure"])
    assert (best.outputs >= wanted["dejmps_at_least"]).all()
    assert (best.outputs == best.runs.sum(axis=1)).all()
    assert (best.fidelity >= wanted["target"]).all() and (best.failure_probability <= wanted["failure"]).all()


@pytest.mark.parametrize("row", rows("schedules"), ids=lambda row: f"{row['link_fidelity']}-{row['failure']}")
def test_floors_on_codes(row):
    menu = jp.search_codes(jp.link(row["channel"], row["link_fidelity"]), row["target"])
    best = jp.schedule(menu, row["target"], row["pool"], row["failure"])
    assert best.outputs == best.runs @ menu.outputs >= row["codes_at_least"]
    assert best.fidelity == pytest.approx(
        (best.runs * menu.outputs) @ menu.fidelity / best.outputs, abs=1e-14
    )
    assert best.fidelity >= row["target"] and best.failure_probability <= row["failure"]


@pytest.mark.parametrize(
    ("index", "codes"), [*((i, False) for i in range(0, 24, 2)), (31, True), (79, True), (205, True)]
)
def test_no_schedule_does_better_on_a_small_pool(index, codes):
    menu, target, pool, failure = random_case(np.random.default_rng([0, index]), codes)
    best, runs = jp.schedule(menu, target, pool, failure), Runs(menu, target, pool, failure)
    assert best.failure_probability == pytest.approx(runs.risk(best.runs), rel=1e-8, abs=0)
    assert best.failure_probability <= failure and runs.surplus @ best.runs >= 0
    assert best.outputs >= runs.most_of_any(2 if codes else 9)


def test_the_least_pool_is_the_inverse():
    outputs = np.array([1, 2, 47, 1000, 10**8])
    least = jp.schedule(MENU, 0.9, outputs=outputs, failure=0.01)
    assert (least.outputs == outputs).all() and (least.failure_probability <= 0.01).all()
    enough, too_few = (jp.schedule(MENU, 0.9, least.pool - less, 0.01).outputs for less in (0, 1))
    assert (enough >= outputs).all() and (too_few < outputs).all()


def test_the_two_questions_agree_on_blocks():
    menu = jp.search_codes(jp.werner(0.99), 0.999)
    pools, failures = np.array([6465, 6465]), np.array([1e-7, 0.01])
    most = jp.schedule(menu, 0.999, pools, failures)
    least = jp.schedule(menu, 0.999, failure=failures, outputs=most.outputs)
    assert (most.outputs >= [4402, 4634]).all() and (least.pool <= pools).all()
    assert (least.runs @ menu.outputs >= most.outputs).all() and (least.fidelity >= 0.999).all()
    assert (least.failure_probability <= failures).all()


@pytest.mark.parametrize("failure", [1e-30, 1e-7, 0.5, 0.99])
def test_one_protocol_follows_the_binomial_law_on_any_pool(failure):
    menu = jp.dejmps(jp.werner(0.8))
    pools = np.array([1e3, 1e6, 1e12])
    best = jp.schedule(menu, menu.fidelity[1], pools, failure)
    only = best.runs[:, 1] == best.outputs
    # The pool holds N / 2 tries. A mix of two other rounds can only beat them.
    risk, one_more = (stats.binom.cdf(best.outputs - less, pools / 2, menu.success[1]) for less in (1, 0))
    assert (one_more > failure).all()
    np.testing.assert_allclose(best.failure_probability[only], risk[only], rtol=1e-7)
    single = jp.schedule(jp.dejmps(jp.werner(0.8), rounds=1), menu.fidelity[1], pools, failure)
    risk, one_more = (stats.binom.cdf(single.outputs - less, pools / 2, menu.success[1]) for less in (1, 0))
    np.testing.assert_allclose(single.failure_probability, risk, rtol=1e-7)
    assert (risk <= failure).all() and (one_more > failure).all()


TABLES = jp.custom([0.85, 0.95], cost_distribution=[[0, 0.7, 0.3, 0, 0, 0], [0, 0, 0, 0.5, 0, 0.5]])


@pytest.mark.parametrize(
    "menu", [jp.code(jp.dejmps(jp.werner(0.9), 1), ["XXXX", "ZZZZ"]), TABLES], ids=["code", "tables"]
)
def test_sampling_runs_out_as_often_as_promised(menu):
    best = jp.schedule(menu, 0.92, 200, failure=0.3)
    assert best.failure_probability == pytest.approx(Runs(menu, 0.92, 200, 0.3).risk(best.runs), rel=1e-8)
    made = jp.simulate(best, shots=20_000)
    assert made.max() == best.outputs and made.min() > best.outputs / 2
    assert stats.binomtest((made < best.outputs).sum(), made.size, best.failure_probability).pvalue > 1e-4
    assert (jp.simulate(best, 10_000, shots=20_000) == best.outputs).all()


@pytest.mark.slow
def test_transformations_and_gradients_in_the_accelerator_layout(x64, monkeypatch):
    def risk(fidelity):
        best = jp.schedule(jp.dejmps(jp.werner(fidelity), rounds=3), 0.9, 301, 0.01)
        return best.failure_probability, best.runs

    fidelities = np.array([0.8, 0.85, 2.0])
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    found = jax.jit(jax.vmap(jax.value_and_grad(risk, has_aux=True)))(fidelities)
    monkeypatch.setenv("JAXPUR_LAYOUT", "cpu")
    (value, runs), derivative = jax.tree.map(np.asarray, found)
    assert not runs[2].any() and value[2] == derivative[2] == 0
    for i, fidelity in enumerate(fidelities[:2]):
        plain = jp.schedule(jp.dejmps(jp.werner(fidelity)), 0.9, 301, 0.01)
        np.testing.assert_array_equal(plain.runs[:4], runs[i])
        with jax.enable_x64(False):
            above, below = (
                Runs(jp.dejmps(jp.werner(fidelity + step)), 0.9, 301, 1e-300).risk(np.asarray(plain.runs))
                for step in (1e-6, -1e-6)
            )
        assert value[i] == pytest.approx(float(plain.failure_probability), rel=1e-8)
        assert derivative[i] == pytest.approx((above - below) / 2e-6, rel=1e-6)


def test_a_cheap_table_with_a_rare_vast_cost_does_not_hide_a_safe_protocol():
    costs = np.zeros((2, 401))
    costs[0, [2, 400]], costs[1, 10] = (0.999, 0.001), 1
    assert jp.schedule(jp.custom([0.95, 0.95], cost_distribution=costs), 0.9, 301).runs.tolist() == [0, 30]


def test_one_output_with_the_least_risk_from_a_step_that_seldom_succeeds():
    best = jp.schedule(jp.custom([0.95], inputs=[1], success=[0.1]), 0.9, outputs=1, failure=1e-30)
    assert best.pool == np.ceil(np.log(1e-30) / np.log(0.9))


def test_batches_broadcast_and_say_what_is_wrong():
    best = jp.schedule(jp.dejmps(jp.werner([[0.8], [0.45], [0.95]])), 0.9, pool=[0, 3, 301])
    assert best.shape == (3, 3) and best.runs.shape == (3, 3, 17)
    np.testing.assert_array_equal(best.outputs, [[0, 0, 32], [0, 0, 0], [0, 3, 301]])
    np.testing.assert_array_equal(best.feasible, best.outputs > 0)
    assert "3 raw pairs are too few" in repr(best[0, 1]) and "out of reach" in repr(best[1, 2])
    assert (
        repr(best[2, 1])
        == "Schedule(3 × raw pairs: 3 outputs from 3 raw pairs, fidelity 0.95, failure 0, 1 memory)"
    )
    assert "13 × one DEJMPS round, 19 × two DEJMPS rounds" in best._repr_html_()
    least = jp.schedule(jp.dejmps(jp.werner([0.8, 0.45])), 0.9, outputs=[[0], [5]])
    assert least.pool[0].tolist() == [0, 0] and least.pool[1, 1] == -1
    assert least.feasible.tolist() == [[True, False]] * 2
    assert jp.schedule(jp.dejmps(jp.werner(np.empty(0))), 0.9, 10).runs.shape == (0, 17)


def test_hashing_and_blocks_that_feed_a_step_are_left_out():
    rounds = jp.dejmps(jp.werner(0.95), rounds=0)
    twice = jp.code(jp.code(rounds, ["XXXX", "ZZZZ"]), ["XXXX", "ZZZZ"])
    best = jp.schedule(jp.join(rounds, twice, jp.hashing(rounds)), 0.96, 1000)
    assert not best.feasible and "a schedule leaves them out" in repr(best)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of pool and outputs and deadline"),
        ({"pool": 10, "outputs": 1}, "exactly one"),
        ({"pool": 2.5}, "pool must be a whole number"),
        ({"pool": 10, "failure": 0}, "failure must be in"),
        ({"deadline": 1.0}, "needs a menu with a timing"),
        ({"outputs": 1e12}, "beyond the limit"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jp.schedule(MENU, 0.9, **arguments)
