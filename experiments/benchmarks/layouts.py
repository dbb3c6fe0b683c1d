"""The accelerator layout on the CPU: its launches, its XLA operations, and its time beside the CPU layout."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxpur as jp
from experiments.benchmarks import workloads
from experiments.benchmarks.timing import warm_seconds


class Figures(NamedTuple):
    launches: int
    operations: int
    accelerator_seconds: float
    cpu_seconds: float


def layout_figures(links: Callable[[int], np.ndarray], count: int, pool: float) -> Figures:
    """For both bounds, from link fidelities on. A process of its own keeps to the CPU, beside any GPU."""
    code = f"from {__name__} import report; report({links.__name__!r}, {count}, {pool})"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "true"}
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, env=environment)
    return Figures(*json.loads(done.stdout.splitlines()[-1]))


def report(links: str, count: int, pool: float) -> None:
    fidelities = getattr(workloads, links)(count)

    def work() -> object:
        return jp.output_bounds(workloads.best_plan(fidelities), pool)

    os.environ["JAXPUR_LAYOUT"] = "cpu"
    expected, cpu_seconds = work(), warm_seconds(work, 3)
    os.environ["JAXPUR_LAYOUT"] = "accelerator"
    np.testing.assert_array_equal(work(), expected)
    print(json.dumps(Figures(*launches_and_operations(work), warm_seconds(work, 3), cpu_seconds)))


def launches_and_operations(work: Callable[[], object]) -> tuple[int, int]:
    """What the CPU backend runs for one call of warm `work`."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(work())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    launches = operations = 0
    for event in (event for plane in profile.planes for line in plane.lines for event in line.events):
        launches += "ExecutePrepare" in event.name
        operations += any(name == "hlo_op" for name, _ in event.stats)
    if not (launches and operations):
        raise RuntimeError(f"the profile of JAX {jax.__version__} shows no launch or no operation to count")
    return launches, operations
