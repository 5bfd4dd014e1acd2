"""What the data cannot determine: covariance parameters, and linear functions of the coefficients.

Covariance parameters are identified if the matrices dΣ/dθⱼ are linearly independent on X⊥. A
dependence among those matrices is one among their products with any vector, and almost surely the
reverse holds for a few random vectors. So it shows as a null vector of the Gram matrix of such
products. The average information is one such Gram matrix, of the products with M y.
"""

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import Basis, Design, unit_diagonal

# An eigenvalue of a Gram matrix with a unit diagonal counts as 0 below this. The information has
# the larger threshold, because it may come from finite differences.
_NULL_GRAM, _NULL_INFORMATION = 1e-11, 1e-8
# A parameter takes part in a dependence if its squared weight in the null space is above this.
_MIN_WEIGHT = 1e-6


def null_space(gram: Array, squared_norms: Array | None = None) -> Array:
    """Return the dependences among some vectors, as orthonormal columns, given their Gram matrix.

    Each vector is measured against its own norm, or against the given one: its norm before a
    projection, so that a vector of which only rounding is left counts as 0.
    """
    squares = gram.diagonal() if squared_norms is None else squared_norms
    scale = np.sqrt(np.where(squares > 0, squares, 1))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return np.asarray(vectors[:, values < _NULL_GRAM])


def unidentified(null: Array) -> Array:
    """Mask the parameters that take part in the dependences which are the columns of `null`."""
    return np.asarray((null**2).sum(axis=1) > _MIN_WEIGHT)


def standard_errors(information: Array, free: Array) -> tuple[Array, Array]:
    """Return errors for the `free` parameters, and a mask of those that are not identified."""
    errors, mask = np.full(len(free), np.nan), np.zeros(len(free), bool)
    C, scale = unit_diagonal(information[np.ix_(free, free)])
    values, vectors = np.linalg.eigh(C)
    null = values < _NULL_INFORMATION
    mask[free] = unidentified(vectors[:, null])
    errors[free] = np.sqrt((vectors[:, ~null] ** 2 / values[~null]).sum(axis=1)) / scale
    errors[mask] = np.nan
    return errors, mask


def nonestimable(design: Design, L: Array) -> Array:
    """Mask where the rows of L break the linear dependences among the columns of the design.

    The mask has a row for each row of L, and a column for each of `design.aliased`. The function
    lᵀβ is estimable if its row of the mask is all False.
    """
    if not (aliased := list(design.aliased)):
        return np.zeros((len(L), 0), bool)
    basis = Basis(design, np.dtype(float))
    F = basis.coordinates(np.delete(L, aliased, axis=1))
    G = basis.split(design.matrix[:, aliased].astype(float))[0]
    size = abs(F).sum(axis=1, keepdims=True) * abs(G).max(axis=0, initial=0)
    tolerance = np.sqrt(np.finfo(design.matrix.dtype).eps) * size
    return np.asarray(abs(L[:, aliased] - dense.matmul(F, G)) > tolerance)
