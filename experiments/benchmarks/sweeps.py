"""Sweeps: how their time grows, their overhead beside direct calls, and their memory."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxpur as jp

TARGET = 0.9
POOLS = np.geomspace(1e4, 1e9, 100).round()


def sweep_figures(points: int = 10**6) -> dict[str, float]:
    """Warm seconds with both bounds, over Werner links from 0.7 to 0.85 by 100 pools from 1e4 to 1e9.

    The keys are `small_sweep_seconds` (a tenth of the points), `sweep_seconds`, `direct_seconds` and
    `peak_bytes`. The work runs in a new process, whose peak is read before the direct calls.
    """
    command = [sys.executable, "-m", "experiments.benchmarks.sweeps", str(points)]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def _measure(points: int) -> dict[str, float]:
    few, many = (np.linspace(0.7, 0.85, count // len(POOLS)) for count in (points // 10, points))

    def sweep(links: np.ndarray) -> Any:
        variables = ["rate", "weights", "feasible", "lower", "upper"]
        return jp.sweep("depolarizing", links, target=TARGET, pool=POOLS, variables=variables)

    def direct(links: np.ndarray) -> Any:
        return jp.output_bounds(jp.max_rate(jp.dejmps(jp.werner(links[:, None])), TARGET), pool=POOLS)

    sweep(few)
    small_seconds = _timed(sweep, few)[1]
    data, sweep_seconds = _timed(sweep, many)
    peak = _peak_bytes()
    direct(few)
    bounds, direct_seconds = _timed(direct, many)
    np.testing.assert_array_equal(data.lower, bounds.lower)
    np.testing.assert_array_equal(data.upper, bounds.upper)
    return {
        "small_sweep_seconds": small_seconds,
        "sweep_seconds": sweep_seconds,
        "direct_seconds": direct_seconds,
        "peak_bytes": peak,
    }


def _timed(work: Callable[[np.ndarray], Any], links: np.ndarray) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(links), time.perf_counter() - start


def _peak_bytes() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Here ru_maxrss starts from the peak of the parent process.
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    print(json.dumps(_measure(int(sys.argv[1]) if sys.argv[1:] else 10**6)))
