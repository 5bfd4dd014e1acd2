"""Structured covariance matrices, accepted wherever a dense one is.

SciPy sparse matrices and Dask arrays need no wrapper: pass them as they are.
"""

from ._low_rank import LowRankUpdate
from ._toeplitz import Toeplitz

__all__ = ["LowRankUpdate", "Toeplitz"]
