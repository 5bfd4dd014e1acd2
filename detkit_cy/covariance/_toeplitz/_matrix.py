"""The covariance of a stationary process at evenly spaced points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_array
from detkit_cy._limits import require_order
from detkit_cy._linalg import StructuredFactor, double, frozen, inverse_power

from .._structure import Hermitian, Request, skew_allowed
from ._schur import SchurFactor


class Toeplitz(Hermitian):
    """The Hermitian matrix with ``A[i, j] = column[i - j]`` for i ≥ j, held as that column.

    Determinants and likelihoods need it positive definite. With p columns in X they take O(n²p)
    time and O(np) memory, by the Schur recursion. If the column dies out after m lags, the time
    is O(nmp).

    Parameters
    ----------
    column : array_like of shape (n,)
        The autocovariance at lags 0 to n - 1. It is copied.

    Examples
    --------
    An AR(1) process with correlation ½ has det A = (¾)ⁿ⁻¹.

    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import Toeplitz
    >>> A = Toeplitz(0.5 ** np.arange(10_001))
    >>> print(f"{np.exp(logdet(A).value / 10_000):.4f}")
    0.7500
    """

    _kind = "a Toeplitz"
    _arithmetic = "Scale or add the columns instead (a noise variance goes on column[0])"

    def __init__(self, column: ArrayLike) -> None:
        values = np.array(as_array(column, "column"))
        if values.ndim != 1:
            raise ValueError(
                f"column must be a vector, but its shape is {values.shape}. "
                "Pass the first column of the matrix, as in A[:, 0]."
            )
        require_order(len(values), "column")
        if values.size and abs(values[0].imag) > skew_allowed(values.dtype) * abs(values[0].real):
            raise ValueError(
                f"column[0] is {values[0]}, but the diagonal of a Hermitian matrix is real. "
                "Start the column with the variance."
            )
        values[:1] = values[:1].real
        self._column, self._order, self._dtype = frozen(values), len(values), values.dtype

    @property
    def column(self) -> Array:
        """The first column, read-only."""
        return self._column

    def take(self, rows: Array) -> "Toeplitz":
        """Return the covariance of some rows.

        Parameters
        ----------
        rows : array_like of int
            Evenly spaced positions, rising or falling.

        Returns
        -------
        Toeplitz
        """
        rows = np.arange(self._order)[rows]
        if np.diff(rows, 2).any():
            raise TypeError(
                "Unevenly spaced rows of a Toeplitz cannot be taken without making it dense. Build "
                "the covariance of those rows, and pass it to RestrictedNormal with X[rows]."
            )
        lags = rows - rows[:1]
        column = self._column[abs(lags)]
        return Toeplitz(column.conj() if (lags < 0).any() else column)

    def __reduce__(self) -> tuple[Any, ...]:
        return Toeplitz, (self._column,)

    def _factor(self, request: Request) -> StructuredFactor:
        return SchurFactor(self._column, request.name)

    def _work(self, p: int) -> float:
        return self._order**2 * (p + 6) / 2

    def _units(self) -> Sequence[Array]:
        return ()  # all its rows are alike

    def _dense(self) -> Array:
        return np.asarray(scipy.linalg.toeplitz(self._column))

    def _multiply(self, B: Array) -> Array:
        # The transforms sum n terms, which could overflow where the product does not.
        ours, theirs = inverse_power(abs(self._column).max()), inverse_power(abs(B).max(axis=0))
        column = self._column.astype(double(self._dtype)) * ours
        return np.asarray(scipy.linalg.matmul_toeplitz(column, B * theirs) / theirs / ours)
