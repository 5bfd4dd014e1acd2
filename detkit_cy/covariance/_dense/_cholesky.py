"""The factor of a dense positive definite matrix."""

from functools import cached_property

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import StructuredFactor, norm, squared_norms


class CholeskyFactor(StructuredFactor):
    """D A D = L Lᴴ, with D = diag(scale). Only the lower triangle of L is read."""

    def __init__(self, L: Array, scale: Array, condition: float, coherent: float) -> None:
        self._L, self._scale = L, scale[:, None]
        self.log_det = 2 * float(np.log(L.diagonal().real / scale).sum())
        self.condition, self.coherent = condition, coherent

    @cached_property
    def deviations(self) -> Array:  # type: ignore[override]
        rows = [norm(row[: i + 1]) for i, row in enumerate(self._L)]
        return np.asarray(rows / self._scale[:, 0])

    def whiten(self, B: Array) -> Array:
        return dense.solve_lower(self._L, B * self._scale)

    def solve(self, B: Array) -> Array:
        return dense.solve_lower(self._L, self.whiten(B), adjoint=True) * self._scale

    def inverse(self) -> Array:
        inverse = dense.cholesky_inverse(self._L)
        inverse *= self._scale
        inverse *= self._scale.T
        return inverse

    def inverse_diagonal(self) -> Array:
        return np.asarray(squared_norms(dense.lower_inverse(self._L)) * self._scale[:, 0] ** 2)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((len(self._L), count))
        return dense.multiply_lower(self._L, noise) / self._scale
