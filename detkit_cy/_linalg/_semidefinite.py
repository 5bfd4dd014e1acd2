"""The root of a matrix that may be singular."""

import numpy as np
from scipy.linalg import lapack

from detkit_cy._input import Array

# Callers refuse a larger order before they build the matrix. The factorization is one call to
# LAPACK, which cannot be tiled, and OpenBLAS crashes from about 23,000.
LARGEST_PIVOTED = 20_000


def pivoted_cholesky(A: Array, negligible: float) -> tuple[Array, Array]:
    """Return L and an order with A[order][:, order] = L Lᵀ, but for `negligible` pivots."""
    L, order, rank, _ = lapack.dpstrf(A, tol=negligible, lower=True)
    return np.tril(L[:, :rank]), order - 1
