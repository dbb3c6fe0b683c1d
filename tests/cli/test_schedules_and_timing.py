import json
import shlex

import numpy as np
import pytest
import stim

import jaxpur as jp
from jaxpur._cli.main import main
from jaxpur._cli.ranges import parse_times
from tests.cli import fuzz
from tests.fuzzing import sample

WERNER = "--link-fidelity 0.8 --target 0.9"
TIMED = f"{WERNER} --attempt-time 100us --attempt-success 0.01 --t1 1 --t2 1000 ms"


@pytest.fixture
def plan(capsys):
    def run(options):
        assert main(["plan", *shlex.split(options)]) == 0
        printed = capsys.readouterr().out
        return json.loads(printed, parse_constant=pytest.fail) if "--json" in options else printed

    return run


def timed_menu(rounds, delay=0.0):
    return jp.dejmps(jp.werner(0.8), rounds, timing=jp.timing(1e-4, 0.01, 1.0, 1.0, delay))


def assert_is(answer, best):
    found, shown = answer["schedule"], len(answer["protocols"])
    assert found["runs"] == best.runs[:shown].tolist() and not best.runs[shown:].any()
    for name in ("outputs", "pool", "fidelity", "failure_probability", "feasible"):
        assert found[name] == getattr(best, name), name
    assert found["instruction"] in repr(best)


@pytest.mark.parametrize("size", [{"pool": 301}, {"outputs": 100}, {"pool": 3}], ids=str)
def test_failure_adds_the_best_schedule(plan, size):
    options = f"{WERNER} " + "--{} {}".format(*next(iter(size.items())))
    answer, before = plan(f"{options} --failure 0.01 --json"), plan(f"{options} --json")
    assert_is(answer, jp.schedule(jp.dejmps(jp.werner(0.8), 40), 0.9, failure=0.01, **size))
    assert set(answer) - set(before) == {"failure", "schedule"}
    assert f"Best schedule: {answer['schedule']['instruction']}\n" in plan(f"{options} --failure 0.01")


def test_the_circuit_is_that_of_the_schedule(plan, tmp_path):
    answer = plan(f"--link-fidelity 0.89 --target 0.9 --pool 60 --failure 1e-7 --circuit {tmp_path}/c --json")
    k = answer["circuit"]["protocol"]
    assert answer["schedule"]["runs"][k] > 0 and answer["interpolated"]["weights"][k] == 0
    assert stim.Circuit.from_file(tmp_path / "c") == jp.circuit(jp.dejmps(jp.werner(0.89), 40), k)


def test_a_timing_gives_the_mix_of_highest_throughput(plan):
    menu, answer = timed_menu(40, delay=0.01), plan(f"{TIMED} --target 0.85 --delay '10 ms' --json")
    best, found = jp.max_throughput(menu, 0.85), answer["interpolated"]
    assert found["throughput"] == best.throughput
    assert found["duration"] == pytest.approx(1 / best.throughput)
    assert found["memories"] == menu.memories[best.weights > 0].max()
    assert answer["uninterpolated"]["duration"] == menu.duration[menu.fidelity >= 0.85].min()
    assert plan(f"{WERNER} --attempt-time 1 --json")["timing"]["t2"] is None
    text = plan(f"{TIMED} --target 0.85 --delay 10ms")
    assert f"{best.throughput:.6g} outputs a second" in text and "delay 10 ms" in text


def test_a_deadline(plan, monkeypatch):
    # Other tests compile the engine for this depth.
    monkeypatch.setattr("jaxpur._cli.answer.MAX_ROUNDS", 3)
    answer = plan(f"{TIMED} --deadline 10s --failure 0.01 --json")
    best = jp.max_throughput(timed_menu(3), 0.9)
    found = answer["interpolated"]
    assert found["outputs"] == found["exact"] == jp.max_outputs(best, deadline=10) > 0
    assert found["failure_probability"] == jp.failure_probability(best, found["exact"], deadline=10)
    assert_is(answer, jp.schedule(best.menu, 0.9, failure=0.01, deadline=10))
    assert f"{found['exact']} in 10 s (100000 attempts)" in plan(f"{TIMED} --deadline 10")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (f"{WERNER} --failure 0.01", "--failure needs --pool, --outputs or --deadline"),
        (f"{WERNER} --pool 9 --failure 1", "--failure must be in"),
        (f"{WERNER} --t2 1", "--t2 needs --attempt-time"),
        (f"{WERNER} --delay 0", "--delay needs --attempt-time"),
        (f"{WERNER} --deadline 1", "--deadline needs --attempt-time"),
        (f"{TIMED} --protocol codes", "codes cannot have a timing"),
        (f"{TIMED} --circuit step.stim", "--circuit cannot show pairs that decay"),
        (f"{TIMED} --deadline 1 --pool 9", "not allowed with"),
        (f"{TIMED} --deadline 1 --optimize", "--failure finds the best schedule"),
        (f"{TIMED} --deadline inf", "--deadline must be in"),
        (f"{TIMED} --t2 3", "t2 must be at most 2 × t1"),
        (f"{TIMED} --t1 -1ms", "--t1 must be in"),
        (f"{TIMED} --attempt-success 0", "--attempt-success must be in"),
        (f"{TIMED} --delay 2km", "--delay needs a time"),
        (f"{TIMED} --delay 1 2", "takes one time"),
        (f"{TIMED} --target 0.99", "decay caps the fidelity at 0.938"),
    ],
)
def test_a_problem_gets_one_line(options, reason, capsys):
    assert main(["plan", *options.split()]) != 0
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert reason in err


@pytest.mark.parametrize(
    ("words", "seconds"),
    [
        ("0.25", 0.25),
        ("100us", 1e-4),
        ("'1.1 \u00b5s'", 1.1e-6),
        ("3 \u03bcs", 3e-6),
        ("1e3ns,2s INF", [1e-6, 2.0, np.inf]),
        ("1 ms 2 ms", [1e-3, 2e-3]),
        ("0:30ms:4", [0.0, 0.01, 0.02, 0.03]),
        ("1 ms:1:4:log", [1e-3, 1e-2, 0.1, 1.0]),
    ],
)
def test_times(words, seconds):
    assert parse_times("--t2", shlex.split(words)) == seconds


@pytest.mark.parametrize("text", ["ms", "nan", "1Ms", "1 m s", "1:inf:3", "1:2:3s", "1e999ns", "1,000ms"])
def test_what_is_no_time(text):
    with pytest.raises(ValueError, match="--t2"):
        parse_times("--t2", [text])


def test_a_unit_on_the_last_time_alone_is_queried():
    with pytest.warns(UserWarning, match="takes 1 as seconds"):
        assert parse_times("--t2", ["1,2ms"]) == [1.0, 0.002]


def test_a_sample_of_the_fuzzer(tmp_path):
    outcomes = sample(fuzz.trials, 60, tmp_path)
    assert outcomes["answered"] > 15 and outcomes["refused"] > 15


def test_a_timed_sweep_is_stored_and_drawn(tmp_path):
    stored, picture = str(tmp_path / "sweep.csv"), tmp_path / "sweep.svg"
    grid = "--link-fidelity 0.8,0.85 --attempt-time 100us --attempt-success 0.01 --t2 100ms:10s:3:log,inf"
    assert main(["sweep", *grid.split(), "--rounds", "3", "--out", stored]) == 0
    assert jp.load(stored).t2.values.tolist() == [0.1, 1, 10, np.inf]
    for options, text in [
        ("", "Coherence time"),
        ("--select t2=inf", "Throughput"),
        ("--kind rates --select link-fidelity=0.8", "entropy bound"),
        ("--select link-fidelity=0.8 --select t2=1000ms", "36.9% one DEJMPS round"),
    ]:
        assert main(["plot", stored, "--out", str(picture), *options.split()]) == 0
        assert text in picture.read_text()
