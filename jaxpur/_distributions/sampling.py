"""Run a plan on a pool at random. This knows the protocols' steps, and nothing of generating functions.

Outputs are drawn in blocks, each known only by how often every node was chosen and how often it failed. The
block that empties the pool is then halved again and again. Each half is drawn given the totals of the whole,
so nothing is ever drawn afresh and the count has the law of a run that is made pair by pair.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import MAX_ENTRIES, Range, check_size
from jaxpur._core.pytree import choose
from jaxpur._distributions.footprint import sample_bytes
from jaxpur._distributions.shots import Shots, group_key
from jaxpur._distributions.timed_sampling import sample_timed
from jaxpur._distributions.variates import binomial, gamma
from jaxpur._menus.graph import Graph, node_weights, to_nodes
from jaxpur._menus.menu import is_timed, protocols, run_outputs
from jaxpur._numerics.loops import chunk_max
from jaxpur._plans.plan import Plan
from jaxpur._pool.arguments import check_finite_plan, pool_or_deadline
from jaxpur._runtime.arrays import Array, ArrayLike, namespace
from jaxpur._schedules.result import Schedule, counts_attempts
from jaxpur._solver.law import makes_outputs

_SEED = Range(0, 2**53 - 1, whole=True)
# Attempts beyond this many overrun any pool; the cap keeps the arithmetic finite.
_COUNTLESS = 1e100
# A binomial law with this chance for each trial differs from Poisson's by less than a rounding error.
_RARE = 2.0**-60


class Block(NamedTuple):
    """A run of consecutive outputs. The last axis of every field runs over shots."""

    chosen: Array  # (nodes, lanes) outputs that the node delivered.
    successes: Array  # (nodes, lanes) those, and the pairs that it made for later nodes.
    failures: Array  # (nodes, lanes)
    outputs: Array
    cost: Array


class Order(NamedTuple):
    """What a plan or a schedule asks of each node. Blocks are filled from the last node down."""

    chance: Array  # (nodes,) that it delivers an output which no later node has delivered.
    quota: Array | None  # (nodes,) for a schedule: the runs of its protocol and of all later ones.
    outputs: Array  # (nodes,) of one run.


class Shot(NamedTuple):
    """Where each shot stands."""

    key: Array
    made: Array
    left: Array  # Raw pairs.
    fresh: Array  # The size of the next block, until one overruns the pool; then 0.
    last: Block  # From then on, the outputs among which the pool runs out.


@public
def simulate(
    plan: Plan | Schedule,
    pool: ArrayLike | None = None,
    shots: int = 1000,
    seed: ArrayLike = 0,
    *,
    deadline: ArrayLike | None = None,
) -> Array:
    """The number of outputs made in each of many random runs, as int64 with shape `(..., shots)`.

    Each output's protocol is drawn from the weights, until the pool cannot finish one. That has the law of
    `production` and, for one protocol, of Algorithms 1 and 2 of Barber and Pirandola (2025). A schedule makes
    its runs in a random order, or in the menu's if that is timed.

    Args:
        plan: A plan or a schedule of batch shape `(...)`. Its elements are sampled independently.
        pool, deadline: The raw pairs or, on a timed menu, the seconds allowed, which broadcast with the plan.
            A schedule's own is the default. On a timed menu, over 2e8 raw pairs in all are refused.
        shots: The number of runs, which is one number for the whole batch.
        seed: A whole number below 2^53. The same call gives the same shots.

    >>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
    >>> made = jp.simulate(plan, pool=1e9, shots=100)
    >>> print(made.shape, (made.mean() / 1e9).round(4))
    (100,) 0.1935
    """
    fixed_runs = isinstance(plan, Schedule)
    if not isinstance(plan, Schedule):
        check_finite_plan(plan)
    if isinstance(plan, Schedule) and pool is None and deadline is None:
        limit, in_time = namespace(plan.pool).maximum(plan.pool, 0) * 1.0, counts_attempts(plan)
    else:
        (limit,), in_time = pool_or_deadline(plan.menu, pool, deadline).values(), deadline is not None
    seed, shots = _SEED.check("seed", seed), check_size("shots", shots, 0, MAX_ENTRIES)
    if is_timed(plan.menu):
        amounts = plan.runs * 1.0 if isinstance(plan, Schedule) else plan.weights
        return sample_timed(
            plan.menu, amounts, limit, shots, seed, fixed_runs=fixed_runs, in_time=in_time
        ).made
    arguments = {"plan": plan, "pool": limit, "seed": seed}
    grouping = Shots.of(arguments, shots)
    return grouping.draw(_simulate, arguments, sample_bytes(plan, grouping))


def _order_of(plan: Plan | Schedule, graph: Graph) -> Order:
    if isinstance(plan, Plan):
        weight = jnp.where(makes_outputs(plan), node_weights(graph, plan.weights), 0.0)
        chance = jnp.where(weight > 0, jnp.minimum(weight / jnp.cumsum(weight), 1.0), 0.0)
        first = (np.arange(len(weight)) == jnp.argmax(weight > 0)) & (weight > 0)
        return Order(jnp.where(first, 1.0, chance), None, jnp.ones(len(weight)))

    def add_share(earlier: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        """A cost table's nodes lie side by side."""
        total = jnp.where(node[0], earlier, 0.0) + node[1]
        return total, total

    counts, share = plan.runs.astype(float), jnp.asarray(graph.share)
    totals = jax.lax.scan(add_share, jnp.zeros(()), (np.diff(graph.owner, prepend=-2) == 0, share))[1]
    chance = jnp.where((to_nodes(graph, counts) > 0) & (share > 0), share / totals, 0.0)
    quota = to_nodes(graph, jnp.cumsum(counts[::-1])[::-1])
    return Order(
        jnp.where(share == totals, jnp.sign(chance), chance),
        quota,
        to_nodes(graph, jnp.asarray(run_outputs(plan.menu))),
    )


def _simulate(
    plan: Plan | Schedule, pool: Array, seed: Array, element: Array, group: Array, *, lanes: int
) -> Array:
    plan, pool, seed = jax.lax.stop_gradient((plan, pool, seed))
    graph = protocols(plan.menu).graph
    order = _order_of(plan, graph)
    works = (order.chance > 0).any() & ~jnp.isnan(pool + seed)

    def step(shot: Shot) -> Shot:
        key, block_key = jax.random.split(shot.key)
        first = _next_block(block_key, graph, order, shot.fresh, shot.last)
        fits = first.cost <= shot.left
        rest = jax.tree.map(jnp.subtract, shot.last, first)
        last = choose(fits, choose(shot.fresh > 0, empty, rest), first)
        return Shot(
            key,
            made=shot.made + jnp.where(fits, order.outputs @ first.chosen, 0.0),
            left=jnp.where(fits, shot.left - first.cost, shot.left),
            fresh=jnp.where(fits & (order.quota is None), 16 * shot.fresh, 0.0),
            # A lone output that overruns the pool ends the run.
            last=choose(last.outputs > 1, last, empty),
        )

    def going(shot: Shot) -> Array:
        return chunk_max(jnp.any(shot.fresh + shot.last.outputs > 0))

    empty = _empty_block(len(order.chance), lanes)
    # Twice the expected outputs, so that the first block nearly always overruns the pool.
    most = jnp.ceil(2 * pool * plan.rate) + 8 if isinstance(plan, Plan) else plan.runs.sum().astype(float)
    fresh = jnp.full(lanes, jnp.where(works, most, 0.0))
    start = Shot(group_key(seed, element, group), jnp.zeros(lanes), jnp.full(lanes, pool), fresh, empty)
    return jax.lax.while_loop(going, step, start).made.astype(jnp.int64)


def _next_block(key: Array, graph: Graph, order: Order, fresh: Array, whole: Block) -> Block:
    """A block of `fresh` new outputs or, where that is 0, the first half of `whole`.

    It is filled from the last node down: every attempt at a node calls for a success of each input.
    """
    inputs, raw, odds = jnp.asarray(graph.inputs), jnp.asarray(graph.raw), jnp.minimum(graph.odds, _COUNTLESS)
    chance = order.chance
    top = chunk_max(jnp.max(jnp.where(chance > 0, jnp.arange(len(chance)), -1)))
    is_new = fresh > 0

    def visit(step: Array, block: Block) -> Block:
        node = top - step
        keys = jax.random.split(jax.random.fold_in(key, node), 3)
        # Outputs are exchangeable, so a coin toss for each may say which half of a block it is in.
        wanted = fresh if order.quota is None else order.quota[node]
        candidates = jnp.where(is_new, wanted - block.outputs, whole.chosen[node]) * jnp.sign(chance[node])
        chosen = _if_any(
            candidates, lambda: binomial(keys[0], candidates, jnp.where(is_new, chance[node], 0.5))
        )
        successes = jnp.minimum(block.successes[node] + chosen, _COUNTLESS)

        def draw_failures() -> Array:
            # Failures fall as a Poisson process over an exponential time for each success.
            at_stake = jnp.where(is_new, odds[node], whole.failures[node]) > 0
            halves = jnp.stack([successes, whole.successes[node] - successes])
            early, late = gamma(keys[1], jnp.where(at_stake[None], halves, 0.0))
            trials = jnp.where(is_new, jnp.round(odds[node] * early / _RARE), whole.failures[node])
            share = jnp.where(early > 0, early / (early + late), 0.0)
            return binomial(keys[2], trials, jnp.where(is_new, _RARE, share))

        failures = _if_any(successes, draw_failures)
        attempts = successes + failures
        called = block.successes.at[node].set(successes)
        return Block(
            block.chosen.at[node].set(chosen),
            called.at[inputs[node]].add(attempts, wrap_negative_indices=False, mode="drop"),
            block.failures.at[node].set(failures),
            block.outputs + chosen,
            block.cost + raw[node] * attempts,
        )

    return jax.lax.fori_loop(0, top + 1, visit, _empty_block(len(chance), len(fresh)))


def _if_any(counts: Array, draw: Callable[[], Array]) -> Array:
    """Skip a draw that could give only zeros."""
    return jax.lax.cond(chunk_max(jnp.any(counts > 0)), draw, lambda: jnp.zeros_like(counts))


def _empty_block(nodes: int, lanes: int) -> Block:
    return Block(*jnp.zeros((3, nodes, lanes)), *jnp.zeros((2, lanes)))
