"""Compiled kernels kept on disk, so that later runs of the command neither trace nor compile.

Whoever can write a kernel can run code as the user, so only a folder that is the user's alone is used.
Every fault here just means compiling again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import shutil
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxpur._core import kernels

_UNUSED_FOR = 30 * 24 * 3600


def keep_kernels() -> None:
    """Use the cache for the rest of this process, if there is a safe place for it."""
    if folder := private_folder():
        # A kernel that JAX loads from its own cache lacks parts when it is saved again.
        jax.config.update("jax_enable_compilation_cache", False)
        kernels.kernel_store = functools.partial(StoredKernel, folder)


def private_folder() -> Path | None:
    """This build's folder under $JAXPUR_CACHE, which may be empty to turn the cache off."""
    chosen = os.environ.get("JAXPUR_CACHE")
    if chosen == "" or not hasattr(os, "getuid"):
        return None
    try:
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpur")
        folder = root / f"kernels-{_build()}"
        for path in (root, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = path.stat()
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                return None
        folder.touch()
        for other in root.glob("kernels-*"):
            if other.stat().st_mtime < time.time() - _UNUSED_FOR:
                shutil.rmtree(other, ignore_errors=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _build() -> str:
    """A digest of all that a compiled kernel depends on, other than its arguments."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError):
        processor = (
            "".join(re.findall(r"^(?:flags|Features)\s.*", Path("/proc/cpuinfo").read_text(), re.M)[:1])
            or processor
        )
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = platform.python_version(), jax.__version__, jaxlib.__version__
    digest.update(
        repr((processor, platform.machine(), settings, versions, jax.devices()[0].device_kind)).encode()
    )
    return digest.hexdigest()[:20]


class StoredKernel:
    """A jitted function whose compiled forms are read from a folder, or written to it."""

    def __init__(self, folder: Path, function: Any, description: str) -> None:
        self._folder, self._function = folder, function
        self._description = re.sub(r" at 0x[0-9a-f]+", "", description)
        self._compiled: dict[str, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = repr((self._description, structure, [(leaf.shape, str(leaf.dtype)) for leaf in leaves]))
        with self._lock:
            if key not in self._compiled:
                path = self._folder / hashlib.sha256(key.encode()).hexdigest()[:32]
                self._compiled[key] = _read(path, arguments) or _write(
                    path, self._function.lower(*arguments).compile()
                )
        return self._compiled[key](*arguments)


def _read(path: Path, arguments: tuple[Any, ...]) -> Any:
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        code, results = pickle.loads(content[32:])
        inputs = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(
            code, inputs, results, execution_devices=jax.devices()[:1]
        )
    except Exception:
        return None


def _write(path: Path, compiled: Any) -> Any:
    # Library calls such as LAPACK's are set up while a kernel is traced, so a stored one would crash.
    if "custom-call" in compiled.as_text():
        return compiled
    with contextlib.suppress(Exception), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        code, _, results = serialize_executable.serialize(compiled)
        content = pickle.dumps((code, results))
        draft = Path(scratch, "kernel")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return compiled
