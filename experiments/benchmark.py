"""Time jaxpur beside NumPy and SciPy baselines, in one run, and print a Markdown table.

python -m experiments.benchmark [SECTION ...]
"""

import functools
import os
import platform
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxpur as jp
from experiments.benchmarks import baselines
from experiments.benchmarks.distributions import consumption_times, production_peak_memory
from experiments.benchmarks.sweeps import sweep_figures
from experiments.benchmarks.timing import peak_bytes, process_seconds, seconds, warm_seconds

TARGET = 0.9
# Work, jaxpur's figure, the figure it is held against, their ratio, and the goal with whether it is met.
Row = tuple[str, str, str, str, str]


def duration(time: float) -> str:
    unit, scale = ("s", 1) if time >= 1 else ("ms", 1e3) if time >= 1e-3 else ("µs", 1e6)
    return f"{time * scale:.3g} {unit}"


def verdict(goal: str, met: bool) -> str:
    return f"{goal}: {'met' if met else '**missed**'}"


def faster(work: str, ours: float, theirs: float, goal: float | None = None) -> Row:
    ratio = theirs / ours
    factor = max(ratio, 1 / ratio)
    shown = f"{factor:,.{0 if factor >= 100 else 1}f} times {'faster' if ratio >= 1 else 'slower'}"
    wanted = "" if goal is None else verdict(f"≥ {goal:,}", ratio >= goal)
    return work, duration(ours), duration(theirs), shown, wanted


def longer(work: str, ours: float, other: float, goal: float) -> Row:
    ratio = ours / other
    return (
        work,
        duration(ours),
        duration(other),
        f"{ratio:.2f} times as long",
        verdict(f"≤ {goal}", ratio <= goal),
    )


def memory(work: str, peak: float) -> Row:
    return work, f"{peak / 1e9:.2f} GB", "", "", verdict("< 2 GB", peak < 2e9)


def links(count: int) -> np.ndarray:
    return np.linspace(0.7, 0.85, count)


def best_plan(link_fidelity: np.ndarray | float, rounds: int = 16) -> jp.Plan:
    return jp.max_rate(jp.dejmps(jp.werner(link_fidelity), rounds), TARGET)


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
    fidelities, pools = np.linspace(0.55, 0.89, 8), np.geomspace(1e2, 1e6, 50).round()
    ours = warm_seconds(lambda: jp.output_bounds(best_plan(fidelities[:, None]), pools))
    theirs = seconds(lambda: [baselines.bounds(f, TARGET, int(n)) for f in fidelities for n in pools])
    yield faster("The paper's grid: 8 links by 50 pools, both bounds", ours, theirs, 500)


def exact() -> Iterator[Row]:
    million = per_link(jp.max_outputs, 1000, 1e6)
    work = "Exact M, 1,000 links, N = 1e6, per link, against the baseline's bounds"
    yield faster(work, million, baseline_per_link(10**6), 20_000)
    yield longer("The same at N = 1e12, against N = 1e6", per_link(jp.max_outputs, 1000, 1e12), million, 3)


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


def sweeps() -> Iterator[Row]:
    figures = sweep_figures()
    whole = figures["sweep_seconds"]
    yield longer(
        "A sweep of 1e6 points with both bounds, against 1e5", whole, figures["small_sweep_seconds"], 12
    )
    yield longer("The same against the direct calls", whole, figures["direct_seconds"], 1.5)
    yield memory("Its peak memory", figures["peak_bytes"])


def command_line() -> Iterator[Row]:
    bare = statistics.median(
        process_seconds(["-c", "import jax.numpy as jnp; jnp.zeros(1)"]) for _ in range(7)
    )
    with tempfile.TemporaryDirectory() as cache:

        def plan(fidelity: float, pool: float) -> float:
            options = ["--link-fidelity", str(fidelity), "--target", "0.9", "--pool", str(pool)]
            return process_seconds(["-m", "jaxpur", "plan", *options], os.environ | {"JAXPUR_CACHE": cache})

        first = plan(0.8, 1e6)
        later = statistics.median(plan(0.7 + step / 40, 10 ** (4 + step)) for step in range(7))
    yield longer("`jaxpur plan` with a pool, first run, against importing JAX", first, bare, 6)
    yield longer("The same with other numbers, later runs", later, bare, 2.5)


SECTIONS = (
    bounds,
    hard_element,
    scalar,
    grid,
    exact,
    asymptotic,
    command_line,
    paper_methods,
    distributions,
    optimiser,
    sweeps,
)


def main(names: list[str]) -> None:
    by_name = {section.__name__: section for section in SECTIONS}
    if unknown := set(names) - set(by_name):
        sys.exit(f"no section {', '.join(unknown)}; choose from {', '.join(by_name)}")
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores, {device}\n")
    print("| Work | jaxpur | Against | Ratio | Goal |\n|---|---|---|---|---|")
    for name in names or by_name:
        for row in by_name[name]():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
