"""The largest whole number that passes a test, in very few trials."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxpur._numerics.lanes import once
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

# Secant steps that fail to halve the distance, before it takes to galloping and bisecting.
_STRIKES = 2
_AGREEMENT = 0.2
MOST_TRIALS = 400


class Verdicts(NamedTuple):
    """The test at a few neighbouring numbers, along the first axis.

    The first is the one that was aimed at.
    """

    numbers: Float[Array, " tested *lanes"]
    passes: Bool[Array, " tested *lanes"]
    trusted: Bool[Array, " tested *lanes"]
    # A rough distance past the boundary, in standard deviations. It only guides the search.
    excess: Float[Array, "#tested *lanes"]
    fails_until: Array | float = xp.inf  # After a failure, the first number that might pass again.


class Bracket(NamedTuple):
    low: Float[Array, "*lanes"]  # Passes, or is 0.
    high: Float[Array, "*lanes"]  # Fails, and so does all from it up to `frontier`.
    frontier: Float[Array, "*lanes"]
    top: Float[Array, "*lanes"]
    aim: Float[Array, "*lanes"]  # The number to test next.
    deviation: Float[Array, "*lanes"]  # How far the number moves `excess` by 1.
    last_aim: Float[Array, "*lanes"]
    last_excess: Float[Array, "*lanes"]
    last_secant: Float[Array, "*lanes"]
    strikes: Float[Array, "*lanes"]
    trials: Float[Array, "*lanes"]

    @property
    def closed(self) -> Array:
        return (self.high <= self.low + 1) & (self.frontier > self.top)

    def leaves_open(self, numbers: Array) -> Array:
        return (numbers > self.low) & ((numbers < self.high) | (numbers >= self.frontier))


def open_bracket(top: Array, guess: Array, deviation: Array) -> Bracket:
    """For a search of 1 to `top`."""
    zero = xp.zeros_like(top)
    aim = once(xp.fmin(xp.fmax(xp.floor(guess), 1), xp.maximum(top, 1)))
    unknown = zero + xp.nan
    return Bracket(zero, top + 1, top + 2, top, aim, deviation, aim, unknown, unknown, zero, zero)


def narrowed(old: Bracket, verdicts: Verdicts) -> Bracket:
    passes, trusted, excesses = once((verdicts.passes, verdicts.trusted, verdicts.excess))
    numbers = verdicts.numbers
    low = xp.maximum(old.low, xp.where(trusted & passes, numbers, 0).max(axis=0))
    fails = trusted & ~passes & (numbers > low)
    high = xp.where(old.high > low, old.high, old.top + 1)
    high = xp.minimum(high, xp.where(fails, numbers, xp.inf).min(axis=0))
    frontier = xp.maximum(
        xp.where(high == old.high, old.frontier, high + 1),
        xp.where(fails, xp.maximum(verdicts.fails_until, numbers + 1), 0).max(axis=0),
    )

    low, high, frontier = once((low, high, frontier))

    here, excess = old.aim, excesses[0]
    strikes = old.strikes + ((old.trials > 0) & ~(xp.abs(excess) < xp.abs(old.last_excess) / 2))
    secant = (here - old.last_aim) / (excess - old.last_excess)
    aim = xp.floor(here - excess * xp.where(xp.isfinite(secant) & (secant > 0), secant, old.deviation))
    stride = 4 * xp.maximum(xp.abs(here - old.last_aim), 1)
    # A bracket that spans orders of magnitude is halved in those.
    middle = xp.floor(xp.where(high > 16 * (low + 1), xp.sqrt(high * (low + 1)), (low + high) / 2))
    gallop = xp.where(passes[0], xp.minimum(low + stride, middle), xp.maximum(high - stride, middle))
    gallop = xp.where((low == 0) & (old.trials > 2 * _STRIKES), middle, gallop)
    # Bisecting a staircase ends on one smooth step, where secants agree and can be trusted again.
    smooth = xp.abs(secant - old.last_secant) < _AGREEMENT * secant
    aim = xp.where(xp.isfinite(aim) & ((strikes <= _STRIKES) | smooth), aim, gallop)
    aim = once(xp.where(high > low + 1, xp.clip(aim, low + 1, high - 1), frontier))
    return Bracket(
        low, high, frontier, old.top, aim, old.deviation, here, excess, secant, strikes, old.trials + 1
    )
