"""Which layout a batch takes, and how wide the device lets its chunks be.

The CPU layout runs small chunks side by side on threads, with their data in NumPy. The accelerator layout
runs a few wide chunks one after another, with their data on the device.
"""

import functools
import os
from typing import Any

import jax

from jaxpur._runtime.memory import WAYS_OUT, available_memory

_LAYOUTS = ("cpu", "accelerator")
# A chunk leaves the rest for the whole batch's arguments and results, and for the user's own arrays.
_CHUNK_SHARE = 1 / 4
# Each width compiles anew, so there are few.
WIDTHS = (1, *(2 * 4**k for k in range(11)))


def default_device() -> Any:
    """The device on which JAX would now run new work."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_accelerator() -> bool:
    """Whether batches take the accelerator layout. The default device decides, unless JAXPUR_LAYOUT does."""
    layout = os.environ.get("JAXPUR_LAYOUT")
    if not layout:
        return bool(default_device().platform != "cpu")
    if layout not in _LAYOUTS:
        raise ValueError(f"JAXPUR_LAYOUT must be cpu, accelerator or empty; got {layout!r:.60}")
    return layout == "accelerator"


def device_bytes() -> float:
    """The memory that work may use on the default device."""
    return _capacity(default_device())


@functools.cache
def _capacity(device: Any) -> float:
    """Read once: a figure that moved would change the chunks, and compile them again."""
    return float((device.memory_stats() or {}).get("bytes_limit") or available_memory())


def chunk_bytes() -> float:
    """The working memory that one chunk may take."""
    return _CHUNK_SHARE * device_bytes()


def widest_chunk(bytes_each: float) -> int:
    """The most elements to run at once in the accelerator layout, if each works in this much memory."""
    if bytes_each > (capacity := device_bytes()):
        raise MemoryError(
            f"one batch element needs about {bytes_each / 1e9:.3g} GB of working memory, "
            f"and the device has {capacity / 1e9:.3g} GB. {WAYS_OUT}"
        )
    room = chunk_bytes()
    return max(width for width in WIDTHS if width == 1 or width * bytes_each <= room)
