"""LAPACK's routines, in forms that are safe in large batches. Each takes one instance."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import is_numpy, xp


def one_by_one(routine: Callable[..., Any], *arrays: Array, on_cpu: Callable[..., Any] | None = None) -> Any:
    """A `routine` with no derivative. On a CPU it, or `on_cpu`, takes the matrices of a batch in turn.

    Given a large batch, it would hand parts to XLA's threads and wait. If all of them do so, none ever ends.
    """
    if is_numpy():
        return routine(*arrays)
    in_turn = jax.custom_batching.sequential_vmap(lambda *one: (on_cpu or routine)(*one))
    return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=routine)


def solve(matrix: Array, wanted: Array) -> Array:
    """The columns x for which `matrix @ x` is `wanted`. It has derivatives."""
    if is_numpy():
        return xp.linalg.solve(matrix, wanted)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        wanted,
        lambda _, y: one_by_one(xp.linalg.solve, matrix, y, on_cpu=_eliminated),
        lambda _, y: one_by_one(xp.linalg.solve, matrix.T, y, on_cpu=_eliminated),
    )


def _eliminated(matrix: Array, wanted: Array) -> Array:
    """With both sides factored as one, LAPACK swaps the rows of `wanted`. XLA would take longer over that."""
    upper, size = jax.lax.linalg.lu(xp.concatenate([matrix, wanted], axis=1))[0], len(matrix)
    return jax.lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)
