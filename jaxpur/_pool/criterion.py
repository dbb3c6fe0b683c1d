"""The paper's two criteria, in terms of the loss: -log of the global fidelity."""

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp
from jaxpur._solver.law import Law


def allowed_loss(infidelity: Array, outputs: Array, per_pair: Array | bool) -> Array:
    return -xp.log1p(-infidelity) * xp.where(per_pair, outputs, 1.0)


def werner_loss(error: Array, excess: Array) -> Array:
    """-log of the fidelity between two Werner states, with errors `error` and `error + excess`."""
    roots = (
        xp.sqrt(error) + xp.sqrt(error + excess),
        xp.sqrt(1 - error) + xp.sqrt(xp.abs(1 - error - excess)),
    )
    distance = sum(xp.where(root > 0, excess / root, 0.0) ** 2 for root in roots) / 2
    return -2 * xp.log1p(-distance)


def separable_loss(target_error: Array) -> Array:
    """The loss of one pair that is replaced by the Werner state of fidelity 1/2."""
    return werner_loss(target_error, 0.5 - target_error)


def allowed_excess(target_error: Array, loss: Array) -> Array:
    """The inverse of `werner_loss`: how far above the target's error one pair may be within `loss`."""
    angle, target = bures_angle(loss), xp.arcsin(xp.sqrt(target_error))
    angle = xp.minimum(angle, xp.pi / 2 - target)
    return xp.sin(angle) * xp.sin(2 * target + angle)


def shortfall_loss(law: Law, outputs: Array) -> Array:
    """The loss that a mean below the target causes, even when the pool never runs out."""
    return outputs * werner_loss(law.target_error, law.shortfall)


def log_contrast(target_error: Array, outputs: Array) -> Array:
    """log Σ_w Binom(w; 1/2)² / Binom(w; 1 - T).

    A failure probability f adds at most f² / 4 times that sum.
    """
    return -outputs * xp.log(4 * target_error * (1 - target_error) + 1e-300)


def bures_angle(loss: Array) -> Array:
    return xp.arctan2(xp.sqrt(-xp.expm1(-loss)), xp.exp(-loss / 2))


def log_infidelity(loss: Array) -> Array:
    return xp.log(-xp.expm1(-loss))
