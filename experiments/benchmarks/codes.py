"""Block codes: the time of their search beside that for trees, with a limit on memories, and their memory."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

import jaxpur as jp
from experiments.benchmarks.timing import peak_bytes, warm_seconds

# The lowest and highest Werner fidelity, and the target. Codes gain most on the second.
SEARCHES = ((0.7, 0.85, 0.9), (0.9, 0.99, 0.999))
# A search takes longest with a limit that all its trees fit.
MEMORIES = 30


def search_times(fidelities: np.ndarray, target: float) -> tuple[float, float]:
    """Warm seconds for each link: `search_codes`, then `search`."""
    links = jp.werner(fidelities)
    codes = warm_seconds(lambda: jp.search_codes(links, target).rate, 3)
    trees = warm_seconds(lambda: jp.search(links, target).rate, 3)
    return codes / len(links), trees / len(links)


def limited_search_times(fidelities: np.ndarray, target: float) -> Iterator[tuple[str, float, float]]:
    """For each search: its name, and warm seconds for each link with MEMORIES and with no limit."""
    links, clock = jp.werner(fidelities), jp.timing(1e-4, attempt_success=0.1, t1=100, t2=100, delay=1e-3)
    searches: dict[str, Callable[..., jp.Menu]] = {
        "`search`": jp.search,
        "A timed `search`": functools.partial(jp.search, timing=clock),
        "`search_codes`": jp.search_codes,
    }
    for name, search in searches.items():
        limited, free = (
            warm_seconds(functools.partial(search, links, target, memories=limit), 3)
            for limit in (MEMORIES, None)
        )
        yield name, limited / len(links), free / len(links)


def codes_peak_bytes() -> float:
    return peak_bytes(f"from {__name__} import large_codes; large_codes()")


def large_codes() -> None:
    low, high, target = SEARCHES[-1]
    assert jp.max_rate(jp.search_codes(jp.werner(np.linspace(low, high, 256)), target), target).feasible.all()
    # The largest code allowed: X and Z on the rows of the parity checks of an extended Hamming code.
    checks = np.vstack([np.ones(32, int), np.arange(32) >> np.arange(5)[:, None] & 1])
    stabilizers = ["".join(np.where(check, letter, "I")) for letter in "XZ" for check in checks]
    assert jp.code(jp.dejmps(jp.werner(0.99)), stabilizers, 1e-4, 1e-3).fidelity[0] > 0.99
