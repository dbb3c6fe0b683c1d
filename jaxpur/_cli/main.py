"""The `jaxpur` command: its subcommands, and how problems reach the user."""

import argparse
import difflib
import gc
import os
import re
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxpur._cli import chain, plan, plot, sweep
from jaxpur._runtime import progress
from jaxpur._version import __version__

_COMMANDS = {
    "plan": (plan, "the best mix of protocols for one link, and its yield from a pool"),
    "chain": (chain, "the best protocol for a repeater chain of equal segments"),
    "sweep": (sweep, "plans and yields over a grid, saved as netCDF or CSV"),
    "plot": (plot, "draw a saved sweep"),
}
_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130
# After Ctrl-C, the command has this long to end by itself.
_GRACE_SECONDS = 0.5


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1ms or -1e-3 for an option, and the error hides the cause.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A misspelt option comes first, since it is often why a required one is missing."""
        known = self._option_string_actions
        for word in args if self._subparsers is None else ():
            if (found := re.fullmatch(r"(--[\w-]+)(=.*)?", word)) and found[1] not in known:
                near = difflib.get_close_matches(found[1].lower(), known, cutoff=0.8)
                self.error(f"unknown option {found[1]}" + f"; did you mean {' or '.join(near)}?" * bool(near))
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"jaxpur: error: {_one_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = _Parser(prog="jaxpur", description="Plan entanglement purification.")
    parser.add_argument("--version", action="version", version=f"jaxpur {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        )
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _COMMANDS[args.command][0].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (ValueError, OSError, ArithmeticError, MemoryError) as error:
        _say("error", str(error) or type(error).__name__)
        return _FAILED
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED
    return 0


def run() -> NoReturn:
    """The installed script."""
    _watch_for_interrupts()
    if (status := main()) == _INTERRUPTED:
        # Python would wait for the threads that are still compiling.
        os._exit(status)
    # Python would search all of JAX's objects for garbage on its way out.
    gc.freeze()
    sys.exit(status)


def _watch_for_interrupts() -> None:
    """Python cannot raise KeyboardInterrupt while XLA compiles, but it tells another thread at once.

    Ending the process there loses nothing: chunks and kernels are stored whole or not at all.
    """
    listener, notifier = socket.socketpair()
    notifier.setblocking(False)
    signal.set_wakeup_fd(notifier.detach())

    def watch() -> None:
        while signal.SIGINT not in listener.recv(64):
            pass
        time.sleep(_GRACE_SECONDS)
        try:
            # A line of progress may be on the screen.
            print("\n" * progress.is_watched(), end="", file=sys.stderr)
            _say("error", "interrupted")
        finally:
            os._exit(_INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def _say(kind: str, message: object) -> None:
    print(f"jaxpur: {kind}: {_one_line(message)}", file=sys.stderr)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
