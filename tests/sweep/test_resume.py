import errno
import json
import os
import shutil

import pytest
import xarray

import jaxpur as jp
from jaxpur._sweep import evaluation
from tests.sweep.job import CHUNKS, INPUTS, started


def stop_after(count, out, **changes):
    """Leave an unfinished sweep, as Ctrl-C does."""
    evaluate, remaining = evaluation.evaluate, [None] * count

    def interrupted(*work):
        if not remaining:
            raise KeyboardInterrupt
        remaining.pop()
        return evaluate(*work)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(evaluation, "evaluate", interrupted)
        jp.sweep(**INPUTS | changes, out=out)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def whole(computed):
    data = jp.sweep(**INPUTS)
    assert len(computed) == CHUNKS
    computed.clear()
    return data


def test_a_killed_sweep_resumes_without_recomputing(tmp_path, whole, computed):
    out, saved = tmp_path / "sweep.nc", set()
    with started(out, "--stall-after", 4) as job:
        while "stalled" not in (event := json.loads(job.stdout.readline())):
            if "saved" in event:
                saved.add(tuple(event["saved"]))
        job.kill()
    with pytest.raises(FileNotFoundError, match="not finished"):
        jp.load(out)

    assert jp.sweep(**INPUTS, out=out).identical(whole)
    assert (len(saved), len(computed)) == (4, CHUNKS - 4)
    assert not saved & set(computed)
    assert jp.load(out).identical(whole)
    assert list(tmp_path.iterdir()) == [out]


def test_it_resumes_from_what_is_on_disk_before_every_file_operation(tmp_path, whole, computed):
    live, moments = tmp_path / "live", []

    def after_a_snapshot(operation):
        def call(*args, **kwargs):
            moments.append(shutil.copytree(live, tmp_path / str(len(moments))))
            return operation(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, after_a_snapshot(getattr(os, name)))
        jp.sweep(**INPUTS, out=live / "sweep.csv")
    assert len(moments) > 2 * CHUNKS
    for folder in moments:
        for temporary in folder.rglob("*.tmp"):
            os.truncate(temporary, temporary.stat().st_size // 2)
        finished = CHUNKS if (folder / "sweep.csv").exists() else len(list(folder.rglob("*.chunk")))
        computed.clear()
        assert jp.sweep(**INPUTS, out=folder / "sweep.csv").identical(whole)
        assert len(computed) == CHUNKS - finished
        assert contents(folder) == {folder / "sweep.csv": (live / "sweep.csv").read_bytes()}


@pytest.mark.parametrize("room", [3, CHUNKS])
def test_a_full_disk_loses_no_finished_chunk(tmp_path, whole, computed, room):
    out, writes = tmp_path / "sweep.nc", iter(range(CHUNKS + 1))

    def fsync(_):
        if next(writes) == room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match=r"No space.*are kept") as caught:
        patch.setattr(os, "fsync", fsync)
        jp.sweep(**INPUTS, out=out)
    assert caught.value.errno == errno.ENOSPC
    assert not out.exists()
    computed.clear()
    assert jp.sweep(**INPUTS, out=out).identical(whole)
    assert len(computed) == CHUNKS - room


def raise_type_error(*_, **__):
    raise TypeError("cannot save to a buffer")


def write_zeros(dataset, *args, to_netcdf=xarray.Dataset.to_netcdf, **kwargs):
    to_netcdf(xarray.zeros_like(dataset), *args, **kwargs)


@pytest.mark.parametrize("fault", [raise_type_error, write_zeros, lambda *_, **__: None])
def test_a_library_that_fails_to_save_loses_nothing(tmp_path, whole, computed, monkeypatch, fault):
    monkeypatch.setattr(xarray.Dataset, "to_netcdf", fault)
    with pytest.raises(OSError, match=r"^cannot write .*sweep\.nc: \w+Error: .*are kept in .*either format"):
        jp.sweep(**INPUTS, out=tmp_path / "sweep.nc")
    (tmp_path / "sweep.nc.partial").rename(tmp_path / "other.csv.partial")
    computed.clear()
    assert jp.sweep(**INPUTS, out=tmp_path / "other.csv").identical(whole)
    assert not computed
    assert list(tmp_path.iterdir()) == [tmp_path / "other.csv"]


def test_only_damaged_chunks_are_computed_again(tmp_path, whole, computed):
    stop_after(5, tmp_path / "sweep.nc")
    cut, flipped, emptied, *_ = tmp_path.rglob("*.chunk")
    cut.write_bytes(cut.read_bytes()[:-3])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 4
    flipped.write_bytes(data)
    emptied.write_bytes(b"")
    computed.clear()
    with pytest.warns(UserWarning, match="is damaged") as warnings:
        assert jp.sweep(**INPUTS, out=tmp_path / "sweep.nc").identical(whole)
    assert (len(warnings), len(computed)) == (3, CHUNKS - 2)


CHANGES = {
    "channel": ["depolarizing", "pauli"],
    "link_fidelity": INPUTS["link_fidelity"] + 1e-15,
    "target": [0.9],
    "pool": 100,
    "readout_error": 0.01,
    "strategy": "interpolated",
    "protocol": "bbpssw",
    "rounds": 15,
    "variables": "rate",
}


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv"])
@pytest.mark.parametrize("finished", [True, False])
def test_different_inputs_are_refused_and_touch_nothing(tmp_path, computed, name, finished):
    out = tmp_path / name
    jp.sweep(**INPUTS, out=out) if finished else stop_after(2, out)
    before = contents(tmp_path)
    for argument, value in CHANGES.items():
        with pytest.raises(ValueError, match=f"different {argument if finished else 'inputs'}.*overwrite"):
            jp.sweep(**INPUTS | {argument: value}, out=out)
    assert contents(tmp_path) == before


def test_overwriting_keeps_the_old_file_until_the_new_is_whole(tmp_path, whole, computed):
    out = tmp_path / "sweep.nc"
    old = jp.sweep("pauli", [0.7, 0.8], out=out)
    stop_after(2, out, overwrite=True, target=0.95)
    stop_after(4, out, overwrite=True)
    assert jp.load(out).identical(old)
    computed.clear()
    assert jp.sweep(**INPUTS, out=out, overwrite=True).identical(whole)
    assert len(computed) == CHUNKS - 4
    assert jp.load(out).identical(whole)


def test_files_of_others_are_left_alone(tmp_path, whole, monkeypatch):
    out, notes = tmp_path / "sweep.csv", tmp_path / "sweep.csv.partial" / "notes.tmp"
    notes.parent.mkdir()
    notes.write_text("mine")
    evaluate = evaluation.evaluate
    monkeypatch.setattr(
        evaluation, "evaluate", lambda *work: out.write_text("a,b\n1,2\n") and evaluate(*work)
    )
    for _ in ("made during the run", "there at the start"):
        with pytest.raises(ValueError, match=r"not a CSV file of a sweep.*overwrite"):
            jp.sweep(**INPUTS, out=out)
        assert out.read_text() == "a,b\n1,2\n"
    assert jp.sweep(**INPUTS, out=out, overwrite=True).identical(whole)
    assert notes.read_text() == "mine"


def test_a_bad_destination_fails_before_any_work(tmp_path, computed):
    (tmp_path / "folder.nc").mkdir()
    (tmp_path / "file").touch()
    for name, error, message in [
        ("sweep.txt", ValueError, r"end in \.nc or \.csv"),
        ("folder.nc", ValueError, "not a file"),
        ("file/sweep.nc", OSError, "cannot write"),
    ]:
        with pytest.raises(error, match=message):
            jp.sweep(**INPUTS, out=tmp_path / name)
    assert not computed
