"""The circuits on density matrices. Qubits 2i and 2i + 1 are the two parties' halves of pair i."""

import functools
import itertools
import re

import numpy as np

import jaxpur as jp

BELL = {
    "phi_plus": np.array([1, 0, 0, 1]) / 2**0.5,
    "phi_minus": np.array([1, 0, 0, -1]) / 2**0.5,
    "psi_plus": np.array([0, 1, 1, 0]) / 2**0.5,
    "psi_minus": np.array([0, 1, -1, 0]) / 2**0.5,
}
GATES = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "H": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "S": np.diag([1, 1j]),
    "SX": np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2,
}
CNOT = np.eye(4)[[0, 1, 3, 2]]
NUMBERS = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def random_links(seed, count, low=0.6, high=0.9):
    """Asymmetric links whose largest weight is on any Bell state."""
    random = np.random.default_rng(seed)
    largest = random.uniform(low, high, (count, 1))
    weights = random.permuted(np.hstack([largest, (1 - largest) * random.dirichlet([1] * 3, count)]), axis=1)
    return jp.bell_diagonal(**dict(zip(BELL, weights.T, strict=True)))


def density(link):
    return sum(float(getattr(link, name)) * np.outer(vector, vector) for name, vector in BELL.items())


def weight(rho, name="phi_plus"):
    return (BELL[name] @ rho @ BELL[name]).real


def relabelled(link):
    ranked = sorted(float(getattr(link, name)) for name in BELL)
    names = ("psi_minus", "psi_plus", "phi_minus", "phi_plus")
    return density(jp.bell_diagonal(**dict(zip(names, ranked, strict=True))))


def apply(rho, gate, *qubits):
    count = len(rho).bit_length() - 1
    tensor, gate = rho.reshape([2] * 2 * count), gate.reshape([2] * 2 * len(qubits))
    for matrix, axes in ((gate, qubits), (gate.conj(), [count + qubit for qubit in qubits])):
        tensor = np.tensordot(matrix, tensor, (range(len(axes), 2 * len(axes)), axes))
        tensor = np.moveaxis(tensor, range(len(axes)), axes)
    return tensor.reshape(rho.shape)


def rotate(rho, gate, pair=0):
    return apply(apply(rho, gate, 2 * pair), gate.conj(), 2 * pair + 1)


def cnots(rho, control, target, gate_error):
    for party in (0, 1):
        qubits = 2 * control + party, 2 * target + party
        mixed = rho
        for qubit in qubits:
            mixed = sum(apply(mixed, GATES[name], qubit) for name in "IXYZ") / 4
        rho = (1 - gate_error) * apply(rho, CNOT, *qubits) + gate_error * mixed
    return rho


def compare_last(rho, readout_error):
    """Measure the last pair, and keep the rest if the reported bits agree."""
    blocks = rho.reshape(len(rho) // 4, 4, len(rho) // 4, 4)
    chance = (1 - readout_error, readout_error)
    return sum(
        chance[alice ^ report] * chance[bob ^ report] * blocks[:, 2 * alice + bob, :, 2 * alice + bob]
        for alice, bob, report in itertools.product((0, 1), repeat=3)
    )


def normalise(rho):
    return rho / np.trace(rho).real, np.trace(rho).real


def dejmps(kept, sacrificed, gate_error, readout_error):
    rho = np.kron(rotate(kept, GATES["SX"]), rotate(sacrificed, GATES["SX"]))
    return normalise(compare_last(cnots(rho, 0, 1, gate_error), readout_error))


def twirl(rho):
    """The mean over the twelve bilateral rotations of a tetrahedron."""
    third = GATES["H"] @ GATES["S"]
    turns = [GATES[name] @ np.linalg.matrix_power(third, k) for name in "IXYZ" for k in range(3)]
    return sum(rotate(rho, turn) for turn in turns) / 12


def bbpssw(rho, gate_error, readout_error):
    both = cnots(np.kron(twirl(rho), twirl(rho)), 0, 1, gate_error)
    return normalise(twirl(compare_last(both, readout_error)))


def double_selection(rho, gate_error, readout_error):
    rho = functools.reduce(np.kron, [rotate(rho, GATES["SX"])] * 3)
    rho = rotate(cnots(cnots(rho, 0, 1, gate_error), 2, 1, gate_error), GATES["H"], pair=2)
    return normalise(compare_last(compare_last(rho, readout_error), readout_error))


def swapped(left, right, gate_error, readout_error):
    """Qubits 1 and 2 are measured, and qubit 3 is corrected by the reported bits."""
    rho = mixed = np.kron(left, right)
    for qubit in (1, 2):
        mixed = sum(apply(mixed, GATES[name], qubit) for name in "IXYZ") / 4
    rho = (1 - gate_error) * apply(rho, CNOT, 1, 2) + gate_error * mixed
    blocks, total = apply(rho, GATES["H"], 1).reshape([2] * 8), 0
    for phase, bit, *misread in itertools.product((0, 1), repeat=4):
        ends = blocks[:, phase, bit, :, :, phase, bit, :].reshape(4, 4)
        for name, reported in (("Z", phase ^ misread[0]), ("X", bit ^ misread[1])):
            ends = apply(ends, GATES[name if reported else "I"], 1)
        total += np.prod(np.where(misread, readout_error, 1 - readout_error)) * ends
    return total


def climb(family, link, rounds, *noise):
    """The state, success probability and mean cost of each round."""
    raw = relabelled(link)
    rungs = [(raw, 1.0, 1.0)]
    for _ in range(rounds):
        rho, _, cost = rungs[-1]
        if family == "pumping":
            (rho, success), attempt = dejmps(rho, raw, *noise), cost + 1
        elif family == "dejmps":
            (rho, success), attempt = dejmps(rho, rho, *noise), 2 * cost
        elif family == "bbpssw":
            (rho, success), attempt = bbpssw(rho, *noise), 2 * cost
        else:
            (rho, success), attempt = double_selection(rho, *noise), 3 * cost
        rungs.append((rho, success, attempt / success))
    return rungs


def follow(recipe, link, *noise):
    """Carry out a printed recipe: the state that it delivers, and its mean cost."""
    pairs = {"raw": (density(link), 1.0)}

    def fetch(text):
        if gate := re.fullmatch(r"(\w+)\((.*)\)", text):
            assert "Alice applies each gate and Bob its conjugate" in recipe
            rho, cost = fetch(gate[2])
            return rotate(rho, GATES[gate[1]]), cost
        return pairs[text]

    def step(kept, sacrificed):
        rho, success = dejmps(kept[0], sacrificed[0], *noise)
        return rho, (kept[1] + sacrificed[1]) / success

    for line in recipe.strip("[]").split("; "):
        name, _, action = line.rpartition(" = ")
        if flip := re.fullmatch(r"Bob first applies (.) to each raw pair", action):
            pairs["raw"] = apply(pairs["raw"][0], GATES[flip[1]], 1), 1.0
        elif inputs := re.fullmatch(r"DEJMPS\(keep (.*), measure (.*)\)", action):
            pairs[name] = step(fetch(inputs[1]), fetch(inputs[2]))
        elif rounds := re.fullmatch(r"(\w+) DEJMPS rounds?(?: on (.*))?", action):
            pairs[name] = fetch(rounds[2] or "raw")
            for _ in range(NUMBERS.index(rounds[1]) + 1 if rounds[1] in NUMBERS else int(rounds[1])):
                pairs[name] = step(pairs[name], pairs[name])
        elif action == "raw pairs":
            pairs[name] = pairs["raw"]
        else:
            assert action == "Alice applies each gate and Bob its conjugate"
    return pairs[""]
