"""The derivatives of log gdet by A and by X."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, working_dtype
from detkit_cy._kernels import dense
from detkit_cy._kernels.determinant import is_ready
from detkit_cy._kernels.gradient import Verdict, bordered_inverse
from detkit_cy._kernels.prepared import Prepared
from detkit_cy._labels import match_labels, square_labels
from detkit_cy._limits import require_memory
from detkit_cy._linalg import (
    Design,
    for_kernel,
    inverse_power,
    magnitude,
    prepare,
    probe,
    warn_of_design,
)
from detkit_cy.covariance import as_structure, design_for

from ._dense import as_matrices
from ._functions import loggdet
from ._messages import require_nonzero

_NO_DERIVATIVE = "its log-determinant has no derivative"


class LogDetGradient(NamedTuple):
    """A log-determinant with its derivatives.

    Attributes
    ----------
    value, sign : float, complex or ndarray
        As in `LogDet`.
    dA : ndarray of the shape of A
        The derivative of `value` by each entry of A, which is Mᵀ.
    dX : ndarray of shape (..., n, p), or (..., n) if X is a vector
        That by each entry of X, for each matrix of a stack.

    Examples
    --------
    >>> from detkit_cy import loggdet_gradient
    >>> loggdet_gradient([[3, 0], [0, 1]], [1, 1]).dX
    array([0.5, 1.5])
    """

    value: Any
    sign: Any
    dA: Array
    dX: Array


class Differential(NamedTuple):
    """d log gdet = Σ dA ∘ δA + Σ dX ∘ δX + conj(Σ dX_conjugate ∘ δX), phase included.

    The derivatives are NaN where there are none.
    """

    value: Any
    sign: Any
    dA: Array
    dX: Array
    dX_conjugate: Array


def loggdet_gradient(A: ArrayLike, X: ArrayLike | Design) -> LogDetGradient:
    """Return `loggdet` and its derivatives by A and X, from one factorization.

    With the precision matrix M and R = A⁻¹X (XᴴA⁻¹X)⁻¹, they are Mᵀ and, for a symmetric A, 2 R.
    Both exist wherever gdet is not zero, so A may be singular or indefinite. The entries of A count
    as independent, and a small change moves the value by ``(dA * δA).sum() + (dX * δX).sum()``;
    for complex input, by the real part of that.

    Parameters
    ----------
    A : array_like of shape (..., n, n)
        Dense; real or complex.
    X : array_like of shape (n, p) or (n,), or Design
        Of full column rank, and shared by all matrices of a stack. With p = 0, the value is that
        of `logdet`.

    Returns
    -------
    LogDetGradient
        ``(value, sign, dA, dX)``. The derivatives have the precision of the input.

    Raises
    ------
    ValueError
        For mismatched shapes, or a NaN or inf.
    LinAlgError
        If X lacks full rank, or A is exactly singular on X⊥.

    Warns
    -----
    LinAlgWarning
        If A is singular to working precision on X⊥. Only a matrix near to that is factored again,
        for the verdict of `loggdet`.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import loggdet_gradient
    >>> value, sign, dA, dX = loggdet_gradient(np.diag([0, 2, 3]), np.ones(3))
    >>> (6 * dA).round(4) + 0
    array([[ 5., -3., -2.],
           [-3.,  3.,  0.],
           [-2.,  0.,  2.]])
    """
    if X is None:
        raise TypeError("X is None, but must be a matrix. For det A alone, pass np.empty((n, 0)).")
    if result := _directly(A, X):
        return result
    if as_structure(A) is not None:
        raise TypeError(
            f"A must be a dense array here, since its derivative is one, but it is a "
            f"{type(A).__name__}. Convert it, or use RestrictedNormal.gradient for the derivatives "
            "by its parameters."
        )
    match_labels(square_labels(A, "A"), X, "X")
    A = as_matrices(A)
    value, sign, dA, dX, dX_conjugate = differential(A, design_for(A, X, "Drop what is redundant."))
    require_nonzero(sign, _NO_DERIVATIVE)
    dX += dX_conjugate
    if not isinstance(X, Design) and np.ndim(X) == 1:
        dX = dX[..., 0]
    return LogDetGradient(value, sign, dA, dX)


def _directly(A: Any, X: Any) -> LogDetGradient | None:
    """The short way for small input that needs no conversion. None sends it the long way."""
    vector = type(X) is np.ndarray and X.ndim == 1
    columns: Any = for_kernel(X) if type(X) is Design else X[:, None] if vector else X
    if not is_ready(A, columns):
        return None
    # The kernel reads the transpose of a row-major A, and gdet(Aᵀ, conj X) = gdet(A, X).
    by_rows, is_complex = A.flags.c_contiguous, A.dtype.kind == "c"
    if by_rows and is_complex:
        columns = np.conj(columns.X if type(columns) is Prepared else columns)
    if (found := bordered_inverse(A if by_rows else A.T, columns)) is None:
        return None
    value, sign, dA, dX, dX_conjugate, verdict = found
    if verdict is not None:
        if verdict > Verdict.DOUBTFUL:
            return None
        value, sign = loggdet(A, X)
        require_nonzero(sign, _NO_DERIVATIVE)
    dX += dX_conjugate
    if not by_rows:
        dA, dX = dA.T, dX.conj()
    return tuple.__new__(LogDetGradient, (value, sign, dA, dX[:, 0] if vector else dX))


def differential(A: Array, design: Design) -> Differential:
    """Differentiate log gdet over the independent columns, for an A from `as_matrices`."""
    dtype = np.promote_types(working_dtype(A.dtype, "A"), design.matrix.dtype)
    ready = A.dtype == dtype and A.flags.c_contiguous and A.flags.aligned
    require_memory(
        ((2 - ready) * A.size + A.shape[-1] ** 2) * dtype.itemsize,
        f"The derivative by A, of shape {A.shape},",
        "Use RestrictedNormal.gradient with a structure from detkit_cy.covariance.",
    )
    A = np.require(A, dtype, ["C", "A"])
    # The kernel reads the transposes, and gdet(Aᵀ, conj X) = gdet(A, X).
    X = design.independent.astype(dtype, copy=False).conj()
    basis = Prepared(X) if dtype.kind == "c" else prepare(design, dtype)
    value, sign, dA, R, L, verdicts = bordered_inverse(A, basis)
    if verdicts is None:
        warn_of_design(design)
        return Differential(value, sign, dA, R, L)

    if (verdicts == Verdict.UNSTABLE).any():
        mixing = _mixing(X)
        *_, dA, R, L, verdicts = bordered_inverse(A, Prepared(dense.matmul(X, mixing)))
        R, L = R @ mixing.T, L @ mixing.T
    value, sign = loggdet(A, design.independent if design.aliased else design)
    missing = np.equal(sign, 0) | (verdicts is not None and verdicts > Verdict.DOUBTFUL)
    dA[missing] = R[missing] = L[missing] = np.nan
    return Differential(value, sign, dA, R, L)


def _mixing(X: Array) -> Array:
    """Return a real, well-conditioned change of basis that gives elimination other pivots."""
    p = X.shape[1]
    rotation = dense.householder_qr(probe(p, p), 0, p)[0]
    return (inverse_power(magnitude(X).max(axis=0))[:, None] * rotation).astype(X.real.dtype)
