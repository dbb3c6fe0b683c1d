from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpur as jp
from jaxpur._core.checks import COUNT, INFIDELITY, check_flag

LINK = jp.werner(0.8)
MENU = jp.dejmps(LINK)
VALUES = [0.75, 1.0]


@pytest.mark.parametrize(
    "values",
    [
        VALUES,
        (0.75, 1),
        np.float32(VALUES),
        np.float16(VALUES),
        jnp.array(VALUES, dtype=jnp.bfloat16),
        [Fraction(3, 4), Decimal(1)],
        [np.array(0.75), jnp.array(1.0)],
        pd.Series(VALUES, index=[7, 3]),
        pd.Series(VALUES, dtype="Float64"),
        pd.Index(VALUES),
        xr.DataArray(VALUES, dims="run"),
        np.ma.array(VALUES),
    ],
    ids=lambda values: type(values).__name__,
)
def test_every_kind_of_array_gives_the_same_float64(values):
    fidelity = jp.werner(values).fidelity
    assert type(fidelity) is np.ndarray and fidelity.dtype == np.float64
    np.testing.assert_array_equal(fidelity, VALUES)


def test_integers_are_numbers():
    np.testing.assert_array_equal(jp.dephasing(np.array([0, 1], dtype=np.uint8)).fidelity, [1, 0])
    assert jp.max_fidelity(MENU, rate=1).fidelity == pytest.approx(0.8)
    assert jp.dejmps(LINK, rounds=16.0).cost.shape == (17,)


@pytest.mark.parametrize(
    "value",
    [
        "0.8",
        None,
        True,
        0.8 + 0j,
        [0.8, None],
        [[0.8], [0.7, 0.6]],
        {0.8},
        np.array([0.8, b"0.7"], dtype=object),
        np.array([0.8, np.complex128(0.7 + 0.1j)], dtype=object),
        np.timedelta64(1, "s"),
        pd.Series(["0.8"]),
        pd.Series([0.8, None], dtype="Float64"),
        np.ma.masked_less([0.8, 0.1], 0.5),
        10**400,
        LINK,
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_not_a_real_number_is_refused_by_name(value):
    with pytest.raises(ValueError, match=r"^fidelity "):
        jp.werner(value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.werner(1.2), "fidelity must be in [0, 1], got 1.2"),
        (lambda: jp.werner(1 + 2**-52), "fidelity must be in [0, 1], got 1.0000000000000002"),
        (lambda: jp.werner([0.8, np.nan]), "fidelity must be in [0, 1], got nan at index 1"),
        (lambda: jp.dephasing([[0, 0], [-np.inf, 0]]), "p must be in [0, 1], got -inf at index (1, 0)"),
        (lambda: jp.werner(80), "fidelity must be in [0, 1], got 80 (for 80%, write 0.8)"),
        (lambda: jp.max_rate(MENU, 99.5), "fidelity must be in (0.5, 1], got 99.5 (for 99.5%, write 0.995)"),
        (lambda: jp.max_rate(MENU, 0.5), "fidelity must be in (0.5, 1], got 0.5"),
        (lambda: jp.max_fidelity(MENU, 0), "rate must be in (0, 1], got 0"),
        (lambda: jp.dejmps(LINK, 41), "rounds must be a whole number in [0, 40], got 41"),
        (lambda: jp.dejmps(LINK, [1, 2]), "rounds must be one number for the whole batch, got shape (2,)"),
        (
            lambda: COUNT.check("pool", [1e6, 2.5]),
            "pool must be a whole number in [0, 1e12], got 2.5 at index 1 (numpy.round makes a grid whole)",
        ),
        (
            lambda: jp.consumption(jp.max_rate(MENU, 0.9), 1, 2**27 + 1),
            "size must be a whole number in [1, 134217728], got 134217729",
        ),
        (
            lambda: COUNT.check("pool", 10**12 + 1),
            "pool must be a whole number in [0, 1e12], got 1000000000001",
        ),
        (lambda: INFIDELITY.check("infidelity", 1e-31), "infidelity must be in [1e-30, 1), got 1e-31"),
        (
            lambda: jp.max_rate(jp.dejmps(jp.werner([0.7, 0.8])), [0.9] * 3),
            "these batch shapes do not broadcast together: menu (2,), fidelity (3,)",
        ),
    ],
)
def test_a_message_gives_the_argument_the_value_the_index_and_the_range(call, message):
    with pytest.raises(ValueError) as caught:
        call()
    assert str(caught.value) == message


@pytest.mark.parametrize("value", ["False", None, 2, [True], [[1], []], pd.NA], ids=repr)
def test_a_flag_is_true_or_false(value):
    assert check_flag("align", np.True_) is True
    with pytest.raises(ValueError, match="align must be True or False"):
        check_flag("align", value)


def test_the_wrong_noun_is_a_type_error_with_an_example():
    with pytest.raises(TypeError, match=r"must be a Menu, such as jaxpur.dejmps\(link\); got Link"):
        jp.max_rate(LINK, 0.9)
    with pytest.raises(TypeError, match=r"must be a Link, such as jaxpur.werner"):
        jp.dejmps(0.8)


@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        (lambda: jp.swap(jp.max_rate(jp.dejmps(LINK), 0.9), LINK), r"got Plan \(pass its .output\)"),
        (lambda: jp.swap(LINK, jp.segment(LINK, jp.timing(1e-3))), r"left\.swap\(right\)"),
        (lambda: jp.dejmps(np.eye(4) / 4), "from_density_matrix takes a matrix"),
        (lambda: jp.read_link(np.eye(4) / 4), "from_density_matrix takes a matrix"),
        (lambda: jp.timing("100us"), "give a time in seconds"),
    ],
)
def test_a_common_slip_gets_a_hint(slip, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        slip()


def test_a_size_cannot_be_traced(x64):
    with pytest.raises(ValueError, match="rounds sets the size"):
        jax.jit(lambda rounds: jp.dejmps(LINK, rounds))(3)


COLUMN, ROW = np.full((10**6, 1), 0.5), np.full(10**6, 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jp.werner(np.broadcast_to(0.8, (10**6, 10**6))),
        lambda: jp.pauli(px=COLUMN, pz=ROW),
        lambda: jp.bell_diagonal(phi_plus=COLUMN, psi_plus=ROW),
        lambda: jp.from_density_matrix(np.broadcast_to(np.eye(4) / 4, (10**11, 4, 4))),
        lambda: jp.dejmps(jp.werner(COLUMN), gate_error=ROW).cost,
        lambda: jp.max_rate(jp.dejmps(jp.werner(COLUMN)), ROW + 0.4),
        lambda: jp.rate_bound(jp.werner(COLUMN), ROW + 0.4),
    ],
)
def test_a_result_that_cannot_fit_in_memory_is_refused(call):
    with pytest.raises(ValueError, match="GB of memory"):
        call()
