import itertools
import socket

import pytest

import jaxpur as jp
from tests.sweep.job import CHUNK, CHUNKS, INPUTS, events, started
from tests.sweep.test_resume import stop_after


def two_processes(out, devices=(1, 1)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        started(out, "--port", port, "--process", 0, "--devices", devices[0]) as first,
        started(out, "--port", port, "--process", 1, "--devices", devices[1]) as second,
    ):
        return events(first), events(second)


@pytest.mark.slow
def test_four_devices_share_the_chunks_and_give_the_same_data(tmp_path, computed):
    with started(tmp_path / "four.nc", "--devices", 4) as job:
        devices = [event["device"] for event in events(job) if "computed" in event]
    assert sorted(devices) == [0, 0, 0, 1, 1, 1, 2, 2, 3, 3]
    assert jp.load(tmp_path / "four.nc").identical(jp.sweep(**INPUTS))


@pytest.mark.slow
def test_two_processes_resume_share_and_fail_together_with_one_writing(tmp_path, computed):
    out = tmp_path / "two.nc"
    stop_after(3, out)
    reports = two_processes(out)

    def counts(kind):
        first_sweep = (itertools.takewhile(lambda event: "error" not in event, report) for report in reports)
        return [sum(kind in event for event in report) for report in first_sweep]

    assert counts("computed") == [4, 3]
    assert counts("saved") == [CHUNKS - 3, 0]
    alone = jp.sweep(**INPUTS)
    for name in ("two.nc", "returned-0.nc", "returned-1.nc"):
        assert jp.load(tmp_path / name).identical(alone)
    for report in reports:
        clash, disagreement, bad_value = (event["error"] for event in report if "error" in event)
        assert "different target" in clash
        assert disagreement.endswith("must sweep the same inputs, but processes 0 and 1 differ in rounds")
        assert "target must be in" in bad_value
        assert report[-1]["failed"] == [2 * CHUNK - 1]
        assert "1 of the sweep's 64 points" in report[-1]["warning"]


@pytest.mark.slow
def test_unequal_device_counts_are_named_in_every_process(tmp_path):
    message = "every process needs the same number of devices, but process 0 has 1 and process 1 has 2"
    assert two_processes(tmp_path / "two.nc", devices=(1, 2)) == ([{"error": message}],) * 2
    assert not list(tmp_path.iterdir())
