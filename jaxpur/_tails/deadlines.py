"""Two shortcuts for a deadline, where a circle would need a term for every attempt.

The time is n delays, one for each step that was tried, and K attempts at raw pairs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc

from jaxpur._core.boundary import Array
from jaxpur._core.lanes import column
from jaxpur._tails.question import Nodes, Question, TimedNodes

# A taper starts where each raw pair damps a term this many times, so that only this many steps leave a trace.
_DAMPING, _KINKS = 32, 17
# erfc(6) and e^-36 are below rounding.
_EDGE = 6
# The chance of more attempts than a shortened delay holds stays this far below what is negligible.
_LOG_MARGIN = 10.0


def with_shorter_delay(nodes: Nodes, question: Question) -> tuple[Nodes, Question]:
    """The same question, with the gaps taken out of a time whose law is a comb.

    While K is below one delay, a time is in order first by n and then by K. So any delay above K serves. The
    steps that fit the deadline take at most m raw pairs, and with λ = -log(1 - p) those take more than
    m + (m + √(2 a m) + a) / λ attempts with a probability below e^-a.
    """
    assert nodes.timed
    timed, asked = jax.lax.stop_gradient((nodes.timed, question))
    miss = jnp.where(timed.inputs[:, 0] < 0, timed.parameters.rejected[:, 0], 0.0).max(axis=0)
    delay, floors = jnp.maximum(timed.delay, 1), jnp.where(asked.asked, asked.log_floors, 0.0)
    depth = _LOG_MARGIN - asked.log_accuracy - floors.min(axis=0).min(axis=0, initial=0)

    def delays_in(time: Array) -> Array:
        return jnp.floor(jnp.maximum(time - 0.5, 0) / delay)

    steps = delays_in(asked.pool)
    # One more serves the derivative in p.
    pairs = timed.inputs.shape[1] * steps + asked.powers.sum(axis=1).max(axis=0) + 1
    rate = -jnp.log(miss)
    attempts = pairs + jnp.ceil((pairs + jnp.sqrt(2 * depth * pairs) + depth) / jnp.abs(rate))
    # What is left of each gap lets a taper begin early.
    shorter = attempts + jnp.ceil(2 * _EDGE / jnp.abs(rate)) + 1
    cut = jnp.where(shorter < delay, delay - shorter, 0.0)
    pool = jnp.minimum(asked.pool - steps * cut, jnp.where(cut > 0, steps * shorter + attempts, jnp.inf))

    # The moments only guide the search, so they are scaled as those of a try that never fails.
    taken = delays_in(nodes.least)
    raw, wait = nodes.least - taken * delay, 1 / jnp.maximum(1 - miss, 1e-300)
    scale, steady = 1 - taken * cut / (taken * delay + raw * wait), raw * miss * wait**2
    timed = nodes.timed._replace(
        retries=timed.retries - delays_in(timed.retries) * cut, delay=timed.delay - cut
    )
    nodes = nodes._replace(
        least=nodes.least - taken * cut,
        mean=nodes.mean * scale,
        variance=jnp.where(
            cut > 0, jnp.maximum(nodes.variance - steady, 0) * scale**2 + steady, nodes.variance
        ),
        timed=timed,
    )
    return nodes, question._replace(pool=pool)


class Taper(NamedTuple):
    """A smooth end to the sum over angles, in radians.

    The terms for a few outputs from rare raw pairs fall only as a power of θ. But far beyond θ = p they come
    from the kinks in the law of the time, which lie at whole numbers of delays, and each raw pair makes a
    kink fainter by p / θ. Fading the terms out over a width Δ blurs the deadline by about 1 / Δ. That
    changes nothing while no kink is so near to it.
    """

    middle: Array
    width: Array

    @property
    def end(self) -> Array:
        return self.middle + _EDGE * self.width

    def weights(self, angles: Array) -> Array:
        return erfc((angles - self.middle) / self.width) / 2


def taper(nodes: TimedNodes, deadline: Array, s: Array, length: Array) -> Taper:
    gaps = deadline - column(_KINKS) * nodes.delay
    # The sum cannot tell a deadline from its aliases.
    distance = jnp.abs(gaps - length * jnp.round(gaps / length)).min(axis=0) - _KINKS - 1
    width = 2 * _EDGE / jnp.maximum(distance, 1.0)
    fitted = Taper(_DAMPING * (nodes.quickest + jnp.abs(s)) + _EDGE * width, width)
    return Taper(jnp.where(fitted.end < math.pi, fitted.middle, 1e3), width)
