"""Two shortcuts for a deadline, where a circle would need a term for every attempt.

The time is n delays, one for each step that was tried, and K attempts at raw pairs.
"""

import math
from typing import NamedTuple

from jaxpur._decay.shifts import TimedNodes
from jaxpur._numerics.lanes import column
from jaxpur._numerics.logs import LOG_ZERO
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._tails.question import Nodes, Question

# A kink leaves no trace once it is this much fainter. A taper starts where all but so many kinks are.
_FAINT, _KINKS = 1e19, 13
# erfc(6) and e^-36 are below rounding.
_EDGE = 6
# A kink spreads over the attempts that its raw pairs take at the least.
_KINK_WIDTH = 3 * _KINKS
# A taper spans at least this share of its start. One that lies far beyond π changes nothing.
_NARROWEST, _NO_TAPER = 0.01, 1e3
# The chance of more attempts than a shortened delay holds stays this far below what is negligible.
_LOG_MARGIN = 10.0
_BLOCKS_A_PEAK = 8
# A tail with next to no floor is first taken to lie above this. Its error shows if it does not,
# and the task then asks again. So the accuracy here lies between `LOG_STANDARD` and the next tighter one.
_LOG_LIKELY, _LOG_NO_FLOOR, _LOG_FIRST_ACCURACY = -20.0, -200.0, math.log(1e-9)


def with_shorter_delay(nodes: Nodes, question: Question) -> tuple[Nodes, Question, Array]:
    """The same question, with the gaps taken out of a time whose law is a comb; and the log of the error.

    While K is below one delay, a time is in order first by n and then by K. So any delay serves that K almost
    never reaches. The steps that fit the deadline take at most m raw pairs, and with λ = -log(1 - p) those
    take more than m + (m + √(2 a m) + a) / λ attempts with a probability below e^-a.
    """
    assert nodes.timed
    timed, asked = lax.stop_gradient((nodes.timed, question))
    miss = xp.where(timed.inputs[:, 0] < 0, timed.parameters.rejected[:, 0], 0.0).max(axis=0)
    delay, floors = xp.maximum(timed.delay, 1), xp.where(asked.asked, asked.log_floors, 0.0)
    floor = floors.min(axis=0).min(axis=0, initial=0)
    floor = xp.where((floor < _LOG_NO_FLOOR) & (asked.log_accuracy > _LOG_FIRST_ACCURACY), _LOG_LIKELY, floor)
    depth = _LOG_MARGIN - asked.log_accuracy - floor

    def delays_in(time: Array) -> Array:
        return xp.floor(xp.maximum(time - 0.5, 0) / delay)

    steps = delays_in(asked.pool)
    # One more serves the derivative in p.
    pairs = timed.inputs.shape[1] * steps + asked.powers.sum(axis=1).max(axis=0) + 1
    rate = -xp.log(miss)
    attempts = pairs + xp.ceil((pairs + xp.sqrt(2 * depth * pairs) + depth) / xp.abs(rate))
    # What is left of each gap lets a taper begin early.
    shorter = attempts + xp.ceil(2 * _EDGE / xp.abs(rate)) + 1
    cut = xp.where(shorter < delay, delay - shorter, 0.0)
    pool = xp.minimum(asked.pool - steps * cut, xp.where(cut > 0, steps * shorter + attempts, xp.inf))

    # The moments only guide the search, so they are scaled as those of a try that never fails.
    taken = delays_in(nodes.least)
    raw, wait = nodes.least - taken * delay, 1 / xp.maximum(1 - miss, 1e-300)
    scale, steady = 1 - taken * cut / (taken * delay + raw * wait), raw * miss * wait**2
    timed = nodes.timed._replace(
        retries=timed.retries - delays_in(timed.retries) * cut, delay=timed.delay - cut
    )
    nodes = nodes._replace(
        least=nodes.least - taken * cut,
        mean=nodes.mean * scale,
        variance=xp.where(
            cut > 0, xp.maximum(nodes.variance - steady, 0) * scale**2 + steady, nodes.variance
        ),
        timed=timed,
    )
    return nodes, question._replace(pool=pool), xp.where(cut > 0, -depth, LOG_ZERO)


def blocks_for_delay(nodes: TimedNodes) -> Array:
    """About what a delay adds to the work of any circle. No split removes it.

    The terms peak at every multiple of 2π / delay, and the peaks matter up to a few times θ = p.
    """
    return _BLOCKS_A_PEAK * lax.stop_gradient(nodes.delay * nodes.quickest)


class Taper(NamedTuple):
    """A smooth end to the sum over angles, in radians.

    The terms for a few outputs from rare raw pairs fall only as a power of θ. But far beyond θ = p they come
    from the kinks in the law of the time, which lie at whole numbers of delays, and each raw pair makes a
    kink fainter by p / θ. Kink n takes more than n of them. Fading the terms out over a width Δ blurs the
    deadline by about 1 / Δ. That changes nothing if each kink is either further away, or faint by then.
    """

    middle: Array
    width: Array

    @property
    def end(self) -> Array:
        return self.middle + _EDGE * self.width

    def weights(self, angles: Array) -> Array:
        return lax.erfc((angles - self.middle) / self.width) / 2


def taper(nodes: TimedNodes, deadline: Array, s: Array, length: Array) -> Taper:
    kinks = column(_KINKS)
    gaps = deadline - kinks * nodes.delay
    # The sum cannot tell a deadline from its aliases.
    distances = xp.abs(gaps - length * xp.round(gaps / length)) - _KINK_WIDTH
    widths, scale = 2 * _EDGE / xp.maximum(distances, 1.0), nodes.quickest + xp.abs(s)
    starts = scale * _FAINT ** (1 / (kinks + 1))
    fades = starts < 2 * _EDGE * widths
    start = xp.maximum(xp.where(fades, starts, 0.0).max(axis=0), starts[-1])
    width = xp.maximum(xp.where(fades, 0.0, widths).max(axis=0), _NARROWEST * start)
    fitted = Taper(start + _EDGE * width, width)
    return Taper(xp.where(fitted.end < math.pi, fitted.middle, _NO_TAPER), width)
