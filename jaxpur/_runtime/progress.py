"""A sign of life: one line on a terminal or in a notebook, for as long as a call keeps its user waiting.

The line belongs to the process, since a call's work is spread over threads.
"""

import contextlib
import dataclasses
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

# In seconds.
PATIENCE, _REDRAW = 2.0, 0.2
# JAX compiles a user's own function within this long of tracing the call in it.
_SOON = 10.0
_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


@dataclasses.dataclass
class _Wait:
    began: float
    calls: int = 0
    compilations: int = 0
    # Of the outermost batch under way.
    done: int = 0
    total: int = 0
    bar: Any = None
    drawer: threading.Thread | None = None
    over: threading.Event | None = None


_wait: _Wait | None = None
_lock = threading.Lock()
_thread = threading.local()


def is_watched() -> bool:
    """Whether a person sees stderr."""
    with contextlib.suppress(AttributeError, ValueError):
        return _in_notebook() or sys.stderr.isatty()
    return False


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


@contextlib.contextmanager
def waiting() -> Iterator[_Wait]:
    """A user waits for this. The line is gone by the time that the last such block ends."""
    global _wait
    with _lock:
        wait = _wait = _wait or _Wait(time.monotonic())
        wait.calls += 1
    try:
        yield wait
    finally:
        with _lock:
            wait.calls -= 1
            _wait = wait if wait.calls else None
        if not wait.calls and wait.drawer and wait.over:
            wait.over.set()
            wait.drawer.join()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    with waiting() as wait:
        with _lock:
            wait.compilations += 1
        try:
            _start_drawing(wait)
            yield
        finally:
            with _lock:
                wait.compilations -= 1


@contextlib.contextmanager
def batch(total: int) -> Iterator[Callable[[int], None]]:
    """Work on `total` elements. Yields the function that is told of each number that have been finished."""
    with waiting() as wait:
        with _lock:
            if outermost := not wait.total:
                wait.done, wait.total = 0, total

        def advance(count: int) -> None:
            with _lock:
                wait.done += count * outermost

        try:
            _start_drawing(wait)
            yield advance
        finally:
            wait.total *= not outermost


@contextlib.contextmanager
def beside(bar: Any) -> Iterator[None]:
    """For work that has a tqdm `bar` of its own, which then stands in for the line."""
    with waiting() as wait:
        wait.bar = bar
        yield


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """A call inside the user's own transformation, most of whose compiling comes after it has returned."""
    if is_watched():
        _listen_to_jax()
    try:
        with compiling():
            yield
    finally:
        _thread.traced_at = time.monotonic()


@functools.cache
def _listen_to_jax() -> None:
    def begin(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILE_EVENT and time.monotonic() - getattr(_thread, "traced_at", -_SOON) < _SOON:
            _thread.shown = contextlib.ExitStack()
            _thread.shown.enter_context(compiling())

    def end(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILE_EVENT and hasattr(_thread, "shown"):
            _thread.shown.close()

    jax.monitoring.register_scalar_listener(begin)
    jax.monitoring.register_event_duration_secs_listener(end)


def _start_drawing(wait: _Wait) -> None:
    with _lock:
        if wait.drawer is None and is_watched():
            wait.over = threading.Event()
            wait.drawer = threading.Thread(target=_draw, args=(wait, wait.over), daemon=True)
            wait.drawer.start()


def _draw(wait: _Wait, over: threading.Event) -> None:
    if over.wait(wait.began + PATIENCE - time.monotonic()):
        return
    line = _notebook_line if _in_notebook() and not os.environ.get("TQDM_DISABLE") else _terminal_line
    with contextlib.ExitStack() as drawn:
        show = None
        while not over.is_set():
            if wait.bar is not None:
                wait.bar.set_postfix_str("compiling" if wait.compilations else "")
            else:
                show = show or drawn.enter_context(line())
                show(_text(wait))
            over.wait(_REDRAW)


@contextlib.contextmanager
def _terminal_line() -> Iterator[Callable[[str], None]]:
    from tqdm import tqdm

    with tqdm(bar_format="{desc}", leave=False) as line:
        yield line.set_description_str


@contextlib.contextmanager
def _notebook_line() -> Iterator[Callable[[str], None]]:
    """A line on stderr would leave an empty red strip under the cell."""
    from IPython.display import display

    nothing = {"text/html": "", "text/plain": ""}
    line = display(nothing, raw=True, display_id=True)
    try:
        yield lambda text: line.update({"text/plain": text}, raw=True)
    finally:
        line.update(nothing, raw=True)


def _text(wait: _Wait) -> str:
    elapsed, total = time.monotonic() - wait.began, wait.total
    state = f"{min(wait.done / total, 1):.0%} of {total:,}" if total else "working"
    return f"jaxpur: {'compiling' if wait.compilations else state}, {elapsed:.0f} s"
