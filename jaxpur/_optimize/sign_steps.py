"""The default optimiser, Rprop: steps follow the gradient's sign, so they need no tuning to a pool's size.

It has optax's interface. `optax.rprop` applies each step one update late, which takes several times as many
evaluations here.
"""

from typing import Any

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

_FIRST_STEP, _LONGEST_STEP = 0.04, 0.4
_GROWTH, _SHRINKAGE = 1.5, 0.4


def init(point: Array) -> Array:
    return xp.zeros_like(point)


def update(gradient: Array, last_step: Array, point: Array, **_: Any) -> tuple[Array, Array]:
    factor = xp.where(gradient * last_step < 0, _GROWTH, _SHRINKAGE)
    size = xp.where(last_step == 0, _FIRST_STEP, xp.minimum(factor * xp.abs(last_step), _LONGEST_STEP))
    step = -xp.sign(gradient) * size
    return step, xp.where(gradient == 0, last_step, step)
