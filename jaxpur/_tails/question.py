"""What the engine is asked, and what it answers."""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jaxpur._decay.shifts import TimedNodes, TimedParameters
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

ROWS = 16


class Nodes(NamedTuple):
    """A graph of `_menus/graph.py`, in the order of rising mean cost."""

    # No rows for a ladder, in which every input is the node before.
    inputs: Int[Array, "N_or_0 slots *lanes"]
    least: Float[Array, " N *lanes"]  # The cost when nothing fails.
    odds: Float[Array, " N *lanes"]
    mean: Float[Array, " N *lanes"]  # The moments only guide searches.
    variance: Float[Array, " N *lanes"]
    # Whether a gradient must cover the node's odds, and its weights, even where these are 0.
    odds_vary: Bool[Array, " N *lanes"]
    weights_vary: Bool[Array, " N *lanes"]
    # If given, these have the nodes' laws, and `odds` only says which can fail.
    timed: TimedNodes | None = None


class Question(NamedTuple):
    """Does the total cost of `powers[q, c]` draws from each mixture c fit in the pool?

    Each row q is one such sum. A tail's error may be the accuracy times the tail, or times its floor if
    that is larger.
    """

    mixtures: Float[Array, "C N lanes"]  # The probability of each node.
    powers: Float[Array, "Q C lanes"]
    pool: Float[Array, " lanes"]
    asked: Bool[Array, "Q lanes"]
    # The other rows are answered only if that takes no contour of their own.
    required: Bool[Array, "Q lanes"]
    log_floors: Float[Array, "2 Q lanes"]  # Of failure, and of success.
    log_accuracy: Float[Array, " lanes"]


class Tails(NamedTuple):
    """The smaller tail of each row, which holds the digits of the larger one too."""

    log_tail: Float[Array, "Q lanes"]
    is_failure: Bool[Array, "Q lanes"]  # Whether it is Pr(total > pool).
    log_error: Float[Array, "Q lanes"]

    @property
    def log_failure(self) -> Array:
        return xp.where(self.is_failure, self.log_tail, self._log_other)

    @property
    def log_success(self) -> Array:
        return xp.where(self.is_failure, self._log_other, self.log_tail)

    @property
    def _log_other(self) -> Array:
        return xp.log1p(-xp.exp(xp.minimum(self.log_tail, -0.5)))


class Gradient(NamedTuple):
    """Derivatives in a question's parameters.

    Each mixture's is true up to a term that is the same for all nodes.
    """

    mixtures: Float[Array, "C N lanes"]
    odds: Float[Array, "N lanes"]
    timed: TimedParameters | None = None


def no_gradient(mixtures: Array, timed: TimedNodes | None) -> Gradient:
    """Zeros for (C, N) `mixtures`."""
    return jax.tree.map(xp.zeros_like, Gradient(mixtures, mixtures[0], timed and timed.parameters))
