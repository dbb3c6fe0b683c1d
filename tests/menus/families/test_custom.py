import jax
import numpy as np
import pytest
from scipy import stats

import jaxpur as jp
from tests.compiling import jit


def test_retries_have_a_geometric_cost():
    inputs, success = np.array([1, 3, 5]), np.array([[1, 0.5, 0.2], [1, 0.9, 1e-9]])
    menu = jp.custom([0.8, 0.9, 1], inputs, success)
    assert menu.shape == (2,)
    np.testing.assert_allclose(menu.fidelity, [[0.8, 0.9, 1]] * 2)
    np.testing.assert_allclose(menu.success, success)
    np.testing.assert_allclose(menu.cost, inputs / success)
    np.testing.assert_allclose(menu.variance, inputs**2 * (1 - success) / success**2)


def test_a_cost_table_has_the_moments_of_the_retries_it_describes():
    table = np.zeros((2, 121))
    table[0, 1], table[1, 3::3] = 1, stats.geom.pmf(np.arange(1, 41), 0.7)
    tabled = jp.custom([0.8, 0.95], cost_distribution=table)
    np.testing.assert_allclose(tabled.cost, [1, 3 / 0.7])
    np.testing.assert_allclose(tabled.variance, [0, 9 * 0.3 / 0.7**2])


def test_rows_of_a_cost_table_may_differ_in_length():
    menu = jp.custom([0.8, 0.9], cost_distribution=[np.array([1e-17, 1]), [0, 0, 0.25, 0, 0.75]])
    np.testing.assert_allclose([menu.cost, menu.variance, menu.success], [[1, 3.5], [0, 0.75], [1, 1]])


def test_names_are_printed_and_stay_text():
    menu = jp.custom(0.9, 2, 0.5, names=["<b>mine</b>"])
    assert "100% <b>mine</b>" in repr(jp.max_rate(menu, 0.9))
    assert "<b>" not in menu._repr_html_()
    assert "the best fidelity on the menu is 0.9" in repr(jp.max_rate(menu, 0.95))
    assert jp.custom([0.8, 0.9], 2, 0.5).names == ("custom protocol 0", "custom protocol 1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": 2}, "both inputs and success"),
        ({"inputs": 2, "success": 1, "cost_distribution": [0, 1]}, "both inputs and success"),
        ({"inputs": [2, 2.5], "success": 1}, "inputs must be a whole number .* at index 1"),
        ({"inputs": 0, "success": 1}, "inputs must be"),
        ({"inputs": 2, "success": 0}, "success must be"),
        ({"inputs": [2, 3, 4], "success": 1}, r"fidelity \(2,\), inputs \(3,\)"),
        ({"inputs": 2, "success": 1, "names": "ab"}, "a list of 2 strings"),
        ({"inputs": 2, "success": 1, "names": {"a", "b"}}, "a list of 2 strings"),
        ({"cost_distribution": [[0, 1], [0.5, 0.5]]}, r"cost 0.* got 0.5 at index \(1, 0\)"),
        ({"cost_distribution": [[0, 1], [0, 0.9]]}, "must sum to 1, got 0.9 at index 1"),
        ({"cost_distribution": 1}, "costs 0, 1"),
        ({"fidelity": [], "inputs": [], "success": []}, "at least one protocol"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jp.custom(**{"fidelity": [0.8, 0.9], **arguments})


def test_a_bad_traced_value_spoils_no_other_gradient(x64):
    def retried(success):
        return jp.custom(0.9, 4, success[:, None]).rate.sum()

    def tabled(p):
        return jp.custom(0.9, cost_distribution=[0, 1 - p, 0, p]).cost.sum()

    np.testing.assert_allclose(jit(jax.grad(retried))(np.array([0.5, 0.0, np.nan])), [0.25, 0, 0])
    np.testing.assert_allclose(jit(jax.vmap(jax.grad(tabled)))(np.array([0.3, 1.5])), [2, 0])
