"""The restriction of a dense real matrix, over the factors that the kernel found for it."""

from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.likelihood import Factors
from detkit_cy._kernels.scaled import widened
from detkit_cy._linalg import Basis, Design, Kept, Restriction, Whitened, conditions, squared_norms

from ._cholesky import CholeskyFactor


class DenseRestriction(Restriction):
    """What both routes share: the verbs of a likelihood and its gradient, which are compiled."""

    dense = True

    def __init__(self, factors: Factors, design: Design) -> None:
        self._factors, self._design, self.log_gdet = factors, design, factors.log_gdet
        self.condition, self.coherent = conditions(factors.typical, factors.bound)

    @cached_property
    def basis(self) -> Basis:  # type: ignore[override]
        (scale, graded), prepared = self._factors.scaling(), self._factors.prepared()
        return Basis(self._design, scale.dtype, scale if graded else None, prepared)

    def whiten(self, Y: Array) -> Array:
        return self._factors.whiten(Y)

    def solve(self, Y: Array) -> Array:
        return self._factors.solve(Y)

    def log_likelihood(self, Y: Array) -> Array:
        return self._factors.log_likelihood(Y)

    def precision(self) -> Array:
        return self._factors.precision()

    def keep(self, A: Any) -> Any:
        if not isinstance(A, np.ndarray):
            return A
        self._factors.keep(contiguous(A))
        return Kept(self._factors.kept)

    @cached_property
    def _scale(self) -> Array:
        """The diagonal of the D in D A D, which is what was factored."""
        return self._factors.scaling()[0]


class ByWhitening(DenseRestriction):
    """D A D = L Lᵀ, so that the other verbs are those of any factored covariance."""

    def trend(self, Y: Array) -> Array:
        return self._whitened.trend(Y)

    def trend_covariance(self) -> Array:
        return self._whitened.trend_covariance()

    def precision_diagonal(self) -> Array:
        return self._whitened.precision_diagonal()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._cholesky.draw(rng, count)

    @cached_property
    def _cholesky(self) -> CholeskyFactor:
        return CholeskyFactor(self._factors.work, self._scale, self.condition, self.coherent)

    @cached_property
    def _whitened(self) -> Whitened:
        return Whitened(self._cholesky, self.basis)


class ByElimination(DenseRestriction):
    """With Z = [-Bᵀ; I], Zᵀ D A D Z = L Lᵀ. That needs A positive on X⊥ alone.

    Beside L lie T, with A₁₁ = T + Tᵀ for the scaled A, and W = A₂₁ - B T.
    """

    def __init__(self, factors: Factors, design: Design) -> None:
        super().__init__(factors, design)
        self._p = p = design.rank
        self._L = factors.work[p:, p:]

    def whiten(self, Y: Array) -> Array:
        return self._factors.whiten(Y)[self._p :]

    def trend(self, Y: Array) -> Array:
        first = Y[self.basis.pivots] * self.basis.scale[self.basis.pivots]
        return first - dense.matmul(self._coupling, self.whiten(Y), adjoint_a=True) / self._unit

    def trend_covariance(self) -> Array:
        T = np.tril(self._factors.work[: self._p, : self._p])
        return np.asarray((T + T.T - dense.gram(self._coupling)) / self._unit / self._unit)

    def precision_diagonal(self) -> Array:
        basis, diagonal = self.basis, np.empty(self.basis.n)
        diagonal[basis.pivots] = squared_norms(dense.solve_lower(self._L, basis.prepared.B))
        diagonal[basis.others] = squared_norms(dense.lower_inverse(self._L))
        return np.asarray(diagonal * self._scale**2)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        Y = np.zeros((self.basis.n, count))
        noise = rng.standard_normal((len(self._L), count))
        Y[self.basis.others] = dense.multiply_lower(self._L, noise)
        return Y / self._scale[:, None]

    @property
    def _unit(self) -> float:
        """An even scale is left out of the basis, so that D F is this multiple of [I; B]."""
        return float(self._scale[0] / self.basis.scale[0, 0])

    @cached_property
    def _coupling(self) -> Array:
        """L⁻¹(A₂₁ - B A₁₁) for the scaled A."""
        p, work = self._p, self._factors.work
        product = dense.multiply_lower(work[:p, :p], self.basis.prepared.B.T)
        return dense.solve_lower(self._L, work[p:, :p] - product.T)


def contiguous(A: Array) -> Array:
    """Return a real matrix as the kernel reads it."""
    A = widened(A) if A.dtype.char == "f" else np.asarray(A, np.float64)
    return A if A.flags.forc else np.array(A)
