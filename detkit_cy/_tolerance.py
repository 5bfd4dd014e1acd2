"""The check of a relative cut-off."""

from ._scalars import as_real


def as_rtol(value: object) -> float:
    """Return `value` as a float in [0, 1)."""
    rtol = as_real(value, "rtol")
    if not 0 <= rtol < 1:
        raise ValueError(
            f"rtol is {rtol}, but it is a fraction of the largest singular value. "
            "Pass a number from 0 to just below 1, or None for the default."
        )
    return rtol
