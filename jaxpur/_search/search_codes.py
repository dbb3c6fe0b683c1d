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
from jaxpur._decay.timing import Timing
from jaxpur._links.link import Link
from jaxpur._menus.families.coded import cost_per_output, memories_with_code, purify_block
from jaxpur._menus.families.limited import with_memories
from jaxpur._menus.family import Family, Protocols
from jaxpur._menus.graph import addition_chain, chain_length, node_moments, simple_graph, with_steps
from jaxpur._menus.menu import Menu
from jaxpur._menus.steps import bell_error, relabelling, validated
from jaxpur._menus.timed import most_held
from jaxpur._runtime.arrays import Array, ArrayLike, namespace
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._runtime.batching import flatten, map_batch, run_flat, unflatten
from jaxpur._runtime.kernels.kernel import kernel
from jaxpur._search.descent import Pairs
from jaxpur._search.frontier import grow, without_layers
from jaxpur._search.hulls import Trees
from jaxpur._search.search import Searched, search, search_arguments, searched, searched_memories
from jaxpur._search.searching import map_search, recipes_of_each
from jaxpur._search.selection import fitting, menu_mask, menu_steps
from jaxpur._search.sequences import SEQUENCES, TREES, Sequences, best_fitting_sequences, best_sequences
from jaxpur._search.trees import PERMUTATIONS, ROTATIONS, flipped, recipe, tree_actions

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

    def memories(self) -> Array:
        return self._storage()[0].astype(int)

    def streams(self) -> Array:
        return self._storage()[1]

    def _storage(self) -> Array:
        """(2, K): each protocol's memories and its streams."""
        sizes = xp.asarray([(pair_count(code), output_count(code)) for code in self.codes], float)

        def add(table: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
            place, source, code = step
            (memories, streams), (pairs, outputs) = table[source], sizes[code]
            row = xp.stack([memories_with_code(memories, streams, pairs), streams * outputs])
            return at(table)[place].set(row), None

        of_trees = xp.pad(self.trees.memories().astype(float), (0, SEQUENCES))
        steps = TREES + np.arange(SEQUENCES), self.source.astype(np.int32), self.code.astype(np.int32)
        return lax.scan(add, xp.stack([of_trees, xp.ones(self.count)], axis=1), steps)[0].T

    def searched_again(self, target: float, memories: float, clock: Timing | None) -> Menu:
        noise = self.trees.gate_error, self.trees.readout_error
        return search_codes(self.trees.link, target, self.max_pairs, *noise, memories)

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
    memories: ArrayLike | None = None,
) -> Menu:
    """The best sequences of DEJMPS steps and codes on up to `max_pairs` pairs, for a target `fidelity`.

    The menu has 64 protocols: the 41 of `search`, so it is never worse, then 23 that end in a code. Those are
    the best for an endless supply and for finite pools, with their parts. Each name is a recipe. The search
    is pruned, so a better sequence may exist. Gradients hold the recipes fixed.

    Args:
        link, fidelity, gate_error, readout_error: As for `search`. They broadcast to the batch shape `(...)`.
        max_pairs: The most inputs of one code, from 2 to 32, for the whole batch.
        memories: The most pairs that may be held at once, which broadcasts too. The search is then for the
            best protocols that fit, and the trees are the best of `search` and those that its codes need.
            Without a limit, nested codes may need millions: see `Menu.memories`.

    >>> print(jp.max_rate(jp.search_codes(jp.werner(0.95), fidelity=0.99), fidelity=0.99).rate.round(2))
    0.5
    """
    max_pairs = check_size("max_pairs", max_pairs, 2, MAX_PAIRS)
    if memories is None:
        (trees,) = search(link, fidelity, gate_error, readout_error)._families
        assert isinstance(trees, Searched)
        start = map_batch(_start, {"link": trees})
        steps = map_search(
            _best_sequences, {"link": start}, _CHUNKS, _BYTES_EACH, serial=True, max_pairs=max_pairs
        )
    else:
        arguments = search_arguments(link, fidelity, gate_error, readout_error, memories)
        choices, steps = map_search(
            _best_that_fit, arguments, _CHUNKS, 2 * _BYTES_EACH, serial=True, max_pairs=max_pairs
        )
        trees, memories = searched(link, arguments, choices), arguments["memories"]
        start = map_batch(_start, {"link": trees})
    found = SearchedCodes(trees, max_pairs=max_pairs, **steps._asdict(), **_replayed(start, steps, max_pairs))
    return with_memories(Menu((found,)), memories)


def _replayed(start: _Start, steps: Sequences, max_pairs: int) -> dict[str, Array]:
    shape, flat = flatten({"link": start, **{name: Rows(column) for name, column in steps._asdict().items()}})
    results = run_flat(
        kernel(_replay, serial=True, max_pairs=max_pairs), flat, _CHUNKS, bytes_each=_BYTES_EACH
    )
    return unflatten(results, shape)


def _start(trees: Searched) -> _Start:
    _, _, *numbers = validated(trees.link, trees.gate_error, trees.readout_error, trees.target)
    table, held = trees.protocols(), trees.memories().astype(float)
    return _Start(Pairs(trees.states().T, table.cost, table.variance, held, xp.ones(TREES)), *numbers)


def _best_sequences(start: _Start, *, max_pairs: int) -> Sequences:
    noise = start.gate_error, start.readout_error
    steps = best_sequences(library(max_pairs), start.trees, 1 - start.target, *noise)
    return Sequences(*(column.astype(float) for column in steps))


def _best_that_fit(
    link: Link, gate_error: Array, readout_error: Array, target: Array, memories: Array, *, max_pairs: int
) -> tuple[tuple[Array, Array, Array], Sequences]:
    """Trees and codes in one search, since the codes decide which trees the menu must hold."""
    _, weights, *noise, target = validated(link, gate_error, readout_error, target)
    pauli, limit, memories = relabelling(weights)[0], 1 - target, searched_memories(memories)
    # Trees that depended on the limit could crowd out a sequence that a lower limit finds.
    trees = grow(flipped(weights, pauli), limit, xp.asarray(xp.inf), *noise)
    count, free = len(trees.cost), menu_mask(without_layers(trees), limit)
    on_free_menu = xp.pad(free, (0, count - len(free)))
    steps, sources = best_fitting_sequences(
        library(max_pairs), _as_pairs(trees), on_free_menu, limit, memories, *noise
    )

    trees = fitting(trees, memories)
    chosen = menu_mask(trees, limit, sources=sources)
    inputs, rotations, places = menu_steps(trees, chosen)
    # If the menu had no room for a code's tree, the code runs on raw pairs, which fits all the more.
    places = xp.concatenate([xp.where(chosen, places, 0), TREES + xp.arange(SEQUENCES)])
    steps = Sequences(*(column.astype(float) for column in steps._replace(source=places[steps.source])))
    return (inputs, rotations, pauli.astype(float)), steps


def _as_pairs(trees: Trees) -> Pairs:
    inputs, is_raw = trees.steps.inputs, np.arange(len(trees.cost)) == 0
    tries = trees.cost / trees.cost[trees.inputs].sum(axis=0)
    odds = xp.where(is_raw | (trees.cost == xp.inf), 0.0, xp.maximum(tries - 1, 0.0))
    variance = node_moments(simple_graph(inputs, is_raw.astype(float), odds)).variance
    return Pairs(trees.state, trees.cost, variance, most_held(inputs).astype(float), xp.ones_like(variance))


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
