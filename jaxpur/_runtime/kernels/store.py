"""Compiled kernels kept on disk, so that later processes neither trace nor compile.

Whoever can write a kernel can run code as the user, so only a folder that is the user's alone is used.
A file holds the SHA-256 of the rest, then a pickle. That sum also shows which files are jaxpur's to remove.
"""

import contextlib
import hashlib
import os
import pickle
import re
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxpur._runtime.kernels import fingerprint

MOST_BYTES = 500e6
_UNUSED_FOR = 30 * 24 * 3600
# A draft of this age was left by a process that died.
_ABANDONED_AFTER = 3600
_OWN_NAME = re.compile(r"kernels-[0-9a-f]{20}/[0-9a-f]{32}(\.[0-9a-f]{16}\.jaxpur-draft)?")


def private_folder() -> Path | None:
    """This build's folder under $JAXPUR_CACHE, which may be empty to turn the cache off."""
    chosen = os.environ.get("JAXPUR_CACHE")
    if chosen == "" or not hasattr(os, "getuid"):
        return None
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpur")
        if build := fingerprint.build():
            folder = root.expanduser() / f"kernels-{build}"
            for path in (folder.parent, folder):
                path.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not _is_private(path.stat()):
                    return None
            return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _path(folder: Path, key: str) -> Path:
    return folder / hashlib.sha256(key.encode()).hexdigest()[:32]


def holds(folder: Path, key: str) -> bool:
    return os.path.isfile(_path(folder, key))


def read(folder: Path, key: str, arguments: tuple[Any, ...], device: Any, lower: Callable[[], Any]) -> Any:
    """The kernel that is stored under `key`, or None. Any fault only means compiling again."""
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        path = _path(folder, key)
        stored_key, calls_libraries, code, results = pickle.loads(_content(path))
        if stored_key == key:
            if calls_libraries:
                # Lowering sets up libraries such as LAPACK. Without that, the kernel would crash.
                lower()
            inputs = jax.tree.structure((arguments, {}))
            kernel = deserialize_and_load(code, inputs, results, device.client, [device])
            with contextlib.suppress(OSError):
                os.utime(path)
            return kernel
    return None


def _content(path: Path) -> bytes:
    """What follows the checksum, in a file that this user's jaxpur wrote."""
    with path.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            checksum, content = file.read(32), file.read()
            if hashlib.sha256(content).digest() == checksum:
                return content
    raise OSError(f"{path} is not a stored kernel")


def write(folder: Path, key: str, kernel: Any) -> None:
    path = _path(folder, key)
    draft = path.with_suffix(f".{secrets.token_hex(8)}.jaxpur-draft")
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        code, _, results = serialize(kernel)
        targets = set(re.findall(r'custom_call_target="([^"]*)"', kernel.as_text()))
        content = pickle.dumps((key, bool(targets - {"TopK"}), code, results))
        if fingerprint.source_is_as_imported():
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(hashlib.sha256(content).digest() + content)
            # Other processes see the whole file or none of it.
            draft.replace(path)
            trim(folder.parent)
    with contextlib.suppress(OSError):
        draft.unlink()


def trim(root: Path) -> None:
    """Remove kernels that have long been unused, and the least recently used beyond MOST_BYTES."""
    found = []
    for path in root.glob("kernels-*/*"):
        if _OWN_NAME.fullmatch(path.relative_to(root).as_posix()):
            with contextlib.suppress(OSError):
                status = path.stat()
                found.append((time.time() - status.st_mtime, status.st_size, path))
    total = 0
    for age, size, path in sorted(found):
        total += size
        if age > _ABANDONED_AFTER if path.suffix else age > _UNUSED_FOR or total > MOST_BYTES:
            with contextlib.suppress(OSError):
                if not (path.is_symlink() or path.parent.is_symlink()) and (path.suffix or _content(path)):
                    path.unlink()
                    path.parent.rmdir()
