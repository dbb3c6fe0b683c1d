"""The closed form at the points of a contour, and its adjoint.

The decay in a wait is V(y) - V(λy), which can be far smaller than V. So a node has its *state* V(y), as Bell
weights, and a row of `shifts.py` for each *deficit* V(y) - V(shift), as correlations. If one try is accepted
with the weights S and rejected with F, and these have the deficits s and f, then

    V = S / (1 - F R)    has the deficit    (s + V f R) / (1 - F R + f R),

where R = z^retries. Each V is less the node's least cost, and in units of its whole V(e^s). All are numbers
of `perturbed.py`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._decay.closed_form import CORRELATION_SHIFTS, SIGNS, correlations
from jaxpur._decay.shifts import Place, Schema, TimedParameters, each_node, fill, in_groups, read, store
from jaxpur._numerics import phases
from jaxpur._numerics.lanes import across, once
from jaxpur._numerics.logs import LARGEST_EXPONENT, PAST_POLE
from jaxpur._numerics.perturbed import constant, inverse, perturbed, times, value_of, with_value
from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp


class Tables(NamedTuple):
    """Row 0 of each is an empty slot's."""

    states: Array  # (T + 1, 4, parts)
    units: Array  # (T + 1, 4) as in `Units`.
    deficits: Array  # (rows, 4, parts)
    divisors: Array  # (rows, parts) 1 - F R + f R.


class Units(NamedTuple):
    """A node at the real point."""

    log_unit: Array  # log V(e^s)
    scale: Array  # From the unit of its inputs to its own.
    retry: Array  # R, with the unit of its inputs.
    divisor: Array


class _Try(NamedTuple):
    """What a node's rows share."""

    inputs: list[Array]  # (4, parts) the correlations of each.
    factors: Array  # (5, 4^slots) from their products to S and F.
    weights: Array  # (5, parts) S and F.
    decayed: Array  # (5, parts) what these lack of a try whose inputs do not decay.
    decay: Array  # (2,) in the wait that a try adds to its inputs'.


class _Node(NamedTuple):
    one_try: _Try
    state: Array
    retry: Array
    divisor: Array


def outcomes_of(parameters: TimedParameters) -> Array:
    """(5, 4^slots): from one node's joint Bell weights to S and F."""
    return xp.concatenate([parameters.accepted, parameters.rejected[None]])


def applied(matrix: Array, joint: Array) -> Array:
    """A product with each lane's own `matrix`. XLA vectorises a sum only if it is written out."""
    # A long sum compiles sooner in two stages.
    groups = 1 if len(joint) <= 16 else 8
    columns = matrix.reshape(len(matrix), -1, groups, *[1] * (joint.ndim - 3), matrix.shape[-1], 1)
    weights = once(joint).reshape(-1, groups, *joint.shape[1:])
    sums = functools.reduce(xp.add, (columns[:, index] * part[None] for index, part in enumerate(weights)))
    return sums[:, 0] if groups == 1 else across(xp.add, sums.swapaxes(0, 1))


def _outer(a: Array, b: Array) -> Array:
    """For an (n,) `a`, and a `b` that is (4,) or (n, 4)."""
    return times(a[:, None], b if b.ndim > a.ndim else b[None]).reshape(-1, *a.shape[1:])


def _joint_deficit(inputs: Sequence[Array], deficits: Sequence[Array]) -> Array:
    """(4^slots,): what A_i(y) B_j(λ_i y) C_k(λ_i λ_j y) at a shift lacks of A_i(y) B_j(y) C_k(y) at none."""
    whole, lost = inputs[0], deficits[0][0]
    for value, deficit in zip(inputs[1:], deficits[1:], strict=True):
        whole, lost = _outer(whole, value), _outer(lost, value) + _outer(whole - lost, deficit)
    return lost


def _rows_read(place: Place, index: Array | int) -> list[Array]:
    """For each slot, a row for every choice of one correlation from each earlier slot."""
    rows, further = [], np.zeros((2, 1), int)
    for slot in range(len(place.inputs)):
        rows.append(place.input_rows(slot, index, further))
        further = (further[:, :, None] + CORRELATION_SHIFTS[:, None]).reshape(2, -1)
    return rows


def _deficits_read(table: Array, place: Place, index: Array | int) -> list[Array]:
    return [read(table, rows) for rows in _rows_read(place, index)]


def _one_try(parameters: TimedParameters, wait: Array, states: Array, deficits: Sequence[Array]) -> _Try:
    outcomes, inputs = outcomes_of(parameters), [once(correlations(state)) for state in states]
    factors = functools.reduce(np.kron, [SIGNS / 4] * len(states)) @ outcomes
    decayed = once(applied(factors, _joint_deficit(inputs, deficits)))
    weights = once(applied(outcomes, functools.reduce(_outer, states)) - decayed)
    return _Try(inputs, factors, weights, decayed, wait * parameters.decay)


def _units(one_try: _Try, log_inputs: Array, log_retries: Array) -> Units:
    *accepted, rejected = value_of(one_try.weights)
    success = xp.maximum(sum(accepted), 1e-300)
    log_retry = xp.minimum(log_inputs + log_retries, LARGEST_EXPONENT)
    # Since S + F = 1, a tiny success keeps its digits.
    growth = rejected * phases.expm1(log_retry) / success
    past = ~(growth < 1) | (log_inputs > PAST_POLE / 2)
    return Units(
        log_unit=xp.where(past, PAST_POLE, log_inputs - phases.log1p(-growth, 1 - growth)),
        scale=xp.where(past, 1 / success, 1 - growth),
        retry=xp.where(past, 0.0, xp.exp(log_retry)),
        divisor=xp.where(past, 1.0, success * (1 - growth)),
    )


def _node(one_try: _Try, units: Units, rotation: Array) -> _Node:
    retry = units.retry * rotation
    failed = times(one_try.weights[4], retry)
    # The value of 1 - F R is in `units`, but its derivative is that of F R.
    fixed_divisor, fixed_failed = lax.stop_gradient((units.divisor, failed[0]))
    divisor = with_value(-failed, fixed_divisor - (failed[0] - fixed_failed))
    return _Node(one_try, times(units.scale * one_try.weights[:4], inverse(divisor)[None]), retry, divisor)


def _deficit(node: _Node, scale: Array, shift: Array, deficits: Sequence[Array]) -> tuple[Array, Array]:
    """A row of deficits, and its divisor."""
    one_try = node.one_try
    wait_deficit = -xp.expm1(-(shift[0] * one_try.decay[0] + shift[1] * one_try.decay[1]))[:, None]
    lost = applied(one_try.factors, _joint_deficit(one_try.inputs, deficits)) - one_try.decayed
    lost = once(lost + wait_deficit * (one_try.weights - lost))
    failed = once(times(lost[4], node.retry))
    numerator = once(scale * lost[:4] + times(node.state, failed[None]))
    divisor = node.divisor + failed
    return times(once(correlations(numerator)), inverse(divisor)[None]), divisor


def _of_node(schema: Schema, place: Place) -> tuple[TimedParameters, Array]:
    return jax.tree.map(lambda rows: rows[place.node], (schema.nodes.parameters, schema.nodes.waits))


def empty_tables(schema: Schema, parts: int, lanes: int, points: int) -> Tables:
    nodes, zero = len(schema.counts) + 1, xp.zeros((parts, lanes, points))
    states = zero + constant(np.eye(4)[0][:, None, None, None], parts)
    return Tables(
        xp.broadcast_to(states, (nodes, *states.shape)),
        xp.zeros((nodes, 4, lanes, points)),
        xp.zeros((schema.rows, 4, *zero.shape)),
        xp.zeros((schema.rows, *zero.shape)),
    )


def filled(tables: Tables, schema: Schema, s: Array, steps: Complex | None = None) -> Tables:
    """At e^s, and at the points z for which the (T,) `steps` are each node's (z / e^s)^retries - 1."""

    def add_node(place: Place, tables: Tables) -> Tables:
        k, states = place.node, read(tables.states, place.inputs)
        one_try = _one_try(*_of_node(schema, place), states, _deficits_read(tables.deficits, place, 0))
        log_inputs = sum(read(tables.units, place.inputs)[:, 0])
        units = once(_units(one_try, log_inputs, schema.nodes.retries[k][:, None] * s))
        node = _node(one_try, units, _rotation(steps, k))

        def row_at(index: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = place.shift(index)
            return _deficit(node, units.scale, shift, _deficits_read(rows[0], place, index))

        return Tables(
            store(tables.states, node.state, k + 1),
            store(tables.units, xp.stack(units), k + 1),
            *fill(place, tables[2:], (xp.zeros_like(node.state), node.divisor), row_at),
        )

    return each_node(schema, add_node, tables)


def _rotation(steps: Complex | None, k: Array) -> Array:
    return np.ones((1, 1, 1)) if steps is None else perturbed(1.0, steps.row(k))


def real_states(schema: Schema, s: Array) -> tuple[Array, Array]:
    """(T, 4, points): each node's V in its own unit; and (T, points) the logarithm of that unit."""

    def work(tables: Tables, schema: Schema, _: None, s: Array) -> tuple[Tables, Any]:
        tables = filled(tables, schema, s)
        return tables, (value_of(tables.states[1:]), tables.units[1:, 0])

    return in_groups(schema, work, functools.partial(empty_tables, schema, 1), None, s)


def perturbed_states(schema: Schema, s: Array, steps: Complex) -> tuple[Array, Array, Array]:
    """The same two with V as a perturbed number, and (rows, points) the imaginary part of each divisor."""

    def work(tables: Tables, schema: Schema, s: Array, steps: Complex) -> tuple[Tables, Any]:
        tables = filled(tables, schema, s[:, None], steps)
        return tables, (tables.states[1:], tables.units[1:, 0], tables.divisors[:, 2])

    return in_groups(schema, work, functools.partial(empty_tables, schema, 3), s, steps)


def pull_back(schema: Schema, s: Array, steps: Complex, cotangents: Complex) -> TimedParameters:
    """The gradient of Σ Re(`cotangents` × each node's V), for (T, 4, points) cotangents and fixed units."""

    def work(tables: Tables, schema: Schema, s: Array, points: tuple[Complex, Complex]) -> tuple[Tables, Any]:
        (steps, (real, imag)), lanes = points, np.arange(len(s))
        tables = filled(tables, schema, s[:, None], steps)

        def added(table: Array, rows: Sequence[Array], parts: Sequence[Array]) -> Array:
            by_lane = xp.moveaxis(xp.concatenate(parts), -2, 1)
            return at(table)[xp.concatenate(rows), :, :, lanes].add(by_lane, mode="drop")

        def take_node(place: Place, of_tables: tuple[Array, Array, TimedParameters]) -> Any:
            (of_states, of_deficits, gradient), k = of_tables, place.node
            (parameters, wait), units = _of_node(schema, place), Units(*tables.units[k + 1])

            def node_from(parameters: TimedParameters, states: Array, deficits: list[Array]) -> _Node:
                return _node(_one_try(parameters, wait, states, deficits), units, _rotation(steps, k))

            inputs = read(tables.states, place.inputs), _deficits_read(tables.deficits, place, 0)
            node, node_pull_back = lax.vjp(node_from, parameters, *inputs)

            def take_row(index: Array, state: tuple[_Node, Array, Array]) -> tuple[_Node, Array, Array]:
                (of_node, of_deficits, own), shift = state, place.shift(index)
                row_pull_back = lax.vjp(
                    lambda node, deficits: _deficit(node, units.scale, shift, deficits)[0],
                    node,
                    _deficits_read(tables.deficits, place, index),
                )[1]
                more, of_inputs = row_pull_back(own)
                of_deficits = added(of_deficits, _rows_read(place, index), of_inputs)
                # The next row is read a step early, so that XLA updates the table in place.
                return jax.tree.map(xp.add, of_node, more), of_deficits, of_deficits[place.start + index + 1]

            of_node = jax.tree.map(xp.zeros_like, node)._replace(state=of_states[k + 1])
            start = of_node, of_deficits, of_deficits[place.start + 1]
            of_node, of_deficits, _ = lax.fori_loop(1, place.count, take_row, start)
            of_parameters, of_inputs, of_first = node_pull_back(of_node)
            return (
                added(of_states, [place.inputs], [of_inputs]),
                added(of_deficits, _rows_read(place, 0), of_first),
                store(gradient, of_parameters, k),
            )

        of_states = xp.pad(xp.stack([real, real, -imag], axis=2), [(1, 0), *[(0, 0)] * 4])
        of_tables = (
            of_states,
            xp.zeros_like(tables.deficits),
            jax.tree.map(xp.zeros_like, schema.nodes.parameters),
        )
        gradient = each_node(schema, take_node, of_tables, backwards=True)[2]
        return tables, jax.tree.map(lambda leaf: leaf[..., None], gradient)

    gradients = in_groups(schema, work, functools.partial(empty_tables, schema, 3), s, (steps, cotangents))
    return jax.tree.map(lambda leaf: leaf.sum(axis=-2), gradients)
