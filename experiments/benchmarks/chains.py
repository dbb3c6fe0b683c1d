"""Repeater chains: sums of exponentials beside FFTs of whole laws in time; a first chain; and the search."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.signal

import jaxpur as jp
from experiments.benchmarks.rows import Row, faster, in_starts, longer, memory
from experiments.benchmarks.timing import beside_starts, cold_seconds, peak_bytes, warm_seconds

# The eight segments of Li, Coopmans and Elkouss, with all times in units of a raw pair's mean.
ATTEMPT_TIME, SWAP_SUCCESS, COHERENCE, CUTOFFS = 1e-4, 0.5, 80.0, (1.7, 3.2, 5.5)
_SEGMENT = (
    "import jaxpur as jp\nchain = jp.segment(jp.werner(0.985), jp.timing(1e-4, 1e-3, t1=8.0, t2=8.0))\n"
)
_ONE_CHAIN = _SEGMENT + "for cutoff in 0.17, 0.32, 0.55: chain = chain.swap(chain, cutoff, 0.5)\nprint(chain)"
_SEARCH = _SEGMENT + "assert jp.search_chain([chain] * {}, key='bb84', swap_success=0.5).feasible"


def eight_segments(link_fidelity: np.ndarray, success: float) -> np.ndarray:
    """The mean attempts and the fidelity."""
    raw_time = ATTEMPT_TIME / success
    clock = jp.timing(ATTEMPT_TIME, success, COHERENCE * raw_time, COHERENCE * raw_time)
    chain = jp.segment(jp.werner(link_fidelity), clock)
    for cutoff in CUTOFFS:
        chain = chain.swap(chain, cutoff * raw_time, SWAP_SUCCESS)
    return np.stack([chain.duration / ATTEMPT_TIME, chain.fidelity], axis=-1)


def whole_laws(link_fidelity: float, success: float, span: int) -> tuple[float, float]:
    """The same for one link, from the law in time of each level, cut off at `span` times its mean.

    A law holds the correlations (1, XX, YY, ZZ) for each number of attempts. A wait is a linear recurrence,
    and the restarts are one division of spectra. Equal halves are solved once.
    """
    times = np.arange(round(span / success))
    waits = np.where(times > 0, success * np.exp((times - 1) * np.log1p(-success)), 0.0)
    law = np.outer([1, *[(4 * link_fidelity - 1) / 3] * 3], waits)
    factors = np.exp(-2 * success / COHERENCE * np.array([0, 1, 1, 1]))
    for cutoff in np.round(np.array(CUTOFFS) / success).astype(int):
        stale = np.pad(law, ((0, 0), (cutoff, 0)))[:, :-cutoff]
        waiting = [
            scipy.signal.lfilter([0, factor], [1, -factor], new - factor**cutoff * old)
            for factor, new, old in zip(factors, law, stale, strict=True)
        ]
        ran = (2 * np.array(waiting) + law) * law
        failed = (1 - SWAP_SUCCESS) * ran[0] + 2 * stale[0] * (1 - np.cumsum(law[0]))
        accepted = SWAP_SUCCESS * ran
        attempts = (accepted[0] + failed) @ np.arange(len(failed)) / accepted[0].sum()
        size = scipy.fft.next_fast_len(round(span * attempts), real=True)
        law = scipy.fft.irfft(scipy.fft.rfft(accepted, size) * (1 / (1 - scipy.fft.rfft(failed, size))), size)
    return attempts, law.sum() / law[0].sum() / 4


def chain_times(count: int = 256) -> tuple[float, float, float]:
    """Warm seconds for each chain: jaxpur at successes of 1e-3 and 1e-7, then SciPy at 1e-3.

    SciPy's laws are the shortest that are as close to far longer ones as jaxpur is.
    """
    fidelities = np.linspace(0.97, 0.999, count)
    sample = fidelities[count // 8 :: count // 4]

    def baseline(span: int) -> np.ndarray:
        return np.array([whole_laws(fidelity, 1e-3, span) for fidelity in sample])

    def error(found: np.ndarray) -> float:
        """As a share of what jaxpur promises."""
        return np.max(abs(found - exact) / (exact * [1e-4, 0] + [0, 1e-5]))

    exact = baseline(24)
    ours = error(eight_segments(sample, 1e-3))
    assert ours < 1
    span = next(span for span in range(8, 24) if error(baseline(span)) <= ours)
    often, seldom = (warm_seconds(functools.partial(eight_segments, fidelities, p)) for p in (1e-3, 1e-7))
    return often / count, seldom / count, warm_seconds(functools.partial(baseline, span), 3) / len(sample)


def chains() -> Iterator[Row]:
    often, seldom, theirs = chain_times()
    work = "256 chains of eight segments with cut-offs, attempt success 1e-3, per chain, against FFTs in time"
    yield faster(work, often, theirs, 500)
    yield longer("The same at an attempt success of 1e-7, against 1e-3", seldom, often, 2)
    (one, search), start = beside_starts(lambda: (cold_seconds(_ONE_CHAIN), cold_seconds(_SEARCH.format(8))))
    yield in_starts("One such chain, whole process, nothing cached", one, start, 4)
    yield in_starts(
        "`search_chain` on eight equal segments, whole process, nothing cached", search, start, 30
    )
    yield memory("Peak memory of a search on 32", peak_bytes(_SEARCH.format(32)))
