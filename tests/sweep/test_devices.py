import socket

import pytest

import jaxpur as jp
from tests.sweep.job import CHUNKS, INPUTS, events, started
from tests.sweep.test_resume import stop_after


def test_four_devices_share_the_chunks_and_give_the_same_data(tmp_path, computed):
    with started(tmp_path / "four.nc", "--devices", 4) as job:
        devices = [event["device"] for event in events(job) if "computed" in event]
    assert sorted(devices) == [0, 0, 0, 1, 1, 1, 2, 2, 3, 3]
    assert jp.load(tmp_path / "four.nc").identical(jp.sweep(**INPUTS))


def test_two_processes_resume_share_and_fail_together_with_one_writing(tmp_path, computed):
    out = tmp_path / "two.nc"
    stop_after(3, out)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        started(out, "--port", port, "--process", 0) as first,
        started(out, "--port", port, "--process", 1) as second,
    ):
        reports = events(first), events(second)

    def counts(kind):
        return [sum(kind in event for event in report) for report in reports]

    assert counts("computed") == [4, 3]
    assert counts("saved") == [CHUNKS - 3, 0]
    alone = jp.sweep(**INPUTS)
    for name in ("two.nc", "returned-0.nc", "returned-1.nc"):
        assert jp.load(tmp_path / name).identical(alone)
    for report in reports:
        clash, disagreement = (event["error"] for event in report if "error" in event)
        assert "different target" in clash
        assert "every process must sweep the same inputs" in disagreement


def test_an_error_names_the_point_and_not_its_place_in_a_chunk(monkeypatch):
    def refuse(*_, **__):
        raise ArithmeticError("no accuracy for the plan at index 3: why")

    monkeypatch.setattr("jaxpur._sweep.evaluation.output_bounds", refuse)
    with pytest.raises(ArithmeticError, match=r"at channel pauli, link_fidelity 0.8, target 0.9, pool 20,"):
        jp.sweep("pauli", [0.7, 0.8], pool=[10, 20])
