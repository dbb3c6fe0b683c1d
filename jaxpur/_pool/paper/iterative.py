"""The paper's iterative method: the cost of one output from the Markov chain, convolved once for each output.

The convolutions are direct sums of positive terms, so small probabilities keep their relative accuracy.
"""

from jaxpur._menus.graph import Graph
from jaxpur._menus.menu import protocols
from jaxpur._plans.plan import Plan
from jaxpur._pool.paper.markov import (
    Chain,
    build_chain,
    by_protocol,
    checked_demand,
    refuse_beyond,
    room_for,
    step,
)
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._runtime.batching import map_batch

_LARGEST_POOL = 30_000
# The limit on outputs × pool².
_MOST_WORK = 5e11
# Convolutions run as products of matrices with this many columns.
_WIDTH = 64


def iterative_joint_success(plan: Plan, outputs: Array, pool: Array) -> Array:
    """Pr(X_M = k, Y_M = 1) = p_k Σ_n Pr(M - 1 outputs cost n) Pr(protocol k costs at most N - n)."""
    demand = checked_demand("iterative", plan, outputs, pool, _LARGEST_POOL)
    # The largest pool sets the size of the arrays for all elements.
    work = demand.outputs * demand.pool * demand.pool.max(initial=0)
    refuse_beyond("iterative", "outputs × pool²", work, _MOST_WORK)
    arguments = {"plan": plan, "outputs": outputs, "pool": demand.pool}
    return map_batch(_iterate, arguments, (1,), size=room_for(demand.pool + 1, 512), **demand.room())


def _iterate(plan: Plan, outputs: Array, pool: Array, *, size: int, stages: int, setbacks: int) -> Array:
    graph = protocols(plan.menu).graph
    chain = build_chain(plan, graph, pool, stages, setbacks)
    pool = pool.astype(int)
    one = _one_output(chain, graph, pool, size)
    earlier = _convolution_power(one.sum(axis=1), xp.where(pool > 0, outputs - 1, 0).astype(int))
    left = pool - xp.arange(size)
    joint = xp.where(left >= 0, earlier, 0.0) @ xp.cumsum(one, axis=0)[xp.maximum(left, 0)]
    return xp.where(outputs == 0, plan.weights, joint)


def _one_output(chain: Chain, graph: Graph, pool: Array, size: int) -> Array:
    """Pr(one output costs n and comes from protocol k), for n up to the pool."""

    def take_pair(n: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, finished = step(chain, carry[0])
        return state, at(carry[1])[n].set(by_protocol(graph, finished[:, 0]))

    empty = xp.zeros((size, len(by_protocol(graph, chain.exit))))
    return lax.fori_loop(1, pool + 1, take_pair, (chain.entry[:, None], empty))[1]


def _convolution_power(law: Array, count: Array) -> Array:
    """The law of the sum of `count` costs. It is complete as far as `law` is."""
    rows = len(law) // _WIDTH
    column = xp.arange(_WIDTH)
    lag = _WIDTH * xp.arange(rows)[:, None, None] + column - column[:, None]
    # Matrix d carries a row of the running law to the row d further on.
    carriers = xp.where(lag >= 0, law[lag], 0.0)
    lags = xp.max(xp.where(carriers.any(axis=(1, 2)), xp.arange(rows) + 1, 0))

    def convolve(_: Array, running: Array) -> Array:
        padded = xp.pad(running, ((rows, 0), (0, 0)))

        def add_lag(d: Array, total: Array) -> Array:
            return total + lax.dynamic_slice_in_dim(padded, rows - d, rows) @ carriers[d]

        return lax.fori_loop(0, lags, add_lag, xp.zeros_like(running))

    return lax.fori_loop(0, count, convolve, at(xp.zeros((rows, _WIDTH)))[0, 0].set(1.0)).ravel()
