"""A first notebook: a dozen calls in one process, with nothing cached and then with its kernels kept."""

import statistics
import tempfile

import numpy as np

import jaxpur as jp
from experiments.benchmarks.timing import process_seconds


def tour(shift: float = 0.0) -> None:
    """Each `shift` up to 0.02 asks the same questions about other numbers."""
    link, target, pool = jp.werner(0.8 + shift), 0.9 + shift, round(1e4 * (1 + 10 * shift))
    menu = jp.dejmps(link)
    plan = jp.max_rate(menu, target)
    outputs = jp.max_outputs(plan, [300, pool, 1e6])[1]
    lower, upper = jp.output_bounds(plan, pool)
    assert 0 < lower <= outputs <= upper
    assert jp.min_pool(plan, outputs) <= pool
    assert jp.failure_probability(plan, outputs, pool) < 1e-3
    assert jp.infidelity(plan, outputs, pool) <= 1e-7
    assert jp.optimize(menu, target, pool).outputs >= outputs

    plans = jp.max_rate(jp.dejmps(jp.werner(np.linspace(0.6 + shift, 0.87, 200))), target)
    assert np.all(jp.max_outputs(plans, pool) >= jp.max_outputs(plans, 300))
    assert jp.max_outputs(jp.mix(jp.dejmps(link, rounds=2), [0.2, 0.3, 0.5]), pool) > 0
    assert jp.max_outputs(jp.max_rate(jp.search(link, target), target), pool) > 0

    assert np.isclose(jp.consumption(plan, 100, 2048).sum(), 1)
    assert np.isclose(jp.production(plan, 1000).sum(), 1)
    assert jp.simulate(plan, pool).mean() > outputs


def tour_seconds() -> tuple[float, float]:
    """Whole processes: the first, which starts with an empty cache, and the median of three more."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (
            process_seconds(["-c", f"from {__name__} import tour; tour({shift})"], cache)
            for shift in (0.0, 0.005, 0.01, 0.02)
        )
    return first, statistics.median(later)
