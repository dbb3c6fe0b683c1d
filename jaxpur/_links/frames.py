"""A link's pairs after other local rotations than its own. Rotations have the shape (party, row, column)."""

import numpy as np

from jaxpur._links.link import BELL_STATES, Link, whole_state, without_coherences
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import map_batch


def in_frame_of(original: Link, link: Link) -> Link:
    """The Bell weights of a `link`'s pairs if they get the rotations of the `original`, and not their own."""
    if original.rotations is None and link.rotations is None:
        return without_coherences(link)
    weights = map_batch(_weights_in_frame, {"menu": without_coherences(original), "link": link})
    return Link(weights, original.rotations, None)


def _weights_in_frame(original: Link, link: Link) -> Array:
    valid = (link._weights.sum() > 0) & (original._weights.sum() > 0)
    return xp.where(valid, bell_weights(rotated(on_arrival(link), original.rotations)), 0.0)


def on_arrival(link: Link) -> Array:
    """The density matrix of one instance before its rotations. A bad link stands in as fully mixed."""
    state = xp.where(link._weights.sum() > 0, whole_state(link), np.eye(4, dtype=complex) / 4)
    return state if link.rotations is None else rotated(state, link.rotations.conj().swapaxes(1, 2))


def rotated(state: Array, rotations: Array | None) -> Array:
    if rotations is None:
        return state
    both = on_both(rotations)
    return both @ state @ both.conj().T


def on_both(rotations: Array) -> Array:
    """Alice's ⊗ Bob's."""
    return (rotations[0][:, None, :, None] * rotations[1][None, :, None, :]).reshape(4, 4)


def bell_weights(state: Array) -> Array:
    return tidied(xp.diagonal(BELL_STATES.T @ state.real @ BELL_STATES))


def tidied(weights: Array) -> Array:
    """Rounding leaves an empty weight near 0, of either sign. Clearing it must not change its derivative."""
    weights = weights - lax.stop_gradient(xp.where(weights < 4e-16, weights, 0.0))
    return weights / weights.sum()
