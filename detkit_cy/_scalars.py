"""Checks of scalar arguments."""

import math
import numbers
import operator
from typing import Any


def as_count(value: Any, name: str, *, minimum: int = 0) -> int:
    """Return `value` as an integer of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but it is {value!r}. Pass a whole number.")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} is {count}, which is too small. Pass {minimum} or more.")
    return count


def as_real(value: Any, name: str) -> float:
    """Return `value` as a float, which may be infinite but is not NaN."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but it is {value!r}. Pass a float.")
    if math.isnan(value):
        raise ValueError(f"{name} is NaN. Pass a number.")
    return float(value)


def as_level(value: object) -> float:
    """Return `value` as a confidence level, in (0, 1)."""
    if not 0 < (level := as_real(value, "level")) < 1:
        raise ValueError(f"level is {value}. Pass a probability between 0 and 1, such as 0.95.")
    return level


def as_rtol(value: object) -> float:
    """Return `value` as a relative cut-off, in [0, 1)."""
    rtol = as_real(value, "rtol")
    if not 0 <= rtol < 1:
        raise ValueError(
            f"rtol is {rtol}, but it is a fraction of the largest singular value. "
            "Pass a number from 0 to just below 1, or None for the default."
        )
    return rtol
