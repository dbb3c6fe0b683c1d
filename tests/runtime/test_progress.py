"""The sign of life. A test waits for the line that it expects, so none of them is timed."""

import collections
import io
import sys
import threading
import types

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime import progress
from jaxpur._runtime.batching import run_flat
from jaxpur._runtime.kernels import executables


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), timeout=60)

    @property
    def is_clean(self):
        return "\n" not in self.getvalue() and not self.getvalue().rstrip("\r").rpartition("\r")[2].strip()


def watch(monkeypatch, stream, patience=0.0):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(progress, "_REDRAW", 0.01)
    return stream


def compile_something(monkeypatch, meanwhile=lambda: None):
    make = executables._read_or_compile
    monkeypatch.setenv("JAXPUR_BACKEND", "jax")
    monkeypatch.setattr(executables, "_held", collections.OrderedDict())
    monkeypatch.setattr(executables, "_read_or_compile", lambda *given: (meanwhile(), make(*given))[1])
    return jp.dejmps_step(jp.werner(0.8), jp.werner(0.7))


def test_a_long_wait_says_that_it_is_compiling_and_leaves_no_trace(monkeypatch):
    terminal = watch(monkeypatch, Terminal())
    compile_something(monkeypatch, lambda: terminal.shows("jaxpur: compiling"))
    assert "jaxpur: compiling" in terminal.getvalue() and terminal.is_clean


def test_a_notebook_gets_an_output_that_ends_empty(monkeypatch):
    shown, stream = Terminal(), type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    line = types.SimpleNamespace(update=lambda data, raw: shown.write("\r" + data["text/plain"] + "|"))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=lambda *_, **__: line))
    watch(monkeypatch, stream)
    compile_something(monkeypatch, lambda: shown.shows("jaxpur: compiling"))
    assert "jaxpur: compiling" in shown.getvalue() and shown.getvalue().endswith("\r|")
    assert stream.getvalue() == ""


def test_the_line_goes_when_the_user_interrupts(monkeypatch):
    def interrupt():
        terminal.shows("compiling")
        raise KeyboardInterrupt

    terminal = watch(monkeypatch, Terminal())
    with pytest.raises(KeyboardInterrupt):
        compile_something(monkeypatch, interrupt)
    assert terminal.is_clean and progress._wait is None


@pytest.mark.parametrize(("stream", "patience"), [(io.StringIO, 0.0), (Terminal, 1e3)])
def test_pipes_and_short_waits_get_nothing(monkeypatch, stream, patience):
    stream = watch(monkeypatch, stream(), patience)
    compile_something(monkeypatch, lambda: threading.Event().wait(0.1))
    assert stream.getvalue() == ""


def test_a_long_batch_shows_its_progress(monkeypatch):
    def chunk(count, rows):
        assert rows[0] < 3000 or terminal.shows("jaxpur: 75% of 4,000")
        return rows

    terminal = watch(monkeypatch, Terminal())
    assert (run_flat(chunk, (np.arange(4000),), (1000,)) == np.arange(4000)).all()
    assert terminal.is_clean


def test_the_compiling_of_a_users_own_jit_is_shown(monkeypatch, x64):
    terminal = watch(monkeypatch, Terminal())
    lowered = jax.jit(lambda fidelity: jp.werner(fidelity).fidelity).lower(0.8)
    terminal.truncate(0), terminal.seek(0)

    def meanwhile(*_, **__):
        terminal.shows("compiling")

    jax.monitoring.register_scalar_listener(meanwhile)
    try:
        lowered.compile()
    finally:
        jax.monitoring.unregister_scalar_listener(meanwhile)
    assert "jaxpur: compiling" in terminal.getvalue() and terminal.is_clean
