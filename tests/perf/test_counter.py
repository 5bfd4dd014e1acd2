import errno
import hashlib
import math
import mmap
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from detkit_cy.perf import CounterError, InstructionCounter, _counter, _syscall, counter_status
from detkit_cy.perf._counter import counted
from detkit_cy.perf._syscall import Reading

from support.counters import PAGE_FAULTS, TASK_CLOCK, count_instead, needs_hardware, refuse

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="perf events are Linux's")

PAGES = 2000


def touch_pages():
    """Cause PAGES page faults."""
    with mmap.mmap(-1, PAGES * mmap.PAGESIZE) as memory:
        memory.madvise(mmap.MADV_NOHUGEPAGE)
        for page in range(PAGES):
            memory[page * mmap.PAGESIZE] = 1


def about(batches):
    return pytest.approx(batches * PAGES + 100, abs=100)


@pytest.fixture
def faults(monkeypatch):
    count_instead(monkeypatch, PAGE_FAULTS)


@pytest.fixture(autouse=True)
def _no_descriptor_is_left_open():
    before = os.listdir("/proc/self/fd")
    yield
    assert os.listdir("/proc/self/fd") == before


def test_counts_the_block_alone_and_afresh(faults):
    counter = InstructionCounter()
    for batches in (2, 1):
        touch_pages()
        with counter:
            for _ in range(batches):
                touch_pages()
        touch_pages()
        assert counter.count == about(batches)
        assert counter.coverage == 1
    assert pickle.loads(pickle.dumps(counter)).count == counter.count


def test_counts_threads_that_are_old_or_new_and_alive_or_ended(faults):
    with ThreadPoolExecutor(1) as old, ThreadPoolExecutor(1) as new:
        ending = ThreadPoolExecutor(1)
        for pool in (old, ending):
            pool.submit(int).result()
        with InstructionCounter() as counter:
            for pool in (old, ending, new, brief := ThreadPoolExecutor(1)):
                pool.submit(touch_pages).result()
            ending.shutdown()
            brief.shutdown()
    assert counter.count == about(4)


@pytest.mark.parametrize("born_before_its_parent_is_opened", [True, False])
def test_a_thread_born_while_opening_counts_once(
    faults, monkeypatch, born_before_its_parent_is_opened
):
    open_event = _syscall.open_event

    def interrupted(event, thread):
        if born_before_its_parent_is_opened:
            pool.submit(int).result()
        descriptor = open_event(event, thread)
        if thread == threading.get_native_id():
            pool.submit(int).result()
        return descriptor

    monkeypatch.setattr(_syscall, "open_event", interrupted)
    with ThreadPoolExecutor(1) as pool, InstructionCounter() as counter:
        pool.submit(touch_pages).result()
    assert counter.count == about(1)


def test_a_thread_that_ends_while_opening_is_passed_over(faults, monkeypatch):
    pool, open_event = ThreadPoolExecutor(1), _syscall.open_event
    ended = pool.submit(threading.get_native_id).result()

    def interrupted(event, thread):
        pool.shutdown()
        while ended in _counter._threads():
            time.sleep(0.001)
        return open_event(event, thread)

    monkeypatch.setattr(_syscall, "open_event", interrupted)
    assert counted(touch_pages)[1] == about(1)


def test_child_processes_are_left_out(faults):
    if tuple(map(int, os.uname().release.split(".")[:2])) < (5, 13):
        pytest.skip("needs Linux 5.13")
    with InstructionCounter() as counter:
        touch_pages()
        subprocess.run([sys.executable, "-c", "import decimal"], check=True)
    assert counter.count == about(1)


def test_task_clock_covers_the_blas_threads(monkeypatch):
    count_instead(monkeypatch, TASK_CLOCK)
    A = np.ones((1200, 1200), order="F")
    with threadpool_limits(2):
        dgemm(1, A, A)
        with InstructionCounter() as counter:
            start = time.process_time_ns()
            dgemm(1, A, A)
            time.sleep(0.3)  # The process clock is up to date only for threads at rest.
            process = time.process_time_ns() - start
    # A virtual machine's stolen time is in the task clock but not in the process's.
    assert counter.count > 0.9 * process


def test_entry_waits_for_other_threads_to_go_idle(faults, monkeypatch):
    monkeypatch.setattr(_counter, "SETTLE_SECONDS", 30)
    with ThreadPoolExecutor(1) as pool:
        thread = pool.submit(threading.get_native_id).result()
        pool.submit(hashlib.pbkdf2_hmac, "sha256", b"", b"", 500_000)
        time.sleep(0.01)
        with InstructionCounter():
            assert not _counter._is_running(thread)
            touch_pages()
    assert _counter._is_running(threading.get_native_id())


def test_counters_nest(faults):
    with InstructionCounter() as outer:
        touch_pages()
        with InstructionCounter() as inner:
            touch_pages()
        with pytest.raises(RuntimeError, match="already running"), outer:
            pass
    assert (outer.count, inner.count) == (about(2), about(1))


def test_an_exception_passes_through_and_leaves_no_count(faults):
    with pytest.raises(KeyboardInterrupt), InstructionCounter() as counter:
        raise KeyboardInterrupt
    with pytest.raises(RuntimeError, match="no count yet"):
        _ = counter.count


def test_a_refusal_half_way_closes_what_was_opened(faults, monkeypatch):
    unknown = _syscall.Event(type=1, config=9999)
    monkeypatch.setattr(_syscall, "instruction_events", lambda: [PAGE_FAULTS, unknown])
    with pytest.raises(CounterError, match="ENOENT"), InstructionCounter():
        pass


@pytest.fixture
def two_core_types(faults, monkeypatch):
    """Tie events to CPUs, as a hybrid processor ties them to types of core.

    Gives a function that sets which of two CPUs have an event, and one that works on both.
    """
    allowed = os.sched_getaffinity(0)
    if len(allowed) < 2:
        pytest.skip("needs two CPUs")
    cpus, real = sorted(allowed)[:2], _syscall.perf_event_open

    def tied(attributes, thread):
        cpu, attributes.config = cpus[attributes.config], PAGE_FAULTS.config
        return real(attributes, thread, cpu)

    def watch(*indices):
        events = [PAGE_FAULTS._replace(config=index) for index in indices]
        monkeypatch.setattr(_syscall, "instruction_events", lambda: events)

    def work():
        for cpu in cpus * 5:
            os.sched_setaffinity(0, {cpu})
            touch_pages()

    monkeypatch.setattr(_syscall, "perf_event_open", tied)
    os.sched_setaffinity(0, {cpus[1]})
    yield watch, work
    os.sched_setaffinity(0, allowed)


def test_core_types_are_summed_unscaled(two_core_types):
    watch, work = two_core_types
    watch(0, 1)
    with InstructionCounter() as counter:
        work()
    assert (counter.count, counter.coverage) == (about(10), 1)


def test_a_partial_count_is_scaled_and_called_an_estimate(two_core_types):
    watch, work = two_core_types
    watch(0)
    with pytest.warns(RuntimeWarning, match="estimate"), InstructionCounter() as counter:
        work()
    assert counter.coverage < 1
    assert round(counter.count * counter.coverage) == about(5)


def test_a_counter_that_never_ran_gives_no_count_but_keeps_the_result(two_core_types):
    watch, _ = two_core_types
    watch(0)
    with pytest.warns(RuntimeWarning, match="never scheduled"):
        result, count = counted(lambda: "kept")
    assert result == "kept"
    assert math.isnan(count)


def test_scaling_uses_the_times_inside_the_block():
    start, stop = [[Reading(7, 50, 50)]], [[Reading(107, 450, 150)]]
    assert _counter._total(start, stop) == (400, 0.25)
    with pytest.raises(CounterError, match="stays at zero"):
        _counter._total(start, [[Reading(7, 60, 60)]])


def test_counted_calls_once_whatever_happens(faults, monkeypatch):
    calls = []

    def failing():
        calls.append("failing")
        raise CounterError("the function's own")

    with pytest.raises(CounterError, match="own"):
        counted(failing)
    assert counted(lambda: calls.append("counted") or touch_pages()) == (None, about(1))
    refuse(monkeypatch)
    with pytest.warns(RuntimeWarning, match="no hardware counter") as caught:
        result, count = counted(lambda: calls.append("refused") or 5)
    assert (result, calls) == (5, ["failing", "counted", "refused"])
    assert math.isnan(count)
    assert caught[0].filename == __file__


def test_status_follows_the_system_call(monkeypatch):
    count_instead(monkeypatch, TASK_CLOCK)
    assert counter_status()
    refuse(monkeypatch, errno.ENOENT)
    status = pickle.loads(pickle.dumps(counter_status()))
    assert not status
    assert "virtual PMU" in status.reason


@needs_hardware
def test_hardware_count_is_proportional_to_the_work_in_any_thread():
    def work(rounds):
        return hashlib.pbkdf2_hmac("sha256", b"", b"", rounds)

    _, once = counted(lambda: work(10_000))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        _, thrice = counted(lambda: pool.submit(work, 30_000).result())
    assert once > 100 * 10_000
    assert thrice == pytest.approx(3 * once, rel=0.05)
