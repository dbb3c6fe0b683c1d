"""Split a part that no contour fits, by the number of times that its costliest free event happens.

That number is binomial for a choice and negative binomial for failures. Its values are taken from the mode
outwards, until the probability that is left is negligible. Splits wait on a stack that all the lanes share.
"""

from typing import NamedTuple

import jax

from jaxpur._core.pytree import choose
from jaxpur._numerics.binomial import log_binomial_from_logs
from jaxpur._numerics.lanes import Packed, column, last_where, once, pack, pick, running_total, take_lanes
from jaxpur._numerics.logs import LOG_INFINITESIMAL, LOG_ZERO, is_positive, safe_log
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._tails.parts import Part, Sum, event_numbers

# The fewest and the most values of its count that a split hands out at a time.
_FAN, _WIDEST_FAN = 8, 256
# Standard deviations of a count that its values span.
_SPAN = 14
# Room on the stack for going deep, beyond which it takes one split at a time.
_RESERVE = 512
# The probability that a split leaves out stays this far below what is negligible in one part.
_LOG_LEFT_OUT = -3.0


class Event(NamedTuple):
    """A part's costliest free event, and the law of its count."""

    number: Array  # -1 if the cost is certain.
    is_failure: Array
    trials: Array  # (Q,) draws from the mixture, or outputs of the node.
    log_chance: Array  # Of the event in one trial, or in one attempt.
    log_miss: Array
    least: Array  # The steps that each occurrence adds for certain.
    inputs: Array  # (slots,) of its node.
    log_gain: Array  # That of `Sum`, for the parts that come of it.

    def moments(self, trials: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the count."""
        scale = xp.where(self.is_failure, -self.log_miss, 0.0)
        mean = trials * xp.exp(self.log_chance + scale)
        return mean, xp.sqrt(mean * xp.exp(xp.where(self.is_failure, scale, self.log_miss)))


class Split(NamedTuple):
    part: Part
    event: Event
    spare: Array  # (Q,)
    down: Array  # The next count below the mode, or -1.
    up: Array  # The next count from the mode on, or -1.


class Stack(NamedTuple):
    splits: Packed
    size: Array

    @property
    def has_room(self) -> Array:
        """Whether every lane could push its two splits."""
        capacity = self.splits.numbers.shape[1]
        return self.size <= capacity - 2 * (capacity - _RESERVE) // 3


def costliest_event(part: Part, total: Sum, differentiating: bool) -> Event:
    kinds, lanes = part.counts.shape[1:]
    may_fail = (total.draws[:, None] > 0) & (total.timed is None)
    number = last_where(xp.concatenate([may_fail, total.choices], axis=1).reshape(-1, lanes))
    node, mixture = xp.maximum(number, 0) // kinds, xp.maximum(number, 0) % kinds - 1
    is_failure, index = mixture < 0, column(len(total.odds))
    weights, choices = (pick(table.swapaxes(0, 1), mixture) for table in (total.weights, total.choices))
    odds, others = pick(total.odds, node), choices & (index < node)
    log_zero = LOG_INFINITESIMAL if differentiating else LOG_ZERO / 1e20
    log_odds, log_weight = safe_log(xp.stack([odds, pick(weights, node)]), log_zero)
    log_rest = pick(total.log_rest, mixture)
    log_others = safe_log(
        xp.where(others, weights, 0.0).sum(axis=0),
        xp.where(
            others.any(axis=0), LOG_INFINITESIMAL + xp.log(others.sum(axis=0) + 1e-300), LOG_ZERO / 1e20
        ),
    )
    # An infinitesimal weight is so before the free choices are scaled to sum to 1.
    log_weight, log_others = (
        xp.where(log < LOG_INFINITESIMAL / 2, log - log_rest, log) for log in (log_weight, log_others)
    )
    rarest = xp.where(
        is_failure,
        log_odds,
        log_rest + xp.minimum(log_weight, xp.where(others.any(axis=0), log_others, 0.0)),
    )
    cheapest = xp.where(choices, total.offsets, xp.inf).min(axis=0)
    return Event(
        number=number,
        is_failure=is_failure,
        trials=xp.where(is_failure, pick(total.draws, node), pick(total.powers.swapaxes(0, 1), mixture)),
        log_chance=xp.where(is_failure, log_odds - xp.log1p(odds), log_weight),
        log_miss=xp.where(is_failure, -xp.log1p(odds), log_others),
        least=xp.where(is_failure, pick(total.least, node), pick(total.offsets, node) - cheapest),
        inputs=pick(total.inputs, node)
        if len(total.inputs)
        else xp.tile(node - 1, (total.inputs.shape[1], 1)),
        log_gain=xp.maximum(total.log_gain, -rarest) if differentiating else total.log_gain,
    )


def outcomes(event: Event, total: Sum, lead_row: Array, log_bound: Array) -> Array:
    """About how many parts it takes to fix the event (a choice in every mixture), for a tail this deep."""
    span = _SPAN * xp.sqrt(1 - log_bound / _SPAN**2)
    node = event.number // (total.weights.shape[1] + 1)
    weights = pick(total.weights, node)
    choices = (
        xp.prod(
            1 + 3 * span * xp.sqrt(xp.abs(pick(total.powers, lead_row) * weights * (1 - weights))), axis=0
        )
        / 3
    )
    return xp.where(event.is_failure, 1 + 2 * span * event.moments(event.trials[0])[1], choices)


def empty_stack(part: Part, slots: int) -> Stack:
    lanes = len(part.lane)
    zero, rows = xp.zeros(lanes), part.log_mass
    event = Event(part.cut, zero > 0, rows, zero, zero, zero, xp.zeros((slots, lanes), int), zero)
    packed = pack(Split(part, event, rows, zero, zero))
    return Stack(packed.holding(xp.zeros((len(packed.numbers), 3 * lanes + _RESERVE))), xp.zeros((), int))


def push(stack: Stack, part: Part, event: Event, spare: Array, lead_row: Array, splits: Array) -> Stack:
    """Split the rows marked by `splits` whose counts lie near the lead_row's.

    The other rows of each part wait as a split with one outcome, to be tried again with an lead_row of their
    own.
    """
    means, deviations = event.moments(event.trials)
    mean, deviation = pick(means, lead_row), pick(deviations, lead_row)
    near = splits & (xp.abs(means - mean) <= _FAN + 4 * deviation)
    mode = xp.round(xp.where(event.is_failure, mean - mean / pick(event.trials, lead_row), mean))
    zero = xp.zeros_like(mode)
    nothing = event._replace(number=part.cut, is_failure=zero > 0, trials=0 * event.trials, log_gain=zero)
    again = Split(
        part._replace(log_mass=xp.where(near, LOG_ZERO, part.log_mass)), nothing, spare, zero - 1, zero
    )
    split = Split(
        part._replace(log_mass=xp.where(near, part.log_mass, LOG_ZERO)), event, spare, mode - 1, mode
    )
    both = jax.tree.map(lambda *halves: xp.concatenate(halves, axis=-1), again, split)
    return _push(stack, both, is_positive(both.part.log_mass).any(axis=0))


def _push(stack: Stack, splits: Split, wanted: Array) -> Stack:
    numbers = stack.splits.numbers
    places = xp.where(wanted, stack.size + running_total(wanted).astype(int) - 1, numbers.shape[1])
    numbers = at(numbers)[:, places].set(pack(splits).numbers, mode="drop")
    return Stack(stack.splits.holding(numbers), stack.size + wanted.sum())


def pop(stack: Stack, log_negligible: Array) -> tuple[Stack, Part]:
    """A lane for each of the next parts. `log_negligible`, of shape (2, Q), is by question."""
    lanes = log_negligible.shape[-1]
    room = lax.div(lanes + _RESERVE // 4 - stack.size, _FAN)
    count = xp.minimum(xp.clip(room, 1, lanes // _FAN), stack.size)
    fan = xp.minimum(lax.div(lanes, xp.maximum(count, 1)), _WIDEST_FAN)
    place = lax.div(xp.arange(lanes), fan)
    turn = xp.arange(lanes) - place * fan
    split: Split = take_lanes(stack.splits, stack.size - count + place).unpack()
    part, event = split.part, split.event

    downwards = xp.minimum(split.down + 1, xp.where(split.up < 0, fan, fan >> 1))
    goes_down = turn < downwards
    value = xp.where(goes_down, split.down - turn, split.up + turn - downwards)
    exists = (place < count) & (goes_down | (split.up >= 0))
    value = once(xp.where(exists, value, 0.0))
    log_mass = xp.maximum(part.log_mass + _log_probability(event, value), LOG_ZERO)
    log_mass = once(xp.where(exists, log_mass, LOG_ZERO))

    # Both laws are log-concave, so what lies further out is less than a geometric series.
    log_ratio = once(xp.where(goes_down, -1, 1) * _log_rise(event, value - goes_down))
    log_left = log_mass + log_ratio - safe_log(-xp.expm1(xp.minimum(log_ratio, 0.0)))
    log_left = xp.where(log_ratio < 0, xp.minimum(log_left, part.log_mass), part.log_mass)
    in_failure, in_success = take_lanes(log_negligible, part.lane)
    all_fail = ~goes_down & ((value + 1) * event.least > split.spare)
    limit = xp.where(all_fail, in_failure, xp.minimum(in_failure, in_success)) + _LOG_LEFT_OUT
    more = exists & (log_left + event.log_gain > limit).any(axis=0)

    # The lanes with the outermost counts say whether to go on, and each split's first lane puts it back.
    below, above = take_lanes(more, xp.arange(lanes) + xp.stack([downwards.astype(int), fan + 0 * turn]) - 1)
    rest = split._replace(
        down=xp.where(below & (downwards > 0), split.down - downwards, -1.0),
        up=xp.where(above & (split.up >= 0), split.up + fan - downwards, -1.0),
    )
    unfinished = (turn == 0) & (place < count) & ((rest.down >= 0) | (rest.up >= 0))
    stack = _push(stack._replace(size=stack.size - count), rest, unfinished)
    return stack, _with_count(part, event, value)._replace(log_mass=log_mass)


def _log_probability(event: Event, count: Array) -> Array:
    """Binom(count; n), or n / (n + count) × Binom(count; n + count) for the failures before n successes."""
    attempts = event.trials + xp.where(event.is_failure, count, 0.0)
    log = log_binomial_from_logs(xp.minimum(count, attempts), attempts, event.log_chance, event.log_miss)
    log = log + xp.where(event.is_failure, safe_log(event.trials / xp.maximum(attempts, 1)), 0.0)
    return xp.where(count <= attempts, log, LOG_ZERO)


def _log_rise(event: Event, count: Array) -> Array:
    """log Pr(count + 1) / Pr(count)."""
    ways = xp.where(event.is_failure, event.trials + count, event.trials - count)
    log_rise = safe_log(ways / xp.maximum(count + 1, 1e-300)) + event.log_chance
    return log_rise - xp.where(event.is_failure, 0.0, event.log_miss)


def _with_count(part: Part, event: Event, count: Array) -> Part:
    nodes, kinds, _ = part.counts.shape
    index = column(nodes)
    calls = (index[:, None] == event.inputs).sum(axis=1) * (event.trials[0] + count)
    draws = choose(event.is_failure, calls, (index == event.number // kinds) * count)
    counts = part.counts + (event_numbers(part) == event.number) * count
    return part._replace(cut=event.number, counts=counts, draws=part.draws + draws)
