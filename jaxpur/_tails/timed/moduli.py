"""Bounds on the moduli of timed nodes' Bell weights over arcs of a contour.

The closed form has only positive terms, so it carries bounds on the inputs to the output. Retries damp
further wherever the divisor 1 - F R keeps away from its value at θ = 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpur._decay import on_contour
from jaxpur._decay.closed_form import Shift, beside, correlations, flip_weights, flipped_by, joint_inputs
from jaxpur._decay.shifts import Place, Schema, TimedParameters, each_node, fill, in_groups, read
from jaxpur._numerics.lanes import once
from jaxpur._numerics.perturbed import change_of, value_of
from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, xp

# What is found by subtraction is raised by this, so that it stays a bound.
_ROUNDING = 1e-15


class _Bounded(NamedTuple):
    real: Array  # Bell weights at θ = 0.
    bound: Array


def states_and_bounds(
    schema: Schema, s: Array, steps: Complex, slopes: Array, half_widths: Array
) -> tuple[Array, Array]:
    """(T, 4, arcs): each node's V at the middles of the arcs, and bounds on its moduli over them.

    `slopes` (rows,) are those of each divisor in s, which no slope in θ exceeds.
    """

    def work(
        reused: tuple[on_contour.Tables, Array], schema: Schema, by_lane: Any, points: Any
    ) -> tuple[Any, Any]:
        tables = on_contour.filled(reused[0], schema, by_lane[0][:, None], points[0])
        bounds = _bounds(reused[1], tables, schema, by_lane[1], points[1])
        return (tables, bounds), (tables.states[1:], at(bounds)[schema.starts].get(mode="clip"))

    def empty_tables(lanes: int, points: int) -> tuple[on_contour.Tables, Array]:
        bounds = at(xp.zeros((schema.rows, 4, lanes, points)))[0, 0].set(1)
        return on_contour.empty_tables(schema, 3, lanes, points), bounds

    return in_groups(schema, work, empty_tables, (s, slopes), (steps, half_widths))


def _bounds(
    bounds: Array, tables: on_contour.Tables, schema: Schema, slopes: Array, half_widths: Array
) -> Array:
    def add_node(place: Place, bounds: Array) -> Array:
        k, states = place.node, value_of(read(tables.states, place.inputs))
        parameters = TimedParameters(*(rows[k] for rows in schema.nodes.parameters))
        outcomes, units = on_contour.outcomes_of(parameters), on_contour.Units(*tables.units[k + 1])

        def row_at(index: Array, bounds: Array) -> Array:
            shift, row = place.shift(index), place.start + index

            def bounded(slot: int, further: Shift) -> Any:
                rows = place.input_rows(slot, index, np.array(further)[:, None])
                deficit = value_of(read(tables.deficits, rows)[0])
                return _Bounded(once(states[slot] - correlations(deficit) / 4), read(bounds, rows)[0])

            joint: Any = joint_inputs(bounded, len(states), _bounded_beside)
            waited = xp.exp(-schema.nodes.waits[k] * (shift[:, None] * parameters.decay).sum(axis=0))
            most = once(on_contour.applied(outcomes, joint.bound) * waited[:, None])
            divisor, change = value_of(tables.divisors[row]), change_of(tables.divisors[row])
            least_divisor = xp.maximum(
                xp.maximum(divisor, 1 - _ROUNDING - units.retry * most[4]),
                xp.sqrt((divisor + change.real) ** 2 + change.imag**2) - slopes[row][:, None] * half_widths,
            )
            return most[:4] * (units.scale / least_divisor)

        return fill(place, bounds, bounds[place.start - 1], row_at, since=0)

    return each_node(schema, add_node, bounds)


def _bounded_beside(kept: Any, later: Sequence[Any]) -> Any:
    """Each error's weight is at most its own at θ = 0, and at most the sum of the moduli of its terms."""
    real, (whole, x_shifted, z_shifted) = zip(*later, strict=True)
    most = (whole + 2 * x_shifted + z_shifted) / 4
    at_zero = (
        xp.abs(weight) + _ROUNDING for weight in flip_weights(real[0], *(real[0] - r for r in real[1:]))
    )
    none, x, z = once(list(map(xp.minimum, at_zero, (most, (whole + z_shifted) / 4, most))))
    bound = flipped_by(kept.bound[:, None], (none, x, z))
    return _Bounded(beside(kept.real, real), bound.reshape(-1, *whole.shape[1:]))
