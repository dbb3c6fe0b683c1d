"""Links made by sending one half of Φ+ through a standard channel."""

from collections.abc import Callable

import numpy as np

from jaxpur._core.checks import PROBABILITY, SUM_TOLERANCE, Range, check_choice, exactly_one
from jaxpur._links.link import Link, damped_link, public_link, stack_weights
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced, namespace, one_launch
from jaxpur._runtime.shapes import broadcast_shape

CHANNELS = ("depolarizing", "dephasing", "pauli", "amplitude_damping")
# How each Pauli channel shares its errors among X, Y and Z.
_ERROR_SHARES = {
    "depolarizing": (1 / 3, 1 / 3, 1 / 3),
    "dephasing": (0, 0, 1),
    "pauli": (1 / 3, 1 / 6, 1 / 2),
}
_DAMPED_FIDELITY = Range(0.25, 1)
# Three probabilities that add up to 1 may round to a little more.
_TOTAL_ERROR = Range(0, 1 + SUM_TOLERANCE)


@public_link
def werner(fidelity: ArrayLike) -> Link:
    """The state of Werner (1989): `fidelity` on Φ+ and a third of the rest on each other Bell state.

    Args:
        fidelity: From 0 to 1. Its shape `(...)` becomes the batch shape.

    >>> jp.werner(0.7)
    Link(phi_plus=0.7, psi_minus=0.1, psi_plus=0.1, phi_minus=0.1)
    """
    return _from_fidelity("depolarizing", fidelity)


@public_link
def depolarizing(p: ArrayLike) -> Link:
    """One qubit is replaced by the fully mixed state with probability `p`. The fidelity is 1 - 3p/4.

    Args:
        p: From 0 to 1. Its shape `(...)` becomes the batch shape.

    >>> print(jp.depolarizing(0.2).fidelity)
    0.85
    """
    return _from_noise("depolarizing", PROBABILITY.check("p", p))


@public_link
def dephasing(p: ArrayLike) -> Link:
    """One qubit suffers Z with probability `p`. The fidelity is 1 - p.

    Args:
        p: From 0 to 1. Its shape `(...)` becomes the batch shape.

    >>> jp.dephasing(0.2)
    Link(phi_plus=0.8, psi_minus=0, psi_plus=0, phi_minus=0.2)
    """
    return _from_noise("dephasing", PROBABILITY.check("p", p))


@public_link
def amplitude_damping(gamma: ArrayLike) -> Link:
    """Bob's qubit decays from 1 to 0 with probability `gamma`. The fidelity is (1 + sqrt(1 - gamma))² / 4.

    Args:
        gamma: From 0 to 1. Its shape `(...)` becomes the batch shape.

    >>> jp.amplitude_damping(0.36)
    Link(phi_plus=0.81, psi_minus=0.09, psi_plus=0.09, phi_minus=0.01)
    """
    return _from_noise("amplitude_damping", PROBABILITY.check("gamma", gamma))


@public_link
def pauli(px: ArrayLike = 0.0, py: ArrayLike = 0.0, pz: ArrayLike = 0.0) -> Link:
    """One qubit suffers X, Y or Z with these probabilities.

    Args:
        px, py, pz: They sum to at most 1, and broadcast to the batch shape `(...)`.

    >>> jp.pauli(px=0.1, py=0.02, pz=0.08)
    Link(phi_plus=0.8, psi_minus=0.02, psi_plus=0.1, phi_minus=0.08)
    """
    px, py, pz = PROBABILITY.check("px", px), PROBABILITY.check("py", py), PROBABILITY.check("pz", pz)
    broadcast_shape(px=px.shape, py=py.shape, pz=pz.shape)
    total = _TOTAL_ERROR.check("px + py + pz", px + py + pz)
    return Link(_weights_of_errors(px, py, pz, total))


@one_launch
def _weights_of_errors(px: Array, py: Array, pz: Array, total: Array) -> Array:
    xp = namespace(total)
    weights = stack_weights(
        phi_plus=xp.where(total > 1, 0.0, 1 - total), psi_plus=px, psi_minus=py, phi_minus=pz
    )
    weights = xp.where(xp.isnan(total)[..., None], 0.0, weights)
    return weights / xp.where(total > 1, total, 1.0)[..., None]


@public_link
def link(channel: str, fidelity: ArrayLike | None = None, *, noise: ArrayLike | None = None) -> Link:
    """The link that a named channel delivers, from its Bell `fidelity` or from its own `noise` parameter.

    Args:
        channel: "depolarizing", "dephasing", "amplitude_damping" or "pauli". The last is that of Barber and
            Pirandola (2025): an error, of probability `noise`, is Z half of the time, X a third and Y a
            sixth.
        fidelity: The weight of Φ+. Its shape `(...)` becomes the batch shape.
        noise: In its place, the channel's own parameter, of shape `(...)` too.

    >>> jp.link("pauli", fidelity=0.7)
    Link(phi_plus=0.7, psi_minus=0.05, psi_plus=0.1, phi_minus=0.15)
    """
    channel = check_choice("channel", channel, CHANNELS)
    if exactly_one(fidelity=fidelity, noise=noise) == "noise":
        return _from_noise(channel, PROBABILITY.check("noise", noise))
    return _from_fidelity(channel, fidelity)


def noise_hint(link: Link) -> str:
    """A clause for a concrete link that is a channel's at so low a fidelity that its noise may be meant."""
    weights, fidelity = np.asarray(link._weights), float(link.fidelity)
    channels = CHANNELS if fidelity >= 0.25 else _ERROR_SHARES
    expected = (_weights_at_fidelity(np.array(fidelity), channel=channel) for channel in channels)
    if fidelity >= 0.5 or link.rotations is not None or not any(np.allclose(weights, e) for e in expected):
        return ""
    return f"; if {fidelity:g} is the noise and not the fidelity, use link(channel, noise={fidelity:g})"


def _from_fidelity(channel: str, fidelity: ArrayLike) -> Link:
    checked = PROBABILITY.check("fidelity", fidelity)
    if channel == "amplitude_damping":
        try:
            checked = _DAMPED_FIDELITY.check("fidelity", checked)
        except ValueError as error:
            raise ValueError(f"{error}; for the damping itself, use noise= (--noise)") from None
    return _build(_weights_at_fidelity, channel, checked)


def _from_noise(channel: str, noise: Array) -> Link:
    return _build(_weights_at_noise, channel, noise)


def _build(weights: Callable[..., Array], channel: str, parameter: Array) -> Link:
    broadcast_shape(parameter=parameter.shape)  # Refuses a batch that cannot fit in memory.
    xp, as_link = namespace(parameter), damped_link if channel == "amplitude_damping" else Link
    if not is_traced(parameter):
        return as_link(weights(parameter, channel=channel))
    bad = xp.isnan(parameter)
    harmless = weights(xp.where(bad, 0.5, parameter), channel=channel)
    return as_link(xp.where(bad[..., None], 0.0, harmless))


@one_launch
def _weights_at_fidelity(fidelity: Array, *, channel: str) -> Array:
    if channel == "amplitude_damping":
        root = fidelity**0.5
        return _damped_weights(fidelity, 4 * root * (1 - fidelity) / (1 + root))
    return _pauli_weights(channel, fidelity, 1 - fidelity)


@one_launch
def _weights_at_noise(noise: Array, *, channel: str) -> Array:
    if channel == "amplitude_damping":
        return _damped_weights((1 + (1 - noise) ** 0.5) ** 2 / 4, noise)
    error = 0.75 * noise if channel == "depolarizing" else noise
    return _pauli_weights(channel, 1 - error, error)


def _pauli_weights(channel: str, fidelity: Array, error: Array) -> Array:
    x, y, z = _ERROR_SHARES[channel]
    return stack_weights(phi_plus=fidelity, psi_plus=x * error, psi_minus=y * error, phi_minus=z * error)


def _damped_weights(fidelity: Array, gamma: Array) -> Array:
    # Φ- is (1 - sqrt(1 - γ))² / 4, written so that a small γ does not cancel.
    flip = gamma / 4
    return stack_weights(phi_plus=fidelity, psi_plus=flip, psi_minus=flip, phi_minus=flip**2 / fidelity)
