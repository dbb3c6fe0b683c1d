"""A stabilizer code as a further step after each protocol of a menu, or on raw pairs."""

from typing import Any

import numpy as np

from jaxpur._codes.block import Block, block_of, compare, gate_noise
from jaxpur._codes.stabilizers import (
    PAULIS,
    RULE_OF_STREAMS,
    Stabilizers,
    check_stabilizers,
    code_name,
    output_count,
    pair_count,
)
from jaxpur._core.boundary import public
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree, static
from jaxpur._links.frames import in_frame_of
from jaxpur._links.link import Link, without_coherences
from jaxpur._menus.families.ladders import Ladder
from jaxpur._menus.family import Derived, Family, Protocols, from_graph
from jaxpur._menus.graph import addition_chain, chain_length, simple_graph, with_steps
from jaxpur._menus.menu import Menu, best_fidelity, check_menu, check_untimed
from jaxpur._menus.steps import bell_error, check_noise, misread_probability, postselect, validated
from jaxpur._numerics.moments import Moments, retried
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import broadcast_to, map_batch
from jaxpur._runtime.names import Names
from jaxpur._runtime.shapes import broadcast_shape

# Entries of signature laws to work on at once, which fit a core's cache.
_ENTRIES = 2**16
# A gradient keeps a law for each input pair, and this many more are in use.
_SPARE_LAWS = 8


@pytree
class Bare(Family):
    """Raw pairs as they are, with no relabelling."""

    link: Link

    @property
    def shape(self) -> tuple[int, ...]:
        return self.link.shape

    @property
    def raw_link(self) -> Link:
        return self.link

    @property
    def count(self) -> int:
        return 1

    def memories(self) -> Array:
        return xp.ones(1, int)

    def states(self) -> Array:
        return validated(self.link)[1][None]

    def protocols(self) -> Protocols:
        graph = simple_graph(np.full((1, 1), NO_NODE, np.int32), np.ones(1), np.zeros(1))
        return from_graph(bell_error(self.states().T), graph, validated(self.link)[0])

    def on(self, link: Link) -> "Bare":
        return Bare(in_frame_of(self.link, link))

    def names(self) -> tuple[str, ...]:
        return ("raw pairs",)


@pytree
class Coded(Derived):
    """Each protocol of a family, followed by a code.

    A code's results are kept, since working them out in every later kernel would cost more than the kernel.
    """

    source: Family
    gate_error: Array
    readout_error: Array
    state: Array  # (..., K, 4) the mean over a block's outputs.
    odds: Array  # (..., K)
    stabilizers: Names
    pairs: int = static()
    kept: int = static()  # Outputs of a block.

    @property
    def asymptotic_only(self) -> bool:
        return self.source.asymptotic_only

    @property
    def has_cost_law(self) -> bool:
        return self.source.has_cost_law and not self.source.has_cost_tables

    @property
    def outputs(self) -> Array:
        return np.full(self.count, float(self.kept))

    @property
    def fed_by_block(self) -> Array:
        return self.source.fed_by_block | (self.source.outputs > 1)

    def memories(self) -> Array:
        held = xp.asarray(self.source.memories(), float)
        return memories_with_code(held, self.source.streams(), self.pairs).astype(int)

    def streams(self) -> Array:
        return self.kept * self.source.streams()

    def states(self) -> Array:
        return self.state

    def protocols(self) -> Protocols:
        source, pairs = self.source.protocols(), self.pairs
        yields = xp.isfinite(source.cost) & xp.isfinite(self.odds)
        cost, variance, odds = (xp.where(yields, x, 1.0) for x in (source.cost, source.variance, self.odds))
        cost, variance = cost_per_output(cost, variance, odds, pairs, self.kept)
        nodes = np.argmax(source.graph.owner == np.arange(self.count)[:, None], axis=1)
        rows = np.tile(addition_chain(pairs, chain_length(pairs)), (self.count, 1, 1))
        return Protocols(
            error=bell_error(self.state.T),
            success=xp.where(yields, 1 / (1 + self.odds), 0.0),
            cost=xp.where(yields, cost, xp.inf),
            variance=xp.where(yields, variance, xp.inf),
            valid=source.valid & ~xp.isnan(self.gate_error + self.readout_error),
            graph=with_steps(source.graph, nodes, rows, self.odds, keep_protocols=False),
        )

    def on(self, link: Link) -> "Coded":
        noise = {"gate_error": self.gate_error, "readout_error": self.readout_error}
        return _coded(self.source.on(link), tuple(self.stabilizers), noise)

    def names(self) -> tuple[str, ...] | np.ndarray:
        names = self.source.names()
        if isinstance(self.source, Ladder) and (relabelled := _relabelling(self.source)):
            names = (f"raw pairs {relabelled}", *(f"{name} on raw pairs {relabelled}" for name in names[1:]))
        return followed_by(names, code_name(self.stabilizers), self.fed_by_block)

    def obstacle(self, target: float) -> str | None:
        best = number(best_fidelity(Menu((self,))))
        noisy = "with this noise, " if self.gate_error > 0 or self.readout_error > 0 else ""
        return f"{noisy}{code_name(self.stabilizers)} reaches only {best} on the protocols before it"


def followed_by(
    names: tuple[str, ...] | np.ndarray, step: str, fed_by_block: Array
) -> tuple[str, ...] | np.ndarray:
    """The `names` with one more step. Where a block feeds a step, they give the rule of streams once."""
    note = f" ({RULE_OF_STREAMS})"

    def extended(name: str, fed: bool) -> str:
        longer = f"{name.removesuffix(note)} then {step}"
        return longer + note * ((fed or name.endswith(note)) and RULE_OF_STREAMS not in longer)

    joined = np.frompyfunc(extended, 2, 1)(np.asarray(names, dtype=object), np.asarray(fed_by_block))
    return tuple(joined) if isinstance(names, tuple) else joined


def _relabelling(ladder: Ladder) -> str:
    """What a ladder does to its raw pairs' errors, if anything. That decides whether a code sees them."""
    if is_traced(ladder):
        return "relabelled"
    given = np.asarray(ladder.link._weights).reshape(-1, 4)
    stored = np.asarray(map_batch(_raw_state, {"menu": ladder})).reshape(-1, 4)
    moved = (given != stored) & given.any(axis=1, keepdims=True)
    if not moved.any():
        return ""
    # Weights that moved are matched by their rank.
    before, after = (np.argsort(np.where(moved, -weights, 1), kind="stable") for weights in (given, stored))
    becomes = np.take_along_axis(after, np.argsort(before), axis=1)
    pairings = np.unique([np.nonzero(given > 0)[1], becomes[given > 0]], axis=1).T.tolist()
    if any(len(set(side)) < len(side) for side in zip(*pairings, strict=True)):
        return "relabelled"  # In different ways across the batch.
    changes = [(error, to) for error, to in pairings if error != to]
    return f"relabelled ({', '.join(f'{PAULIS[error]} errors as {PAULIS[to]}' for error, to in changes)})"


def _raw_state(ladder: Ladder) -> Array:
    return ladder.states()[0]


def memories_with_code(memories: Array, streams: Array, pairs: Array) -> Array:
    """Each stream holds up to n - 1 pairs while the protocol before the code makes one more."""
    return memories + (pairs - 1) * streams


def cost_per_output(
    cost: Array, variance: Array, odds: Array, pairs: Array, outputs: Array
) -> tuple[Array, Array]:
    """The mean and variance that an output adds: those of a run on `pairs` inputs, over its `outputs`."""
    run = retried(Moments(pairs * cost, pairs * variance, 0.0), odds)
    return run.mean / outputs, run.variance / outputs


def purify_block(block: Block, state: Array, noise: Array, readout_error: Array) -> tuple[Array, Array]:
    """The mean Bell weights of a block's outputs, and the odds against keeping them."""
    return postselect(*compare(block, state, noise, misread_probability(readout_error)))


@public
def code(
    menu: Menu | Link, stabilizers: Any, gate_error: ArrayLike = 0.0, readout_error: ArrayLike = 0.0
) -> Menu:
    """Each protocol of `menu`, followed by the code with these `stabilizers`, such as `["XXXX", "ZZZZ"]`.

    The step takes n pairs of one stream, compares the r stabilizers, and keeps k = n - r pairs if all agree.
    It deals those in random order, one to each of k new streams, and a later code runs on each stream apart.
    `fidelity` is their mean, and `cost` is n / (k × success) times that of an input.

    Args:
        menu: A menu, or a link of any batch shape. A link's pairs are taken as they are, while a menu of
            rounds has relabelled them; the code's name then says so.
        stabilizers: Up to 12 independent ones on up to 32 pairs, as a list or as text. Each is written as
            `"XXII"`, `"X X _ _"`, `"X0*X1"`, a `stim.PauliString`, or a row of bits [X | Z]. Signs and
            redundant generators are dropped.
        gate_error, readout_error: The noise of `dejmps`, on each CNOT and measurement of the code's
            `circuit`. They broadcast with the batch.

    >>> menu = jp.code(jp.dejmps(jp.werner(0.8), rounds=1), ["XXXX", "ZZZZ"])
    >>> print(menu.outputs, menu.success.round(4), menu.fidelity.round(4))
    [2 2] [0.4669 0.5765] [0.904 0.904]
    >>> print(jp.code(jp.pauli(0.1, 0, 0), "ZZI IZZ").fidelity.round(5))
    [0.99863]
    """
    if isinstance(menu, Link):
        menu = Menu((Bare(without_coherences(menu)),))
    check_menu("menu", menu)
    check_untimed("a code", menu)
    stabilizers, noise = check_stabilizers(stabilizers), check_noise(gate_error, readout_error)
    shape = broadcast_shape(menu=menu.shape, **{name: value.shape for name, value in noise.items()})
    noise = {name: broadcast_to(value, shape) for name, value in noise.items()}
    return Menu(tuple(_coded(family, stabilizers, noise) for family in broadcast_to(menu, shape)._families))


def _coded(source: Family, stabilizers: Stabilizers, noise: dict[str, Array]) -> Coded:
    entries = block_of(stabilizers).gate_counts.size
    together = source.count * entries <= _ENTRIES
    entries = entries * (source.count if together else 1)
    state, odds = map_batch(
        _after_each,
        {"menu": source, **noise},
        (1, max(1, _ENTRIES // entries)),
        bytes_each=8 * entries * (pair_count(stabilizers) + _SPARE_LAWS),
        stabilizers=stabilizers,
        together=together,
    )
    sizes = pair_count(stabilizers), output_count(stabilizers)
    return Coded(source, noise["gate_error"], noise["readout_error"], state, odds, Names(stabilizers), *sizes)


def _after_each(
    source: Family, *noise: Array, stabilizers: Stabilizers, together: bool
) -> tuple[Array, Array]:
    gate_error, readout_error = (xp.where(xp.isnan(value), 0.0, value) for value in noise)
    block = block_of(stabilizers)
    failed_gates = gate_noise(block, gate_error)

    def step(state: Array) -> tuple[Array, Array]:
        return purify_block(block, state, failed_gates, readout_error)

    return lax.vmap(step)(source.states()) if together else lax.map(lax.checkpoint(step), source.states())
