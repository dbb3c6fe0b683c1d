"""What the engine is asked, and what it answers."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpur._core.boundary import Array

ROWS = 16


class Nodes(NamedTuple):
    """A graph of `_menus/graph.py`, in the order of rising mean cost."""

    inputs: Array  # (N, slots), or (0, slots) for a ladder, in which every input is the node before.
    least: Array  # (N,) the cost when nothing fails.
    odds: Array  # (N,)
    mean: Array  # (N,) The moments only guide searches.
    variance: Array  # (N,)
    # (N,) Whether a gradient must cover the node's odds, and its weights, even where these are 0.
    odds_vary: Array
    weights_vary: Array


class Question(NamedTuple):
    """Does the total cost of `powers[q, c]` draws from each mixture c fit in the pool?

    Each row q is one such sum. A tail's error may be the accuracy times the tail, or times its floor if
    that is larger.
    """

    mixtures: Array  # (C, N) the probability of each node.
    powers: Array  # (Q, C)
    pool: Array
    asked: Array  # (Q,)
    required: Array  # (Q,) The other rows are answered only if that takes no contour of their own.
    log_floors: Array  # (2, Q) of failure, and of success.
    log_accuracy: Array


class Tails(NamedTuple):
    """The smaller tail of each row, which holds the digits of the larger one too."""

    log_tail: Array  # (Q,)
    is_failure: Array  # (Q,) Whether it is Pr(total > pool).
    log_error: Array  # (Q,)

    @property
    def log_failure(self) -> Array:
        return jnp.where(self.is_failure, self.log_tail, self._log_other)

    @property
    def log_success(self) -> Array:
        return jnp.where(self.is_failure, self._log_other, self.log_tail)

    @property
    def _log_other(self) -> Array:
        return jnp.log1p(-jnp.exp(jnp.minimum(self.log_tail, -0.5)))


class Gradient(NamedTuple):
    """Derivatives in a question's parameters.

    Each mixture's is true up to a term that is the same for all nodes.
    """

    mixtures: Array  # (C, N)
    odds: Array  # (N,)
