"""Share jobs among the cores of a CPU."""

import collections
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait

from jaxpur._runtime.cgroups import cpu_quota

# Kept, since starting a thread can take longer than a small batch does.
_executor = functools.cache(ThreadPoolExecutor)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executor.cache_clear)
_this_thread = threading.local()


def cores() -> int:
    """The cores that this process may use, which on a cluster are often few of the machine's."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(allowed, cpu_quota())))


def on_all_cores(jobs: Iterable[Callable[[], None]]) -> None:
    """This thread takes jobs too, so they get done even while the others are busy with another batch."""
    left, abandoned = collections.deque(jobs), threading.Event()

    def take_jobs() -> None:
        try:
            while job := _next(left):
                job()
        finally:
            left.clear()

    def assist() -> None:
        _this_thread.abandoned = abandoned
        take_jobs()

    # Each spends some of its time waiting on XLA, hence two for each core.
    count, assistants = 2 * cores() - 1, []
    try:
        # An executor takes no work once the main thread has ended.
        for _ in range(min(count, len(left) - 1) if threading.main_thread().is_alive() else 0):
            assistants.append(_executor(count).submit(assist))
        take_jobs()
        for assistant in assistants:
            if not assistant.cancel():
                assistant.result()
    finally:
        left.clear()
        abandoned.set()
        wait([assistant for assistant in assistants if not assistant.cancel()])


def stop_if_abandoned() -> None:
    """A long job calls this now and then, so that Ctrl-C or another job's error need not wait for its end."""
    if hasattr(_this_thread, "abandoned") and _this_thread.abandoned.is_set():
        raise CancelledError


def _next(jobs: collections.deque[Callable[[], None]]) -> Callable[[], None] | None:
    try:
        return jobs.popleft()
    except IndexError:
        return None
