"""What a code's noisy circuit does to a block of independent pairs with Pauli errors.

An error has a syndrome, the r comparisons that it flips, and leaves a logical Pauli error on each output. For
one output, these make its *signature*: the number 4 × syndrome + logical error. The signatures of independent
errors combine by exclusive or, so their law is a convolution on 2^(r + 2) values.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpur._codes.circuit import Circuit
from jaxpur._codes.stabilizers import Stabilizers
from jaxpur._codes.synthesis import synthesise
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp


class Block(NamedTuple):
    """A circuit as tables. Rows beyond the code's own outputs and pairs are zeros, which do nothing."""

    signatures: Int[Array, "pairs 3 outputs"]  # Of a Y, an X and a Z error on each input.
    # At t, the number of CNOTs whose failure can flip the parity of t & signature.
    gate_counts: Int[Array, "outputs signatures"]
    comparisons: Array  # r
    outputs: Array


@functools.lru_cache(32)
def block_of(stabilizers: Stabilizers) -> Block:
    circuit = synthesise(stabilizers)
    on_inputs, after_gates = _signatures(circuit)
    x, z = on_inputs.swapaxes(0, 1)
    comparisons, outputs = len(circuit.measured), len(circuit.kept)

    def parities(masks: np.ndarray, bits: int) -> np.ndarray:
        """For each t below 2^bits, its parities with the four masks of a gate, as one number."""
        odd = np.bitwise_count(masks[..., None] & np.arange(2**bits)) & 1
        return odd[:, 0] | odd[:, 1] << 1 | odd[:, 2] << 2 | odd[:, 3] << 3

    # A parity is that of the comparisons' bits plus that of the output's, and the first suits every output.
    of_comparisons, of_output = parities(after_gates[..., 0] >> 2, comparisons), parities(after_gates & 3, 2)
    gate_counts = (of_comparisons[:, None, :, None] != of_output[:, :, None, :]).sum(axis=0, dtype=np.int16)
    return Block(np.stack([x ^ z, x, z], axis=1), gate_counts.reshape(outputs, -1), comparisons, outputs)


def _signatures(circuit: Circuit) -> tuple[np.ndarray, np.ndarray]:
    """(pairs, 2, outputs) of X and Z on each input; (CNOTs, 4, outputs) of those on the pairs after each."""
    import stim

    rest = stim.Tableau(circuit.pairs)
    named = {name: stim.Tableau.from_named_gate(name) for name in {gate[0] for gate in circuit.gates}}

    def final_errors(pairs: Iterable[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        return [image(pair).to_numpy() for pair in pairs for image in (rest.x_output, rest.z_output)]

    errors: list[tuple[np.ndarray, np.ndarray]] = []
    for name, *pairs in reversed(circuit.gates):
        if name == "CX":
            errors.extend(final_errors(pairs))
        rest.prepend(named[name], pairs)
    x, z = np.array(final_errors(range(circuit.pairs)) + errors, np.int32).swapaxes(0, 1)
    flipped = x[:, circuit.measured] @ 2 ** np.arange(len(circuit.measured), dtype=np.int32)
    signatures = 4 * flipped[:, None] + (2 * x ^ 3 * z)[:, circuit.kept]
    on_inputs, after_gates = np.split(signatures, [2 * circuit.pairs])
    return on_inputs.reshape(-1, 2, len(circuit.kept)), after_gates.reshape(-1, 4, len(circuit.kept))


def hadamard(size: int) -> np.ndarray:
    """The characters (-1)^parity(t & e) of the exclusive or."""
    return 1.0 - 2 * (np.bitwise_count(np.arange(size)[:, None] & np.arange(size)) & 1)


def log_gate_survival(gate_error: Array) -> Array:
    """log (1 - gate_error)²: neither party's CNOT fails. It stays finite at 1, for a count of 0 gates."""
    return 2 * xp.log1p(-gate_error * (1 - 2.0**-53))


def gate_noise(block: Block, gate_error: Array) -> Array:
    """(outputs, 2^(r + 2)): the law of the signature that failed CNOTs alone leave.

    A failure makes every parity that it can flip a coin toss, so the law's Walsh-Hadamard transform is
    (1 - gate_error)^(2 gate_counts). Only its difference from 1 is transformed back. Rounding is then
    relative to `gate_error`, and a noisy gate leaves errors of that order on its outputs in any case.
    """
    outputs, size = block.gate_counts.shape
    rows = 2 ** (size.bit_length() // 2)
    change = xp.expm1(xp.asarray(block.gate_counts, float) * log_gate_survival(gate_error))
    change = hadamard(rows) @ change.reshape(outputs, rows, -1) @ hadamard(size // rows)
    return change.reshape(outputs, size) / size + (xp.arange(size) == 0).astype(float)[None]


def compare(block: Block, state: Array, noise: Array, misread: Array) -> tuple[Array, Array]:
    """Bell weights summed over the outputs, where all comparisons are reported to agree and where not.

    The inputs are convolved one by one into the law of the `gate_noise`. Every term is positive, so tiny
    errors keep their digits. With the probability m to `misread` a comparison, a syndrome that flips f of
    the r comparisons then passes with the probability m^f (1 - m)^(r - f).
    """
    outputs, size = noise.shape
    places = xp.arange(outputs * size, dtype=xp.int32).reshape(outputs, size)

    def convolve(law: Array, signatures: Array) -> Array:
        shifted = (
            at(law.ravel())[places ^ shift[:, None]].get(mode="promise_in_bounds") for shift in signatures
        )
        return sum((state[error] * part for error, part in enumerate(shifted, 1)), state[0] * law)

    def add_pair(law: Array, signatures: Array) -> tuple[Array, None]:
        return lax.cond(signatures.any(), convolve, lambda law, _: law, law, signatures), None

    law, _ = lax.scan(lax.checkpoint(add_pair, prevent_cse=False), noise, xp.asarray(block.signatures))
    law = xp.where(xp.arange(outputs)[:, None] < block.outputs, law, 0.0).sum(axis=0).reshape(-1, 4)

    flipped = np.bitwise_count(np.arange(size // 4)).astype(int)
    log_unchanged = xp.asarray(block.comparisons - flipped, float) * xp.log1p(-misread)
    powers = xp.stack([misread**count for count in range(flipped.max() + 1)])
    passes = powers[flipped] * xp.exp(log_unchanged)
    fails = xp.where(flipped == 0, -xp.expm1(log_unchanged), 1 - passes)
    return passes @ law, fails @ law
