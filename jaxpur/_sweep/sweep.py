"""A product grid of inputs, run chunk by chunk on every device and process."""

import functools
import io
import itertools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax

from jaxpur._core.boundary import public
from jaxpur._core.checks import check_flag
from jaxpur._runtime import progress
from jaxpur._runtime.arrays import ArrayLike
from jaxpur._sweep.checkpoints import Checkpoints, digest
from jaxpur._sweep.evaluation import evaluate_on, local_devices, most_points
from jaxpur._sweep.failed_points import warn_of_failed_points
from jaxpur._sweep.grid import Chunk, Grid, check_grid, grouped, merged
from jaxpur._sweep.processes import allgather, allow_late_processes, exchange, failing_together
from jaxpur._sweep.results import Results, differences, inputs
from jaxpur._sweep.storage import as_path

if TYPE_CHECKING:
    import xarray


@public(broadcasts=False)
def sweep(
    channel: str | Sequence[str],
    link_fidelity: ArrayLike | None = None,
    *,
    noise: ArrayLike | None = None,
    target: ArrayLike = 0.9,
    pool: ArrayLike | None = None,
    deadline: ArrayLike | None = None,
    infidelity: ArrayLike = 1e-7,
    failure: ArrayLike | None = None,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    memories: ArrayLike | None = None,
    attempt_time: ArrayLike | None = None,
    attempt_success: ArrayLike | None = None,
    t1: ArrayLike | None = None,
    t2: ArrayLike | None = None,
    delay: ArrayLike | None = None,
    strategy: str | Sequence[str] = "interpolated",
    protocol: str | Sequence[str] = "dejmps",
    rounds: int = 16,
    per_pair: bool = False,
    variables: str | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> "xarray.Dataset":
    """Plans and their yields over every combination of the inputs, as an `xarray.Dataset` of NumPy arrays.

    Each argument from `channel` to `strategy` is one value or a flat list, which becomes a dimension.
    A result that cannot be computed accurately is NaN, or -1 for a count, and a warning names its point.

    Args:
        channel, link_fidelity, noise: As for `link`. Give `link_fidelity` or `noise`.
        target: The fidelity to reach.
        pool: The number of raw pairs. Without it or a deadline the sweep is asymptotic.
        deadline: Seconds, in place of the pool. It needs an `attempt_time`.
        infidelity, per_pair: As for `max_outputs`.
        failure: The risk that the strategy "scheduled" may take. The default is the `infidelity`.
        gate_error, readout_error, rounds: As for `dejmps`.
        memories: The most pairs that may be held at once, in every family. `inf` or None is no limit.
        attempt_time, attempt_success, t1, t2, delay: As for `timing`, with its defaults. Without an
            `attempt_time` the sweep is untimed.
        strategy: "uninterpolated", "interpolated" (`max_rate`, or `max_throughput` with a timing),
            "optimized" (`optimize`; needs a pool) or "scheduled" (`schedule`; needs a pool or a deadline).
        protocol: "dejmps", "bbpssw", "pumping", "double-selection", "epl", "search" or "codes". Several
            make one menu.
        variables: Which to compute of `rate`, `weights`, `feasible`; with a timing, `throughput`; with a
            pool or a deadline, `exact` and `failure_probability` (at `exact` outputs); and with a pool,
            `lower` and `upper`. The default is all.
        out: A `.nc` or `.csv` file for the results. A sweep that was stopped resumes from its finished
            chunks, and one that is already in the file is read from it.
        overwrite: Replace whatever `out` holds. Otherwise the results of other inputs are an error.

    >>> data = jp.sweep("depolarizing", [0.7, 0.8], strategy=["uninterpolated", "interpolated"])
    >>> data.rate.sel(link_fidelity=0.8).values.round(4)
    array([0.1431, 0.1935])
    """
    axes = {
        "channel": channel,
        "link_fidelity": link_fidelity,
        "noise": noise,
        "target": target,
        "pool": pool,
        "deadline": deadline,
        "infidelity": infidelity,
        "failure": failure,
        "gate_error": gate_error,
        "readout_error": readout_error,
        "memories": memories,
        "attempt_time": attempt_time,
        "attempt_success": attempt_success,
        "t1": t1,
        "t2": t2,
        "delay": delay,
        "strategy": strategy,
    }
    allow_late_processes()
    with failing_together():
        grid = check_grid(axes, protocol, rounds, per_pair, variables)
        overwrite = check_flag("overwrite", overwrite)
        results = Results(grid)
        store = None if out is None else Checkpoints(as_path("out", out), results, overwrite)
    _run(grid, results, store if jax.process_index() == 0 else None)
    warn_of_failed_points(results.dataset)
    return results.dataset


def _run(grid: Grid, results: Results, store: Checkpoints | None) -> None:
    """Only the first process has a `store`. Every process ends with all the results."""
    devices, chunks = local_devices(), grid.chunks()
    _check_agreement(results, len(devices))
    waiting = _resume(chunks, results, store)
    total = sum(chunk.size for chunk in chunks)
    width = len(devices) * jax.process_count()
    # Every process must make the same groups, whatever memory its own devices have.
    with failing_together():
        own_points = most_points()
    points = min(exchange(own_points))
    groups = grouped(waiting, points, width)
    with _progress_bar(total, total - sum(chunk.size for chunk in waiting)) as bar, progress.beside(bar):
        for start in range(0, len(groups), width):
            bar.update(_run_round(grid, groups[start : start + width], devices, results, store))
    allgather(lambda: store.finish() if store else None)


def _check_agreement(results: Results, devices_in_use: int) -> None:
    if jax.process_count() == 1:
        return
    for verb, count in (("has", jax.local_device_count()), ("uses", devices_in_use)):
        counts = exchange(count)
        if unequal := [process for process, other in enumerate(counts) if other != counts[0]]:
            raise ValueError(
                f"every process needs the same number of devices, but process 0 {verb} {counts[0]} "
                f"and process {unequal[0]} {verb} {counts[unequal[0]]}"
            )
    digests = exchange({name: digest(value) for name, value in inputs(results.dataset).items()})
    for process, own in enumerate(digests):
        if different := differences(own, digests[0]):
            raise ValueError(
                f"every process must sweep the same inputs, but processes 0 and {process} "
                f"differ in {', '.join(different)}"
            )


def _resume(chunks: list[Chunk], results: Results, store: Checkpoints | None) -> list[Chunk]:
    """Fill in the chunks that are stored, and return the rest."""
    stored = allgather(lambda: bytes(store.resume(chunks) if store else len(chunks)))[0]
    for chunk, is_stored in zip(chunks, stored, strict=True):
        if is_stored and jax.process_count() > 1:
            results.put(chunk, allgather(functools.partial(results.get, chunk) if store else bytes)[0])
    return [chunk for chunk, is_stored in zip(chunks, stored, strict=True) if not is_stored]


def _run_round(
    grid: Grid, groups: list[list[Chunk]], devices: list[Any], results: Results, store: Checkpoints | None
) -> int:
    """Compute and store at most one group of chunks on each device. Returns the number of points done."""
    shares = [groups[process :: jax.process_count()] for process in range(jax.process_count())]
    own = list(map(merged, shares[jax.process_index()]))
    computed = allgather(lambda: b"".join(map(results.pack, own, evaluate_on(devices, grid, own))))

    def keep() -> None:
        for share, stream in zip(shares, map(io.BytesIO, computed), strict=True):
            for chunk in itertools.chain.from_iterable(share):
                packed = stream.read(results.packed_size(chunk))
                results.put(chunk, packed)
                if store:
                    store.save(chunk, packed)

    allgather(keep)
    return sum(merged(group).size for group in groups)


def _progress_bar(total: int, done: int) -> Any:
    from tqdm import tqdm

    shown = progress.is_watched() and jax.process_index() == 0 and done < total
    return tqdm(total=total, initial=done, desc="sweep", unit=" points", unit_scale=True, disable=not shown)
