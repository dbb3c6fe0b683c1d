"""Seeded random timed plans, held to positive-term series.

python -m tests.pool.timed_stress [CASES] [SEED]
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import jaxpur as jp
from tests.decay import oracle as series
from tests.pool.oracle import REAL, Cost, Oracle, blend, certain

ATTEMPT_TIME = 1e-3
# Rare enough for the sum over angles to be tapered.
_RARE = 0.04
KINDS = {"dejmps": 3, "bbpssw": 3, "pumping": 3, "double_selection": 2}


class TimedOracle(Oracle):
    """From each protocol's (size, 2) law of cost and of being Φ+, which must have died away by its end."""

    def __init__(self, laws, weights, target, pool):
        self.pool, self.used = pool, np.flatnonzero(weights)
        laws, self.weights = laws[self.used].astype(REAL), weights[self.used].astype(REAL)
        self.weights /= self.weights.sum()
        self.left_out = float(laws[:, -50:].sum(axis=(1, 2)).max()) * 100
        laws /= laws.sum(axis=(1, 2), keepdims=True)
        self.target_error, mean = 1 - REAL(target), self.weights @ laws[..., 1].sum(axis=1)
        self.shortfall = mean - self.target_error if mean > self.target_error + 1e-12 else REAL(0)
        if mean < self.target_error:
            mixed = (self.target_error - mean) / (0.75 - mean)
            laws = (1 - mixed) * laws + mixed * laws.sum(axis=2, keepdims=True) * np.array([0.25, 0.75])
        self.laws, self.costs = laws, [self._cost(law.sum(axis=1)) for law in laws]
        self._powers = {}
        for given, picked in (("any", [1, 1]), ("good", [1, 0]), ("bad", [0, 1])):
            law = np.tensordot(self.weights, laws @ picked, 1)
            self._powers[given] = [certain(0, pool), self._cost(law / law.sum())]

    def _cost(self, law):
        return Cost(law[: self.pool + 1], np.cumsum(law[::-1])[::-1][1 : self.pool + 2])

    def upper_loss(self, outputs):
        bad = blend(self.weights, [self._cost(law[:, 1]) for law in self.laws])
        before = self._power("any", outputs - 1)
        late_and_bad = before.above[-1] * self.weights @ self.laws[..., 1].sum(axis=1)
        late_and_bad += before.exactly[::-1] @ bad.above
        error, excess = self.target_error, self.shortfall + self.failure(outputs) / 2 - late_and_bad
        roots = np.sqrt(error) + np.sqrt(error + excess), np.sqrt(1 - error) + np.sqrt(1 - error - excess)
        return -2 * np.log1p(-sum((excess / root) ** 2 for root in roots if root > 0) / 2)


class Case(NamedTuple):
    kind: str
    bell: np.ndarray
    noise: tuple[float, float]
    clock: series.Clock
    weights: np.ndarray
    offset: float  # Of the target from the mean fidelity, as a share of the mean error.
    in_time: bool
    pool: int
    infidelity: float

    @property
    def link(self):
        return jp.bell_diagonal(**dict(zip(series.NAMES, self.bell, strict=True)))

    @property
    def plan(self):
        success, *times = self.clock
        clock = jp.timing(ATTEMPT_TIME, success, *(ATTEMPT_TIME * np.array(times)))
        menu = getattr(jp, self.kind)(self.link, KINDS[self.kind], *self.noise, timing=clock)
        error = 1 - self.weights @ menu.fidelity
        return jp.mix(menu, self.weights, np.clip(1 - error * (1 + self.offset), 0.501, 1))

    @property
    def limit(self):
        return {"deadline": self.pool * ATTEMPT_TIME} if self.in_time else {"pool": self.pool}

    def oracle(self):
        tree = series.ladder(self.kind, self.link, np.flatnonzero(self.weights).max(), *self.noise)
        size = 4000 if self.in_time else 500 if len(tree.steps) > 2 else 900
        laws = (series.attempt_laws if self.in_time else series.pair_laws)(tree, self.clock, size)
        return TimedOracle(laws, self.weights, float(self.plan.target), self.pool)


def random_case(rng, kinds=tuple(KINDS)):
    kind, in_time = rng.choice(kinds), rng.random() < 0.6
    error = rng.choice([rng.uniform(0.05, 0.3), 10 ** rng.uniform(-7, -1)], p=[0.7, 0.3])
    shares = rng.dirichlet(np.ones(3)) if rng.random() < 0.8 else np.eye(3)[2]
    success = rng.choice([1.0, rng.uniform(0.3, 1), 1 - 1e-6, _RARE]) if in_time else 10 ** rng.uniform(-2, 0)
    t1 = (
        rng.choice([10 ** rng.uniform(1.7, 4), 10 ** rng.uniform(4, 12), np.inf], p=[0.6, 0.2, 0.2]) / success
    )
    t2 = 2 * t1 if rng.random() < 0.3 else min(2 * t1, 10 ** rng.uniform(1.7, 4) / success)
    count = KINDS[kind] + 1
    weights = (
        rng.dirichlet(np.ones(count)) * (rng.random(count) < 0.5) * 10.0 ** rng.choice([0, 0, 0, -9], count)
    )
    weights[rng.integers(count - (kind == "double_selection" and not in_time))] += 0.3
    if kind == "double_selection" and not in_time:
        weights[-1] = 0
    if success == _RARE:
        weights = np.append(rng.dirichlet([1, 1]).round(rng.choice([0, 9])), np.zeros(count - 2))
    return Case(
        kind,
        np.append(1 - error, error * shares),
        tuple(rng.choice([0, 0.003], 2)),
        series.Clock(success, t1, t2, int(rng.choice([0, 1, 4, 30 if success > 0.9 else 2]))),
        weights / weights.sum(),
        rng.choice([0, 0, 0.3, -1e-4]),
        in_time,
        int(rng.choice([rng.integers(0, 30), rng.integers(30, 300 if in_time else 150)]))
        * (4 if success == _RARE else 1),
        10 ** rng.uniform(-12, -0.5),
    )


def faults(case):
    """What the engine says otherwise than the series, in words."""
    plan, oracle, limit, found = case.plan, case.oracle(), case.limit, []

    def close(what, value, expected):
        # A target within rounding of the mean moves the infidelity by about this much.
        slack = 1e-7 + (4e-16 / oracle.shortfall if oracle.shortfall else 0)
        if not np.allclose(
            value, np.asarray(expected, float), rtol=slack, atol=oracle.left_out * case.pool + 1e-280
        ):
            found.append(f"{what}: {value} for {expected}")

    def is_last(what, count, loss):
        allowed = -np.log1p(-case.infidelity)
        if (count and loss(count) > allowed * (1 + 1e-7)) or (
            count < case.pool and loss(count + 1) < allowed * (1 - 1e-7)
        ):
            found.append(f"{what}: {count}")

    with warnings.catch_warnings(record=True) as unsure:
        warnings.simplefilter("always")
        best = int(jp.max_outputs(plan, infidelity=case.infidelity, **limit))
    if oracle.left_out > 1e-8 * case.infidelity:
        return found
    if not unsure:
        is_last("max_outputs", best, oracle.loss)
    counts = sorted({1, best + 1, max(best // 2, 1), 2 * best + 1})
    close("failure", jp.failure_probability(plan, counts, **limit), [oracle.failure(m) for m in counts])
    close("infidelity", jp.infidelity(plan, counts, **limit), [-np.expm1(-oracle.loss(m)) for m in counts])
    if not case.in_time and not unsure:
        close("joint", jp.joint_success(plan, best + 1, case.pool)[oracle.used], oracle.joint(best + 1)[1])
        lower, upper = map(int, jp.output_bounds(plan, case.pool, case.infidelity))
        is_last("upper", upper, oracle.upper_loss)
        if not lower <= best <= upper:
            found.append(f"bounds {lower}, {upper} round {best}")
        if best and jp.min_pool(plan, best, case.infidelity) > case.pool:
            found.append("min_pool")
    return found


def main(count=200, seed=0):
    wrong = 0
    for index in range(count):
        case, start = random_case(np.random.default_rng([seed, index])), time.process_time()
        try:
            found = faults(case)
        except ArithmeticError:
            found = ["refused"]
        wrong += bool(found)
        if found or time.process_time() - start > 5:
            print(index, f"{time.process_time() - start:.1f} s", found, case, flush=True)
    print(f"{wrong} of {count} cases are wrong or refused")
    return wrong


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
