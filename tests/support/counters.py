"""Stand-ins for the hardware counter, which few test machines have."""

import errno
import mmap
import os

import pytest

from detkit_cy.perf import CounterError, InstructionCounter, _syscall, counter_status

TASK_CLOCK = _syscall.Event(type=1, config=1)
PAGE_FAULTS = _syscall.Event(type=1, config=2)

_status = counter_status()
# `make test-arm` sets this, so that a test that cannot count fails there and does not skip.
_REQUIRED = "REQUIRE_COUNTER" in os.environ
needs_hardware = pytest.mark.skipif(not (_status or _REQUIRED), reason=_status.reason)


def count_instead(monkeypatch, *events):
    """Make the real system call count software events. Skip where it cannot."""
    monkeypatch.setattr(_syscall, "instruction_events", lambda: list(events))
    try:
        with InstructionCounter():
            # A new mapping is sure to fault, where the heap may have pages to spare.
            mmap.mmap(-1, mmap.PAGESIZE).write_byte(1)
    except CounterError as error:
        # Any other refusal, such as EINVAL, is a fault in the shim and must not hide as a skip.
        if not any(word in str(error) for word in ("EPERM", "EACCES", "ENOSYS", "Linux", "-bit")):
            raise
        pytest.skip(str(error))


def refuse(monkeypatch, code=errno.ENOENT):
    """Make the system call fail with `code`."""
    monkeypatch.setattr(_syscall, "perf_event_open", lambda *_: -code)
