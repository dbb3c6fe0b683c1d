"""Run the name of a sequence of codes as it is written, pair by pair, on Pauli errors that are drawn."""

import re

import numpy as np
import stim

from jaxpur._codes.synthesis import synthesise

RULE = "runs on each stream apart and never mixes streams", "in random order, one to each of k new streams"


def codes_in(name):
    return [tuple(words.split()) for words in re.findall(r"-to-\d+ code((?: [IXYZ]+\b)+)", name)]


def run_blocks(stabilizers, errors):
    """The outputs' errors of the blocks that pass. An error is x + 2 z, and a row holds a block's inputs."""
    circuit = synthesise(stabilizers)
    frames = stim.FlipSimulator(
        batch_size=len(errors), num_qubits=circuit.pairs, disable_stabilizer_randomization=True
    )
    for bit, pauli in ((1, "X"), (2, "Z")):
        frames.broadcast_pauli_errors(pauli=pauli, mask=np.ascontiguousarray(errors.T & bit > 0))
    frames.do(stim.Circuit("\n".join(" ".join(map(str, gate)) for gate in circuit.gates)))
    x, z, *_ = frames.to_numpy(transpose=True, output_xs=True, output_zs=True)
    return (x + 2 * z)[~x[:, circuit.measured].any(axis=1)][:, circuit.kept]


def follow(name, raw, random):
    """The errors of all outputs from the errors of the `raw` pairs, by the rule that the name must give."""
    codes, streams = codes_in(name), [raw]
    assert all(part in name for part in RULE) or all(len(code[0]) - len(code) == 1 for code in codes[:-1])
    for code in codes:
        pairs = len(code[0])
        blocks = [run_blocks(code, each[: len(each) // pairs * pairs].reshape(-1, pairs)) for each in streams]
        streams = [new for outputs in blocks for new in random.permuted(outputs, axis=1).T]
    return np.concatenate(streams)
