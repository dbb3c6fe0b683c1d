"""The pools that laboratories have, over the paper's whole range of links, beside the SciPy bounds."""

import numpy as np

import jaxpur as jp
from experiments.benchmarks import baselines
from experiments.benchmarks.timing import warm_seconds
from experiments.benchmarks.workloads import TARGET, best_plan, paper_links


def small_pool_times(pool: int, count: int = 512) -> dict[str, float]:
    """Warm seconds for each link, from its fidelity to the answer."""
    fidelities = paper_links(count)
    work = {
        "bounds": lambda: jp.output_bounds(best_plan(fidelities), pool),
        "exact": lambda: jp.max_outputs(best_plan(fidelities), pool),
        "baseline": lambda: [baselines.bounds(fidelity, TARGET, pool) for fidelity in fidelities],
    }
    (lower, upper), exact, expected = (answer() for answer in work.values())
    # The baseline's rounding noise can move a bound by a pair.
    np.testing.assert_allclose(expected, np.transpose([lower, upper]), atol=1)
    assert np.all((lower <= exact) & (exact <= upper))
    return {name: warm_seconds(answer, 3) / count for name, answer in work.items()}
