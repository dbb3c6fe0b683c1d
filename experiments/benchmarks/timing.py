"""Clocks for the benchmark."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax

T = TypeVar("T")


def warm_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time, after one run that is not counted."""
    seconds(work)
    return statistics.median(seconds(work) for _ in range(repeats))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def process_seconds(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> float:
    """The time of a whole Python process."""
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True, env=environment))


def cold_seconds(code: str) -> float:
    """The time of a whole process that runs `code` with no compiled kernel to read."""
    uncached = {"JAXPUR_CACHE": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return process_seconds(["-c", code], os.environ | uncached)


def beside_starts(work: Callable[[], T]) -> tuple[T, float]:
    """What `work` returns, and a start: the time of a process that imports JAX and makes one array.

    A shared machine changes its speed within minutes, so the starts are timed just before and just after.
    """

    def starts() -> list[float]:
        return [cold_seconds("import jax.numpy as jnp; jnp.zeros(1)") for _ in range(3)]

    before, result, after = starts(), work(), starts()
    return result, statistics.median(before + after)


def peak_bytes(code: str) -> float:
    """The peak resident memory of a Python process that runs `code`. Linux only."""
    report = "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    done = subprocess.run([sys.executable, "-c", code + report], check=True, capture_output=True, text=True)
    return 1024 * float(done.stdout.split()[-1])
