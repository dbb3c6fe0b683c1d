import numpy as np
import pytest
import scipy.stats

import jaxpur as jp
from tests.distributions import laws


@pytest.mark.parametrize("pool", [0, 1, 2, 41, 255])
def test_every_family_matches_its_power_series(pool):
    cases = laws.cases()
    law = jp.production(cases.plan, pool)
    np.testing.assert_allclose(
        law, np.apply_along_axis(laws.outputs_law, -1, cases.laws, pool), rtol=0, atol=1e-13
    )
    assert law.min() >= 0 and law.max() <= 1


@pytest.mark.parametrize("pool", [4, 7, 100, 201])
def test_two_rounds_have_the_closed_form_mean(pool):
    plan = laws.cases().plan[:1, :3]
    t1, t2 = plan.menu.success[0, 0, 1:3]
    mean = t2 * (2 * (pool // 2) * t1 + (1 - 2 * t1) ** (pool // 2) - 1) / 4
    assert jp.production(plan, pool)[0, 2] @ np.arange(pool + 1) == pytest.approx(mean, rel=1e-12)


def test_consumption_is_the_growth_of_production():
    plan, outputs = laws.cases().plan, 5
    reached = np.stack([jp.production(plan, pool)[..., outputs:].sum(-1) for pool in range(24, 30)], -1)
    np.testing.assert_allclose(
        jp.consumption(plan, outputs, 30)[..., 25:], np.diff(reached), rtol=0, atol=1e-13
    )


def test_large_pools_keep_the_documented_accuracy():
    pool = 100_001
    made = np.arange(pool + 1)

    def production(inputs, success, second_weight):
        menu = jp.custom([0.9, 0.9], inputs=inputs, success=success)
        return jp.production(jp.mix(menu, [1 - second_weight, second_weight]), pool)

    for inputs, success in [(1, 1), (2, 0.77), (2, 1 - 1e-6), (1, 1e-5), (pool // 3, 0.5), (10**12, 1)]:
        expected = scipy.stats.binom.pmf(made, pool // inputs, success)
        np.testing.assert_allclose(production([inputs, 1], [success, 1], 0), expected, rtol=0, atol=5e-11)
    # A rare and costly protocol spreads the outputs widely, and keeps the whole circle in play.
    for cheap, costly, weight in [(1, 9000, 1e-5), (3, 30_001, 1e-9), (1, 10**6, 1e-4), (2, 700, 0.01)]:
        m = np.arange(pool + 2)
        at_least = scipy.stats.binom.cdf((pool - cheap * m) // (costly - cheap), m, weight)
        law = production([cheap, costly], [1, 1], weight)
        np.testing.assert_allclose(law, -np.diff(at_least), rtol=0, atol=5e-11)


def test_deep_and_infeasible_plans():
    # Each round halves the pairs and keeps a binomial number of them.
    pool = 2000
    menu = jp.dejmps(jp.werner([0.4, 0.56, 0.9]))
    plan = jp.uninterpolated(menu, fidelity=0.95)
    law = jp.production(plan, pool)
    made = np.arange(pool + 1)
    np.testing.assert_array_equal(law[0], made == 0)
    for element in 1, 2:
        expected = (made == pool) * 1.0
        for success in menu.success[element, 1 : plan.weights[element].argmax() + 1]:
            held = np.flatnonzero(expected)
            expected = scipy.stats.binom.pmf(made[:, None], held // 2, success) @ expected[held]
        np.testing.assert_allclose(law[element], expected, rtol=0, atol=1e-13)
