import json

import pytest

import jaxpur as jp
from jaxpur._cli.main import main

HARDWARE = (
    "--link-fidelity 0.95 --attempt-time 100 us --attempt-success 0.05 --t1 1s --t2 200ms --delay 100us"
)


def test_json_is_the_librarys_answer(capsys):
    options = "--segments 2 --key --swap-success 0.8 --gate-error 0.001 --readout-error 0.002 --memories 2"
    assert main(["chain", *HARDWARE.split(), *options.split(), "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    half = jp.segment(jp.werner(0.95), jp.timing(1e-4, 0.05, 1.0, 0.2, 1e-4))
    raw, swap = answer["instructions"]
    assert (raw["segments"], swap["segments"], swap["inputs"]) == ([[1, 1], [2, 2]], [[1, 2]], ["p1", "p1"])
    chain = half.swap(half, swap["cutoff"], 0.8, 0.001, 0.002)
    assert (answer["fidelity"], answer["duration"]) == pytest.approx(
        (float(chain.fidelity), float(chain.duration)), rel=1e-9
    )
    assert answer["key_rate"] == pytest.approx(jp.key_fraction(chain.output) * chain.throughput, rel=1e-9)
    assert (answer["key"], answer["target"], answer["memories"]) == ("bb84", None, 2)


def test_text_has_the_instructions(capsys):
    assert (
        main(["chain", "--noise", "0.1", "--attempt-time", "1ms", "--segments", "3", "--target", "0.9"]) == 0
    )
    text = capsys.readouterr().out
    assert all(part in text for part in ("3 segments", "DEJMPS(keep", "on segments 1-3", "pairs a second"))


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (
            "--segments 2 --target 0.99 --memories 2 --attempt-time 1ms",
            1,
            "the best found has fidelity 0.903333",
        ),
        ("--segments 2 --target 0.9", 1, "needs --attempt-time"),
        ("--segments 65 --key --attempt-time 1ms", 1, "--segments must be a whole number in [1, 64]"),
        ("--segments 2 --key --attempt-time 1ms --swap-success 2", 1, "--swap-success must be"),
        ("--segments 2 --key --attempt-time 1ms --name rho", 1, "need --state"),
        ("--segments 2 --key --target 0.9 --attempt-time 1ms", 2, "not allowed with"),
        ("--segments 2 --key --noise 0.1 --attempt-time 1ms", 2, "not allowed with"),
        ("--segments 2 --attempt-time 1ms", 2, "--target --key is required"),
    ],
)
def test_problems_take_one_line(capsys, options, status, message):
    assert main(["chain", "--link-fidelity", "0.95", *options.split()]) == status
    out, error = capsys.readouterr()
    assert not out and message in error and error.count("\n") == 1
