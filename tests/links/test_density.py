import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import unitary_group

import jaxpur as jp
from tests.links.states import BELL, PAULI, bell_mixture, bell_weights, random_states, weights

pytestmark = pytest.mark.filterwarnings("error")
WERNER = bell_mixture([0.85, 0.05, 0.05, 0.05])
TIED = [[0.85, 0.05, 0.05, 0.05], [1, 0, 0, 0], [0.8, 0.2, 0, 0], [0.25] * 4, [0.4, 0.4, 0.1, 0.1]]


def rotated(rho, alice, bob):
    both = np.kron(alice, bob)
    return both @ rho @ both.conj().T


def best_weights(rho):
    """By another route: the signed singular values of the correlation matrix."""
    correlations = np.array([[np.trace(rho @ np.kron(a, b)).real for b in PAULI[1:]] for a in PAULI[1:]])
    a, b, c = np.linalg.svd(correlations, compute_uv=False)
    c *= -np.sign(np.linalg.det(correlations))
    return np.array([1 + a + b + c, 1 + a - b - c, 1 - a + b - c, 1 - a - b + c]) / 4


def nearest(matrix):
    values, vectors = np.linalg.eigh(matrix / np.trace(matrix))
    shift = brentq(lambda shift: np.maximum(values - shift, 0).sum() - 1, -1, 1, xtol=1e-16)
    return vectors * np.maximum(values - shift, 0) @ vectors.conj().T


def with_spectrum(values, seed=0):
    vectors = unitary_group.rvs(4, random_state=seed)
    return vectors * values @ vectors.conj().T


def test_weights_are_the_best_and_the_rotations_deliver_them():
    rng = np.random.default_rng(0)
    states = [rho for rank in (1, 2, 4) for rho in random_states(rng, 30, rank)]
    states += [rotated(bell_mixture(w), *unitary_group.rvs(2, 2, random_state=rng)) for w in TIED * 6]
    states += [bell_mixture(np.roll([0.6, 0.05, 0.25, 0.1], k)) for k in range(4)] + [np.diag([0, 1, 0, 0])]
    link = jp.from_density_matrix(states)
    np.testing.assert_allclose(weights(link), [best_weights(rho) for rho in states], atol=1e-13)
    delivered = [rotated(rho, *pair) for rho, pair in zip(states, link.rotations, strict=True)]
    np.testing.assert_allclose(bell_weights(np.array(delivered)), weights(link), atol=1e-13)
    np.testing.assert_allclose(
        link.rotations @ link.rotations.conj().swapaxes(-1, -2) - np.eye(2), 0, atol=1e-13
    )
    assert weights(link).min() >= 0


def test_a_state_that_is_already_aligned_needs_no_rotation():
    link = jp.from_density_matrix([bell_mixture(shares) for shares in [*TIED, [0.6, 0.25, 0.1, 0.05]]])
    np.testing.assert_allclose(link.rotations - np.eye(2), 0, atol=1e-13)


def test_without_alignment_the_weights_are_the_bell_diagonal():
    states = random_states(np.random.default_rng(1), 6).reshape(2, 3, 4, 4)
    link = jp.from_density_matrix(states, align=False)
    np.testing.assert_allclose(weights(link), bell_weights(states), atol=1e-15)
    assert link.shape == (2, 3) and link.rotations is None


def test_batches_index_and_make_menus():
    link = jp.from_density_matrix([WERNER, bell_mixture([0, 0, 0.2, 0.8])])
    assert link[1].rotations.shape == (2, 2, 2)
    np.testing.assert_allclose(jp.dejmps(link).cost[1], jp.dejmps(jp.dephasing(0.2)).cost)
    assert jp.from_density_matrix(np.zeros((0, 4, 4))).rotations.shape == (0, 2, 2, 2)


def test_unphysical_states_are_projected():
    spectra = [[1.1, 0.05, -0.05, -0.1], [0.9, 0.19, 0.01, -0.1], [0.7, 0.2, 0.101, -0.001]]
    matrices = [scale * with_spectrum(s) for scale, s in zip([0.98, 1.02, 1], spectra, strict=True)]
    with pytest.warns(UserWarning, match=r"least eigenvalue was -0.1, .* \(the worst of 3, at index [01]\)"):
        link = jp.from_density_matrix(matrices)
    np.testing.assert_allclose(weights(link), [best_weights(nearest(m)) for m in matrices], atol=1e-13)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (1.013 * WERNER, "trace of 1.013 was scaled to 1$"),
        (with_spectrum([0.9, 0.07, 0.06, -0.03]), "was -0.03, .* 0.035 away"),
        (WERNER + 0.004 * np.eye(4, k=1), "off Hermitian by 0.004"),
    ],
)
def test_the_warning_says_by_how_much(matrix, message):
    with pytest.warns(UserWarning, match=message) as caught:
        jp.from_density_matrix(matrix)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("rho", "message"),
    [
        (1.021 * WERNER, "trace 1.021"),
        (np.zeros((4, 4)), "trace 0"),
        ([WERNER, 100 * WERNER], "trace 100 at index 1"),
        (with_spectrum([0.9, 0.2, 0.01, -0.11]), "negative eigenvalue -0.11"),
        (WERNER + 1e200 * (1 - np.eye(4)), "negative eigenvalue"),
        (np.triu(WERNER), r"not Hermitian: entry \[0, 3\] is 0.4"),
        (np.where(np.eye(4, k=2), np.nan, WERNER), r"finite, got \(nan\+0j\) at index \(0, 2\)"),
        (np.eye(2) / 2, r"shape \(..., 4, 4\), for two qubits; got \(2, 2\)"),
        (BELL["phi_plus"], "state vector"),
        ("state.csv", "use read_link"),
        (None, "rho must"),
        ([[1, 0], [0]], "4×4 matrix of numbers"),
        (np.ma.masked_equal(WERNER, 0), "masked"),
        (SimpleNamespace(issuper=True, full=lambda: WERNER), "superoperator"),
    ],
)
def test_anything_worse_is_refused(rho, message):
    with pytest.raises(ValueError, match=message):
        jp.from_density_matrix(rho)


def test_objects_of_other_libraries_and_other_dtypes():
    like_qutip, like_qiskit = (
        SimpleNamespace(full=lambda: WERNER, data=object()),
        SimpleNamespace(data=WERNER),
    )
    for rho in (like_qutip, like_qiskit, [like_qutip, like_qiskit], WERNER.tolist(), WERNER.astype(object)):
        np.testing.assert_allclose(jp.from_density_matrix(rho).fidelity, 0.85, atol=1e-15)
    single = jp.from_density_matrix(jnp.asarray(WERNER, dtype=jnp.complex64)).fidelity
    assert single.dtype == np.float64 and single == pytest.approx(0.85, abs=1e-6)
    assert jp.from_density_matrix(np.diag([1, 0, 0, 0])).fidelity == pytest.approx(0.5)


def test_derivatives_at_ordinary_tied_projected_and_bad_states(x64):
    def measures(step, start, direction):
        link = jp.from_density_matrix(start + step * direction)
        squares = sum(getattr(link, name) ** 2 for name in BELL)
        return jnp.stack([link.fidelity, squares, link.phi_minus, jnp.abs(link.rotations[0, 0, 1] + 1)])

    rng = np.random.default_rng(2)
    ordinary, other, third = random_states(rng, 3)
    pure = bell_mixture([1, 0, 0, 0])
    # Each case has as many measures as are differentiable there.
    cases = [
        (ordinary, other - third, 4),
        (with_spectrum([0.8, 0.2, 0.05, -0.05]), other - third, 4),
        (with_spectrum([0.53, 0.53, -0.03, -0.03]), other - third, 4),
        (WERNER, other - third, 2),
        (WERNER, pure - np.eye(4) / 4, 4),
        (pure, bell_mixture([-1, 1, 0, 0]), 4),
        (pure, other - pure, 2),
        (np.full((4, 4), np.nan), other, 4),
        (2 * WERNER, other, 4),
    ]
    starts, directions, counts = map(np.array, zip(*cases, strict=True))
    both = jax.jit(jax.vmap(lambda *a: (measures(*a), jax.jacrev(measures)(*a)), (None, 0, 0)))
    (here, slopes), (near, _), (far, _) = (both(step, starts, directions) for step in (0.0, 1e-6, 2e-6))
    assert np.isfinite(slopes).all() and not here[-2:, :3].any()
    smooth = np.arange(4) < counts[:, None]
    np.testing.assert_allclose(slopes[smooth], ((4 * near - 3 * here - far) / 2e-6)[smooth], atol=1e-7)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class QArray:
    """As in dynamiqs: a pytree whose conversion to NumPy fails under tracing."""

    data: jax.Array

    def to_jax(self):
        return self.data

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.data, dtype)


def test_a_dynamiqs_array_under_jit_and_grad(x64):
    def state(p):
        return QArray(p * jnp.asarray(bell_mixture([0, 0, 0, 1]), complex) + (1 - p) * jnp.eye(4) / 4)

    def fidelity(rho):
        return jp.from_density_matrix(rho).fidelity

    assert fidelity(state(0.8)) == pytest.approx(0.85, abs=1e-14)
    assert jax.jit(fidelity)(state(0.8)) == pytest.approx(0.85, abs=1e-14)
    slopes = jax.jacobian(lambda p: fidelity([state(p), state(p / 2)]))(0.8)
    np.testing.assert_allclose(slopes, [0.75, 0.375], atol=1e-12)
