"""Find a kernel's hyperparameters, exactly or with neighbours, and say what went wrong."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from detkit_cy._input import Array
from detkit_cy._linalg import Restriction
from detkit_cy._reml import Outcome, Point, is_users, maximize
from detkit_cy._spatial import Workers, as_function
from detkit_cy._warn import warn
from detkit_cy.covariance import Vecchia, restrict, with_pattern

from ._approximate import VecchiaModel, settled_model
from ._data import Data
from ._exact import ExactModel, kernel_matrix
from ._starts import KernelModel

# The slope in the logarithm of a hyperparameter above which a bound is worth a warning.
_PRESSING = 0.01


class Fitted(NamedTuple):
    """A kernel, the covariance that it gives the data, and how the search for it ended."""

    kernel: Any
    cov: Any
    restriction: Restriction
    converged: bool = True
    iterations: int = 0


class Fitting:
    """The fits of some data. `neighbors` is None for the exact covariance."""

    def __init__(self, data: Data, neighbors: int | None, workers: Workers) -> None:
        self._data, self._neighbors, self._workers = data, neighbors, workers

    def keep(self, kernel: Any) -> Fitted:
        """Take the hyperparameters as they are."""
        cov = self._covariance(kernel)
        try:
            return Fitted(kernel, cov, restrict(cov, self._data.design, "The kernel matrix"))
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                f"The matrix of {kernel} is not positive definite to working precision. Repeated "
                "or very close points cause this: use more noise (a WhiteKernel, or alpha), or a "
                "shorter length."
            ) from error

    def search(
        self, kernel: Any, restarts: Array, tol: float, max_iter: int, *, own_bounds: bool
    ) -> Fitted:
        """Maximize the likelihood. Bounds are worth a warning if they are the user's own."""
        model, outcome = self._maximize(kernel, restarts, tol, max_iter)
        if outcome.failure is not None:
            warn(outcome.message, ConvergenceWarning)
        if own_bounds:
            _warn_of_bounds(model, outcome.point)
        kernel = kernel.clone_with_theta(outcome.point.theta)
        cov, restriction = self._covariance(kernel), outcome.point.state
        if isinstance(model, VecchiaModel):
            cov = with_pattern(cov, model.scales, model.pattern)
            restriction = restrict(cov, self._data.design, "The kernel matrix")
        return Fitted(kernel, cov, restriction, outcome.failure is None, outcome.iterations)

    def _maximize(
        self, kernel: Any, restarts: Array, tol: float, max_iter: int
    ) -> tuple[KernelModel, Outcome]:
        arguments = kernel, self._data, restarts
        model: KernelModel
        if self._neighbors is None:
            model = ExactModel(*arguments)
        else:
            model = VecchiaModel(*arguments, self._workers, self._neighbors)
        try:
            if isinstance(model, VecchiaModel):
                model = settled_model(model, max_iter)
            return model, maximize(model, tol, max_iter, self._workers.progress)
        except np.linalg.LinAlgError as error:
            if is_users(error):
                raise
            raise np.linalg.LinAlgError(
                f"No start gives {kernel} a positive definite matrix. {model.advice}"
            ) from error

    def _covariance(self, kernel: Any) -> Any:
        points, _, alpha, _ = self._data
        if self._neighbors is None:
            return kernel_matrix(as_function(kernel), points, alpha)
        return Vecchia(points, kernel, self._neighbors, alpha=alpha, n_jobs=self._workers.n_jobs)


def _warn_of_bounds(model: KernelModel, point: Point) -> None:
    """Name the hyperparameters whose bounds hold the likelihood down."""
    for j, (name, lower, upper) in enumerate(
        zip(model.roles.names, model.lower, model.upper, strict=True)
    ):
        if lower < upper and point.theta[j] in (lower, upper):
            side, outward = ("upper", 1) if point.theta[j] == upper else ("lower", -1)
            if outward * point.derivatives.gradient[j] > _PRESSING:
                warn(
                    f"{name} stopped at its {side} bound, {np.exp(point.theta[j]):.3g}, where "
                    "the likelihood still rises. Widen that bound, or rescale the data.",
                    ConvergenceWarning,
                )
