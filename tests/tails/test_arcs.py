import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._tails.arcs import integrate
from tests.compiling import jit


def test_a_comb_is_summed_whole_or_given_up(x64):
    """Every `spacing`-th block holds 1. No budget may leave some out and call the sum finished."""
    spacing, blocks = np.tile([997.0, 10007.0], 16), np.full(32, 2e6)

    def integrand(spacing, block):
        return (block % spacing == 0) * 1.0

    def probe(spacing, starts, widths):
        return jnp.ceil((starts - 0.5) / spacing) * spacing >= starts + widths, widths > 1

    @jit
    def total(budget):
        return integrate(integrand, probe, (spacing, spacing), jnp.zeros(32), blocks, budget)

    outcomes = set()
    for budget in np.geomspace(1e3, 3e4, 12 * 32).reshape(32, 12).T:
        sums, finished, _ = jax.tree.map(np.asarray, total(budget))
        np.testing.assert_array_equal(sums[finished], np.ceil(blocks / spacing)[finished])
        outcomes |= set(finished)
    assert outcomes == {False, True}
