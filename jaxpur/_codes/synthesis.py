"""Choose a code's circuit: few CNOTs, and logical operators that give its outputs a high fidelity.

Both choices are greedy, over the controlled Paulis C(P, Q), each of which is one CNOT between rotations.
They score thousands of Pauli strings at a time, so a string is packed into a uint64, two bits for each pair.
"""

import functools
import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from jaxpur._codes.circuit import Circuit, Gate
from jaxpur._codes.stabilizers import PAULIS, Stabilizers, output_count, packed, pair_count

_Y, _X, _Z = (PAULIS.index(letter) for letter in "YXZ")
# The gate that exchanges two axes.
_EXCHANGES = {_X ^ _Y: "S", _Y ^ _Z: "SQRT_X", _X ^ _Z: "H"}
_LOW_BITS = np.uint64(0x5555555555555555)
# A further CNOT must remove this share of one output's error.
_GATE_PRICE = 0.02
# Attempts with other choices among ties: this many, or as many as fit a number of group elements.
_ATTEMPTS, _ELEMENTS = 6, 2**11
# Powers of a Werner correlation for I, Y, X and Z. They differ a little, to break ties alike for all outputs.
_NEARLY_WERNER = np.array([0, 1.02, 1, 0.97])


class Coupling(NamedTuple):
    """C(P, Q): where pair `first` has the eigenvalue -1 of P, apply Q to pair `second`. It is symmetric."""

    first: int
    p: int
    second: int
    q: int


@functools.lru_cache(256)
def synthesise(stabilizers: Stabilizers) -> Circuit:
    """The same stabilizers always give the same circuit, whatever the link and the noise."""
    pairs, group = pair_count(stabilizers), stabilizer_group(stabilizers)
    attempts = []
    for attempt in range(max(1, min(_ATTEMPTS, _ELEMENTS // len(group)))):
        couplings, axes = _disentangle(group, pairs, np.random.RandomState(attempt) if attempt else None)
        kept = [pair for pair in range(pairs) if pair not in axes]
        more, error = _separate_outputs(group, pairs, kept, couplings)
        score = output_count(stabilizers) * math.log(error) + _GATE_PRICE * len(couplings + more)
        attempts.append((round(score, 5), attempt, couplings + more, axes))
    *_, couplings, axes = min(attempts)
    return _as_cnots(couplings, axes, _aligned_outputs(group, pairs, axes, couplings))


def stabilizer_group(stabilizers: Stabilizers) -> np.ndarray:
    group = np.zeros(1, np.uint64)
    for word in stabilizers:
        group = np.concatenate([group, group ^ np.uint64(packed(word))])
    return group


def weight(strings: np.ndarray) -> np.ndarray:
    return np.bitwise_count((strings | strings >> np.uint64(1)) & _LOW_BITS)


def conjugated(strings: np.ndarray, coupling: Coupling) -> np.ndarray:
    first, p, second, q = coupling
    changes = _CHANGES[p, q] << np.array([2 * first, 2 * second], np.uint64)
    return strings ^ (changes[..., 0] | changes[..., 1])[_letter(strings, first), _letter(strings, second)]


def _letter(strings: np.ndarray, pair: int | np.ndarray) -> np.ndarray:
    return (strings >> np.uint64(2 * pair)) & np.uint64(3)


def _coupling_tables() -> tuple[np.ndarray, np.ndarray]:
    """At [P, Q, a, b]: the two letters by which C(P, Q) multiplies ab, and 2^-(the weight that it adds)."""
    p, q, a, b = np.indices((4,) * 4)
    on_first, on_second = p * ((b > 0) & (b != q)), q * ((a > 0) & (a != p))
    added = np.sign(a ^ on_first) + np.sign(b ^ on_second) - np.sign(a) - np.sign(b)
    return np.stack([on_first, on_second], axis=-1).astype(np.uint64), 0.5**added


_CHANGES, _WEIGHT_FACTORS = _coupling_tables()


def _disentangle(
    group: np.ndarray, pairs: int, random: np.random.RandomState | None
) -> tuple[list[Coupling], dict[int, int]]:
    """Gates that move each stabilizer onto one pair, and the axis in which each such pair is measured.

    The lightest stabilizer loses a letter at each gate. Of the gates that do so, the one is taken that most
    raises Σ 2^-weight over the group. That sum is exact in floats, so every machine chooses alike.
    """

    def best(scores: np.ndarray) -> int:
        tied = np.flatnonzero(scores == scores.max())
        return int(tied[0 if random is None else random.randint(len(tied))])

    couplings, axes = [], {}
    while len(group) > 1:
        lightest = 1 + best(-weight(group[1:]).astype(int))
        support = np.flatnonzero(_letter(group[lightest], np.arange(pairs)))
        while (size := len(support)) > 1:
            letters = _letter(group[:, None], support)
            has = np.eye(4)[letters].reshape(len(group), -1)
            letter_pairs = ((has.T * 0.5 ** weight(group)) @ has).reshape(size, 4, size, 4)
            # With P the stabilizer's own letter there, C(P, Q) clears `first` if Q differs from the other.
            own = letters[lightest]
            scores = np.einsum("fasb,fqab->sfq", letter_pairs, _WEIGHT_FACTORS[own, :0:-1])
            useless = np.eye(size, dtype=bool)[..., None] | (own[:, None, None] == np.array([_Z, _X, _Y]))
            second, first, q = np.unravel_index(best(np.where(useless, -1, scores)), scores.shape)
            couplings.append(Coupling(int(support[first]), int(own[first]), int(support[second]), 3 - int(q)))
            group, support = conjugated(group, couplings[-1]), np.delete(support, first)
        measured = int(support[0])
        axes[measured] = int(_letter(group[lightest], measured))
        group = group[_letter(group, measured) == 0]
    return couplings, axes


def _typical_correlation(pairs: int) -> float:
    """Of the Werner pairs that a code suits: a block of them holds about one error or fewer."""
    return 1 - 4 / 3 * min(0.1, 0.5 / pairs)


def _logicals(kept: list[int], couplings: list[Coupling]) -> np.ndarray:
    """Each output's Y, X and Z, as they stand before the circuit."""
    logicals = np.arange(1, 4, dtype=np.uint64) << np.array(kept, np.uint64)[:, None] * np.uint64(2)
    for coupling in reversed(couplings):
        logicals = conjugated(logicals, coupling)
    return logicals


def _separate_outputs(
    group: np.ndarray, pairs: int, kept: list[int], couplings: list[Coupling]
) -> tuple[list[Coupling], float]:
    """Further gates between outputs, so that an undetected error spoils fewer of them; and the mean error.

    On Werner pairs with the correlation λ, a logical operator L has the mean A(L) / A(I), where
    A(L) = Σ_stabilizers λ^weight(L s). An output's error is (3 - the means of its X, Y and Z) / 4.
    """
    powers = _typical_correlation(pairs) ** np.arange(pairs + 1)
    powers /= powers[weight(group)].sum()

    def mean(operators: np.ndarray) -> np.ndarray:
        return powers[weight(operators[..., None] ^ group)].sum(axis=-1)

    logicals = _logicals(kept, couplings)
    alone, products = mean(logicals), np.empty((len(kept), 3, len(kept), 3))
    more: list[Coupling] = []
    changed: Sequence[int] = range(len(kept))
    while True:
        for i in changed:
            products[i] = mean(logicals[i, :, None, None] ^ logicals)
            products[:, :, i] = products[i].transpose(1, 2, 0)
        error = max((3 - alone.sum() / len(kept)) / 4, 1e-9)
        # C(P, Q) multiplies the first output's other two operators by Q, and the second's by P.
        each = products - alone[:, :, None, None]
        each = each.sum(axis=1, keepdims=True) - each
        gains = (each + each.transpose(2, 3, 0, 1)) * (1 - np.eye(len(kept)))[:, None, :, None] / (4 * error)
        if gains.max() <= _GATE_PRICE:
            return more, error
        i, p, j, q = map(int, np.unravel_index(np.argmax(gains >= gains.max() * (1 - 1e-5)), gains.shape))
        more.append(Coupling(kept[i], p + 1, kept[j], q + 1))
        logicals[i, np.arange(3) != p] ^= logicals[j, q]
        logicals[j, np.arange(3) != q] ^= logicals[i, p]
        changed = [i, j]
        alone[changed] = mean(logicals[changed])


def _aligned_outputs(
    group: np.ndarray, pairs: int, measured: Container[int], couplings: list[Coupling]
) -> dict[int, tuple[int, int]]:
    """The axes of each output that should become Z and X, so that all rank their errors as the first does.

    That changes no fidelity, but it lowers the entropy of the mean output, and so helps the next step.
    """
    kept = [pair for pair in range(pairs) if pair not in measured]
    correlations = _typical_correlation(pairs) ** _NEARLY_WERNER
    ranked = []
    for operators in _logicals(kept, couplings):
        letters = _letter((operators[:, None] ^ group)[..., None], np.arange(pairs))
        means = correlations[letters].prod(axis=-1).sum(axis=-1)
        ranked.append((1 + np.argsort((means / means.max()).round(12), kind="stable")).tolist())
    z, x = ranked[0].index(_Z), ranked[0].index(_X)
    return {pair: (axes[z], axes[x]) for pair, axes in zip(kept, ranked, strict=True)}


def _as_cnots(
    couplings: list[Coupling], axes: dict[int, int], outputs: dict[int, tuple[int, int]]
) -> Circuit:
    """Each pair is rotated only when a gate needs it, and at the end to be measured or delivered."""
    gates: list[Gate] = []
    # Where each of a pair's axes points by now.
    frames = [list(range(4)) for _ in range(len(axes) + len(outputs))]

    def turn(pair: int, axis: int, to: int) -> None:
        if (now := frames[pair][axis]) != to:
            gates.append((_EXCHANGES[now ^ to], pair))
            frames[pair] = [{now: to, to: now}.get(other, other) for other in frames[pair]]

    for control, p, target, q in couplings:
        if frames[control][p] == _X or frames[target][q] == _Z:
            control, p, target, q = target, q, control, p
        turn(control, p, _Z)
        turn(target, q, _X)
        gates.append(("CX", control, target))
    for pair, axis in sorted(axes.items()):
        turn(pair, axis, _Z)
    for pair, (z, x) in outputs.items():
        turn(pair, z, _Z)
        turn(pair, x, _X)
    return Circuit(tuple(gates), tuple(sorted(axes)), tuple(outputs))
