"""The exact restricted likelihood of a kernel, from its dense matrix."""

import math
from functools import partial
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._linalg import Design, Restriction, log_density, norm
from detkit_cy._reml import Derivatives, Point
from detkit_cy._spatial import Function, as_function
from detkit_cy.covariance import restrict

from ._data import Data
from ._starts import KernelModel

# The n-by-n matrices of a fit: a factor, its inverse, and a temporary. Without a search, one less.
_MATRICES = 3
_DRAWS = 8


class ExactModel(KernelModel):
    """A point's state is the restriction of the kernel matrix, which itself is not kept."""

    def __init__(self, kernel: Any, data: Data, restarts: Array) -> None:
        super().__init__(kernel, data.points, data.y, data.alpha, restarts)
        self._function, self._design = as_function(kernel), data.design

    def at(self, theta: Array) -> Point:
        function = self._function.at(theta)
        cov = kernel_matrix(function, self.points, self.alpha)
        restriction = restrict(cov, self._design, "The kernel matrix")
        residual_df = len(cov) - self._design.rank
        quadratic_form = float((restriction.whiten(self.y) ** 2).sum())
        value = log_density(residual_df, restriction.log_gdet, quadratic_form)
        differentiate = partial(self._derivatives, function, restriction, quadratic_form)
        return Point(theta, value, differentiate, residual_df, quadratic_form, restriction)

    def take(self, rows: Array) -> "ExactModel | None":
        if 2 * self._design.rank > len(rows):
            return None
        design = Design(self._design.matrix[rows])
        data = Data(self.points[rows], self.y[rows], self.alpha[rows], design)
        return ExactModel(self.kernel, data, self.restarts)

    def _derivatives(
        self, function: Function, restriction: Restriction, quadratic_form: float
    ) -> Derivatives:
        """The curvature is the mean of the average information at y and at draws from the model.

        Few features of y tell a longer length from a larger variance, so along that ridge y alone
        can show a tenth of the curvature. The draws, which together weigh as much as y, estimate
        Fisher's information.
        """
        draws = restriction.draw(np.random.default_rng(0), _DRAWS)
        draws *= math.sqrt(quadratic_form) / norm(restriction.whiten(draws))
        weights = restriction.solve(np.hstack([self.y, draws]))
        products, traces = function.contract(self.points, restriction.precision(), weights)
        explained = np.einsum("ic,icj->cj", weights, products) / 2
        white = restriction.whiten(products.reshape(len(products), -1)).reshape(-1, len(traces))
        return Derivatives(
            explained[0] - traces / 2, dense.gram(white) / 4, explained.sum(axis=0) / 2
        )


def kernel_matrix(function: Function, points: Array, alpha: Array) -> Array:
    """Return the covariance of the observations."""
    cov = function.matrix(points)
    cov[np.diag_indices_from(cov)] += alpha
    return cov


def require_room(kernel: Any, n: int, optimize: bool) -> None:
    """Raise MemoryError if an exact fit of n points would run out of memory."""
    matrices = _MATRICES if optimize else _MATRICES - 1
    if not as_function(kernel).is_compiled:
        matrices += 1 + 2 * kernel.n_dims * optimize  # its own code stacks and copies derivatives
    require_memory(
        8.0 * matrices * n * n,
        f"An exact fit of {n:,} points",
        "Pass neighbors=30 for Vecchia's approximation, whose time and memory are linear in n.",
    )
