import functools
import itertools

import numpy as np
import pytest
from scipy import special, stats

import jaxpur as jp

PHI = np.array([1, 0, 0, 1]) / np.sqrt(2)


def werner_matrix(fidelity):
    return (4 * fidelity - 1) / 3 * np.outer(PHI, PHI) + (1 - fidelity) / 3 * np.eye(4)


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def cost_laws(success, size):
    """By summing over the number of attempts."""
    laws = [np.eye(size)[1]]
    for chance in success[1:]:
        attempt = np.convolve(laws[-1], laws[-1])[:size]
        law, tries = np.zeros(size), attempt
        for failures in range(size):
            law += chance * (1 - chance) ** failures * tries
            tries = np.convolve(tries, attempt)[:size]
        laws.append(law)
    return laws


@pytest.mark.parametrize("outputs", [1, 2, 3])
@pytest.mark.parametrize("target", [None, 0.84, 0.93], ids=["on", "above", "below"])
def test_infidelity_is_uhlmanns_on_the_full_density_matrix(outputs, target):
    menu, pool = jp.dejmps(jp.link("pauli", fidelity=0.78)), 5 * outputs + 2
    weights = np.array([0.25, 0.35, 0.4])
    plan = jp.mix(menu, np.pad(weights, (0, 14)), target)
    fidelities, laws = menu.fidelity[:3], cost_laws(menu.success[:3], pool + 1)
    survival = min(1, (plan.target - 0.25) / (weights @ fidelities - 0.25))
    states = [survival * werner_matrix(fidelity) + (1 - survival) * np.eye(4) / 4 for fidelity in fidelities]
    made = 0
    for picks in itertools.product(range(3), repeat=outputs):
        success = functools.reduce(np.convolve, [laws[k] for k in picks])[: pool + 1].sum()
        made += weights[list(picks)].prod() * success * functools.reduce(np.kron, [states[k] for k in picks])
    made += (1 - np.trace(made)) * functools.reduce(np.kron, [werner_matrix(0.5)] * outputs)
    wanted = root(functools.reduce(np.kron, [werner_matrix(plan.target)] * outputs))
    fidelity = np.trace(root(wanted @ made @ wanted)) ** 2
    np.testing.assert_allclose(jp.infidelity(plan, outputs, pool), 1 - fidelity, rtol=1e-9)
    np.testing.assert_allclose(
        jp.infidelity(plan, outputs, pool, True), 1 - fidelity ** (1 / outputs), rtol=1e-9
    )


@pytest.mark.parametrize("target", [0.88, 0.9])
@pytest.mark.parametrize("costly", [2300, 2700, 3000])
def test_per_pair_when_failure_is_almost_certain(costly, target):
    """With certain costs of 1 and 3, success is a bound on the number of costly outputs."""
    outputs, fidelities, weights = 6000, np.array([0.78, 0.98]), np.array([0.5, 0.5])
    plan = jp.mix(jp.custom(fidelities, inputs=[1, 3], success=[1.0, 1.0]), weights, target)
    bad, among_bad = np.arange(300, 1400)[:, None], np.arange(300)
    error = 1 - weights @ fidelities
    log_success = special.logsumexp(
        stats.binom.logpmf(among_bad, bad, weights[1] * (1 - fidelities[1]) / error)
        + stats.binom.logcdf(costly - among_bad, outputs - bad, weights[1] * fidelities[1] / (1 - error)),
        axis=1,
    )
    log_made, log_wanted = (stats.binom.logpmf(bad[:, 0], outputs, chance) for chance in (error, 1 - target))
    log_failed = stats.binom.logsf(costly, outputs, weights[1]) + stats.binom.logpmf(bad[:, 0], outputs, 0.5)
    loss = -2 * special.logsumexp((np.logaddexp(log_made + log_success, log_failed) + log_wanted) / 2)
    found = jp.infidelity(plan, outputs, outputs + 2 * costly, per_pair=True)
    np.testing.assert_allclose(found, -np.expm1(-loss / outputs), rtol=1e-7)


def test_per_pair_on_the_largest_pool():
    """For one round the loss is -log Pr(success), and a binomial tail is a short geometric-like sum."""
    menu, pool, epsilon = jp.dejmps(jp.werner(0.8)), 10**12, 1e-7
    outputs = int(jp.max_outputs(jp.mix(menu, np.eye(17)[1]), pool, epsilon, per_pair=True))
    tries, chance = pool // 2, menu.success[1]

    def loss(count):
        more = np.arange(count, count + 200_000)
        series = 1 + np.cumprod((tries - more) / (more + 1) * chance / (1 - chance)).sum()
        gap, rest = count - tries * chance, tries - count
        divergence = count * np.log1p(gap / (tries * chance)) + rest * np.log1p(-gap / (tries * (1 - chance)))
        return divergence + np.log(2 * np.pi * count * rest / tries) / 2 - np.log(series)

    assert loss(outputs) <= -outputs * np.log1p(-epsilon) < loss(outputs + 1)


@pytest.mark.parametrize("per_pair", [False, True])
def test_min_pool_inverts_max_outputs(per_pair):
    plan = jp.max_rate(jp.dejmps(jp.link("amplitude_damping", fidelity=np.array([[0.7], [0.85]]))), 0.9)
    outputs = np.array([1, 2, 17, 1000, 10**6, 10**10])
    pools = jp.min_pool(plan, outputs, per_pair=per_pair)
    assert (jp.max_outputs(plan, pools, per_pair=per_pair) >= outputs).all()
    assert (jp.max_outputs(plan, pools - 1, per_pair=per_pair) < outputs).all()


def test_min_pool_beyond_the_limit_or_beyond_the_plan():
    menu = jp.dejmps(jp.werner(0.8))
    with pytest.raises(ValueError, match="at index 1 need a pool beyond the limit"):
        jp.min_pool(jp.max_rate(menu, 0.9), [10, 5e11])
    assert jp.min_pool(jp.mix(menu, np.eye(17)[1], target=0.9), 10) == -1


def test_joint_success_of_a_certain_cost_beside_one_that_cannot_fit():
    weights = 0.55 * np.eye(17)[0] + 0.45 * np.eye(17)[7]
    found = jp.joint_success(jp.mix(jp.dejmps(jp.werner([[0.6], [0.77]])), weights), 1, [1, 6, 9])
    np.testing.assert_allclose(found, np.broadcast_to(0.55 * np.eye(17)[0], found.shape), rtol=1e-12)


@pytest.mark.parametrize("method", ["markov", "iterative"])
def test_joint_success_agrees_with_the_papers_methods(method):
    plan = jp.max_rate(jp.dejmps(jp.link("pauli", fidelity=0.75), rounds=3), 0.9)
    outputs, pools = np.array([0, 1, 4, 9, 30]), np.array([5, 3, 41, 60, 20])
    np.testing.assert_allclose(
        jp.joint_success(plan, outputs, pools), jp.joint_success(plan, outputs, pools, method), rtol=1e-9
    )


def test_a_count_that_may_not_be_the_best_comes_with_a_warning():
    menu = jp.custom([[0.6, 0.5], [0.5071, 0.4948]], inputs=[1, 47], success=[1, 1])
    plan = jp.mix(menu, [0.676, 0.324])
    # A costly output below 1/2 is better lost, so two outputs are nearer to the target than one.
    one, two = jp.infidelity(plan[1], [1, 2], 3)
    assert two < 1e-7 < one
    for count in (jp.output_bounds, jp.max_outputs, jp.min_pool):
        with pytest.warns(UserWarning, match="plan at index 1 uses a protocol") as caught:
            count(plan, 3)
        assert caught[0].filename == __file__


def test_a_count_that_the_shortfall_alone_limits_has_a_pool():
    targets = 0.9 + np.linspace(1, 2, 24) * 2e-7
    plan = jp.mix(jp.custom([0.9], inputs=[2], success=[0.8]), [1.0], targets)
    outputs = jp.max_outputs(plan, 1e12, 0.0245)
    angles = np.arcsin(np.sqrt(0.1)) - np.arcsin(np.sqrt(1 - targets))
    np.testing.assert_allclose(outputs, -np.log1p(-0.0245) / angles**2, rtol=1e-8)
    assert (jp.infidelity(plan, outputs, 1e12) <= 0.0245).all()
    assert (jp.infidelity(plan, outputs + 1, 1e12) > 0.0245).all()
    np.testing.assert_allclose(jp.min_pool(plan, outputs, 0.0245), 2.5 * outputs, rtol=1e-4)
