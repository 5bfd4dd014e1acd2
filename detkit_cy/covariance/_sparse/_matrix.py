"""SciPy's sparse matrices, checked and scaled."""

from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array, not_finite, not_symmetric, require_square, working_dtype
from detkit_cy._kernels.estimate import ROUNDING_SKEW
from detkit_cy._limits import require_order
from detkit_cy._linalg import (
    Design,
    Restriction,
    StructuredFactor,
    double,
    inverse_power,
    magnitude,
)

from .._structure import CheckedDet, Request, Structure, skew_allowed
from ._triangle import Triangle

_EVEN = 256  # rows whose sizes differ by less than this factor share one scale
_SWEEPS = 16  # each halves the spread of the exponents


class SparseMatrix(Structure):
    """A finite copy of A in double precision: compressed columns, sorted, without duplicates."""

    _kind, _factored_whole = "a sparse matrix", False

    def __init__(self, A: Any, name: str) -> None:
        import scipy.sparse

        require_square(A.shape, name)
        require_order(A.shape[0], name)
        self._order, self._dtype = int(A.shape[0]), working_dtype(A.dtype, name)
        try:
            A = A.copy()  # which checks the indices of the coordinate format
            if hasattr(A, "check_format"):
                A.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"{name} has broken indices ({error}). Build it again.") from None
        A = A.tocsc()
        A.sum_duplicates()
        self.matrix = scipy.sparse.csc_array(A, dtype=double(self._dtype))
        self.matrix.eliminate_zeros()
        self._rows = self.matrix.indices
        self._columns = np.repeat(
            np.arange(self._order, dtype=np.intc), np.diff(self.matrix.indptr)
        )
        if not (finite := np.isfinite(self.matrix.data)).all():
            k = finite.argmin()
            raise not_finite(name, (self._rows[k], self._columns[k]), self.matrix.data[k])

    def take(self, rows: Array) -> Any:
        return self._source()[:, rows].tocsr()[rows]

    def _entries(self) -> tuple[Array, Array, Array]:
        return self._rows, self._columns, self.matrix.data

    def _factor(self, request: Request) -> StructuredFactor:
        from ._definite import factor_sparse

        return factor_sparse(self, request)

    def _restrict(self, design: Design, request: Request) -> Restriction:
        from ._definite import restrict_sparse

        return restrict_sparse(self, self._basis(design, self._row_scale()), request)

    def _determinant(self, design: Design, request: Request) -> CheckedDet:
        from ._general import sparse_gdet

        if request.sym_pos:
            return super()._determinant(design, request)
        return sparse_gdet(self, design, request)

    def _work(self, p: int) -> float:
        if not (self._order and self.is_hermitian() and (self.matrix.diagonal().real > 0).all()):
            return 0.0
        analysis = self.triangle.analysis
        return analysis.multiply_adds + (p + 1.0) * analysis.fill

    def _source(self) -> Any:
        return self.matrix.astype(self._dtype)

    def scaled(self, rows: Array, columns: Array) -> Any:
        """Return diag(rows) A diag(columns)."""
        result = self.matrix.copy()
        result.data *= rows[self._rows]
        result.data *= columns[self._columns]
        return result

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """Powers of two for the rows and for the columns, which make each of them peak near 1."""
        diagonal = self.matrix.diagonal().real
        if not self._order:
            return diagonal, diagonal
        if (diagonal > 0).all():
            if diagonal.max() / _EVEN <= diagonal.min():
                diagonal = np.full_like(diagonal, diagonal.max())
            scale = inverse_power(np.sqrt(diagonal))
            if self._sizes(scale, scale).max() <= 4:
                return scale, scale
        rows = columns = np.ones(self._order)
        for sweep in range(_SWEEPS):  # Ruiz's equilibration
            row_peaks, column_peaks = self._peaks(rows, columns)
            peaks = np.concatenate([row_peaks, column_peaks])
            high = peaks.max()
            if peaks[peaks > 0].min(initial=np.inf) >= high / (8 if sweep else _EVEN):
                common = inverse_power(np.sqrt(high))
                return rows * common, columns * common
            rows = rows * inverse_power(np.sqrt(row_peaks))
            columns = columns * inverse_power(np.sqrt(column_peaks))
        return rows, columns

    def _units(self) -> list[Array]:
        return [self._row_scale(), *self.scales]

    def _row_scale(self) -> Array:
        """Powers of two s for which the entries of diag(s) A diag(s) peak near 1."""
        rows, columns = self.scales
        return rows if rows is columns else inverse_power(0.7 / np.sqrt(rows) / np.sqrt(columns))

    def hermitian_part(self) -> Any:
        """Return that of diag(s) A diag(s), for s = `_row_scale()`."""
        A = self._evenly_scaled
        return (A + A.conj().T).tocsc() / 2 if self._skew[0] else A

    @cached_property
    def triangle(self) -> Triangle:
        """Its Hermitian part, ready for the Cholesky factorization."""
        return Triangle(self.hermitian_part(), self._row_scale())

    def is_hermitian(self) -> bool:
        """Whether it is so up to the last bits."""
        return self._skew[0] <= ROUNDING_SKEW[self._dtype.char in "fF"]

    def _require_symmetric(self, name: str) -> None:
        """Raise at the entry that differs most from its mirror image, if that is not rounding."""
        if self._skew[0] > skew_allowed(self._dtype):
            remedy = f"Pass ({name} + {name}.conj().T) / 2 if it is meant to be."
            raise not_symmetric(self.matrix, name, self._skew[1], remedy)

    @cached_property
    def _evenly_scaled(self) -> Any:
        scale = self._row_scale()
        with np.errstate(over="ignore"):
            return self.scaled(scale, scale)

    @cached_property
    def _skew(self) -> tuple[float, tuple[int, int]]:
        A = self._evenly_scaled
        mirror = A.tocsr()  # whose arrays are those of the transpose
        pairs = (A.indptr, mirror.indptr), (A.indices, mirror.indices), (A.data, mirror.data.conj())
        is_exact = all(np.array_equal(*pair) for pair in pairs)
        if is_exact or not (gaps := (A - A.conj().T).tocoo()).nnz:
            return 0.0, (0, 0)
        k = abs(gaps.data).argmax()
        return float(abs(gaps.data[k])), (int(gaps.row[k]), int(gaps.col[k]))

    def _sizes(self, rows: Array, columns: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(
                magnitude(self.matrix.data) * rows[self._rows] * columns[self._columns]
            )

    def _peaks(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        sizes = self._sizes(rows, columns)
        row_peaks, column_peaks = np.zeros((2, self._order))
        np.maximum.at(row_peaks, self._rows, sizes)
        np.maximum.at(column_peaks, self._columns, sizes)
        return row_peaks, column_peaks

    def _multiply(self, B: Array) -> Array:
        return np.asarray(self.matrix @ B)
