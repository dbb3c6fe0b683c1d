"""How both samplers lay out their shots: side by side in groups, each with a random stream of its own."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._runtime.arrays import Array
from jaxpur._runtime.batching import broadcast_to, map_batch
from jaxpur._runtime.kernels.kernel import ALWAYS_COMPILED
from jaxpur._runtime.shapes import broadcast_shape

# A group has one of these sizes, so a new number of shots seldom compiles.
FEW_LANES, _LANES = 16, 256


class Shots(NamedTuple):
    """The shots that are `wanted` for each element of a batch."""

    shape: tuple[int, ...]
    wanted: int

    @classmethod
    def of(cls, arguments: dict[str, Any], wanted: int) -> "Shots":
        return cls(broadcast_shape(**{name: argument.shape for name, argument in arguments.items()}), wanted)

    @property
    def lanes(self) -> int:
        """The shots of one group."""
        return FEW_LANES if self.wanted <= 4 * FEW_LANES else _LANES

    @property
    def groups(self) -> int:
        return -(-self.wanted // self.lanes)

    @property
    def drawn(self) -> int:
        """Those that are wanted, rounded up to whole groups."""
        return self.groups * self.lanes

    @property
    def chunk(self) -> int:
        """The groups in one launch on a CPU."""
        return _LANES // self.lanes

    def draw(
        self, core: Callable[..., Any], arguments: dict[str, Any], bytes_each: float, **options: Hashable
    ) -> Any:
        """`core(*arguments, element, group, lanes=)` for each group, with the shots along a new last axis."""
        spread = {name: broadcast_to(argument, self.shape)[..., None] for name, argument in arguments.items()}
        spread["element"] = np.arange(math.prod(self.shape), dtype=np.uint32).reshape(*self.shape, 1)
        spread["group"] = np.arange(self.groups, dtype=np.uint32)
        # The random numbers are JAX's.
        static: dict[str, Any] = {"lanes": self.lanes, "compile_seconds": ALWAYS_COMPILED, **options}
        sample = map_batch(core, spread, (1, self.chunk), bytes_each=bytes_each, **static)
        return jax.tree.map(lambda leaf: leaf.reshape(*self.shape, self.drawn)[..., : self.wanted], sample)


def group_key(seed: Array, element: Array, group: Array) -> Array:
    key = jax.random.key(seed.astype(jnp.int64), impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, element), group)
