"""A part of a sum: the outcomes in which its costliest events happen a given number of times.

A node has C + 1 kinds of event: kind 0 is a failed attempt, and kind c + 1 is being drawn from mixture c.
Event number node × (C + 1) + kind is *fixed* in a part if it is at or above the part's `cut`, and otherwise
free. What is left to chance is again a product of generating functions, Π_c G_c^powers × Π_k G_k^draws.
Timed nodes' failures are never fixed, since a try that fails has another law than one that succeeds.
"""

from typing import NamedTuple

import numpy as np

from jaxpur._decay.shifts import Schema, schema_of
from jaxpur._numerics.lanes import column, last_where, once
from jaxpur._numerics.logs import LOG_INFINITESIMAL, LOG_ZERO, is_positive, safe_log
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._tails.question import Nodes, Question

_BEYOND_ANY_COST = 2.0**60
_FAINT = 1e-50


class Part(NamedTuple):
    lane: Array  # Of its question.
    log_mass: Array  # (Q,) its probability in each row that it serves.
    cut: Array
    counts: Array  # (N, C + 1) of the fixed events.
    draws: Array  # (N,) outputs of each node that the fixed events call for.


class Sum(NamedTuple):
    """What a part leaves to chance. Costs are in steps of their lattice, above the least that they can be."""

    inputs: Array  # (N, slots)
    least: Array  # (N,) what one more attempt adds.
    odds: Array  # (N,)
    offsets: Array  # (N,) the least that drawing the node from a mixture adds.
    weights: Array  # (N, C)
    log_weights: Array
    choices: Array  # (N, C) where the weight is positive or has a derivative.
    draws: Array  # (N,)
    depth: Array  # The nodes from here on play no part.
    deepest: Array  # The same for all the lanes at once.
    powers: Array  # (Q, C)
    slack: Array  # (Q,) the most that the pool can hold.
    spare: Array  # (Q,) the same above the cheapest outcome. If negative, failure is certain.
    means: Array  # (C + 1,) of all the `draws`, then of one draw from each mixture.
    variances: Array  # (C + 1,)
    log_rest: Array  # (C,) the weight of each mixture's free choices.
    # How much larger than the part's probability a derivative of that can be. 0 without a gradient.
    log_gain: Array
    pool: Array  # Of the whole question, in its own units.
    timed: Schema | None


def whole(question: Question) -> Part:
    """The part in which nothing is fixed."""
    mixtures, nodes, lanes = question.mixtures.shape
    return Part(
        lane=xp.arange(lanes),
        log_mass=xp.where(question.asked, 0.0, LOG_ZERO),
        cut=xp.full(lanes, nodes * (mixtures + 1), int),
        counts=xp.zeros((nodes, mixtures + 1, lanes)),
        draws=xp.zeros((nodes, lanes)),
    )


def event_numbers(part: Part) -> np.ndarray:
    nodes, kinds, _ = part.counts.shape
    return np.arange(nodes * kinds).reshape(nodes, kinds, 1)


def log_chances(nodes: Nodes, question: Question) -> Array:
    """(N, C + 1): the parameter of each event, which is odds or a weight."""
    chances = xp.concatenate([nodes.odds[:, None], question.mixtures.swapaxes(0, 1)], axis=1)
    return safe_log(chances, LOG_INFINITESIMAL)


def weightless_rows(part: Part, question: Question) -> Array:
    """The rows that draw on a mixture with next to no weight left, if there are also rows that do not.

    Their derivatives are of such different sizes that they cannot share a `log_gain`.
    """
    free = (event_numbers(part) < part.cut)[:, 1:]
    rest = xp.where(free, question.mixtures.swapaxes(0, 1), 0.0).sum(axis=0)
    faint = ((question.powers > part.counts[:, 1:].sum(axis=0)) & (rest < _FAINT)).any(axis=1)
    served = is_positive(part.log_mass)
    return served & faint & (served & ~faint).any(axis=0)


def sum_of(part: Part, nodes: Nodes, question: Question, differentiating: bool) -> Sum:
    free = event_numbers(part) < part.cut
    powers = xp.maximum(question.powers - part.counts[:, 1:].sum(axis=0), 0)
    drawn = (is_positive(part.log_mass)[:, None] & (powers > 0)).any(axis=0)
    mixtures = question.mixtures.swapaxes(0, 1)
    choices = free[:, 1:] & drawn & ((mixtures > 0) | (differentiating & nodes.weights_vary[:, None]))
    weights = xp.where(choices, mixtures, 0.0)
    rest, options = weights.sum(axis=0), choices.sum(axis=0)
    weights = xp.where(rest > 0, weights / xp.where(rest > 0, rest, 1.0), choices / xp.maximum(options, 1))
    weights = once(weights)
    log_rest = safe_log(rest, LOG_INFINITESIMAL + xp.log(xp.maximum(options, 1.0)))
    draws = part.draws if nodes.timed else xp.where(free[:, 0], part.draws, 0.0)
    chosen = choices.any(axis=1)
    in_use = chosen | (draws > 0)
    depth = last_where(in_use) + 1

    least = lax.stop_gradient(nodes.least)
    cheapest = xp.min(xp.where(choices, least[:, None], _BEYOND_ANY_COST), axis=0)
    base = cheapest.min(axis=0)
    gaps = xp.where(chosen, least - base, 0.0)
    may_fail = (column(len(least)) < depth) & ((nodes.odds > 0) | (differentiating & nodes.odds_vary))
    step = _common_divisor(xp.stack([gaps, xp.where(may_fail, least, 0.0)]))
    left = question.pool - (part.counts.sum(axis=1) * least).sum(axis=0)
    # XLA may divide by multiplying, which the half keeps from falling just short of a whole number.
    slack = xp.floor((left - powers.sum(axis=1) * base + 0.5) / step)

    # The mean of a nearly certain cost may round to the least.
    excess = xp.where(nodes.mean > least, nodes.mean - least, nodes.variance / xp.maximum(least, 1))
    means = (weights * (gaps + excess)[:, None]).sum(axis=0)
    spreads = nodes.variance[:, None] + ((gaps + excess)[:, None] - means) ** 2
    log_gain = xp.zeros_like(base)
    if differentiating:
        rarest = xp.where(part.counts > 0, log_chances(nodes, question), 0.0).min(axis=0).min(axis=0)
        log_gain = -xp.minimum(rarest, xp.where(drawn, log_rest, 0.0).min(axis=0))
    timed = nodes.timed and schema_of(
        nodes.timed._replace(retries=xp.round(nodes.timed.retries / step)), in_use[::2] | in_use[1::2]
    )
    return Sum(
        inputs=nodes.inputs,
        least=xp.round(least / step),
        odds=nodes.odds,
        offsets=xp.round(gaps / step),
        weights=weights,
        log_weights=safe_log(weights),
        choices=choices,
        draws=draws,
        depth=depth,
        deepest=depth.max(),
        powers=powers,
        slack=slack,
        spare=slack - (powers * xp.round((cheapest - base) / step)).sum(axis=1),
        means=xp.concatenate([(draws * excess).sum(axis=0)[None], means]) / step,
        variances=xp.concatenate(
            [(draws * nodes.variance).sum(axis=0)[None], (weights * spreads).sum(axis=0)]
        )
        / step**2,
        log_rest=log_rest,
        log_gain=lax.stop_gradient(log_gain),
        pool=question.pool,
        timed=timed,
    )


def _common_divisor(numbers: Array) -> Array:
    """Euclid's algorithm on all the rows at once. It gives 1 if all are 0."""

    def reduce(state: tuple[Array, Array]) -> tuple[Array, Array]:
        divisor, rest = state
        smallest = xp.min(xp.where(rest > 0, rest, _BEYOND_ANY_COST), axis=0).min(axis=0)
        rest = xp.where(rest == smallest, divisor, rest)
        rest = xp.abs(rest - smallest * xp.round(rest / smallest))
        return xp.where(smallest < _BEYOND_ANY_COST, smallest, divisor), rest

    start = xp.zeros(numbers.shape[-1]), numbers
    return xp.maximum(lax.while_loop(lambda state: (state[1] > 0).any(), reduce, start)[0], 1.0)
