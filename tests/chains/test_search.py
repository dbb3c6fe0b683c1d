"""The search for a chain."""

import contextlib
import itertools
import re

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime import progress
from tests.chains.cases import ATTEMPT, segments_of, table, weights


def raw(fidelity=0.9, success=0.1, coherence=1.0, delay=0.0):
    return jp.segment(jp.werner(fidelity), jp.timing(ATTEMPT, success, coherence, coherence, delay))


def followed(chain, segments, swap_success=1.0, **noise):
    """The chain that its printed instructions describe."""
    made = {}
    for line in repr(chain).splitlines()[1:]:
        name, where = re.search(r"(p\d+) = .* on (.*?)(?:, cut-off|\)?$)", line).groups()
        if found := re.search(r"(\d+) to (\d+)", where):
            spans = [(place, place) for place in range(int(found[1]), int(found[2]) + 1)]
        else:
            spans = [(int(start), int(end or start)) for start, end in re.findall(r"(\d+)-?(\d*)", where)]
        cutoff = int(found[1]) * ATTEMPT if (found := re.search(r"cut-off (\d+)", line)) else np.inf
        for start, end in spans:
            if not (inputs := re.findall(r"p\d+", line)[1:]):
                made[name, start] = segments[start - 1], end
                continue
            first, middle = made[inputs[0], start]
            if "swap" in line:
                made[name, start] = (
                    first.swap(made[inputs[1], middle + 1][0], cutoff, swap_success, **noise),
                    end,
                )
            else:
                made[name, start] = first.purify(made[inputs[1], start][0], cutoff, **noise), end
    return made[name, 1][0]


def nested(segments, rounds, swap_success, **noise):
    half = len(segments) // 2
    if half:
        left, right = (
            nested(part, rounds[:-1], swap_success, **noise) for part in (segments[:half], segments[half:])
        )
    chain = left.swap(right, success=swap_success, **noise) if half else segments[0]
    for _ in range(rounds[-1]):
        chain = chain.purify(**noise)
    return chain


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * (row < 2))
        for row, case in enumerate(table("chain-searches.jsonl"))
    ],
)
def test_reference_floors(case):
    chain = jp.search_chain(segments_of(case) * case["copies"], key="bb84", swap_success=case["swap_success"])
    assert jp.key_fraction(chain.output) * chain.throughput >= case["key_rate_at_least"]


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3))])
def test_never_worse_than_nested_chains_and_true_to_its_instructions(seed):
    rng, count = np.random.default_rng(seed), 2 + 2 * (seed == 2)
    success, delay = [(1e-7, 0), (0.7, 3e-4), (0.02, 1e-4), (0.2, 0)][seed]
    segments = [
        raw(rng.uniform(0.9, 0.97), success * rng.uniform(0.5, 1), 0.1 / success, delay) for _ in range(count)
    ]
    options, memories = (
        {"swap_success": 0.8, "gate_error": 0.002, "readout_error": 0.003},
        [None, 8, 8, 6][seed],
    )
    rivals = [
        nested(segments, rounds, **options) for rounds in itertools.product(range(3), repeat=count // 2 + 1)
    ]
    rivals = [rival for rival in rivals if rival.memories <= (memories or np.inf)]
    # The hardest target for a search is one that a rival only just reaches.
    target = sorted(float(rival.fidelity) for rival in rivals)[-2]
    chain = jp.search_chain(segments, target, memories=memories, **options)
    assert chain.fidelity >= target - 1e-12 and chain.memories <= (memories or np.inf)
    assert chain.throughput >= (1 - 1e-9) * max(
        rival.throughput for rival in rivals if rival.fidelity >= target
    )
    again = followed(chain, segments, **options)
    np.testing.assert_allclose([again.duration, again.memories], [chain.duration, chain.memories], rtol=1e-9)
    np.testing.assert_allclose(weights(again.output), weights(chain.output), rtol=0, atol=1e-10)


def test_two_memories_leave_only_the_cutoff_to_choose():
    half = raw(0.98, 0.01, 0.1)
    every = half.swap(half, np.arange(200) * ATTEMPT)
    found = jp.search_chain([half, half], 0.93, memories=2)
    assert found.throughput == pytest.approx(every.throughput[every.fidelity >= 0.93].max(), rel=1e-9)
    found = jp.search_chain([half, half], key="six-state", memories=2)
    rates = [jp.key_fraction(chain.output, "six-state") * chain.throughput for chain in (found, every)]
    assert rates[0] == pytest.approx(rates[1].max(), rel=1e-4)


def test_each_element_of_a_batch_gets_its_own_chain():
    chain = jp.search_chain([raw(np.array([0.95, 0.85, 0.4]), coherence=np.inf)], 0.88)
    assert chain.feasible.tolist() == [True, True, False]
    assert chain.memories.tolist() == [1, 2, 1]
    assert chain.fidelity == pytest.approx([0.95, jp.dejmps(jp.werner(0.85), 1).fidelity[1], 0])
    assert chain.ready_by(ATTEMPT)[0] == pytest.approx(0.1)
    assert chain.swap(chain)[1].fidelity == pytest.approx(jp.swap(chain.output, chain.output).fidelity[1])


@pytest.mark.parametrize(
    ("segments", "options", "message"),
    [
        (
            [raw(coherence=np.inf)] * 2,
            {"memories": 2},
            "too few memories; the best found has fidelity 0.813333",
        ),
        ([raw(coherence=np.inf)], {"gate_error": 0.05, "memories": 1000}, "limited by gate noise; the best"),
        (
            [raw(coherence=np.inf)],
            {"gate_error": 0.05, "memories": 2},
            r"noise and too few memories \(all must",
        ),
        ([raw(0.9, 1.0, 0.002, ATTEMPT)], {}, "limited by decay; the best found"),
        ([raw()] * 2, {"memories": 1}, "a swap needs 2 memories"),
        ([raw()] * 2, {"swap_success": 0}, "a swap never succeeds"),
        ([raw(), raw(0.5)], {}, "not entangled"),
    ],
)
def test_out_of_reach_names_the_cause(segments, options, message):
    chain = jp.search_chain(segments, 0.99, **options)
    assert (chain.feasible, chain.throughput, chain.fidelity) == (False, 0, 0)
    assert re.search(f"fidelity 0.99 is out of reach: .*{message}", repr(chain))


def test_a_search_reports_its_progress(monkeypatch):
    shown = []
    batch = progress.batch

    @contextlib.contextmanager
    def watched(total):
        with batch(total) as advance:
            yield lambda count: shown.append((advance(count), progress._text(progress._wait))[1])

    monkeypatch.setattr(progress, "batch", watched)
    jp.search_chain([raw(coherence=np.inf)] * 3, 0.8)
    shares = [int(re.search(r"(\d+)%", text)[1]) for text in shown]
    assert shares == sorted(shares) and shares[0] < 20 and shares[-1] > 50


@pytest.mark.parametrize(
    ("segments", "options", "error", "message"),
    [
        ([raw()], {}, ValueError, "exactly one of fidelity and key"),
        ([raw()], {"fidelity": 0.9, "key": "bb84"}, ValueError, "exactly one"),
        ([raw()], {"key": "e91"}, ValueError, "key must be one of"),
        ([raw()], {"fidelity": 0.9, "memories": 2.5}, ValueError, "memories must be a whole number"),
        ([], {"fidelity": 0.9}, ValueError, "1 to 64 segments, got 0"),
        ([raw().purify()], {"fidelity": 0.9}, ValueError, "must be a bare segment"),
        (
            [raw(), jp.segment(jp.werner(0.9), jp.timing(1.0))],
            {"fidelity": 0.9},
            ValueError,
            "one attempt_time",
        ),
        (raw(), {"fidelity": 0.9}, TypeError, r"write \[segment\] \* 4"),
        ([jp.werner(0.9)], {"fidelity": 0.9}, TypeError, r"segments\[0\] must be a Chain"),
    ],
)
def test_bad_arguments(segments, options, error, message):
    with pytest.raises(error, match=message):
        jp.search_chain(segments, **options)


def test_jit_is_refused(x64):
    with pytest.raises(ValueError, match="cannot run inside jit or vmap"):
        jax.make_jaxpr(lambda target: jp.search_chain([raw()], target).duration)(0.9)
    with pytest.raises(ValueError, match="it takes a batch as it is"):
        jax.vmap(lambda link: jp.search_chain([raw(link)], 0.9).duration)(np.array([0.9, 0.95]))


@pytest.mark.slow
def test_segments_that_are_alike_keep_their_own_gradients(x64):
    def fidelity(links):
        return jp.search_chain([raw(link, coherence=np.inf) for link in links], 0.8).fidelity

    np.testing.assert_allclose(jax.grad(fidelity)([0.95, 0.95]), (4 * 0.95 - 1) / 3)
