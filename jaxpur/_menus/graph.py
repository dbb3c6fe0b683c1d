"""The graph that gives every protocol its cost law. All functions here take one instance.

An attempt at a node takes some raw pairs and one output of each of its input nodes. It succeeds with
probability t, and otherwise everything is made again. The generating function of the node's cost is

    G = t P / (1 - (1 - t) P),    P = z^raw × the product of the inputs' G.

Nodes hold the odds o = (1 - t) / t, in which G = P / (1 + o - o P).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpur._numerics.moments import Moments, mixed, retried
from jaxpur._numerics.nodes import NO_NODE, fold
from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp


class Graph(NamedTuple):
    """Nodes in an order in which inputs come first.

    A protocol is usually one node. One whose cost is a table is a mixture of nodes that never fail.
    """

    inputs: Int[Array, "nodes slots"]  # Earlier nodes, or NO_NODE in an empty slot.
    raw: Float[Array, " nodes"]  # Raw pairs that an attempt takes directly.
    odds: Float[Array, " nodes"]  # (1 - t) / t, which keeps its digits at both ends.
    owner: Int[np.ndarray, " nodes"]  # Static: the protocol that the node delivers, or NO_NODE.
    share: Float[Array, " nodes"]  # The probability that its protocol uses the node.
    certain: Bool[np.ndarray, " nodes"]  # Static: whether the node cannot fail, whatever the parameters.
    # Static: whether each node takes only outputs of the one before, and at most one raw pair.
    is_ladder: bool = False


def simple_graph(inputs: Array, raw: Array, odds: Array, starts_raw: bool = True) -> Graph:
    """A graph in which node k is protocol k. With `starts_raw`, node 0 is a raw pair."""
    index = np.arange(len(odds))
    return Graph(inputs, raw, odds, index, np.ones(len(odds)), (index == 0) & starts_raw)


def ladder_graph(copies: int, raw: np.ndarray, odds: Array) -> Graph:
    """Rounds on a raw pair, of which each takes `copies` outputs of the one before."""
    inputs = np.repeat(np.arange(NO_NODE, len(raw) - 1, dtype=np.int32)[:, None], copies, axis=1)
    return simple_graph(inputs, raw, odds)._replace(is_ladder=bool(raw.max() <= 1))


def concatenate(graphs: Sequence[Graph], renumber: bool = True) -> Graph:
    """Graphs side by side, with their protocols numbered on. So are their inputs, with `renumber`."""
    if len(graphs) == 1:
        return graphs[0]
    slots = max(graph.inputs.shape[1] for graph in graphs)
    inputs, owners = [], []
    nodes = protocols = 0
    for graph in graphs:
        shifted = xp.where(graph.inputs == NO_NODE, NO_NODE, graph.inputs + renumber * nodes)
        inputs.append(xp.pad(shifted, ((0, 0), (0, slots - shifted.shape[1])), constant_values=NO_NODE))
        owners.append(np.where(graph.owner == NO_NODE, NO_NODE, graph.owner + protocols))
        nodes = nodes + len(graph.owner)
        protocols = protocols + (int(graph.owner.max()) + 1)
    return Graph(
        inputs=xp.concatenate(inputs).astype(xp.int32),
        raw=xp.concatenate([graph.raw for graph in graphs]),
        odds=xp.concatenate([graph.odds for graph in graphs]),
        owner=np.concatenate(owners),
        share=xp.concatenate([graph.share for graph in graphs]),
        certain=np.concatenate([graph.certain for graph in graphs]),
    )


def addition_chain(copies: int, length: int) -> np.ndarray:
    """(length, 2): inputs of nodes in a row, of which the last takes `copies` outputs of one source.

    0 stands for the source and i for the i-th of the row. Each node doubles the one before or adds one more
    output, by the binary digits of `copies`, so that a code needs no more slots than a DEJMPS step.
    """
    rows: list[tuple[int, int]] = []
    first = length - chain_length(copies)
    latest = 0
    for digit in f"{copies:b}"[1:]:
        for other in (latest, 0)[: 1 + int(digit)]:
            rows.append((latest, other))
            latest = first + len(rows)
    return np.array([(NO_NODE, NO_NODE)] * first + rows, np.int32)


def chain_length(copies: int) -> int:
    return copies.bit_length() + copies.bit_count() - 2


def with_steps(graph: Graph, sources: Array, rows: Array, odds: Array, keep_protocols: bool) -> Graph:
    """`graph`, and a further protocol on each of the `sources`, whose `rows` are an `addition_chain`.

    A source may be the last node of an earlier row. Only a row's last node can fail, at the given `odds`.
    """
    count, length, _ = rows.shape
    before = len(graph.owner) - 1 + length * np.arange(count, dtype=np.int32)[:, None, None]
    inputs = xp.where(rows == 0, sources.astype(np.int32)[:, None, None], before + rows)
    last = np.tile(np.arange(length) == length - 1, count)
    steps = Graph(
        inputs=xp.where(rows == NO_NODE, NO_NODE, inputs).reshape(-1, 2),
        # A spare place holds a raw pair, since every node must cost something.
        raw=(rows[..., 0] == NO_NODE).ravel().astype(float),
        odds=xp.where(last, xp.repeat(odds, length), 0.0),
        owner=np.where(last, np.cumsum(last) - 1, NO_NODE),
        share=np.ones(len(last)),
        certain=~last,
    )
    if not keep_protocols:
        graph = graph._replace(owner=np.full_like(graph.owner, NO_NODE))
    return concatenate([graph, steps], renumber=False)


def when_nothing_fails(inputs: Array, raw: Array, odds: Array, count: Any = None) -> tuple[Array, Array]:
    """Each node's least cost, Σ raw over its tree; and -log Pr(that cost), which is Σ log(1 + o).

    `count` is that of `fold`.
    """
    own = xp.stack([raw, xp.log1p(odds)], axis=-1)
    least, hazard = fold(inputs, lambda k, parts: sum(parts, own[k]), xp.zeros(2), count).T
    return least, hazard


def log_mgfs(inputs: Array, raw: Array, odds: Array, s: Array, count: Any = None) -> Array:
    """(nodes, ...): log G = log P - log(1 - o (P - 1)) at z = e^s. It is infinite from the first pole on.

    `count` is that of `fold`.
    """
    raw, odds = xp.asarray(raw), xp.asarray(odds)

    def node(k: Array, parts: list[Array]) -> Array:
        attempt = raw[k] * s + sum(parts)
        retries = xp.where(odds[k] > 0, odds[k] * xp.expm1(attempt), 0.0)
        return attempt - xp.log1p(-xp.minimum(retries, 1.0))

    return fold(inputs, node, xp.zeros_like(s), count)


def retried_minus_one(attempt: Complex, odds: Array) -> Complex:
    """G - 1 = (1 + o) (P - 1) / (1 - o (P - 1)), from an `attempt`'s P - 1."""
    return attempt.scaled(1 + odds).over(Complex(1 - odds * attempt.real, -odds * attempt.imag))


def protocol_moments(graph: Graph) -> Moments:
    nodes = node_moments(graph)
    if _is_simple(graph):
        return nodes
    return mixed(nodes, lambda values: to_protocols(graph, values), lambda mean: to_nodes(graph, mean))


def node_moments(graph: Graph) -> Moments:
    raw, odds = xp.asarray(graph.raw), xp.asarray(graph.odds)
    zero = xp.zeros(())

    def node(k: Array, inputs: list[Moments]) -> Moments:
        attempt = Moments(*(sum(parts) for parts in zip(Moments(raw[k], zero, zero), *inputs, strict=True)))
        return retried(attempt, odds[k])

    return fold(graph.inputs, node, Moments(zero, zero, zero))


def to_nodes(graph: Graph, values: Array) -> Array:
    """Give each node the value of its protocol, and 0 to the nodes that only feed others."""
    if _is_simple(graph):
        return values
    return xp.where(graph.owner == NO_NODE, 0.0, values[graph.owner])


def node_weights(graph: Graph, weights: Array) -> Array:
    """The probability of each node, from those of the protocols."""
    return to_nodes(graph, weights) * graph.share


def to_protocols(graph: Graph, values: Array) -> Array:
    """Each protocol's mean of a value over the nodes that deliver it."""
    if _is_simple(graph):
        return values
    owned = np.flatnonzero(graph.owner != NO_NODE)
    count = int(graph.owner.max()) + 1
    return lax.segment_sum((graph.share * values)[owned], graph.owner[owned], count)


def _is_simple(graph: Graph) -> bool:
    return np.array_equal(graph.owner, np.arange(len(graph.owner)))
