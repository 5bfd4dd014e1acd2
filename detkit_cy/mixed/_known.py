"""A known covariance K among a factor's levels, and a root R with K = R Rᵀ.

Effects R u with independent u have that covariance, so K is never inverted and may be singular.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse

from detkit_cy._input import Array, as_array
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._linalg import LARGEST_PIVOTED, pivoted_cholesky
from detkit_cy.covariance import SparseAnalysis

from ._labels import positions

# With a unit diagonal: what K may differ by from its transpose, and from R Rᵀ. It passes a matrix
# that was stored in single precision.
_TOLERANCE = 1e-5
# With a unit diagonal: the pivot below which a dense K has no more rank, and what is added to a
# sparse one so that its factorization, which cannot pivot, meets no zero.
_NEGLIGIBLE = 1e-11
# A dense K with a smaller share of entries that are not zero is factored as a sparse one.
_SPARSE_SHARE = 0.02


@dataclass(frozen=True)
class Root:
    """`matrix` is R, dense or sparse. `variances` is the diagonal of K.

    `remainder` is the diagonal of K - R Rᵀ: what a level without data has of its own.
    """

    matrix: Any
    variances: Array
    remainder: Array


def times(R: Any, B: Any, *, transpose: bool = False) -> Any:
    """Return R B or Rᵀ B. Either may be sparse."""
    if isinstance(R, np.ndarray) and isinstance(B, np.ndarray):
        return dense.matmul(R, B, adjoint_a=transpose)
    return (R.T if transpose else R) @ B


class Known:
    """A checked copy of a user's `matrix`, whose rows and columns both follow `labels`."""

    def __init__(self, value: Any, factor: str) -> None:
        self.name = f"covariances[{factor!r}]"
        matrix, self.labels = self._labelled(value)
        if scipy.sparse.issparse(matrix):
            self.matrix = scipy.sparse.csr_array(matrix, copy=True)
            entries = as_array(self.matrix.data, f"{self.name}.data")
        else:
            self.matrix = entries = np.array(as_array(matrix, self.name))
        if self.matrix.shape != (len(self.labels),) * 2 or entries.dtype.kind == "c":
            raise ValueError(
                f"{self.name} has shape {self.matrix.shape}, type {entries.dtype} and "
                f"{len(self.labels)} labels. Pass a real square matrix with a label for each row."
            )
        self.matrix = self.matrix.astype(float, copy=False)

    def root(self, order: Array, observed: int) -> Root:
        """Return a root of the rows and columns in `order`, whose first are `observed`."""
        K = self.matrix
        if isinstance(K, np.ndarray) and np.count_nonzero(K) < _SPARSE_SHARE * K.size:
            K = scipy.sparse.csr_array(K)
        K = K[order][:, order]
        variances = K.diagonal().copy()
        if variances.min() < 0 or not variances[:observed].any():
            raise self._indefinite()
        scale = np.sqrt(np.where(variances > 0, variances, 1))[:, None]
        K = K * (1 / scale) * (1 / scale.T)
        if abs(K - K.T).max() > _TOLERANCE:
            raise ValueError(
                f"{self.name} is not symmetric. Fill in both triangles, and check its labels."
            )
        if isinstance(K, np.ndarray):
            R = self._dense_root(K, observed) * scale
        else:
            R = scipy.sparse.csr_array(self._sparse_root(K) * scale)
        remainder = variances - (R * R).sum(axis=1)
        if (remainder < -_TOLERANCE * scale[:, 0] ** 2).any():
            raise self._indefinite()
        return Root(R, variances, np.maximum(remainder, 0))

    def _labelled(self, value: Any) -> tuple[Any, pd.Index]:
        if isinstance(value, tuple) and len(value) == 2:
            matrix, labels = value[0], pd.Index(list(value[1]))
        elif isinstance(value, pd.DataFrame):
            matrix, labels = value, value.index
        else:
            raise TypeError(
                f"{self.name} is a {type(value).__name__}, which has no labels to match with the "
                "levels. Pass a pair (matrix, labels), or a pandas DataFrame with the levels as "
                "its index and columns."
            )
        if labels.has_duplicates:
            raise ValueError(
                f"{self.name} has the label {labels[labels.duplicated()][0]!r} twice. "
                "Keep one row and one column for each level."
            )
        if matrix is value:
            square = len(value.columns) == len(labels) and value.columns.is_unique
            if not square or (columns := positions(value.columns, labels)).min(initial=0) < 0:
                raise ValueError(
                    f"{self.name} has other labels on its columns than on its rows. Label both by "
                    "the levels. From a CSV file, read it with index_col=0."
                )
            matrix = value.to_numpy()[:, columns]
        return matrix, labels

    def _dense_root(self, K: Array, observed: int) -> Array:
        """Factor the observed levels with pivots, and regress the others on them."""
        if observed > LARGEST_PIVOTED:
            raise ValueError(
                f"{self.name} is dense, and relates {observed:,} levels that have data, but the "
                f"most is {LARGEST_PIVOTED:,}. Pass a sparse matrix, or fit a subset of the levels."
            )
        # The cross-products, their indices, factor and inverse take about this many copies.
        require_memory(
            20 * 8.0 * observed**2,
            f"A fit with the dense {self.name}",
            "If most of its entries are zero, pass it as (sparse matrix, labels).",
        )
        seen = K[:observed, :observed]
        L, pivots = pivoted_cholesky(seen, _NEGLIGIBLE)
        rank = L.shape[1]
        rest = pivots[rank:]
        left = seen[np.ix_(rest, rest)] - dense.gram(L[rank:].T)
        if abs(left).max(initial=0) > _TOLERANCE:
            return self._spectral_root(K, observed)
        R = np.empty((len(K), rank))
        R[pivots] = L
        R[observed:] = dense.solve_lower(L[:rank], K[pivots[:rank], observed:]).T
        return R

    def _spectral_root(self, K: Array, observed: int) -> Array:
        """For a singular K that was rounded: its small pivots magnify the errors."""
        values, vectors = scipy.linalg.eigh(K[:observed, :observed])
        if values[0] < -_TOLERANCE * values[-1]:
            raise self._indefinite()
        kept = values > max(-2 * values[0], _NEGLIGIBLE)
        return dense.matmul(K[:, :observed], vectors[:, kept] / np.sqrt(values[kept]))

    def _sparse_root(self, K: Any) -> Any:
        lower = scipy.sparse.tril(
            K + _NEGLIGIBLE * scipy.sparse.eye_array(K.shape[0]), format="csc"
        )
        try:
            return SparseAnalysis(lower.indptr, lower.indices).factor(lower.data).root()
        except np.linalg.LinAlgError:
            raise self._indefinite() from None

    def _indefinite(self) -> ValueError:
        return ValueError(
            f"{self.name} is not a covariance: it has a negative eigenvalue, or is zero. If "
            "rounding is the cause, add a small number to its diagonal."
        )
