import jax
import numpy as np

from jaxpur._runtime.lapack import solve
from tests import compiling


def test_a_batch_of_systems_and_its_gradient(x64):
    random = np.random.default_rng(0)
    matrices, wanted = random.normal(size=(3, 5, 5)), random.normal(size=(3, 5, 2))
    matrices[:, 0, 0] = 0  # Rows must be swapped.

    def total(matrix, columns):
        return (found := solve(matrix, columns)).sum(), found

    slopes, found = compiling.jit(jax.vmap(jax.grad(total, 1, has_aux=True)))(matrices, wanted)
    np.testing.assert_allclose(matrices @ found, wanted, atol=1e-12)
    np.testing.assert_allclose(matrices.swapaxes(1, 2) @ slopes, 1, atol=1e-12)
