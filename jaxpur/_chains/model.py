"""The model of a chain: its segments and steps, and what one step does to two pairs that have met.

Times are in attempts. A state is held as its correlations (1, YY, XX, ZZ), since decay scales each of them.
Every function of this folder's numerical core takes any leading axes, which broadcast.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxpur._runtime.arrays import Array, take_rows
from jaxpur._runtime.backends import xp

T = TypeVar("T")
R = TypeVar("R")
SWAP, PURIFY = 0, 1
# The doubt about an outcome that may not be even roughly right.
BASELESS = 100.0
# Both kinds of step multiply a correlation of one input only by the same one of the other, or by this one.
PARTNER = np.array([1, 0, 3, 2])
# The eight products that a step needs: each correlation with the same one, then with its partner.
_SAME, _CROSSED = np.eye(8)[:4], np.eye(8)[4:]
# A DEJMPS step gives half the sum of these two. Misread bits weaken only the second, which is the comparison.
_UNCOMPARED = np.stack([_SAME[0], _CROSSED[3], _SAME[2], _CROSSED[1]])
_COMPARED = np.stack([_SAME[1], _CROSSED[2], _SAME[3], _CROSSED[0]])


class Segments(NamedTuple):
    """The kinds of raw pair. They are the first nodes of a chain."""

    weights: Float[Array, "*S 4"]  # Bell weights, relabelled.
    relabelling: Float[Array, "*S 4"]  # Where each of them was in the link.
    success: Float[Array, "*S"]
    decay: Float[Array, "*S 4"]  # The rate at which one stored qubit shrinks each correlation.
    delay: Float[Array, "*S"]


class Steps(NamedTuple):
    """The later nodes. Each joins two earlier ones, of which it makes independent copies."""

    kind: Float[Array, "*N"]
    first: Float[Array, "*N"]  # The node on the left, or the one that is kept.
    second: Float[Array, "*N"]
    cutoff: Float[Array, "*N"]
    success: Float[Array, "*N"]
    gate_error: Float[Array, "*N"]
    readout_error: Float[Array, "*N"]


class Span(NamedTuple):
    """What a pair owes to its place in the chain."""

    left_decay: Float[Array, "... 4"]
    right_decay: Float[Array, "... 4"]
    delay: Float[Array, "..."]  # Of a message from one end to the other.

    @property
    def decay(self) -> Array:
        return self.left_decay + self.right_decay


class Meeting(NamedTuple):
    """All that a step needs, beside the laws of its inputs."""

    gate: Float[Array, "... 4 8"]  # From the eight products to the accepted correlations, after the delay.
    cutoff: Float[Array, "..."]
    delay: Float[Array, "..."]
    first_decay: Float[Array, "... 4"]
    second_decay: Float[Array, "... 4"]


class Outcome(NamedTuple):
    """The means of one node."""

    attempts: Float[Array, "..."]
    state: Float[Array, "... 4"]
    doubt: Float[Array, "..."]  # An error that two resolutions might share, and so hide.


def meet(step: Steps, first: Span, second: Span) -> tuple[Meeting, Span]:
    """One step on pairs with these spans, and the span of its output."""
    swaps = xp.asarray(step.kind == SWAP)
    span = Span(
        first.left_decay,
        xp.where(swaps[..., None], second.right_decay, first.right_decay),
        xp.where(swaps, first.delay + second.delay, first.delay),
    )
    delay = xp.where(swaps, xp.maximum(first.delay, second.delay), first.delay)
    gate = xp.where(swaps[..., None, None], _swap_gate(step), _purify_gate(step))
    gate = gate * xp.exp(-delay[..., None] * span.decay)[..., None]
    return Meeting(gate, xp.asarray(step.cutoff), delay, first.decay, second.decay), span


def _swap_gate(step: Steps) -> Array:
    works, read = 1 - step.gate_error, 1 - 2 * step.readout_error
    # One bit corrects XX and the other ZZ, so YY needs both.
    kept = xp.stack([xp.ones_like(works * read), works * read**2, works * read, works * read], axis=-1)
    return (xp.asarray(step.success)[..., None] * kept)[..., None] * _SAME


def _purify_gate(step: Steps) -> Array:
    errors = step.gate_error, 2 * step.readout_error
    works, read = (xp.asarray((1 - error) ** 2)[..., None, None] for error in errors)
    # If a gate fails, the step passes a fully mixed pair half of the time.
    fully_mixed = np.outer([1, 0, 0, 0], _SAME[0])
    return (works * (_UNCOMPARED + read * _COMPARED) + (1 - works) * fully_mixed) / 2


def in_both_orders(
    tries: Callable[[T, T, Array], R], first: T, second: T, meeting: Meeting, twins: bool
) -> tuple[R, R]:
    """`tries(early, late, decay)` with each input as the early one. One stacked call is less to compile."""
    if twins:
        return (one := tries(first, second, meeting.first_decay)), one
    orders = (first, second, meeting.first_decay), (second, first, meeting.second_decay)
    both = tries(*jax.tree.map(lambda *leaves: xp.stack(leaves), *orders))
    return take_rows(both, 0), take_rows(both, 1)


def products(first_early: tuple[Array, Array], second_early: tuple[Array, Array]) -> Array:
    """(..., 8, n): the eight products, from the (same, crossed) ones of each order of arrival.

    Each order is indexed by the correlation of the input that came early.
    """
    same = first_early[0] + second_early[0]
    return xp.concatenate([same, first_early[1] + second_early[1][..., PARTNER, :]], axis=-2)
