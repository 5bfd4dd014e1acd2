"""Structured matrices with their dense forms, and determinants in high precision."""

import dask.array as da
import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse

from detkit_cy.covariance import LowRankUpdate, Toeplitz


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def toeplitz(rng, n, dtype, size):
    lags = np.arange(n)
    turn = np.exp(0.4j * lags) if np.dtype(dtype).kind == "c" else np.cos(0.4 * lags)
    column = (size * (turn / (1 + lags / 5) + 0.3 * (lags == 0))).astype(dtype)
    return Toeplitz(column), scipy.linalg.toeplitz(column.astype(wide(dtype)))


def low_rank(rng, n, dtype, size, loudness=1.0):
    diagonal = (size * rng.uniform(0.5, 2, n)).astype(np.finfo(dtype).dtype)
    U = normal(rng, (n, 3), dtype)
    if loudness > 1:
        U[:, 1] = U[:, 0]
    U = (np.sqrt(size) * loudness * U).astype(dtype)
    V = U.astype(wide(dtype))
    return LowRankUpdate(diagonal, U), np.diag(diagonal) + V @ V.conj().T


def stiff_low_rank(rng, n, dtype, size):
    """Repeated columns, large enough to rule out the normal equations."""
    return low_rank(rng, n, dtype, size, loudness=30.0)


def sparse(rng, n, dtype, size):
    B = normal(rng, (n, n), dtype) * (rng.random((n, n)) < 2 / n)
    A = hermitian(size * (B @ B.conj().T + np.eye(n)), dtype)
    return scipy.sparse.csr_array(A), A.astype(wide(dtype))


def tiled(rng, n, dtype, size):
    B = normal(rng, (n, n), dtype)
    A = hermitian(size * (B @ B.conj().T / n + np.eye(n)), dtype)
    return da.from_array(A, chunks=max(1, n * 3 // 8)), A.astype(wide(dtype))


MAKERS = [toeplitz, low_rank, stiff_low_rank, sparse, tiled]


def densify(A):
    return A.compute() if isinstance(A, da.Array) else A.toarray()


def hermitian(A, dtype):
    return (A / 2 + A.conj().T / 2).astype(dtype)


def wide(dtype):
    return np.promote_types(dtype, float)


def bordered(A, X):
    return np.block([[A, X], [X.conj().T, np.zeros((X.shape[1],) * 2)]])


def reference(A, X):
    """Return gdet(A, X) as (logarithm, sign), from NumPy's LU of the bordered matrix."""
    sign, value = np.linalg.slogdet(bordered(A, X.astype(wide(X.dtype))))
    return value, sign * (-1) ** X.shape[1]


def exact(A, X, digits=60):
    """Return log |gdet(A, X)| and M in high precision. A may hold mpmath's numbers."""
    n = len(X)
    with mpmath.workdps(digits):
        K = mpmath.matrix(bordered(A, X).tolist())
        value, inverse = mpmath.log(abs(mpmath.det(K))), K**-1
        return float(value), np.array(inverse.tolist(), float)[:n, :n]
