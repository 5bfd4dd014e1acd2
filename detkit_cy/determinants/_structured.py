"""Determinants of structured matrices."""

from typing import Any

from ._options import Options
from ._result import LogDet


def structured_gdet(structure: Any, X: Any, options: Options) -> LogDet:
    """Return det A (for X = None), gdet(A, X) or pdet M."""
    raise TypeError(f"A is a {type(structure).__name__}; pass a dense array.")
