import jax
import numpy as np
import pytest
from scipy import stats

import jaxpur as jp
from jaxpur._solver import host_loop
from tests.pool import stress
from tests.pool.oracle import Oracle, tables

pytestmark = pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")


def werner_plan(fidelity=0.8, target=0.9):
    return jp.max_rate(jp.dejmps(jp.werner(fidelity)), target)


@pytest.mark.parametrize(("seed", "kind", "per_pair"), [(100, "dejmps", False), (101, "joined", True)])
@pytest.mark.usefixtures("on_jax")
def test_random_small_pools_agree_with_positive_series(seed, kind, per_pair):
    assert stress.small_pool_faults(seed, kind, 32, per_pair) == []


def test_random_large_pools_keep_their_order():
    assert stress.large_pool_faults(102, "joined", 16, per_pair=False) == []


def test_random_single_protocols_follow_the_binomial_law():
    assert stress.binomial_faults(103, 100) == []


@pytest.mark.parametrize("pool", [10**9, 10**12 - 1, 10**12])
def test_one_round_follows_the_binomial_law(pool):
    menu = jp.dejmps(jp.werner(0.8))
    success, tries = menu.success[1], pool // 2
    outputs = np.round(
        tries * success + np.array([-11, -5, -1, 0, 2]) * np.sqrt(tries * success * (1 - success))
    )
    found = jp.failure_probability(jp.mix(menu, np.eye(17)[1]), outputs, pool)
    np.testing.assert_allclose(found, stats.binom.cdf(outputs - 1, tries, success), rtol=1e-7)


@pytest.mark.parametrize("rare", [1e-3, 1e-12, 1e-25])
def test_a_nearly_empty_weight_on_a_protocol_that_cannot_fit(rare):
    plan = jp.mix(jp.dejmps(jp.werner(0.8)), (1 - rare) * np.eye(17)[0] + rare * np.eye(17)[16])
    expected = -np.expm1(500 * np.log1p(-rare))
    np.testing.assert_allclose(jp.failure_probability(plan, 500, 1000), expected, rtol=1e-9)


def test_certain_costs_on_a_nearly_periodic_lattice():
    """Costs 7 and 10 have peaks at thirds of a turn, and the number of costly outputs is binomial."""
    plan = jp.mix(jp.custom([0.8, 0.95], inputs=[7, 10], success=[1.0, 1.0]), [0.6, 0.4])
    outputs = 10**10
    pools = 82 * 10**9 + np.array([0, 700_000, 700_001, 700_002, 1_500_000])
    expected = stats.binom.sf((pools - 7 * outputs) // 3, outputs, 0.4)
    np.testing.assert_allclose(jp.failure_probability(plan, outputs, pools), expected, rtol=1e-7)


def test_a_tail_that_falls_in_steps():
    """Six rounds on a nearly perfect link cost 64, or far more with a probability that no tilt brings out."""
    plan = jp.mix(jp.dejmps(jp.werner([1 - 1e-7])), np.eye(17)[6])
    pools = np.array([64, 66, 71, 81, 97, 130])
    table = stress.tables(plan.menu)[0]
    expected = [stress.Oracle(table, plan.weights[0], plan.target[0], pool).failure(1) for pool in pools]
    np.testing.assert_allclose(jp.failure_probability(plan, 1, pools), np.array(expected, float), rtol=1e-8)


def test_bounds_of_a_plan_whose_shortfall_leaves_no_room():
    plan = jp.mix(jp.dejmps(jp.werner(0.8)), 0.7 * np.eye(17)[1] + 0.3 * np.eye(17)[4], target=0.95)
    np.testing.assert_array_equal(jp.output_bounds(plan, [2, 13, 1e6]), 0)


def test_a_target_so_near_one_half_that_certain_failure_passes():
    menu = jp.custom([0.4957, 0.5006], inputs=[1, 64], success=[1.0, 0.5])
    plan = jp.mix(menu, [0.1, 0.9], target=0.5001)
    assert jp.output_bounds(plan, 39).upper == 39
    # One output fails the criterion, but nine never fit, and a separable pair costs only (1e-4)².
    assert jp.infidelity(plan, 1, 39) > 9.5e-8
    assert jp.max_outputs(plan, 39, infidelity=9.5e-8) == 9
    with pytest.raises(ValueError, match="mean fidelity below 1/2"):
        jp.min_pool(jp.mix(menu, [1.0, 0.0], target=0.5001), 5)


def test_empty_pools_good_links_and_links_out_of_reach():
    plan = werner_plan(np.array([[0.4], [0.8], [0.9], [1.0]]))
    pools = np.array([0, 1, 10**12])
    expected = np.array([[0, 0, 0], [0, 0, jp.max_outputs(werner_plan(), 1e12)], pools, pools])
    np.testing.assert_array_equal(jp.max_outputs(plan, pools), expected)
    for bound in jp.output_bounds(plan, pools):
        np.testing.assert_array_equal(bound[[0, 2, 3]], expected[[0, 2, 3]])
        assert bound.dtype == np.int64
    np.testing.assert_array_equal(jp.min_pool(plan[:, 0], 29), [-1, 301, 29, 29])
    for answer in (jp.failure_probability, jp.infidelity):
        np.testing.assert_array_equal(answer(plan, 0, pools), 0)
        np.testing.assert_array_equal(answer(plan[[0, 2]], 1, 5), [[1], [0]])


def test_empty_batches():
    plan = werner_plan(np.empty(0))
    assert jp.output_bounds(plan, 100).lower.shape == (0,)
    assert jp.failure_probability(werner_plan(), 3, np.empty((2, 0))).shape == (2, 0)


def test_a_large_batch_gives_each_element_its_own_answer():
    rng = np.random.default_rng(0)
    plan, pools = werner_plan(rng.uniform(0.65, 0.92, 150)), rng.integers(0, 10 ** rng.integers(2, 12, 150))
    outputs = np.floor(0.98 * pools * plan.rate)
    halves = [
        jp.failure_probability(plan[part], outputs[part], pools[part])
        for part in (slice(75), slice(75, None))
    ]
    np.testing.assert_allclose(
        jp.failure_probability(plan, outputs, pools), np.concatenate(halves), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pool": 2.5}, r"pool must be a whole number in \[0, 1e12\], got 2.5"),
        ({"pool": [10, 2e12]}, "got 2000000000000 at index 1"),
        ({"pool": np.nan}, "pool must be"),
        ({"pool": 10, "infidelity": 1e-31}, r"infidelity must be in \[1e-30, 1\)"),
        ({"pool": 10, "per_pair": "yes"}, "per_pair must be True or False"),
        ({"pool": [1, 2], "infidelity": [0.1] * 3}, r"pool \(2,\), infidelity \(3,\)"),
    ],
)
@pytest.mark.parametrize("answer", [jp.output_bounds, jp.max_outputs])
def test_bad_arguments_are_named(answer, arguments, message):
    with pytest.raises(ValueError, match=message):
        answer(werner_plan(), **arguments)


def test_hashing_is_refused_only_where_it_is_used():
    menu = jp.dejmps(jp.werner(0.8), rounds=3)
    both = jp.join(menu, jp.hashing(menu))
    with pytest.raises(ValueError, match="hashing, which exists only in the limit"):
        jp.max_outputs(jp.max_rate(both, 1.0), 301)
    assert jp.max_outputs(jp.mix(both, np.pad(jp.max_rate(menu, 0.9).weights, (0, 4)), 0.9), 301) == 29


def test_a_sum_that_does_not_finish_is_an_error():
    # One output after a billion tries has no peak on the circle, and too many outcomes to list.
    plan = jp.mix(jp.custom([0.9], inputs=[1], success=[1e-9]), [1.0])
    with pytest.raises(ArithmeticError, match="at index 1"):
        jp.failure_probability(plan, [0, 1], 3e9)


def test_new_values_new_menus_and_other_answers_reuse_the_engine(caplog, on_jax):
    jp.output_bounds(werner_plan(), 1e4)
    other = jp.max_rate(jp.pumping(jp.dephasing([0.2, 0.3, 0.25]), rounds=7), 0.95)
    with jax.log_compiles():
        jp.output_bounds(werner_plan(0.71, 0.93), 123_457, 1e-9, per_pair=True)
        assert "Compiling" not in caplog.text
        jp.output_bounds(other, 1e6), jp.failure_probability(other, 10, 100)
    assert host_loop.law_of.__name__ in caplog.text
    assert host_loop.tails.__name__ not in caplog.text


def test_an_error_bar_that_spans_zero_does_not_rule_a_count_out():
    # Up to 33 outputs leave room for one rare attempt, so the failure falls in steps that one contour misses.
    menu = jp.dejmps(jp.werner(0.9998), gate_error=0.002, readout_error=0.005)
    plan = jp.mix(menu, np.pad([1 - 1.75e-10, 0, 1.75e-10], (0, 14)), target=0.988)
    oracle = Oracle(tables(plan.menu[None])[0], plan.weights, plan.target, 36)
    for allowed in (1e-20, 2e-20, 1e-19, 1e-18):
        expected = max(m for m in range(1, 37) if oracle.upper_loss(m) <= m * allowed)
        assert jp.output_bounds(plan, 36, allowed, per_pair=True).upper == expected


def test_the_infidelity_per_pair_far_beyond_the_yield():
    plan = werner_plan()
    outputs = jp.max_outputs(plan, 1e12, 0.16, per_pair=True)
    assert outputs > 1.4 * plan.rate * 1e12
    assert jp.infidelity(plan, outputs, 1e12, per_pair=True) == pytest.approx(0.16, rel=1e-8)
    # Success needs 20 draws of weight 1e-24, so the outputs are separable: 1 - F(W(0.9), W(0.5)) is 0.2.
    rare = jp.mix(jp.custom([0.8, 0.9], inputs=[1, 3], success=[1, 0.999]), [1e-24, 1])
    assert jp.infidelity(rare, 55, 126, per_pair=True) == pytest.approx(0.2, rel=1e-12)


def test_a_rare_last_protocol_keeps_its_digits_beside_a_vast_one():
    success = np.linspace(0.3, 0.9, 7)
    menu = jp.custom([0.9, 0.9], inputs=[3, 10**12 - 1], success=np.stack([success, np.ones(7)], axis=1))
    joint = jp.joint_success(jp.mix(menu, [1e-9, 1 - 1e-9]), 1, 15)
    np.testing.assert_allclose(joint[:, 0], 1e-9 * (1 - (1 - success) ** 5), rtol=1e-10)


@pytest.mark.parametrize("costly", [100, 10**4, 10**6])
def test_a_pool_that_only_just_holds_one_costly_output(costly):
    plan = jp.mix(jp.custom([0.9, 0.9], inputs=[3, costly], success=[0.4, 1]), [0.5, 0.5])
    # Two costly outputs never fit, and beside one the cheap protocol has five tries.
    assert jp.failure_probability(plan, 2, costly + 15) == pytest.approx(0.25 + 0.5 * 0.6**5, rel=1e-7)


def test_random_plans_of_two_scales_follow_sums_of_binomials():
    assert stress.two_scale_faults(104, 24) == []


def test_random_combs_follow_sums_of_binomials():
    assert stress.comb_faults(105, 24) == []


def test_a_bound_that_only_its_error_bar_holds_does_not_let_a_count_pass():
    # Three costly outputs do not fit, and have probability 1.2e-23.
    menu = jp.custom([0.7, 0.68], inputs=[8, 2], success=[1, 1 - 1e-7])
    assert jp.output_bounds(jp.mix(menu, [2.27e-8, 1 - 2.27e-8]), 23, 1.1e-24).lower == 2


def test_a_loss_far_below_the_failure_probability():
    plan = jp.mix(
        jp.dejmps(jp.werner([0.50015]), rounds=16), 0.6 * np.eye(17)[0] + 0.4 * np.eye(17)[1], 0.5001
    )
    oracle = Oracle(tables(plan.menu)[0], plan.weights[0], plan.target[0], 134)
    np.testing.assert_allclose(jp.infidelity(plan, 62, 134), float(-np.expm1(-oracle.loss(62))), rtol=1e-8)


@pytest.mark.parametrize("weight", [1e-3, 1e-9])
@pytest.mark.parametrize("rounds", [20, 30])
@pytest.mark.usefixtures("on_jax")
def test_a_rare_very_deep_protocol(rounds, weight):
    """On this link the pool holds one deep output, to many deviations, and never two."""
    menu = jp.dejmps(jp.werner(0.8), rounds=30)
    plan = jp.mix(menu, (1 - weight) * np.eye(31)[0] + weight * np.eye(31)[rounds])
    pool = np.round(1.5 * menu.cost[rounds])
    np.testing.assert_allclose(
        jp.failure_probability(plan, 50, pool), stats.binom.sf(1, 50, weight), rtol=1e-8
    )
    allowed = 3 * stats.binom.sf(1, 50, weight)
    least = jp.min_pool(plan, 50, allowed)
    enough, too_few = jp.infidelity(plan, 50, [least, least - 1])
    assert enough <= allowed * (1 + 1e-8) < too_few * (1 + 2e-8)


def test_a_geometric_cost_with_a_long_tail():
    pools = np.array([10**3, 10**5, 10**6])
    plan = jp.mix(jp.custom([0.9], inputs=[1], success=[1e-4]), [1.0])
    np.testing.assert_allclose(
        jp.failure_probability(plan, 1, pools), np.exp(pools * np.log1p(-1e-4)), rtol=1e-8
    )


def test_a_pool_that_is_a_whole_number_of_attempts():
    """In floats 49 × (1 / 49) is below 1, and XLA divides by multiplying."""
    inputs, tries = np.array([[49], [98], [103], [10007]]), np.arange(1, 9)
    plan = jp.mix(jp.custom([0.9], inputs=inputs[..., None], success=0.6), [1.0])
    found = jp.failure_probability(plan, 1, inputs * tries)
    np.testing.assert_allclose(found, np.broadcast_to(0.4**tries, found.shape), rtol=1e-9)


@pytest.mark.parametrize("outputs", [6, 100])
def test_a_step_that_almost_never_succeeds(outputs):
    plan = jp.mix(jp.custom([0.9], inputs=[2], success=[1e-9]), [1.0])
    found = jp.failure_probability(plan, outputs, 3e9 * outputs)
    np.testing.assert_allclose(found, stats.binom.cdf(outputs - 1, 1.5e9 * outputs, 1e-9), rtol=1e-7)
