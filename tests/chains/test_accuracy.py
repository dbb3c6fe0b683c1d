"""A chain's numbers, against reference rows, closed forms, whole laws in time and an event simulation."""

import copy

import numpy as np
import pytest

import jaxpur as jp
from jaxpur._chains import accuracy
from tests.chains.cases import ATTEMPT, built, random_case, table, weights
from tests.chains.oracles import node_of, simulated
from tests.chains.stress import PROMISED, errors


@pytest.fixture(autouse=True)
def _on_numpy(monkeypatch):
    monkeypatch.setenv("JAXPUR_BACKEND", "numpy")


def raw(success, fidelity=0.97, coherence=np.inf, delay=0):
    """Times are in attempts."""
    return jp.segment(jp.werner(fidelity), jp.timing(1.0, success, coherence, coherence, delay))


@pytest.mark.parametrize("case", table("chains.jsonl"))
def test_reference_chains(case):
    chain = built(case)
    assert chain.duration == pytest.approx(case["duration"], rel=1e-5)
    np.testing.assert_allclose(weights(chain.output), list(case["output"].values()), rtol=0, atol=1e-6)
    assert chain.ready_by(case["duration"]) == pytest.approx(case["ready_by_duration"], abs=1e-5)


@pytest.mark.parametrize("seed", range(14))
def test_random_chains_agree_with_whole_laws(seed):
    np.testing.assert_array_less(errors(random_case(seed, 1e-2, 500)), PROMISED)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (4, 6, 7))]
)
def test_random_chains_agree_with_an_event_simulation(seed):
    """Sampling costs the same at any success, so these go down to 1e-9."""
    rng, shots = np.random.default_rng(seed), 4000
    cases = (random_case(1000 * seed + draw, 1e-9, 3e10) for draw in range(1000))
    case = next(case for case in cases if 5 < _slowdown(case) < 40)
    chain, (attempts, states) = built(case), simulated(node_of(case), shots, rng)
    assert abs(attempts.mean() - chain.duration / ATTEMPT) < 4 * attempts.std() / shots**0.5
    expected = np.r_[weights(chain.output), chain.ready_by(np.median(attempts) * ATTEMPT)]
    seen = np.r_[np.bincount(states, minlength=4) / shots, np.mean(attempts <= np.floor(np.median(attempts)))]
    np.testing.assert_array_less(
        abs(seen - expected), 4 * np.sqrt(expected * (1 - expected) / shots) + 1 / shots
    )


def _slowdown(case):
    """Roughly the raw pairs that one output takes, if every cut-off is generous; otherwise infinity."""
    slowest = ATTEMPT / min(each["timing"]["attempt_success"] for each in case["segments"])

    def pairs(recipe):
        if isinstance(recipe, int):
            return 1
        kind, first, second, cutoff = recipe
        both = (pairs(first) + pairs(second)) / (case["swap_success"] if kind == "swap" else 1)
        return both if cutoff is None or cutoff > slowest * both / 4 else np.inf

    return pairs(case["recipe"])


@pytest.mark.parametrize("success", [1e-9, 1e-3, 0.3, 1.0])
def test_the_slowest_of_64_segments(success):
    chain = raw(success)
    for _ in range(6):
        chain = chain.swap(chain)
    if success < 0.01:
        mean = 0.5 + np.sum(1 / np.arange(1, 65)) / -np.log1p(-success)
    else:
        mean = np.sum(1 - (1 - (1 - success) ** np.arange(200)) ** 64)
    assert chain.duration == pytest.approx(mean, rel=1e-6)
    assert chain.fidelity == pytest.approx(0.25 + 0.75 * 0.96**64, abs=1e-9)
    times = np.floor(mean * np.array([0.5, 1, 2]))
    np.testing.assert_allclose(chain.ready_by(times), (1 - (1 - success) ** times) ** 64, rtol=0, atol=1e-4)


@pytest.mark.parametrize("success", [1e-9, 1e-4, 0.5])
def test_no_waiting_at_all(success):
    """With a cut-off of 0, a pair is ready in each attempt with one probability, and nothing decays."""
    chain = raw(success, coherence=3.0)
    for _ in range(2):
        chain = chain.swap(chain, cutoff=0.9, success=0.5)
    assert chain.duration == pytest.approx(8 / success**4, rel=1e-6)
    assert chain.fidelity == pytest.approx(0.25 + 0.75 * 0.96**4, abs=1e-7)


def test_a_fast_segment_sees_only_the_start_of_a_slow_law():
    """The fast pair comes at once and waits 5 attempts. Both slow pairs must come within those 6."""
    slow = raw(1e-6)
    both = (-np.expm1(6 * np.log1p(-1e-6))) ** 2
    assert raw(1.0).swap(slow.swap(slow), cutoff=5).duration == pytest.approx(6 / both, rel=1e-6)


@pytest.mark.parametrize(("cutoff", "teeth"), [(499, 0), (500, 1), (999, 1)])
def test_a_comb_is_not_smoothed(cutoff, teeth):
    """Each half is ready after a geometric number of tries of exactly 500 attempts."""
    half = raw(1.0, delay=499).swap(raw(1.0, delay=499), success=0.25)
    chain = half.swap(half, cutoff)
    tie = 0.25 / 1.75
    met = tie * (1 + 2 * 0.75 * teeth)
    one_try = 500 / (1 - 0.75**2) + 500 * (met - tie) + cutoff * (1 - met) + 998 * met
    assert chain.duration == pytest.approx(one_try / met, rel=1e-6)
    np.testing.assert_allclose(
        half.ready_by([499, 500, 999, 1000]), [0, 0.25, 0.25, 0.4375], rtol=0, atol=1e-6
    )


def test_two_orders_that_agree_by_chance_are_not_believed():
    """With this delay, orders 16 and 22 agree to 1e-5 and are both wrong by 9e-5."""
    assert errors(random_case(177, 1e-3, 5e3))[0] < 1e-5


def test_only_ratios_of_times_matter_when_success_is_rare():
    """With long delays, so on a lattice. The whole laws at 1e-2 anchor those that no one could list."""

    def scaled(success):
        case = copy.deepcopy(table("chains.jsonl")[2])
        for each in case["segments"]:
            clock = each["timing"]
            clock |= {name: clock[name] / success for name in ("t1", "t2")}
            clock |= {"attempt_success": clock["attempt_success"] * success, "delay": 1e-3 / success}
        case["recipe"] = ["swap", ["swap", 0, 1, 5e-4 / success], 2, 4e-3 / success]
        return case

    np.testing.assert_array_less(errors(scaled(1e-2)), PROMISED)
    found = {}
    for success in (2e-2, 1e-2, 1e-8):
        chain = built(scaled(success))
        found[success] = np.array([chain.duration * success, chain.fidelity])
    np.testing.assert_allclose(found[1e-8], 2 * found[1e-2] - found[2e-2], rtol=2e-5)


def test_waiting_reverses_a_decision():
    def eight_segments(rounds, coherence):
        chain = jp.segment(jp.werner(0.97), jp.timing(1e-4, 0.004, coherence, coherence))
        for step in range(rounds + 3):
            chain = chain.purify() if step < rounds else chain.swap(chain)
        return chain.fidelity

    assert eight_segments(2, np.inf) > eight_segments(0, np.inf)
    assert eight_segments(2, 1.0) < eight_segments(0, 1.0) - 0.02


def test_inputs_that_can_never_meet_deliver_nothing():
    """One is ready after 1 attempt, and the other after 9."""
    now = raw(1.0, delay=8)
    chain = now.swap(now.swap(now), cutoff=[8, 7])
    assert chain.duration == pytest.approx([25, np.inf])
    assert chain.feasible.tolist() == [True, False] and chain.ready_by(100) == pytest.approx([1, 0])
    assert "can never arrive within its cut-off" in repr(chain.purify()[1])
    # The left one is ready after a multiple of 9 attempts, and the right one after 25.
    assert now.swap(now, success=0.5).swap(now.swap(now).swap(now), cutoff=2).throughput > 0


@pytest.mark.parametrize("seed", [89, 208, 213, 269])
def test_random_chains_that_deliver_nothing(seed):
    case = random_case(seed, 1e-3, 5e3)
    assert built(case).throughput == 0
    assert _some_inputs_never_meet(node_of(case), np.random.default_rng(0))


def _some_inputs_never_meet(node, rng):
    if any(_some_inputs_never_meet(each, rng) for each in node.inputs):
        return True
    times = [simulated(each, 300, rng)[0] for each in node.inputs]
    return bool(times) and abs(times[0][:, None] - times[1]).min() > node.cutoff


def test_inputs_that_almost_never_meet_are_an_error(monkeypatch):
    """The quick pair must fail 17 times in a row, which has a chance of 1e-17."""
    monkeypatch.setattr(accuracy, "_SIZES", accuracy._SIZES[:3])  # The rest only take longer to refuse.
    slow = raw(0.9, delay=20)
    chain = slow.swap(slow).swap(raw(0.9), cutoff=[30, 3])
    with pytest.raises(ArithmeticError, match=r"at index 1 accurate: .*almost never"):
        print(chain.duration)
    assert "almost never" in repr(chain[1])
