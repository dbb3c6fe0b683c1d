import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxpur as jp
from jaxpur._cli.main import main

WERNER = "--channel depolarizing --link-fidelity 0.8"


@pytest.fixture
def answer(capsys):
    def run(options, *more):
        assert main(["plan", *options.split(), *more, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_main_job(answer, capsys):
    found = answer(f"{WERNER} --target 0.9 --pool 1e6")
    mixed, plain = found["interpolated"], found["uninterpolated"]
    assert [mixed[key] for key in ("lower", "exact", "upper")] == [191519, 191566, 192270]
    assert [plain[key] for key in ("lower", "exact", "upper")] == [141977, 141977, 142397]
    assert mixed["failure_probability"] == pytest.approx(9.9224886e-08, rel=1e-7, abs=0)
    assert (mixed["rate"], plain["rate"]) == pytest.approx((0.193501586821823, 0.143127809890816))
    assert mixed["weights"] == pytest.approx([0.303811308965948, 0, 0.696188691034052])
    assert main(["plan", *WERNER.split(), "--target", "0.9", "--pool", "1e6"]) == 0
    text = capsys.readouterr().out
    for part in (
        "30.4% raw pairs, 69.6% two DEJMPS rounds",
        "35.2%",
        "191519 to 192270",
        "191566",
        "9.92e-08",
    ):
        assert part in text


def test_other_ways_to_ask(answer):
    by_noise = answer("--channel dephasing --noise 0.15 --target 0.9 --pool 301 --per-pair")
    assert by_noise["interpolated"]["exact"] == 136
    by_rate = answer(f"{WERNER} --rate 0.193501586821823")
    assert by_rate["target"] == pytest.approx(0.9)
    assert by_rate["interpolated"]["lower"] is None
    assert answer(f"{WERNER} --target 0.9 --outputs 29")["interpolated"]["pool"] == 301
    assert answer(f"{WERNER} --target 0.9 --pool 1000 --infidelity 0.01")["interpolated"]["exact"] == 167
    assert answer("--link-fidelity 0.55 --target 0.9")["interpolated"]["rate"] == pytest.approx(
        3.91914761383288e-4
    )


def test_optimising(answer, capsys):
    options = "--link-fidelity 0.89 --target 0.9 --pool 100 --optimize"
    found = answer(options)
    assert [found[name]["exact"] for name in ("interpolated", "uninterpolated", "optimized")] == [24, 29, 43]
    assert main(["plan", *options.split()]) == 0
    assert "19 more outputs" in capsys.readouterr().out


def test_joined_noisy_protocols(answer):
    found = answer(
        f"{WERNER} --target 0.9 --protocol bbpssw --protocol double-selection",
        *("--gate-error", "0.01", "--readout-error", "0.02"),
    )
    menus = (family(jp.werner(0.8), 8, 0.01, 0.02) for family in (jp.bbpssw, jp.double_selection))
    assert found["interpolated"]["rate"] == pytest.approx(jp.max_rate(jp.join(*menus), 0.9).rate)
    assert len(found["protocols"]) == len(found["interpolated"]["weights"])


def test_a_measured_state(answer, tmp_path, capsys):
    singlet = np.array([0, 1, -1, 0]) / np.sqrt(2)
    path = tmp_path / "state.txt"
    np.savetxt(path, 1.01 * (2.2 / 3 * np.outer(singlet, singlet) + 0.2 / 3 * np.eye(4)))
    assert answer("--target 0.9 --state", str(path))["interpolated"]["rate"] == pytest.approx(
        0.193501586821823
    )
    assert main(["plan", "--target", "0.9", "--state", str(path)]) == 0
    out, err = capsys.readouterr()
    assert "Alice first applies" in out
    assert err.startswith("jaxpur: warning:")
    assert err.count("\n") == 1


def test_a_state_by_name_with_its_imaginary_part(answer, tmp_path):
    psi = np.array([1, 0, 0, 1j]) / np.sqrt(2)
    rho = 0.8 * np.outer(psi, psi.conj()) + 0.05 * np.eye(4)
    np.savez(tmp_path / "states.npz", raw=np.eye(4) / 4, fit=rho.real)
    np.savetxt(tmp_path / "im.txt", rho.imag)
    files = "--state", str(tmp_path / "states.npz"), "--imag", str(tmp_path / "im.txt")
    assert answer("--target 0.9 --name fit", *files)["link"]["phi_plus"] == pytest.approx(0.85)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--link-fidelity 0.1 --target 0.9", "use --noise 0.1"),
        (f"{WERNER} --target 0.9 --name fit", "need --state"),
        ("--link-fidelity 0.4 --target 0.9", "above 1/2"),
        ("--link-fidelity 0.4 --rate 0.1", "above 1/2"),
        (f"{WERNER} --target 0.999 --gate-error 0.02", "noise caps the fidelity at 0.9"),
        (f"{WERNER} --target 90", "for 90%, write 0.9"),
        (f"{WERNER} --target 0.9 --pool 2.5", "--pool must be a whole number"),
        (f"{WERNER} --target 0.9 --pool many", "invalid float value"),
        (f"{WERNER} --target 92.5%", "for 92.5%, write 0.925"),
        (f"{WERNER} --target high", "needs a number"),
        (
            f"{WERNER} --target 0.9 --T2=1s",
            "unknown option --T2; did you mean --t2? (see jaxpur plan --help)",
        ),
        ("--fidelity 0.8 --target 0.9", "unknown option --fidelity; did you mean"),
        (f"{WERNER} --target nan", "--target must be"),
        (f"{WERNER} --target 0.9 --rate 0.1", "not allowed with"),
        (f"{WERNER} --target 0.9 --optimize", "needs --pool or --outputs"),
        (f"{WERNER} --target 0.9 --outputs 9e11", "beyond the limit"),
        ("--channel erasure --noise 0.1 --target 0.9", "invalid choice"),
        ("--state no-such-file.csv --target 0.9", "no-such-file.csv"),
        ("--target 0.9", "--link-fidelity"),
    ],
)
def test_a_problem_gets_one_line(options, reason, capsys):
    assert main(["plan", *options.split()]) != 0
    out, err = capsys.readouterr()
    assert out == ""
    assert reason in err
    assert err.count("\n") == 1


def test_later_runs_use_stored_kernels_and_survive_damaged_ones(tmp_path):
    def run(fidelity):
        command = [sys.executable, *f"-m jaxpur plan --link-fidelity {fidelity} --target 0.9 --json".split()]
        settings = {"JAXPUR_CACHE": str(tmp_path), "JAXPUR_BACKEND": "jax", "JAX_LOG_COMPILES": "1"}
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)
        return json.loads(done.stdout)["interpolated"]["rate"], done.stderr.count("Compiling ")

    assert run("0.8")[1] > 1
    assert run("0.7") == (pytest.approx(0.0548508321190275), 0)
    damaged = next(tmp_path.glob("*/*"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert run("0.7") == (pytest.approx(0.0548508321190275), 1)


def test_what_could_puzzle_is_explained(capsys):
    assert main(["plan", "--link-fidelity", "0.89", "--target", "0.9", "--pool", "100"]) == 0
    assert "the single protocol does better" in capsys.readouterr().out
    assert main(["plan", "--channel", "dephasing", "--link-fidelity", "0.1", "--target", "0.9"]) == 0
    text = capsys.readouterr().out
    assert "first turns phi_minus into phi_plus" in text and "exceed" not in text
