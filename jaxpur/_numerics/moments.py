"""The first three cumulants of a cost, through retries and random choices."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from jaxpur._runtime.arrays import Array


class Moments(NamedTuple):
    """Cumulants of a cost in raw pairs."""

    mean: Float[Array, "*costs"]
    variance: Float[Array, "*costs"]
    third: Float[Array, "*costs"]


def retried(attempt: Moments, odds: Array) -> Moments:
    """The cost of attempts until one succeeds, from the cumulants μ, σ² and κ of one attempt.

    The number of attempts has the mean n = 1 + o and the variance v = o (1 + o). By the law of total
    cumulance the cost has n μ, n σ² + v μ² and n κ + v μ (3 σ² + (1 + 2 o) μ²).
    """
    tries, spread = 1 + odds, odds * (1 + odds)
    mean, variance, third = attempt
    return Moments(
        tries * mean,
        tries * variance + spread * mean**2,
        tries * third + spread * mean * (3 * variance + (1 + 2 * odds) * mean**2),
    )


def mixed(
    parts: Moments, average: Callable[[Array], Array], spread: Callable[[Array], Array] = lambda mean: mean
) -> Moments:
    """The cost of a random choice: with the gap d = μ - E μ, it has E μ, E(σ² + d²) and E(κ + 3 σ² d + d³).

    `average` takes the mean E over the choice, and `spread` hands such a mean back to the parts.
    """
    mean = average(parts.mean)
    gaps = parts.mean - spread(mean)
    return Moments(
        mean, average(parts.variance + gaps**2), average(parts.third + 3 * parts.variance * gaps + gaps**3)
    )
