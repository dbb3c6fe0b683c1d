"""The generating function of the raw pairs that a timed protocol uses. One instance at a time.

A try that takes many pairs keeps its first input waiting, so its cost and its failure are linked, and the
recursion of `_menus/graph.py` does not hold. That of `_menus/decay.py` does, with a factor z on each raw
pair's accepted weights. It fills a table with one row for each shift of each node that is needed. A row holds
the four Bell weights V and 1 - ΣV, which has a recursion of its own so that it keeps its digits near z = 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array
from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._core.loops import chunk_max
from jaxpur._menus.decay import TimedGraph, joint_inputs, shift_count, shifts
from jaxpur._menus.graph import NO_NODE, fold
from jaxpur._menus.menu import Menu
from jaxpur._menus.timed import Timed

_MISSING = 4
# On the real axis G - 1 has an absolute error, so G is trusted only within this factor of 1.
_REAL_RANGE = 1e4


class Steps(NamedTuple):
    """As in `TimedGraph`."""

    accepted: Array
    rejected: Array
    waits: Array
    decay: Array


class Layout(NamedTuple):
    """Where the rows lie. Row 0 is an empty slot's, and entry i of the next three describes row i + 1."""

    own: Array  # (nodes,) the row of each node's shift 0, or 0 if it has none.
    node: Array
    shift: Array  # (rows, 2)
    sources: Array  # The rows that it reads, in the order of `_sources`.
    count: Array  # Of the rows in use.


class TimedCost(NamedTuple):
    steps: Steps
    # (nodes,) false where even the least cost is beyond the result. Such a node is exact with G = 0.
    fits: Array
    room: Array  # The numbers of the table's rows, from 1.
    layout: Layout | None = None


def timed_cost(graph: TimedGraph, size: int, rows: int) -> TimedCost:
    """For costs below `size`, in a table that has room for `rows`."""
    least = fold(graph.inputs, lambda _, inputs: jnp.maximum(sum(inputs), 1.0), jnp.zeros(()))
    steps = Steps(graph.accepted, graph.rejected, graph.waits, graph.decay)
    return TimedCost(steps, least < size, jnp.arange(1, rows + 1))


def most_rows(menu: Menu, size: int) -> int:
    """The rows that any plan on a timed menu can need, known without looking at a value."""
    rows = 0
    for family in menu._families:
        assert isinstance(family, Timed)
        from_raw, depth = family.source.from_raw, family.count - 1
        further = 1 if from_raw is None else len(from_raw) - 1
        if from_raw is not None and all(from_raw[1:]):
            rows += depth + int(shift_count(further))
            continue
        if from_raw is not None:
            depth = min(depth, math.ceil(math.log(size, from_raw.count(False))))
        rows += sum(int(shift_count(above * further)) for above in range(depth + 1))
    return rows


def row_counts(inputs: Array, wanted: Array) -> Array:
    """(nodes,) for the `wanted` nodes. The input in slot i is needed i shifts further than its user."""
    nodes, slots = inputs.shape

    def pass_down(back: Array, reach: Array) -> Array:
        k = nodes - 1 - back
        return reach.at[inputs[k]].max(jnp.where(reach[k] >= 0, reach[k] + np.arange(slots), -1))

    # NO_NODE indexes the spare last entry.
    reach = jax.lax.fori_loop(0, nodes, pass_down, jnp.where(jnp.append(wanted, False), 0, -1))
    return jnp.asarray(shift_count(reach[:nodes]))


def _sources(slots: int) -> list[tuple[int, tuple[int, ...]]]:
    """The slots and shifts that `joint_inputs` reads."""
    return [(slot, tuple(shift)) for slot in range(slots) for shift in shifts(slot).T.tolist()]


def laid_out(cost: TimedCost, inputs: Array, wanted: Array) -> TimedCost:
    counts, slots = row_counts(inputs, wanted & cost.fits), inputs.shape[1]
    ends = jnp.cumsum(counts)
    own, used = jnp.where(counts > 0, 1 + ends - counts, 0), cost.room <= ends[-1]
    node = jnp.where(used, (ends < cost.room[:, None]).sum(axis=1), 0)
    shift = jnp.asarray(shifts(MAX_ROUNDS * (slots - 1)).T)[jnp.where(used, cost.room - own[node], 0)]
    slot, further = map(np.array, zip(*_sources(slots), strict=True))
    source, there = inputs[node][:, slot], shift[:, None] + further
    rows = own[source] + shift_count(there.sum(axis=-1) - 1) + there[..., 1]
    sources = jnp.where(used[:, None] & (source != NO_NODE), rows, 0)
    return cost._replace(layout=Layout(own, node, shift, sources, chunk_max(ends[-1])))


class _Try(NamedTuple):
    """One try at a node, with its wait."""

    accepted: Array  # (4, points) S
    rejected: Array  # F
    missing: Array  # 1 - S - F
    is_raw: Array


def _fill(cost: TimedCost, output: Callable[[_Try], Array], like: Array, reversible: bool) -> Array:
    """(nodes, points): 1 - ΣV at shift 0, where `output` makes a row from a try. It is 1 without a row."""
    assert cost.layout is not None
    layout, slots = cost.layout, round(math.log(cost.steps.rejected.shape[-1], 4))
    places = _sources(slots)
    empty = jnp.zeros((5, *like.shape), like.dtype).at[0].set(1)

    def row_from(inputs: Array, step: Steps, shift: Array, is_raw: Array) -> Array:
        joint = joint_inputs(lambda *where: inputs[places.index(where), :_MISSING], slots)
        log_wait = -step.waits * jnp.sum(shift * step.decay)
        missing = -jnp.expm1(log_wait).astype(like.dtype)
        for slot in range(slots):
            missing += (1 - missing) * inputs[places.index((slot, (0, 0))), _MISSING]
        outcomes = jnp.concatenate([step.accepted, step.rejected[None]]) * jnp.exp(log_wait)
        tried = outcomes.astype(like.dtype) @ joint
        return output(_Try(tried[:4], tried[4], missing, is_raw))

    def add_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each row is stored a step late, so that XLA updates the table in place.
        table = jax.lax.dynamic_update_index_in_dim(*state, i, 0)
        step = jax.tree.map(lambda rows: rows[layout.node[i]], cost.steps)
        given = table[layout.sources[i]], step, layout.shift[i], layout.sources[i, 0] == 0
        if not reversible:
            return table, row_from(*given)
        if_in_use = jax.checkpoint(
            lambda *given: jax.lax.cond(i < layout.count, row_from, lambda *_: empty, *given)
        )
        return table, if_in_use(*given)

    count = len(cost.room) if reversible else layout.count
    start = jnp.zeros((len(cost.room) + 1, *empty.shape), like.dtype), empty
    table = jax.lax.dynamic_update_index_in_dim(*jax.lax.fori_loop(0, count, add_row, start), count, 0)
    return jnp.where(layout.own[:, None] > 0, table[layout.own, _MISSING], 1.0)


def _until_accepted(tried: _Try, z_minus_one: Array) -> Array:
    """V = S / (1 - F), times z for a raw pair."""
    divisor = tried.missing + tried.accepted.sum(axis=0)
    tries = divisor.conj() * (1 / (divisor.real**2 + divisor.imag**2))
    counted, missing = jnp.where(tried.is_raw, z_minus_one, 0.0), tried.missing * tries
    return jnp.concatenate(
        [tried.accepted * (tries * (1 + counted))[None], (missing - (1 - missing) * counted)[None]]
    )


def generating_minus_one(cost: TimedCost, weight: Array, z_minus_one: Array, reversible: bool) -> Array:
    """G - 1 of a mix, inside the unit circle. Reverse mode can follow a `reversible` loop."""
    missing = _fill(cost, lambda tried: _until_accepted(tried, z_minus_one), z_minus_one, reversible)
    return -jnp.sum(weight[:, None] * missing, axis=0)


def log_generating_bound(cost: TimedCost, weight: Array, s: Array) -> Array:
    """log G(e^s) of a mix, for real s. Far from 0 it errs on the high side, as a Chernoff bound may."""

    def output(tried: _Try) -> Array:
        row = _until_accepted(tried, jnp.expm1(s))
        before_pole = (tried.missing + tried.accepted.sum(axis=0) > 0) & (row[_MISSING] > -_REAL_RANGE)
        return jnp.where(before_pole[None], row, jnp.nan)

    missing = jnp.where(cost.fits[:, None] | (s < 0)[None], _fill(cost, output, s, False), jnp.nan)
    minus_one = -jnp.sum(jnp.where(weight[:, None] > 0, weight[:, None] * missing, 0.0), axis=0)
    return jnp.where(jnp.isnan(minus_one), jnp.inf, jnp.log1p(jnp.maximum(minus_one, 1 / _REAL_RANGE - 1)))


def any_step_fails(cost: TimedCost) -> Array:
    """(nodes,): the probability of a cost above the least. Attempts at a raw pair cost no pair."""

    def output(tried: _Try) -> Array:
        first_try = jnp.concatenate([tried.accepted, (tried.missing + tried.rejected)[None]])
        return jnp.where(tried.is_raw, _until_accepted(tried, jnp.zeros(1)), first_try)

    return jnp.clip(_fill(cost, output, jnp.zeros(1), False)[:, 0], 0.0, 1.0)
