"""Finite-pool answers for memories that decay, and for deadlines."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxpur as jp
from tests.compiling import jit, plain
from tests.decay import oracle as series
from tests.pool.oracle import Cost
from tests.pool.timed_stress import TimedOracle, faults, random_case
from tests.reference import rows

CLOCK = jp.timing(1e-4, 0.2, t1=0.2, t2=0.05, delay=2e-4)
WEIGHTS = np.array([0.3, 0.0, 0.6, 0.1])
# The second delay is so long that the engine shortens it, and its deadline lies on a tooth of the comb.
COHERENCE_DELAY_DEADLINE = (0.2, 2e-4, 0.15), (1e4, 100.0, 8000.055)


def plan_of(clock, fidelity=0.85, weights=WEIGHTS, **noise):
    return jp.mix(jp.dejmps(jp.link("pauli", fidelity), 3, **noise, timing=clock), weights)


@pytest.mark.parametrize("row", rows("deadline"), ids=lambda row: row["channel"])
def test_reference(row):
    clock = jp.timing(1e-4, *(row[name] for name in ("attempt_success", "t1", "t2", "delay")))
    link = jp.link(row["channel"], row["link_fidelity"])
    menu = jp.dejmps(link, 3, row["gate_error"], row["readout_error"], timing=clock)
    plan = jp.mix(menu, 0.4 * np.eye(4)[row["low_round"]] + 0.6 * np.eye(4)[row["high_round"]])
    assert jp.max_outputs(plan, infidelity=0.01, deadline=row["deadline"]) == row["exact"]
    for answer, name in (
        (jp.failure_probability, "failure_at_exact"),
        (jp.infidelity, "infidelity_at_exact"),
    ):
        assert answer(plan, row["exact"], deadline=row["deadline"]) == pytest.approx(row[name], rel=1e-9)


@pytest.mark.parametrize("index", range(16))
def test_random_cases_against_series(index):
    assert not faults(
        random_case(np.random.default_rng([1, index]), ["dejmps", "pumping", "double_selection"])
    )


def test_searched_trees_joined_to_rounds_on_other_hardware():
    clocks = series.Clock(0.5, 600.0, 300.0, 1), series.Clock(0.9, 5000.0, 200.0, 3)
    first, second = (jp.timing(1.0, *clock) for clock in clocks)
    trees = jp.search(jp.link("pauli", 0.8), 0.93, timing=first)
    menu = jp.join(trees, jp.pumping(jp.werner(0.9), 1, timing=second))
    laws = np.zeros((len(menu.cost), 2000, 2))
    laws[:5] = series.attempt_laws(series.searched(trees, 5), clocks[0], 2000)
    laws[-2:] = series.attempt_laws(series.ladder("pumping", jp.werner(0.9), 1), clocks[1], 2000)
    weights = np.zeros((2, len(laws)))
    weights[0, [2, 4]], weights[1, [3, -1]] = (0.3, 0.7), (0.6, 0.4)
    plans = jp.mix(menu, weights)
    expected = [TimedOracle(laws, *plan, 400).loss(20) for plan in zip(weights, plans.target, strict=True)]
    np.testing.assert_allclose(
        jp.infidelity(plans, 20, deadline=400), -np.expm1(-np.array(expected, float)), rtol=1e-8
    )


def test_without_decay_a_pool_gives_the_untimed_answers():
    timed, untimed = plan_of(jp.timing(1e-4, 1e-9, delay=1.0)), plan_of(None)
    pools = np.array([5, 300, 1e6, 1e12])
    outputs = jp.max_outputs(untimed, pools)
    np.testing.assert_array_equal(jp.max_outputs(timed, pools), outputs)
    np.testing.assert_array_equal(jp.output_bounds(timed, pools), jp.output_bounds(untimed, pools))
    for answer in (jp.failure_probability, jp.infidelity):
        np.testing.assert_allclose(
            answer(timed, outputs + 1, pools), answer(untimed, outputs + 1, pools), rtol=3e-8
        )


def test_nearly_certain_costs_keep_their_digits():
    menu = jp.dejmps(jp.werner(1 - 1e-10), 3, timing=jp.timing(1e-4))
    outputs = np.array([2e9, 1e10])
    untimed = jp.mix(jp.dejmps(jp.werner(1 - 1e-10), 3), np.eye(4)[3])
    expected = jp.failure_probability(untimed, outputs, 8 * outputs)
    np.testing.assert_allclose(
        jp.failure_probability(jp.mix(menu, np.eye(4)[3]), outputs, 8 * outputs), expected, 1e-8
    )


def test_rare_raw_pairs_follow_the_binomial_law_for_any_number_of_outputs():
    outputs, attempts = np.array([1, 1, 2, 3, 900, 1100]), np.array([1e6, 1e11, 3e10, 1e9, 1e12, 1e12])
    plan = plan_of(jp.timing(1.0, 1e-9, t1=1e10), weights=np.eye(4)[0])
    expected = stats.binom.cdf(outputs - 1, attempts, 1e-9)
    np.testing.assert_allclose(jp.failure_probability(plan, outputs, deadline=attempts), expected, rtol=1e-8)


@pytest.mark.parametrize(("success", "t1"), [(1e-9, 1e10), (1e-5, 1e12)])
def test_one_round_with_decay_against_its_poles(success, t1):
    """On a Werner link with t1 = t2, the time has a rational generating function of degree 3."""
    with mpmath.workdps(80):
        p, decay = mpmath.mpf(success), mpmath.exp(-2 / mpmath.mpf(t1))
        q, agreement = 1 - p, ((4 * mpmath.mpf(0.8) - 1) / 3) ** 2

        def raw(y):
            return p * y / (1 - q * y)

        def accepted(y):
            return raw(y) * (raw(y) + agreement * raw(decay * y)) / 2

        def divisor(y):
            return 1 - raw(y) ** 2 + accepted(y)

        points = [mpmath.mpf(i) / 5 for i in range(4)]
        values = [divisor(y) * (1 - q * y) ** 2 * (1 - q * decay * y) for y in points]
        cubic = mpmath.lu_solve(mpmath.matrix([[y**n for n in range(4)] for y in points]), values)
        companion = mpmath.matrix([[0, 1, 0], [0, 0, 1], [-cubic[n] / cubic[3] for n in range(3)]])
        poles = mpmath.eig(companion, right=False)
        attempts = np.round(np.array([0.1, 3, 40, 300]) / success)
        expected = [
            float(
                sum(accepted(y) / mpmath.diff(divisor, y) * y ** -(int(n) + 1) / (1 - y) for y in poles).real
            )
            for n in attempts
        ]
    plan = jp.mix(jp.dejmps(jp.werner(0.8), 3, timing=jp.timing(1.0, success, t1, t1)), np.eye(4)[1])
    np.testing.assert_allclose(jp.failure_probability(plan, 1, deadline=attempts), expected, rtol=1e-8)


@pytest.mark.parametrize("t1", [1e6, 1e12, 1e20])
def test_slight_decay_alone_fails_a_round_on_a_perfect_link(t1):
    """A try fails if the first pair flips while it waits for the second."""
    flipped = -np.expm1(-1 / t1)
    plan = plan_of(jp.timing(1.0, t1=t1), 1.0, np.eye(4)[1])
    np.testing.assert_allclose(jp.failure_probability(plan, 1, [2, 4]), [flipped / 2, flipped**2 / 4], 1e-9)
    # Here the wait is geometric, and only one try fits between two delays.
    plan, lost = plan_of(jp.timing(1.0, 0.5, t1, delay=1000), 1.0, np.eye(4)[1]), 2 * flipped / (1 + flipped)
    assert jp.failure_probability(plan, 1, deadline=1900) == pytest.approx(lost / 2, rel=1e-9)


@pytest.mark.parametrize(("success", "delay"), [(1.0, 1e9), (0.5, 1e6), (1e-3, 1e9), (1e-6, 3e6)])
def test_a_long_delay_makes_a_comb(success, delay):
    """Without decay, one round is tried n times for M outputs, and its 2n raw pairs are binomial in time."""
    plan = plan_of(jp.timing(1.0, success, delay=delay), weights=np.eye(4)[1])
    outputs, tries = np.array([[1], [3]]), np.arange(400)[:, None, None]
    # The last tail is so thin that the first try has too short a delay.
    teeth = np.array([3, 4, 7, 10, 8.5, 30 if success > 0.1 else 5])
    deadlines = np.round(teeth * delay + np.array([4, 9, 0, -1, 0, 0]) / success)
    late = stats.binom.cdf(2 * tries - 1, np.maximum(deadlines - tries * delay, 0), success)
    expected = (stats.nbinom.pmf(tries - outputs, outputs, plan.menu.success[1]) * late).sum(axis=0)
    np.testing.assert_allclose(jp.failure_probability(plan, outputs, deadline=deadlines), expected, rtol=1e-8)


def test_a_long_deadline_is_near_the_normal_law():
    plan = plan_of(CLOCK)
    middle = round(1e8 / (WEIGHTS @ plan.menu.duration))
    assert jp.failure_probability(plan, middle, deadline=1e8) == pytest.approx(0.5, abs=1e-5)
    few, exact = jp.infidelity(plan, jp.max_outputs(plan, deadline=1e8) + np.arange(2), deadline=1e8)
    assert few <= 1e-7 < exact


@pytest.mark.parametrize(
    ("run", "points"),
    [
        (plain, COHERENCE_DELAY_DEADLINE[:1]),
        pytest.param(jit, COHERENCE_DELAY_DEADLINE, marks=pytest.mark.slow),
    ],
    ids=["plain", "jit"],
)
def test_gradients_in_the_hardware_and_the_weights(run, points, x64):
    def loss(numbers, delay, deadline):
        success, t1, t2, fidelity, gate_error, shift = numbers
        clock = jp.timing(1e-4, success, t1, t2, delay)
        weights = WEIGHTS + shift * jnp.array([-1.0, 1, 0, 0])
        return jnp.log(
            jp.infidelity(plan_of(clock, fidelity, weights, gate_error=gate_error), 25, deadline=deadline)
        )

    # The comb has so many angles that optimised code repays its compiling.
    with_gradient = run(jax.value_and_grad(loss), optimised=True)
    for coherence, *times in points:
        numbers = np.array([0.2, coherence, coherence / 4, 0.85, 0.0, 0.0])
        value, gradient = with_gradient(numbers, *times)
        assert float(value) == pytest.approx(float(loss(numbers, *times)), rel=1e-8)
        for step, derivative in zip(1e-6 * np.diag(np.maximum(numbers, 1)), gradient, strict=True):
            # One-sided, since two of the numbers are at 0.
            near, far = (loss(numbers + k * step, *times) for k in (1, 2))
            difference = (4 * near - far - 3 * loss(numbers, *times)) / (2 * step.sum())
            assert float(derivative) == pytest.approx(float(difference), rel=1e-5)


def test_a_schedule_for_a_deadline():
    case = random_case(np.random.default_rng(0), ["dejmps"])._replace(
        bell=np.array([0.85, 0.025, 0.05, 0.075]), weights=np.full(4, 0.25), in_time=True, pool=600
    )
    case = case._replace(clock=case.clock._replace(attempt_success=0.4, t1=900.0, t2=500.0, delay=2))
    best = jp.schedule(case.plan.menu, 0.93, failure=1e-3, **case.limit)
    costs = case.oracle().costs

    def risk(runs):
        return functools.reduce(Cost.then, (costs[k] for k in np.repeat(np.arange(4), runs))).above[-1]

    assert best.pool == 600 and best.fidelity >= 0.93 and "in 600 attempts" in repr(best)
    assert best.failure_probability == pytest.approx(float(risk(best.runs)), rel=1e-8)
    assert best.failure_probability <= 1e-3 < risk(best.runs + np.eye(4, dtype=int)[2])


@pytest.mark.slow
def test_the_optimum_on_a_timed_menu_is_exact_for_its_plan():
    menu = jp.dejmps(jp.werner(0.89), 40, timing=CLOCK)
    assert jp.optimize(menu[None][:0], 0.9, 100).shape == (0,)
    best = jp.optimize(menu, 0.9, 100)
    assert best.outputs == jp.max_outputs(best.plan, 100) > jp.max_outputs(jp.max_rate(menu, 0.9), 100)


def test_bad_requests():
    with pytest.raises(ValueError, match="exactly one of pool and deadline"):
        jp.max_outputs(plan_of(CLOCK), 10, deadline=1.0)
    with pytest.raises(ValueError, match="needs a menu with a timing"):
        jp.infidelity(plan_of(None), 10, deadline=1.0)
    with pytest.raises(ValueError, match="how long pairs have waited"):
        jp.joint_success(plan_of(CLOCK), 2, 10, method="markov")
