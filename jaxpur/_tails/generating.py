"""The generating functions of a graph's nodes, and all that a contour needs to know of them.

An attempt at a node has the generating function P = z^least × Π G_input, and with the odds o against success

    G = P / (1 + o - o P).

Weighting each cost n by e^(sn) gives a *tilted* law of the same kind, with other odds and other weights. On
the circle z = e^(s + iθ), G(z) / G(e^s) is that law's characteristic function φ(θ). Each node's least cost is
left out and φ is kept as φ - 1, so that nearly certain costs and powers up to 1e12 keep their digits.
Timed nodes take their own laws from `timed.py`, and are mixed and drawn in the same way.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core import phases
from jaxpur._core.boundary import Array
from jaxpur._core.lanes import column, first_where, once
from jaxpur._core.phases import Complex, compound
from jaxpur._tails import timed
from jaxpur._tails.logs import LARGEST_EXPONENT, LOG_ZERO, PAST_POLE, safe_exp, safe_log
from jaxpur._tails.parts import Sum
from jaxpur._tails.question import Gradient
from jaxpur._tails.timed import TimedTilt

# (whole numbers) -> (A,) each of the angles times that number, in turns from -1/2 to 1/2.
Turns = Callable[[Array], Array]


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
    known = timed.log_mgfs(total.timed, s) if total.timed else None

    def node(k: Array, inputs: list[Array], sums: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        drawn, mixed, largest = sums
        log_mgf = (
            retried_logs(sum(inputs), total.least[k] * s, total.odds[k])[0] if known is None else known[k]
        )
        choice = log_weights[k][:, None] + log_mgf + total.offsets[k] * s
        lesser = jnp.exp(-jnp.abs(mixed - choice))
        in_use = total.choices[k].any(axis=0) | (total.draws[k] > 0)
        return log_mgf, (
            drawn + total.draws[k] * log_mgf,
            jnp.maximum(mixed, choice) + phases.log1p(lesser, 1 + lesser),
            jnp.where(in_use, jnp.maximum(largest, log_mgf + total.least[k] * s), largest),
        )

    zero = jnp.zeros_like(s)
    nothing = jnp.full((total.weights.shape[1], *s.shape), LOG_ZERO)
    drawn, mixed, largest = _fold(total.inputs, total.deepest, node, zero, (zero, nothing, zero))[1]
    return jnp.concatenate([drawn[None], jnp.where(total.choices.any(axis=0)[:, None], mixed, 0.0)]), largest


def retried_logs(log_inputs: Array, log_least: Array, odds: Array) -> tuple[Array, Array]:
    """log G less the least cost's share, and log P."""
    log_attempt = jnp.minimum(log_inputs + log_least, LARGEST_EXPONENT)
    growth = odds * phases.expm1(log_attempt)
    return once(jnp.where(growth < 1, log_inputs - phases.log1p(-growth, 1 - growth), PAST_POLE)), log_attempt


def _tilted_odds(odds: Array, log_attempt: Array) -> Array:
    growth = odds * phases.expm1(log_attempt)
    return jnp.where(growth < 1, odds * jnp.exp(log_attempt) / (1 - growth), 0.0)


def _tilted_nodes(total: Sum, s: Array) -> tuple[Any, ...]:
    """Any timed law; then (N,) log G, the mean above the least cost, the variance and log P."""
    if total.timed:
        return *timed.tilt(total.timed, s), jnp.zeros_like(total.odds)

    def node(k: Array, inputs: list[Array], _: None) -> tuple[Array, None]:
        log_inputs, excess, variance, _ = functools.reduce(jnp.add, inputs)
        log_mgf, log_attempt = retried_logs(log_inputs, total.least[k] * s, total.odds[k])
        odds, attempt = _tilted_odds(total.odds[k], log_attempt), total.least[k] + excess
        variance = (1 + odds) * (variance + odds * attempt**2)
        return jnp.stack([log_mgf, excess + odds * attempt, variance, log_attempt]), None

    table, _ = _fold(total.inputs, total.deepest, node, jnp.zeros((4, len(s))), None, len(total.odds))
    # No contour is placed beyond the pole of a node that it uses.
    return None, *jnp.where(table[1:, :1] < PAST_POLE, table[1:], 0.0).swapaxes(0, 1)


def tilt(total: Sum, s: Array, powers: Array) -> tuple[Tilted, Cumulants, Sensitivity]:
    """The pivot is that of the mixture with the largest of the `powers`."""
    timed_law, logs, excesses, variances, log_attempts = _tilted_nodes(total, s)
    likelihood = jax.lax.stop_gradient(total.log_weights + (logs + total.offsets * s)[:, None])
    highest = likelihood.max(axis=0)
    likeliest = (likelihood >= highest - 1e-6 - 1e-12 * jnp.abs(highest)) & total.choices
    leading = powers == functools.reduce(jnp.maximum, powers)
    pivot = jnp.where(likeliest & leading, total.offsets[:, None], 0.0).max(axis=0).max(axis=0)
    exponents = (logs + (total.offsets - pivot) * s)[:, None]
    shift = jnp.max(jnp.where(likeliest, jax.lax.stop_gradient(exponents), LOG_ZERO), axis=0)
    shift = jnp.where(total.choices.any(axis=0), shift, 0.0)
    relative = jnp.minimum(exponents - shift, LARGEST_EXPONENT)
    mass = (total.weights * jnp.exp(relative)).sum(axis=0)
    # Powers up to 1e12 need the logarithm to relative accuracy where it is near 0.
    growth = (total.weights * phases.expm1(relative)).sum(axis=0)
    log_mass = once(jnp.where(mass > 0.01, phases.log1p(growth, 1 + growth), safe_log(mass, 0.0)))
    ratios = once(jnp.where(total.choices, safe_exp(relative - log_mass), 0.0))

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
            jnp.concatenate([(total.draws * logs).sum(axis=0)[None], shift + log_mass]),
            jnp.concatenate([(total.draws * variances).sum(axis=0)[None], spreads]),
            variances,
            (total.least + excesses) / (1 + odds),
        ),
        Sensitivity(ratios, log_attempts, total.odds),
    )


class Spectrum(NamedTuple):
    """A tilted law at some angles."""

    nodes: Complex  # (N + 1, A) φ - 1, from row 1 on. Only kept if `every_node` is asked for.
    mixtures: Complex  # (C, A) φ - 1.
    log_draws: Complex  # (A,) log Π φ^draws, with the imaginary part in turns.


def spectrum(law: Tilted, turns: Turns, angles: int, every_node: bool) -> Spectrum:
    known = law.timed and timed.values(law.timed, turns)

    def node(k: Array, inputs: list[Complex], sums: tuple[Complex, Complex]) -> tuple[Complex, Any]:
        (mixed, drawn), (by_least, by_offset) = sums, _node_rotations(law, turns, k)
        value = _row(known, k) if known else _retried(*_attempt(inputs, by_least), law.odds[k])
        drawn = jax.lax.cond(
            k >= law.first_drawn,
            lambda: drawn.plus(phases.log_one_plus(value).scaled(law.draws[k])),
            lambda: drawn,
        )
        return value, (_add_choice(law, k, compound(value, by_offset), mixed), drawn)

    zero = _zeros((angles, law.odds.shape[-1]))
    start = _zeros((law.weights.shape[1], *zero.real.shape)), zero
    nodes, sums = _fold(law.inputs, law.depth, node, zero, start, every_node * len(law.odds))
    return Spectrum(nodes, *sums)


def rotations(turns: Array) -> Complex:
    """exp(2πi turns) - 1, with both sines from one operation that XLA does not repeat."""
    first = np.arange(2).reshape(-1, *[1] * turns.ndim) == 0
    sine, cosine = once(phases.sin_half_turns(jnp.where(first, turns, 0.5 - jnp.abs(turns))))
    return Complex(-2 * sine**2, 2 * sine * cosine)


def _node_rotations(law: Tilted, turns: Turns, k: Array) -> tuple[Complex, Complex]:
    """By the node's least cost, and by its offset."""
    both = rotations(turns(jnp.where(column(2) == 0, law.least[k], law.offsets[k])))
    return _row(both, 0), _row(both, 1)


def _attempt(inputs: list[Complex], rotation: Complex) -> tuple[Complex, Complex]:
    """φ - 1 of one attempt, without and with its least cost."""
    product = functools.reduce(compound, inputs)
    return product, compound(product, rotation)


def _retried(product: Complex, attempt: Complex, odds: Array) -> Complex:
    retry = attempt.scaled(odds)
    return once(product.plus(retry).over(Complex(1 - retry.real, -retry.imag)))


def _add_choice(law: Tilted, k: Array, choice: Complex, mixed: Complex) -> Complex:
    return mixed.plus(choice.scaled(law.weights[k][:, None]))


def log_moduli(law: Tilted, cumulants: Cumulants, turns: Turns, half_widths: Array) -> list[Array]:
    """(C + 1, 2, A): log |φ| at the middles of some arcs, and a bound on it within `half_widths` radians."""

    known = law.timed and timed.values_and_bounds(law.timed, turns, half_widths)

    def value_and_bound(
        k: Array, inputs: list[tuple[Complex, Array]], by_least: Complex
    ) -> tuple[Complex, Array]:
        if known:
            return _row(known[0], k), known[1][k]
        product, attempt = _attempt([value for value, _ in inputs], by_least)
        value = _retried(product, attempt, law.odds[k])
        # The inputs' bounds carry the damping of shallow rounds up to deep ones.
        inherited = math.prod(bound for _, bound in inputs)
        # Retries damp wherever one attempt's φ keeps away from 1, and its slope is at most its mean cost.
        away = jnp.sqrt(attempt.real**2 + attempt.imag**2) - cumulants.attempt_means[k] * half_widths
        retries = jnp.sqrt(1 + (law.odds[k] * jnp.maximum(away, 0.0)) ** 2)
        return value, inherited / jnp.maximum(1 + law.odds[k] * (1 - inherited), retries)

    def node(k: Array, inputs: list[tuple[Complex, Array]], sums: tuple[Any, ...]) -> tuple[Any, Any]:
        (mixed, mixed_bound, drawn), (by_least, by_offset) = sums, _node_rotations(law, turns, k)
        value, inherited = value_and_bound(k, inputs, by_least)
        bound = once(jnp.minimum(_modulus_bound(value, cumulants.node_variances[k], half_widths), inherited))
        drawn = jax.lax.cond(
            k >= law.first_drawn, lambda: drawn + law.draws[k] * _both_logs(value, bound), lambda: drawn
        )
        mixed_bound += law.weights[k][:, None] * bound
        return (value, bound), (_add_choice(law, k, compound(value, by_offset), mixed), mixed_bound, drawn)

    zero, zeros = _zeros(half_widths.shape), _zeros((law.weights.shape[1], *half_widths.shape))
    start = zeros, zeros.real, jnp.stack(zero)
    mixed, bound, drawn = _fold(law.inputs, law.depth, node, (zero, zero.real + 1), start)[1]
    bound = jnp.minimum(bound, _modulus_bound(mixed, cumulants.variances[1:, None], half_widths))
    return [drawn, *once(_both_logs(mixed, bound))]


def _modulus_bound(value: Complex, variance: Array, half_width: Array) -> Array:
    """The most |φ| can be on an arc, from φ - 1 at its middle: sqrt(1 - |φ|²) has slope at most σ."""
    distance = jnp.sqrt(jnp.maximum(-phases.squared_modulus_minus_one(value), 0.0))
    distance = jnp.maximum(distance - jnp.sqrt(variance) * half_width, 0.0)
    return jnp.sqrt(jnp.maximum(1 - distance**2, 0.0))


def _both_logs(value: Complex, bound: Array) -> Array:
    middle = (column(2) == 0)[..., None]
    squares = jnp.where(
        middle, ((1 + value.real) ** 2 + value.imag**2)[..., None, :, :], bound[..., None, :, :] ** 2
    )
    return phases.log1p(squares - 1, squares + 1e-300) / 2


def pull_back(
    law: Tilted, sensitivity: Sensitivity, turns: Turns, values: Spectrum, draws: Complex, mixtures: Complex
) -> Gradient:
    """The gradient of Σ_angles Re(draws × log Π G^draws + Σ_c mixtures[c] × φ_c), for unnormalised weights.

    It is the adjoint of `spectrum`: one pass down the nodes, with the cotangent of each node's log G.

        ∂ log G / ∂o = (P - 1) / (1 + o - o P),    ∂ log G / ∂ log P = (1 + o) / (1 + o - o P).
    """
    if law.timed:
        return _pull_back_timed(law, law.timed, sensitivity.ratios, turns, values, draws, mixtures)
    (nodes, lanes), slots = law.odds.shape, law.inputs.shape[1]
    depth, table, is_ladder = law.depth, values.nodes, not len(law.inputs)

    def node(back: Array, state: tuple[Complex, Gradient]) -> tuple[Complex, Gradient]:
        cotangents, gradient = state
        k = depth - 1 - back
        by_least, by_offset = _node_rotations(law, turns, k)
        choice = compound(_row(table, k + 1), by_offset)
        chosen = once(mixtures.times(Complex(1 + choice.real, choice.imag)))
        own = Complex(*map(sum, chosen.scaled(law.weights[k][:, None])))
        cotangent = (
            (cotangents if is_ladder else _row(cotangents, k + 1)).plus(own).plus(draws.scaled(law.draws[k]))
        )

        _, attempt = _attempt(_inputs(law.inputs, k, table, _row(table, k)), by_least)
        odds, log_attempt = sensitivity.odds[k], sensitivity.log_attempts[k]
        grown = attempt.scaled(jnp.exp(log_attempt))
        grown = once(Complex(grown.real + once(phases.expm1(log_attempt)), grown.imag))
        quotient = once(cotangent.over(Complex(1 - odds * grown.real, -odds * grown.imag)))
        if is_ladder:
            cotangents = quotient.scaled(slots * (1 + odds))
        else:
            places = law.inputs[k] + 1, slice(None), jnp.arange(lanes)
            cotangents = jax.tree.map(
                lambda rows, part: rows.at[places].add(part.T), cotangents, quotient.scaled(1 + odds)
            )
        return cotangents, Gradient(
            gradient.mixtures.at[:, k].set(sensitivity.ratios[k] * chosen.real.sum(axis=1)),
            gradient.odds.at[k].set(quotient.times(grown).real.sum(axis=0)),
        )

    gradient = Gradient(jnp.zeros((law.weights.shape[1], nodes, lanes)), jnp.zeros((nodes, lanes)))
    return jax.lax.fori_loop(0, depth, node, (_zeros(table.real.shape[is_ladder:]), gradient))[1]


def _pull_back_timed(
    law: Tilted,
    timed_law: TimedTilt,
    ratios: Array,
    turns: Turns,
    values: Spectrum,
    draws: Complex,
    mixtures: Complex,
) -> Gradient:
    """The same for all nodes at once, since none is another's input."""
    changes = jax.tree.map(lambda table: table[1:], values.nodes)
    nodes, rotation = Complex(1 + changes.real, changes.imag), rotations(turns(law.offsets))
    of_choices = mixtures.times(Complex(1 + rotation.real[:, None], rotation.imag[:, None]))
    chosen = of_choices.times(jax.tree.map(lambda part: part[:, None], nodes)).real.sum(axis=2)
    cotangents = jax.tree.map(lambda part: (law.weights[:, :, None] * part).sum(axis=1), of_choices)
    inverse = phases.exp(phases.log_one_plus(changes).scaled(-1.0))
    cotangents = cotangents.plus(draws.times(inverse).scaled(law.draws[:, None]))
    gradient = timed.pull_back(timed_law, turns, changes, cotangents)
    return Gradient((ratios * chosen).swapaxes(0, 1), jnp.zeros_like(law.odds), gradient)


def _fold(
    inputs: Array, depth: Array, node: Callable[..., Any], empty: Any, carry: Any, size: int = 0
) -> Any:
    """`value, carry = node(k, values of its inputs, carry)` for each node in use. An empty slot has `empty`.

    Returns a table with node k's value in row k + 1 if its `size` is given, and the last carry.
    """

    def store(table: Any, value: Any, row: Array) -> Any:
        if not (size or len(inputs)):
            return table
        return jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, row, 0), table, value
        )

    def step(k: Array, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        # Each value is stored a step late, so that XLA updates the table in place.
        table = store(state[0], state[1], k)
        return table, *node(k, _inputs(inputs, k, table, state[1]), state[2])

    rows = max(size, len(inputs)) + 1
    table = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape)), empty) if rows > 1 else None
    table, last, carry = jax.lax.fori_loop(0, depth, step, (table, empty, carry))
    return store(table, last, depth), carry


def _inputs(inputs: Array, k: Array, table: Any, before: Any) -> list[Any]:
    """The values of node k's inputs. An empty slot's -1 finds row 0 of the table."""
    if not len(inputs):
        return [before] * inputs.shape[1]

    def gathered(source: Array) -> Any:
        return jax.tree.map(
            lambda rows: jnp.take_along_axis(rows, source[None, None] + 1, 0, mode="clip")[0], table
        )

    return list(map(gathered, inputs[k]))


def _row(table: Complex, k: Array | int) -> Complex:
    return Complex(table.real[k], table.imag[k])


def _zeros(shape: tuple[int, ...]) -> Complex:
    return Complex(jnp.zeros(shape), jnp.zeros(shape))
