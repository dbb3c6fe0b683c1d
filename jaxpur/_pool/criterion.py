"""The paper's two criteria, in terms of the loss: -log of the global fidelity."""

import jax.numpy as jnp

from jaxpur._runtime.arrays import Array
from jaxpur._solver.law import Law


def allowed_loss(infidelity: Array, outputs: Array, per_pair: Array | bool) -> Array:
    return -jnp.log1p(-infidelity) * jnp.where(per_pair, outputs, 1.0)


def werner_loss(error: Array, excess: Array) -> Array:
    """-log of the fidelity between two Werner states, with errors `error` and `error + excess`."""
    roots = (
        jnp.sqrt(error) + jnp.sqrt(error + excess),
        jnp.sqrt(1 - error) + jnp.sqrt(jnp.abs(1 - error - excess)),
    )
    distance = sum(jnp.where(root > 0, excess / root, 0.0) ** 2 for root in roots) / 2
    return -2 * jnp.log1p(-distance)


def separable_loss(target_error: Array) -> Array:
    """The loss of one pair that is replaced by the Werner state of fidelity 1/2."""
    return werner_loss(target_error, 0.5 - target_error)


def allowed_excess(target_error: Array, loss: Array) -> Array:
    """The inverse of `werner_loss`: how far above the target's error one pair may be within `loss`."""
    angle, target = bures_angle(loss), jnp.arcsin(jnp.sqrt(target_error))
    angle = jnp.minimum(angle, jnp.pi / 2 - target)
    return jnp.sin(angle) * jnp.sin(2 * target + angle)


def shortfall_loss(law: Law, outputs: Array) -> Array:
    """The loss that a mean below the target causes, even when the pool never runs out."""
    return outputs * werner_loss(law.target_error, law.shortfall)


def log_contrast(target_error: Array, outputs: Array) -> Array:
    """log Σ_w Binom(w; 1/2)² / Binom(w; 1 - T).

    A failure probability f adds at most f² / 4 times that sum.
    """
    return -outputs * jnp.log(4 * target_error * (1 - target_error) + 1e-300)


def bures_angle(loss: Array) -> Array:
    return jnp.arctan2(jnp.sqrt(-jnp.expm1(-loss)), jnp.exp(-loss / 2))


def log_infidelity(loss: Array) -> Array:
    return jnp.log(-jnp.expm1(-loss))
