"""Sweeps: how their time grows, their overhead beside direct calls, and their memory."""

from typing import Any

import numpy as np

import jaxpur as jp
from experiments.benchmarks.timing import peak_bytes, seconds
from experiments.benchmarks.workloads import TARGET

POOLS = np.geomspace(1e4, 1e9, 100).round()


def sweep_figures(points: int = 10**6) -> dict[str, float]:
    """Warm seconds with both bounds, over Werner links from 0.7 to 0.85 by 100 pools from 1e4 to 1e9.

    The small sweep has a tenth of the points. The peak is that of a new process that runs the whole sweep.
    """
    few, found = points // 10, []
    swept(few)
    direct(few)
    figures = {
        "small_sweep_seconds": seconds(lambda: swept(few)),
        "sweep_seconds": seconds(lambda: found.append(swept(points))),
        "direct_seconds": seconds(lambda: found.append(direct(points))),
        "peak_bytes": peak_bytes(f"from {__name__} import swept; swept({points})"),
    }
    data, bounds = found
    np.testing.assert_array_equal([data.lower, data.upper], bounds)
    return figures


def swept(points: int) -> Any:
    variables = ["rate", "weights", "feasible", "lower", "upper"]
    return jp.sweep("depolarizing", _links(points), target=TARGET, pool=POOLS, variables=variables)


def direct(points: int) -> Any:
    return jp.output_bounds(jp.max_rate(jp.dejmps(jp.werner(_links(points)[:, None])), TARGET), pool=POOLS)


def _links(points: int) -> np.ndarray:
    return np.linspace(0.7, 0.85, points // len(POOLS))
