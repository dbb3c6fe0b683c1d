"""What a contour needs to know of outputs whose pairs decayed while they waited.

Waiting ties an output's error to its cost. So the engine's nodes 2k and 2k + 1 are timed node k's outputs
that are Φ+ and those that are not, each with a law of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxpur._decay import on_contour
from jaxpur._decay.shifts import Schema, TimedNodes, TimedParameters, schema_of
from jaxpur._numerics import phases
from jaxpur._numerics.lanes import once
from jaxpur._numerics.logs import PAST_POLE
from jaxpur._numerics.perturbed import change_of, value_of
from jaxpur._numerics.phases import Complex
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._tails.timed.moduli import states_and_bounds

# At this angle a change in φ is just its first two moments, as its imaginary and its real part.
_TINY_ANGLE = 1e-40


class TimedTilt(NamedTuple):
    schema: Schema
    s: Array
    masses: Array  # (N,) in the table's units.
    slopes: Array  # (rows,) of the divisors in s.


def _outputs(nodes: TimedNodes, weights: Array) -> Array:
    """(N, G) from each timed node's (T, 4, G) Bell weights."""
    good, bad = weights[:, 0], weights[:, 1] + weights[:, 2] + weights[:, 3]
    both = xp.where(nodes.correlated[:, None, None], xp.stack([good, bad], axis=1), (good + bad)[:, None])
    return both.reshape(-1, *both.shape[2:])


def _twice(values: Array) -> Array:
    return xp.repeat(values, 2, axis=0)


def _log_mgfs(nodes: TimedNodes, states: Array, log_units: Array) -> Array:
    """The whole law's logarithm, and the change in that of each kind of output's share."""

    def log_shares(shares: Array) -> Array:
        # A share near 1 takes its digits from the other.
        return phases.log1p(-shares[:, ::-1], xp.maximum(shares, 1e-300))

    tilted = xp.stack([states[:, 0], states[:, 1] + states[:, 2] + states[:, 3]], axis=1)
    changes = log_shares(tilted) - log_shares(nodes.parameters.masses[:, :, None])
    logs = log_units[:, None] + xp.where(nodes.correlated[:, None, None], changes, 0.0)
    return once(xp.minimum(logs, PAST_POLE)).reshape(-1, *states.shape[2:])


def _masses(nodes: TimedNodes) -> Array:
    """(N,): V at 1."""
    masses = nodes.parameters.masses
    return xp.where(_twice(nodes.correlated), masses.reshape(-1, masses.shape[-1]), 1.0)


def log_mgfs(schema: Schema, s: Array) -> Array:
    """(N, points): log G(e^s) less the least cost's share, to an absolute accuracy."""
    return _log_mgfs(schema.nodes, *on_contour.real_states(schema, s))


def tilt(schema: Schema, s: Array) -> tuple[TimedTilt, Array, Array, Array]:
    """The tilted law; and (N,) log G(e^s) to a relative accuracy, the mean above the least, the variance."""
    nodes = schema.nodes
    # Two points: back to s = 0, and a tiny angle.
    angle = nodes.retries * _TINY_ANGLE
    steps = Complex(
        xp.stack([phases.expm1(xp.minimum(-nodes.retries * s, 100.0)), -(angle**2) / 2], axis=1),
        xp.stack([0 * angle, angle], axis=1),
    )
    states, log_units, divisors = on_contour.perturbed_states(schema, s, steps)
    masses = xp.maximum(_outputs(nodes, value_of(states)[:, :, 1:]), 1e-290)
    rough = _log_mgfs(nodes, value_of(states)[:, :, 1:], log_units[:, 1:])[:, 0]
    (back, real), (_, imag) = ((_outputs(nodes, part) / masses).swapaxes(0, 1) for part in change_of(states))
    near = (xp.abs(rough) < 0.1) & (xp.abs(back) < 0.2) & (xp.abs(_twice(nodes.retries) * s) < 100)
    back = once(xp.where(near, back, 0.0))
    logs = xp.where(near, -phases.log1p(back, 1 + back), rough)
    mean, square = imag / _TINY_ANGLE, -2 * real / _TINY_ANGLE**2
    # Bounds on arcs rest on the variance, so it is raised by its rounding. Rare errors have the most.
    variance = xp.maximum(square - mean**2, 0.0) + xp.abs(square) * 1e-14 / xp.maximum(masses[:, 0], 1e-14)
    law = TimedTilt(schema, s, masses[:, 0], xp.abs(divisors[:, 1]) / _TINY_ANGLE)
    logs, mean, variance = xp.where(rough < PAST_POLE, xp.stack([logs, mean, variance]), 0.0)
    return law, logs, mean, variance


def moments(nodes: TimedNodes, wanted: Array) -> tuple[Array, Array]:
    """(N,): the mean cost above the least, and its variance."""
    return tilt(schema_of(nodes, wanted[::2]), xp.zeros(wanted.shape[-1]))[2:]


def _steps(law: TimedTilt, turns: Callable[[Array], Array]) -> Complex:
    return phases.rotation_minus_one(turns(law.schema.nodes.retries))


def _values(law: TimedTilt, changes: Complex) -> Complex:
    return Complex(*(_outputs(law.schema.nodes, part) / law.masses[:, None] for part in changes))


def values(law: TimedTilt, turns: Callable[[Array], Array]) -> Complex:
    """(N, A): φ - 1."""
    return _values(law, change_of(on_contour.perturbed_states(law.schema, law.s, _steps(law, turns))[0]))


def values_and_bounds(
    law: TimedTilt, turns: Callable[[Array], Array], half_widths: Array
) -> tuple[Complex, Array]:
    """The same at the middles of arcs, and a bound on |φ| over each."""
    states, bounds = states_and_bounds(law.schema, law.s, _steps(law, turns), law.slopes, half_widths)
    bounds = _outputs(law.schema.nodes, bounds) / law.masses[:, None]
    return _values(law, change_of(states)), xp.minimum(bounds, 1.0)


def pull_back(
    law: TimedTilt, turns: Callable[[Array], Array], values: Complex, cotangents: Complex
) -> TimedParameters:
    """The gradient of Σ Re(`cotangents` × φ), where φ = V(z) / V(1) up to a constant."""
    nodes = law.schema.nodes
    zeros = xp.zeros((len(nodes.waits), 4, *values.real.shape[1:]))
    (of_weights,) = lax.linear_transpose(lambda weights: _values(law, weights), Complex(zeros, zeros))(
        cotangents
    )
    of_masses = -cotangents.times(Complex(1 + values.real, values.imag)).real.sum(axis=1) / _masses(nodes)
    of_masses = xp.where(_twice(nodes.correlated), of_masses, 0.0).reshape(nodes.parameters.masses.shape)
    return on_contour.pull_back(law.schema, law.s, _steps(law, turns), of_weights)._replace(masses=of_masses)
