"""The best schedules by exhaustion, from positive-term series.

python -m tests.schedules.brute_force [CASES] [SEED]
"""

import functools
import itertools
import sys

import numpy as np

import jaxpur as jp
from jaxpur._menus.menu import schedulable
from tests.pool.oracle import Cost, Oracle, certain, tables


class Runs:
    """The protocols of one menu that fit in a pool."""

    def __init__(self, menu, target, pool, failure):
        fits = np.asarray(schedulable(menu)) & (menu.cost * menu.outputs < 12 * pool + 1)
        oracle = Oracle(tables(menu[None])[0], fits * 1.0, 0.75, pool)
        self.costs = {
            k: Cost(*(part.astype(float) for part in cost))
            for k, cost in zip(oracle.used, oracle.costs, strict=True)
        }
        self.outputs, self.surplus = menu.outputs, menu.outputs * (menu.fidelity - target + 2e-16)
        self.pool, self.failure = pool, failure
        self.powers = {k: self._powers(cost) for k, cost in self.costs.items()}

    def _nothing(self):
        return Cost(*(part.astype(float) for part in certain(0, self.pool)))

    def _powers(self, cost):
        """The costs of as many runs as keep within the risk."""
        found = [self._nothing()]
        while (more := found[-1].then(cost)).above[-1] <= self.failure:
            found.append(more)
        return found

    def risk(self, runs):
        each = (self.costs[k] for k in np.flatnonzero(runs) for _ in range(runs[k]))
        return functools.reduce(Cost.then, each, self._nothing()).above[-1]

    def most(self, protocols):
        """The most outputs of any runs of these protocols."""
        *others, second, last = protocols
        before, after = (Cost(*map(np.array, zip(*self.powers[k], strict=True))) for k in (second, last))
        runs, best = np.indices((len(before.above), len(after.above))), 0

        def visit(rest, cost, outputs, surplus):
            nonlocal best
            if not rest:
                spent = [cost.then(part) for part in self.powers[second]] if others else self.powers[second]
                exactly, above = map(np.array, zip(*spent, strict=True))
                risks = above[:, -1:] + exactly[:, ::-1] @ after.above.T
                on_target = surplus + np.tensordot(self.surplus[[second, last]], runs, 1) >= 0
                made = outputs + np.tensordot(self.outputs[[second, last]], runs, 1)
                best = max(best, made.max(where=on_target & (risks <= self.failure), initial=0))
                return
            for times, part in enumerate(self.powers[k := rest[0]]):
                if (both := cost.then(part)).above[-1] > self.failure:
                    break
                visit(rest[1:], both, outputs + times * self.outputs[k], surplus + times * self.surplus[k])

        visit(others, self._nothing(), 0, 0.0)
        return best

    def most_of_any(self, count):
        """With at most `count` protocols."""
        usable = [k for k, powers in self.powers.items() if len(powers) > 1][::-1]
        if len(usable) == 1:
            return (
                (len(self.powers[usable[0]]) - 1) * self.outputs[usable[0]] * (self.surplus[usable[0]] >= 0)
            )
        return (
            max(map(self.most, itertools.combinations(usable, min(count, len(usable)))), default=0)
            if usable
            else 0
        )


def random_case(rng, codes):
    error = 10 ** rng.uniform(-2.3, -0.55)
    link = jp.link(rng.choice(["depolarizing", "pauli", "dephasing", "amplitude_damping"]), 1 - error)
    target, noise = 1 - error * 10 ** rng.uniform(-1.5, 0), rng.choice([0, error / 100])
    menu = jp.search_codes(link, target, gate_error=noise) if codes else jp.dejmps(link, gate_error=noise)
    pool = int(10 ** rng.uniform(0.7, 2.8 if codes else 2.1))
    return menu, target, pool, rng.choice([10 ** rng.uniform(-12, -1), 0.01, rng.uniform(0.1, 0.9)])


def main(count=100, seed=0):
    """Ladders against every schedule, and searched codes against every schedule of two protocols."""
    behind = ahead = 0
    for index in range(count):
        codes = index % 2
        menu, target, pool, failure = random_case(np.random.default_rng([seed, index]), codes)
        best, runs = jp.schedule(menu, target, pool, failure), Runs(menu, target, pool, failure)
        np.testing.assert_allclose(best.failure_probability, runs.risk(best.runs), rtol=1e-8, atol=1e-300)
        assert best.failure_probability <= failure and runs.surplus @ best.runs >= -1e-12
        most = runs.most_of_any(2 if codes else 9)
        least = jp.schedule(menu, target, outputs=most, failure=failure).pool
        ahead += best.outputs > most
        if best.outputs < most or least > pool:
            behind += 1
            print(
                index,
                f"{best.outputs} for {most}; pool {least} for {pool}; failure {failure:.3g}",
                flush=True,
            )
    print(f"Of {count} cases, {behind} fall short and {ahead} do better with more protocols")
    return behind


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
