import numpy as np
import pytest

import jaxpur as jp
from tests.compiling import jit

COUNT = 250
_rng = np.random.default_rng(0)
LINKS = jp.pauli(*_rng.dirichlet([0.5] * 3, COUNT).T * _rng.uniform(0.005, 0.495, COUNT))
TARGETS = 1 - 10 ** _rng.uniform(-9, -0.4, COUNT)
RATES = 10 ** _rng.uniform(-5, 0, COUNT)
GATE_ERRORS = np.where(np.arange(COUNT) % 2, 10 ** _rng.uniform(-5, -1, COUNT), 0)


@pytest.mark.parametrize(
    ("planner", "goal"), [(jp.max_rate, {"fidelity": TARGETS}), (jp.max_fidelity, {"rate": RATES})]
)
def test_no_deeper_round_does_better(planner, goal):
    needed = jp.rounds_needed(LINKS, **goal, gate_error=GATE_ERRORS)
    deepest = planner(jp.dejmps(LINKS, 40, GATE_ERRORS), **goal)
    assert needed.dtype == np.int64 and not needed[~deepest.feasible].any()
    assert not deepest.weights[np.arange(41) > needed[:, None]].any()


def omega_rounds(menu, fidelity, rate):
    """The paper's formula as printed, in rates, over the rounds below the target and faster than the plan."""
    f, r = menu.fidelity, menu.rate
    fidelity, rate = fidelity[:, None], rate[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        each = (fidelity - f) * rate * r / ((1 - f) * r - (1 - fidelity) * rate)
    omega = np.where((f < fidelity) & (r > rate), each, np.inf).min(axis=1, keepdims=True)
    return np.maximum((r > omega).sum(axis=1) - 1, 0)


def test_the_cut_off_is_the_last_round_faster_than_omega():
    menu = jp.dejmps(LINKS, 40)
    targets, rates = np.minimum(TARGETS, 0.9999), np.maximum(RATES, 0.03)
    expected = omega_rounds(menu, targets, jp.max_rate(menu, targets).rate)
    np.testing.assert_array_equal(jp.rounds_needed(LINKS, targets), expected)
    fidelities = jp.max_fidelity(menu, rates).fidelity
    # Nearer to 1, the formula in fidelities has no digits left.
    sound = fidelities < 1 - 1e-9
    assert sound.sum() > 200
    expected = omega_rounds(menu, fidelities, rates)
    np.testing.assert_array_equal(jp.rounds_needed(LINKS, rate=rates)[sound], expected[sound])


def test_no_rounds_where_none_are_needed_or_none_help():
    link = jp.werner([0.95, 0.9, 0.5, 0.3, 0.8])
    np.testing.assert_array_equal(jp.rounds_needed(link, 0.9, gate_error=[0, 0, 0, 0, 0.2]), 0)
    np.testing.assert_array_equal(jp.rounds_needed(link, rate=1), 0)
    np.testing.assert_array_equal(jp.rounds_needed(jp.werner([1, 0.5, 0.3]), rate=1e-3), 0)


def test_exactly_one_goal():
    with pytest.raises(ValueError, match="exactly one of fidelity and rate"):
        jp.rounds_needed(jp.werner(0.8), 0.9, rate=0.1)


def test_under_jit(x64):
    needed = jit(lambda fidelity: jp.rounds_needed(jp.werner(fidelity), 0.9))(np.array([0.8, 7.0]))
    np.testing.assert_array_equal(needed, [2, 0])
