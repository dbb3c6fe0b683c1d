"""An optax optimiser, held to what a descent can give it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxpur._runtime.arrays import Array


def checked(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """The same steps. An optimiser that cannot take them raises a TypeError that says so, when traced."""
    optimizer = optax.with_extra_args_support(optimizer)

    def init(point: Array) -> Any:
        with _blaming("init"):
            return jax.tree.map(jnp.asarray, optimizer.init(point))

    def update(gradient: Array, state: Any, point: Array, **extra: Any) -> tuple[Array, Any]:
        with _blaming("update"):
            step, new_state = optimizer.update(gradient, state, point, **extra)
            step = jnp.broadcast_to(step, point.shape)
            if _form(step) != _form(point):
                raise TypeError("its step is not a real array of the parameters' shape")
            if _form(new_state) != _form(state):
                raise TypeError("its state changes shape or type from one step to the next")
        # A loop's state must keep its precision.
        return step, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _form(tree: Any) -> Any:
    """All but the values and their precision."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    return structure, [(leaf.shape, jnp.issubdtype(leaf.dtype, jnp.floating)) for leaf in leaves]


@contextlib.contextmanager
def _blaming(method: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    # Optimisers raise all manner of errors when they lack what they need.
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise TypeError(
            f"optimizer cannot be used here: its {method} failed ({type(error).__name__}: {cause:.200}). "
            "It must run under jit on one flat array of parameters, and need no more than the gradient, "
            "`value`, `grad` and `value_fn`, as optax.adam(0.02) does"
        ) from error
