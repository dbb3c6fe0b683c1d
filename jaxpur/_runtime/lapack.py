"""LAPACK's routines, in forms that are safe in large batches. Each takes one instance."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import is_numpy, xp


def one_by_one(routine: Callable[..., Any], *arrays: Array) -> Any:
    """A `routine` that takes the matrices of a batch in turn on a CPU. It has no derivative.

    Given a large batch, it would hand parts to XLA's threads and wait. If all of them do so, none ever ends.
    """
    if is_numpy():
        return routine(*arrays)
    in_turn = jax.custom_batching.sequential_vmap(lambda *one: routine(*one))
    return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=routine)


def solve(matrix: Array, wanted: Array) -> Array:
    """The columns x for which `matrix @ x` is `wanted`. It has derivatives."""
    if is_numpy():
        return xp.linalg.solve(matrix, wanted)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        wanted,
        lambda _, y: one_by_one(_eliminated, matrix, y),
        lambda _, y: one_by_one(_eliminated, matrix.T, y),
    )


def _eliminated(matrix: Array, wanted: Array) -> Array:
    """With both sides factored as one, LAPACK swaps the rows of `wanted`. XLA would take longer over that."""
    upper, size = jax.lax.linalg.lu(xp.concatenate([matrix, wanted], axis=1))[0], len(matrix)
    return jax.lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)
