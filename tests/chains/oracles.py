"""Two other ways to solve a chain: its whole laws, attempt by attempt, and an event simulation.

They share no code with `jaxpur._chains`. What a step does to each two Bell states comes from `jp.swap` and
`jp.dejmps_step`, which other tests hold to density matrices.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

import jaxpur as jp
from tests.chains.cases import BELL_NAMES, weights

# The eigenvalues of 1, XX, YY and ZZ on each Bell state, relative to those on Φ+.
CORRELATIONS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


class Node(NamedTuple):
    timings: list  # Of its segments.
    weights: np.ndarray | None = None  # Of a raw pair.
    inputs: tuple = ()
    outputs: np.ndarray | None = None  # [output, first, second]: the probability, rejection left out.
    cutoff: float = np.inf
    delay: int = 0

    @property
    def shrinking(self):
        """The factor on each correlation in one attempt."""
        ends = self.timings[0], self.timings[-1]
        xy, z = (math.exp(-sum(end["attempt_time"] / end[name] for end in ends)) for name in ("t2", "t1"))
        return np.array([1, xy, xy, z])


def node_of(case, recipe=None):
    recipe = case["recipe"] if recipe is None else recipe
    if isinstance(recipe, int):
        segment = case["segments"][recipe]
        return Node([segment["timing"]], np.sort(list(segment["link"].values()))[[3, 0, 1, 2]])
    kind, first, second, cutoff = recipe
    left = node_of(case, first)
    right = left if second == first else node_of(case, second)
    attempt = left.timings[0]["attempt_time"]
    delays = [
        sum(math.ceil(each["delay"] / attempt - 1e-9) for each in half.timings) for half in (left, right)
    ]
    outputs = _outputs(kind, case["gate_error"], case["readout_error"])
    cutoff = np.inf if cutoff is None else math.floor(cutoff / attempt + 1e-9)
    if kind == "swap":
        return Node(
            left.timings + right.timings,
            None,
            (left, right),
            case["swap_success"] * outputs,
            cutoff,
            max(delays),
        )
    return Node(left.timings, None, (left, right), outputs, cutoff, delays[0])


@functools.cache
def _outputs(kind, *noise):
    pure = jp.bell_diagonal(**dict(zip(BELL_NAMES, np.eye(4), strict=True)))
    if kind == "swap":
        return np.moveaxis(weights(jp.swap(pure[:, None], pure[None], *noise)), -1, 0)
    link, success = jp.dejmps_step(pure[:, None], pure[None], *noise)
    return np.moveaxis(weights(link), -1, 0) * success


def whole_law(node, length):
    """(4, length): the probability of being ready after each number of attempts, in each Bell state."""
    if not node.inputs:
        success = node.timings[0]["attempt_success"]
        return np.outer(node.weights, np.r_[0, success * (1 - success) ** np.arange(length - 1)])
    first = whole_law(node.inputs[0], length)
    second = first if node.inputs[1] is node.inputs[0] else whole_law(node.inputs[1], length)
    cutoff = int(min(node.cutoff, length))

    def waiting(law, shrinking):
        """The weights of a pair that came 1 to `cutoff` attempts ago."""
        rows = []
        for row, factor in zip(CORRELATIONS @ law, shrinking, strict=True):
            rows.append(
                scipy.signal.lfilter([0, factor], [1, -factor], row - factor**cutoff * _shifted(row, cutoff))
            )
        return CORRELATIONS.T @ np.array(rows) / 4

    waited = [waiting(law, each.shrinking) for law, each in zip((first, second), node.inputs, strict=True)]
    joint = (waited[0] + first)[:, None] * second[None] + first[:, None] * waited[1][None]
    accepted = np.tensordot(node.outputs, joint)
    failed = _shifted(joint.sum(axis=(0, 1)) - accepted.sum(axis=0), node.delay)
    for early, late in ((first, second), (second, first)):
        failed = failed + _shifted(early.sum(axis=0), cutoff) * (1 - np.cumsum(late.sum(axis=0)))
    accepted = _shifted(_decayed(accepted, node.shrinking**node.delay), node.delay)
    accepted, failed = (scipy.fft.rfft(each, 2 * length) for each in (accepted, failed))
    return scipy.fft.irfft(accepted / (1 - failed))[:, :length]


def _shifted(values, by):
    return np.concatenate(
        [np.zeros_like(values[..., :by]), values[..., : max(values.shape[-1] - by, 0)]], axis=-1
    )


def _decayed(weights, factors):
    return CORRELATIONS.T @ (factors.reshape(4, -1) * (CORRELATIONS @ weights)) / 4


def exact(case, attempts):
    """The mean attempts, the Bell weights, and the probability of being ready by each number of attempts.

    `attempts` is roughly the first of these, and only sets the length of the laws.
    """
    law = whole_law(node_of(case), scipy.fft.next_fast_len(int(22 * attempts) + 64))
    times = law.sum(axis=0)
    assert abs(times.sum() - 1) < 1e-7 and times[-len(times) // 10 :].sum() < 1e-7
    return times @ np.arange(len(times)), law.sum(axis=1), np.cumsum(times)


def simulated(node, shots, rng):
    """The attempts that each of `shots` pairs took, and its Bell state."""
    if not node.inputs:
        return rng.geometric(node.timings[0]["attempt_success"], shots) * 1.0, rng.choice(
            4, shots, p=node.weights
        )
    clock, states, waiting = np.zeros(shots), np.zeros(shots, int), np.arange(shots)
    while waiting.size:
        times, inputs = zip(*(simulated(each, waiting.size, rng) for each in node.inputs), strict=True)
        early, late = np.minimum(*times), np.maximum(*times)
        runs = late - early <= node.cutoff
        clock[waiting] += np.where(runs, late + node.delay, early + node.cutoff)
        aged = [
            _aged(state, late - time, each, rng)
            for state, time, each in zip(inputs, times, node.inputs, strict=True)
        ]
        # The fifth result is a rejection.
        results = _drawn(node.outputs[:, aged[0], aged[1]], rng)
        done = runs & (results < 4)
        states[waiting[done]] = _aged(results[done], np.full(done.sum(), node.delay), node, rng)
        waiting = waiting[~done]
    return clock, states


def _aged(states, attempts, node, rng):
    return np.minimum(_drawn(_decayed(np.eye(4)[:, states], node.shrinking[:, None] ** attempts), rng), 3)


def _drawn(probabilities, rng):
    return (rng.random(probabilities.shape[1]) > np.cumsum(probabilities, axis=0)).sum(axis=0)
