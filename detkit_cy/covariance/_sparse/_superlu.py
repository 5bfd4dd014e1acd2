"""LU factorization by SciPy's SuperLU, within its limits and guarded against growth."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from detkit_cy._input import Array
from detkit_cy._kernels.estimate import RUNAWAY
from detkit_cy._limits import LAPACK_INT_MAX
from detkit_cy._linalg import ROUNDOFF, by_parts, magnitude, norm, probe

# SuperLU sizes its arrays in 32-bit integers: 30 entries of the factors for each of the matrix,
# and these bytes of work space for each row.
_MOST_ENTRIES = LAPACK_INT_MAX // 30
_ROW_BYTES = {"f": 180, "c": 336}

_TRIES = 4
_ROW_WEIGHTS = (1 / 8, 1 / 4, 1 / 2, 1)
_SINGULAR = 0.01 / ROUNDOFF  # the condition that confirms a zero pivot


class BeyondSuperLU(ValueError):
    """A matrix that SuperLU's integers cannot count."""


def entries(values: Array, rows: Array, columns: Array, n: int) -> Any:
    """Return the sparse n × n matrix with these entries."""
    return scipy.sparse.csc_array((values, (rows, columns)), (n, n))


def require_countable(A: Any) -> None:
    """Raise if A is too large for SuperLU, which would blame the memory."""
    most_rows = LAPACK_INT_MAX // _ROW_BYTES[A.dtype.kind]
    for count, most, what in ((A.shape[0], most_rows, "rows"), (A.nnz, _MOST_ENTRIES, "entries")):
        if count > most:
            raise BeyondSuperLU(
                f"A has {count:,} {what}, but the LU factorization of a sparse matrix is "
                f"SuperLU's, whose 32-bit integers stop at {most:,}. Split the problem into "
                "independent blocks. If A is positive definite, pass sym_pos=True, which has no "
                "such limit."
            )


def transversal(A: Any) -> tuple[Array, bool]:
    """Return a row for each column, on as many entries as can be, and whether that is all."""
    if A.diagonal().all():
        return np.arange(A.shape[0]), True
    rows = maximum_bipartite_matching(_narrow(A).T, perm_type="column")
    missing = rows < 0
    rows[missing] = np.setdiff1d(np.arange(len(rows)), rows)
    return rows, not missing.any()


def guarded_lu(A: Any) -> "SparseLU":
    """Factor a well-scaled A, or raise LinAlgError if it is singular to working precision.

    Exponential growth needs just the right pivots, so other ones cure it. It can also cancel to a
    zero pivot, which therefore counts only if a second factorization bears it out.
    """
    require_countable(A)
    if not transversal(A)[1]:  # SuperLU is not safe on a structurally singular matrix
        raise np.linalg.LinAlgError
    best, met_zero = None, False
    for attempt in range(_TRIES):
        try:
            lu = SparseLU(A, np.random.default_rng(attempt) if attempt else None)
        except np.linalg.LinAlgError:
            if met_zero and best is None:
                raise
            met_zero = True
            continue
        if best is None or lu.growth < best.growth:
            best = lu
        if not best.runaway:
            break
    if best is None or (met_zero and not best.runaway and best.inverse_norms()[0] > _SINGULAR):
        raise np.linalg.LinAlgError
    return best


class SparseLU:
    """P W A Q = L U. Raises LinAlgError if a pivot is exactly zero.

    With `rng`, the columns are shuffled first and the diagonal W holds random powers of two.
    `growth` is the factor by which rounding errors are larger than those of A's entries.
    """

    def __init__(self, A: Any, rng: np.random.Generator | None) -> None:
        n, self._dtype, self._width = A.shape[0], A.dtype, A.nnz / A.shape[0]
        self._weights, self._columns = np.ones(n), np.arange(n)
        if rng is not None:
            self._weights, self._columns = rng.choice(_ROW_WEIGHTS, n), rng.permutation(n)
            A = A.tocsc()[:, self._columns]
            A.data *= self._weights[A.indices]
        try:
            self._lu = splu(_narrow(A))
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise np.linalg.LinAlgError from None
            raise MemoryError(
                f"SuperLU found no room for the factors of a sparse matrix of order {n:,}, in "
                "memory or in its 32-bit integers. Use a model with fewer entries."
            ) from error
        U = self._lu.U
        self._pivots = U.diagonal()
        # The diagonal would not do: two entries that grew can cancel there, and leave their errors.
        largest = float(np.nan_to_num(magnitude(U.data).max(), nan=np.inf, posinf=np.inf))
        self.growth = max(largest, 1) / float(self._weights.min())
        self.runaway = largest >= RUNAWAY

    def solve(self, B: Array, *, adjoint: bool = False) -> Array:
        """Return A⁻¹B or A⁻ᴴB."""
        result = np.empty(B.shape, np.result_type(B, self._dtype), "F")
        step = max(LAPACK_INT_MAX // (2 * len(B)), 1)
        for part in (slice(start, start + step) for start in range(0, B.shape[1], step)):
            if adjoint:
                result[:, part] = self._solve(B[self._columns, part], "H") * self._weights[:, None]
            else:
                result[self._columns, part] = self._solve(B[:, part] * self._weights[:, None], "N")
        return result

    def inverse_norms(self) -> tuple[float, float]:
        """Estimate the Frobenius norm of A⁻¹, and its effect on errors that are all alike.

        That is the nuclear norm, or the largest singular value once for each entry of a row.
        """
        x = self.solve(probe(len(self._pivots)))
        size = norm(x)
        if not 0 < size < np.inf:
            return np.inf, np.inf
        largest = norm(self.solve(x / size, adjoint=True))
        return max(size, largest), max(size * (size / largest), self._width * largest)

    def determinant(self) -> tuple[float, complex]:
        """Return the logarithm and the phase of det A."""
        n, sizes = len(self._pivots), abs(self._pivots)
        if not np.isfinite(sizes).all():
            return np.inf, 1.0
        positions = np.empty_like(self._lu.perm_c)
        positions[self._columns] = self._lu.perm_c
        permutation = _narrow(entries(np.ones(n), self._lu.perm_r, positions, n))
        cycles = connected_components(permutation, directed=False, return_labels=False)
        value = float(np.log(sizes).sum() - np.log(self._weights).sum())
        return value, (-1) ** ((n - cycles) % 2) * np.prod(self._pivots / sizes)

    def _solve(self, B: Array, trans: str) -> Array:
        return by_parts(lambda B: self._lu.solve(B, trans), self._dtype, B)


def _narrow(A: Any) -> Any:
    """Return A in compressed columns, with the 32-bit indices that SciPy's C code takes."""
    A = A.tocsc()
    indices, starts = (np.asarray(array, np.intc) for array in (A.indices, A.indptr))
    return scipy.sparse.csc_array((A.data, indices, starts), A.shape)
