import io
import json
import sys

import pytest

import jaxpur as jp
from jaxpur._cli.main import main
from jaxpur._cli.ranges import parse_times

TIMED = "--link-fidelity 0.8 --target 0.8 --attempt-time 100us"


@pytest.fixture
def run(capsys):
    def run(words, status=0):
        assert main(words.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(("error", "target"), [("1e-12", "0.999999999999"), ("0.07", "0.93")])
def test_a_target_error_is_one_minus_the_target(run, error, target):
    for command in ("plan --link-fidelity 0.9 --json", "sweep --link-fidelity 0.9 --rounds 8"):
        assert run(f"{command} --target-error {error}") == run(f"{command} --target {target}")


@pytest.mark.parametrize("command", ["plan", "sweep"])
def test_a_target_error_that_would_become_another_is_refused(run, command):
    for error in ("0", "1e-20", "0.999"):
        assert "--target-error must be in" in run(f"{command} --noise 0.1 --target-error {error}", 1).err
    assert "not allowed" in run(f"{command} --noise 0.1 --target-error 0.1 --target 0.9", 2).err


def test_a_small_error_is_printed_as_one(run, monkeypatch):
    words = "plan --link-fidelity 0.981 --target-error 1e-12 --pool 1000 --failure 0.01"
    text = run(words).out
    assert "Target:  fidelity 1 − 1.0e-12" in text and "mean fidelity 1 − 9.7e-13" in text
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(words.split()) == 0 and b"fidelity 1 - 1.0e-12" in pipe.buffer.getvalue()


def test_a_target_is_selected_by_its_error(run, tmp_path):
    path, picture = tmp_path / "sweep.nc", tmp_path / "picture.svg"
    jp.sweep("depolarizing", [0.9, 0.99], target=[1 - 1e-9, 1 - 1e-12], rounds=8, out=path)
    run(f"plot {path} --select target-error=1e-12 --out {picture}")
    assert "target 1 − 1.0e-12" in picture.read_text() and "1.0e-09" not in picture.read_text()
    assert "has no target 1" in run(f"plot {path} --select target=1", 1).err


def test_every_unit_of_time():
    words = ["50ps,3ns,7us,7µs,7μs,9ms,2s,0.1min,1.1", "h"]
    assert parse_times("--t1", words) == [5e-11, 3e-9, 7e-6, 7e-6, 7e-6, 9e-3, 2, 6, 3960]
    with pytest.warns(UserWarning, match="takes 1 as seconds"):
        parse_times("--t1", ["1,2min"])


def test_the_delay_that_was_used_is_printed(run):
    text, complaint = run(f"plan {TIMED} --delay 110us")
    assert "delay 200 us (110 us rounded up to whole attempts)" in text and not complaint
    answer = json.loads(run(f"plan {TIMED} --delay 210us --json").out)
    assert (answer["timing"]["delay"], answer["delay_used"]) == (2.1e-4, 3e-4)
    assert "delay 300 us\n" in run(f"plan {TIMED} --delay 300us").out


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (
            f"plan {TIMED} --delay 49us",
            "a delay of 49 us is rounded up to one whole attempt, which is 100 us",
        ),
        (f"sweep {TIMED},1us --delay 0,1us,1ms --rounds 1", "a delay of 1 us is rounded up"),
        (f"plan {TIMED} --t1 0", "t1=0 means instant decay; for no decay, give inf"),
        (f"sweep {TIMED} --t2 1,0 --strategy interpolated,uninterpolated --rounds 1", "t2=0 means instant"),
    ],
)
def test_a_likely_slip_gets_one_warning(run, words, warning):
    (line,) = run(words).err.splitlines()
    assert line.startswith(f"jaxpur: warning: {warning}")
