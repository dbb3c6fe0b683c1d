"""The closed form of `_menus/decay.py` as a table, with one row for each shift of each node that is needed.

A row holds V less the node's least cost, in units of the node's whole V(e^s). Points off the real axis are
kept as differences from that row, so that powers up to 1e12 keep their digits. There are T nodes, and the
points of one pass lie along an axis G before the lanes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core import phases
from jaxpur._core.boundary import Array
from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._core.lanes import column
from jaxpur._menus.decay import Shift, beside, flip_weights, flipped_by, joint_inputs, shift_count, shifts
from jaxpur._tails.logs import LARGEST_EXPONENT, PAST_POLE
from jaxpur._tails.question import TimedNodes, TimedParameters

# A real row has the four Bell weights, then these two.
LOG_SCALE, _NORM = 4, 5
# A row of differences has this after the weights: the change in the rejected weight F.
_REJECTED = 4
# Points that are worked out together, in a table of up to so many rows.
_GROUP, _SHORT_TABLE = 4, 3000


class Schema(NamedTuple):
    """Where the rows lie. That is the same in every lane, so that one loop serves them all."""

    nodes: TimedNodes
    counts: Array  # (T,) rows of each node. Row 0 is an empty slot's.

    @property
    def starts(self) -> Array:
        counts = self.counts[:, 0]
        return 1 + jnp.cumsum(counts) - counts

    @property
    def farthest(self) -> int:
        count, slots, _ = self.nodes.inputs.shape
        return min(count - 1, MAX_ROUNDS) * (slots - 1)

    @property
    def rows(self) -> int:
        count, slots, _ = self.nodes.inputs.shape
        return 1 + sum(int(shift_count(min(above * (slots - 1), self.farthest))) for above in range(count))


def schema_of(nodes: TimedNodes, wanted: Array) -> Schema:
    """For the (T,) `wanted` nodes. The input in slot i is needed i shifts further than its user."""
    count, slots, _ = nodes.inputs.shape

    def pass_down(back: Array, reach: Array) -> Array:
        k = count - 1 - back
        needed = jnp.where((column(count)[..., None] == nodes.inputs[k]) & (reach[k] >= 0), 1, 0)
        return jnp.maximum(reach, (needed * (reach[k] + column(slots) + 1) - 1).max(axis=(1, 2)))

    reach = jax.lax.fori_loop(0, count, pass_down, jnp.where(wanted.any(axis=1), 0, -1))
    schema = Schema(nodes, jnp.zeros(wanted.shape, int))
    return schema._replace(counts=schema.counts + shift_count(jnp.minimum(reach, schema.farthest)[:, None]))


class _Place(NamedTuple):
    """A row's node and shift."""

    node: Array
    is_first: Array
    shift: Array  # (2,)
    input_starts: Array  # (slots,) 0 for an empty slot.

    def input_rows(self, slot: int, further: Shift) -> Array:
        total, b = self.shift.sum() + sum(further), self.shift[1] + further[1]
        start = self.input_starts[slot]
        return jnp.where(start > 0, start + total * (total + 1) // 2 + b, 0)

    def read(self, table: Array, slot: int, further: Shift = (0, 0)) -> Array:
        return jnp.take_along_axis(table, self.input_rows(slot, further)[None, None, None], 0, mode="clip")[0]


def _place(schema: Schema, starts: Array, row: Array) -> _Place:
    node = (starts + schema.counts[:, 0] <= row).sum()
    inputs, index = schema.nodes.inputs[node], row - starts[node]
    input_starts = jnp.where(inputs < 0, 0, starts.at[inputs].get(mode="clip"))
    return _Place(node, index == 0, jnp.asarray(shifts(schema.farthest))[:, index], input_starts)


def _fill(schema: Schema, tables: Any, empty: Any, row_at: Callable[[_Place, Array, Any, Any], Any]) -> Any:
    """Overwrite `tables` with `row_at(place, row, tables, the row before)`, after `empty` in row 0."""
    starts, last = schema.starts, schema.counts[:, 0].sum()

    def store(tables: Any, values: Any, row: Array) -> Any:
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, row, 0), tables, values
        )

    def step(row: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        # Each row is stored a step late, so that XLA updates the tables in place.
        tables = store(state[0], state[1], row - 1)
        return tables, row_at(_place(schema, starts, row), row, tables, state[1])

    tables, values = jax.lax.fori_loop(1, last + 1, step, (tables, empty))
    return store(tables, values, last)


def _in_groups(
    schema: Schema, work: Callable[[Any, Any], Any], room: Callable[[int], Any], points: Any
) -> Any:
    """`tables, results = work(tables, some points)`, on tables from `room(G)` that are reused."""
    count = jax.tree.leaves(points)[0].shape[-2]
    size = np.gcd(count, _GROUP if schema.rows < _SHORT_TABLE else 1)
    groups = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-2], -1, size, leaf.shape[-1]), -3, 0), points
    )
    tables, results = jax.lax.scan(work, room(size), groups)
    return tables, jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -3).reshape(*leaf.shape[1:-2], count, leaf.shape[-1]), results
    )


class _Try(NamedTuple):
    """One try at a node, in the units of its inputs."""

    accepted: Array  # (4, G)
    rejected: Array


def _tried(parameters: TimedParameters, joint: Array) -> _Try:
    """`parameters` are those of one node."""
    outcomes = jnp.concatenate([parameters.accepted, parameters.rejected[None]])[:, :, None]
    weights: Array = sum(outcomes[:, index] * weight[None] for index, weight in enumerate(joint))
    return _Try(weights[:4], weights[4])


def _of_node(schema: Schema, place: _Place) -> TimedParameters:
    return jax.tree.map(lambda rows: rows[place.node], schema.nodes.parameters)


def _log_wait(schema: Schema, place: _Place, parameters: TimedParameters) -> Array:
    """The shift's share of log y^waits."""
    return -schema.nodes.waits[place.node] * (place.shift[:, None] * parameters.decay).sum(axis=0)


class _Real(NamedTuple):
    """A row on the real axis, before it is scaled."""

    tried: _Try
    log_inputs: Array
    wait: Array
    retry: Array  # Takes the rejected weight to true units.
    divisor: Array
    past_pole: Array


def _real(schema: Schema, place: _Place, table: Array, joint: Array, s: Array) -> _Real:
    parameters, slots = _of_node(schema, place), len(place.input_starts)
    tried, log_wait = _tried(parameters, joint), _log_wait(schema, place, parameters)
    log_inputs = sum(place.read(table, slot)[LOG_SCALE] for slot in range(slots))
    log_retry = jnp.minimum(log_wait + log_inputs + schema.nodes.retries[place.node] * s, LARGEST_EXPONENT)
    # That of `until_accepted`, with a vectorised expm1.
    divisor = 1 - joint.sum(axis=0) + tried.accepted.sum(axis=0) - tried.rejected * phases.expm1(log_retry)
    past = ~(divisor > 0) | (log_inputs > PAST_POLE / 2)
    retry = jnp.where(past, 0.0, jnp.exp(log_retry))
    return _Real(tried, log_inputs, jnp.exp(log_wait), retry, jnp.where(past, 1.0, divisor), past)


def _real_table(schema: Schema, table: Array, s: Array) -> Array:
    def row_at(place: _Place, _: Array, table: Array, before: Array) -> Array:
        joint = joint_inputs(lambda *where: place.read(table, *where)[:4], len(place.input_starts))
        real = _real(schema, place, table, joint, s)
        value = real.tried.accepted * (real.wait / real.divisor)
        norm = jnp.where(place.is_first, jnp.maximum(value.sum(axis=0), 1e-300), before[_NORM])
        log_scale = jnp.where(real.past_pole, PAST_POLE, real.log_inputs + jnp.log(norm))
        log_scale = jnp.where(place.is_first, log_scale, before[LOG_SCALE])
        return jnp.concatenate([value / norm, log_scale[None], norm[None]])

    return _fill(schema, table, jnp.zeros(table.shape[1:]).at[0].set(1), row_at)


def real_table(schema: Schema, s: Array) -> Array:
    """(rows, 6, 1) at one s."""
    return _real_table(schema, jnp.zeros((schema.rows, 6, 1, len(s))), s[None])


def real_values(schema: Schema, s: Array) -> Array:
    """(T, 6, points): each node's own row."""

    def work(table: Array, s: Array) -> tuple[Array, Array]:
        table = _real_table(schema, table, s)
        return table, own_rows(schema, table)

    return _in_groups(schema, work, lambda size: jnp.zeros((schema.rows, 6, size, s.shape[-1])), s)[1]


def own_rows(schema: Schema, table: Array) -> Array:
    return table.at[schema.starts].get(mode="clip")


class Tilt(NamedTuple):
    schema: Schema
    s: Array
    table: Array  # (rows, 6, 1)


class _Moved(NamedTuple):
    """Weights on the real axis, how they change away from it, and perhaps a bound on their moduli."""

    real: Array
    change: Array
    bound: Array | None = None


def _moved_beside(kept: Any, later: Sequence[Any]) -> Any:
    real, changes, bounds = zip(*later, strict=True)
    moved = [weights + change for weights, change in zip(real, changes, strict=True)]
    joint = _Moved(beside(kept.real, real), beside(kept.change, moved) + beside(kept.real, changes))
    if kept.bound is None:
        return joint
    # Each error's weight is at most its own at θ = 0, and at most the sum of the moduli of its terms.
    whole, x_shifted, z_shifted = bounds
    most = (whole + 2 * x_shifted + z_shifted) / 4
    at_zero = flip_weights(real[0], real[0] - real[1], real[0] - real[2])
    none, x, z = map(jnp.minimum, map(jnp.abs, at_zero), (most, (whole + z_shifted) / 4, most))
    return joint._replace(bound=flipped_by(kept.bound[:, None], (none, x, z)).reshape(joint.change.shape))


def _quotient(numerator: Array, divisor: Array) -> Array:
    return numerator * (divisor.conj() * (1 / jnp.maximum(divisor.real**2 + divisor.imag**2, 1e-300)))


def _moved_tables(
    tilt: Tilt, tables: tuple[Array, Any], steps: Array, arcs: tuple[Array, Array] | None = None
) -> tuple[Array, Any]:
    """The changes, where `steps` (T, G) is each node's z^retries / e^(s retries) - 1.

    With `arcs`, the slopes of F and the half widths, also bounds on the moduli over those arcs.
    """
    schema = tilt.schema

    def row_at(place: _Place, row: Array, tables: tuple[Array, Any], _: Any) -> tuple[Array, Any]:
        def value(*where: Any) -> Any:
            return _Moved(
                *(
                    table if table is None else place.read(table, *where)[:4]
                    for table in (tilt.table, *tables)
                )
            )

        joint: Any = joint_inputs(value, len(place.input_starts), _moved_beside)
        real, own = _real(schema, place, tilt.table, joint.real, tilt.s[None]), tilt.table[row]
        change, step = _tried(_of_node(schema, place), joint.change), steps[place.node]
        rejected = real.retry * (change.rejected + step * (real.tried.rejected + change.rejected))
        scale, divisor = real.wait / own[_NORM], real.divisor - rejected
        weights = _quotient(scale * change.accepted + own[:4] * rejected, divisor)
        if arcs is None:
            return jnp.concatenate([weights, rejected[None]]), None
        most = _tried(_of_node(schema, place), joint.bound)
        least_divisor = jnp.maximum(
            real.divisor + real.retry * jnp.maximum(real.tried.rejected - most.rejected, 0.0),
            jnp.sqrt(divisor.real**2 + divisor.imag**2) - arcs[0][row] * arcs[1],
        )
        return jnp.concatenate([weights, rejected[None]]), most.accepted * (scale / least_divisor)

    empty = jnp.zeros(tables[0].shape[1:], complex)
    return _fill(schema, tables, (empty, arcs and empty[:4].real.at[0].set(1)), row_at)


def _room(tilt: Tilt, size: int) -> Array:
    return jnp.zeros((tilt.schema.rows, 5, size, len(tilt.s)), complex)


def change_table(tilt: Tilt, steps: Array) -> tuple[Array, Array]:
    """(T, 4, G): the change in each node's own weights; and (rows, G) that in every F."""
    table = _moved_tables(tilt, (_room(tilt, steps.shape[1]), None), steps)[0]
    return own_rows(tilt.schema, table)[:, :4], table[:, _REJECTED]


def changes(tilt: Tilt, steps: Array) -> Array:
    """(T, 4, A): the first of those, at many points."""

    def work(table: Array, steps: Array) -> tuple[Array, Array]:
        table = _moved_tables(tilt, (table, None), steps)[0]
        return table, own_rows(tilt.schema, table)[:, :4]

    return _in_groups(tilt.schema, work, lambda size: _room(tilt, size), steps)[1]


def changes_and_bounds(tilt: Tilt, steps: Array, slopes: Array, half_widths: Array) -> tuple[Array, Array]:
    """The same at the middles of arcs, and bounds on the weights' moduli over them.

    `slopes` (rows,) are those of F in s, which no slope in θ exceeds.
    """

    def work(tables: tuple[Array, Array], points: tuple[Array, Array]) -> tuple[Any, Any]:
        tables = _moved_tables(tilt, tables, points[0], (slopes, points[1]))
        return tables, tuple(own_rows(tilt.schema, table)[:, :4] for table in tables)

    def room(size: int) -> tuple[Array, Array]:
        return _room(tilt, size), _room(tilt, size)[:, :4].real

    return _in_groups(tilt.schema, work, room, (steps, half_widths))[1]


def pull_back(tilt: Tilt, steps: Array, cotangents: Array) -> TimedParameters:
    """The gradient of Σ Re(`cotangents` × each node's own weights), for (T, 4, A) cotangents."""
    schema, lanes = tilt.schema, np.arange(len(tilt.s))
    starts, last = schema.starts, schema.counts[:, 0].sum()
    slots = schema.nodes.inputs.shape[1]
    sources = [(slot, (a, b)) for slot in range(slots) for a, b in shifts(slot).T.tolist()]

    def work(state: tuple[Array, Array, TimedParameters], points: tuple[Array, Array]) -> tuple[Any, None]:
        steps, own_cotangents = points
        moved = _moved_tables(tilt, (state[0], None), steps)[0]

        def step(
            back: Array, state: tuple[Array, Array, TimedParameters]
        ) -> tuple[Array, Array, TimedParameters]:
            table, owed, gradient = state
            row = last - back
            place = _place(schema, starts, row)
            joint = joint_inputs(lambda *where: place.read(tilt.table, *where)[:4], slots)
            real = _real(schema, place, tilt.table, joint, tilt.s[None])
            # V = S / (1 - F), where S and F both carry the wait's factor.
            own = tilt.table[row]
            cotangent = owed + jnp.where(place.is_first, own_cotangents[place.node], 0.0)
            over_divisor = _quotient(cotangent, real.divisor - moved[row, _REJECTED])
            of_rejected = (over_divisor * (own[:4] + moved[row, :4])).sum(axis=0)
            of_try = _Try(
                over_divisor * (real.wait / own[_NORM]), of_rejected * real.retry * (1 + steps[place.node])
            )

            def tried(parameters: TimedParameters, inputs: list[Array]) -> _Try:
                return _tried(parameters, joint_inputs(lambda *where: inputs[sources.index(where)], slots))

            inputs = [place.read(tilt.table, *where)[:4] + place.read(moved, *where)[:4] for where in sources]
            of_node, of_inputs = jax.vjp(tried, _of_node(schema, place), inputs)[1](of_try)
            # The cotangents of log S and of log F add up to that of 1 - F.
            of_log_wait = of_rejected.real.sum(axis=0)
            of_node = of_node._replace(
                decay=-schema.nodes.waits[place.node] * place.shift[:, None] * of_log_wait
            )
            for where, part in zip(sources, of_inputs, strict=True):
                table = table.at[place.input_rows(*where), :, :, lanes].add(
                    jnp.moveaxis(part, -1, 0), mode="drop"
                )
            gradient = jax.tree.map(lambda rows, part: rows.at[place.node].add(part), gradient, of_node)
            # A row is cleared once it is read, ready for the next points.
            return table.at[row].set(0), table[row - 1], gradient

        table, _, gradient = jax.lax.fori_loop(
            0, last, step, (state[1], jnp.zeros_like(state[1][0]), state[2])
        )
        return (moved, table, gradient), None

    def room(size: int) -> tuple[Array, Array, TimedParameters]:
        return (
            _room(tilt, size),
            _room(tilt, size)[:, :4],
            jax.tree.map(jnp.zeros_like, schema.nodes.parameters),
        )

    return _in_groups(schema, work, room, (steps, cotangents))[0][2]
