"""A compiled kernel on the tape of a plain `grad`. Its derivatives are kernels too, shared and stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends.tape import Changes, Recorded, values_of
from jaxpur._runtime.kernels.kernel import Kernel


def pull_back_of(kernel: Kernel) -> Kernel:
    """`(count, arguments, cotangents)` gives the cotangents of all the arguments that are floats."""
    return _derived(_pull_back, kernel)


def recorded(kernel: Kernel, flat: tuple[Any, ...], run: Callable[[Kernel, tuple[Any, ...]], Any]) -> Any:
    """`run(kernel, flat)`, for arguments that are on a tape."""
    values, floats = values_of(flat), _floats(flat)
    results = jax.tree.map(np.asarray, run(kernel, values))
    places = tuple(place for place, leaf in enumerate(floats) if isinstance(leaf, Recorded))
    recorded_inputs = [floats[place] for place in places]
    inputs, outputs = values_of(recorded_inputs), _floats(results)

    def forward(tangents: Changes) -> Changes:
        found = run(_derived(_push_forward, kernel, places=places), (values, _filled(tangents, inputs)))
        return list(map(np.asarray, found))

    def backward(cotangents: Changes) -> Changes:
        found = run(pull_back_of(kernel), (values, _filled(cotangents, outputs)))
        return [np.asarray(found[place]) for place in places]

    return _with_floats(results, recorded_inputs[0].tape.record(recorded_inputs, outputs, forward, backward))


def _derived(function: Callable[..., Any], kernel: Kernel, **options: Any) -> Kernel:
    return dataclasses.replace(
        kernel,
        function=function,
        options=(("of", kernel), *options.items()),
        compile_seconds=2 * kernel.compile_seconds,
    )


def _pull_back(count: Array, flat: tuple[Any, ...], cotangents: list[Array], *, of: Kernel) -> list[Array]:
    _, pull_back = jax.vjp(
        lambda floats: _floats(of.source(count, *_with_floats(flat, floats))), _floats(flat)
    )
    return pull_back(cotangents)[0]


def _push_forward(
    count: Array, flat: tuple[Any, ...], tangents: list[Array], *, of: Kernel, places: tuple[int, ...]
) -> list[Array]:
    floats = dict(enumerate(_floats(flat)))

    def varied(inputs: list[Array]) -> list[Array]:
        changed = floats | dict(zip(places, inputs, strict=True))
        return _floats(of.source(count, *_with_floats(flat, list(changed.values()))))

    return jax.jvp(varied, ([floats[place] for place in places],), (tangents,))[1]


def _is_float(leaf: Array) -> bool:
    return np.dtype(leaf.dtype).kind in "fc"


def _floats(tree: Any) -> list[Array]:
    return list(filter(_is_float, jax.tree.leaves(tree)))


def _with_floats(tree: Any, floats: list[Array]) -> Any:
    new = iter(floats)
    return jax.tree.map(lambda leaf: next(new) if _is_float(leaf) else leaf, tree)


def _filled(changes: Changes, arrays: list[Array]) -> list[np.ndarray]:
    return [
        np.zeros(array.shape, array.dtype) if change is None else np.asarray(change, array.dtype)
        for change, array in zip(changes, arrays, strict=True)
    ]
