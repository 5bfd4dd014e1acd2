"""The restriction of a dense matrix by elimination, which needs it positive on X⊥ alone."""

from functools import cached_property

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.scaled import Factored
from detkit_cy._linalg import Basis, Restriction, conditions, squared_norms


class Eliminated(Restriction):
    """With Z = [-Bᵀ; I] and Zᵀ D A D Z = L Lᵀ: M = D Z (L Lᵀ)⁻¹ Zᵀ D, for a real A.

    `factored` is that of the basis, and D = diag(scale).
    """

    def __init__(self, factored: Factored, scale: Array, basis: Basis) -> None:
        p, work = basis.rank, factored.work
        self.condition, self.coherent = conditions(factored)
        self.basis, self._scale = basis, scale[:, None]
        self._T, self._W, self._L = work[:p, :p], work[p:, :p], work[p:, p:]
        # An even scale is left out of the basis, so that D F is this multiple of [I; B].
        self._unit = float(scale[0] / basis.scale[0, 0])
        self.log_gdet = factored.log_det + 2 * float(p * np.log(self._unit) - np.log(scale).sum())

    def whiten(self, Y: Array) -> Array:
        return self._whiten_rest(self.basis.split(Y)[1])

    def solve(self, Y: Array) -> Array:
        return self._expand(dense.solve_lower(self._L, self.whiten(Y), adjoint=True))

    def trend(self, Y: Array) -> Array:
        first, rest = self.basis.split(Y)
        coupled = dense.matmul(self._coupling, self._whiten_rest(rest), adjoint_a=True)
        return first - coupled / self._unit

    def trend_covariance(self) -> Array:
        T = np.tril(self._T)
        return np.asarray((T + T.T - dense.gram(self._coupling)) / self._unit / self._unit)

    def precision(self) -> Array:
        M = self._expand(self._expand(dense.cholesky_inverse(self._L)).T)
        pivots = np.ix_(self.basis.pivots, self.basis.pivots)
        M[pivots] = (M[pivots] + M[pivots].T) / 2
        M[:, self.basis.pivots] = M[self.basis.pivots].T
        return M

    def precision_diagonal(self) -> Array:
        diagonal = np.empty(self.basis.n)
        diagonal[self.basis.pivots] = squared_norms(
            dense.solve_lower(self._L, self.basis.prepared.B)
        )
        diagonal[self.basis.others] = squared_norms(dense.lower_inverse(self._L))
        return np.asarray(diagonal * self._scale[:, 0] ** 2)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        Y = np.zeros((self.basis.n, count))
        noise = rng.standard_normal((len(self._L), count))
        Y[self.basis.others] = dense.multiply_lower(self._L, noise)
        return Y / self._scale

    def _whiten_rest(self, rest: Array) -> Array:
        return dense.solve_lower(self._L, (rest * self._scale)[self.basis.others])

    def _expand(self, V: Array) -> Array:
        """Return D Z V."""
        result = np.empty((self.basis.n, V.shape[1]))
        result[self.basis.pivots] = -dense.matmul(self.basis.prepared.B, V, adjoint_a=True)
        result[self.basis.others] = V
        result *= self._scale
        return result

    @cached_property
    def _coupling(self) -> Array:
        """L⁻¹(A₂₁ - B A₁₁) for the scaled A, where A₁₁ = T + Tᵀ and W = A₂₁ - B T."""
        product = dense.multiply_lower(self._T, self.basis.prepared.B.T)
        return dense.solve_lower(self._L, self._W - product.T)
