"""Every difference between the two libraries: what NumPy runs in place of JAX's functions.

Loops and `vmap` are Python's loops. NumPy raises an error for an index that is out of range where JAX clamps
it, so the source keeps its indices in range or reads through `at`.
"""

import functools
import math
import time
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxpur._runtime.backends import tape
from jaxpur._runtime.backends.tape import Recorded

# The turns of a loop that it takes to tell how long the rest will last.
_SAMPLE = 3
_WIDEST_TILE = 128


def _asarray(value: Any, dtype: Any = None) -> Any:
    if isinstance(value, list | tuple) and tape.is_recorded(value):
        value = np.stack([_asarray(item) for item in value])
    if isinstance(value, Recorded):
        return value if dtype is None else value.astype(dtype)
    return np.asarray(value, dtype)


def _full(shape: Any, value: Any, dtype: Any = None) -> Any:
    return np.broadcast_to(value, shape) if isinstance(value, Recorded) else np.full(shape, value, dtype)


def _pad(array: Any, widths: Any, constant_values: Any = 0) -> Any:
    """NumPy's own takes ten times as long."""
    if isinstance(array, Recorded):
        return tape.rearranged(functools.partial(_pad, widths=widths), array, constant_values=constant_values)
    array = np.asarray(array)
    edges = [widths] * array.ndim if np.ndim(widths[0]) == 0 else widths
    sizes = [(before, before + size, after) for size, (before, after) in zip(array.shape, edges, strict=True)]
    padded = np.full([end + after for _, end, after in sizes], constant_values, array.dtype)
    padded[tuple(slice(start, end) for start, end, _ in sizes)] = array
    return padded


def _take_along_axis(array: Any, indices: Any, axis: int, mode: str = "clip") -> Any:
    places = list(_grid(array.shape))
    places[axis] = np.minimum(indices, array.shape[axis] - 1)
    return array[tuple(places)]


_grid = functools.lru_cache(64)(functools.partial(np.indices, sparse=True))


def _split(array: Any, count: int, axis: int) -> list[Any]:
    size = array.shape[axis] // count
    return [array[_window(array, part * size, size, axis)] for part in range(count)]


def _axes(axes: Any) -> Any:
    return tuple(axes) if isinstance(axes, range) else axes


numpy: Any = types.SimpleNamespace(**{name: vars(np)[name] for name in np.__all__ if name in vars(np)})
vars(numpy).update(
    asarray=_asarray,
    array=_asarray,
    full=_full,
    pad=_pad,
    take_along_axis=_take_along_axis,
    fft=np.fft,
    argsort=lambda array, axis=-1, stable=True: np.argsort(array, axis, stable=True),
    clip=lambda array, low, high: np.minimum(np.maximum(array, low), high),
    expand_dims=lambda array, axes: np.expand_dims(array, _axes(axes)),
    round=lambda array, decimals=0: np.round(array, decimals) if decimals else np.rint(array),
    searchsorted=lambda array, values, side="left", method=None: np.searchsorted(array, values, side),
    split=_split,
    unstack=tuple,
)


class At:
    """`array.at[index]`. As in JAX, a read beyond the end gets the last entry, and an update is dropped."""

    def __init__(self, array: Any, index: tuple[Any, ...] = ()) -> None:
        self._array, self._index = _asarray(array), index

    def __getitem__(self, index: Any) -> "At":
        parts = index if isinstance(index, tuple) else (index,)
        if parts[0] is Ellipsis:
            parts = (slice(None),) * (self._array.ndim - len(parts) + 1) + parts[1:]
        return At(self._array, parts)

    def _clamped(self, beyond: int) -> tuple[Any, ...]:
        return tuple(
            part if isinstance(part, slice) else np.minimum(part, size - 1 + beyond)
            for part, size in zip(self._index, self._array.shape, strict=False)
        )

    def get(self, **_: Any) -> Any:
        return self._array[self._clamped(0)]

    def set(self, values: Any, **_: Any) -> Any:
        if tape.is_recorded(self._array, values):
            return tape.rearranged(lambda old, new: At(old, self._index).set(new), self._array, values)
        return self._updated(np.ndarray.__setitem__, values)

    def add(self, values: Any, **_: Any) -> Any:
        if tape.is_recorded(self._array, values):
            places = At(np.arange(self._array.size).reshape(self._array.shape), self._index)
            places = places._with_spares(self._array.size)[self._clamped(1)]
            sums = tape.scattered(np.broadcast_to(values, places.shape), places, self._array.size + 1)
            return self._array + sums[:-1].reshape(self._array.shape)
        return self._updated(np.add.at, values)

    def max(self, values: Any, **_: Any) -> Any:
        return self._updated(np.maximum.at, values)

    def min(self, values: Any, **_: Any) -> Any:
        return self._updated(np.minimum.at, values)

    def _with_spares(self, fill: Any) -> np.ndarray:
        """A copy with a further entry on each axis whose index goes beyond its end."""
        beyond = [
            not isinstance(part, slice) and np.max(part, initial=0) >= size
            for part, size in zip(self._index, self._array.shape, strict=False)
        ]
        if not any(beyond):
            return self._array.copy()
        return _pad(
            self._array,
            [(0, int(more)) for more in beyond] + [(0, 0)] * (self._array.ndim - len(beyond)),
            fill,
        )

    def _updated(self, update: Callable[..., None], values: Any) -> np.ndarray:
        array = self._with_spares(0)
        update(array, self._clamped(1), values)
        return array[tuple(map(slice, self._array.shape))]


class Loops:
    """JAX's loops, which call `tick` with the seconds that they are likely still to take."""

    def __init__(self, tick: Callable[[float], None]) -> None:
        self._tick = tick

    def while_loop(self, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
        state = jax.tree.map(_asarray, state)
        while going(state):
            self._tick(0.0)
            state = step(state)
        return state

    def fori_loop(self, start: Any, stop: Any, step: Callable[[Any, Any], Any], state: Any) -> Any:
        for turn in self._turns(range(start, stop)):
            state = step(np.int64(turn), state)
        return state

    def _turns(self, turns: range) -> Iterator[int]:
        began = time.thread_time()
        for done, turn in enumerate(turns):
            if done >= _SAMPLE:
                self._tick((time.thread_time() - began) / done * (len(turns) - done))
            yield turn

    def scan(
        self, step: Callable[..., Any], carry: Any, rows: Any = None, length: int = 0, reverse: bool = False
    ) -> Any:
        leaves, structure = jax.tree.flatten(rows)
        length = len(leaves[0]) if leaves else length
        if not length:
            _, row = step(
                carry,
                jax.tree.unflatten(structure, [np.zeros(leaf.shape[1:], leaf.dtype) for leaf in leaves]),
            )
            return carry, jax.tree.map(lambda leaf: np.zeros((0, *np.shape(leaf)), _asarray(leaf).dtype), row)
        results = []
        for turn in self._turns(range(length)[:: -1 if reverse else 1]):
            carry, result = step(carry, jax.tree.unflatten(structure, [leaf[turn] for leaf in leaves]))
            # The next turn may overwrite a table that this is a part of.
            results.append(jax.tree.map(_own_copy, result))
        return carry, jax.tree.map(_stacked, *results[:: -1 if reverse else 1])

    def map(self, function: Callable[[Any], Any], rows: Any) -> Any:
        return self.scan(lambda _, row: (None, function(row)), None, rows)[1]

    def vmap(self, function: Callable[..., Any], in_axes: int = 0, out_axes: int = 0) -> Callable[..., Any]:
        def mapped(*arguments: Any) -> Any:
            return _moved(self.map(lambda row: function(*row), _moved(arguments, in_axes, 0)), 0, out_axes)

        return mapped


def _own_copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) and leaf.base is not None else leaf


def _stacked(*rows: Any) -> Any:
    return np.stack(rows) if any(isinstance(row, Recorded) for row in rows) else np.array(rows)


def _moved(tree: Any, source: int, destination: int) -> Any:
    if source == destination:
        return tree
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, source, destination), tree)


def _window(array: Any, start: Any, size: int, axis: int) -> tuple[slice, ...]:
    """JAX moves a window that overhangs the end back inside."""
    start = min(int(start), array.shape[axis] - size)
    return (slice(None),) * (axis % array.ndim) + (slice(start, start + size),)


def _index_in_dim(array: Any, index: Any, keepdims: bool, allow_negative_indices: bool = True) -> Any:
    return array[min(index, len(array) - 1)]


def _update_index_in_dim(array: Any, row: Any, index: Any, axis: int) -> Any:
    return _with_entries(array, (slice(None),) * axis + (min(index, array.shape[axis] - 1),), row)


def _update_slice(array: Any, part: Any, starts: Sequence[int]) -> Any:
    return _with_entries(
        array, tuple(slice(a, a + size) for a, size in zip(starts, part.shape, strict=True)), part
    )


def _with_entries(array: Any, index: tuple[Any, ...], values: Any) -> Any:
    if isinstance(array, Recorded) or isinstance(values, Recorded):
        return tape.rearranged(lambda old, new: _with_entries(old, index, new), array, values)
    array = array.copy()
    array[index] = values
    return array


def _top_k(values: Any, count: int) -> tuple[Any, Any]:
    places = np.argsort(-values, stable=True)[:count]
    return values[places], places


def _segments(combine: Callable[..., Any], empty: float) -> Callable[..., Any]:
    def reduce(values: Any, segments: np.ndarray, count: int) -> Any:
        return combine(At(np.full(count, empty))[np.where(segments < 0, count, segments)], values)

    return reduce


def _logsumexp(logs: Any, axis: int) -> Any:
    return np.logaddexp.reduce(logs, axis)


def _linear_transpose(function: Callable[..., Any], *zeros: Any) -> Callable[..., Any]:
    return tape.vjp(function, *zeros)[1]


LAX: dict[str, Any] = {
    "add": np.add,
    "mul": np.multiply,
    "div": lambda a, b: np.sign(a) * (np.abs(a) // b),  # Of whole numbers, towards 0.
    "complex": lambda real, imag: real + 1j * imag,
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "logsumexp": _logsumexp,
    "one_hot": lambda index, count: (index[..., None] == np.arange(count)) * 1.0,
    "bitcast_convert_type": lambda array, dtype: np.asarray(array).view(dtype),
    "top_k": _top_k,
    "segment_sum": _segments(At.add, 0.0),
    "segment_max": _segments(At.max, -np.inf),
    "segment_min": _segments(At.min, np.inf),
    "dynamic_index_in_dim": _index_in_dim,
    "dynamic_slice_in_dim": lambda array, start, size, axis=0: array[_window(array, start, size, axis)],
    "dynamic_update_index_in_dim": _update_index_in_dim,
    "dynamic_update_slice": _update_slice,
    "cond": lambda condition, if_true, if_false, *operands: (if_true if condition else if_false)(*operands),
    "checkpoint": lambda function, prevent_cse=True: function,
    "stop_gradient": tape.values_of,
    "jvp": tape.jvp,
    "vjp": tape.vjp,
    "linear_transpose": _linear_transpose,
}


# These stand in for functions of jaxpur that work round XLA. See `with_stand_in`.


def once(tree: Any) -> Any:
    return tree


chunk_max = once
expm1 = np.expm1


def overwrite_row(table: Any, row: Any, index: Any) -> Any:
    if isinstance(table, np.ndarray) and table.flags.writeable and not isinstance(row, Recorded):
        table[min(index, len(table) - 1)] = row
        return table
    return _update_index_in_dim(table, row, index, 0)


def across(combine: np.ufunc, rows: Any) -> Any:
    return functools.reduce(combine, rows) if isinstance(rows, Recorded) else combine.reduce(rows)


def tile_width(lanes: int, blocks: Any) -> int:
    """An operation on a few lanes costs as much as one on many."""
    return int(np.clip(blocks, 1, max(lanes, _WIDEST_TILE)))


def entry(values: Any, index: Any) -> Any:
    return np.where(index < 0, 0.0, values[index])


def sin_half_turns(x: Any) -> Any:
    return np.sin(math.pi * x)


def log1p(x: Any, one_plus_x: Any) -> Any:
    return np.where(np.abs(x) < 0.5, np.log1p(x), np.log(one_plus_x))


def angle_turns(real: Any, imag: Any) -> Any:
    # Adding 0 makes -0 positive, so that the angle of 0 is 0.
    return np.arctan2(imag, real + 0.0) / (2 * math.pi)


def read(table: Any, rows: Any) -> Any:
    by_lane = table[np.minimum(rows, len(table) - 1), ..., np.arange(rows.shape[-1]), :]
    return by_lane.transpose(0, *range(2, by_lane.ndim - 1), 1, -1)
