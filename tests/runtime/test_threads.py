import functools
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime import threads
from jaxpur._runtime.settings import with_these_settings
from jaxpur._runtime.threads import on_all_cores, stop_if_abandoned

# A test that goes wrong ends after this long.
PATIENCE = 60


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)


def test_every_job_is_done_once():
    done = []
    on_all_cores(functools.partial(done.append, number) for number in range(1000))
    assert sorted(done) == list(range(1000))


def test_an_error_on_another_thread_reaches_the_caller():
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=PATIENCE)

    def job():
        both.wait()
        if threading.current_thread() is not caller:
            raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        on_all_cores([job, job])


def test_an_interrupt_stops_the_long_jobs_of_other_threads():
    caller, both, ends = threading.current_thread(), threading.Barrier(2, timeout=PATIENCE), []

    def job():
        both.wait()
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        for _ in range(100 * PATIENCE):
            stop_if_abandoned()
            threading.Event().wait(0.01)
        ends.append("ran to its end")

    with pytest.raises(KeyboardInterrupt):
        on_all_cores([job, job])
    assert not ends


def test_an_interrupt_while_threads_start_leaves_no_job_behind(monkeypatch):
    queued, done = [], []

    def submit(_, work):
        queued.append(work)
        raise KeyboardInterrupt

    monkeypatch.setattr(ThreadPoolExecutor, "submit", submit)
    with pytest.raises(KeyboardInterrupt):
        on_all_cores([lambda: done.append(1)] * 10)
    (late := threading.Thread(target=queued[0])).start()
    late.join()
    assert not done


def test_a_batch_is_done_and_let_go_while_the_other_threads_are_busy():
    busy, free = threading.Barrier(5, timeout=PATIENCE), threading.Event()
    other = threading.Thread(target=on_all_cores, args=([lambda: (busy.wait(), free.wait(PATIENCE))] * 4,))
    other.start()
    busy.wait()
    batch = np.zeros(3)
    on_all_cores([functools.partial(batch.__setitem__, index, 1) for index in range(3)])
    total, batch = batch.sum(), weakref.ref(batch)
    kept = batch() is not None
    free.set()
    other.join()
    assert total == 3 and not kept


def test_a_thread_that_outlives_the_main_one_can_run_a_batch():
    code = """
import threading
from jaxpur._runtime.threads import on_all_cores
def late():
    threading.main_thread().join()
    on_all_cores([lambda: print("done")] * 2)
threading.Thread(target=late).start()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout.count(b"done") == 2


def test_other_threads_take_the_settings_of_the_caller():
    with jax.threefry_partitionable(False), jax.enable_x64(True):
        read = with_these_settings(lambda: (jax.threefry_partitionable.value, jax.enable_x64.value))
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(read).result() == (False, True)


def test_a_seed_gives_the_same_shots_whichever_thread_draws_them():
    plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), 0.9)
    with jax.threefry_partitionable(False):
        first, *others = (jp.simulate(plan, 1e4, shots=8192, seed=1) for _ in range(4))
    np.testing.assert_array_equal(others, [first] * 3)
