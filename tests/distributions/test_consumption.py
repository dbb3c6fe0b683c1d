import numpy as np
import pytest
import scipy.stats

import jaxpur as jp
from tests.compiling import jit
from tests.distributions import laws

SIZE = 256


@pytest.mark.parametrize("outputs", [0, 1, 2, 7, 40, 300])
def test_every_family_matches_its_power_series(outputs):
    cases = laws.cases()
    law = jp.consumption(cases.plan, outputs, SIZE)
    np.testing.assert_allclose(
        law, np.apply_along_axis(laws.power, -1, cases.laws, outputs), rtol=0, atol=2e-14
    )
    assert law.min() >= 0 and law.max() <= 1


def test_mass_beyond_the_size_does_not_wrap_round():
    menu = jp.dejmps(jp.werner([0.6, 0.8]), rounds=5)
    law = jp.consumption(jp.mix(menu, np.eye(6)[5]), 1, SIZE)
    np.testing.assert_allclose(law[0], laws.ladder_laws(menu.success[0], SIZE)[5], rtol=0, atol=1e-15)
    assert law[0].sum() == pytest.approx(0.570, abs=1e-3)


def test_mean_and_variance_are_the_closed_forms():
    menu = jp.dejmps(jp.werner([0.9, 0.95]), rounds=5)
    law = jp.consumption(jp.mix(menu, np.eye(6)[2]), 3, SIZE)
    s1, s2 = np.cumprod(menu.success, axis=-1).T[1:3]
    mean, variance = 4 / s2, 8 * (2 - s2 * (1 + 1 / s1)) / s2**2
    n = np.arange(SIZE)
    np.testing.assert_allclose(law @ n, 3 * mean, rtol=1e-11)
    np.testing.assert_allclose(law @ n**2 - (law @ n) ** 2, 3 * variance, rtol=1e-9)
    normal = jp.normal_consumption(jp.mix(menu, np.eye(6)[2]), 3)
    np.testing.assert_allclose([normal.mean, normal.variance], [3 * mean, 3 * variance], rtol=1e-13)


def test_normal_moments_include_the_choice_of_protocol():
    plan = jp.mix(jp.dejmps(jp.werner([0.9, 0.95]), rounds=5), [0.3, 0.2, 0.5, 0, 0, 0])
    n = np.arange(SIZE)
    for weights, success, mean, variance in zip(
        plan.weights, plan.menu.success, *jp.normal_consumption(plan, 3), strict=True
    ):
        law = laws.power(weights @ laws.ladder_laws(success, SIZE), 3)
        assert mean == pytest.approx(law @ n, rel=1e-12)
        assert variance == pytest.approx(law @ (n - mean) ** 2, rel=1e-12)


def test_long_laws_keep_the_documented_accuracy():
    size = 100_000
    inputs = np.array([1, 2, 2, 1, size // 3, 7]).reshape(-1, 1, 1)
    success = np.array([1, 0.77, 1 - 1e-6, 1e-5, 0.5, 0.01]).reshape(-1, 1, 1)
    outputs = np.ceil(size * success / inputs * [[1e-5], [0.1], [0.99], [2.5]])
    plan = jp.mix(jp.custom([0.9], inputs, success), [1.0])
    n = np.arange(size)
    expected = (n % inputs == 0) * scipy.stats.nbinom.pmf(n // inputs - outputs, outputs, success)
    np.testing.assert_allclose(jp.consumption(plan, outputs[..., 0], size), expected, rtol=0, atol=5e-11)


def test_infeasible_plans_never_finish():
    plan = jp.max_rate(jp.dejmps(jp.werner([0.4, 0.8]), rounds=5), fidelity=0.9)
    law = jp.consumption(plan, [[0], [2]], 100)
    np.testing.assert_array_equal(law[:, 0], [np.arange(100) == 0, np.zeros(100)])
    assert law[1, 1, 2] == pytest.approx(plan.weights[1, 0] ** 2)
    assert np.array(jp.normal_consumption(plan, 2))[:, 0].tolist() == [0, 0]


def test_traced_bad_values_spoil_only_their_element(x64):
    plan = jp.max_rate(jp.dejmps(jp.werner(0.8), rounds=2), fidelity=0.9)
    law = jit(lambda outputs: jp.consumption(plan, outputs, 9))(np.array([-1, 2.5, 1]))
    expected = np.asarray(plan.weights) @ laws.ladder_laws(np.asarray(plan.menu.success), 9)
    np.testing.assert_allclose(law, [np.zeros(9), np.zeros(9), expected], rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: jp.consumption(plan, 2.5, 10), "outputs must be a whole number"),
        (lambda plan: jp.consumption(plan, 1, 0), "size must be"),
        (lambda plan: jp.consumption(plan, 1, 2**27 + 1), "size must be"),
        (lambda plan: jp.consumption(plan, np.ones(10**5), 2**27), "GB of memory"),
        (lambda plan: jp.production(plan, 2**27), "pool must be"),
        (lambda plan: jp.production(plan, [3, 4]), "one number for the whole batch"),
        (lambda plan: jp.normal_consumption(plan, -1), "outputs must be"),
        (lambda plan: jp.simulate(plan, 2e12), "pool must be"),
        (lambda plan: jp.simulate(plan, 10, seed=0.5), "seed must be"),
        (lambda plan: jp.simulate(plan, np.ones(10**5), shots=2**27), "GB of memory"),
    ],
)
def test_limits(call, message):
    with pytest.raises(ValueError, match=message):
        call(jp.max_rate(jp.dejmps(jp.werner(0.8), rounds=2), fidelity=0.9))


def test_a_long_cost_table_counts_towards_the_memory(monkeypatch):
    monkeypatch.setattr("jaxpur._runtime.memory.available_memory", lambda: 1e9)
    menu = jp.custom([0.9], cost_distribution=np.eye(1, 10**6, 1))
    # Built by hand, since `mix` would compile for this table.
    plan = jp.Plan(menu, np.ones(1), *np.array([1.0, 0.9, 0.9]))
    for function, *arguments in [(jp.consumption, 10), (jp.production,), (jp.simulate,)]:
        with pytest.raises(ValueError, match=r"so long a cost_distribution.*GB of memory"):
            function(plan, 5, *arguments)


def test_hashing_is_refused():
    plan = jp.mix(jp.hashing(jp.dejmps(jp.werner(0.9), rounds=0)), [1.0])
    for function, *arguments in [
        (jp.consumption, 5),
        (jp.production,),
        (jp.normal_consumption,),
        (jp.simulate,),
    ]:
        with pytest.raises(ValueError, match="hashing"):
            function(plan, 5, *arguments)
