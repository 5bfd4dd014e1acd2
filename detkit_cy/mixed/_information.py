"""Small dense algebra on an information matrix, which may be singular."""

import numpy as np
from scipy.linalg import lapack

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import unit_diagonal

# An eigenvalue below this, with a unit diagonal, is rounding.
_NULL = 1e-10


def eigh(A: Array) -> tuple[Array, Array]:
    """As NumPy's, whose threads would stall SciPy's once there are a few dozen parameters."""
    values, vectors, failed = lapack.dsyevd(A, lower=True) if A.size else (np.empty(0), A, 0)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of the information did not converge.")
    return values, vectors


def inverse_root(information: Array, rounding: float = 0.0) -> Array:
    """Return a root of the inverse, with a column for each direction that the data determine.

    `rounding` is the relative error of the entries, where that may be more than usual.
    """
    C, scale = unit_diagonal(information)
    values, vectors = eigh(C)
    kept = values > max(_NULL, rounding)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])


def semidefinite(A: Array) -> Array:
    """Return A without the negative eigenvalues that rounding gave it."""
    if not np.isfinite(A).all():
        raise FloatingPointError("The derivatives of the likelihood are not finite.")
    if not A.size or not dense.cholesky(np.array(A, order="F")):
        return A
    scale = np.sqrt(np.maximum(A.diagonal(), 0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = eigh(A * inverse * inverse[:, None])
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return np.asarray(root @ root.T)
