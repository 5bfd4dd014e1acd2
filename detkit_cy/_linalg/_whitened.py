"""The restriction of a positive definite matrix, through a factor of the whole of it."""

from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.restricted import CANCELLED

from ._arrays import gram_entries, project_out, squared_norms
from ._basis import Basis
from ._factor import Factor
from ._restriction import Restriction


class Whitened(Restriction):
    """With WᴴW = A⁻¹ and W F = Q R: M = Wᴴ(I - Q Qᴴ) W and gdet = det A |det R det T|².

    `white` is W F, for a caller that already has it.
    """

    def __init__(self, factor: Factor, basis: Basis, white: Array | None = None) -> None:
        self.basis, self._factor = basis, factor
        white = factor.whiten(basis.columns) if white is None else white
        self._Q, R = dense.householder_qr(white, 0, basis.rank)
        self._L = np.asfortranarray(R.conj().T)
        log_R = float(np.log(abs(R.diagonal()), dtype=float).sum())
        self.log_gdet = factor.log_det + 2 * (log_R + basis.log_det)

    def whiten(self, Y: Array) -> Array:
        return project_out(self._Q, self._factor.whiten(self.basis.split(Y)[1]))

    def solve(self, Y: Array) -> Array:
        rest = self.basis.split(Y)[1]
        return self._solve(rest, self._fit(rest))

    def trend(self, Y: Array) -> Array:
        first, rest = self.basis.split(Y)
        return first + self._fit(rest)

    def trend_covariance(self) -> Array:
        return dense.cholesky_inverse(self._L)

    def precision(self) -> Array:
        M = self._factor.inverse()
        if self.basis.rank:
            M -= dense.gram(self._removed)
        return self._mend_high_leverage(M)

    def precision_diagonal(self) -> Array:
        diagonal = self._factor.inverse_diagonal() - squared_norms(self._removed)
        if len(self.basis.high_leverage):
            white = self.whiten(self.basis.high_leverage_units())
            diagonal[self.basis.pivots[self.basis.high_leverage]] = squared_norms(white)
        return np.asarray(diagonal)

    def precision_entries(self, rows: Array, columns: Array) -> Array | None:
        if (entries := self._factor.inverse_entries(rows, columns)) is None:
            return None
        entries = entries - gram_entries(self._removed.T, rows, columns)
        return self._mend_high_leverage_entries(entries, rows, columns)

    def own_trace(self, dA: Any) -> float | None:
        if (whole := self._factor.trace(dA)) is None or not self.basis.rank:
            return whole
        trace = whole - float((self._removed.T * (dA @ self._removed.T)).sum())
        cancels = len(self.basis.high_leverage) and abs(whole) > CANCELLED * abs(trace)
        return None if cancels else trace

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._factor.draw(rng, count)

    def respond(self, E: Array) -> tuple[Array, Array, Array]:
        """Return `whiten`, `solve` and `trend` of spikes, which `Basis.split` would smear out."""
        trend = self._fit(E)
        return project_out(self._Q, self._factor.whiten(E)), self._solve(E, trend), trend

    def singular_along_trend(self, scale: Array) -> bool:
        """Whether A⁻¹ is so large along X that M, a difference from it, loses half its digits.

        `scale` takes the diagonal of A to about 1.
        """
        scaled = self.basis.columns * scale[:, None]
        return bool((abs(self._L) ** 2).sum() > CANCELLED * (abs(scaled) ** 2).sum())

    def _solve(self, Y: Array, trend: Array) -> Array:
        return self.basis.balance(self._factor.solve(Y - dense.matmul(self.basis.columns, trend)))

    def _fit(self, Y: Array) -> Array:
        projected = dense.matmul(self._Q, self._factor.whiten(Y), adjoint_a=True)
        return dense.solve_lower(self._L, projected, adjoint=True)

    @cached_property
    def _removed(self) -> Array:
        """QᴴW, whose Gram matrix is A⁻¹ - M."""
        return dense.solve_lower(self._L, self._factor.solve(self.basis.columns).conj().T)
