import jax
import mpmath
import numpy as np

import jaxpur as jp
from tests.compiling import jit


def entanglement(fidelity):
    f = mpmath.mpf(fidelity)
    return 1 + sum(p * mpmath.log(p, 2) for p in (f, 1 - f) if p)


def test_the_bound_keeps_its_digits_from_one_half_to_one():
    values = np.array([0.5 + 1e-12, 0.5001, 0.6, 0.75, 0.9, 1 - 1e-9, 1])
    with mpmath.workdps(60):
        expected = [[float(entanglement(have) / entanglement(want)) for want in values] for have in values]
    np.testing.assert_allclose(jp.rate_bound(jp.werner(values[:, None]), values), expected, rtol=1e-13)


def test_only_the_largest_weight_counts():
    bound = jp.rate_bound(jp.pauli(py=[0.8, 0.2, 0.5, 0.4], px=[0.1, 0, 0.2, 0.3]), 0.9)
    np.testing.assert_allclose(bound, float(entanglement(0.8) / entanglement(0.9)) * np.array([1, 1, 0, 0]))


def test_no_plan_beats_the_bound():
    rng = np.random.default_rng(0)
    link, targets = jp.pauli(*rng.dirichlet([0.4] * 4, 200).T[:3]), rng.uniform(0.51, 1, 200)
    assert (jp.max_rate(jp.dejmps(link), targets).rate <= jp.rate_bound(link, targets)).all()


def test_derivative_and_bad_traced_values(x64):
    derivative = jit(jax.vmap(jax.grad(lambda have, want: jp.rate_bound(jp.werner(have), want))))
    found = derivative(np.array([0.8, 0.6, 0.4, np.nan, 0.8]), np.array([0.9, 1, 0.9, 0.9, 0.3]))
    np.testing.assert_allclose(found, [2 / float(entanglement(0.9)), np.log2(1.5), 0, 0, 0], rtol=1e-13)
