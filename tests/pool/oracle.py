"""A slow calculation of everything about a finite pool, from power series with positive terms only.

It shares nothing with the product but a menu's graph, which tests/menus holds to circuit simulations.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy.signal import lfilter

from jaxpur._menus.menu import protocols

REAL = np.longdouble


class Cost(NamedTuple):
    """Pr(cost = n) and Pr(cost > n) for n = 0..pool."""

    exactly: np.ndarray
    above: np.ndarray

    def then(self, other):
        size = len(self.exactly)
        return Cost(*(np.convolve(self.exactly, part)[:size] for part in other))._plus_above(self.above)

    def _plus_above(self, extra):
        return Cost(self.exactly, self.above + extra)

    def retried(self, odds):
        success, failure = 1 / (1 + REAL(odds)), odds / (1 + REAL(odds))
        feedback = np.concatenate([[1], -failure * self.exactly[1:]])
        one = np.ones(1, REAL)
        return Cost(lfilter(one, feedback, success * self.exactly), lfilter(one, feedback, self.above))


def certain(cost, pool):
    n = np.arange(pool + 1)
    return Cost((n == cost).astype(REAL), (n < cost).astype(REAL))


def blend(weights, costs):
    return Cost(
        *(sum(w * part for w, part in zip(weights, parts, strict=True)) for parts in zip(*costs, strict=True))
    )


@jax.jit
@jax.vmap
def _tables(menu):
    table = protocols(menu)
    return table.error, table.graph


def tables(menu):
    """Each protocol's error and the graph, for each element of a menu with one batch axis."""
    with jax.enable_x64(True):
        batch = jax.tree.map(np.asarray, _tables(menu))
    return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(menu))]


class Oracle:
    def __init__(self, table, weights, target, pool):
        errors, graph = table

        @functools.cache
        def node(k):
            inputs = [node(i) for i in graph.inputs[k] if i >= 0]
            return functools.reduce(Cost.then, inputs, certain(graph.raw[k], pool)).retried(graph.odds[k])

        self.pool, self.used = pool, np.flatnonzero(weights)
        members = [np.flatnonzero(graph.owner == k) for k in self.used]
        self.costs = [blend(graph.share[nodes], [node(k) for k in nodes]) for nodes in members]
        self.weights = weights[self.used].astype(REAL) / weights.astype(REAL).sum()
        errors, self.target_error = errors[self.used].astype(REAL), 1 - REAL(target)
        mean = self.weights @ errors
        self.shortfall = mean - self.target_error if mean > self.target_error + 1e-12 else REAL(0)
        if mean < self.target_error:
            errors += (self.target_error - mean) / (0.75 - mean) * (0.75 - errors)
        elif mean > 0 and not self.shortfall:
            errors *= self.target_error / mean
        self.errors = errors
        self._powers = {}

    def _power(self, given, count):
        if given not in self._powers:
            likelihood = {"any": 1, "good": 1 - self.errors, "bad": self.errors + REAL(1e-300)}[given]
            weights = self.weights * likelihood + REAL(1e-300) * self.weights**20
            self._powers[given] = [certain(0, self.pool), blend(weights / weights.sum(), self.costs)]
        powers = self._powers[given]
        while len(powers) <= count:
            powers.append(powers[-1].then(powers[1]))
        return powers[count]

    @staticmethod
    def _tails(first, second):
        """Pr(failure) and Pr(success) of two costs in turn."""
        back = first.exactly[::-1]
        return first.above[-1] + back @ second.above, back @ np.cumsum(second.exactly)

    def failure(self, outputs):
        return self._power("any", outputs).above[-1]

    def joint(self, outputs):
        """Pr(last is protocol k, failure) and Pr(last is protocol k, success), for the protocols in use."""
        before = self._power("any", outputs - 1)
        return self.weights * np.array([self._tails(before, cost) for cost in self.costs]).T

    def loss(self, outputs):
        """-log of the global fidelity."""
        if outputs == 0:
            return REAL(0)
        bad = np.arange(outputs + 1)
        tails = [self._tails(self._power("good", outputs - w), self._power("bad", w)) for w in bad]
        fails, succeeds = np.array(tails).T
        ways = np.concatenate([[1], np.cumprod((outputs - bad[:-1]) / bad[1:].astype(REAL))])
        mean, target, even = (
            ways * chance**bad * (1 - chance) ** (outputs - bad)
            for chance in (self.target_error + self.shortfall, self.target_error, REAL(0.5))
        )
        failed = self.failure(outputs) * even
        actual = mean * succeeds + failed
        if (overlap := np.sqrt(actual * target).sum()) < 0.9:
            return -2 * np.log(overlap)
        gaps = np.where(fails < 0.5, (mean - target) - mean * fails + failed, actual - target)
        roots = np.sqrt(actual) + np.sqrt(target)
        return -2 * np.log1p(-np.sum((gaps / np.where(roots > 0, roots, 1)) ** 2) / 2)

    def lower_loss(self, outputs):
        """-log of the paper's lower bound on the fidelity, for a plan on its target."""
        failure, success = self.joint(outputs).sum(axis=1)
        with np.errstate(divide="ignore"):
            loss = -np.log1p(-failure) if failure < 0.5 else -np.log(success)
        return loss if np.ptp(self.errors) < 1e-17 else 2 * loss

    def upper_loss(self, outputs):
        """-log of the paper's upper bound on the fidelity: that of the last pair alone."""
        excess = self.shortfall + self.joint(outputs)[0] @ (0.5 - self.errors)
        error = self.target_error
        roots = np.sqrt(error) + np.sqrt(error + excess), np.sqrt(1 - error) + np.sqrt(1 - error - excess)
        return -2 * np.log1p(-sum((excess / root) ** 2 for root in roots if root > 0) / 2)
