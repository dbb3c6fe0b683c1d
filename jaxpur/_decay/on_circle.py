"""The generating function of the raw pairs that a timed protocol uses. One instance at a time.

A try that takes many pairs keeps its first input waiting, so its cost and its failure are linked, and the
recursion of `_menus/graph.py` does not hold. That of `closed_form.py` does, with a factor z on each raw
pair's accepted weights. It fills a table with one row for each shift of each node that is needed.

A row holds V as four correlations, for which a wait is only a shift. The first of them is G. It also holds
1 - G, which has a recursion of its own so that it keeps its digits near z = 1.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._core.pytree import choose
from jaxpur._decay.closed_form import TimedGraph, joint_inputs, shift_count, shifts
from jaxpur._decay.means import on_correlations
from jaxpur._numerics.lanes import overwrite_row
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.nodes import NO_NODE, fold
from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp

# On the real axis G - 1 has an absolute error, so G is trusted only within this factor of 1.
_REAL_RANGE = 1e4


class Steps(NamedTuple):
    """As in `TimedGraph`, but the accepted map acts on correlations."""

    accepted: Array
    waits: Array
    decay: Array


class RowIndex(NamedTuple):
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
    row_numbers: Array  # From 1.
    row_index: RowIndex | None = None


def timed_cost(graph: TimedGraph, size: int, rows: int) -> TimedCost:
    """For costs below `size`, in a table of so many `rows`."""
    least = fold(graph.inputs, lambda _, inputs: xp.maximum(sum(inputs), 1.0), xp.zeros(()))
    steps = Steps(on_correlations(graph.accepted, graph.inputs.shape[1]), graph.waits, graph.decay)
    return TimedCost(steps, least < size, xp.arange(1, rows + 1))


def row_counts(inputs: Array, wanted: Array) -> Array:
    """(nodes,) for the `wanted` nodes. The input in slot i is needed i shifts further than its user."""
    nodes, slots = inputs.shape

    def pass_down(back: Array, max_shift: Array) -> Array:
        k = nodes - 1 - back
        return at(max_shift)[inputs[k]].max(xp.where(max_shift[k] >= 0, max_shift[k] + np.arange(slots), -1))

    # NO_NODE indexes the spare last entry.
    max_shift = lax.fori_loop(0, nodes, pass_down, xp.where(xp.append(wanted, False), 0, -1))
    return xp.asarray(shift_count(max_shift[:nodes]))


def _sources(slots: int) -> list[tuple[int, tuple[int, ...]]]:
    """The slots and shifts that `joint_inputs` reads."""
    return [(slot, tuple(shift)) for slot in range(slots) for shift in shifts(slot).T.tolist()]


def indexed(cost: TimedCost, inputs: Array, wanted: Array) -> TimedCost:
    counts, slots = row_counts(inputs, wanted & cost.fits), inputs.shape[1]
    ends = xp.cumsum(counts)
    own, used = xp.where(counts > 0, 1 + ends - counts, 0), cost.row_numbers <= ends[-1]
    node = xp.where(used, (ends[None] < cost.row_numbers[:, None]).sum(axis=1), 0)
    shift = xp.asarray(shifts(MAX_ROUNDS * (slots - 1)).T)[xp.where(used, cost.row_numbers - own[node], 0)]
    slot, further = map(np.array, zip(*_sources(slots), strict=True))
    source, there = inputs[node][:, slot], shift[:, None] + further[None]
    rows = own[source] + shift_count(there.sum(axis=-1) - 1) + there[..., 1]
    sources = xp.where(used[:, None] & (source != NO_NODE), rows, 0)
    return cost._replace(row_index=RowIndex(own, node, shift, sources, chunk_max(ends[-1])))


class _Row(NamedTuple):
    """V of one node at one shift, or the weights S with which one try at it is accepted."""

    correlations: Complex  # (4, points)
    missing: Complex  # (points,) 1 - G; or 1 - S - F, for a try that is rejected with the weight F.


def _part(values: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], values)


def _while_waiting(kept: Complex, later: Sequence[Complex]) -> Complex:
    """As `beside`: the correlations 1, YY, XX and ZZ meet the `later` pairs at y, λ_X y and λ_Z y."""
    axis = np.arange(4)[:, None, None]
    whole, by_x, by_z = _part(later, None)
    joint = _part(kept, np.s_[:, None]).times(choose(axis == 0, whole, choose(axis == 3, by_z, by_x)))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), joint)


def _fill(cost: TimedCost, output: Callable[[_Row, Array], _Row], points: int, reversible: bool) -> Complex:
    """(nodes, points): 1 - G at shift 0, or 1 without a row. `output(a try, is it raw)` makes a row."""
    assert cost.row_index is not None
    index, slots = cost.row_index, round(math.log(cost.steps.accepted.shape[-1], 4))
    places, zero = _sources(slots), xp.zeros(points)
    # An empty slot holds Φ+ and costs nothing.
    empty = _Row(Complex(xp.ones((4, points)), xp.zeros((4, points))), Complex(zero, zero))

    def row_from(inputs: dict[Any, _Row], step: Steps, shift: Array, is_raw: Array) -> _Row:
        joint = joint_inputs(lambda *where: inputs[where].correlations, slots, _while_waiting)
        log_wait = -step.waits * xp.sum(shift.astype(float) * step.decay)
        missing = Complex(zero - xp.expm1(log_wait), zero)
        for slot in range(slots):
            missing = missing.plus(
                Complex(1 - missing.real, -missing.imag).times(inputs[slot, (0, 0)].missing)
            )
        accepted = step.accepted * xp.exp(log_wait)
        return output(_Row(Complex(accepted @ joint.real, accepted @ joint.imag), missing), is_raw)

    def store(table: _Row, row: _Row, i: Array) -> _Row:
        return jax.tree.map(lambda rows, new: overwrite_row(rows, new, i), table, row)

    def add_row(i: Array, state: tuple[_Row, _Row]) -> tuple[_Row, _Row]:
        # Each row is stored a step late, so that XLA updates the table in place.
        table, sources = store(*state, i), index.sources[i]
        inputs = {place: _part(table, source) for place, source in zip(places, sources, strict=True)}
        given = inputs, _part(cost.steps, index.node[i]), index.shift[i], sources[0] == 0
        if not reversible:
            return table, row_from(*given)
        if_in_use = lax.checkpoint(
            lambda *given: lax.cond(i < index.count, row_from, lambda *_: empty, *given)
        )
        return table, if_in_use(*given)

    rows = len(cost.row_numbers)
    count = rows if reversible else index.count
    start = jax.tree.map(lambda leaf: xp.zeros((rows + 1, *leaf.shape)), empty), empty
    table, last = lax.fori_loop(0, count, add_row, start)
    missing = _part(store(table, last, count).missing, index.own)
    return Complex(xp.where(index.own[:, None] > 0, missing.real, 1.0), missing.imag)


def _retried(tried: _Row, is_raw: Array, z_minus_one: Complex) -> _Row:
    """V = S / (1 - F) and 1 - G = (1 - S - F) / (1 - F). A raw pair's V and G get a further factor z."""
    tries = Complex(1.0, 0.0).over(tried.missing.plus(_part(tried.correlations, 0)))
    counted = Complex(*(xp.where(is_raw, part, 0.0) for part in z_minus_one))
    missing, factor = tried.missing.times(tries), tries.times(Complex(1 + counted.real, counted.imag))
    return _Row(
        tried.correlations.times(_part(factor, None)),
        missing.plus(Complex(missing.real - 1, missing.imag).times(counted)),
    )


def generating_minus_one(cost: TimedCost, weight: Array, z_minus_one: Complex, reversible: bool) -> Complex:
    """G - 1 of a mix, inside the unit circle. Reverse mode can follow a `reversible` loop."""
    output = functools.partial(_retried, z_minus_one=z_minus_one)
    missing = _fill(cost, output, len(z_minus_one.real), reversible)
    return Complex(-weight @ missing.real, -weight @ missing.imag)


def log_generating_bound(cost: TimedCost, weight: Array, s: Array) -> Array:
    """log G(e^s) of a mix, for real s. Far from 0 it errs on the high side, as a Chernoff bound may."""

    def output(tried: _Row, is_raw: Array) -> _Row:
        row = _retried(tried, is_raw, Complex(xp.expm1(s), xp.zeros_like(s)))
        before_pole = (tried.missing.real + tried.correlations.real[0] > 0) & (
            row.missing.real > -_REAL_RANGE
        )
        # The nodes that take this one inherit the NaN.
        return row._replace(missing=row.missing.scaled(xp.where(before_pole, 1.0, xp.nan)))

    missing = xp.where(cost.fits[:, None] | (s < 0)[None], _fill(cost, output, len(s), False).real, xp.nan)
    minus_one = -xp.sum(xp.where(weight[:, None] > 0, weight[:, None] * missing, 0.0), axis=0)
    return xp.where(xp.isnan(minus_one), xp.inf, xp.log1p(xp.maximum(minus_one, 1 / _REAL_RANGE - 1)))


def any_step_fails(cost: TimedCost) -> Array:
    """(nodes,): the probability of a cost above the least. Attempts at a raw pair cost no pair."""
    zero = xp.zeros(1)

    def output(tried: _Row, is_raw: Array) -> _Row:
        first_try = tried._replace(missing=Complex(1 - tried.correlations.real[0], zero))
        return choose(is_raw, _retried(tried, is_raw, Complex(zero, zero)), first_try)

    return xp.clip(_fill(cost, output, 1, False).real[:, 0], 0.0, 1.0)
