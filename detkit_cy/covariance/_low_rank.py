"""Diagonal plus low rank."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_array, as_columns
from detkit_cy._kernels import dense
from detkit_cy._limits import require_order

from ._structure import Hermitian, frozen, inverse_power, slabs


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
        Its columns may be linearly dependent.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import LowRankUpdate
    >>> A = LowRankUpdate(1.0, np.ones(99_999))
    >>> print(f"{np.exp(logdet(A).value):.1f}")
    100000.0
    """

    _kind = "a LowRankUpdate"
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
        single = isinstance(diagonal, int | float) and columns.dtype.char in "fF"
        self._dtype = columns.dtype if single else np.promote_types(values.dtype, columns.dtype)
        values = np.broadcast_to(values, n)
        if values.dtype.kind == "c" and values.imag.any():
            i = np.flatnonzero(values.imag)[0]
            raise ValueError(
                f"diagonal[{i}] is {values[i]}, but the diagonal of a Hermitian matrix is real. "
                "Pass the variances."
            )
        self._order, self._diagonal, self._U = n, frozen(values.real), frozen(columns)

    @property
    def diagonal(self) -> Array:
        """The diagonal of D, without what U Uᴴ adds to it; read-only."""
        return self._diagonal

    @property
    def U(self) -> Array:
        """U, of shape (n, r); read-only."""
        return self._U

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._diagonal.flags.writeable = self._U.flags.writeable = False

    def _work(self, p: int) -> float:
        return float(self._order * (self._U.shape[1] + p) ** 2 / 2)

    def _row_scale(self) -> Array:
        sizes = np.sqrt(abs(self._diagonal), dtype=float)
        for rows in slabs(*self._U.shape):
            np.maximum(sizes[rows], abs(self._U[rows]).max(axis=1, initial=0), out=sizes[rows])
        return inverse_power(np.where(sizes > 0, sizes, sizes.max()))

    def _dense(self) -> Array:
        A = dense.gram(self._U.conj().T.astype(self._dtype))
        A[np.diag_indices(self._order)] += self._diagonal
        return A

    def _multiply(self, B: Array) -> Array:
        inner = dense.matmul(self._U, B.astype(np.promote_types(B.dtype, self._dtype)), True)
        return np.asarray(self._diagonal[:, None] * B + dense.matmul(self._U, inner))
