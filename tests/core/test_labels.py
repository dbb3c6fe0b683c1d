import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpur as jp

GRID = xr.DataArray([[0, 0.1], [0.2, 0.3]], dims=("x", "y"))
SERIES = pd.Series([0.1, 0.2], index=["a", "b"])


@pytest.mark.parametrize(
    ("px", "py", "clash"),
    [
        (GRID, GRID.T, "'y' is paired with 'x'"),
        (GRID[0], GRID[:, 0], "'y' is paired with 'x'"),
        (SERIES, SERIES[::-1], "different orders"),
        (SERIES.to_xarray(), SERIES[::-1].to_xarray(), "different orders"),
    ],
)
def test_labels_that_ask_for_another_match_get_a_warning(px, py, clash):
    with pytest.warns(UserWarning, match=clash) as caught:
        link = jp.pauli(px, py=py)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(link.psi_minus, np.broadcast_to(py, link.shape))


@pytest.mark.parametrize(
    ("px", "py"), [(GRID, GRID[0]), (SERIES, SERIES), (SERIES, GRID), (GRID, GRID[0, 0])]
)
def test_labels_that_agree_get_none(px, py):
    with warnings.catch_warnings(action="error"):
        assert jp.pauli(px, py).shape == np.broadcast_shapes(px.shape, py.shape)


def test_weights_named_in_another_order_are_refused():
    menu = jp.dejmps(jp.werner(0.8), rounds=2)
    weights = pd.Series([0.1, 0.2, 0.7], index=menu.names)
    np.testing.assert_allclose(jp.mix(menu, weights).weights, weights)
    with pytest.raises(ValueError, match="the menu's order"):
        jp.mix(menu, weights[::-1])


def test_a_labelled_density_matrix_is_read_by_its_labels():
    phi = np.array([1, 0, 0, 1]) / np.sqrt(2)
    names, shuffled = ["00", "01", "10", "11"], ["00", "11", "01", "10"]
    frame = pd.DataFrame(0.8 * np.outer(phi, phi) + 0.05 * np.eye(4), names, names)
    bell = pd.DataFrame(np.diag([0.05, 0.85, 0.05, 0.05]), columns=["psi+", "phi+", "psi-", "phi-"])
    for rho in (frame.loc[shuffled, shuffled], frame.loc[shuffled], pd.DataFrame(frame.values), bell):
        assert jp.from_density_matrix(rho, align=False).fidelity == pytest.approx(0.85)
