"""Whole distributions: the time of `consumption` beside SciPy, and the memory of `production`."""

import functools

import numpy as np
import scipy.fft

import jaxpur as jp
from experiments.benchmarks.timing import peak_bytes, seconds, warm_seconds
from experiments.benchmarks.workloads import TARGET

LINKS = np.linspace(0.7, 0.85, 64)
OUTPUTS = 2000
SIZE = 2**17


def scipy_consumption(weights: np.ndarray, success: np.ndarray, outputs: int, size: int) -> np.ndarray:
    """For each DEJMPS plan, the spectrum of the rounds in use, one power and one inverse FFT.

    The transform is twice as long as the result, like jaxpur's, and the points of the circle are shared.
    """
    length = scipy.fft.next_fast_len(2 * size, real=True)
    circle = np.exp(-2j * np.pi * scipy.fft.rfftfreq(length))
    laws = np.empty((len(weights), size))
    for law, shares, chances in zip(laws, weights, success, strict=True):
        protocol, mixed = circle, shares[0] * circle
        for k in range(1, np.flatnonzero(shares)[-1] + 1):
            attempt = protocol * protocol
            protocol = chances[k] * attempt / (1 - (1 - chances[k]) * attempt)
            if shares[k]:
                mixed += shares[k] * protocol
        law[:] = np.maximum(scipy.fft.irfft(mixed**outputs, length)[:size], 0)
    return laws


def consumption_times() -> tuple[float, float]:
    """Warm seconds for 64 links at size 2^17: jaxpur, then SciPy link by link."""
    plan = jp.max_rate(jp.dejmps(jp.werner(LINKS)), fidelity=TARGET)
    weights, success = np.asarray(plan.weights), np.asarray(plan.menu.success)
    ours = functools.partial(jp.consumption, plan, outputs=OUTPUTS, size=SIZE)
    theirs = functools.partial(scipy_consumption, weights, success, OUTPUTS, SIZE)
    np.testing.assert_allclose(ours(), theirs(), rtol=0, atol=1e-13)
    return warm_seconds(ours, 3), warm_seconds(theirs, 3)


def production_peak_memory() -> tuple[float, float]:
    """Seconds of a first call, and the peak bytes of a new process, for `production` at N = 1e7."""
    return seconds(large_production), peak_bytes(
        f"from {__name__} import large_production; large_production()"
    )


def large_production() -> None:
    law = jp.production(jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=TARGET), pool=10**7)
    np.testing.assert_allclose(law.sum(), 1, rtol=1e-8)
