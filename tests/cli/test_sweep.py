import csv
import io

import pytest

import jaxpur as jp
from jaxpur._cli.main import main


def test_every_option_reaches_the_sweep(tmp_path, capsys):
    out = tmp_path / "sweep.nc"
    options = (
        "--channel pauli,amplitude-damping --noise 0.1:0.3:3 --target 0.9 0.95 --pool 1e2:1e4:3:log "
        "--infidelity 1e-3 --gate-error 0,0.01 --readout-error 0.02 --strategy uninterpolated --per-pair "
        "--protocol pumping --protocol double-selection --rounds 2 --variables rate,weights"
    )
    assert main(["sweep", *options.split(), "--out", str(out)]) == 0
    assert capsys.readouterr() == (f"{out}\n", "")
    expected = jp.sweep(
        ["pauli", "amplitude_damping"],
        noise=[0.1, 0.2, 0.3],
        target=[0.9, 0.95],
        pool=[100, 1000, 10_000],
        infidelity=1e-3,
        gate_error=[0, 0.01],
        readout_error=0.02,
        strategy="uninterpolated",
        per_pair=True,
        protocol=["pumping", "double_selection"],
        rounds=2,
        variables=["rate", "weights"],
    )
    assert jp.load(out).identical(expected)


def test_without_a_file_it_prints_csv(capsys):
    assert main(["sweep", "--link-fidelity", "0.8", "--pool", "301,1e6"]) == 0
    table = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [(row["lower"], row["exact"], row["upper"]) for row in table] == [
        ("27", "29", "38"),
        ("191519", "191566", "192270"),
    ]


def test_it_replaces_other_results_only_when_told_to(tmp_path, capsys):
    command = ["sweep", "--channel", "pauli", "--out", str(tmp_path / "sweep.csv"), "--link-fidelity"]
    assert main([*command, "0.7"]) == 0
    assert main([*command, "0.8"]) != 0
    assert "--overwrite" in capsys.readouterr().err
    assert jp.load(tmp_path / "sweep.csv").link_fidelity == 0.7
    assert main([*command, "0.8", "--overwrite"]) == 0
    assert jp.load(tmp_path / "sweep.csv").link_fidelity == 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--link-fidelity"),
        ("--link-fidelity 0.6:0.9:0.1", "not a step"),
        ("--link-fidelity 80", "write 0.8"),
        ("--noise 0.1 --pool 2.5", "whole number"),
        ("--noise 0.1 --strategy best", "strategy must be one of"),
        ("--noise 0.1 --out sweep.xlsx", ".nc or .csv"),
    ],
)
def test_bad_input_gets_one_line(capsys, options, message):
    assert main(["sweep", "--channel", "pauli", *options.split()]) != 0
    output, error = capsys.readouterr()
    assert (output, error.count("\n")) == ("", 1)
    assert message in error


def test_a_sweep_with_no_feasible_point_says_so(capsys):
    assert main(["sweep", "--link-fidelity", "0.3,0.4"]) == 0
    assert "no point of this sweep is feasible" in capsys.readouterr().err
