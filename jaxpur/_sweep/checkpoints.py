"""The finished chunks of a sweep, kept in a folder beside its file until the file is whole."""

import contextlib
import hashlib
import os
import re
import secrets
import shutil
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

from jaxpur._sweep.grid import Chunk
from jaxpur._sweep.results import Results, differences, inputs
from jaxpur._sweep.storage import chunk_folder, format_of, read, write

if TYPE_CHECKING:
    import xarray

# Each file's name starts with the fingerprint of its inputs, so different sweeps cannot mix.
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.(started|\d+-\d+-\d+\.chunk|[0-9a-f]+\.tmp)")
_WAYS_OUT = "choose another file, or replace it with overwrite=True (--overwrite)"


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


class Checkpoints:
    def __init__(self, out: Path, results: Results, overwrite: bool) -> None:
        self._format = format_of(out)
        # Through a symbolic link, write to what it points at.
        self._out = out.resolve() if out.is_symlink() else out
        self._folder = chunk_folder(self._out)
        self._results, self._overwrite = results, overwrite
        self._fingerprint = digest((results.dataset.attrs["format_version"], inputs(results.dataset)))
        self._whole = False

    def resume(self, chunks: list[Chunk]) -> list[bool]:
        """Put what is already stored into the results, and say which chunks that was."""
        if self._out.exists() and not self._out.is_file():
            raise ValueError(f"{self._out} is not a file; choose another name for the results")
        if (finished := self._finished()) is not None:
            self._results.take_all(finished)
            self._whole = True
            return [True] * len(chunks)
        self._claim()
        return [self._restore(chunk) for chunk in chunks]

    def save(self, chunk: Chunk, packed: bytes) -> None:
        with self._replacing(self._path(chunk)) as file:
            file.write(zlib.compress(packed, 1))

    def finish(self) -> None:
        # Look again, since a file may have appeared during a long run.
        if not self._whole and self._finished() is None:
            with self._replacing(self._out) as file:
                try:
                    write(self._results.dataset, file, self._format)
                except OSError:
                    raise
                # Whatever the libraries raise, the user must learn that the work is not lost.
                except Exception as error:
                    raise OSError(f"{type(error).__name__}: {error}") from error
        with contextlib.suppress(OSError):
            self._remove(self._files(own=True))
            self._folder.rmdir()

    def _finished(self) -> "xarray.Dataset | None":
        """The results of these same inputs, if the file has them. Any other file there is an error."""
        if self._overwrite or not self._out.exists():
            return None
        try:
            stored = read(self._out)
        except ValueError as error:
            raise ValueError(f"{error}; {_WAYS_OUT}") from None
        if different := differences(inputs(self._results.dataset), inputs(stored)):
            raise ValueError(f"{self._out} holds a sweep with different {', '.join(different)}; {_WAYS_OUT}")
        return stored

    def _claim(self) -> None:
        """Sign the folder before looking at it, so that two sweeps started at once see each other."""
        signature = self._folder / f"{self._fingerprint}.started"
        with self._explained():
            self._folder.mkdir(parents=True, exist_ok=True)
            signature.touch()
            foreign = self._files(own=False)
            if foreign and not self._overwrite:
                signature.unlink()
                raise ValueError(
                    f"{self._folder} holds an unfinished sweep with different inputs; {_WAYS_OUT}"
                )
            self._remove(foreign + [path for path in self._files(own=True) if path.suffix == ".tmp"])

    def _restore(self, chunk: Chunk) -> bool:
        path = self._path(chunk)
        if not path.exists():
            return False
        size = self._results.packed_size(chunk)
        with contextlib.suppress(zlib.error):
            if len(packed := zlib.decompress(path.read_bytes(), bufsize=size)) == size:
                self._results.put(chunk, packed)
                return True
        warnings.warn(f"{path} is damaged, so its {chunk.size} points are computed again", stacklevel=2)
        return False

    def _path(self, chunk: Chunk) -> Path:
        return self._folder / f"{self._fingerprint}.{chunk.strategy}-{chunk.start}-{chunk.stop}.chunk"

    def _files(self, own: bool) -> list[Path]:
        files = [path for path in self._folder.iterdir() if _OWN_FILE.fullmatch(path.name)]
        return [path for path in files if path.name.startswith(self._fingerprint) == own]

    @staticmethod
    def _remove(paths: list[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[IO[bytes]]:
        """A file that appears at `path` whole or not at all, whenever the process is killed."""
        temporary = self._folder / f"{self._fingerprint}.{secrets.token_hex(8)}.tmp"
        with self._explained():
            try:
                self._folder.mkdir(exist_ok=True)
                with open(temporary, "xb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                if path.exists():
                    shutil.copymode(path, temporary)
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            message = f"cannot write {self._out}: {error.strerror or error}"
            if self._folder.is_dir():
                message += (
                    f". Finished chunks are kept in {self._folder}; run the same sweep again to resume. "
                    "To write another file, in either format, first move that folder to <file>.partial"
                )
            raise (OSError(error.errno, message) if error.errno else OSError(message)) from error
