"""Timed protocols as series of positive terms, with their steps taken from density matrices.

    tree = ladder("dejmps", jp.werner(0.8), rounds=2, gate_error=0.01)
    clock = Clock(attempt_success=0.3, t1=200, t2=90, delay=2)
    attempt_laws(tree, clock, 500)[k, n]    # Protocol k takes n attempts and delivers (Φ+, another state).
    pair_laws(tree, clock, 100)[k, n]       # The same for n raw pairs.

Every entry is exact: the cut-off only drops later ones. Bell weights are in the order I, Y, X, Z.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.signal

from tests.menus import circuits

NAMES = ("phi_plus", "psi_minus", "psi_plus", "phi_minus")
STATES = [np.outer(circuits.BELL[name], circuits.BELL[name]) for name in NAMES]
# The gates of a searched tree's rotations, in the order of their numbers. The first of each comes first.
ROTATIONS = ((), ("S",), ("SX",), ("H",), ("S", "H"), ("SX", "H"))
XOR = np.arange(4)[:, None] ^ np.arange(4)


class Clock(NamedTuple):
    """A timing with all its times in attempts."""

    attempt_success: float
    t1: float = np.inf
    t2: float = np.inf
    delay: int = 0


class Tree(NamedTuple):
    raw: np.ndarray  # (4,)
    # For each protocol after the raw pair: its inputs, and (5, 4, ..., 4) accepted weights and rejection.
    steps: list[tuple[tuple[int, ...], np.ndarray]]


def weights(rho):
    return np.array([circuits.weight(rho, name) for name in NAMES])


def ladder(kind, link, rounds, gate_error=0.0, readout_error=0.0):
    inputs = {"pumping": lambda k: (k, 0), "double_selection": lambda k: (k, k, k)}.get(
        kind, lambda k: (k, k)
    )
    outcomes = step_outcomes(kind, gate_error, readout_error)
    return Tree(_relabelled(link), [(inputs(k), outcomes) for k in range(rounds)])


def tree(link, inputs, rotations, gate_error=0.0, readout_error=0.0):
    """DEJMPS steps on the relabelled link. Row k is the kept and the sacrificed input; row 0 is not read."""
    outcomes, steps = step_outcomes("dejmps", gate_error, readout_error), []
    for sources, turns in zip(inputs[1:], rotations[1:], strict=True):
        kept, sacrificed = (_rotation(int(turn)) for turn in turns)
        steps.append((tuple(map(int, sources)), np.einsum("oij,ia,jb->oab", outcomes, kept, sacrificed)))
    return Tree(_relabelled(link), steps)


def searched(menu, count=None):
    """The tree of the first `count` protocols of one timed search."""
    found = menu._families[0].source
    noise = float(found.gate_error), float(found.readout_error)
    return tree(found.link, found.inputs[:count], found.rotations[:count], *noise)


def _relabelled(link):
    return np.sort([float(getattr(link, name)) for name in NAMES])[[3, 0, 1, 2]]


@functools.cache
def _rotation(number):
    gates = [circuits.GATES[name] for name in ROTATIONS[number]]
    return np.transpose([weights(functools.reduce(circuits.rotate, gates, rho)) for rho in STATES]).round()


def run_step(kind, inputs, gate_error, readout_error):
    """The kept pair's density matrix, with the probability of acceptance as its trace."""
    prepare = circuits.twirl if kind == "bbpssw" else lambda rho: circuits.rotate(rho, circuits.GATES["SX"])
    rho = circuits.cnots(functools.reduce(np.kron, map(prepare, inputs)), 0, 1, gate_error)
    if kind == "double_selection":
        rho = circuits.rotate(circuits.cnots(rho, 2, 1, gate_error), circuits.GATES["H"], pair=2)
        rho = circuits.compare_last(rho, readout_error)
    rho = circuits.compare_last(rho, readout_error)
    return circuits.twirl(rho) if kind == "bbpssw" else rho


@functools.cache
def step_outcomes(kind, gate_error, readout_error):
    slots = 3 if kind == "double_selection" else 2
    accepted = np.transpose(
        [
            weights(run_step(kind, inputs, gate_error, readout_error))
            for inputs in itertools.product(STATES, repeat=slots)
        ]
    )
    outcomes = np.vstack([accepted, 1 - accepted.sum(axis=0)])
    # The matrices leave rounding in place of the zeros.
    return np.where(outcomes > 1e-14, outcomes, 0.0).reshape(5, *[4] * slots)


def flips(clock, attempts):
    """(..., 4): the probability of each Pauli error on a pair whose two qubits wait this long."""
    x = -np.expm1(-np.asarray(attempts) / clock.t1) / 4
    z = -np.expm1(-np.asarray(attempts) / clock.t2) / 2 - x
    qubit = np.stack([1 - 2 * x - z, x, x, z], axis=-1)
    return np.einsum("...ef,...f->...e", qubit[..., XOR], qubit)


def good_and_bad(laws):
    return np.stack([laws[..., 0], laws[..., 1:].sum(axis=-1)], axis=-1)


def attempt_laws(tree, clock, size):
    """(K, size, 2)"""
    return good_and_bad(attempt_weights(tree, clock, size))


def pair_laws(tree, clock, size):
    """(K, size, 2). The work grows 16-fold with each wait within a wait, so keep to three or four."""
    return good_and_bad(np.array([_pair_weights(tree, clock, size, k, 0)[:, 0] for k in _protocols(tree)]))


def _protocols(tree):
    return range(len(tree.steps) + 1)


def attempt_weights(tree, clock, size):
    """(K, size, 4): the probability of each number of attempts together with each Bell state."""
    times, p = np.arange(size), clock.attempt_success
    laws = [np.append(0, p * (1 - p) ** times[:-1])[:, None] * tree.raw]
    waited = flips(clock, times)
    for inputs, outcomes in tree.steps:
        later = laws[inputs[-1]]
        for kept in inputs[-2::-1]:
            joint = np.zeros((size, 4, later.shape[1]))
            for state, error, rest in np.ndindex(4, 4, later.shape[1]):
                series = np.convolve(laws[kept][:, state], waited[:, error] * later[:, rest])
                joint[:, state ^ error, rest] += series[:size]
            later = joint.reshape(size, -1)
        tried = np.pad(later @ outcomes.reshape(5, -1).T, ((clock.delay, 0), (0, 0)))[:size]
        accepted = tried[:, :4] @ flips(clock, clock.delay)[XOR]
        # law[n] = accepted[n] + Σ rejected[m] law[n - m]
        laws.append(scipy.signal.lfilter([1.0], np.append(1, -tried[1:, 4]), accepted, axis=0))
    return np.array(laws)


def _pair_weights(tree, clock, size, k, waiting):
    """(size, 4^waiting, 4): raw pairs used, the errors that `waiting` pairs suffer meanwhile, the state."""
    errors = np.arange(4**waiting)
    xor = errors[:, None] ^ errors

    def on_each(attempts):
        return functools.reduce(np.kron, [flips(clock, attempts)] * waiting, np.ones(1))

    def convolve(first, second):
        """Σ first[n - m, e ^ f, i] second[m, f, i, out], for `first` with any number of waiting pairs."""
        others = np.arange(first.shape[1])
        spread = first[:, others[:, None] ^ others].reshape(size, len(others), -1)
        total = np.zeros((size, len(others), second.shape[-1]))
        for m in np.flatnonzero(second.any(axis=(1, 2, 3))):
            total[m:] += spread[: size - m] @ second[m].reshape(-1, second.shape[-1])
        return total

    if k == 0:
        # The errors of 1 + a geometric number of attempts, by doubling the longest run of failures.
        p, step = clock.attempt_success, on_each(1)
        suffered, failures = p * step, (1 - p) * step
        for _ in range(64):
            suffered, failures = suffered + suffered[xor] @ failures, failures[xor] @ failures
        return np.eye(size)[1][:, None, None] * (suffered / suffered.sum())[:, None] * tree.raw

    inputs, outcomes = tree.steps[k - 1]
    later = _pair_weights(tree, clock, size, inputs[-1], waiting + len(inputs) - 1)
    for slot in reversed(range(len(inputs) - 1)):
        # The last of the waiting pairs is this input: its error takes it from state i to state j.
        moved = later.reshape(size, 4 ** (waiting + slot), 4, -1)[:, :, XOR]
        kept = _pair_weights(tree, clock, size, inputs[slot], waiting + slot)
        later = convolve(kept, moved.reshape(*moved.shape[:3], -1))
    tried = on_each(clock.delay)[xor] @ later @ outcomes.reshape(5, -1).T
    law, rejected = tried[..., :4] @ flips(clock, clock.delay)[XOR], tried[..., 4][:, xor]
    for n in range(1, size):
        law[n] += np.tensordot(rejected[n:0:-1], law[:n], ([0, 2], [0, 1]))
    return law
