"""Independent answers for a step: from every Pauli error, from Stim's sampler, and from density matrices."""

import functools
import itertools

import jax
import numpy as np
import stim
from scipy.signal import lfilter

from jaxpur._core.kernels import cpu_options
from tests.menus.circuits import CNOT, GATES, apply

UNITARIES = {"H": GATES["H"], "S": GATES["S"], "SQRT_X": GATES["SX"], "CX": CNOT}
UNITARIES |= {f"{name}_DAG": UNITARIES[name].conj().T for name in ("S", "SQRT_X")}


def quickly_compiled(function):
    """`jit` without optimisation, which a function that runs once would not repay."""
    return jax.jit(function, compiler_options=cpu_options(0) if jax.default_backend() == "cpu" else None)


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
