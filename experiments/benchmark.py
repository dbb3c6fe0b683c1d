"""Time jaxpur beside NumPy and SciPy baselines, in one run, and print a Markdown table.

python -m experiments.benchmark [SECTION ...]
"""

import functools
import os
import platform
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import jaxpur as jp
from experiments.benchmarks import baselines
from experiments.benchmarks.chains import chains
from experiments.benchmarks.codes import (
    MEMORIES,
    SEARCHES,
    codes_peak_bytes,
    limited_search_times,
    search_times,
)
from experiments.benchmarks.distributions import consumption_times, production_peak_memory
from experiments.benchmarks.first_calls import DEADLINE_OPTIONS, adam_seconds, call_of
from experiments.benchmarks.gradients import (
    cold_gradient_seconds,
    cold_optimize_seconds,
    link_gradient_times,
    weight_gradient_times,
)
from experiments.benchmarks.layouts import layout_figures
from experiments.benchmarks.rows import Row, counted, duration, faster, in_starts, longer, memory, within
from experiments.benchmarks.small_pools import small_pool_times
from experiments.benchmarks.sweeps import sweep_figures
from experiments.benchmarks.timed import deadline_times, timed_round_times
from experiments.benchmarks.timing import (
    beside_starts,
    cold_seconds,
    peak_bytes,
    process_output,
    process_seconds,
    seconds,
    warm_seconds,
)
from experiments.benchmarks.tour import tour_seconds
from experiments.benchmarks.workloads import TARGET, best_plan, links, paper_links
from jaxpur._runtime.threads import cores

# Later versions start sooner and compile more slowly, so some goals in starts differ.
OLDEST_JAX = jax.__version_info__ < (0, 11)


def per_link(answer: Callable[..., object], count: int, pool: float) -> float:
    """From link fidelities to the answer."""
    fidelities = links(count)
    return warm_seconds(lambda: answer(best_plan(fidelities), pool)) / count


@functools.cache
def baseline_per_link(pool: int) -> float:
    fidelities = links(4 if pool > 1e5 else 40)
    expected = np.transpose(jp.output_bounds(best_plan(fidelities), pool))
    baselines.bounds(0.8, TARGET, 1000)
    found: list[tuple[int, int]] = []
    time = seconds(lambda: found.extend(baselines.bounds(fidelity, TARGET, pool) for fidelity in fidelities))
    # The baseline's rounding noise can move a bound by a pair.
    np.testing.assert_allclose(found, expected, atol=1)
    return time / len(fidelities)


def bounds() -> Iterator[Row]:
    million = per_link(jp.output_bounds, 10_000, 1e6)
    yield faster("Both bounds, 10,000 links, N = 1e6, per link", million, baseline_per_link(10**6), 100_000)
    yield longer(
        "The same at N = 1e12, against N = 1e6", per_link(jp.output_bounds, 10_000, 1e12), million, 2
    )
    small = per_link(jp.output_bounds, 10_000, 1e3)
    yield faster("Both bounds, 10,000 links, N = 1e3, per link", small, baseline_per_link(1000), 20)


def hard_element() -> Iterator[Row]:
    fidelities, pools = links(10_000), np.full(10_000, 1e6)
    easy = warm_seconds(lambda: jp.output_bounds(best_plan(fidelities), pools))
    # This pool gives only a few outputs, from a deep pair of rounds.
    fidelities[5000], pools[5000] = 0.55, 3e4
    alone = warm_seconds(lambda: jp.output_bounds(best_plan(0.55), 3e4))
    both = warm_seconds(lambda: jp.output_bounds(best_plan(fidelities), pools))
    yield longer("10,000 links with a hard one among them, against the two apart", both, easy + alone, 1.5)


def scalar() -> Iterator[Row]:
    plan = best_plan(0.8)
    ours = warm_seconds(lambda: jp.output_bounds(plan, 1e4), 101)
    theirs = warm_seconds(lambda: baselines.bounds(0.8, TARGET, 10_000), 21)
    yield faster("One scalar `output_bounds` call, N = 1e4", ours, theirs, 10)


def grid() -> Iterator[Row]:
    fidelities, pools = paper_links(8), np.geomspace(1e2, 1e6, 50).round()
    ours = warm_seconds(lambda: jp.output_bounds(best_plan(fidelities[:, None]), pools))
    theirs = seconds(lambda: [baselines.bounds(f, TARGET, int(n)) for f in fidelities for n in pools])
    yield faster("The paper's grid: 8 links by 50 pools, both bounds", ours, theirs, 500)


def exact() -> Iterator[Row]:
    million = per_link(jp.max_outputs, 1000, 1e6)
    work = "Exact M, 1,000 links, N = 1e6, per link, against the baseline's bounds"
    yield faster(work, million, baseline_per_link(10**6), 20_000)
    yield longer("The same at N = 1e12, against N = 1e6", per_link(jp.max_outputs, 1000, 1e12), million, 3)
    with mock.patch.dict(os.environ, JAXPUR_BACKEND=""):
        some, many = (per_link(jp.max_outputs, count, 1e6) for count in (300, 1200))
    yield longer("Exact M, 300 links, per link, against 1,200", some, many, 2)


def asymptotic() -> Iterator[Row]:
    fidelities = links(10**6)
    np.testing.assert_allclose(
        best_plan(fidelities, 12).rate, baselines.best_rate(fidelities, TARGET, 12), 1e-10
    )
    ours = warm_seconds(lambda: best_plan(fidelities, 12).rate)
    theirs = warm_seconds(lambda: baselines.best_rate(fidelities, TARGET, 12), 3)
    yield faster("Best asymptotic rate, 1e6 links, 12 rounds", ours, theirs, 8)


def paper_methods() -> Iterator[Row]:
    plan = best_plan(0.8)
    for pool in (1000, 10_000):
        outputs = jp.output_bounds(plan, pool).lower
        times = {
            method: warm_seconds(functools.partial(jp.joint_success, plan, outputs, pool, method), 3)
            for method in ("auto", "markov", "iterative")
        }
        for method in ("markov", "iterative"):
            work = f"`joint_success`, N = {pool:,}, against the paper's {method} method"
            yield faster(work, times["auto"], times[method])


def distributions() -> Iterator[Row]:
    yield faster("`consumption`, 64 links, size 2^17", *consumption_times(), 2)
    time, peak = production_peak_memory()
    yield memory(f"`production`, N = 1e7 ({duration(time)}, with compilation)", peak)


def optimiser() -> Iterator[Row]:
    fidelities = links(256)

    def optimise(pool: float) -> jp.Optimum:
        return jp.optimize(jp.dejmps(jp.werner(fidelities)), TARGET, pool)

    small, large = (warm_seconds(functools.partial(optimise, pool), 3) / 256 for pool in (1e4, 1e9))
    sample = slice(32, None, 64)
    baselines.nelder_mead_outputs(0.8, TARGET, 10_000)  # Compiles its kernels.
    found: list[int] = []
    theirs = seconds(
        lambda: found.extend(baselines.nelder_mead_outputs(f, TARGET, 10_000) for f in fidelities[sample])
    )
    np.testing.assert_array_less(found, optimise(1e4).outputs[sample] + 1)
    yield faster(
        "`optimize`, 256 links, N = 1e4, per link, against Nelder-Mead", small, theirs / len(found), 20
    )
    yield longer("The same at N = 1e9, against N = 1e4", large, small, 3)
    code = "jp.optimize(jp.dejmps(jp.werner(np.linspace(0.7, 0.85, 256))), 0.9, 1e4)"
    yield memory("Its peak memory", peak_bytes(f"import jaxpur as jp, numpy as np\n{code}"))

    def scheduled(pool: float) -> jp.Schedule:
        return jp.schedule(jp.dejmps(jp.werner(fidelities)), TARGET, pool)

    for name, pool, optimised in (("1e4", 1e4, small), ("1e9", 1e9, large)):
        time = warm_seconds(functools.partial(scheduled, pool), 3) / 256
        yield longer(f"`schedule`, 256 links, N = {name}, per link, against `optimize`", time, optimised, 1)
    code = code.replace("optimize", "schedule")
    yield memory("Its peak memory", peak_bytes(f"import jaxpur as jp, numpy as np\n{code}"))


def codes() -> Iterator[Row]:
    for low, high, target in SEARCHES:
        work = f"`search_codes`, 64 links from {low} to {high}, target {target}, per link, against `search`"
        yield longer(work, *search_times(np.linspace(low, high, 64), target), 3)
    yield memory(
        "Peak memory of that on 256 links, and of a 32-to-20 `code` on 17 rounds", codes_peak_bytes()
    )
    for low, high, target in SEARCHES:
        for name, limited, free in limited_search_times(np.linspace(low, high, 16), target):
            work = f"{name} with {MEMORIES} memories, links from {low} to {high}, per link, against no limit"
            yield longer(work, limited, free, 3)


def sweeps() -> Iterator[Row]:
    figures = sweep_figures()
    whole = figures["sweep_seconds"]
    yield longer(
        "A sweep of 1e6 points with both bounds, against 1e5", whole, figures["small_sweep_seconds"], 12
    )
    yield longer("The same against the direct calls", whole, figures["direct_seconds"], 1.5)
    yield memory("Its peak memory", figures["peak_bytes"])


def command_line() -> Iterator[Row]:
    def plan(cache: str, fidelity: float, pool: float) -> float:
        options = ["--link-fidelity", str(fidelity), "--target", "0.9", "--pool", str(pool)]
        return process_seconds(["-m", "jaxpur", "plan", *options], cache)

    def runs() -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            first = [plan(f"{folder}/{run}", 0.8, 1e6) for run in range(3)]
            later = [plan(f"{folder}/0", 0.7 + step / 40, 10 ** (4 + step)) for step in range(7)]
        return statistics.median(first), statistics.median(later)

    (first, later), bare = beside_starts(runs)
    yield longer("`jaxpur plan` with a pool, first run, against importing JAX", first, bare, 2)
    yield longer("The same with other numbers, later runs", later, bare, 2)


def small_questions() -> Iterator[Row]:
    def median(work: Callable[[], float]) -> float:
        return statistics.median(work() for _ in range(3))

    time, start = beside_starts(lambda: median(lambda: cold_seconds(call_of("one_link"))))
    yield in_starts("Every kind of answer for one link, whole process, nothing cached", time, start, 4)
    command = median(lambda: process_seconds(["-m", "jaxpur", "plan", *DEADLINE_OPTIONS.split()]))
    library = median(lambda: cold_seconds(call_of("deadline")))
    yield longer("`jaxpur plan` for a deadline with a long delay, against the library", command, library, 1)
    loop, at_once = (cold_seconds(call_of("scalar_loop"), backend) for backend in ("", "jax"))
    yield longer("A loop of 3,000 scalar calls, whole process, against compiling at once", loop, at_once, 2)
    growth = float(process_output(["-c", call_of("growth_of_memory")]))
    yield counted("Growth of memory over 200 new codes and 200 new names, in MB", growth / 1e6, 50)


def plain_gradients() -> Iterator[Row]:
    (first, later), start = beside_starts(adam_seconds)
    work = "30 steps of Adam on the log infidelity of a mix, with no `jit`, whole process, nothing cached"
    yield in_starts(work, first, start, 10 if OLDEST_JAX else 16)
    yield in_starts("The same with another link, pool and outputs, in the next process", later, start, 6)


def tour() -> Iterator[Row]:
    (first, later), start = beside_starts(tour_seconds)
    yield in_starts("The tour, whole process, nothing cached", first, start, 12 if OLDEST_JAX else 25)
    yield in_starts("The tour with other numbers, in the next process", later, start, 4)


def gradients() -> Iterator[Row]:
    for form, under_jit in (("Plain `grad` of the sum", False), ("`jit(vmap(grad))`", True)):
        work = f"{form} of log `infidelity` in link fidelity and gate error, 256 links, N = 2e4"
        yield longer(f"{work}, against the plain call", *link_gradient_times(under_jit), 6)
        yield longer(
            "The same in the weights of a mix of four protocols", *weight_gradient_times(under_jit), 6
        )


def cold() -> Iterator[Row]:
    yield in_starts(
        "A first gradient under `jit`, whole process, nothing cached", *beside_starts(cold_gradient_seconds)
    )
    yield in_starts(
        "`jit` of `optimize`, whole process, nothing cached", *beside_starts(cold_optimize_seconds)
    )


def layouts() -> Iterator[Row]:
    count = 2**17
    large, small = layout_figures(links, count, 1e6), layout_figures(paper_links, count, 300)
    yield counted(f"Accelerator layout, both bounds, {count:,} links, N = 1e6: launches", large.launches, 40)
    yield counted("The same: XLA operations for each link", large.operations / count, 0.5)
    yield counted("The same for links from 0.55 to 0.89 at N = 300: launches", small.launches, 200)
    for pool, figures in (("1e6", large), ("300", small)):
        work = f"That layout on the CPU at N = {pool}, against the CPU's own"
        yield longer(work, figures.accelerator_seconds, figures.cpu_seconds, 4)


def small_pools() -> Iterator[Row]:
    times = {pool: small_pool_times(pool) for pool in (60, 250, 1000)}
    for name, answer, goal in (("bounds", "Both bounds", 10), ("exact", "Exact M", 4)):
        _, pool = min((each["baseline"] / each[name], pool) for pool, each in times.items())
        work = f"{answer}, 512 links from 0.55 to 0.89, per link, at the worst of three pools (N = {pool:,})"
        yield faster(work, times[pool][name], times[pool]["baseline"], goal)


def timed() -> Iterator[Row]:
    work = "Fidelity and throughput of four rounds with decay, 10,000 links, per link, against FFTs in time"
    yield faster(work, *timed_round_times(), 10_000)
    short, long, untimed = deadline_times()
    yield longer(
        "Exact M for a deadline of 1e7 attempts, 1,000 links, per link, against an untimed pool",
        short,
        untimed,
        20,
    )
    yield longer("The same at 1e12 attempts, against 1e7", long, short, 2)


def slowest_element() -> Iterator[Row]:
    # Only this section needs the test extra.
    from tests.pool.stress import slowest_calls

    with warnings.catch_warnings(action="ignore"):
        slowest = max(warm_seconds(call, 1) for call in slowest_calls())
    yield within("The slowest single element of the random cases", slowest, 5)


SECTIONS = (
    bounds,
    hard_element,
    scalar,
    grid,
    exact,
    asymptotic,
    command_line,
    small_questions,
    plain_gradients,
    tour,
    paper_methods,
    distributions,
    optimiser,
    codes,
    sweeps,
    gradients,
    cold,
    layouts,
    small_pools,
    timed,
    chains,
    slowest_element,
)


def main(names: list[str]) -> None:
    by_name = {section.__name__: section for section in SECTIONS}
    if unknown := set(names) - set(by_name):
        sys.exit(f"no section {', '.join(unknown)}; choose from {', '.join(by_name)}")
    # Some rows start processes of their own, which need a share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Peak memory includes compiling, and a run leaves the user's kernels alone.
    os.environ["JAXPUR_CACHE"] = ""
    # Warm rows time the kernels to which work that keeps coming moves. Whole processes choose for themselves.
    os.environ["JAXPUR_BACKEND"] = "jax"
    device = jax.devices()[0]
    layout = os.environ.get("JAXPUR_LAYOUT") or ("cpu" if device.platform == "cpu" else "accelerator")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {cores()} cores")
    print(f"Device: {device.device_kind} ({device.platform}). Layout: {layout}\n")
    print("| Work | jaxpur | Against | Ratio | Goal |\n|---|---|---|---|---|")
    for name in names or by_name:
        for row in by_name[name]():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
