"""A recipe in words."""

from collections import defaultdict
from typing import Any

import numpy as np

from jaxpur._chains.model import SWAP
from jaxpur._chains.recipe import Recipe
from jaxpur._codes.stabilizers import PAULIS
from jaxpur._core.display import number, time_text
from jaxpur._search.trees import ROTATIONS


def instructions(recipe: Recipe, attempt_time: float) -> list[dict[str, Any]]:
    """Each kind of pair of one concrete recipe, inputs first. Segments are counted from 1."""
    raw, steps, root = recipe.sizes[0], recipe.steps, int(recipe.root)
    inputs = {
        raw + row: (int(a), int(b)) for row, (a, b) in enumerate(zip(steps.first, steps.second, strict=True))
    }
    swaps = {node for node in inputs if steps.kind[node - raw] == SWAP}
    lengths = dict.fromkeys(range(raw), 1)
    for node, (first, second) in inputs.items():
        lengths[node] = lengths[first] + lengths[second] * (node in swaps)
    starts = defaultdict(set, {root: {1}})
    for node, (first, second) in reversed(inputs.items()):
        starts[first] |= starts[node]
        starts[second] |= {start + lengths[first] * (node in swaps) for start in starts[node]}
    names = {node: f"p{place}" for place, node in enumerate(filter(starts.get, lengths), 1)}

    def action(node: int) -> dict[str, Any]:
        if node < raw:
            fidelity, order = recipe.segments.weights[node, 0], recipe.segments.relabelling[node].astype(int)
            return {"action": "raw", "fidelity": float(fidelity), "relabelling": _relabelling(order)}
        attempts = None if np.isinf(cutoff := steps.cutoff[node - raw]) else int(cutoff)
        return {
            "action": "swap" if node in swaps else "purify",
            "inputs": [names[each] for each in inputs[node]],
            "cutoff_attempts": attempts,
            "cutoff": None if attempts is None else attempts * attempt_time,
        }

    return [
        {"name": name, "segments": [[start, start + lengths[node] - 1] for start in sorted(starts[node])]}
        | action(node)
        for node, name in names.items()
    ]


def as_sentence(pair: dict[str, Any]) -> str:
    """One of the `instructions`."""
    spans = pair["segments"]
    if len(spans) > 2 and spans == [[place, place] for place in range(spans[0][0], spans[-1][0] + 1)]:
        where = f"each of segments {spans[0][0]} to {spans[-1][0]}"
    else:
        where = "segment" if len(spans) == 1 and spans[0][0] == spans[0][1] else "segments"
        where += " " + ", ".join(f"{start}-{end}" if end > start else str(start) for start, end in spans)
    if pair["action"] == "raw":
        relabelling = f", after {pair['relabelling']}" if pair["relabelling"] else ""
        return f"{pair['name']} = raw pair of fidelity {number(pair['fidelity'])} on {where}{relabelling}"
    action = ("swap({}, {})" if pair["action"] == "swap" else "DEJMPS(keep {}, measure {})").format(
        *pair["inputs"]
    )
    attempts = pair["cutoff_attempts"]
    cutoff = (
        ""
        if attempts is None
        else f", cut-off {attempts} attempt{'s' * (attempts != 1)} ({time_text(pair['cutoff'])})"
    )
    return f"{pair['name']} = {action} on {where}{cutoff}"


def _relabelling(order: np.ndarray) -> str:
    """The gates after which a raw pair has the link's Bell weights in this order."""
    pauli = order[0]
    rotation = next(name for name, permutation in ROTATIONS.items() if permutation == tuple(order ^ pauli))
    gates = [f"Bob applies {PAULIS[pauli]}"] * bool(pauli)
    if rotation != "{}":
        gates.append(f"Alice applies {rotation.format('raw')} and Bob its conjugate")
    return ", and then ".join(gates)
