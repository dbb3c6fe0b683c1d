"""Which back end runs a plain call: NumPy, until it has spent about as long as compiling would take.

Whatever work is still to come, that wait is at most about twice the least possible.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxpur._runtime.backends.switch import on_numpy
from jaxpur._runtime.backends.tape import NoDerivativeRule

# A batch of this many elements is compiled at once.
LARGE_BATCH = 256
# Reading a stored kernel takes about this share of the time that compiling it does.
_READING = 0.1


class _Choice(threading.local):
    backend: str | None = None


_choice = _Choice()


def fixed_backend() -> str | None:
    """ "numpy" or "jax", if JAXPUR_BACKEND or `fixing` has chosen one."""
    backend = os.environ.get("JAXPUR_BACKEND")
    if backend and backend not in ("numpy", "jax"):
        raise ValueError(f"JAXPUR_BACKEND must be numpy, jax or empty; got {backend!r:.60}")
    return backend or _choice.backend


@contextlib.contextmanager
def fixing(backend: str | None) -> Iterator[None]:
    """Choose the back end of this thread's work, unless that is chosen already."""
    before = _choice.backend
    _choice.backend = before or backend
    try:
        yield
    finally:
        _choice.backend = before


def compiled_if_large(size: int) -> contextlib.AbstractContextManager[None]:
    """For a batch that is worked through in smaller pieces."""
    return fixing("jax" if size >= LARGE_BATCH else None)


class _TimeToCompile(Exception):
    pass


class Account:
    """The time that NumPy has spent in place of one compiled kernel."""

    def __init__(self) -> None:
        self._spent, self._asked_store, self._closed = 0.0, False, False

    def attempt(self, work: Callable[[], Any], compile_seconds: float, is_stored: Callable[[], bool]) -> Any:
        """The result of `work` on NumPy, or None once compiling pays, which may be in the middle of it."""
        forced, began = fixed_backend() == "numpy", time.thread_time()

        def tick(ahead: float) -> None:
            spent = self._spent + time.thread_time() - began + ahead
            if spent > _READING * compile_seconds and not self._asked_store:
                self._asked_store, self._closed = True, is_stored()
            if self._closed or spent > compile_seconds:
                raise _TimeToCompile

        try:
            if not forced:
                tick(0.0)
            with on_numpy((lambda _: None) if forced else tick):
                return work()
        except (_TimeToCompile, NoDerivativeRule):
            self._closed = True
            return None
        finally:
            self._spent += (time.thread_time() - began) * (not forced)
