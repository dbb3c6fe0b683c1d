"""Which layout a batch takes, and how wide the device lets its chunks be.

The CPU layout runs small chunks side by side on threads, with their data in NumPy. The accelerator layout
runs a few wide chunks one after another, with their data on the device.
"""

import functools
import math
import os
from typing import Any

import jax

from jaxpur._runtime.memory import WAYS_OUT, available_memory

_LAYOUTS = ("cpu", "accelerator")
# A chunk leaves the rest for the whole batch's arguments and results, and for the user's own arrays.
_CHUNK_SHARE = 1 / 4
# What JAX takes of a card by default, and the memory assumed of one that says nothing about its own.
_JAX_SHARE, _SMALL_CARD = 0.75, 8e9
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
    """The memory that work may use on the default device. It is infinite if that is not known."""
    return _capacity(default_device())


@functools.cache
def _capacity(device: Any) -> float:
    """Read once: a figure that moved would change the chunks, and compile them again."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    if device.platform == "cpu":
        return available_memory()
    # Some allocators keep no statistics, and the host's memory says nothing about a card's.
    return _JAX_SHARE * (getattr(device, "device_memory_bytes_limit", None) or math.inf)


def check_fits_device(what: str, shape: tuple[int, ...], bytes_each: float) -> None:
    """Refuse an array that cannot fit on the default device, beside those that are already there."""
    needed, device = math.prod(shape) * bytes_each, default_device()
    if device.platform == "cpu":
        return
    free = max(device_bytes() - (device.memory_stats() or {}).get("bytes_in_use", 0), 0)
    if needed > free:
        raise MemoryError(
            f"{what} of shape {shape} needs about {needed / 1e9:.3g} GB of the device's memory, "
            f"and {free / 1e9:.3g} GB is free. {WAYS_OUT}"
        )


def chunk_bytes() -> float:
    """The working memory that one chunk may take."""
    capacity = device_bytes()
    return _CHUNK_SHARE * (capacity if math.isfinite(capacity) else _SMALL_CARD)


def widest_chunk(bytes_each: float) -> int:
    """The most elements to run at once in the accelerator layout, if each works in this much memory."""
    if bytes_each > (capacity := device_bytes()):
        raise MemoryError(
            f"one batch element needs about {bytes_each / 1e9:.3g} GB of working memory, "
            f"and the device has {capacity / 1e9:.3g} GB. {WAYS_OUT}"
        )
    room = chunk_bytes()
    return max(width for width in WIDTHS if width == 1 or width * bytes_each <= room)
