"""Production for a plan whose outputs nearly all cost the same, such as raw pairs with a rare deep protocol.

There G^m dies away nowhere on the circle, and the outputs may still spread widely. But few of them are
outliers, with a cost other than the usual c. With G = (1 - p) z^c + p R,

    G^m = Σ_k Binom(k; m, p) z^(c (m - k)) R^k,

so one inverse FFT for each number k of outliers serves every m.
"""

from typing import NamedTuple

from jaxpur._decay.on_circle import any_step_fails
from jaxpur._distributions.accuracy import NEGLIGIBLE
from jaxpur._distributions.spectrum import Circle, CostLaw, monomial_minus_one, spectrum_minus_one
from jaxpur._menus.graph import when_nothing_fails
from jaxpur._numerics.loops import chunk_max
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp

# One inverse FFT takes about as long as this many values of m take in the sum over the circle.
_FFT_COST = 100
# With more outliers than this expected, the probability of none would underflow.
_MOST_EXPECTED = 600


class Usual(NamedTuple):
    """The cost of an output when nothing fails in the likeliest protocol."""

    cost: Array
    outlier: Array  # The probability of any other course.
    certain: Array  # (nodes,) whether the node always has this cost.


def usual_cost(law: CostLaw) -> Usual:
    cost, hazard = when_nothing_fails(law.inputs, law.raw, law.odds, law.in_use)
    if law.timed:
        hazard = -xp.log1p(-any_step_fails(law.timed))
    usual = cost[xp.argmax(law.weight * xp.exp(-hazard))]
    outlier = xp.where(cost == usual, -xp.expm1(-hazard), 1.0)
    return Usual(usual, xp.sum(law.weight * outlier), outlier == 0)


def outliers_are_quicker(usual: Usual, fewest: Array, most: Array) -> Array:
    expected = usual.outlier * most
    transforms = expected + 9 * xp.sqrt(expected) + 3
    undamped = xp.minimum(most, NEGLIGIBLE / usual.outlier) - fewest
    return (undamped > _FFT_COST * transforms) & (expected < _MOST_EXPECTED)


def sum_over_outliers(law: CostLaw, usual: Usual, circle: Circle, pool: Array, outputs: Array) -> Array:
    """Pr(the pool makes m outputs) for each m in `outputs`."""
    chance = xp.maximum(usual.outlier, 1e-300)
    # Leaving out the nodes that hold no outlier spares R a cancellation.
    uncertain = law._replace(weight=xp.where(usual.certain, 0.0, law.weight))

    def block(first: Array) -> tuple[Array, Array]:
        plain = monomial_minus_one(circle, usual.cost, first)
        rest = spectrum_minus_one(uncertain, circle, first).plus(
            plain.scaled(chance - uncertain.weight.sum())
        )
        minus_one = rest.plus(plain.scaled(1 - chance))
        unfinished = minus_one.over(monomial_minus_one(circle, xp.ones(()), first))
        return lax.complex(1 + rest.real / chance, rest.imag / chance), lax.complex(*unfinished)

    outlier, unfinished = (circle.join(part) for part in lax.map(block, circle.block_starts()))

    def add_term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, spectrum, binomial, total = state
        left = pool - usual.cost * xp.maximum(outputs - k, 0)
        damped = xp.fft.irfft(spectrum, circle.length)[xp.maximum(left, 0).astype(xp.int32)]
        total = total + xp.where(left >= 0, binomial * damped * xp.exp(circle.damping * left), 0.0)
        return (
            k + 1,
            xp.where(going(state), spectrum * outlier, 0.0),
            binomial * (outputs - k) * (chance / (1 - chance) / (k + 1)),
            total,
        )

    def going(state: tuple[Array, ...]) -> Array:
        k, _, binomial, _ = state
        return (k < chance * outputs.max()) | (binomial.max() > xp.exp(-NEGLIGIBLE))

    start = xp.zeros(()), unfinished, xp.exp(outputs * xp.log1p(-chance)), xp.zeros_like(outputs)
    return lax.while_loop(lambda state: chunk_max(going(state)), add_term, start)[3]
