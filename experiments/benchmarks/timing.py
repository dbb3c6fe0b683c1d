"""Clocks for the benchmark."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence


def warm_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time, after one run that is not counted."""
    work()
    return statistics.median(seconds(work) for _ in range(repeats))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def process_seconds(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> float:
    """The time of a whole Python process."""
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True, env=environment))


def peak_bytes(code: str) -> float:
    """The peak resident memory of a Python process that runs `code`. Linux only."""
    report = "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    done = subprocess.run([sys.executable, "-c", code + report], check=True, capture_output=True, text=True)
    return 1024 * float(done.stdout.split()[-1])
