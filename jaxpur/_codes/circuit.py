"""The circuit of one purification step, and its text for Stim."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# A gate's name in Stim, then the pairs that it acts on.
Gate = tuple[str, *tuple[int, ...]]
_CONJUGATES = {"H": "H", "S": "S_DAG", "SQRT_X": "SQRT_X_DAG", "CX": "CX"}


class Circuit(NamedTuple):
    """Alice's gates, of which Bob runs the complex conjugates. Both then measure some pairs in Z."""

    gates: tuple[Gate, ...]
    measured: tuple[int, ...]
    kept: tuple[int, ...]

    @property
    def pairs(self) -> int:
        return len(self.measured) + len(self.kept)


def stim_text(circuit: Circuit, inputs: np.ndarray, gate_error: float, readout_error: float) -> str:
    """The step on pairs with the (pairs, 4) Bell weights `inputs`. Pair i is the qubits i and pairs + i.

    It is built as text, since Stim prints a circuit's probabilities to six digits only.
    """
    n = circuit.pairs
    lines = [
        f"H {_joined(range(n))}",
        f"CX {_joined(qubit for pair in range(n) for qubit in (pair, n + pair))}",
    ]
    for pair, (_, y, x, z) in enumerate(inputs.tolist()):
        lines.append(f"PAULI_CHANNEL_1({x!r}, {y!r}, {z!r}) {n + pair}")
    lines.append("TICK")
    for name, *alice in circuit.gates:
        bob = [n + pair for pair in alice]
        lines += [f"{name} {_joined(alice)}", f"{_CONJUGATES[name]} {_joined(bob)}"]
        if name == "CX" and gate_error:
            # Full depolarisation leaves the qubits alone one time in 16, which Stim does not count.
            lines.append(f"DEPOLARIZE2({gate_error * 15 / 16!r}) {_joined(alice + bob)}")
    lines.append("TICK")
    measure = f"M({readout_error!r})" if readout_error else "M"
    for pair in circuit.measured:
        lines += [f"{measure} {pair} {n + pair}", "DETECTOR rec[-2] rec[-1]"]
    for output, pair in enumerate(circuit.kept):
        for observable, axis in enumerate("XZ", 2 * output):
            lines += [f"MPP {axis}{pair}*{axis}{n + pair}", f"OBSERVABLE_INCLUDE({observable}) rec[-1]"]
    return "\n".join(lines) + "\n"


def _joined(qubits: Iterable[int]) -> str:
    return " ".join(map(str, qubits))
