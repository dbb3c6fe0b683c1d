"""A call under `grad` or `jvp` with no `jit` or `vmap` round it, where the values are known.

It runs as a plain call does, on a tape. JAX is told only of one linear operation, which plays that tape.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpur._runtime.arrays import Array, is_staged
from jaxpur._runtime.backends.tape import Tape, values_of
from jaxpur._runtime.settings import standard_promotion

# From the arrays that are differentiated to the leaves of a result.
Function = Callable[[Sequence[Array]], list[Any]]


class _ValuesAreTraced(Exception):
    """By an outer derivative."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Derivative:
    """The linear map from the tangents of some `inputs` on a `tape` to those of its `outputs`."""

    tape: Tape
    inputs: list[Any]
    outputs: list[Any]
    traceable: Function  # From the inputs to the outputs.

    def ends(self, transposed: bool) -> tuple[list[Any], list[Any]]:
        return (self.outputs, self.inputs) if transposed else (self.inputs, self.outputs)


def with_known_values(function: Function, tracers: Sequence[Array]) -> list[Any] | None:
    """`function(tracers)`, or None unless they belong to one derivative alone."""
    if is_staged(jax.lax.stop_gradient(tracers)) or (linear := _linear_primitive()) is None:
        return None
    results: dict[int, Any] = {}
    places: list[int] = []

    def derivative(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        if is_staged(primals):
            raise _ValuesAreTraced
        tape = Tape()
        inputs = [tape.watch(np.asarray(primal)) for primal in primals]
        with jax.core.eval_context(), np.errstate(all="ignore"):
            leaves = function(inputs)
            results.update(enumerate(map(to_device, values_of(leaves))))
        places.extend(place for place, leaf in enumerate(leaves) if tape.holds(leaf))
        outputs = [leaves[place] for place in places]
        played = _Derivative(tape, inputs, outputs, lambda x: list(map(function(x).__getitem__, places)))
        changes = linear.bind(*tangents, derivative=played, transposed=False) if places else []
        return [results[place] for place in places], changes

    call = jax.custom_jvp(lambda *primals: function(primals))
    call.defjvp(derivative)
    try:
        differentiated = call(*tracers)
    except _ValuesAreTraced:
        return None
    return list((results | dict(zip(places, differentiated, strict=True))).values()) if results else None


def to_device(leaf: Any) -> Any:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return jax.device_put(leaf) if numeric else leaf


def _mapped_shape(changes: Sequence[Array], derivative: _Derivative, transposed: bool) -> tuple[int, ...]:
    """The leading axes that `vmap` has added, as it does for a Jacobian."""
    shape = np.shape(changes[0])
    return shape[: len(shape) - derivative.ends(transposed)[0][0].ndim]


def _play(*changes: Array, derivative: _Derivative, transposed: bool) -> list[Array]:
    given, wanted = derivative.ends(transposed)
    shape, arrays = _mapped_shape(changes, derivative, transposed), list(map(np.asarray, changes))
    found = [np.empty(shape + array.shape, array.dtype) for array in wanted]
    with jax.enable_x64(True), standard_promotion():
        for index in np.ndindex(shape):
            # What the user's function does not use is not followed, as in JAX.
            used = [array[index] if array[index].any() else None for array in arrays]
            for whole, part in zip(found, derivative.tape.play(given, used, wanted, transposed), strict=True):
                whole[index] = part
        return list(map(jax.device_put, found))


def _traced(*changes: Array, derivative: _Derivative, transposed: bool) -> list[Array]:
    """The same, for a derivative that was taken plainly and is then used inside `jit`."""

    def one(*changes: Array) -> list[Array]:
        primals = [jax.lax.optimization_barrier(array.value) for array in derivative.inputs]
        if transposed:
            return jax.vjp(derivative.traceable, primals)[1](list(changes))[0]
        return jax.jvp(derivative.traceable, (primals,), (list(changes),))[1]

    for _ in _mapped_shape(changes, derivative, transposed):
        one = jax.vmap(one)
    return one(*changes)


@functools.cache
def _linear_primitive() -> Any:
    """None if JAX has moved these names. Derivatives are then traced, as they are under `jit`."""
    try:
        from jax.extend.core import Primitive
        from jax.interpreters import ad, batching, mlir

        linear = Primitive("jaxpur_derivative")
        linear.multiple_results = True

        def shapes(*changes: Any, derivative: _Derivative, transposed: bool) -> list[Any]:
            shape = _mapped_shape(changes, derivative, transposed)
            return [jax.core.ShapedArray(shape + x.shape, x.dtype) for x in derivative.ends(transposed)[1]]

        def transpose(
            cotangents: list[Any], *given: Any, derivative: _Derivative, transposed: bool
        ) -> list[Array]:
            pairs = zip(cotangents, derivative.ends(transposed)[1], strict=True)
            shape = _mapped_shape([getattr(x, "aval", x) for x in given], derivative, transposed)
            filled = [np.zeros(shape + y.shape, y.dtype) if isinstance(x, ad.Zero) else x for x, y in pairs]
            return linear.bind(*filled, derivative=derivative, transposed=not transposed)

        def mapped(changes: Sequence[Array], axes: Sequence[Any], **options: Any) -> tuple[Any, list[int]]:
            pairs = list(zip(changes, axes, strict=True))
            size = next(x.shape[axis] for x, axis in pairs if axis is not None)
            found = linear.bind(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs), **options)
            return found, [0] * len(found)

        linear.def_impl(_play)
        linear.def_abstract_eval(shapes)
        ad.deflinear2(linear, transpose)
        batching.primitive_batchers[linear] = mapped
        mlir.register_lowering(linear, mlir.lower_fun(_traced, multiple_results=True))
    except (ImportError, AttributeError):
        return None
    return linear
