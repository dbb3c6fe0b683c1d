from datetime import timedelta

import astropy.units as au
import jax
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import Column, MaskedColumn
from astropy.time import TimeDelta

import jaxpur as jp

pu = pint.UnitRegistry()
PLAN = jp.max_throughput(jp.dejmps(jp.werner(0.8), 3, timing=jp.timing(1e-4)), 0.9)


@pytest.mark.parametrize(
    "time",
    [
        100 * pu.us,
        0.1 * au.ms,
        1 / (10 * pu.kHz),
        1 / (10 * au.kHz),
        timedelta(microseconds=100),
        np.timedelta64(10**8, "ps"),
        np.timedelta64(4, "25us"),
        pd.Timedelta("100us"),
        [100 * pu.us, 100 * au.us, timedelta(microseconds=100), 1e-4],
        [[100 * au.us], (np.timedelta64(100, "us"),)],
        np.array([100, 100]) * pu.us,
        np.array([timedelta(microseconds=100)]),
        pd.to_timedelta([100], unit="us"),
        pd.Series([pd.Timedelta("100us")]),
        pd.Series([100 * pu.us], dtype=object),
        xr.DataArray(np.array([100.0]) * pu.us),
        xr.DataArray(np.array([100], "m8[us]")),
        xr.DataArray([100], attrs={"units": "microseconds"}),
        Column([100], unit="us"),
        Column([1e-4]),
    ],
    ids=lambda time: type(time).__name__,
)
def test_a_time_with_a_unit_is_the_same_float_in_seconds(time):
    clock = jp.timing(time, t1=time, t2=time, delay=time)
    for seconds in (clock.attempt_time, clock.t1, clock.t2, clock.delay):
        assert seconds.size and (seconds == 1e-4).all()


def test_the_shortest_and_the_longest_units_are_kept():
    times = [
        pd.Timedelta(1500, "ns"),
        np.timedelta64(2, "m"),
        timedelta(days=1),
        np.inf * pu.ms,
        1 * au.s / 3,
    ]
    np.testing.assert_array_equal(jp.timing(1e-9, t1=times).t1, [1.5e-6, 120, 86400, np.inf, 1 / 3])
    assert jp.timing(TimeDelta(100 * au.us)).attempt_time == pytest.approx(1e-4, rel=1e-9)


@pytest.mark.parametrize(
    "answer",
    [
        lambda deadline: jp.max_outputs(PLAN, deadline=deadline),
        lambda deadline: jp.failure_probability(PLAN, 40, deadline=deadline),
        lambda deadline: jp.schedule(PLAN.menu, 0.9, deadline=deadline).outputs,
        lambda deadline: jp.sweep("depolarizing", 0.8, attempt_time=1e-4, deadline=deadline, rounds=3).exact,
    ],
)
def test_a_deadline_may_have_a_unit(answer):
    assert answer(30 * au.ms) == answer(0.03) > 0


def test_a_sweep_is_labelled_in_seconds():
    data = jp.sweep("depolarizing", 0.8, attempt_time=100 * pu.us, t1=[5, 70] * au.ms, rounds=3)
    xr.testing.assert_identical(
        data, jp.sweep("depolarizing", 0.8, attempt_time=1e-4, t1=[5e-3, 0.07], rounds=3)
    )
    np.testing.assert_array_equal(jp.timing(data.attempt_time, t1=data.t1).t1, [5e-3, 0.07])


@pytest.mark.parametrize(
    "share", [0.5 * pu.percent, 0.5 * au.percent, [5 * pu.ms / pu.s], xr.DataArray(0.5, attrs={"units": "%"})]
)
def test_a_pure_number_may_be_a_percentage_or_a_ratio(share):
    assert jp.timing(1.0, attempt_success=share).attempt_success == 0.005


class UnknownQuantity(np.ndarray):
    unit = "us"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.timing(10 * pu.kHz), "attempt_time must be a time, got .* kilohertz"),
        (lambda: jp.timing(1.0, delay=[0, 20 * au.km]), "delay must be a time, got .* km"),
        (lambda: jp.timing(1.0, t1=5 * au.one), "t1 must be a time"),
        (lambda: jp.timing(xr.DataArray(1.0, attrs={"units": "m"})), "must be a time, got .* m"),
        (lambda: jp.timing(np.timedelta64(5)), "no fixed length"),
        (lambda: jp.timing(np.timedelta64(1, "M")), "no fixed length"),
        (lambda: jp.timing(1.0, t1=np.array(["NaT"], "m8[s]")), "t1 must be in .* got nan"),
        (lambda: jp.timing(MaskedColumn([1, 2], mask=[0, 1], unit="s")), "masked"),
        (lambda: jp.timing(np.ones(1).view(UnknownQuantity)), "pass a plain number of seconds"),
        (lambda: jp.timing(1.0, 0.5 * pu.ms), "attempt_success must be a pure number, got .* millisecond"),
        (lambda: jp.max_outputs(PLAN, 1 * au.s), "pool must be a pure number"),
        (lambda: jp.max_outputs(PLAN, timedelta(seconds=1)), "pool must be a pure number"),
        (lambda: jax.jit(lambda t: jp.timing(pu.Quantity(t, "us")))(1.0), "pass a plain number of seconds"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_likely_slips_warn_at_the_users_line():
    with pytest.warns(
        UserWarning, match="t1=0 at index 1 means instant decay; for no decay, give inf"
    ) as seen:
        jp.timing(1e-4, t1=[1, 0])
    assert [warning.filename for warning in seen] == [__file__]
    with pytest.warns(UserWarning, match="49 us is rounded up to one whole attempt, which is 100 us"):
        assert "delay=4.9e-05 rounded up to 0.0001" in repr(jp.timing(1e-4, delay=49e-6))


@pytest.mark.filterwarnings("error")
def test_the_printed_delay_is_the_one_that_a_step_takes():
    clock = jp.timing(0.1, delay=[0.0, 0.05, 0.11, 0.3])
    # A round on perfect pairs takes two attempts and one delay.
    np.testing.assert_allclose(jp.dejmps(jp.werner(1), 1, timing=clock).duration[:, 1], [0.2, 0.3, 0.4, 0.5])
    printed = [repr(clock[index]).partition("delay=")[2] for index in range(4)]
    assert printed == ["0)", "0.05 rounded up to 0.1)", "0.11 rounded up to 0.2)", "0.3)"]
