"""Independent answers for a step: from every Pauli error, from Stim's sampler, and from density matrices."""

import functools
import itertools

import numpy as np
import stim
from scipy.signal import lfilter

from tests.menus.circuits import CNOT, GATES, apply

UNITARIES = {"H": GATES["H"], "S": GATES["S"], "SQRT_X": GATES["SX"], "CX": CNOT}
UNITARIES |= {f"{name}_DAG": UNITARIES[name].conj().T for name in ("S", "SQRT_X")}


def random_code(seed, pairs, count):
    random, circuit = np.random.default_rng(seed), stim.Circuit(f"I {pairs - 1}")
    for _ in range(8 * pairs):
        first, second = random.choice(pairs, 2, replace=False).tolist()
        circuit += stim.Circuit(f"{random.choice(['H', 'S', 'SQRT_X'])} {first}\nCX {first} {second}")
    tableau = circuit.to_tableau()
    return [str(tableau.z_output(i)) for i in range(count)]


def enumerated(stabilizers, weights):
    """Pr(all comparisons agree), and Pr(that, yet the error is no stabilizer). `weights` is by letter."""
    checks = [stim.PauliString(word) for word in stabilizers]
    identity = stim.PauliString(len(checks[0]))
    group = [identity]
    for check in checks:
        group += [member * check for member in group]
    harmless = {tuple(member) for member in group}
    passes = spoiled = 0.0
    for letters in itertools.product("IXYZ", repeat=len(identity)):
        error = stim.PauliString("".join(letters))
        if all(error.commutes(check) for check in checks):
            chance = np.prod([weights[letter] for letter in letters])
            passes, spoiled = passes + chance, spoiled + chance * (tuple(error) not in harmless)
    return passes, spoiled


def retried(attempt, success):
    """The series of t P / (1 - (1 - t) P), by a recurrence in positive terms."""
    one = np.eye(1, len(attempt))[0]
    return lfilter(success * attempt, one - (1 - success) * attempt, one)


def assert_sampling_agrees(circuit, success, fidelity, shots=200_000):
    """Within five standard errors. The outputs of a shot are correlated, so they count as one."""
    circuit.detector_error_model(approximate_disjoint_errors=True)  # Refuses a comparison that is random.
    fired, flipped = circuit.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)
    kept = ~fired.any(axis=1)
    good = ~flipped[kept].reshape(kept.sum(), -1, 2).any(axis=2)
    for found, expected, count in ((kept.mean(), success, shots), (good.mean(), fidelity, kept.sum())):
        assert abs(found - expected) <= 5 * np.sqrt(expected * (1 - expected) / count) + 2 / count


def simulated(circuit):
    """The success and mean fidelity of a circuit, from the density matrix of all its qubits."""
    size = 2**circuit.num_qubits
    rho = np.zeros((size, size), complex)
    rho[0, 0] = 1
    bits = np.arange(size)[:, None] >> np.arange(circuit.num_qubits)[::-1] & 1
    kept = []
    for line in circuit:
        groups = [[target.value for target in group] for group in line.target_groups()]
        numbers = line.gate_args_copy()
        if line.name == "M":
            right, agree = 1 - sum(numbers), bits[:, groups[0][0]] == bits[:, groups[1][0]]
            same = functools.reduce(np.logical_and, [bits[:, q] == bits[:, q, None] for (q,) in groups])
            passes = np.where(agree, right**2 + (1 - right) ** 2, 2 * right * (1 - right))
            rho = rho * same * passes
        elif line.name == "MPP":
            kept.append(tuple(groups[0]))
        elif line.name not in ("TICK", "DETECTOR", "OBSERVABLE_INCLUDE"):
            for qubits in groups:
                rho = _channel(rho, line.name, numbers, qubits)
    success, phi_plus = np.trace(rho).real, np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    return success, np.mean([np.trace(apply(rho, phi_plus, *pair)).real for pair in set(kept)]) / success


def _channel(rho, name, numbers, qubits):
    if name == "PAULI_CHANNEL_1":
        chances = zip("IXYZ", [1 - sum(numbers), *numbers], strict=True)
        return sum(chance * apply(rho, GATES[letter], *qubits) for letter, chance in chances)
    if name == "DEPOLARIZE2":
        every = rho
        for qubit in qubits:
            every = sum(apply(every, GATES[letter], qubit) for letter in "IXYZ")
        return (1 - numbers[0]) * rho + numbers[0] / 15 * (every - rho)
    return apply(rho, UNITARIES[name], *qubits)


def propagated(circuit):
    """Pr(accepted), Pr(rejected) and the mean error of the outputs, from the law of every Pauli frame.

    Each pair has an axis for its error, x + 2 z. All terms are positive, so tiny ones keep their digits.
    """
    pairs = circuit.num_qubits // 2
    law = np.zeros([4] * pairs)
    law.flat[0] = 1
    passes, fails, kept, started = np.ones_like(law), np.zeros_like(law), set(), False
    frames = np.indices(law.shape)
    for line in circuit:
        # An error on Alice's half is the same error on Bob's.
        groups = [tuple(target.value % pairs for target in group) for group in line.target_groups()]
        numbers = line.gate_args_copy()
        started |= line.name == "TICK"
        if line.name == "PAULI_CHANNEL_1":
            chances = [max(1 - sum(numbers), 0), numbers[0], numbers[2], numbers[1]]
            for (pair,) in groups:
                law = sum(p * law.take(np.arange(4) ^ error, pair) for error, p in enumerate(chances))
        elif line.name == "DEPOLARIZE2":
            share = numbers[0] * 16 / 15
            for both in groups:
                law = (1 - share) * law + share * law.mean(axis=both, keepdims=True)
        elif line.name == "M":
            flip, agree = sum(numbers), frames[groups[0][0]] % 2 == 0
            right, wrong = (1 - flip) ** 2 + flip**2, 2 * flip * (1 - flip)
            fails += passes * np.where(agree, wrong, right)
            passes *= np.where(agree, right, wrong)
        elif line.name == "MPP":
            kept.add(groups[0][0])
        elif started and line.name in UNITARIES:
            for group, targets in zip(groups, line.target_groups(), strict=True):
                if targets[0].value >= pairs:
                    law = _after_gate(law, line.name, group)
    accepted = law * passes
    error = np.mean([accepted[frames[pair] > 0].sum() for pair in kept])
    return accepted.sum(), (law * fails).sum(), error / accepted.sum()


def _after_gate(law, name, pairs):
    front = np.moveaxis(law, pairs, range(len(pairs)))
    return np.moveaxis(
        front.reshape(4 ** len(pairs), -1)[_preimages(name)].reshape(front.shape), range(len(pairs)), pairs
    )


@functools.cache
def _preimages(name):
    gate = stim.Tableau.from_named_gate(name).inverse()
    errors = [stim.PauliString("".join(word)) for word in itertools.product("IXZY", repeat=len(gate))]
    return [[tuple(error) for error in errors].index(tuple(gate(error))) for error in errors]


def trivial_syndrome(stabilizers, weights):
    """Pr(all comparisons agree) without noise, from the stabilizers alone. `weights` is by letter."""
    syndromes = np.arange(2 ** len(stabilizers))
    law = (syndromes == 0) * 1.0
    for column in zip(*(str(stim.PauliString(word))[1:] for word in stabilizers), strict=True):
        flips = {
            error: sum(2**i for i, letter in enumerate(column) if "I" != error != letter != "_")
            for error in weights
        }
        law = sum(weights[error] * law[syndromes ^ flips[error]] for error in weights)
    return law[0]
