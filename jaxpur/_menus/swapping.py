"""Entanglement swapping: two links that share a node become one."""

import numpy as np

from jaxpur._links.link import Link, bell_part, check_link, public_link
from jaxpur._menus.steps import check_noise, validated
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch

# Pauli errors multiply by the exclusive or of their indices.
_PRODUCTS = np.arange(4)[:, None] ^ np.arange(4)[None]


@public_link
def swap(left: Link, right: Link, gate_error: ArrayLike = 0.0, readout_error: ArrayLike = 0.0) -> Link:
    """The link between the far ends of two links, after a Bell measurement at the node that they share.

    The result has the product of the two pairs' Pauli errors; neither is relabelled first. Neither pair
    decays while it waits for the other, so with real memories the result is too hopeful. `segment` and
    `Chain.swap` count that wait, and `search_chain` plans round it.

    Args:
        left, right: The two links. They broadcast to the batch shape `(...)`, with the next two.
        gate_error: The probability that the measurement's one CNOT fully depolarises its two qubits.
        readout_error: The probability that each of its two bits is flipped.

    >>> jp.swap(jp.werner(0.9), jp.werner(0.9))
    Link(phi_plus=0.813333, psi_minus=0.0622222, psi_plus=0.0622222, phi_minus=0.0622222)
    """
    if any(hasattr(type(half), "swap") for half in (left, right)):
        raise TypeError("swap takes links; join two chains with left.swap(right), which counts their waiting")
    check_link("left", left)
    check_link("right", right)
    links = {"left": bell_part(left), "right": bell_part(right)}
    return Link(map_batch(_swap, {**links, **check_noise(gate_error, readout_error)}))


def _swap(left: Link, right: Link, gate_error: Array, readout_error: Array) -> Array:
    left_valid, first, gate_error, flip = validated(left, gate_error, readout_error)
    right_valid, second = validated(right)
    # A misread bit calls for the wrong correction: X for one, Z for the other, and Y for both.
    misread = xp.stack([(1 - flip) ** 2, flip**2, flip * (1 - flip), flip * (1 - flip)])
    weights = (1 - gate_error) * _product(_product(first, second), misread) + gate_error / 4
    return xp.where(left_valid & right_valid, weights, 0.0)


def _product(first: Array, second: Array) -> Array:
    """The law of the product of two independent Pauli errors."""
    return sum(weight * second[others] for weight, others in zip(first, _PRODUCTS, strict=True))
