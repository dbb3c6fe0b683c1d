import jax
import numpy as np
import pytest
import scipy.stats

import jaxpur as jp
from jaxpur._distributions.variates import binomial, gamma
from tests.compiling import jit
from tests.distributions import laws
from tests.pool.oracle import Oracle, tables

# Each test makes under a hundred comparisons, with a fixed seed.
LEAST_P_VALUE = 1e-5


def fit(counts, probabilities):
    """The p-value of a chi-squared test, with the rare bins pooled."""
    assert counts[probabilities < 1e-12].sum() == 0
    expected = probabilities * counts.sum()
    rare = expected < 10
    observed, expected = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    # A floor on the pooled bin keeps one stray shot from deciding the test.
    return scipy.stats.chi2.sf(
        np.sum((observed - expected) ** 2 / np.maximum(expected, 5)), max(len(expected) - 1, 1)
    )


def fit_large(sample, law):
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 40)))
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    return fit(counts, np.diff(law.cdf(edges), prepend=0, append=1))


@pytest.mark.parametrize("pool", [9, 101])
def test_every_family_follows_its_cost_law(pool):
    cases = laws.cases()
    made = jp.simulate(cases.plan, pool, shots=2000, seed=pool)
    assert made.dtype == np.int64 and made.shape == (*cases.plan.shape, 2000)
    for index in np.ndindex(cases.plan.shape):
        counts = np.bincount(made[index], minlength=pool + 1)
        assert fit(counts, laws.outputs_law(cases.laws[index], pool)) > LEAST_P_VALUE, index


def test_huge_pools():
    plan, pool = laws.cases().plan[0], 10**12
    made = jp.simulate(plan, pool, shots=500)
    assert (made[0] == pool).all()
    assert fit_large(made[1], scipy.stats.binom(pool // 2, plan.menu.success[0, 1])) > LEAST_P_VALUE
    # The central limit theorem for renewals, which holds to a part in a million here.
    mean, variance = jp.normal_consumption(plan, 1)
    for index in np.flatnonzero(variance > 0):
        limit = scipy.stats.norm(pool / mean[index], np.sqrt(pool * variance[index] / mean[index] ** 3))
        assert fit_large(made[index], limit) > LEAST_P_VALUE, index


def test_seeds_and_batches():
    plan = laws.cases().plan[0, 2]
    made = jp.simulate(plan, [0, 10**6, 10**6], shots=600, seed=2**40)
    np.testing.assert_array_equal(made, jp.simulate(plan, [0, 10**6, 10**6], shots=600, seed=2**40))
    assert not made[0].any()
    others = [made[1, 256:512], made[2, :256], jp.simulate(plan, [0, 10**6], shots=256, seed=0)[1]]
    assert all(abs(np.corrcoef(made[1, :256], other)[0, 1]) < 0.3 for other in others)


def test_deep_rare_and_infeasible_under_jit(x64):
    menu = jp.dejmps(jp.werner(0.8), rounds=40, gate_error=0.02)
    rounds = np.eye(41)
    weights = np.array([rounds[30], (1 - 1e-9) * rounds[0] + 1e-9 * rounds[40], 0 * rounds[0]])
    run = jit(lambda weights, seed: jp.simulate(jp.mix(menu, weights), 1e12, 2000, seed), optimised=True)
    deep, rare, infeasible = np.asarray(run(weights, 1))
    mean, variance = float(menu.cost[30]), float(menu.variance[30])
    # The renewal function, to terms that vanish for many outputs.
    expected = 1e12 / mean + (variance / mean**2 - 1) / 2
    assert deep.mean() == pytest.approx(expected, abs=4 * deep.std() / np.sqrt(2000))
    # Forty rounds never fit, so the run ends when they are first drawn.
    assert fit_large(rare, scipy.stats.geom(1e-9, loc=-1)) > LEAST_P_VALUE
    assert not infeasible.any()


def test_variates_are_exact_at_any_count(x64):
    trials = np.array([1, 30, 21, 60, 1e4, 1e12, 1e12, 1e14, 40 * 2.0**60])
    chance = np.array([0.5, 0.3, 0.5, 0.8, 0.002, 0.4, 3e-12, 0.999, 2.0**-60])
    shapes = np.array([1, 2, 3, 9, 100, 1e4, 1e8, 1e12, 1e14])
    ones = np.ones(50_000)

    def draw(key, trials, chance, shape):
        return binomial(key, trials * ones, chance), gamma(key, shape * ones)

    keys = jax.random.split(jax.random.key(0), len(trials))
    counts, times = np.asarray(jit(jax.vmap(draw), optimised=True)(keys, trials, chance, shapes))
    for sample, n, p in zip(counts, trials, chance, strict=True):
        law = scipy.stats.poisson(n * p) if n > 2**53 else scipy.stats.binom(int(n), p)
        assert fit_large(sample, law) > LEAST_P_VALUE, (n, p)
    for sample, shape in zip(times, shapes, strict=True):
        assert fit_large(sample, scipy.stats.gamma(shape)) > LEAST_P_VALUE, shape


def test_searched_trees_follow_their_cost_law():
    menu = jp.search(jp.link("amplitude_damping", fidelity=0.75), 0.9, gate_error=0.002)
    plan, pool = jp.max_rate(menu, 0.9), 60
    oracle = Oracle(tables(menu[None])[0], plan.weights, plan.target, pool)
    law = np.diff([float(oracle.failure(outputs)) for outputs in range(pool + 2)])
    assert fit(np.bincount(jp.simulate(plan, pool, shots=2000), minlength=pool + 1), law) > LEAST_P_VALUE
