"""What the engine is asked, and what it answers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpur._core.boundary import Array

ROWS = 16


class TimedParameters(NamedTuple):
    """The numbers of a `TimedGraph` that a law depends on smoothly."""

    accepted: Array  # (T, 4, 4^slots)
    rejected: Array  # (T, 4^slots)
    decay: Array  # (T, 2)
    masses: Array  # (T, 2) the fidelity and the error, which follow from the others.


class TimedNodes(NamedTuple):
    """A graph of `_menus/decay.py`. See `timed.py`."""

    inputs: Array  # (T, slots)
    waits: Array  # (T,)
    retries: Array  # (T,) the least that a failed try costs.
    correlated: Array  # (T,) whether an output's error says anything of its cost.
    parameters: TimedParameters
    # For `deadlines.py`, if the cost is a time with one delay: the highest attempt success, and that delay.
    # Otherwise 1 and 0.
    quickest: Array
    delay: Array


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
    # If given, these have the nodes' laws, and `odds` only says which can fail.
    timed: TimedNodes | None = None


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
    timed: TimedParameters | None = None


def no_gradient(mixtures: Array, timed: TimedNodes | None) -> Gradient:
    """Zeros for (C, N) `mixtures`."""
    return jax.tree.map(jnp.zeros_like, Gradient(mixtures, mixtures[0], timed and timed.parameters))
