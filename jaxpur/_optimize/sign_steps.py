"""The default optimiser."""

import jax.numpy as jnp
import optax

from jaxpur._runtime.arrays import Array

_FIRST_STEP, _LONGEST_STEP = 0.04, 0.4
_GROWTH, _SHRINKAGE = 1.5, 0.4


def _update(gradient: Array, last_step: Array, point: Array = None) -> tuple[Array, Array]:
    factor = jnp.where(gradient * last_step < 0, _GROWTH, _SHRINKAGE)
    size = jnp.where(last_step == 0, _FIRST_STEP, jnp.minimum(factor * jnp.abs(last_step), _LONGEST_STEP))
    step = -jnp.sign(gradient) * size
    return step, jnp.where(gradient == 0, last_step, step)


# Rprop: steps follow the gradient's sign, so they need no tuning to a pool's size. `optax.rprop` applies
# each step one update late, which takes several times as many evaluations here.
SIGN_STEPS = optax.GradientTransformation(jnp.zeros_like, _update)
