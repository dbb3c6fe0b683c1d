"""The base of links, menus and plans: immutable pytrees whose leaves share leading batch axes."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxpur._core.boundary import public
from jaxpur._runtime.arrays import Array, is_traced, namespace, on_device, settled
from jaxpur._runtime.backends import xp

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as fixed at compile time. It must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX can see into."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`where`, leaf by leaf, for two pytrees of one structure."""
    return jax.tree.map(lambda first, second: xp.where(condition, first, second), if_true, if_false)


class Batched:
    """Every leaf is a float array that starts with the batch axes, so `vmap` and `grad` take it whole."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | np.generic):
                frozen = np.asarray(value).view()
                frozen.flags.writeable = False
                vars(self)[name] = frozen

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copying and unpickling make new arrays, which must be frozen too."""
        vars(self).update(state)
        self.__post_init__()

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        raise TypeError(f"{type(self).__name__} has no batch shape")

    @public
    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        # JAX takes no list as an index.
        parts = tuple(_as_index(part) if isinstance(part, list) else part for part in parts)
        traced = is_traced(self, parts)
        if not is_traced(parts):
            # JAX would clamp an index that is out of range.
            try:
                np.broadcast_to(False, self.shape)[parts]
            except IndexError as error:
                raise IndexError(
                    f"indexing a {type(self).__name__} picks elements of its batch, which has shape "
                    f"{self.shape}: {error}"
                ) from None
        if not traced and on_device(self):
            return _take(settled(self), np.arange(math.prod(self.shape)).reshape(self.shape)[parts])
        if not any(part is Ellipsis for part in parts):
            parts = (*parts, Ellipsis)
        convert = namespace(self, parts).asarray if traced else np.asarray
        batch_axes = len(self.shape)
        return jax.tree.map(
            lambda leaf: convert(leaf)[parts + (slice(None),) * (leaf.ndim - batch_axes)], self
        )

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))


@jax.jit
def _take(batch: Any, elements: Array) -> Any:
    """Elements by their number in the flattened batch. One launch serves every leaf and kind of index."""
    size, axes = math.prod(batch.shape), len(batch.shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[axes:])[elements], batch)


def _as_index(items: list[Any]) -> Any:
    return namespace(items).asarray(items) if items else np.zeros(0, dtype=int)


@pytree
class Rows(Batched):
    """An argument whose last axis belongs to the instance, not to the batch."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]
