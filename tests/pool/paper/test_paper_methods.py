import jax
import numpy as np
import pytest

import jaxpur as jp
from tests.distributions import laws

METHODS = ["markov", "iterative"]


@pytest.mark.parametrize("method", METHODS)
def test_every_family_matches_its_power_series(method):
    cases = laws.cases()
    outputs, pools = np.array([(1, 1), (1, 30), (2, 9), (7, 255), (30, 254), (16, 40), (6, 5), (1, 0)]).T
    joint = jp.joint_success(cases.plan, outputs[:, None, None], pools[:, None, None], method=method)
    for result, count, pool in zip(joint, outputs, pools, strict=True):
        earlier = np.apply_along_axis(laws.power, -1, cases.laws, count - 1)[..., None, : pool + 1]
        last = np.cumsum(cases.weighted, axis=-1)[..., pool::-1]
        np.testing.assert_allclose(result, np.sum(earlier * last, axis=-1), rtol=1e-12, atol=0)


def test_the_three_methods_agree_on_searched_trees():
    # The wiring differs between the links, and the first is out of reach.
    link = jp.link("amplitude_damping", fidelity=[0.3, 0.7, 0.85])
    plan = jp.max_rate(jp.search(link, fidelity=0.9), fidelity=0.9)
    outputs = [[0], [20], [60]]
    markov, iterative, fast = (
        jp.joint_success(plan, outputs, 301, method=name) for name in [*METHODS, "auto"]
    )
    np.testing.assert_array_equal(markov[0], plan.weights)
    assert not markov[:, 0].any() and markov[1:, 1:].sum(axis=-1).all()
    np.testing.assert_allclose(iterative, markov, rtol=1e-12)
    np.testing.assert_allclose(fast, markov, rtol=1e-7)
    tails = np.cumsum(jp.production(plan, 301)[:, ::-1], axis=-1)[:, ::-1]
    np.testing.assert_allclose(tails[:, [20, 60]].T, markov[1:].sum(axis=-1), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("method", "rounds", "outputs", "pool", "message"),
    [
        ("markov", 2, 1, [10, 1e12], "the pool to 100000; got 1e.12 at index 1"),
        ("markov", 15, 1, 1e5, "the stages"),
        ("markov", 13, 1e4, 1e4, "outputs × stages to"),
        ("markov", 2, 5e4, 1e5, "outputs × stages × pool"),
        ("iterative", 2, 1, 1e5, "the pool"),
        ("iterative", 2, 1e4, 3e4, "outputs × pool²"),
    ],
)
def test_limits(method, rounds, outputs, pool, message):
    plan = jp.mix(jp.dejmps(jp.werner([0.8, 0.9])), np.eye(17)[rounds])
    with pytest.raises(ValueError, match=message):
        jp.joint_success(plan, outputs, pool, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_traced_input_is_refused(method, x64):
    plan = jp.mix(jp.dejmps(jp.werner([0.8, 0.9])), np.eye(17)[2])
    with pytest.raises(ValueError, match="cannot run inside jit"):
        jax.jit(lambda pool: jp.joint_success(plan, 1, pool, method=method))(10.0)
