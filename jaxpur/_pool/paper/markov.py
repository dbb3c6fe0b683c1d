"""The paper's Markov chain, in which each step takes one raw pair from the pool.

Unroll a protocol into the tree of all the attempts that one output needs if none fails. Its leaves, in
the order of use, are the stages of the chain: 2^k for k DEJMPS rounds. The pair taken at a stage may complete
some attempts, innermost first. One that fails sends the chain back to its own first stage; if none does, the
chain moves on a stage, or makes an output and draws the next protocol. All terms are positive, so even the
smallest probabilities keep their relative accuracy.
"""

from typing import NamedTuple

import numpy as np

from jaxpur._core.checks import at_index, first_index
from jaxpur._menus.graph import Graph, node_weights, to_protocols
from jaxpur._menus.menu import is_timed, protocols
from jaxpur._numerics.nodes import NO_NODE, fold
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array, is_traced
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._runtime.batching import map_batch
from jaxpur._solver.law import makes_outputs

_LARGEST_POOL = 100_000
_MOST_STAGES = 2**14
# Limits on outputs × stages, and on that times the pool.
_MOST_STATES = 2**22
_MOST_WORK = 1e10
# A smaller chain takes the room of one with this many stages.
_FEWEST_STAGES = 8


class Chain(NamedTuple):
    """The making of one output. A protocol that needs more raw pairs than the pool holds has no stages."""

    entry: Array  # (stages,) the probability of starting there.
    advance: Array  # (stages,) of moving on to the next stage.
    setback: Array  # (setbacks,) of each way to fail,
    source: Array  # (setbacks,) the stage where that happens,
    target: Array  # (setbacks,) and the stage that it leads back to.
    exit_stage: Array  # (nodes,) the last stage of each node that delivers outputs,
    exit: Array  # (nodes,) and the probability of an output there.


class Demand(NamedTuple):
    """What each element of a concrete batch asks of the chain. One with a trivial answer asks for nothing."""

    outputs: Array
    pool: Array
    stages: Array
    setbacks: Array

    def room(self) -> dict[str, int]:
        """Static sizes for `build_chain` that serve the whole batch."""
        return {
            "stages": room_for(self.stages, _FEWEST_STAGES),
            "setbacks": room_for(self.setbacks, _FEWEST_STAGES),
        }


def markov_joint_success(plan: Plan, outputs: Array, pool: Array) -> Array:
    """Pr(X_M = k, Y_M = 1), from a chain whose state is the outputs made and the stage of the next."""
    demand = checked_demand("markov", plan, outputs, pool, _LARGEST_POOL)
    # The largest element sets the size of the arrays for all of them.
    states = demand.outputs * demand.stages.max(initial=_FEWEST_STAGES)
    refuse_beyond("markov", "outputs × stages", states, _MOST_STATES)
    refuse_beyond("markov", "outputs × stages × pool", states.max(initial=0) * demand.pool, _MOST_WORK)
    arguments = {"plan": plan, "outputs": outputs, "pool": demand.pool}
    return map_batch(_run_chain, arguments, (1,), levels=room_for(demand.outputs, 16), **demand.room())


def _run_chain(plan: Plan, outputs: Array, pool: Array, *, levels: int, stages: int, setbacks: int) -> Array:
    graph = protocols(plan.menu).graph
    chain = build_chain(plan, graph, pool, stages, setbacks)
    made = xp.arange(levels)

    def take_pair(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, absorbed = carry
        state, finished = step(chain, state)
        # Output M absorbs the chain, in one state for each way to deliver it.
        starting = xp.where((made > 0) & (made < outputs), xp.roll(finished.sum(axis=0), 1), 0.0)
        return state + chain.entry[:, None] * starting, absorbed + finished[:, outputs.astype(int) - 1]

    start = chain.entry[:, None] * (made == 0), xp.zeros_like(chain.exit)
    _, absorbed = lax.fori_loop(0, pool.astype(int), take_pair, start)
    return xp.where(outputs == 0, plan.weights, by_protocol(graph, absorbed))


def step(chain: Chain, state: Array) -> tuple[Array, Array]:
    """Take one raw pair. Each column of `state` gives a column of the new state and of each node's output."""
    moved = xp.roll(chain.advance[:, None] * state, 1, axis=0)
    moved = at(moved)[chain.target].add(chain.setback[:, None] * state[chain.source])
    return moved, chain.exit[:, None] * state[chain.exit_stage]


def by_protocol(graph: Graph, values: Array) -> Array:
    """Sums over each protocol's nodes."""
    return to_protocols(graph._replace(share=xp.ones_like(graph.share)), values)


def build_chain(plan: Plan, graph: Graph, pool: Array, stages: int, setbacks: int) -> Chain:
    weight, leaves, _ = _unrolled(plan, graph, pool)
    inputs, odds = xp.asarray(graph.inputs), xp.asarray(graph.odds)
    lengths = xp.where(weight > 0, leaves, 0).astype(int)
    ends = xp.cumsum(lengths)
    # NO_NODE indexes the spare last entry.
    leaves = xp.pad(xp.minimum(leaves, stages).astype(int), (0, 1))
    stage = xp.arange(stages)
    root = xp.minimum(xp.searchsorted(ends, stage, side="right"), len(ends) - 1)

    def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """List the attempts of this depth that end at each stage, and step into the input that holds it."""
        node, first, passing, listed, setback, source, target = carry
        ending = (node != NO_NODE) & (stage == first + leaves[node] - 1)
        success = xp.where(ending, 1 / (1 + odds[node]), 1.0)
        # An attempt is reached only if those inside it, which are met later, succeed.
        setback = setback * success[source]
        fails = ending & (odds[node] > 0)
        place = xp.where(fails, listed + xp.cumsum(fails) - 1, setbacks)
        setback = at(setback)[place].set(1 / (1 + 1 / odds[node]), mode="drop")
        source, target = at(source)[place].set(stage, mode="drop"), at(target)[place].set(first, mode="drop")
        inner = xp.full_like(node, NO_NODE)
        for slot in inputs[node].T:
            seeking = (node != NO_NODE) & (inner == NO_NODE)
            holds = stage < first + leaves[slot]
            inner = xp.where(seeking & holds, slot, inner)
            first = xp.where(seeking & ~holds, first + leaves[slot], first)
        return inner, first, passing * success, listed + fails.sum(), setback, source, target

    used = stage < ends[-1]
    nowhere = xp.zeros(setbacks, int)
    first = (ends - lengths)[root]
    start = (
        xp.where(used, root, NO_NODE),
        first,
        used * 1.0,
        xp.zeros((), int),
        nowhere * 0.0,
        nowhere,
        nowhere,
    )
    _, _, passing, _, setback, source, target = lax.while_loop(
        lambda carry: (carry[0] != NO_NODE).any(), descend, start
    )
    return Chain(
        xp.where(used & (stage == first), weight[root], 0.0),
        xp.where(stage == ends[root] - 1, 0.0, passing),
        setback,
        source,
        target,
        exit_stage=ends - 1,
        exit=xp.where(weight > 0, passing[ends - 1], 0.0),
    )


def _unrolled(plan: Plan, graph: Graph, pool: Array) -> tuple[Array, Array, Array]:
    """For each node: its weight if the pool can finish it, and its tree's leaves and fallible attempts."""
    own = xp.stack([graph.raw, graph.odds > 0], axis=-1)
    leaves, attempts = fold(graph.inputs, lambda k, inputs: sum(inputs, own[k]), xp.zeros(2)).T
    weight = node_weights(graph, plan.weights)
    return xp.where(makes_outputs(plan) & (leaves <= pool), weight, 0.0), leaves, attempts


def checked_demand(method: str, plan: Plan, outputs: Array, pool: Array, most_pool: int) -> Demand:
    """Refuse what neither of the paper's methods can do."""
    if is_traced(plan, outputs, pool):
        raise ValueError(
            f'method="{method}" sizes its arrays by the values of its arguments, so it cannot run inside '
            'jit, vmap or grad; use method="auto"'
        )
    if is_timed(plan.menu):
        raise ValueError(
            f'method="{method}" is a chain that does not know how long pairs have waited, so it cannot take '
            'a menu with a timing; use method="auto"'
        )
    demand = map_batch(_demand, {"plan": plan, "outputs": outputs, "pool": pool})
    refuse_beyond(method, "the pool", demand.pool, most_pool)
    refuse_beyond(
        method, "the stages (the fewest raw pairs of each protocol, added up)", demand.stages, _MOST_STAGES
    )
    return demand


def _demand(plan: Plan, outputs: Array, pool: Array) -> Demand:
    pool = xp.where(makes_outputs(plan) & (outputs > 0) & (outputs <= pool), pool, 0.0)
    weight, leaves, attempts = _unrolled(plan, protocols(plan.menu).graph, pool)
    return Demand(
        xp.where(pool > 0, outputs, 0.0), pool, leaves.sum(where=weight > 0), attempts.sum(where=weight > 0)
    )


def refuse_beyond(method: str, what: str, values: Array, limit: float) -> None:
    values = np.asarray(values)
    if (beyond := values > limit).any():
        index = first_index(beyond)
        raise ValueError(
            f'method="{method}" is slow, and limits {what} to {limit:.6g}; '
            f'got {values[index]:.6g}{at_index(index)}. Use method="auto"'
        )


def room_for(counts: Array, least: int) -> int:
    """A power of two that holds the largest count, so that few sizes are ever compiled."""
    return 1 << (int(np.max(counts, initial=least)) - 1).bit_length()
