"""The restriction of D + U Uᴴ, as a penalized least-squares problem."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._linalg import (
    ALARM,
    Basis,
    Restriction,
    StructuredFactor,
    dense_inverse,
    gram_entries,
    norm,
    slabs,
    squared_norms,
    unit_vectors,
)

from ._least_squares import LeastSquares, NormalEquations, SortedQR

if TYPE_CHECKING:
    from ._matrix import LowRankUpdate

# A row's ratio is the root of its entry of D over the size of the row. Zeros are raised to at least
# the first of these, and the normal equations are tried if no ratio is below the second.
_LEAST_RATIO = 2.0**-900
_MILD_RATIO = 1e-4
# I - Q Qᴴ cancels in a row whose leverage is this near to 1. There are about r + p such rows.
_HIGH_LEVERAGE = 1e-2


class ExactlySingular(np.linalg.LinAlgError):
    """The determinant is zero."""


class Penalized(Restriction):
    """With w = D^(-1/2) and C = [[wU, wF], [I, 0]]: gdet = det D · det CᴴC · |det T|².

    CᴴC is the matrix of Henderson's mixed-model equations. This is the Woodbury identity with X as
    further columns of U, of infinite variance: W Y is the residual of [wY; 0] against C. A zero in
    D is replaced by a number too small to matter. The basis must have the scale of A.
    """

    def __init__(self, A: "LowRankUpdate", basis: Basis, name: str, roundoff: float) -> None:
        if (A.diagonal < 0).any():
            i = int(np.argmax(A.diagonal < 0))
            raise np.linalg.LinAlgError(
                f"{name} has diagonal[{i}] = {A.diagonal[i]}, but a LowRankUpdate must be positive "
                "definite with no negative entry there. Pass variances, or convert it with "
                ".toarray()."
            )
        self.basis, self._A, self._r = basis, A, A.U.shape[1]
        ratio = np.sqrt(A.diagonal, dtype=float)[:, None] * basis.scale
        floor = max(ratio[ratio > 0].min(initial=1) * 2.0**-100, _LEAST_RATIO)
        self._raised, self._ratio = ratio[:, 0] < floor, np.maximum(ratio, floor)
        self._fit = self._factor(name)
        log_D = 2 * float(np.log(self._ratio).sum() - np.log(basis.scale).sum())
        self.log_gdet = log_D + self._fit.log_gram + 2 * basis.log_det
        if self._dependence_on_floor() > 0.5 and not A.diagonal[self._raised].any():
            raise ExactlySingular(
                f"{name} is not positive definite: U{' and X' * bool(basis.rank)} cannot make up "
                f"for the zeros in its diagonal, the first at diagonal[{self._raised.argmax()}]. "
                "Add a noise term to the diagonal."
            )
        self.condition = self._condition(roundoff)

    def whiten(self, Y: Array) -> Array:
        return self._fit.residual(self._stack(self.basis.split(Y)[1]))

    def solve(self, Y: Array) -> Array:
        return self._solve(self.basis.split(Y)[1])

    def trend(self, Y: Array) -> Array:
        first, rest = self.basis.split(Y)
        return first + dense.matmul(self._fit.G[self._r :], self._fit.project(self._stack(rest)))

    def trend_covariance(self) -> Array:
        return dense.gram(self._fit.G[self._r :].conj().T)

    def precision(self) -> Array:
        return self._mend_high_leverage(dense_inverse(self._solve, self.basis.n))

    def precision_diagonal(self) -> Array:
        return np.asarray((self._lengths * self.basis.scale[:, 0]) ** 2)

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        if np.array_equal(rows, columns):
            return np.asarray(self.precision_diagonal()[rows])
        n, Q, weights = self.basis.n, self._fit.orthonormal(), self.basis.scale / self._ratio
        with np.errstate(over="ignore", invalid="ignore"):  # only at high leverage
            entries = (rows == columns) - gram_entries(Q, rows, columns)
            entries = entries * weights[rows, 0] * weights[columns, 0]
        leveraged = np.flatnonzero(_residual_variances(Q, n) < _HIGH_LEVERAGE)
        self._mend_entries(
            entries, rows, columns, leveraged, self._solve(unit_vectors(n, leveraged))
        )
        return self._mend_high_leverage_entries(entries, rows, columns)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        own, shared = np.split(rng.standard_normal((self.basis.n + self._r, count)), [self.basis.n])
        own *= np.sqrt(self._A.diagonal, dtype=float)[:, None]
        return own + dense.matmul(self._A.U, shared)

    def _condition(self, roundoff: float) -> float:
        """Return how much a rounding of each row of U and X, relative to its size, is amplified."""
        if self._dependence_on_floor() > ALARM:
            return np.inf
        n, G = self.basis.n, self._fit.G * self._column_sizes[:, None]
        size = norm(G)
        with np.errstate(over="ignore"):
            first = 2 * size / float(self._ratio.min())
            second = norm(size / self._ratio)
            if (first + roundoff * second * second) * roundoff > ALARM / 100:
                second = norm(size * self._lengths)
                Q = self._fit.orthonormal()
                parts = [
                    norm(dense.matmul(Q[rows], G, adjoint_b=True) / self._ratio[rows])
                    for rows in slabs(n, len(G))
                ]
                first = 2 * norm(np.array(parts))
        return first + roundoff * second * second

    def _factor(self, name: str) -> LeastSquares:
        (n, r), F, scale = self._A.U.shape, self.basis.columns, self.basis.scale
        width = r + self.basis.rank
        require_memory(
            (n + r + 2 * width) * width * F.itemsize,
            f"The factor of {name}, of order {n:,} and rank {r:,},",
            "Use fewer columns in U.",
        )
        C = np.zeros((n + r, width), F.dtype, "F")
        self._column_sizes = np.r_[np.zeros(r), np.ones(width - r)]
        for rows in slabs(n, 16 * width):
            block = C[rows]
            np.multiply(self._A.U[rows], scale[rows], out=block[:, :r])
            np.multiply(F[rows], scale[rows], out=block[:, r:])
            np.maximum(self._column_sizes, abs(block).max(axis=0), out=self._column_sizes)
            block /= self._ratio[rows]
        C[n + np.arange(r), np.arange(r)] = 1
        if self._ratio.min() >= _MILD_RATIO or not width:
            with suppress(np.linalg.LinAlgError):
                return NormalEquations(C)
        return SortedQR(C)

    def _solve(self, Y: Array) -> Array:
        residual = self._fit.residual(self._stack(Y))
        return np.asarray(residual[: len(Y)] / self._ratio * self.basis.scale)

    def _stack(self, Y: Array) -> Array:
        stacked = np.zeros((len(Y) + self._r, Y.shape[1]), Y.dtype, "F")
        np.divide(Y * self.basis.scale, self._ratio, out=stacked[: len(Y)])
        return stacked

    def _dependence_on_floor(self) -> float:
        """d log gdet / d log(floor²): the number of null vectors that the raised entries hide."""
        if not self._raised.any():
            return 0.0
        return norm((self._lengths * self._ratio[:, 0])[self._raised]) ** 2

    @cached_property
    def _lengths(self) -> Array:
        """The root of the diagonal of M, for the scaled A."""
        n = self.basis.n
        variances = _residual_variances(self._fit.orthonormal(), n)
        lengths = np.sqrt(abs(variances)) / self._ratio[:, 0]
        leveraged = np.flatnonzero(variances < _HIGH_LEVERAGE)
        for part in slabs(len(leveraged), n):
            rows = leveraged[part]
            units = unit_vectors(n + self._r, rows, 1 / self._ratio[rows, 0])
            lengths[rows] = [norm(column) for column in self._fit.residual(units).T]
        return np.asarray(lengths)


class PenalizedFactor(StructuredFactor):
    """The factor of D + U Uᴴ, which is its restriction to an X without columns."""

    def __init__(self, whole: Restriction) -> None:
        self._whole, self.deviations = whole, 1 / whole.basis.scale[:, 0]
        self.log_det, self.condition = whole.log_gdet, whole.condition

    def whiten(self, B: Array) -> Array:
        return self._whole.whiten(B)

    def solve(self, B: Array) -> Array:
        return self._whole.solve(B)

    def inverse_diagonal(self) -> Array:
        return self._whole.precision_diagonal()

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        return self._whole.precision_entries(rows, columns)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._whole.draw(rng, count)


def _residual_variances(Q: Array, n: int) -> Array:
    """Return 1 less the leverage of each of the first n rows, the diagonal of I - Q Qᴴ."""
    leverages = np.concatenate([squared_norms(Q[rows].T) for rows in slabs(n, Q.shape[1])])
    return np.asarray(1 - leverages)
