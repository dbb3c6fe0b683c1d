"""Today's code keeps the promises of every release that record.py has written down."""

import copy
import inspect
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxpur as jp
from jaxpur._sweep import evaluation
from tests.releases import answers, compare
from tests.releases.interface import broken_promises, describe, printed_by
from tests.releases.record import RECORDS, in_folder_with, summary


def recorded(version, table):
    return json.loads((RECORDS / version / f"{table}.json").read_text())


VERSIONS = sorted(
    (folder.name for folder in RECORDS.iterdir()), key=lambda name: [*map(int, name.split("."))]
)
SWEEPS = [(version, name) for version in VERSIONS for name in recorded(version, "sweeps")]
FINISHED = [(version, name) for version, name in SWEEPS if (RECORDS / version / f"{name}.csv").exists()]


@pytest.fixture(scope="module")
def today():
    return describe()


@pytest.mark.parametrize("version", VERSIONS)
def test_names_arguments_and_flags_are_kept(version, today):
    assert list(broken_promises(recorded(version, "interface"), today)) == []


def _arguments(interface, name):
    return interface["names"][f"jaxpur.{name}"]["arguments"]


def _flag(interface, name):
    return interface["commands"]["jaxpur plan"][name]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda new: new["names"].pop("jaxpur.plot.hull"), "jaxpur.plot.hull is gone"),
        (lambda new: new["names"]["jaxpur.Plan"]["members"].remove("rate"), "Plan.rate is gone"),
        (lambda new: _arguments(new, "werner")[0].update(name="f"), "fidelity is gone"),
        (lambda new: _arguments(new, "pauli").reverse(), "px has moved"),
        (lambda new: _arguments(new, "dejmps")[1].update(default="8"), "rounds has another default"),
        (lambda new: _arguments(new, "dejmps")[1].update(kind="KEYWORD_ONLY"), "passed in another way"),
        (lambda new: _arguments(new, "dejmps")[-1].update(default=None), "timing is new and has no default"),
        (lambda new: new["results"]["output_bounds"].append("exact"), "has other fields"),
        (lambda new: new["commands"].pop("jaxpur plot"), "--kind is gone"),
        (lambda new: _flag(new, "--protocol")["choices"].remove("search"), "has fewer choices"),
        (lambda new: _flag(new, "--json").update(values=1), "another number of values"),
        (lambda new: _flag(new, "--pool")["excludes"].append("--rate"), "--pool now excludes --rate"),
        (lambda new: _flag(new, "--t1").update(required=True), "--t1 is now required"),
    ],
)
def test_each_kind_of_broken_promise_is_seen(today, change, fault):
    change(changed := copy.deepcopy(today))
    assert fault in "\n".join(broken_promises(recorded("1.0.0", "interface"), changed))


@pytest.mark.parametrize("version", VERSIONS)
def test_the_records_use_every_flag_and_every_input_of_a_sweep(version):
    interface, so_far = recorded(version, "interface"), VERSIONS[: VERSIONS.index(version) + 1]
    commands = [line for each in so_far for line in recorded(each, "commands")["printed"]]
    for command in set(interface["commands"]) - {"jaxpur"}:
        used = {word for line in commands if f"jaxpur {line}".startswith(command) for word in line.split()}
        assert set(interface["commands"][command]) - used <= {"-h", "--help", "file"}
    sweeps = [sweep for each in so_far for sweep in recorded(each, "sweeps").values()]
    inputs = {name for sweep in sweeps for name in sweep["inputs"]}
    assert {argument["name"] for argument in _arguments(interface, "sweep")} - inputs == {"out", "overwrite"}


def assert_holds(new, old, path=""):
    """Every key is still there, with a value of its type. Words may change, and an optimum may improve."""
    assert type(new) is type(old), path
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{path}.{key}"
            assert_holds(new[key], old[key], f"{path}.{key}")
    elif path.startswith((".optimized", ".schedule")):
        assert not path.endswith(".outputs") or new >= old
    elif path.startswith(".chain"):
        # A later search may find another recipe, but no worse one.
        assert path != ".chain.key_rate" or old is None or new >= old * (1 - 1e-3)
    elif isinstance(old, list):
        assert len(new) == len(old), path
        for pair in zip(new, old, strict=True):
            assert_holds(*pair, path)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=2e-8, abs=1e-14 * path.startswith(".rotations")), path
    elif not path.endswith(".instruction"):
        assert new == old, path


@pytest.mark.parametrize("version", VERSIONS)
def test_commands_print_what_they_did(version):
    commands = recorded(version, "commands")
    with in_folder_with(commands["files"]):
        for command, old in commands["printed"].items():
            new = printed_by(command.split())
            if "--json" in command:
                assert_holds(json.loads(new), json.loads(old), ".chain" * command.startswith("chain"))
            elif "--out" in command:
                assert new == old and Path(new.strip()).exists()
            else:
                tables = (
                    pd.read_csv(io.StringIO(text)).drop(columns="jaxpur_version") for text in (new, old)
                )
                pd.testing.assert_frame_equal(*tables, rtol=1e-10, atol=0)
                Path("printed.csv").write_text(old)
                results = jp.load("printed.csv").drop_vars("weights", errors="ignore").values()
                assert {result.size for result in results} == {old.count("\n") - 1}


@pytest.fixture
def computed(monkeypatch):
    chunks, evaluate = [], evaluation.evaluate
    monkeypatch.setattr(evaluation, "evaluate", lambda *work: chunks.append(work[1]) or evaluate(*work))
    return chunks


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize(("version", "name"), FINISHED)
def test_a_finished_sweep_opens_and_counts_as_finished(version, name, suffix, tmp_path, computed):
    sweep, path = (
        recorded(version, "sweeps")[name],
        shutil.copy(RECORDS / version / (name + suffix), tmp_path),
    )
    assert summary(jp.load(path)) == sweep["dataset"]
    assert summary(jp.sweep(**sweep["inputs"], out=path)) == sweep["dataset"]
    assert not computed


def unfinished(version, name, folder):
    """The inputs of a sweep that was stopped in `folder`, and its chunks."""
    chunks = shutil.copytree(RECORDS / version / f"{name}.nc.partial", folder / "sweep.nc.partial")
    inputs = recorded(version, "sweeps")[name]["inputs"] | {"out": folder / "sweep.nc"}
    return inputs, sorted(chunks.glob("*.chunk"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("version", "name"), SWEEPS)
def test_every_stored_chunk_is_used(version, name, tmp_path, computed):
    inputs, _ = unfinished(version, name, tmp_path)
    expected = recorded(version, "sweeps")[name]["dataset"]
    expected["attributes"]["jaxpur_version"] = jp.__version__
    assert summary(jp.sweep(**inputs)) == summary(jp.load(inputs["out"])) == expected
    assert not computed and list(tmp_path.iterdir()) == [inputs["out"]]


@pytest.mark.parametrize(("version", "name"), FINISHED)
def test_a_half_done_sweep_ends_as_the_release_ended_it(version, name, tmp_path, computed):
    inputs, chunks = unfinished(version, name, tmp_path)
    chunks[-1].unlink()
    resumed, finished = jp.sweep(**inputs), jp.load(RECORDS / version / f"{name}.nc")
    xarray.testing.assert_allclose(resumed, finished, rtol=2e-8, atol=0)
    assert all(resumed[key].equals(finished[key]) for key in finished if finished[key].dtype.kind != "f")
    assert len(computed) == 1


def test_the_comparison_asks_about_every_function_and_sees_a_difference(capsys):
    source = inspect.getsource(answers)
    for name, promise in recorded("1.1.0", "interface")["names"].items():
        word = name.rpartition(".")[2]
        assert "arguments" not in promise or re.search(rf'(jp\.|"){word}\b', source), name
    old = answers.answers(answers.links, 1, 0) | {"max_outputs": np.array([10**12, 5])}
    new = old | {"werner": old["werner"] * (1 + 1e-9), "max_outputs": np.array([10**12 - 1, 5])}
    assert (compare.report(old, old), compare.report(old, new)) == (0, 2)
    assert "max_outputs, question 0" in capsys.readouterr().out
