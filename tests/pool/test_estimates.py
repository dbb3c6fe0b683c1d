import numpy as np
from scipy.special import ndtri_exp

from jaxpur._pool.estimates import normal_score


def test_normal_score(x64):
    """A wrong score leaves every answer right, and only makes the searches slow."""
    losses = np.append(np.geomspace(1e-300, 1e12, 2000), [0, np.log(2), np.inf])
    np.testing.assert_allclose(normal_score(losses), -ndtri_exp(-losses), atol=2e-6)
