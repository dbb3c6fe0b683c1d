"""Loops for one instance that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpur._core.pytree import choose
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, with_stand_in


@with_stand_in
def chunk_max(value: Array) -> Array:
    """The largest count or flag over every `vmap` around this call.

    A branch on it stays a branch, and a loop up to it spares `vmap` a copy of the loop's state.
    """
    return _batch_max(value)


_batch_max = jax.custom_batching.custom_vmap(lambda value: value)
_batch_max.def_vmap(lambda size, batched, value: (chunk_max(value.max(axis=0, initial=0)), False))


def repeat_while(going: Callable[[Any], Array], step: Callable[[Any, Array], Any], state: Any) -> Any:
    """A while loop for one instance. Finished instances wait, and `step` is told so that it can idle."""

    def advance(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        old, active = carry
        new = choose(active, step(old, active), old)
        return new, active & going(new)

    return lax.while_loop(lambda carry: chunk_max(carry[1]), advance, (state, going(state)))[0]
