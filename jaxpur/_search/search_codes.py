"""A menu of the best trees of DEJMPS steps and sequences of codes for a target fidelity."""

import dataclasses

import jax
import numpy as np

from jaxpur._codes.block import Block, gate_noise
from jaxpur._codes.library import codes_up_to, library
from jaxpur._codes.notation import MAX_PAIRS
from jaxpur._codes.stabilizers import RULE_OF_STREAMS, Stabilizers, code_name, output_count, pair_count
from jaxpur._core.boundary import public
from jaxpur._core.checks import check_size
from jaxpur._core.pytree import Batched, Rows, pytree, static
from jaxpur._links.link import Link
from jaxpur._menus.families.coded import cost_per_output, purify_block
from jaxpur._menus.family import Family, Protocols
from jaxpur._menus.graph import addition_chain, chain_length, with_steps
from jaxpur._menus.menu import Menu
from jaxpur._menus.steps import bell_error, validated
from jaxpur._runtime.arrays import Array, ArrayLike, namespace
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._runtime.batching import flatten, map_batch, run_flat, unflatten
from jaxpur._runtime.kernels.kernel import kernel
from jaxpur._search.search import Searched, search
from jaxpur._search.searching import map_search, recipes_of_each
from jaxpur._search.sequences import SEQUENCES, TREES, Pairs, Sequences, best_sequences
from jaxpur._search.trees import PERMUTATIONS, ROTATIONS, recipe, tree_actions

# One link is work enough for a launch, so a batch shares the kernels of a lone link.
_CHUNKS = (1, 1)
# The working memory of one search, most of it for its offers, and of a replay with its gradient.
_BYTES_EACH = 2**24
# Most steps have no more comparisons than this, and so need a small part of the library's padded tables.
_FEW_COMPARISONS = 2


@pytree
class SearchedCodes(Family):
    """The trees of a search, then steps that each run a code on a tree or on an earlier step.

    As in `Coded`, the steps' results are kept. Gradients see the link and the noise through them.
    """

    trees: Searched
    # (..., SEQUENCES) whole numbers, kept as floats like every leaf. See `Sequences`.
    source: Array
    rotation: Array
    code: Array
    after_block: Array
    state: Array  # (..., SEQUENCES, 4)
    odds: Array
    cost: Array
    variance: Array
    max_pairs: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.trees.shape

    @property
    def raw_link(self) -> Link:
        return self.trees.link

    @property
    def count(self) -> int:
        return TREES + SEQUENCES

    @property
    def codes(self) -> tuple[Stabilizers, ...]:
        return codes_up_to(self.max_pairs)

    @property
    def outputs(self) -> Array:
        outputs = namespace(self.code).asarray([float(output_count(code)) for code in self.codes])
        return _after_trees(1.0, outputs[self.code.astype(np.int32)])

    @property
    def fed_by_block(self) -> Array:
        return _after_trees(0.0, self.after_block) > 0

    def states(self) -> Array:
        return xp.concatenate([self.trees.states(), self.state])

    def protocols(self) -> Protocols:
        trees, sizes = self.trees.protocols(), [pair_count(code) for code in self.codes]
        length, source = max(map(chain_length, sizes)), self.source.astype(np.int32)
        rows = xp.asarray(np.stack([addition_chain(pairs, length) for pairs in sizes]))[
            self.code.astype(np.int32)
        ]
        nodes = xp.where(source < TREES, source, TREES - 1 + (source - TREES + 1) * length)
        return Protocols(
            error=xp.concatenate([trees.error, bell_error(self.state.T)]),
            success=xp.concatenate([trees.success, 1 / (1 + self.odds)]),
            cost=xp.concatenate([trees.cost, self.cost]),
            variance=xp.concatenate([trees.variance, self.variance]),
            valid=trees.valid,
            graph=with_steps(trees.graph, nodes, rows, self.odds, keep_protocols=True),
        )

    def on(self, link: Link) -> "SearchedCodes":
        trees = self.trees.on(link)
        steps = Sequences(self.source, self.rotation, self.code)
        results = _replayed(map_batch(_start, {"link": trees}), steps, self.max_pairs)
        return dataclasses.replace(self, trees=trees, **results)

    def names(self) -> np.ndarray:
        return recipes_of_each(self, SearchedCodes._recipes)

    def _recipes(self) -> list[str]:
        inputs, rotations = (part.tolist() for part in self.trees.steps())
        made = [tree_actions(inputs, rotations, top) for top in range(TREES)]
        for source, rotation, code in np.stack([self.source, self.rotation, self.code], axis=1).astype(int):
            actions, rotated = made[source]
            operand = list(ROTATIONS)[rotation].format(f"p{len(actions)}" if actions else "raw")
            action = f"{code_name(self.codes[code])} on {'raw pairs' if operand == 'raw' else operand}"
            made.append(([*actions, action], rotated or rotation > 0))
        return [
            recipe(*each, int(self.trees.pauli), *[RULE_OF_STREAMS] * fed)
            for each, fed in zip(made, self.fed_by_block.tolist(), strict=True)
        ]

    def obstacle(self, target: float) -> str:
        return self.trees.shortfall(np.asarray(Menu((self,)).fidelity), "the searched trees and codes")


@pytree
class _Start(Batched):
    """What the sequences build on, with harmless stand-ins for bad values."""

    trees: Pairs
    gate_error: Array
    readout_error: Array
    target: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape


def _after_trees(of_trees: float, of_steps: Array) -> Array:
    xp = namespace(of_steps)
    return xp.concatenate([xp.full((*of_steps.shape[:-1], TREES), of_trees), of_steps], axis=-1)


@public
def search_codes(
    link: Link,
    fidelity: ArrayLike,
    max_pairs: int = 16,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
) -> Menu:
    """The best sequences of DEJMPS steps and codes on up to `max_pairs` pairs, for a target `fidelity`.

    The menu has 64 protocols: the 41 of `search`, so it is never worse, then 23 that end in a code. Those are
    the best for an endless supply and for finite pools, with their parts. Each name is a recipe. The search
    is pruned, so a better sequence may exist. Gradients hold the recipes fixed.

    >>> print(jp.max_rate(jp.search_codes(jp.werner(0.95), fidelity=0.99), fidelity=0.99).rate.round(2))
    0.5
    """
    max_pairs = check_size("max_pairs", max_pairs, 2, MAX_PAIRS)
    (trees,) = search(link, fidelity, gate_error, readout_error)._families
    assert isinstance(trees, Searched)
    start = map_batch(_start, {"link": trees})
    steps = map_search(
        _best_sequences, {"link": start}, _CHUNKS, _BYTES_EACH, serial=True, max_pairs=max_pairs
    )
    results = _replayed(start, steps, max_pairs)
    return Menu((SearchedCodes(trees, max_pairs=max_pairs, **steps._asdict(), **results),))


def _replayed(start: _Start, steps: Sequences, max_pairs: int) -> dict[str, Array]:
    shape, flat = flatten({"link": start, **{name: Rows(column) for name, column in steps._asdict().items()}})
    results = run_flat(
        kernel(_replay, serial=True, max_pairs=max_pairs), flat, _CHUNKS, bytes_each=_BYTES_EACH
    )
    return unflatten(results, shape)


def _start(trees: Searched) -> _Start:
    _, _, *numbers = validated(trees.link, trees.gate_error, trees.readout_error, trees.target)
    table = trees.protocols()
    return _Start(Pairs(trees.states().T, table.cost, table.variance), *numbers)


def _best_sequences(start: _Start, *, max_pairs: int) -> Sequences:
    noise = start.gate_error, start.readout_error
    steps = best_sequences(library(max_pairs), start.trees, 1 - start.target, *noise)
    return Sequences(*(column.astype(float) for column in steps))


def _replay(start: _Start, *steps: Rows, max_pairs: int) -> dict[str, Array]:
    """Each step's exact results, as fields of `SearchedCodes`."""
    codes = library(max_pairs)

    def run(table: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple[Array, ...], dict[str, Array]]:
        place, source, rotation, code = step
        state, cost, variance, from_block = (column[source] for column in table)
        block, pairs = jax.tree.map(lambda leaf: xp.asarray(leaf)[code], (codes.blocks, codes.pairs))
        rotated = state[xp.asarray(PERMUTATIONS)[rotation]]
        state, odds = _purify_padded(block, rotated, start.gate_error, start.readout_error)
        cost, variance = cost_per_output(
            cost, variance, odds, pairs.astype(float), block.outputs.astype(float)
        )
        made = state, cost, variance, from_block | (block.outputs > 1)
        table = tuple(at(column)[place].set(value) for column, value in zip(table, made, strict=True))
        results = {"state": state, "odds": odds, "cost": cost, "variance": variance}
        return table, results | {"after_block": from_block.astype(float)}

    known = start.trees.state.T, start.trees.cost, start.trees.variance, xp.zeros(TREES, bool)
    table = tuple(xp.concatenate([column, column[:SEQUENCES]]) for column in known)
    numbers = (TREES + np.arange(SEQUENCES), *(column.values.astype(np.int32) for column in steps))
    return lax.scan(lax.checkpoint(run, prevent_cse=False), table, numbers)[1]


def _purify_padded(
    block: Block, state: Array, gate_error: Array, readout_error: Array
) -> tuple[Array, Array]:
    def on(signatures: int | None) -> tuple[Array, Array]:
        part = block._replace(gate_counts=block.gate_counts[:, :signatures])
        return purify_block(part, state, gate_noise(part, gate_error), readout_error)

    return lax.cond(
        block.comparisons <= _FEW_COMPARISONS, lambda: on(4 * 2**_FEW_COMPARISONS), lambda: on(None)
    )
