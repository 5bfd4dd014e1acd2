"""Diagonal plus low rank."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_array, as_columns
from detkit_cy._kernels import dense
from detkit_cy._labels import match_labels
from detkit_cy._limits import require_memory, require_order
from detkit_cy._linalg import (
    Design,
    Restriction,
    StructuredFactor,
    Traces,
    as_design,
    double,
    frozen,
    inverse_power,
    magnitude,
    slabs,
)

from .._structure import ZERO, CheckedDet, Hermitian, Request
from ._penalized import ExactlySingular, Penalized, PenalizedFactor


class LowRankUpdate(Hermitian):
    """The matrix A = D + U Uᴴ, with D diagonal, held as those two.

    Determinants and likelihoods take O(n(r + p)²) time and O(n(r + p)) memory, by the Woodbury
    identity and the determinant lemma det A = det D · det(I + UᴴD⁻¹U). They need D ≥ 0, and stay
    accurate where U Uᴴ dwarfs D or where entries of D are tiny or zero.

    Parameters
    ----------
    diagonal : float or array_like of shape (n,)
        The diagonal of D, real. It is copied, as is U.
    U : array_like of shape (n, r) or (n,)
        Its columns may be linearly dependent, and there may be more than n of them.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import LowRankUpdate
    >>> A = LowRankUpdate(1.0, np.ones(99_999))
    >>> print(f"{np.exp(logdet(A).value):.1f}")
    100000.0
    """

    _kind, _factored_whole = "a LowRankUpdate", False
    _arithmetic = "Scale the diagonal by c and U by √c, or add diagonals and join the columns of U"

    def __init__(self, diagonal: ArrayLike, U: ArrayLike) -> None:
        values, columns = as_array(diagonal, "diagonal"), as_columns(U, "U")
        n = len(columns)
        require_order(n + columns.shape[1], "U")
        if values.shape not in ((), (n,)):
            raise ValueError(
                f"diagonal has shape {values.shape} but U has shape {columns.shape}. "
                "Pass one number, or a vector with an entry for each row of U."
            )
        if values.dtype.kind == "c" and values.imag.any():
            i = np.flatnonzero(values.imag)[0]
            raise ValueError(
                f"diagonal[{i}] is {values.flat[i]}, but the diagonal of a Hermitian matrix is "
                "real. Pass the variances."
            )
        values = frozen(values.real if values.ndim else values.real.astype(float))
        # A single number takes the precision of U, as it would in NumPy's arithmetic.
        self._given = values if values.ndim else float(values)
        self._dtype = np.result_type(values, columns) if values.ndim else columns.dtype
        self._order, self._diagonal, self._U = n, np.broadcast_to(values, n), frozen(columns)
        self._labels = match_labels(match_labels(None, U, "U"), diagonal, "diagonal")

    @property
    def diagonal(self) -> Array:
        """The diagonal of D, without what U Uᴴ adds to it; read-only."""
        return self._diagonal

    @property
    def U(self) -> Array:
        """U, of shape (n, r); read-only."""
        return self._U

    def take(self, rows: Array) -> "LowRankUpdate":
        """Return the covariance of some rows.

        Parameters
        ----------
        rows : array_like of int
            Distinct positions, in the order that they will have.

        Returns
        -------
        LowRankUpdate
        """
        return LowRankUpdate(self._diagonal[rows], self._U[rows])

    def contract(self, traces: Traces) -> float | None:
        diagonal = traces.of(self._diagonal) if self._diagonal.any() else 0.0
        return None if diagonal is None else diagonal + traces.of_gram(self._U)

    def __reduce__(self) -> tuple[Any, ...]:
        return LowRankUpdate, (self._given, self._U)

    def _factor(self, request: Request) -> StructuredFactor:
        return PenalizedFactor(self._restrict(as_design(None, self._order), request))

    def _restrict(self, design: Design, request: Request) -> Restriction:
        basis = self._basis(design, self._row_scale())
        return Penalized(self._narrowed(), basis, request.name, request.roundoff)

    def _determinant(self, design: Design, request: Request) -> CheckedDet:
        try:
            return super()._determinant(design, request)
        except ExactlySingular:
            if request.sym_pos:
                raise
            return ZERO

    def _narrowed(self) -> "LowRankUpdate":
        """Return the same matrix with at most n columns in U, by a QR factorization of Uᴴ.

        Sorting and pivoting keep the rounding of each column of U small beside that column.
        """
        n, r = self._U.shape
        if r <= n:
            return self
        dtype, scale = double(self._dtype), self._row_scale()[:, None]
        purpose = f"The factor of a U of shape {self._U.shape}"
        require_memory(2 * n * r * dtype.itemsize, purpose, "Use fewer columns in U.")
        W = np.conjugate(self._U * scale, dtype=dtype)
        W = np.take(W, np.argsort(-abs(W).max(axis=0), kind="stable"), axis=1)
        _, R, rows = scipy.linalg.qr(
            W.T, overwrite_a=True, mode="raw", pivoting=True, check_finite=False
        )
        U = np.empty((n, n), dtype)
        U[rows] = R.conj().T
        return LowRankUpdate(self._diagonal, U / scale)

    def _work(self, p: int) -> float:
        return float(self._order * (min(self._U.shape) + p) ** 2 / 2)

    def _units(self) -> list[Array]:
        return [self._row_scale()]

    def _row_scale(self) -> Array:
        sizes = np.sqrt(abs(self._diagonal), dtype=float)
        for rows in slabs(*self._U.shape):
            sizes[rows] = np.maximum(sizes[rows], magnitude(self._U[rows]).max(axis=1, initial=0))
        return inverse_power(np.where(sizes > 0, sizes, sizes.max()))

    def _dense(self) -> Array:
        A = dense.gram(self._U.conj().T.astype(self._dtype))
        A[np.diag_indices(self._order)] += self._diagonal
        return A

    def _multiply(self, B: Array) -> Array:
        inner = dense.matmul(self._U, B.astype(np.promote_types(B.dtype, self._dtype)), True)
        return np.asarray(self._diagonal[:, None] * B + dense.matmul(self._U, inner))
