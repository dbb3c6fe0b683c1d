"""Kernels in their compiled forms: those that this process holds, and how it reads or makes the others."""

import collections
import functools
import os
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import jax

from jaxpur._runtime import progress
from jaxpur._runtime.kernels import fingerprint, store
from jaxpur._runtime.kernels.xla_options import compile_with, cpu_options
from jaxpur._runtime.layout import default_device, is_accelerator
from jaxpur._runtime.settings import collector_paused

_SETTINGS: Any = jax.config
# Each takes megabytes and many memory mappings, and a process that runs out of those dies.
MOST_HELD = 96


class Source(Protocol):
    """What is compiled. It is a frozen dataclass."""

    @property
    def function(self) -> Callable[..., Any]: ...
    @property
    def thorough(self) -> bool: ...
    @property
    def serial(self) -> bool: ...
    def source(self, *arguments: Any) -> Any: ...


class _Slot:
    """Its lock keeps two threads from both compiling."""

    def __init__(self) -> None:
        self.lock, self.executable = threading.Lock(), None


# From the least recently used on.
_held: collections.OrderedDict[Any, _Slot] = collections.OrderedDict()
_lock = threading.Lock()


def signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """What tells a kernel's compiled forms apart. The device comes first."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple(
        type(leaf) if isinstance(leaf, int | float) else (leaf.shape, leaf.dtype) for leaf in leaves
    )
    streams = _SETTINGS.jax_threefry_partitionable
    return default_device(), structure, kinds, is_accelerator(), streams, jax.enable_x64.value


def is_ready(kernel: Source, form: tuple[Any, ...]) -> bool:
    return (kernel, form) in _held


def is_stored(kernel: Source, form: tuple[Any, ...]) -> bool:
    return (place := _place(kernel, form)) is not None and store.holds(*place)


def ready(kernel: Source, arguments: tuple[Any, ...]) -> Any:
    key = kernel, signature(arguments)
    with _lock:
        slot = _held.setdefault(key, _Slot())
        _held.move_to_end(key)
        if len(_held) > MOST_HELD:
            _held.popitem(last=False)
    if slot.executable is None:
        with progress.compiling(), slot.lock:
            slot.executable = slot.executable or _read_or_compile(*key, arguments)
    return slot.executable


def _place(kernel: Source, form: tuple[Any, ...]) -> tuple[Path, str] | None:
    """The folder and the key of a stored kernel. One that holds a user's own code has none."""
    try:
        key = fingerprint.described((kernel, form[1:])) + fingerprint.settings(form[0])
    except TypeError:
        return None
    return None if (folder := store.private_folder()) is None else (folder, key)


def _read_or_compile(kernel: Source, form: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    lowered, device, place = functools.partial(lower, kernel, arguments), form[0], _place(kernel, form)
    options = options_for(kernel, device)
    if place and (stored := store.read(*place, arguments, device, lowered)):
        return stored
    if not (place and os.access(place[0], os.W_OK)):
        return compile_with(lowered(), options)
    # A kernel from JAX's own cache lacks parts when it is saved again. Under a new name, it is not there.
    made = compile_with(
        lowered(f"_{secrets.token_hex(8)}" if _SETTINGS.jax_compilation_cache_dir else ""), options
    )
    store.write(*place, made)
    return made


def options_for(kernel: Source, device: Any) -> dict[str, Any]:
    return cpu_options(kernel.thorough, kernel.serial) if device.platform == "cpu" else {}


def lower(kernel: Source, arguments: tuple[Any, ...], suffix: str = "") -> Any:
    with collector_paused():
        return jax.jit(named(kernel, suffix)).lower(*arguments)


def named(kernel: Source, suffix: str = "") -> Callable[..., Any]:
    """A new function each time, since JAX keeps what it has traced for as long as a function lives."""

    def function(*arguments: Any) -> Any:
        return kernel.source(*arguments)

    function.__name__ = kernel.function.__name__ + suffix
    return function
