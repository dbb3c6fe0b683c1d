"""The closed form of `_menus/decay.py` on the table of `shifts.py`, and its adjoint.

A row holds V less the node's least cost, in units of the node's whole V(e^s). Points off the real axis are
kept as changes from that row, so that powers up to 1e12 keep their digits. XLA does not vectorise complex
numbers, so their two parts lie along an axis before G.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core import phases
from jaxpur._core.boundary import Array
from jaxpur._core.lanes import once
from jaxpur._core.phases import Complex
from jaxpur._menus.decay import beside, flip_weights, flipped_by, joint_inputs, shifts
from jaxpur._tails.logs import LARGEST_EXPONENT, PAST_POLE
from jaxpur._tails.question import TimedParameters
from jaxpur._tails.shifts import Place, Schema, fill, in_groups, own_rows, place_of

# Every row has the four Bell weights of V, then the rejected weight F of one try.
_REJECTED = 4
# A real row goes on: the logarithm of its unit, 1 - F, and the factors from the inputs' units to V's and F's.
LOG_UNIT, _DIVISOR, _TO_ACCEPTED, _TO_REJECTED = range(5, 9)
_REAL_ROW = 9


def _tried(schema: Schema, place: Place, joint: Array, parameters: TimedParameters | None = None) -> Array:
    """(5, ...): the accepted weights of one try and its rejected one, in the units of its inputs."""
    accepted, rejected, *_ = parameters or _of_node(schema, place)
    outcomes = jnp.concatenate([accepted, rejected[None]])
    outcomes = outcomes.reshape(5, len(joint), *[1] * (joint.ndim - 2), -1)
    node = place.node.astype(float)
    return once(
        sum(outcomes[:, index] * weight[None] for index, weight in enumerate(once(joint, node))), node
    )


def _of_node(schema: Schema, place: Place) -> TimedParameters:
    return jax.tree.map(lambda rows: rows[place.node], schema.nodes.parameters)


def _real_table(schema: Schema, table: Array, s: Array) -> Array:
    def row_at(place: Place, _: Array, table: Array) -> Array:
        nodes, k, slots = schema.nodes, place.node, len(place.input_starts)
        joint = joint_inputs(lambda *where: place.read(table, *where)[:4], slots)
        *accepted, rejected = tried = _tried(schema, place, joint)
        log_wait = -nodes.waits[k] * (place.shift[:, None] * nodes.parameters.decay[k]).sum(axis=0)
        log_inputs = sum(place.read(table, slot)[LOG_UNIT] for slot in range(slots))
        log_retry = jnp.minimum(log_wait + log_inputs + nodes.retries[k] * s, LARGEST_EXPONENT)
        # That of `until_accepted`, with a vectorised expm1.
        growth = rejected * phases.expm1(log_retry)
        divisor = 1 - sum(joint) + sum(accepted) - growth
        past = ~(divisor > 0) | (log_inputs > PAST_POLE / 2)
        divisor, retry = jnp.where(past, 1.0, divisor), jnp.where(past, 0.0, jnp.exp(log_retry))
        # A node's first row has no shift, and sets the unit for the others.
        norm = jnp.maximum(sum(accepted) / divisor, 1e-300)
        log_norm = -phases.log1p(-growth / jnp.maximum(sum(accepted), 1e-300), 1 / norm)
        log_unit = jnp.where(past, PAST_POLE, log_inputs + log_norm)
        log_unit = jnp.where(place.is_first, log_unit, table[place.start, LOG_UNIT])
        scale = jnp.where(place.is_first, 1 / norm, table[place.start, _TO_ACCEPTED] * jnp.exp(log_wait))
        rest = jnp.stack([rejected * retry, log_unit, divisor, scale, retry])
        return jnp.concatenate([tried[:4] * (scale / divisor), rest])

    return fill(schema, table, jnp.zeros(table.shape[1:]).at[0].set(1), row_at)


def real_table(schema: Schema, s: Array) -> Array:
    """(rows, 9, 1) at one s."""
    return _real_table(schema, jnp.zeros((schema.rows, _REAL_ROW, 1, len(s))), s[None])


def real_values(schema: Schema, s: Array) -> Array:
    """(T, 9, points): each node's own row."""

    def work(table: Array, s: Array) -> tuple[Array, Array]:
        table = _real_table(schema, table, s)
        return table, own_rows(schema, table)

    return in_groups(schema, work, lambda size: jnp.zeros((schema.rows, _REAL_ROW, size, s.shape[-1])), s)[1]


class Tilt(NamedTuple):
    schema: Schema
    s: Array
    table: Array  # (rows, 9, 1)


def _pair(parts: Array) -> Complex:
    return Complex(parts[..., 0, :, :], parts[..., 1, :, :])


def _parts(number: Complex) -> Array:
    return jnp.stack(number, axis=-3)


def _plus_real(parts: Array, real: Array) -> Array:
    return parts + real[:, None] * np.array([1.0, 0.0])[:, None, None]


def _sum_beside(kept: Sequence[Array], later: Sequence[Sequence[Array]]) -> Array:
    """Σ_t `beside(kept[t], [terms[t] for terms in later])`, for real kept pairs and complex later ones."""
    return sum(beside(one[:, None], [terms[t] for terms in later]) for t, one in enumerate(kept))


def _and_times_i(parts: Array) -> tuple[Array, Array]:
    return parts, parts[:, ::-1] * np.array([-1.0, 1.0])[:, None, None]


class _Moved(NamedTuple):
    """Weights on the real axis, how they change away from it, and perhaps a bound on their moduli."""

    real: Array
    change: Array
    bound: Array | None


def _moved_beside(kept: Any, later: Sequence[Any]) -> Any:
    """The product rule for changes: δ(A B) = δA (B + δB) + A δB."""
    real, _, bounds = zip(*later, strict=True)
    terms = [(*_and_times_i(_plus_real(one.change, one.real)), one.change) for one in later]
    joint = _Moved(beside(kept.real, real), _sum_beside((*_pair(kept.change), kept.real), terms), None)
    if kept.bound is None:
        return joint
    # Each error's weight is at most its own at θ = 0, and at most the sum of the moduli of its terms.
    whole, x_shifted, z_shifted = bounds
    most = (whole + 2 * x_shifted + z_shifted) / 4
    at_zero = flip_weights(real[0], real[0] - real[1], real[0] - real[2])
    none, x, z = map(jnp.minimum, map(jnp.abs, at_zero), (most, (whole + z_shifted) / 4, most))
    return joint._replace(bound=flipped_by(kept.bound[:, None], (none, x, z)).reshape(-1, *whole.shape[1:]))


def _over(numerator: Complex, divisor: Complex) -> Complex:
    square = jnp.maximum(divisor.real**2 + divisor.imag**2, 1e-300)
    return numerator.times(Complex(divisor.real / square, -divisor.imag / square))


def _moved_tables(
    tilt: Tilt, tables: tuple[Array, Any], steps: Complex, arcs: tuple[Array, Array] | None = None
) -> tuple[Array, Any]:
    """The changes, where the (T, G) `steps` are each node's z^retries / e^(s retries) - 1.

    With `arcs`, the slopes of F and the half widths, also bounds on the moduli over those arcs.
    """
    schema = tilt.schema

    def row_at(place: Place, row: Array, tables: tuple[Array, Any]) -> tuple[Array, Any]:
        def value(*where: Any) -> Any:
            real, change, bound = (
                t if t is None else place.read(t, *where)[:4] for t in (tilt.table, *tables)
            )
            return _Moved(real, change, bound)

        joint: Any = joint_inputs(value, len(place.input_starts), _moved_beside)
        own, step = tilt.table[row], Complex(steps.real[place.node], steps.imag[place.node])
        tried = _tried(schema, place, joint.change)
        rejected = _pair(tried[_REJECTED]).scaled(own[_TO_REJECTED])
        rejected = rejected.plus(step.times(Complex(own[_REJECTED] + rejected.real, rejected.imag)))
        # δV = (δS + V δF) / (1 - F - δF)
        divisor = Complex(own[_DIVISOR] - rejected.real, -rejected.imag)
        change = _over(_pair(tried[:4]).scaled(own[_TO_ACCEPTED]).plus(rejected.scaled(own[:4])), divisor)
        changes = jnp.concatenate([_parts(change), _parts(rejected)[None]])
        if arcs is None:
            return changes, None
        most = _tried(schema, place, joint.bound)
        least_divisor = jnp.maximum(
            own[_DIVISOR] + jnp.maximum(own[_REJECTED] - own[_TO_REJECTED] * most[_REJECTED], 0.0),
            jnp.sqrt(divisor.real**2 + divisor.imag**2) - arcs[0][row] * arcs[1],
        )
        return changes, most[:4] * (own[_TO_ACCEPTED] / least_divisor)

    empty = jnp.zeros(tables[0].shape[1:])
    return fill(schema, tables, (empty, arcs and empty[:4, 0].at[0].set(1)), row_at)


def _room(tilt: Tilt, size: int) -> Array:
    return jnp.zeros((tilt.schema.rows, 5, 2, size, len(tilt.s)))


def change_table(tilt: Tilt, steps: Complex) -> tuple[Complex, Complex]:
    """(T, 4, G): the change in each node's own weights; and (rows, G) that in every F."""
    table = _moved_tables(tilt, (_room(tilt, steps.real.shape[1]), None), steps)[0]
    return _pair(own_rows(tilt.schema, table)[:, :4]), _pair(table[:, _REJECTED])


def changes(tilt: Tilt, steps: Complex) -> Complex:
    """(T, 4, A): the first of those, at many points."""

    def work(table: Array, steps: Complex) -> tuple[Array, Array]:
        table = _moved_tables(tilt, (table, None), steps)[0]
        return table, own_rows(tilt.schema, table)[:, :4]

    return _pair(in_groups(tilt.schema, work, lambda size: _room(tilt, size), steps)[1])


def changes_and_bounds(
    tilt: Tilt, steps: Complex, slopes: Array, half_widths: Array
) -> tuple[Complex, Array]:
    """The same at the middles of arcs, and bounds on the weights' moduli over them.

    `slopes` (rows,) are those of F in s, which no slope in θ exceeds.
    """

    def work(tables: tuple[Array, Array], points: tuple[Complex, Array]) -> tuple[Any, Any]:
        tables = _moved_tables(tilt, tables, points[0], (slopes, points[1]))
        return tables, tuple(own_rows(tilt.schema, table)[:, :4] for table in tables)

    def room(size: int) -> tuple[Array, Array]:
        return _room(tilt, size), _room(tilt, size)[:, :4, 0]

    moved, bounds = in_groups(tilt.schema, work, room, (steps, half_widths))[1]
    return _pair(moved), bounds


def _complex_beside(kept: Array, later: Sequence[Array]) -> Array:
    return _sum_beside(_pair(kept), [_and_times_i(one) for one in later])


def pull_back(tilt: Tilt, steps: Complex, cotangents: Complex) -> TimedParameters:
    """The gradient of Σ Re(`cotangents` × each node's own weights), for (T, 4, A) cotangents.

    The cotangents of the two parts of a number are those of the conjugate of its own.
    """
    schema, lanes = tilt.schema, np.arange(len(tilt.s))
    starts, last, slots = schema.starts, schema.counts[:, 0].sum(), schema.nodes.inputs.shape[1]
    sources = [(slot, (a, b)) for slot in range(slots) for a, b in shifts(slot).T.tolist()]

    def work(
        state: tuple[Array, Array, TimedParameters], points: tuple[Complex, Complex]
    ) -> tuple[Any, None]:
        steps, own_cotangents = points[0], _parts(Complex(points[1].real, -points[1].imag))
        moved = _moved_tables(tilt, (state[0], None), steps)[0]

        def step(
            back: Array, state: tuple[Array, Array, TimedParameters]
        ) -> tuple[Array, Array, TimedParameters]:
            (table, owed, gradient), row = state, last - back
            place = place_of(schema, starts, row)
            k, own, change = place.node, tilt.table[row], moved[row]
            # V = S / (1 - F), where S and F both carry the wait's factor.
            cotangent = _pair(owed + jnp.where(place.is_first, own_cotangents[k], 0.0))
            of_accepted = _over(
                cotangent, Complex(own[_DIVISOR] - change[_REJECTED, 0], change[_REJECTED, 1])
            )
            weighted = of_accepted.times(Complex(own[:4] + change[:4, 0], -change[:4, 1]))
            of_rejected = Complex(sum(weighted.real), sum(weighted.imag))
            retry = Complex(1 + steps.real[k], -steps.imag[k]).scaled(own[_TO_REJECTED])
            of_try = [_parts(of_accepted.scaled(own[_TO_ACCEPTED])), _parts(of_rejected.times(retry))[None]]

            def tried(parameters: TimedParameters, inputs: list[Array]) -> Array:
                joint = joint_inputs(lambda *where: inputs[sources.index(where)], slots, _complex_beside)
                return _tried(schema, place, joint, parameters)

            inputs = [
                _plus_real(place.read(moved, *at)[:4], place.read(tilt.table, *at)[:4]) for at in sources
            ]
            of_node, of_inputs = jax.vjp(tried, _of_node(schema, place), inputs)[1](jnp.concatenate(of_try))
            # The cotangents of log S and of log F add up to that of F itself.
            of_log_wait = of_rejected.real.sum(axis=0)
            of_node = of_node._replace(decay=-schema.nodes.waits[k] * place.shift[:, None] * of_log_wait)
            for at, part in zip(sources, of_inputs, strict=True):
                table = table.at[place.input_rows(*at), ..., lanes].add(
                    jnp.moveaxis(part, -1, 0), mode="drop"
                )
            gradient = jax.tree.map(lambda rows, part: rows.at[k].add(part), gradient, of_node)
            # A row is cleared once it is read, ready for the next points.
            table = table.at[row].set(0)
            return table, table[row - 1], gradient

        table, _, gradient = jax.lax.fori_loop(
            0, last, step, (state[1], jnp.zeros_like(state[1][0]), state[2])
        )
        return (moved, table, gradient), None

    def room(size: int) -> tuple[Array, Array, TimedParameters]:
        zeros = jax.tree.map(jnp.zeros_like, schema.nodes.parameters)
        return _room(tilt, size), _room(tilt, size)[:, :4], zeros

    return in_groups(schema, work, room, (steps, cotangents))[0][2]
