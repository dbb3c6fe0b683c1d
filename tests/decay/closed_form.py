"""Timed protocols by the plain closed form, in 250 digits, where series in time would be too long."""

import decimal
import functools
from decimal import Decimal

import numpy as np

from tests.decay.oracle import XOR

DIGITS = decimal.Context(prec=250, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
_STEP = Decimal("1e-70")
_exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
# Pr(each Pauli error) on a pair, from its correlations 1, XX (which YY equals) and ZZ.
_FLIPS = _exact([[1, 2, 1], [1, 0, -1], [1, 0, -1], [1, -2, 1]]) / 4


def _summing_to_one(weights):
    weights = _exact(weights)
    return weights / weights.sum(axis=0)


def _values(tree, clock, z, y):
    """(K, 4): the mean of z^(raw pairs) y^attempts on each Bell state of each protocol's output."""
    by_x, by_z = (Decimal(-2 / time if time else "-inf").exp() for time in _exact([clock.t2, clock.t1]))
    p, raw, delay = Decimal(clock.attempt_success), _summing_to_one(tree.raw), int(clock.delay)
    steps = [(inputs, _summing_to_one(outcomes.reshape(5, -1))) for inputs, outcomes in tree.steps]
    after_delay = (_FLIPS @ [1, *(each**delay if delay else 1 for each in (by_x, by_z))])[XOR]

    @functools.cache
    def joint(inputs, y):
        kept = value(inputs[0], y)
        if len(inputs) == 1:
            return kept
        errors = _FLIPS @ np.array([joint(inputs[1:], y * factor) for factor in (1, by_x, by_z)])
        return (kept[XOR] @ errors).ravel()

    @functools.cache
    def value(k, y):
        if k == 0:
            return raw * z * p * y / (1 - (1 - p) * y)
        inputs, outcomes = steps[k - 1]
        tried = outcomes @ joint(inputs, y) * (y**delay if delay else 1)
        return after_delay @ tried[:4] / (1 - tried[4])

    return np.array([value(k, y) for k in range(len(steps) + 1)])


def generating(tree, clock, z):
    """(K,): the mean of z^(raw pairs)."""
    with decimal.localcontext(DIGITS):
        return _values(tree, clock, Decimal(z), Decimal(1)).sum(axis=1).astype(float)


def moments(tree, clock):
    """Each protocol's Bell weights; the mean and variance of its raw pairs; and its mean attempts."""
    with decimal.localcontext(DIGITS):
        one = Decimal(1)
        states = _values(tree, clock, one, one)
        above, below, later = (
            _values(tree, clock, *at).sum(axis=1) - 1
            for at in ((one + _STEP, one), (one - _STEP, one), (one, one - _STEP))
        )
        cost = (above - below) / (2 * _STEP)
        variance = (above + below) / _STEP**2 + cost - cost**2
        return tuple(part.astype(float) for part in (states, cost, variance, -later / _STEP))
