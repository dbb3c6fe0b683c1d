"""Whole distributions: the time of `consumption` beside SciPy, and the memory of `production`."""

import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.fft

import jaxpur as jp

LINKS = np.linspace(0.7, 0.85, 64)
TARGET = 0.9
OUTPUTS = 2000
SIZE = 2**17

_PRODUCTION = """
import resource, sys, time
import jaxpur as jp

plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
start = time.perf_counter()
law = jp.production(plan, pool=10**7)
seconds = time.perf_counter() - start
if abs(law.sum() - 1) > 1e-8:
    sys.exit(f"production sums to {law.sum()}")
if sys.platform == "linux":
    # Here ru_maxrss starts from the peak of the parent process.
    with open("/proc/self/status") as status:
        peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(seconds, peak)
"""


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
    ours, our_time = _best_time(lambda: np.asarray(jp.consumption(plan, outputs=OUTPUTS, size=SIZE)))
    theirs, their_time = _best_time(lambda: scipy_consumption(weights, success, OUTPUTS, SIZE))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-13)
    return our_time, their_time


def production_peak_memory() -> tuple[float, float]:
    """Seconds, compilation included, and the peak bytes of a new process for `production` at N = 1e7."""
    run = subprocess.run([sys.executable, "-c", _PRODUCTION], stdout=subprocess.PIPE, text=True, check=True)
    seconds, peak = map(float, run.stdout.split())
    return seconds, peak


def _best_time(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    result, times = work(), []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return result, min(times)
