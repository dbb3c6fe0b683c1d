import math
import os
from types import SimpleNamespace

import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime import cgroups
from jaxpur._runtime.memory import available_memory
from jaxpur._runtime.threads import cores

MB = 10**6
TASK = "/slurm/job_7/step_0/task_0"
VERSIONS = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Puts the process in TASK, of a hierarchy whose part `root` is mounted. Gives the folders' writer."""

    def enter(version, root="/"):
        mount = tmp_path / "control groups"
        kind = "cgroup2 cgroup2 rw" if version == 2 else "cgroup cgroup rw,cpu,cpuacct,memory"
        escaped = str(mount).replace(" ", r"\040")
        (tmp_path / "mountinfo").write_text(
            f"20 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 20 0:26 {root} {escaped} rw shared:4 - {kind}\n"
        )
        listed = f"0::{TASK}" if version == 2 else f"5:cpuset:/other\n4:cpu,cpuacct,memory:{TASK}\n0::/"
        (tmp_path / "cgroup").write_text(listed + "\n")

        def write(group, files):
            (mount / group).mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (mount / group / name).write_text(f"{text}\n")

        def memory(group, limit, used=0, cached=0):
            if version == 2:
                files = {"memory.max": limit or "max", "memory.current": used}
                statistics = f"anon {used - cached}\ninactive_file {cached}"
            else:
                files = {"memory.limit_in_bytes": limit or 2**63 - 4096, "memory.usage_in_bytes": used}
                statistics = f"inactive_file 0\ntotal_inactive_file {cached}"
            write(group, files | {"memory.stat": statistics})

        def cpu(group, quota):
            if version == 2:
                write(group, {"cpu.max": f"{quota or 'max'} 100000"})
            else:
                write(group, {"cpu.cfs_quota_us": quota or -1, "cpu.cfs_period_us": 100000})
            cgroups.cpu_quota.cache_clear()

        return SimpleNamespace(memory=memory, cpu=cpu, write=write)

    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    cgroups.cpu_quota.cache_clear()
    yield enter
    cgroups.cpu_quota.cache_clear()


@VERSIONS
def test_the_tightest_of_the_nested_memory_limits_holds(job, version):
    groups, random = job(version), np.random.default_rng(version)
    levels = ["", "slurm", "slurm/job_7", "slurm/job_7/step_0", TASK[1:]]
    groups.memory("slurm/job_8", 1)
    for _ in range(20):
        spare = [math.inf]
        for level in levels:
            cached, held, free = (int(size) * MB for size in random.integers(1, 100, 3))
            limited = level == "slurm" or random.random() < 0.5
            groups.memory(level, limited and held + free, held + cached, cached)
            spare += [free] * limited
        assert available_memory() == min(spare)


@VERSIONS
def test_a_sweep_beyond_its_jobs_memory_is_refused(job, version):
    job(version).memory("slurm/job_7", 1000 * MB, used=900 * MB)
    with pytest.raises(ValueError, match=r"needs about 0\.3 GB of memory and 0\.1 GB is available"):
        jp.sweep("pauli", [0.7, 0.8], target=np.linspace(0.8, 0.9, 500), gate_error=np.zeros(1000))


@VERSIONS
def test_a_container_mounts_only_its_own_groups(job, version):
    groups = job(version, root="/slurm/job_7")
    groups.memory("", 500 * MB, used=100 * MB)
    assert available_memory() == 400 * MB
    groups.memory("step_0", 50 * MB, used=60 * MB)
    assert available_memory() == 0


def test_a_limit_above_what_is_mounted_holds(job):
    job(1, root=TASK).write("", {"memory.stat": f"hierarchical_memory_limit {300 * MB}"})
    assert cgroups.spare_memory(own_bytes=100 * MB) == 200 * MB


@VERSIONS
def test_cores_are_bounded_by_affinity_and_by_every_quota(job, version, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    groups = job(version)
    for group, quota, expected in [
        (TASK[1:], None, 8),
        ("slurm", 1600000, 8),
        ("slurm/job_7", 250000, 3),
        ("slurm/job_7/step_0", 400000, 3),
        (TASK[1:], 5000, 1),
    ]:
        groups.cpu(group, quota)
        assert cores() == expected


def test_a_system_without_control_groups_has_no_limits(job):
    assert cgroups.spare_memory(own_bytes=MB) == cgroups.cpu_quota() == math.inf
