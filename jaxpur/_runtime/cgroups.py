"""The limits that Linux control groups put on this process, as containers and Slurm set them.

A limit may sit on the process's own group or on any group above it, in cgroups of version 1 or 2.
"""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def spare_memory(own_bytes: float) -> float:
    """Bytes left under the tightest limit. `own_bytes` stands in where a group does not report its use."""
    spare = math.inf
    for group in _groups("memory"):
        statistics = dict(re.findall(r"(\w+) (\d+)", _text(group / "memory.stat")))
        limit = min(
            _number(_text(group / "memory.max")),
            _number(_text(group / "memory.limit_in_bytes")),
            # Version 1 also reports the limits of groups above those that a container can see.
            _number(statistics.get("hierarchical_memory_limit", "")),
        )
        used = _text(group / "memory.current") or _text(group / "memory.usage_in_bytes")
        # The kernel drops cached files before it kills.
        cached = sum(
            int(statistics.get(f"total_{kind}", statistics.get(kind, 0)))
            for kind in ("active_file", "inactive_file")
        )
        spare = min(spare, limit - (max(0, int(used) - cached) if used.isdecimal() else own_bytes))
    return spare


@functools.cache
def cpu_quota() -> float:
    """The cores' worth of time that the tightest quota allows. Read once, since every batch asks."""
    cores = math.inf
    for group in _groups("cpu"):
        quota, _, period = _text(group / "cpu.max").partition(" ")
        quota, period = (
            quota or _text(group / "cpu.cfs_quota_us"),
            period or _text(group / "cpu.cfs_period_us"),
        )
        if 0 < _number(period) < math.inf:
            cores = min(cores, _number(quota) / _number(period))
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it, in each hierarchy with the controller."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _text(_PROCESS / "cgroup"), re.M):
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount, version, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.M):
        if version in own and (version == "cgroup2" or controller in options.split(",")):
            # A container mounts only its own part of the hierarchy.
            path, root = own[version], _unescaped(root)
            inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(_unescaped(mount), part) for part in (inside, *inside.parents))


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


def _number(text: str) -> float:
    """No limit is written as "max" or -1, or has no file."""
    return int(text) if text.isdecimal() else math.inf
