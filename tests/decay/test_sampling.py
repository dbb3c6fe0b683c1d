import numpy as np
import pytest
import scipy.stats

import jaxpur as jp
from jaxpur._core.boundary import public
from jaxpur._distributions.timed_sampling import sample_timed
from tests.compiling import jit
from tests.decay import cases, oracle, stress

SHARES = np.array([0.3, 0, 0.5, 0.2])


def assert_law(made, laws, limit):
    """The outputs `made` against those within a `limit`, if output m has the m-th of these laws of cost."""
    total, reached = np.eye(limit + 1)[0], [1.0]
    for law in laws:
        total = np.convolve(total, law)[: limit + 1]
        reached.append(total.sum())
    expected = -np.diff([*reached, 0]) * len(made)
    counts = np.bincount(made, minlength=len(expected))
    assert (expected > 5).sum() > 3
    assert counts[expected <= 5].sum() < 5 + 3 * expected[expected <= 5].sum()
    score = ((counts - expected)[expected > 5] ** 2 / expected[expected > 5]).sum()
    assert scipy.stats.chi2.sf(score, (expected > 5).sum()) > 1e-4


def test_every_family_has_its_error_and_its_duration():
    menu = jp.join(*map(cases.menu, cases.KINDS))
    count, attempts = sum(cases.ROUNDS.values()) + 4 + cases.TREES, 3000.0
    weights = np.eye(len(menu.names))[:count]
    made, faulty = public(sample_timed)(
        menu, weights, np.array(attempts), 256, np.array(1.0), fixed_runs=False, in_time=True
    )
    error, total = 1 - menu.fidelity[:count], made.sum(axis=1)
    assert np.abs((faulty.sum(axis=1) - total * error) / np.sqrt(total * error * (1 - error))).max() < 4
    # A renewal count is below the time over the mean by less than one output.
    excess = made.mean(axis=1) - attempts * cases.ATTEMPT_TIME / menu.duration[:count]
    assert (np.abs(excess + 0.5) < 0.5 + 4 * made.std(axis=1) / 16).all()


def test_the_law_of_a_pool_and_of_a_deadline():
    plan, tree = jp.mix(cases.menu("dejmps"), SHARES), cases.tree("dejmps")
    law = SHARES @ oracle.pair_laws(tree, cases.CLOCK, 61).sum(axis=-1)
    assert_law(jp.simulate(plan, 60, shots=8000), [law] * 60, 60)
    law = SHARES @ oracle.attempt_laws(tree, cases.CLOCK, 121).sum(axis=-1)
    assert_law(jp.simulate(plan, deadline=120.5 * cases.ATTEMPT_TIME, shots=8000), [law] * 120, 120)


def test_fixed_runs_are_made_in_order():
    runs = np.array([3.0, 0, 4, 2])
    made, _ = public(sample_timed)(
        cases.menu("dejmps"), runs, np.array(50.0), 8000, np.array(0.0), fixed_runs=True, in_time=False
    )
    laws = oracle.pair_laws(cases.tree("dejmps"), cases.CLOCK, 51).sum(axis=-1)
    assert_law(made, np.repeat(laws, runs.astype(int), axis=0), 50)


@pytest.mark.parametrize("seed", range(4))
def test_laws_and_shots_with_extreme_timings(seed):
    stress.check_laws(seed, "dejmps")


def test_a_slow_protocol_does_not_hide_the_work_of_a_quick_one():
    """Raw pairs take one attempt each, and a round 1e12. So nearly every shot follows 1e7 raw pairs."""
    menu, work = cases.menu("dejmps", oracle.Clock(1.0, delay=10**12)), r"about 2\.[56]e\+09 of them"
    with pytest.raises(ValueError, match=work):
        jp.simulate(jp.mix(menu, [1 - 1e-9, 1e-9, 0, 0]), deadline=1e7 * cases.ATTEMPT_TIME, shots=256)
    runs = np.array([1e9, 1e9, 0, 0])
    with pytest.raises(ValueError, match=work):
        public(sample_timed)(menu, runs, np.array(1e7), 256, np.array(0.0), fixed_runs=True, in_time=True)


def test_seeds_and_ends():
    plan = jp.mix(cases.menu("dejmps"), SHARES)
    first, again, other = (jp.simulate(plan, 60, 256, seed) for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert not jp.simulate(plan, 0, 256).any()
    assert not jp.simulate(jp.max_rate(plan.menu, 0.9999), 1e12, 256).any()
    sure = jp.mix(jp.dejmps(jp.werner(1.0), 3, timing=jp.timing(0.1, t2=np.inf, delay=0.1)), [0, 1, 0, 0])
    assert set(jp.simulate(sure, deadline=0.9, shots=256)) == {3}
    assert set(jp.simulate(sure, deadline=0.89, shots=256)) == {2}


def test_refusals(x64):
    plan = jp.mix(cases.menu("dejmps"), SHARES)
    with pytest.raises(ValueError, match=r"about 1e\+12 of them .* a smaller pool"):
        jp.simulate(plan, 1e9)
    with pytest.raises(ValueError, match="an earlier deadline"):
        jp.simulate(plan, deadline=1e4)
    with pytest.raises(ValueError, match="exactly one of pool and deadline"):
        jp.simulate(plan, 10, deadline=1)
    with pytest.raises(ValueError, match="a deadline needs a menu with a timing"):
        jp.simulate(jp.mix(jp.dejmps(cases.LINK, 3), SHARES), deadline=1)
    traced = jit(lambda pool: jp.simulate(plan, pool, 256))
    assert traced(60.0).tolist() == jp.simulate(plan, 60, 256).tolist()
    assert [set(traced(pool).tolist()) for pool in (1e9, -1.0)] == [{-1}, {0}]
