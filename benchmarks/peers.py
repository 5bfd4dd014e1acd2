"""Other ways to log det A + log det XᵀA⁻¹X."""

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular


def scipy_ld1(A, X):
    """LD1 as an expert writes it with SciPy: the baseline."""
    L = cholesky(A, lower=True, check_finite=False)
    Y = solve_triangular(L, X, lower=True, check_finite=False)
    W = cholesky(blas.dsyrk(1.0, Y, trans=1, lower=1), lower=True, check_finite=False)
    return 2 * (np.log(L.diagonal()).sum() + np.log(W.diagonal()).sum())


def numpy_ld1(A, X):
    """NumPy's slogdet-and-solve route, for one matrix or a stack."""
    return np.linalg.slogdet(A)[1] + np.linalg.slogdet(X.T @ np.linalg.solve(A, X))[1]


def detkit_peers():
    """detkit's default path and its SciPy path, or nothing if it is not installed."""
    try:
        import detkit
    except ImportError:
        print("detkit is not installed, so it is left out.")
        return {}
    return {
        "detkit": lambda A, X: detkit.loggdet(A, X)[0],
        "detkit, use_scipy": lambda A, X: detkit.loggdet(A, X, use_scipy=True)[0],
    }
