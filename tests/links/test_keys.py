import itertools

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._links.link import BELL_NAMES, BELL_STATES

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def h(p):
    return -p * np.log2(p) - (1 - p) * np.log2(1 - p)


def test_fractions_match_those_of_the_density_matrix():
    weights = np.random.default_rng(0).dirichlet([8, 0.4, 0.4, 0.4], 40)
    weights = np.random.default_rng(1).permuted(weights, axis=1)
    link = jp.bell_diagonal(**dict(zip(BELL_NAMES, weights.T, strict=True)))
    rho = np.einsum("ik,nk,jk->nij", BELL_STATES, weights, BELL_STATES)
    errors = [(1 - np.einsum("nij,ji->n", rho, np.kron(p, p)).real) / 2 for p in PAULIS]
    bb84 = np.max([1 - h(a) - h(b) for a, b in itertools.combinations(errors, 2)], axis=0)
    assert (bb84 < 0).any()
    np.testing.assert_allclose(jp.key_fraction(link), bb84.clip(0), atol=1e-13)
    six = 1 + np.sum(weights * np.log2(weights), axis=1)
    np.testing.assert_allclose(jp.key_fraction(link, "six-state"), six.clip(0), atol=1e-13)


@pytest.mark.parametrize(("protocol", "threshold"), [("bb84", 0.110028), ("six-state", 0.126193)])
def test_the_known_error_thresholds(protocol, threshold):
    errors = np.array([0, threshold - 1e-6, threshold + 1e-6, 0.5])
    perfect, below, above, mixed = jp.key_fraction(jp.werner(1 - 1.5 * errors), protocol)
    assert perfect == 1
    assert 0 < below < 1e-4
    assert above == mixed == 0


def test_gradients_at_ties_and_empty_weights(x64):
    def slope(p):
        return np.log2((1 - p) / p)

    werner = jax.grad(lambda f: jp.key_fraction(jp.werner(f)))
    assert werner(0.91) == pytest.approx(4 / 3 * slope(0.06), rel=1e-12)
    assert werner(0.7) == 0
    assert np.isfinite(werner(1.0))
    for protocol in ("bb84", "six-state"):
        dephased = jax.grad(lambda p, name=protocol: jp.key_fraction(jp.dephasing(p), name))
        assert dephased(0.1) == pytest.approx(-slope(0.1), rel=1e-12)
        assert jax.jit(dephased)(0.1) == pytest.approx(-slope(0.1), rel=1e-12)
        assert jax.jit(lambda p, name=protocol: jp.key_fraction(jp.dephasing(p), name))(1.5) == 0


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="protocol must be one of bb84, six-state"):
        jp.key_fraction(jp.werner(0.9), "e91")
    with pytest.raises(TypeError, match=r"pass its \.states"):
        jp.key_fraction(jp.dejmps(jp.werner(0.9)))
