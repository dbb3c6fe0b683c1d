"""What a researcher would write with NumPy and SciPy, done with care."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.optimize

import jaxpur as jp


def ladder(link_fidelity: np.ndarray | float, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """The fidelity and success probability of each DEJMPS round on Werner links, along a first axis."""
    a = np.asarray(link_fidelity, float)
    b = c = d = (1 - a) / 3
    fidelities, successes = [a], [np.ones_like(a)]
    for _ in range(rounds):
        t = (a + b) ** 2 + (c + d) ** 2
        a, b, c, d = (a * a + b * b) / t, 2 * c * d / t, (c * c + d * d) / t, 2 * a * b / t
        fidelities.append(a)
        successes.append(t)
    return np.array(fidelities), np.array(successes)


def pair_rates(link_fidelity: np.ndarray, target: float, rounds: int) -> tuple[np.ndarray, ...]:
    """The rate of every pair i < j of rounds, vectorised over pairs and links, with i, j and j's weight."""
    fidelity, success = ladder(link_fidelity, rounds)
    cost = np.cumprod(2 / success, axis=0) / 2
    i, j = np.triu_indices(rounds + 1, 1)
    low, high = fidelity[i], fidelity[j]
    with np.errstate(divide="ignore", invalid="ignore"):
        weight = (target - low) / (high - low)
        rate = np.where((low < target) & (high >= target), 1 / (cost[i] + weight * (cost[j] - cost[i])), 0)
    return rate, i, j, weight


def best_rate(link_fidelity: np.ndarray, target: float, rounds: int) -> np.ndarray:
    return pair_rates(link_fidelity, target, rounds)[0].max(axis=0)


def bounds(link_fidelity: float, target: float, pool: int, infidelity: float = 1e-7) -> tuple[int, int]:
    """Both bounds: the spectrum on the unit circle, then one power and one inverse FFT per bisection step."""
    rates, low, high, weight = pair_rates(np.asarray(link_fidelity), target, 12)
    best = rates.argmax()
    used, weights = (low[best], high[best]), (1 - weight[best], weight[best])
    fidelity, success = ladder(link_fidelity, used[1])
    length = scipy.fft.next_fast_len(2 * pool, real=True)
    spectra = [np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)]
    for t in success[1:]:
        both = spectra[-1] ** 2
        spectra.append(t * both / (1 - (1 - t) * both))
    mixed = sum(p * spectra[k] for p, k in zip(weights, used, strict=True))
    above_half = sum(p * (fidelity[k] - 0.5) * spectra[k] for p, k in zip(weights, used, strict=True))

    def within_pool(spectrum: np.ndarray) -> float:
        return scipy.fft.irfft(spectrum, length)[: pool + 1].sum()

    def lower_holds(outputs: int) -> bool:
        return within_pool(mixed**outputs) ** 2 >= 1 - infidelity

    def upper_holds(outputs: int) -> bool:
        last = 0.5 + within_pool(mixed ** (outputs - 1) * above_half)
        return (np.sqrt(target * last) + np.sqrt((1 - target) * (1 - last))) ** 2 >= 1 - infidelity

    # Beyond the mean yield the criteria fail, and the cost would wrap round.
    top = int(pool * rates[best]) + 1
    return _bisect(lower_holds, top), _bisect(upper_holds, top)


def _bisect(holds: Callable[[int], bool], top: int) -> int:
    low, high = 0, top + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def nelder_mead_outputs(link_fidelity: float, target: float, pool: int, infidelity: float = 1e-7) -> int:
    """A derivative-free search on the exact log-infidelity, from each pair of rounds that spans the target.

    It has the same narrow coordinate across the target as `optimize`, without which it would not move.
    Each start gets 60 evaluations, which is short of convergence and so flatters its time.
    """
    menu = jp.dejmps(jp.werner(link_fidelity), rounds=4)
    fidelity = menu.fidelity
    cheap = fidelity < target

    def plan(point: np.ndarray, outputs: int) -> jp.Plan:
        shares = np.abs(point[:-1]) * (np.abs(point[:-1]) > 1e-6)
        low, high = (shares * group / max((shares * group).sum(), 1e-300) for group in (cheap, ~cheap))
        mean = target - point[-1] * 2 * np.sqrt(infidelity / outputs * target * (1 - target))
        weight = np.clip((mean - low @ fidelity) / ((high - low) @ fidelity), 0, 1)
        weights = (1 - weight) * low + weight * high
        return jp.mix(menu, weights / weights.sum(), target)

    best = 0
    for i in np.flatnonzero(cheap):
        for j in np.flatnonzero(~cheap):
            start = np.zeros(len(fidelity) + 1)
            start[[i, j]] = 1
            outputs = int(jp.max_outputs(plan(start, 1), pool, infidelity)) + 1
            if outputs < 0.9 * best:
                continue
            found = scipy.optimize.minimize(
                lambda point, m=outputs: np.log(jp.infidelity(plan(point, m), m, pool) + 1e-300),
                start,
                method="Nelder-Mead",
                options={
                    "initial_simplex": start + 0.04 * np.eye(len(start) + 1, len(start), -1),
                    "xatol": 1e-3,
                    "fatol": 1e-3,
                    "maxfev": 60,
                },
            )
            best = max(best, outputs - 1, int(jp.max_outputs(plan(found.x, outputs), pool, infidelity)))
    return best
