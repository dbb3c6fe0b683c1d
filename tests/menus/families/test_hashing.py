import jax
import numpy as np
import pytest
from scipy import stats

import jaxpur as jp
from tests.compiling import jit
from tests.menus import circuits


def test_the_yield_follows_the_entropy_of_the_simulated_output():
    link = circuits.random_links(4, 1, 0.7, 0.75)[0]
    families = ("dejmps", "bbpssw", "pumping", "double_selection")
    menu = jp.hashing(jp.join(*(getattr(jp, family)(link, 3, 0.004, 0.01) for family in families)))
    expected = [
        max(0, 1 - stats.entropy(np.linalg.eigvalsh(rho), base=2)) / cost
        for family in families
        for rho, _, cost in circuits.climb(family, link, 3, 0.004, 0.01)
    ]
    assert 0 < np.count_nonzero(expected) < len(expected)
    np.testing.assert_allclose(menu.rate, expected, rtol=1e-11)
    np.testing.assert_array_equal(menu.fidelity, 1)


def test_werner_states_yield_only_above_the_threshold():
    fidelity = np.array([0.25, 0.81071, 0.81072, 1])
    for menu in (jp.dejmps(jp.werner(fidelity), 0), jp.custom(fidelity[:, None], 1, 1)):
        rate = jp.hashing(menu).rate[:, 0]
        assert rate[0] == rate[1] == 0 < rate[2] < 1e-4 < rate[3] == 1


def test_hashing_lifts_the_rate_of_a_good_link():
    menu = jp.dejmps(jp.werner(0.89))
    plan = jp.max_rate(jp.join(menu, jp.hashing(menu)), 0.9)
    assert jp.max_rate(menu, 0.9).rate == pytest.approx(0.685, abs=5e-4)
    assert plan.rate == pytest.approx(0.8416, abs=5e-5)
    assert "raw pairs then hashing" in repr(plan)
    with pytest.raises(ValueError, match="hashing"):
        jp.failure_probability(plan, outputs=10, pool=100)


def test_no_yield_is_out_of_reach():
    raw = jp.dejmps(jp.dephasing(0.5), 0)
    menu = jp.hashing(raw)
    assert menu.cost[0] == np.inf
    assert "hashing yields nothing" in repr(jp.max_rate(jp.join(raw, menu), 0.9))
    assert jp.hashing(menu).rate[0] == 0


def test_gradients_are_right_beside_empty_weights_and_no_yield(x64):
    def rate(p):
        return jp.max_rate(jp.hashing(jp.dejmps(jp.dephasing(p), 0)), 0.9).rate.sum()

    np.testing.assert_allclose(jit(jax.grad(rate))(np.array([0.1, 0.5])), [np.log2(0.1 / 0.9), 0])
