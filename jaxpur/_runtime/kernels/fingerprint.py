"""Say what a compiled kernel depends on, in a way that holds from one process to the next."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import re
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PACKAGE = Path(__file__).parents[2]
# Those whose code is traced into kernels, or makes their constants.
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "stim")
_SETTINGS_WITHOUT_EFFECT = re.compile("cache|traceback|log_|logging|default_device|distributed")


def _source_stamps() -> list[tuple[Path, int, int]]:
    with contextlib.suppress(OSError):
        found = ((path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py")))
        return [(path, status.st_size, status.st_mtime_ns) for path, status in found]
    return []


_STAMPS_AT_IMPORT = _source_stamps()


def source_is_as_imported() -> bool:
    """False once the package has been upgraded or edited under a running process."""
    return bool(_STAMPS_AT_IMPORT) and _source_stamps() == _STAMPS_AT_IMPORT


@functools.cache
def build() -> str | None:
    """A digest of the source, its libraries and the processor, if the source can be vouched for."""
    from importlib import metadata

    digest = hashlib.sha256()
    for path, _, _ in _STAMPS_AT_IMPORT:
        digest.update(path.read_bytes())
    installed = [[found.version for found in metadata.distributions(name=name)] for name in _LIBRARIES]
    digest.update(repr((platform.python_version(), jax.__version__, installed, _processor())).encode())
    return digest.hexdigest()[:20] if source_is_as_imported() else None


def _processor() -> tuple[str, ...]:
    """Code for one processor crashes another. Where none can be told, each machine keeps its own."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = lines.read(2**14).split("\n\n")[0]
        if found := re.findall(r"^(?:model|flags|Features|CPU part|cpu\s*:).*", first, re.M):
            return platform.machine(), *found
    return platform.machine(), platform.node()


def settings(device: Any) -> str:
    """Whatever else could change a kernel for this device."""
    flags = os.environ.get("XLA_FLAGS")
    options = sorted(
        f"{name}={value}"
        for name, value in jax.config.values.items()
        if name.startswith("jax_") and not _SETTINGS_WITHOUT_EFFECT.search(name)
    )
    return repr((device.id, device.device_kind, device.client.platform_version, flags, options))


def described(value: Any) -> str:
    """Text that tells `value` from any other. It raises TypeError for what the package does not define."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, tuple):
        return f"({','.join(map(described, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return described((value.node_data(), value.num_leaves, *value.children()))
    if isinstance(value, np.dtype):
        return value.str
    if isinstance(value, list):
        return described(tuple(value))
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith(f"{_PACKAGE.name}."):
        return described((type(value), *vars(value).values()))
    if isinstance(value, types.FunctionType) and Path(value.__code__.co_filename).is_relative_to(_PACKAGE):
        code, cells = value.__code__, (cell.cell_contents for cell in value.__closure__ or ())
        # Lambdas have no names, and two may share a line.
        place = value.__module__, code.co_qualname, *code.co_positions()
        return described((place, value.__defaults__, *cells))
    raise TypeError(f"cannot describe a {type(value).__name__} to another process")
