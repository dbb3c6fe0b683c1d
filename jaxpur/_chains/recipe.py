"""A chain's tree, as two tables of nodes. A node that several steps use is listed once, and solved once."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxpur._chains.model import Segments, Steps
from jaxpur._core.pytree import Batched, pytree, static
from jaxpur._runtime.arrays import Array, is_traced, namespace

Table = TypeVar("Table", Segments, Steps)


@pytree
class Recipe(Batched):
    """The nodes lie along the axis after the batch's, and are numbered through both tables."""

    segments: Segments
    steps: Steps
    root: Float[Array, "*batch"]  # The node that is delivered. Searched recipes are padded beyond it.
    twins: bool = static()  # Whether every step has one node for both inputs, which halves the work.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.root.shape

    @property
    def sizes(self) -> tuple[int, int]:
        return self.segments.success.shape[-1], self.steps.kind.shape[-1]


def without_steps(segments: Segments) -> Recipe:
    """The recipe that delivers the first of these raw pairs."""
    shape = segments.success.shape[:-1]
    return Recipe(segments, Steps(*np.zeros((len(Steps._fields), *shape, 0))), np.zeros(shape), True)


def joined(left: Recipe, right: Recipe | None, step: Steps) -> Recipe:
    """One more `step`, on the roots of two recipes of its shape. None stands for a copy of `left`."""
    axis, twins = len(left.shape), left.twins and right is None
    if right is None:
        segments, earlier, first, second = left.segments, [left.steps], left.root, left.root
    else:
        (left_raw, left_steps), (right_raw, _) = left.sizes, right.sizes
        segments = _concatenated([left.segments, right.segments], axis)
        steps, first = _moved(left, 0, right_raw)
        more_steps, second = _moved(right, left_raw, left_raw + left_steps)
        earlier = [steps, more_steps]
    last = jax.tree.map(lambda leaf: leaf[..., None], step._replace(first=first, second=second))
    steps = _concatenated([*earlier, last], axis)
    root = np.full(left.shape, segments.success.shape[-1] + steps.kind.shape[-1] - 1.0)
    return merged(Recipe(segments, steps, root, twins))


def merged(recipe: Recipe) -> Recipe:
    """Without the nodes that repeat earlier ones. Traced numbers stay apart, each with its own derivative."""
    if is_traced(recipe):
        return recipe
    recipe = jax.tree.map(np.asarray, recipe)
    axis, (raw, count) = len(recipe.shape), recipe.sizes
    numbers = np.zeros(raw + count)
    known: dict[tuple[bytes, ...], tuple[int, int]] = {}

    def renumbered(steps: Steps) -> Steps:
        return steps._replace(
            first=numbers[steps.first.astype(int)], second=numbers[steps.second.astype(int)]
        )

    for node in range(raw + count):
        row = (
            _rows(recipe.segments, node, axis)
            if node < raw
            else renumbered(_rows(recipe.steps, node - raw, axis))
        )
        numbers[node], _ = known.setdefault(tuple(leaf.tobytes() for leaf in row), (len(known), node))
    kept = np.array([node for _, node in known.values()])
    steps = renumbered(_rows(recipe.steps, kept[kept >= raw] - raw, axis))
    segments, root = _rows(recipe.segments, kept[kept < raw], axis), numbers[recipe.root.astype(int)]
    return Recipe(segments, steps, np.asarray(root), bool((steps.first == steps.second).all()))


def _moved(recipe: Recipe, raw_by: int, steps_by: int) -> tuple[Steps, Array]:
    """Its steps and its root, once other nodes have been put before its raw pairs and before its steps."""

    def moved(node: Array) -> Array:
        return node + raw_by + (steps_by - raw_by) * (node >= recipe.sizes[0])

    steps = recipe.steps
    return steps._replace(first=moved(steps.first), second=moved(steps.second)), moved(recipe.root)


def _concatenated(tables: list[Table], axis: int) -> Table:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves, axis=axis), *tables)


def _rows(table: Table, index: Any, axis: int) -> Table:
    return type(table)(*(leaf.take(index, axis) for leaf in table))
