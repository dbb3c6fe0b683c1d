"""Targets very near 1, held to DEJMPS rounds in 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest

import jaxpur as jp

ROUNDS = 9
ALLOWED = np.array([1e-9, 1e-11, 1e-12, 1e-13, 1e-15, 2.0**-53])
FIDELITIES = np.append(0.981, np.random.default_rng(24).uniform(0.9, 0.999, 11))
MENU = jp.dejmps(jp.werner(FIDELITIES[:, None]), ROUNDS)


@mpmath.workdps(60)
def exact_errors(fidelity):
    a = mpmath.mpf(fidelity)
    b = c = d = (1 - a) / 3
    errors = []
    for _ in range(ROUNDS + 1):
        errors.append(float(b + c + d))
        success = (a + b) ** 2 + (c + d) ** 2
        a, b, c, d = (weight / success for weight in (a * a + b * b, 2 * c * d, c * c + d * d, 2 * a * b))
    return errors


ERRORS = np.array([exact_errors(fidelity) for fidelity in FIDELITIES])[:, None]


def assert_on_target(amounts, errors=ERRORS, allowed=ALLOWED):
    error = (amounts * errors).sum(axis=-1) / amounts.sum(axis=-1)
    assert (error <= allowed + np.maximum(1e-3 * allowed, 1.2e-16)).all()


@pytest.mark.parametrize("best", [jp.max_rate, jp.uninterpolated])
def test_a_plan_delivers_the_error_that_it_reports(best):
    plan = best(MENU, 1 - ALLOWED)
    assert (plan.fidelity == 1 - ALLOWED).all()
    assert_on_target(plan.weights)


def test_a_schedule_delivers_the_error_that_was_asked_for():
    best = jp.schedule(MENU[:2], 1 - ALLOWED[2:5], 10_000, 0.01)
    assert_on_target(best.runs, ERRORS[:2], ALLOWED[2:5])


def test_the_highest_fidelity_at_a_plans_rate_is_its_target():
    rate = jp.max_rate(MENU, 1 - ALLOWED).rate
    assert_on_target(jp.max_fidelity(MENU, rate).weights)


def test_rounds_needed_are_enough():
    enough = np.argmax(ALLOWED[:, None] * 1.001 + 1e-16 >= ERRORS, axis=-1)
    assert (jp.rounds_needed(jp.werner(FIDELITIES[:, None]), 1 - ALLOWED) >= enough).all()


def test_a_target_of_one_allows_an_error_of_1e_12():
    plan = jp.max_rate(MENU[0, 0], 1.0)
    assert plan.fidelity == 1 and plan.weights @ ERRORS[0, 0] == pytest.approx(9.7e-13, rel=0.01, abs=0)


def test_a_mean_just_below_a_strict_target_is_not_on_it():
    menu = jp.dejmps(jp.werner(1 - 5e-13), 0)
    assert not jp.max_rate(menu, 1 - 1e-13).feasible
    assert "needs more rounds" in repr(jp.max_rate(menu, 1 - 1e-13))
    short = jp.mix(menu, [1.0], target=1 - 1e-13)
    assert short.fidelity == 1 - 5e-13
    # Each pair adds (√5e-13 - √1e-13)² to the infidelity.
    assert jp.max_outputs(short, 1e9, 1e-7) == pytest.approx(1e-7 / (5e-13**0.5 - 1e-13**0.5) ** 2, rel=2e-3)


@pytest.mark.parametrize("fidelity", 1 - ALLOWED)
def test_a_link_reaches_its_own_fidelity(fidelity):
    assert jp.max_rate(jp.dejmps(jp.werner(fidelity), 2), fidelity).rate == 1
