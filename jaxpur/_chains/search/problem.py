"""One search's question, and the trees that may answer it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpur._chains.model import BASELESS, SWAP, Outcome, Segments, Steps
from jaxpur._chains.recipe import Recipe, merged
from jaxpur._core.checks import FIDELITY_TOLERANCE
from jaxpur._decay.closed_form import SIGNS
from jaxpur._links.keys import key_balance
from jaxpur._runtime.arrays import Array, namespace

# Any chain that reaches the goal has a merit above this, and any other has less.
LEAST_MERIT = -1e3
# The slack of a chain whose numbers could not be worked out.
UNKNOWN = -10.0
TOO_SLOW = "cannot make the numbers of any chain on these segments accurate: its times span too many scales"


@dataclass(frozen=True, eq=False)
class Tree:
    """A protocol, for whichever segments it is put on."""

    kind: int = -1
    inputs: tuple["Tree", ...] = ()
    cutoff: float = np.inf
    length: int = 1
    raw_pairs: int = 1
    outline: int = 0  # The same for trees that differ only in their cut-offs.


RAW = Tree()


def grown(kind: int, first: Tree, second: Tree, cutoff: float) -> Tree:
    length = first.length + second.length * (kind == SWAP)
    outline = hash((kind, first.outline, second.outline))
    return Tree(kind, (first, second), cutoff, length, first.raw_pairs + second.raw_pairs, outline)


class Problem(NamedTuple):
    segments: Segments  # A row for each, from left to right.
    swap_success: float
    gate_error: float
    readout_error: float
    memories: float
    target: float
    key: str | None

    @property
    def length(self) -> int:
        return len(self.segments.success)

    def step(self, kind: int, cutoff: Array) -> Steps:
        success = self.swap_success if kind == SWAP else 1.0
        return Steps(kind, None, None, cutoff, success, self.gate_error, self.readout_error)

    def score(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """The *gain*, a log rate that is to be highest, and the *slack*, which must not be negative."""
        weights, sane = weights_of(outcome), is_sane(outcome)
        gain, slack = -np.log(outcome.attempts), weights[..., 0] - self.target + FIDELITY_TOLERANCE
        if self.key is not None:
            slack = key_balance(np.maximum(weights, 0), self.key) - FIDELITY_TOLERANCE
            gain = gain + np.log(np.maximum(slack, FIDELITY_TOLERANCE))
        return np.where(sane, gain, LEAST_MERIT), np.where(sane, slack, UNKNOWN)

    def recipe(self, tree: Tree) -> Recipe:
        rows = np.array(rows_of(tree), float).reshape(-1, 4)
        root, noise = np.array(self.length + len(rows) - 1.0), (self.gate_error, self.readout_error)
        return merged(recipe_of(self.segments, rows, root, self.swap_success, *noise))


def merit(gain: Array, slack: Array, raw_pairs: Array = 1.0) -> np.ndarray:
    """One number by which chains are ranked. Of two equals, the one that takes fewer raw pairs wins.

    Short of the goal the slack counts most, but a chain may not take ten times as long for next to none.
    """
    return np.where(slack >= 0, gain, LEAST_MERIT + 1e4 * slack + 0.1 * gain) - 1e-8 * np.log(raw_pairs)


def weights_of(outcome: Outcome) -> np.ndarray:
    return outcome.state @ SIGNS / 4


def is_sane(outcome: Outcome) -> np.ndarray:
    """The search's coarse laws can fail outright on a far-fetched candidate."""
    return (
        (outcome.attempts > 1 - 1e-6)
        & (outcome.attempts < 1e100)
        & (outcome.doubt < BASELESS)
        & (weights_of(outcome).min(axis=-1) > -1e-6)
    )


def rows_of(tree: Tree) -> list[tuple[int, int, int, float]]:
    """The kind, inputs and cut-off of each step, on nodes that start with one raw pair for each segment."""
    rows: list[tuple[int, int, int, float]] = []
    nodes: dict[tuple[Tree, int], int] = {}

    def node_of(part: Tree, start: int) -> int:
        if part.inputs and (part, start) not in nodes:
            first, second = part.inputs
            inputs = node_of(first, start), node_of(second, start + part.length - second.length)
            nodes[part, start] = tree.length + len(rows)
            rows.append((part.kind, *inputs, part.cutoff))
        return nodes.get((part, start), start)

    node_of(tree, 0)
    return rows


def recipe_of(segments: Segments, rows: np.ndarray, root: np.ndarray, *numbers: Array) -> Recipe:
    """From a batch of `rows_of`, and the swaps' success and the noise in that batch's shape."""
    xp, (kind, first, second, cutoff) = namespace(numbers), np.moveaxis(rows, -1, 0)
    success, *noise = (xp.broadcast_to(xp.asarray(value)[..., None], kind.shape) for value in numbers)
    steps = Steps(kind, first, second, cutoff, xp.where(kind == SWAP, success, 1.0), *noise)
    return Recipe(segments, steps, root, False)


def sources_of(tree: Tree, known: dict[Tree, np.ndarray]) -> np.ndarray:
    """How many raw pairs each segment works on at once."""
    if tree not in known:
        parts = [sources_of(part, known) for part in tree.inputs] or [np.ones(1)]
        known[tree] = np.concatenate(parts) if tree.kind == SWAP else np.sum(parts, axis=0)
    return known[tree]


def swaps_alone(length: int) -> Tree:
    return (
        RAW
        if length == 1
        else grown(SWAP, swaps_alone(length // 2), swaps_alone(length - length // 2), np.inf)
    )


def padded_rows(trees: list[Tree], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The `rows_of` trees over so many segments, in one array, and their roots. Nothing uses the padding."""
    rows = list(map(rows_of, trees))
    most = max(map(len, rows), default=0)
    padded = [each + [(SWAP, 0, 0, np.inf)] * (most - len(each)) for each in rows]
    return np.array(padded, float).reshape(len(trees), most, 4), np.array(
        [length + len(each) - 1.0 for each in rows]
    )
