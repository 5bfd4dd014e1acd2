"""Counts of the work done: hardware instructions, multiply-adds and the complexity model."""

from ._calibration import get_instructions_per_task
from ._counter import CounterStatus, InstructionCounter, counter_status
from ._syscall import CounterError

__all__ = [
    "CounterError",
    "CounterStatus",
    "InstructionCounter",
    "counter_status",
    "get_instructions_per_task",
]
