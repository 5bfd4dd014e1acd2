"""The sparse inverse Cholesky factor that defines Vecchia's approximation."""

from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels.spatial.blocks import substitute
from detkit_cy._linalg import StructuredFactor, norm, slabs
from detkit_cy._spatial import Conditionals, Pattern


class VecchiaFactor(StructuredFactor):
    """W = D⁻¹U. A row of U takes a point less its prediction, and D has the errors' deviations.

    `deviations` are the kernel's own, which those of the approximation are close to.
    """

    def __init__(self, conditionals: Conditionals, pattern: Pattern, variances: Array) -> None:
        _, conditional, conditions, weights = conditionals.factor(pattern.index, None, weights=True)
        assert weights is not None
        self._pattern, self._weights, self._errors = pattern, weights, np.sqrt(conditional)[:, None]
        self.log_det, self.deviations = float(np.log(conditional).sum()), np.sqrt(variances)
        # Each block is rounded by itself, but on a grid they are alike and their errors add up.
        self.condition, self.coherent = norm(conditions), float(conditions.sum())

    def whiten(self, B: Array) -> Array:
        return np.asarray(self._U @ B / self._errors)

    def solve(self, B: Array) -> Array:
        return np.asarray(self._U.T @ (self.whiten(B) / self._errors))

    def inverse_diagonal(self) -> Array:
        index, diagonal = self._pattern.index, np.zeros(len(self.deviations))
        for run in slabs(*index.shape):
            W = self._weights[run] / self._errors[run]
            diagonal += np.bincount(index[run].ravel(), W.ravel() ** 2, len(diagonal))
        return diagonal

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        if np.array_equal(rows, columns):
            return np.asarray(self.inverse_diagonal()[rows])
        W, entries = self._U.multiply(1 / self._errors).tocsc(), np.empty(len(rows))
        for run in slabs(len(rows), self._weights.shape[1]):
            entries[run] = W[:, rows[run]].multiply(W[:, columns[run]]).sum(axis=0)
        return entries

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((len(self.deviations), count))
        return self._substitute(self._scaled_by_point(noise), transpose=False)

    def multiply(self, B: Array) -> Array:
        """Return A B = U⁻¹D²U⁻ᵀB, for a real B."""
        half = self._scaled_by_point(self._substitute(np.array(B, order="C"), transpose=True))
        return self._substitute(self._scaled_by_point(half), transpose=False)

    def _scaled_by_point(self, B: Array) -> Array:
        """Return D B, for a B whose rows are in the order of the points."""
        errors = np.empty_like(self._errors)
        errors[self._pattern.index[:, -1]] = self._errors
        return np.asarray(np.multiply(B, errors, order="C"))

    def _substitute(self, B: Array, transpose: bool) -> Array:
        substitute(self._pattern.index, self._weights, self._pattern.sequence, B, transpose)
        return B

    @cached_property
    def _U(self) -> Any:
        from scipy.sparse import csr_array

        index = self._pattern.index
        kind = np.intc if index.size <= np.iinfo(np.intc).max else np.int64
        starts = np.arange(0, index.size + 1, index.shape[1], dtype=kind)
        return csr_array((self._weights.ravel(), index.ravel(), starts), (len(index),) * 2)
