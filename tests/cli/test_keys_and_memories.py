import json

import numpy as np
import pytest

import jaxpur as jp
from jaxpur._cli.main import main
from tests.menus import circuits
from tests.menus.sources import in_random_frame, single_click


@pytest.fixture
def plan(capsys, tmp_path, monkeypatch):
    """The JSON of a command that works, or else its one line of complaint."""
    monkeypatch.chdir(tmp_path)
    for name, alpha in (("click", 0.4), ("bright", 0.7)):
        np.save(name, in_random_frame(single_click(alpha), np.random.default_rng(0)))

    def run(options, text=False):
        status = main(["plan", *options.split(), *["--json"] * (not text)])
        out, err = capsys.readouterr()
        assert err.count("\n") == bool(status)
        return err if status else out if text else json.loads(out)

    return run


def six_state_bits(rho):
    weights = np.array([circuits.weight(rho, name) for name in circuits.BELL])
    return max(1 + np.sum(weights * np.log2(weights)), 0)


@pytest.mark.parametrize("fidelity", [0.7, 0.85, 0.97])
def test_the_key_is_that_of_the_best_round(plan, fidelity):
    rungs = circuits.climb("dejmps", jp.werner(fidelity), 5, 0.005, 0)
    bits = [six_state_bits(rho) / cost for rho, _, cost in rungs]
    key = plan(f"--link-fidelity {fidelity} --key six-state --gate-error 0.005")["key"]
    assert key["bits_per_raw_pair"] == pytest.approx(max(bits), rel=1e-10)
    assert key["memories"] == np.argmax(bits) + 1
    assert "bits_per_second" not in key


def test_a_long_delay_changes_the_best_protocol_for_a_key(plan):
    options = "--link-fidelity 0.87 --key BB84 --attempt-time 1ms"
    assert plan(options)["key"]["instruction"] == "one DEJMPS round"
    key, error = plan(f"{options} --delay 10ms")["key"], 2 * 0.13 / 3
    assert key["instruction"] == "raw pairs"
    fraction = 1 + 2 * (error * np.log2(error) + (1 - error) * np.log2(1 - error))
    assert key["bits_per_second"] == pytest.approx(1000 * fraction, rel=1e-12)


@pytest.mark.slow
def test_a_searched_key_delivers_its_bits(plan):
    options = "--channel pauli --link-fidelity 0.68 --key bb84 --memories 3"
    key = plan(f"{options} --protocol search --circuit step.stim")["key"]
    assert key["bits_per_raw_pair"] > plan(options)["key"]["bits_per_raw_pair"]
    for hardware in ("--link-fidelity 0.99 --memories 3", "--link-fidelity 0.78 --memories 2"):
        searched, *plain = (
            plan(f"{hardware} --key six-state --protocol {family}")["key"]["bits_per_raw_pair"]
            for family in ("search", "dejmps", "pumping")
        )
        assert searched >= max(plain) * (1 - 1e-12)
    rho, cost = circuits.follow(key["instruction"], jp.link("pauli", 0.68), 0, 0)
    bits = jp.key_fraction(jp.from_density_matrix(rho, align=False))
    assert key["bits_per_raw_pair"] == pytest.approx(bits / cost, rel=1e-10)


@pytest.mark.parametrize("family", ["dejmps", "bbpssw", "pumping", "double-selection", "epl"])
def test_every_family_keeps_to_its_memories(plan, family):
    options = f"--channel amplitude_damping --noise 0.2 --protocol {family} --rate 1e-4 --gate-error 0.001"
    menu = getattr(jp, family.replace("-", "_"))(jp.amplitude_damping(0.2), 40, 0.001)
    found = plan(f"{options} --memories 3")
    assert found["memory_limit"] == 3 >= found["interpolated"]["memories"]
    assert found["target"] == pytest.approx(
        menu.fidelity[(menu.memories <= 3) & (menu.rate > 1e-4)].max(), abs=1e-4
    )
    assert plan(f"{options} --memories inf") == plan(options)


def test_epl_is_suggested_only_where_it_is_much_better(plan):
    suggestion = "--protocol epl, which uses the whole state, reaches this target at rate 0.0920952"
    assert suggestion in plan("--state click.npy --target 0.99", text=True)
    assert "takes no timing" in plan("--state click.npy --target 0.99 --attempt-time 1ms")["advice"]
    assert "fidelity 1 at this rate" in plan("--state click.npy --rate 0.05")["advice"]
    assert "gives 0.09 secret bits" in plan("--state click.npy --key bb84")["advice"]
    assert "--protocol epl" in plan("--state bright.npy --target 0.99")
    assert "--protocol epl" not in plan("--state bright.npy --target 0.99 --memories 1")
    for link in ("--link-fidelity 0.8", "--channel amplitude_damping --noise 0.25"):
        assert plan(f"{link} --target 0.88")["advice"] is None
    text = plan("--state click.npy --target 0.99 --protocol epl --pool 1000", text=True)
    assert "0.0920952 outputs" in text and "memories 2 pairs" in text
    assert "can exceed" not in text and "--protocol epl" not in text


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--link-fidelity 0.7 --key bb84 --memories 2", "memory is the cause"),
        ("--link-fidelity 0.5 --key bb84 --memories 2", "more memories alone would not help"),
        ("--link-fidelity 0.7 --key bb84 --gate-error 0.1", "no protocol gives a secret key"),
        ("--link-fidelity 0.9 --key bb84 --pool 100", "endless supply"),
        ("--link-fidelity 0.9 --key bb84 --target 0.95", "not allowed with"),
        ("--link-fidelity 0.9 --key e91", "invalid choice"),
        ("--link-fidelity 0.85 --target 0.93 --memories 2", "memory is the cause"),
        ("--link-fidelity 0.85 --target 0.93 --memories 0", "--memories must be a whole number"),
        ("--state click.npy --target 0.9 --protocol epl --attempt-time 1ms", "epl takes no timing"),
        ("--state click.npy --target 0.9 --protocol epl --circuit step.stim", "no Stim circuit"),
        ("--state bright.npy --rate 0.5 --protocol epl", "a lower rate"),
    ],
)
def test_a_problem_gets_one_line(plan, options, reason):
    assert reason in plan(options)


def test_joined_families_give_one_verdict_on_memories(plan):
    options = "--link-fidelity 0.85 --target 0.99 --memories 2 --protocol bbpssw"
    options += " --protocol pumping --protocol dejmps"
    link = jp.werner(0.85)
    pumped, needed = jp.pumping(link, 40).fidelity.max(), np.argmax(jp.dejmps(link).fidelity >= 0.99) + 1
    said = plan(options)
    assert f"memory is the cause: 2 memories reach only {pumped:.6g}, and {needed} would do" in said
    assert said.count("is the cause") == 1 and "would not help" not in said
    said = plan(f"{options} --gate-error 0.02")
    assert said.count("would not help") == 1 and "BBPSSW rounds" in said and "DEJMPS rounds" in said


@pytest.mark.parametrize("size", ["--pool 300", "--deadline 0.5", "--outputs 20"])
def test_a_limit_that_the_answer_fits_changes_nothing(plan, size):
    options = f"--link-fidelity 0.85 --target 0.87 --attempt-time 1ms --attempt-success 0.5 --t2 1s {size}"
    free, limited = (plan(f"{options} --failure 0.01 {limit}") for limit in ("", "--memories 3"))
    for name in ("interpolated", "uninterpolated", "schedule"):
        assert limited[name].pop("instruction") == free[name].pop("instruction")
        for key, value in free[name].items():
            assert limited[name][key] == (value and pytest.approx(value, rel=1e-8)), (name, key)
