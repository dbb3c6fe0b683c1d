"""Rounds on decaying memories: the closed form beside FFT convolutions of the laws in time."""

import functools

import numpy as np
import scipy.fft

import jaxpur as jp
from experiments.benchmarks.timing import warm_seconds
from experiments.benchmarks.workloads import TARGET, links

ROUNDS = 4
ATTEMPT_TIME, ATTEMPT_SUCCESS, T1, T2 = 1e-4, 0.01, 1.0, 1.0
ACCURACY = 1e-9


def closed_form(link_fidelity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each round's fidelity and throughput."""
    clock = jp.timing(ATTEMPT_TIME, ATTEMPT_SUCCESS, T1, T2)
    menu = jp.dejmps(jp.werner(link_fidelity), ROUNDS, timing=clock)
    return menu.fidelity, 1 / menu.duration


def convolutions(link_fidelity: float, span: int) -> tuple[list[float], list[float]]:
    """The same for one link. Each round's law in time is cut off at about `span` times its mean.

    A law holds the correlations (1, XX, YY, ZZ) for each number of attempts. A try is a product of spectra,
    and the retries are one division.
    """
    times = np.arange(round(span / ATTEMPT_SUCCESS))
    waits = np.where(times > 0, ATTEMPT_SUCCESS * np.exp((times - 1) * np.log1p(-ATTEMPT_SUCCESS)), 0.0)
    law = np.outer([1, *[(4 * link_fidelity - 1) / 3] * 3], waits)
    fidelity, attempts = [law.sum() / 4], [law[0] @ times]
    for _ in range(ROUNDS):
        x_decayed, z_decayed = (law * np.exp(-2 * ATTEMPT_TIME / t * times) for t in (T2, T1))
        success = (1 + law[2].sum() * x_decayed[2].sum()) / 2
        size = scipy.fft.next_fast_len(round(span * 2 * attempts[-1] / success), real=True)
        one, x, y, z = scipy.fft.rfft(law, size)
        # The sacrificed pair's spectra, weighted by what its time does to the kept pair's X and Y, or Z.
        (one_x, x_x, y_x, z_x), (x_z, z_z) = (
            scipy.fft.rfft(x_decayed, size),
            scipy.fft.rfft(z_decayed[1::2], size),
        )
        tried = one * one
        accepted = np.stack([tried + y * y_x, x * x_x + z * z_z, x * z_x + z * x_z, y * one_x + one * y]) / 2
        law, times = scipy.fft.irfft(accepted * (1 / (1 - tried + accepted[0])), size), np.arange(size)
        fidelity.append(law.sum() / 4)
        attempts.append(law[0] @ times)
    return fidelity, [1 / (ATTEMPT_TIME * mean) for mean in attempts]


def timed_round_times(count: int = 10_000) -> tuple[float, float]:
    """Warm seconds for each link: jaxpur, then SciPy with the shortest cut-off that is accurate enough."""
    fidelities = links(count)
    sample = slice(count // 16, None, count // 8)
    expected = np.stack(closed_form(fidelities), axis=1)[sample]

    def baseline(span: int) -> np.ndarray:
        return np.array([convolutions(fidelity, span) for fidelity in fidelities[sample]])

    span = next(span for span in range(12, 64) if np.allclose(baseline(span), expected, ACCURACY, 0))
    ours = warm_seconds(functools.partial(closed_form, fidelities), 21) / count
    return ours, warm_seconds(functools.partial(baseline, span)) / len(expected)


def deadline_times(count: int = 1000) -> tuple[float, float, float]:
    """Warm seconds for each link's exact M: deadlines of 1e7 and 1e12 attempts, then an untimed pool.

    That pool is the raw pairs that come in 1e7 attempts.
    """
    link = jp.werner(np.linspace(0.8, 0.88, count))
    clock = jp.timing(ATTEMPT_TIME, ATTEMPT_SUCCESS, T1, T2)
    timed, untimed = (jp.max_rate(jp.dejmps(link, ROUNDS, timing=timing), TARGET) for timing in (clock, None))
    assert timed.feasible.all()
    short, long = (
        warm_seconds(functools.partial(jp.max_outputs, timed, deadline=attempts * ATTEMPT_TIME), 3)
        for attempts in (1e7, 1e12)
    )
    return (
        short / count,
        long / count,
        warm_seconds(lambda: jp.max_outputs(untimed, 1e7 * ATTEMPT_SUCCESS)) / count,
    )
