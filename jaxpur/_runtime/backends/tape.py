"""Derivatives on NumPy: a tape of linear maps, played forwards for tangents or backwards for cotangents.

Each rule is JAX's, also at ties, so that the two back ends agree. The rules use NumPy's own functions, which
a `Recorded` array takes over, so a derivative may be differentiated again.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

# One array for each input or output of a step. None stands for zeros.
Changes = Sequence[Any]
_levels = itertools.count()


class NoDerivativeRule(TypeError):
    """The tape cannot follow this operation, so the derivative of the whole kernel is left to JAX."""


class _Step(NamedTuple):
    inputs: Sequence[int]
    outputs: Sequence[int]
    forward: Callable[[Changes], Changes]
    backward: Callable[[Changes], Changes]


class Tape:
    """Its steps hold values but no `Recorded` arrays, so that it is freed as soon as those are."""

    def __init__(self) -> None:
        # Of two tapes that record at once, the later one is the inner derivative's.
        self.level = next(_levels)
        self._steps: list[_Step] = []
        self._numbers = itertools.count()

    def watch(self, value: Any) -> "Recorded":
        return Recorded(value, self, next(self._numbers))

    def holds(self, value: Any) -> bool:
        return isinstance(value, Recorded) and value.tape is self

    def record(
        self,
        inputs: Sequence["Recorded"],
        values: Sequence[Any],
        forward: Callable[[Changes], Changes],
        backward: Callable[[Changes], Changes],
    ) -> list["Recorded"]:
        """The `values` as results of the `inputs`, with the linear map between them and its transpose."""
        outputs = [self.watch(value) for value in values]
        self._steps.append(_Step([x.number for x in inputs], [x.number for x in outputs], forward, backward))
        return outputs

    def play(
        self, given: Sequence[Any], changes: Changes, wanted: Sequence[Any], backwards: bool
    ) -> list[Any]:
        """The changes of the `wanted` arrays, from those of the `given` ones."""
        known: dict[int, Any] = {}

        def add(numbers: Sequence[int], changes: Changes) -> None:
            for number, change in zip(numbers, changes, strict=True):
                if change is not None:
                    known[number] = known[number] + change if number in known else change

        pairs = [(x.number, change) for x, change in zip(given, changes, strict=True) if self.holds(x)]
        add([number for number, _ in pairs], [change for _, change in pairs])
        with np.errstate(all="ignore"):
            for step in reversed(self._steps) if backwards else self._steps:
                sources, targets = (step.outputs, step.inputs) if backwards else (step.inputs, step.outputs)
                if not known.keys().isdisjoint(sources):
                    add(
                        targets, (step.backward if backwards else step.forward)(list(map(known.get, sources)))
                    )
        found = (known.get(x.number) if self.holds(x) else None for x in wanted)
        return [
            np.zeros(np.shape(x)) if change is None else change
            for x, change in zip(wanted, found, strict=True)
        ]


def _method(function: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: function(*arguments, **options)


class Recorded(np.lib.mixins.NDArrayOperatorsMixin):
    """An array whose history is on a tape."""

    __slots__ = ("number", "tape", "value")

    def __init__(self, value: Any, tape: Tape, number: int) -> None:
        self.value, self.tape, self.number = value, tape, number

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
    T = property(np.transpose)
    sum, max, min, any, all = map(_method, (np.sum, np.max, np.min, np.any, np.all))
    argmax, argmin, ravel, swapaxes = map(_method, (np.argmax, np.argmin, np.ravel, np.swapaxes))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        shape = self.shape

        def backward(change: Any) -> Any:
            size = math.prod(shape)
            return scattered(change, np.arange(size).reshape(shape)[index], size).reshape(shape)

        return _linear(self, self.value[index], lambda x: x[index], backward)

    def __getattr__(self, name: str) -> Any:
        raise (
            NoDerivativeRule
            if name in dir(np.ndarray) and name[0] != "_" and name != "data"
            else AttributeError
        )(name)

    def with_value(self, value: Any) -> "Recorded":
        """Another value, with the derivatives of this one."""
        return Recorded(value, self.tape, self.number)

    def reshape(self, *shape: Any) -> Any:
        value, old = self.value.reshape(*shape), self.shape
        return _linear(self, value, lambda x: np.reshape(x, value.shape), lambda y: np.reshape(y, old))

    def transpose(self, *axes: int) -> Any:
        return np.transpose(self, axes)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype).kind not in "fc":
            return values_of(self).astype(dtype)
        if dtype == self.dtype:
            return self
        back = np.real if self.dtype.kind == "f" else np.asarray
        return _linear(self, self.value.astype(dtype), lambda x: x.astype(dtype), back)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise NoDerivativeRule("a conversion to a NumPy array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise NoDerivativeRule(f"{ufunc.__name__}.{method}")
        if ufunc in _STEPWISE:
            return ufunc(*map(_plain, operands))
        return _matmul(*operands) if ufunc is np.matmul else _elementwise(ufunc, *operands)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in _WITHOUT_DERIVATIVE:
            return function(*values_of(arguments), **options)
        if function in _REARRANGING:
            return rearranged(lambda arrays: function(arrays, *arguments[1:], **options), arguments[0])
        if function not in _RULES:
            raise NoDerivativeRule(function.__name__)
        return _RULES[function](*arguments, **options)


def is_recorded(*trees: Any) -> bool:
    return any(isinstance(leaf, Recorded) for leaf in jax.tree.leaves(trees))


def values_of(tree: Any) -> Any:
    """The plain arrays, hidden from every tape."""
    return jax.tree.map(_plain, tree)


def _plain(leaf: Any) -> Any:
    while isinstance(leaf, Recorded):
        leaf = leaf.value
    return leaf


def _innermost(operands: Sequence[Any]) -> tuple[Tape, list[int], list[Any]]:
    """The latest tape among the operands, the places of those on it, and the operands without it."""
    levels = [x.tape.level if type(x) is Recorded else -1 for x in operands]
    latest = max(levels)
    places = [place for place, level in enumerate(levels) if level == latest]
    return (
        operands[places[0]].tape,
        places,
        [x.value if n == latest else x for x, n in zip(operands, levels, strict=True)],
    )


def _linear(
    operand: Recorded, value: Any, forward: Callable[[Any], Any], backward: Callable[[Any], Any]
) -> Any:
    return operand.tape.record([operand], [value], lambda x: [forward(x[0])], lambda y: [backward(y[0])])[0]


def _by_operand(
    tape: Tape, operands: Sequence[Any], places: Sequence[int], value: Any, forward: Any, backward: Any
) -> Any:
    """From `forward(place, tangent)` and `backward(place, cotangent)` for operands that were broadcast."""
    if value.dtype.kind == "c":
        raise NoDerivativeRule("complex arithmetic")
    shape, shapes = value.shape, [operands[place].shape for place in places]

    def tangent(changes: Changes) -> Changes:
        terms = (forward(place, x) for place, x in zip(places, changes, strict=True) if x is not None)
        total = functools.reduce(np.add, terms)
        return [total if np.shape(total) == shape else np.broadcast_to(total, shape)]

    def cotangents(changes: Changes) -> Changes:
        return [
            _summed_to(backward(place, changes[0]), own) for place, own in zip(places, shapes, strict=True)
        ]

    return tape.record([operands[place] for place in places], [value], tangent, cotangents)[0]


def _summed_to(array: Any, shape: tuple[int, ...]) -> Any:
    """The transpose of broadcasting."""
    if np.shape(array) == shape:
        return array
    sizes = (1,) * (array.ndim - len(shape)) + shape
    return np.reshape(np.sum(array, tuple(axis for axis, size in enumerate(sizes) if size == 1)), shape)


def _share(value: Any, own: Any, other: Any) -> Any:
    return (own == value) / (1.0 + (other == value))


_EXTREME = (lambda y, a, b: _share(y, a, b), lambda y, a, b: _share(y, b, a))
_SECOND_AT_A_TIE = (lambda y, a, b: (b != y) * 1.0, lambda y, a, b: (b == y) * 1.0)
# The derivative in each operand, from the result and the operands.
_SLOPES: dict[Any, Sequence[Callable[..., Any]]] = {
    np.add: (lambda *_: 1.0, lambda *_: 1.0),
    np.subtract: (lambda *_: 1.0, lambda *_: -1.0),
    np.negative: (lambda *_: -1.0,),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: np.divide(1, b), lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: np.where(b == 0, 0.0, b * a ** (b - 1.0)), lambda y, a, b: y * np.log(a)),
    np.sqrt: (lambda y, x: 0.5 / y,),
    np.exp: (lambda y, x: y,),
    np.expm1: (lambda y, x: y + 1,),
    np.log: (lambda y, x: 1 / x,),
    np.log2: (lambda y, x: 1 / (x * math.log(2)),),
    np.log1p: (lambda y, x: 1 / (1 + x),),
    np.sin: (lambda y, x: np.cos(x),),
    np.cos: (lambda y, x: -np.sin(x),),
    np.arcsin: (lambda y, x: 1 / np.sqrt(1 - x * x),),
    np.arctanh: (lambda y, x: 1 / ((1 + x) * (1 - x)),),
    np.arctan2: (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    np.absolute: (lambda y, x: np.where(x >= 0, 1.0, -1.0),),
    np.maximum: _EXTREME,
    np.minimum: _EXTREME,
    np.fmax: _SECOND_AT_A_TIE,
    np.fmin: _SECOND_AT_A_TIE,
}
_STEPWISE = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.isnan, np.isfinite, np.isinf, np.floor, np.ceil, np.rint, np.sign),
}


def _elementwise(ufunc: np.ufunc, *operands: Any) -> Any:
    if ufunc not in _SLOPES:
        raise NoDerivativeRule(ufunc.__name__)
    tape, places, values = _innermost(operands)
    if any(values[place].dtype.kind == "c" for place in places):
        raise NoDerivativeRule("complex arithmetic")
    value = ufunc(*values)

    def scaled(place: int, change: Any) -> Any:
        return change * _SLOPES[ufunc][place](value, *values)

    return _by_operand(tape, operands, places, value, scaled, scaled)


def _where(condition: Any, *operands: Any) -> Any:
    tape, places, values = _innermost(operands)

    def masked(place: int, change: Any) -> Any:
        return np.where(condition, 0.0, change) if place else np.where(condition, change, 0.0)

    return _by_operand(tape, operands, places, np.where(condition, *values), masked, masked)


def _matmul(a: Any, b: Any) -> Any:
    if a.ndim == 1:
        return (a[None] @ b)[0] if b.ndim == 1 else (a[None] @ b)[..., 0, :]
    if b.ndim == 1:
        return (a @ b[:, None])[..., 0]
    tape, places, (left, right) = _innermost((a, b))
    return _by_operand(
        tape,
        (a, b),
        places,
        left @ right,
        lambda place, x: left @ x if place else x @ right,
        lambda place, y: left.swapaxes(-1, -2) @ y if place else y @ right.swapaxes(-1, -2),
    )


def _sum(array: Recorded, axis: Any = None, keepdims: bool = False) -> Any:
    kept, shape = np.sum(array.value, axis, keepdims=True), array.shape
    value = kept if keepdims else np.squeeze(kept, axis)
    return _linear(
        array,
        value,
        lambda x: np.sum(x, axis, keepdims=keepdims),
        lambda y: np.broadcast_to(np.reshape(y, kept.shape), shape),
    )


def _extreme(function: Callable[..., Any], array: Recorded, axis: Any = None) -> Any:
    value = function(_plain(array), axis, keepdims=True)
    tied = array == value
    shares = tied / tied.sum(axis, keepdims=True)
    return _linear(
        array,
        function(array.value, axis),
        lambda x: np.sum(x * shares, axis),
        lambda y: np.reshape(y, value.shape) * shares,
    )


def _nan_to_num(array: Recorded) -> Any:
    return np.where(np.isfinite(array), array, np.nan_to_num(_plain(array)))


def _broadcast_to(array: Recorded, shape: Any) -> Any:
    value, old = np.broadcast_to(array.value, shape), array.shape
    return _linear(array, value, lambda x: np.broadcast_to(x, shape), lambda y: _summed_to(y, old))


def _broadcast_arrays(*arrays: Any) -> list[Any]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return [np.broadcast_to(array, shape) for array in arrays]


def rearranged(function: Callable[..., Any], *arguments: Any, **fills: Any) -> Any:
    """For a `function` that only moves and copies entries. On their numbers, it says where each goes."""
    operands, structure = jax.tree.flatten((arguments, fills))
    tape, places, values = _innermost(operands)
    ends = list(itertools.accumulate((values[place].size for place in places), initial=1))
    spans = [(place, slice(*span)) for place, span in zip(places, itertools.pairwise(ends), strict=True)]

    def applied(leaves: Sequence[Any]) -> Any:
        arguments, fills = jax.tree.unflatten(structure, leaves)
        return function(*arguments, **fills)

    def sources() -> np.ndarray:
        """Number 0 stands for every constant."""
        numbers = [np.zeros(np.shape(x), int) for x in values]
        for place, span in spans:
            numbers[place] = np.arange(span.start, span.stop).reshape(values[place].shape)
        return applied(numbers)

    def forward(changes: Changes) -> Changes:
        pairs = zip(places, changes, strict=True)
        parts = (np.zeros(values[place].size) if dx is None else np.reshape(dx, -1) for place, dx in pairs)
        return [np.concatenate([np.zeros(1), *parts])[sources()]]

    def backward(changes: Changes) -> Changes:
        sums = scattered(changes[0], sources(), ends[-1])
        return [sums[span].reshape(values[place].shape) for place, span in spans]

    return tape.record([operands[place] for place in places], [applied(values)], forward, backward)[0]


def scattered(values: Any, places: np.ndarray, size: int) -> Any:
    """The sums of the `values` at each of `size` places."""
    if isinstance(values, Recorded):
        add = functools.partial(scattered, places=places, size=size)
        return _linear(values, add(values.value), add, lambda y: y[places])
    if np.iscomplexobj(values):
        return scattered(values.real, places, size) + 1j * scattered(values.imag, places, size)
    return np.bincount(np.ravel(places), np.ravel(values), size)


_WITHOUT_DERIVATIVE = {
    *(np.shape, np.ndim, np.zeros_like, np.ones_like, np.any, np.all),
    *(np.argmax, np.argmin, np.argsort, np.round, np.searchsorted),
}
_REARRANGING = {
    *(np.stack, np.concatenate, np.vstack, np.ravel, np.squeeze, np.expand_dims, np.transpose, np.swapaxes),
    *(np.moveaxis, np.flip, np.roll, np.tile, np.repeat, np.take, np.take_along_axis, np.diagonal),
}
_RULES: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.sum: _sum,
    np.max: functools.partial(_extreme, np.max),
    np.min: functools.partial(_extreme, np.min),
    np.nan_to_num: _nan_to_num,
    np.reshape: Recorded.reshape,
    np.broadcast_to: _broadcast_to,
    np.broadcast_arrays: _broadcast_arrays,
    np.append: lambda first, second: np.concatenate([np.ravel(first), np.ravel(second)]),
}


def _recording(function: Callable[..., Any], primals: tuple[Any, ...]) -> tuple[Tape, Any, Any]:
    def watched(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, Recorded) else np.asarray(leaf)
        return tape.watch(leaf) if leaf.dtype.kind == "f" else leaf

    tape = Tape()
    inputs = jax.tree.map(watched, primals)
    return tape, inputs, function(*inputs)


def _without(tape: Tape, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.value if tape.holds(leaf) else leaf, tree)


def _played(tape: Tape, given: Any, changes: Any, wanted: Any, backwards: bool) -> Any:
    leaves, structure = jax.tree.flatten(wanted)
    return jax.tree.unflatten(
        structure, tape.play(jax.tree.leaves(given), jax.tree.leaves(changes), leaves, backwards)
    )


def jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    tape, inputs, outputs = _recording(function, primals)
    return _without(tape, outputs), _played(tape, inputs, tangents, outputs, backwards=False)


def vjp(function: Callable[..., Any], *primals: Any, has_aux: bool = False) -> tuple[Any, ...]:
    tape, inputs, results = _recording(function, primals)
    outputs, *aux = results if has_aux else (results,)
    pull_back = functools.partial(_played, tape, outputs, wanted=inputs, backwards=True)
    return _without(tape, outputs), pull_back, *_without(tape, aux)
