"""Exact kriging, from the kernel's dense matrix."""

from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._limits import require_memory
from detkit_cy._linalg import Restriction
from detkit_cy._reml import Point, restricted_point
from detkit_cy._spatial import CovarianceFunction, Workers, as_function
from detkit_cy.covariance import restrict
from detkit_cy.gp import RestrictedNormal

from ._data import Data
from ._geometry import as_measured, subsample
from ._method import KernelLikelihood, Method
from ._predictor import ExactPredictor, Predictor

# The n-by-n matrices of a fit: a factor, its inverse, and a temporary. Without a search, one less.
_MATRICES = 3
# A surrogate has this share of the rows, but no fewer than this, and at most half.
_SHARE, _FEWEST_ROWS = 0.25, 200
# Kernels are compared on this share of the rows, but on no fewer than this.
_SELECTION_SHARE, _SELECTION_ROWS = 2 / 3, 500


class Exact(Method):
    """Conditions every observation and every prediction on all the data."""

    def likelihood(self, kernel: Any, data: Data, workers: Workers) -> KernelLikelihood:
        _require_room(kernel, len(data.y), optimize=True)
        return ExactLikelihood(kernel, data)

    def covariance(self, kernel: Any, data: Data, workers: Workers) -> Array:
        _require_room(kernel, len(data.y), optimize=False)
        return _kernel_matrix(as_function(kernel), data)

    def predictor(
        self, kernel: Any, points: Array, y: Array, normal: RestrictedNormal, alpha: Array
    ) -> Predictor:
        return ExactPredictor(kernel, points, y, normal)


class ExactLikelihood(KernelLikelihood):
    """A point's state is the restriction of the kernel matrix, which itself is not kept."""

    keeps_neighbors = False

    def at(self, theta: Array) -> Point:
        function, design = self._function.at(theta), self.data.design
        restriction = restrict(_kernel_matrix(function, self.data), design, "The kernel matrix")

        def derivatives(weights: Array) -> tuple[Array, Array]:
            products, traces = function.contract(self.data.points, restriction.precision(), weights)
            return products[:, 0], traces

        residual_df = self.size - design.rank
        return restricted_point(
            theta, restriction, self.data.y, residual_df, derivatives, restriction
        )

    def surrogate(self) -> "ExactLikelihood | None":
        size = max(int(_SHARE * self.size), _FEWEST_ROWS)
        return None if 2 * size > self.size else self._sample(size)

    def selection_sample(self) -> "ExactLikelihood":
        size = max(int(_SELECTION_SHARE * self.size), _SELECTION_ROWS)
        return self if size >= self.size else self._sample(size) or self

    def factorization(self, kernel: Any, point: Point) -> tuple[Array, Restriction]:
        return _kernel_matrix(as_function(kernel), self.data), point.state

    def _sample(self, size: int) -> "ExactLikelihood | None":
        if 2 * self.data.design.rank > size:
            return None
        rows = subsample(as_measured(self.data.points, self.kernel, self.roles), self.size, size)
        return ExactLikelihood(self.kernel, self.data.take(rows))


def _kernel_matrix(function: CovarianceFunction, data: Data) -> Array:
    cov = function.matrix(data.points)
    cov[np.diag_indices_from(cov)] += data.alpha
    return cov


def _require_room(kernel: Any, n: int, optimize: bool) -> None:
    """Raise MemoryError if an exact fit of n points would run out of memory."""
    matrices = _MATRICES if optimize else _MATRICES - 1
    if not as_function(kernel).is_compiled:
        matrices += 1 + 2 * kernel.n_dims * optimize  # its own code stacks and copies derivatives
    require_memory(
        8.0 * matrices * n * n,
        f"An exact fit of {n:,} points",
        "Pass neighbors=30 for Vecchia's approximation, whose time and memory are linear in n.",
    )
