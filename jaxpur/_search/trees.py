"""Trees of DEJMPS steps with local rotations before each: how they are stored, replayed and put in words."""

from typing import NamedTuple

import numpy as np

from jaxpur._codes.stabilizers import PAULIS
from jaxpur._decay.means import permuted_correlations, terms_of
from jaxpur._menus.families.ladders import rounds_name
from jaxpur._menus.steps import purify, purify_outcomes, step_map
from jaxpur._numerics.nodes import NO_NODE, fold
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

# Alice applies a gate and Bob its complex conjugate, which keeps Φ+ and permutes the other Bell weights.
# The first three bring each error in turn to Ψ-, the one that a step cannot see. The last three add H, which
# swaps the other two.
ROTATIONS = {
    "{}": (0, 1, 2, 3),
    "S({})": (0, 2, 1, 3),
    "SX({})": (0, 3, 2, 1),
    "H({})": (0, 1, 3, 2),
    "H(S({}))": (0, 2, 3, 1),
    "H(SX({}))": (0, 3, 1, 2),
}
PERMUTATIONS = np.array(list(ROTATIONS.values()))


class Steps(NamedTuple):
    """Nodes in an order in which inputs come first. Node 0 is a raw pair, and its inputs are NO_NODE.

    With a timing, the rotations of node 0 hold the one that relabels a raw pair before it is stored.
    """

    inputs: Array  # (nodes, 2): the kept and the sacrificed node.
    rotations: Array  # (nodes, 2): the index in ROTATIONS of what is applied to each.


def flipped(state: Array, pauli: Array) -> Array:
    """The state after the Pauli gate that moves the weight at index `pauli` to Φ+."""
    return xp.asarray(state)[xp.arange(4, dtype=pauli.dtype) ^ pauli]


def replay(raw: Array, steps: Steps, *noise: Array) -> tuple[Array, Array]:
    """The state of each node, and the odds against its last step."""
    permutations = xp.asarray(PERMUTATIONS)[steps.rotations]

    def node(k: Array, inputs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        kept, sacrificed = (state[permutations[k, slot]] for slot, (state, _) in enumerate(inputs))
        state, odds = purify(kept, sacrificed, *noise)
        return xp.where(k == 0, raw, state), xp.where(k == 0, 0.0, odds)

    return fold(steps.inputs, node, (xp.full(4, 0.25), xp.zeros(())))


def rotated_outcomes(rotations: Array, *noise: Array) -> Array:
    """(steps, 5, 16): each step's `step_map`, on its inputs as they are before the (steps, 2) rotations."""
    kept, sacrificed = xp.asarray(np.argsort(PERMUTATIONS))[rotations.T]
    combinations = (4 * kept[:, :, None] + sacrificed[:, None]).reshape(-1, 16)
    return step_map(purify_outcomes, 2, *noise)[:, combinations].swapaxes(0, 1)


def rotated_terms(rotations: Array) -> Array:
    """The `terms` of `means.Step` for one step, likewise."""
    terms = terms_of(step_map(purify_outcomes, 2, 0.0, 0.0), 2)
    return xp.asarray(permuted_correlations(PERMUTATIONS))[rotations[:, None, None], terms]


def recipes(steps: Steps, pauli: int) -> list[str]:
    """Instructions for making each node of one concrete instance from raw pairs."""
    inputs, rotations = steps.inputs.tolist(), steps.rotations.tolist()
    before_storing = list(ROTATIONS)[rotations[0][0]].format("raw")
    notes = [f"raw stands for {before_storing}, applied before the pair is stored"] * bool(rotations[0][0])
    return [recipe(*tree_actions(inputs, rotations, top), pauli, *notes) for top in range(len(inputs))]


def recipe(actions: list[str], rotated: bool, pauli: int, *notes: str) -> str:
    """Action i makes the pairs that later ones call p(i + 1), and the last makes the output."""
    parts = [f"p{number} = {action}" for number, action in enumerate(actions[:-1], 1)]
    parts = [*parts, actions[-1] if actions else "raw pairs", *notes]
    if pauli:
        parts.insert(0, f"Bob first applies {PAULIS[pauli]} to each raw pair")
    if rotated:
        parts.append("Alice applies each gate and Bob its conjugate")
    return f"[{'; '.join(parts)}]" if len(parts) > 1 else parts[0]


def tree_actions(inputs: list[list[int]], rotations: list[list[int]], top: int) -> tuple[list[str], bool]:
    """The actions that make the node `top`, and whether any of them rotates its inputs."""
    users: dict[int, set[int]] = {top: set()}
    for node in range(top, 0, -1):
        for source in inputs[node] if node in users else ():
            users.setdefault(source, set()).add(node)

    def is_round(node: int) -> bool:
        kept, sacrificed = inputs[node]
        return kept == sacrificed != NO_NODE and rotations[node][0] == rotations[node][1]

    def is_absorbed(node: int) -> bool:
        """Whether a round feeds only one more, unrotated round, so that both go on one line."""
        user = min(users[node], default=0)
        return is_round(node) and len(users[node]) == 1 and is_round(user) and rotations[user][0] == 0

    lines = [node for node in sorted(users) if node and not is_absorbed(node)]
    symbols = {0: "raw"} | {node: f"p{number}" for number, node in enumerate(lines, 1)}

    def operand(node: int, slot: int) -> str:
        return list(ROTATIONS)[rotations[node][slot]].format(symbols[inputs[node][slot]])

    def action(node: int) -> str:
        if not is_round(node):
            return f"DEJMPS(keep {operand(node, 0)}, measure {operand(node, 1)})"
        count = 1
        while inputs[node][0] not in symbols:
            node, count = inputs[node][0], count + 1
        source = operand(node, 0)
        return rounds_name(count, "DEJMPS") + ("" if source == "raw" else f" on {source}")

    return [action(node) for node in lines], any(any(rotations[node]) for node in users)
