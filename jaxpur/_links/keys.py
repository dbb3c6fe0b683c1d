"""The secret bits that a pair is worth in quantum key distribution."""

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import check_choice
from jaxpur._links.link import Link, bell_part, check_link
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch

KEY_PROTOCOLS = ("bb84", "six-state")
# For the bases Y, X and Z: the two Bell states that give the bits of Φ+, and the two that flip one.
_SAME_BITS = np.array([[[0, 1], [2, 3]], [[0, 2], [1, 3]], [[0, 3], [1, 2]]])


def entropy(probabilities: Array) -> Array:
    """H = -Σ p log₂ p along the last axis."""
    # An empty weight adds nothing, and gets the derivative 0 in place of an infinite one.
    return -xp.sum(probabilities * xp.log2(xp.where(probabilities > 1e-150, probabilities, 1.0)), axis=-1)


def key_balance(weights: Array, protocol: str) -> Array:
    """The key fraction of (..., 4) Bell weights before it is clipped. Below 0 it still has a slope."""
    if protocol == "six-state":
        return 1 - entropy(weights)
    leaks = entropy(weights[..., _SAME_BITS[..., 0]] + weights[..., _SAME_BITS[..., 1]])
    # Bases that tie for the worst share its derivative equally.
    return 1 - (leaks.sum(axis=-1) - leaks.max(axis=-1))


def secret_bits(weights: Array, protocol: str) -> Array:
    """The key fraction of (..., 4) Bell weights, inside a core. The mark of a bad link gives 0."""
    balance = key_balance(weights, protocol)
    return xp.where((balance > 0) & (weights.sum(axis=-1) > 0), balance, 0.0)


@public
def key_fraction(link: Link, protocol: str = "bb84") -> Array:
    """The secret bits that each pair of a link gives: the asymptotic one-way rate, with no loss to sifting.

    BB84 (Bennett and Brassard, 1984) gives 1 - h(e₁) - h(e₂), from the error rates in the best two of the
    three Pauli bases. The six-state protocol gives 1 - H(Bell weights) (Lo, 2001). Both are clipped at 0.

    Args:
        link: A link of any batch shape, such as `menu.states`.
        protocol: "bb84" or "six-state".

    Returns:
        Bits for each pair, from 0 to 1, in the link's batch shape.

    >>> menu = jp.dejmps(jp.werner(0.85), rounds=3)
    >>> (jp.key_fraction(menu.states) / menu.cost).round(4)  # For each raw pair.
    array([0.062 , 0.1664, 0.1279, 0.0748])
    """
    if hasattr(type(link), "states"):
        raise TypeError(f"link must be a Link; got {type(link).__name__} (pass its .states)")
    check_link("link", link)
    protocol = check_choice("protocol", protocol, KEY_PROTOCOLS)
    return map_batch(_key_fraction, {"link": bell_part(link)}, protocol=protocol)


def _key_fraction(link: Link, *, protocol: str) -> Array:
    return secret_bits(link._weights, protocol)
