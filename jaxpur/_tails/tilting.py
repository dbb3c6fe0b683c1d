"""A sum's generating functions on the real axis, and its tilted law.

Weighting each cost n by e^(sn) gives a *tilted* law of the same kind as in `_menus/graph.py`, with other odds
and other weights. Each node's least cost is left out, so that nearly certain costs keep their digits. Timed
nodes take their own laws from `timed/laws.py`, and are mixed and drawn in the same way.
"""

import functools
from typing import Any, NamedTuple

from jaxpur._numerics import phases
from jaxpur._numerics.lanes import first_where, once
from jaxpur._numerics.logs import LARGEST_EXPONENT, LOG_ZERO, PAST_POLE, safe_exp, safe_log
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._tails.fold import fold
from jaxpur._tails.parts import Sum
from jaxpur._tails.timed import laws
from jaxpur._tails.timed.laws import TimedTilt


class Tilted(NamedTuple):
    """A sum's law under the tilt s."""

    inputs: Array  # (N, slots)
    least: Array  # (N,)
    offsets: Array  # (N,) from the pivot.
    odds: Array  # (N,)
    weights: Array  # (N, C)
    draws: Array  # (N,)
    depth: Array  # For all the lanes at once, as is the first node with `draws`.
    first_drawn: Array
    timed: TimedTilt | None


class Cumulants(NamedTuple):
    """Of a tilted law. A leading axis of C + 1 runs over all the `draws`, then one draw from each mixture."""

    pivot: Array  # The likeliest choice's offset. Counting from it keeps large exponents exact.
    log_mgfs: Array  # (C + 1,) log E e^(s (cost - pivot)), before the tilt.
    variances: Array  # (C + 1,)
    node_variances: Array  # (N,)
    attempt_means: Array  # (N,) with the least cost.


class Sensitivity(NamedTuple):
    """How a tilted law hangs on the parameters, at θ = 0."""

    ratios: Array  # (N, C) G_node / G_mixture.
    log_attempts: Array  # (N,) log P.
    odds: Array  # (N,) before the tilt.


def log_mgfs(total: Sum, s: Array) -> tuple[Array, Array]:
    """(C + 1, points): log G(e^s) to an absolute accuracy; and the largest of any one node's whole cost."""
    log_weights = total.log_weights
    known = laws.log_mgfs(total.timed, s) if total.timed else None

    def node(k: Array, inputs: list[Array], sums: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        drawn, mixed, largest = sums
        log_mgf = (
            _retried_logs(sum(inputs), total.least[k] * s, total.odds[k])[0] if known is None else known[k]
        )
        choice = log_weights[k][:, None] + log_mgf + total.offsets[k] * s
        lesser = xp.exp(-xp.abs(mixed - choice))
        in_use = total.choices[k].any(axis=0) | (total.draws[k] > 0)
        return log_mgf, (
            drawn + total.draws[k] * log_mgf,
            xp.maximum(mixed, choice) + phases.log1p(lesser, 1 + lesser),
            xp.where(in_use, xp.maximum(largest, log_mgf + total.least[k] * s), largest),
        )

    zero = xp.zeros_like(s)
    nothing = xp.full((total.weights.shape[1], *s.shape), LOG_ZERO)
    drawn, mixed, largest = fold(total.inputs, total.deepest, node, zero, (zero, nothing, zero))[1]
    return xp.concatenate([drawn[None], xp.where(total.choices.any(axis=0)[:, None], mixed, 0.0)]), largest


def _retried_logs(log_inputs: Array, log_least: Array, odds: Array) -> tuple[Array, Array]:
    """log G less the least cost's share, and log P."""
    log_attempt = xp.minimum(log_inputs + log_least, LARGEST_EXPONENT)
    growth = odds * phases.expm1(log_attempt)
    return once(xp.where(growth < 1, log_inputs - phases.log1p(-growth, 1 - growth), PAST_POLE)), log_attempt


def _tilted_odds(odds: Array, log_attempt: Array) -> Array:
    growth = odds * phases.expm1(log_attempt)
    return xp.where(growth < 1, odds * xp.exp(log_attempt) / (1 - growth), 0.0)


def _tilted_nodes(total: Sum, s: Array) -> tuple[Any, ...]:
    """Any timed law; then (N,) log G, the mean above the least cost, the variance and log P."""
    if total.timed:
        return *laws.tilt(total.timed, s), xp.zeros_like(total.odds)

    def node(k: Array, inputs: list[Array], _: None) -> tuple[Array, None]:
        log_inputs, excess, variance, _ = functools.reduce(xp.add, inputs)
        log_mgf, log_attempt = _retried_logs(log_inputs, total.least[k] * s, total.odds[k])
        odds, attempt = _tilted_odds(total.odds[k], log_attempt), total.least[k] + excess
        variance = (1 + odds) * (variance + odds * attempt**2)
        return xp.stack([log_mgf, excess + odds * attempt, variance, log_attempt]), None

    table, _ = fold(total.inputs, total.deepest, node, xp.zeros((4, len(s))), None, len(total.odds))
    # No contour is placed beyond the pole of a node that it uses.
    return None, *xp.where(table[1:, :1] < PAST_POLE, table[1:], 0.0).swapaxes(0, 1)


def tilt(total: Sum, s: Array, powers: Array) -> tuple[Tilted, Cumulants, Sensitivity]:
    """The pivot is that of the mixture with the largest of the `powers`."""
    timed_law, logs, excesses, variances, log_attempts = _tilted_nodes(total, s)
    likelihood = lax.stop_gradient(total.log_weights + (logs + total.offsets * s)[:, None])
    highest = likelihood.max(axis=0)
    likeliest = (likelihood >= highest - 1e-6 - 1e-12 * xp.abs(highest)) & total.choices
    leading = powers == functools.reduce(xp.maximum, powers)
    pivot = xp.where(likeliest & leading, total.offsets[:, None], 0.0).max(axis=0).max(axis=0)
    exponents = (logs + (total.offsets - pivot) * s)[:, None]
    shift = xp.max(xp.where(likeliest, lax.stop_gradient(exponents), LOG_ZERO), axis=0)
    shift = xp.where(total.choices.any(axis=0), shift, 0.0)
    relative = xp.minimum(exponents - shift, LARGEST_EXPONENT)
    mass = (total.weights * xp.exp(relative)).sum(axis=0)
    # Powers up to 1e12 need the logarithm to relative accuracy where it is near 0.
    growth = (total.weights * phases.expm1(relative)).sum(axis=0)
    log_mass = once(xp.where(mass > 0.01, phases.log1p(growth, 1 + growth), safe_log(mass, 0.0)))
    ratios = once(xp.where(total.choices, safe_exp(relative - log_mass), 0.0))

    weights, costs = total.weights * ratios, (total.offsets + excesses)[:, None]
    spreads = (weights * (variances[:, None] + (costs - (weights * costs).sum(axis=0)) ** 2)).sum(axis=0)
    odds = _tilted_odds(total.odds, log_attempts)
    first_drawn = first_where(total.draws > 0).min()
    return (
        Tilted(
            total.inputs,
            total.least,
            total.offsets - pivot,
            odds,
            weights,
            total.draws,
            total.deepest,
            first_drawn,
            timed_law,
        ),
        Cumulants(
            pivot,
            xp.concatenate([(total.draws * logs).sum(axis=0)[None], shift + log_mass]),
            xp.concatenate([(total.draws * variances).sum(axis=0)[None], spreads]),
            variances,
            (total.least + excesses) / (1 + odds),
        ),
        Sensitivity(ratios, log_attempts, total.odds),
    )
