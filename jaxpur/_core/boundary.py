"""The boundary of a public call: float64 inside, whatever the user's JAX settings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, overload

import jax
import numpy as np

from jaxpur._core.labels import warn_of_clashing_labels
from jaxpur._runtime import progress
from jaxpur._runtime.arrays import Array, is_staged, is_traced, on_device, this_call
from jaxpur._runtime.backends.plain_grad import to_device, with_known_values
from jaxpur._runtime.memory import explain_out_of_memory
from jaxpur._runtime.settings import collector_paused, standard_promotion

P = ParamSpec("P")
R = TypeVar("R")


@overload
def public(function: Callable[P, R], /) -> Callable[P, R]: ...
@overload
def public(*, broadcasts: bool) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def public(function: Any = None, /, *, broadcasts: bool = True) -> Any:
    """Run `function` in float64, and return its arrays in the kind that the user's flag calls for.

    A function that `broadcasts` its arguments matches them by position, so clashing labels get a warning.
    Calls made from inside another public call pass straight through.
    """
    if function is None:
        return functools.partial(public, broadcasts=broadcasts)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if this_call.inside:
            return function(*args, **kwargs)
        user_x64 = jax.enable_x64.value
        traced = is_traced(args, kwargs)
        if traced and not user_x64:
            raise RuntimeError(
                f"{function.__name__} needs float64, but JAX has already rounded its inputs to float32 "
                "inside jit, vmap or grad. Add this line at the start of your program: "
                'jax.config.update("jax_enable_x64", True)'
            )
        if broadcasts:
            warn_of_clashing_labels(function.__name__, (*args, *kwargs.values()))
        this_call.inside, this_call.traced = True, traced
        try:
            with explain_out_of_memory(function.__name__), progress.waiting(), standard_promotion():
                if traced:
                    return _transformed(function, args, kwargs)
                # Concrete arguments get a concrete answer, even inside the user's own jit.
                with jax.enable_x64(True), jax.core.eval_context():
                    result = jax.tree.map(to_device if user_x64 else _to_host, function(*args, **kwargs))
                # A device reports a lack of memory only to whoever waits for the result.
                return jax.block_until_ready(result) if user_x64 and on_device(result) else result
        finally:
            this_call.inside = this_call.traced = this_call.warned = False

    return call


def _transformed(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Under a plain `grad` the call runs on its values. Under `jit` or `vmap` it is traced."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    places = [place for place, leaf in enumerate(leaves) if is_staged(leaf)]
    results = []

    def of_leaves(varied: Sequence[Array]) -> list[Any]:
        given = [np.asarray(x) if isinstance(x, jax.Array) and not is_staged(x) else x for x in leaves]
        for place, value in zip(places, varied, strict=True):
            given[place] = value
        new_args, new_kwargs = jax.tree.unflatten(structure, given)
        _copy_notes([*args, *kwargs.values()], [*new_args, *map(new_kwargs.get, kwargs)])
        results.append(function(*new_args, **new_kwargs))
        return jax.tree.leaves(results[-1])

    if (found := with_known_values(of_leaves, [leaves[place] for place in places])) is None:
        with progress.tracing(), collector_paused():
            return function(*args, **kwargs)
    result = jax.tree.unflatten(jax.tree.structure(results[0]), found)
    _copy_notes(results[:1], [result])
    return result


def _copy_notes(originals: list[Any], copies: list[Any]) -> None:
    """An object's `_notes` are no part of its pytree, so they are lost when that is rebuilt."""
    for original, copy in zip(originals, copies, strict=True):
        if notes := getattr(original, "__dict__", {}).get("_notes"):
            vars(copy)["_notes"] = notes


def _to_host(leaf: Any) -> Any:
    # A copy, since NumPy's view of a JAX array is read-only.
    return np.array(leaf) if isinstance(leaf, jax.Array | np.generic) else leaf
