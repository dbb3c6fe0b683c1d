"""Anneal for the codes of given sizes that most raise the fidelity of a block of Werner pairs.

Run `python -m experiments.find_codes PAIRS,STABILIZERS[,LINK_FIDELITY] ...`. The codes that `search_codes`
lists one by one were picked from what this prints.
"""

import math
import sys

import numpy as np

from jaxpur._codes.stabilizers import PAULIS, Stabilizers
from jaxpur._codes.synthesis import Coupling, conjugated, stabilizer_group, synthesise, weight


def block_error(group: np.ndarray, pairs: int, fidelity: float) -> float:
    """Pr(an error that is no stabilizer | all comparisons agree), by the MacWilliams identity."""
    weights, error = weight(group).astype(int), (1 - fidelity) / 3
    return 1 - np.sum(fidelity ** (pairs - weights) * error**weights) / np.mean((1 - 4 * error) ** weights)


def anneal(pairs: int, count: int, fidelity: float, steps: int = 15_000, seed: int = 0) -> Stabilizers:
    random = np.random.default_rng(seed)
    group = stabilizer_group(tuple("I" * i + "Z" + "I" * (pairs - i - 1) for i in range(count)))
    best, energy = (math.inf, group), math.inf
    for temperature in np.geomspace(0.3, 0.004, steps):
        first, offset, p, q = random.integers([0, 1, 1, 1], [pairs, pairs, 4, 4]).tolist()
        trial = conjugated(group, Coupling(first, p, (first + offset) % pairs, q))
        new = math.log(block_error(trial, pairs, fidelity))
        if new < energy + temperature * random.exponential():
            group, energy = trial, new
            best = min(best, (energy, group), key=lambda entry: entry[0])
    generators = best[1][2 ** np.arange(count)].tolist()
    return tuple("".join(PAULIS[word >> 2 * pair & 3] for pair in range(pairs)) for word in generators)


if __name__ == "__main__":
    for size in sys.argv[1:]:
        pairs, count, *given = size.split(",")
        fidelity = float(given[0]) if given else 1 - 0.5 / int(pairs)
        code = anneal(int(pairs), int(count), fidelity)
        error = block_error(stabilizer_group(code), int(pairs), fidelity)
        gates = sum(gate[0] == "CX" for gate in synthesise(code).gates)
        print(f'"{" ".join(code)}",  # {size}: block error {error:.3g}, {gates} CNOTs', flush=True)
