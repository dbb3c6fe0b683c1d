"""Clocks for the benchmark."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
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


def process_output(arguments: Sequence[str], cache: str = "", backend: str = "") -> str:
    """What a whole Python process prints. It has no stored kernels but those in the folder `cache`."""
    settings = {"JAXPUR_CACHE": cache, "JAXPUR_BACKEND": backend, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | settings
    ).stdout


def process_seconds(arguments: Sequence[str], cache: str = "", backend: str = "") -> float:
    return seconds(lambda: process_output(arguments, cache, backend))


def cold_seconds(code: str, backend: str = "") -> float:
    """The time of a whole process that runs `code` with no compiled kernel to read."""
    return process_seconds(["-c", code], backend=backend)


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
    return 1024 * float(process_output(["-c", code + report]).split()[-1])
