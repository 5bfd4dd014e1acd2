"""Retired instructions, summed over every thread of the process."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from .._warn import warn
from . import _syscall
from ._syscall import CounterError, Reading, unavailable

Result = TypeVar("Result")

TASKS = Path("/proc/self/task")
SETTLE_SECONDS = 0.25
OPEN_ATTEMPTS = 20
# The events of a hybrid processor are read one after another, so their times differ a little.
HYBRID_COVERAGE = 0.99


class InstructionCounter:
    """Count the instructions that the process retires inside a ``with`` block.

    The count covers user space in every thread: those that already run, as the BLAS's do, and
    those started in the block. It needs Linux and a hardware counter, but no privileges.

    Entering waits up to 0.25 s for other threads to go idle, because BLAS threads spin for a
    while after their last job. What they spin inside the block is counted.

    Raises
    ------
    CounterError
        On entry if there is no counter, with the cause and the remedy. On exit if other programs
        held the counters throughout.

    Warns
    -----
    RuntimeWarning
        If the counters were shared, so that the count is scaled up; see `coverage`.

    Examples
    --------
    >>> from detkit_cy.perf import InstructionCounter, counter_status
    >>> if counter_status().available:
    ...     with InstructionCounter() as counter:
    ...         total = sum(range(10_000))
    ...     assert counter.count > 10_000
    """

    def __init__(self) -> None:
        self._descriptors: list[list[int]] = []
        self._start: list[list[Reading]] = []
        self._result: tuple[int, float] | None = None

    @property
    def count(self) -> int:
        """The instructions retired in the block: those seen, divided by `coverage`."""
        return self._finished()[0]

    @property
    def coverage(self) -> float:
        """The share of the threads' time that was counted. Below 1, `count` is an estimate."""
        return self._finished()[1]

    def __enter__(self) -> Self:
        if self._descriptors:
            raise RuntimeError("This counter is already running. Nest a new InstructionCounter().")
        self._result = None
        try:
            self._open()
            _settle()
            self._start = self._read()
        except BaseException:
            self._close()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._result = _total(self._start, self._read())
        finally:
            self._close()
        if kind is None and self.coverage < 1:
            warn(
                f"The instruction count is an estimate, scaled up from {self.coverage:.1%} of the "
                "time, because the hardware counters were shared. Stop other profilers.",
                RuntimeWarning,
            )

    def _open(self) -> None:
        _syscall.syscall_number()
        events = _syscall.instruction_events()
        for _ in range(OPEN_ATTEMPTS):
            threads = _threads()
            for thread in threads:
                self._descriptors.append(group := [])
                for event in events:
                    if (descriptor := _syscall.open_event(event, thread)) is not None:
                        group.append(descriptor)
            # A thread born meanwhile may or may not have inherited an event, so start again.
            if _threads() <= threads:
                return
            self._close()
        raise unavailable("threads start faster than counters open. Pause what starts them.")

    def _read(self) -> list[list[Reading]]:
        return [list(map(_syscall.read_event, group)) for group in self._descriptors if group]

    def _close(self) -> None:
        groups, self._descriptors, self._start = self._descriptors, [], []
        for group in groups:
            for descriptor in group:
                os.close(descriptor)

    def _finished(self) -> tuple[int, float]:
        if self._result is None:
            raise RuntimeError(
                "There is no count yet. Read it after a `with` block that raised no exception."
            )
        return self._result


@dataclass(frozen=True)
class CounterStatus:
    """The answer of `counter_status`. It is true where counting works.

    Attributes
    ----------
    available : bool
        Whether `InstructionCounter` works.
    reason : str
        If it does not, why not and what to do. Otherwise empty.

    Examples
    --------
    >>> from detkit_cy.perf import CounterStatus
    >>> bool(CounterStatus(False, "no hardware counter"))
    False
    """

    available: bool
    reason: str = ""

    def __bool__(self) -> bool:
        return self.available


def counter_status() -> CounterStatus:
    """Find out, by counting an empty block, whether instructions can be counted here.

    Returns
    -------
    CounterStatus
        With `available` and, where that is false, the `reason` and remedy.

    Examples
    --------
    >>> from detkit_cy.perf import counter_status
    >>> status = counter_status()
    >>> status.available or status.reason.startswith("Instructions cannot be counted")
    True
    """
    try:
        with InstructionCounter():
            pass
    except CounterError as error:
        return CounterStatus(False, str(error))
    return CounterStatus(True)


def counted(function: Callable[[], Result]) -> tuple[Result, float]:
    """Call `function` once. Return its result with its instructions, or warn and give NaN."""
    counter, running = InstructionCounter(), ExitStack()
    try:
        running.enter_context(counter)
    except CounterError as error:
        return function(), no_count(error)
    with running:
        result = function()
        try:
            running.close()
        except CounterError as error:
            return result, no_count(error)
    return result, counter.count


def no_count(error: CounterError) -> float:
    warn(f"The count is NaN. {error}", RuntimeWarning)
    return math.nan


def _threads() -> set[int]:
    try:
        return set(map(int, os.listdir(TASKS)))
    except OSError as error:
        raise unavailable(
            f"the threads cannot be listed ({error}). Mount /proc, or raise `ulimit -n`."
        ) from error


def _settle() -> None:
    """Wait, but not for long, until no other thread runs."""
    deadline = time.monotonic() + SETTLE_SECONDS
    others = _threads() - {threading.get_native_id()}
    while any(map(_is_running, others)) and time.monotonic() < deadline:
        time.sleep(0.002)


def _is_running(thread: int) -> bool:
    with suppress(OSError):
        # The state follows the thread's name, which is in parentheses and may hold any bytes.
        return (TASKS / str(thread) / "stat").read_bytes().rpartition(b") ")[2].startswith(b"R")
    return False


def _total(start: list[list[Reading]], stop: list[list[Reading]]) -> tuple[int, float]:
    """Return the count and its coverage, from each thread's readings on each type of core."""
    seen = ran = missed = 0
    for before, after in zip(start, stop, strict=True):
        pairs = list(zip(before, after, strict=True))
        # An event runs only while its thread is on its type of core. That is no gap, as long as
        # the running times of the types add up to the thread's.
        enabled = min(new.enabled - old.enabled for old, new in pairs)
        running = sum(new.running - old.running for old, new in pairs)
        if running < enabled * (HYBRID_COVERAGE if len(pairs) > 1 else 1):
            missed += enabled - running
        seen += sum(new.value - old.value for old, new in pairs)
        ran += running
    if not ran:
        raise unavailable("the kernel never scheduled the counter. Stop other profilers.")
    if not seen:
        raise unavailable("the counter stays at zero, as under some hypervisors. Use bare metal.")
    return seen + round(seen * missed / ran), ran / (ran + missed)
