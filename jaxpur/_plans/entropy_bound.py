"""The limit on the rate that the relative entropy of entanglement sets."""

from jaxpur._core.boundary import public
from jaxpur._core.checks import TARGET
from jaxpur._links.link import Link, bell_part, check_link
from jaxpur._menus.steps import relabel
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch


@public
def rate_bound(link: Link, fidelity: ArrayLike) -> Array:
    """The bound (1 - h(F)) / (1 - h(fidelity)) on any protocol's rate, with F the largest Bell weight.

    This is the relative-entropy bound in Barber and Pirandola (2025), and h is the binary entropy. It is 0
    where F is 1/2 or less, and above 1 for a link better than the target. It bounds only protocols that use
    the Bell weights alone, as all but `epl` do.

    Args:
        link: A link of batch shape `(...)`.
        fidelity: The target. It broadcasts with the link.

    >>> print(jp.rate_bound(jp.werner(0.8), fidelity=0.9).round(4))
    0.5237
    """
    check_link("link", link)
    return map_batch(_bound, {"link": bell_part(link), "fidelity": TARGET.check("fidelity", fidelity)})


def _bound(link: Link, target: Array) -> Array:
    largest = relabel(link._weights)[0]
    possible = (largest > 0.5) & ~xp.isnan(target)
    have, want = xp.where(possible, largest, 0.75), xp.where(possible, target, 0.75)
    return xp.where(possible, _entanglement(have) / _entanglement(want), 0.0)


def _entanglement(fidelity: Array) -> Array:
    """1 - h(F) in nats, in a form that does not cancel near F = 1/2."""
    bias = xp.where(fidelity < 1, 2 * fidelity - 1, 0.0)
    nats = bias * xp.arctanh(bias) + (xp.log1p(bias) + xp.log1p(-bias)) / 2
    near_half = bias * xp.arctanh(bias) + xp.log1p(-(bias**2)) / 2
    return xp.where(fidelity < 1, xp.where(bias < 0.5, near_half, nats), xp.log(2.0))
