"""Fit a kernel's hyperparameters by any method, and say what went wrong."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sklearn.exceptions

from detkit_cy import gp
from detkit_cy._input import Array
from detkit_cy._linalg import Restriction
from detkit_cy._reml import Outcome, Progress, maximize
from detkit_cy._spatial import Workers
from detkit_cy._user_code import raised_by
from detkit_cy._warn import warn
from detkit_cy.covariance import restrict

from ._data import Data
from ._method import KernelLikelihood, Method
from ._starts import GlobalSearch, KernelModel

# The derivative of the log-likelihood by an entry of θ above which a bound is worth a warning.
_ACTIVE_SCORE = 0.01
# A search that only settles the neighbours stops with this much left to gain.
_ROUGH_TOL = 1e-2


class ConvergenceWarning(gp.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by a filter on either this package's or scikit-learn's class of that name."""


class Stopping(NamedTuple):
    """When each optimization stops, and what is told of its steps."""

    tol: float
    max_iter: int
    progress: Progress


class Fitted(NamedTuple):
    """A kernel, the covariance that it gives the data, and how the search for it ended."""

    kernel: Any
    cov: Any
    restriction: Restriction
    converged: bool = True
    iterations: int = 0


def keep_kernel(method: Method, kernel: Any, data: Data, workers: Workers) -> Fitted:
    """Take the hyperparameters as they are."""
    cov = method.covariance(kernel, data, workers)
    try:
        return Fitted(kernel, cov, restrict(cov, data.design, "The kernel matrix"))
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(
            f"The matrix of {kernel} is not positive definite to working precision. Repeated "
            "or very close points cause this: use more noise (a WhiteKernel, or alpha), or a "
            "shorter length."
        ) from error


def fit_kernel(
    likelihood: KernelLikelihood, restarts: Sequence[Array], stopping: Stopping, *, own_bounds: bool
) -> Fitted:
    """Find the highest maximum. Bounds are worth a warning if they are the user's own."""

    def roughly(part: KernelLikelihood) -> Array:
        return search(GlobalSearch(part, restarts), stopping._replace(tol=_ROUGH_TOL)).point.theta

    likelihood = likelihood.settled(roughly)
    outcome = search(GlobalSearch(likelihood, restarts), stopping)
    if own_bounds:
        _warn_of_bounds(likelihood, outcome)
    return conclude(likelihood, outcome)


def search(model: KernelModel, stopping: Stopping, starts: list[Array] | None = None) -> Outcome:
    """Maximize from `starts` or the model's own. Raise LinAlgError with advice if none is valid."""
    try:
        return maximize(model, *stopping, starts=starts)
    except np.linalg.LinAlgError as error:
        if raised_by(error):
            raise
        raise np.linalg.LinAlgError(
            f"No start gives {model.likelihood.kernel} a positive definite matrix. {model.advice}"
        ) from error


def conclude(likelihood: KernelLikelihood, outcome: Outcome) -> Fitted:
    """Return the fit at the end of a search, and warn if that failed."""
    if outcome.failure is not None:
        warn(outcome.message, ConvergenceWarning)
    kernel = likelihood.kernel.clone_with_theta(outcome.point.theta)
    cov, restriction = likelihood.factorization(kernel, outcome.point)
    return Fitted(kernel, cov, restriction, outcome.failure is None, outcome.iterations)


def _warn_of_bounds(likelihood: KernelLikelihood, outcome: Outcome) -> None:
    """Name the hyperparameters whose bounds hold the likelihood down."""
    free = [each for each in likelihood.kernel.hyperparameters if not each.fixed]
    names, theta = [each.name for each in free for _ in range(each.n_elements)], outcome.point.theta
    for j, (lower, upper) in enumerate(zip(likelihood.lower, likelihood.upper, strict=True)):
        if lower < upper and theta[j] in (lower, upper):
            side, outward = ("upper", 1) if theta[j] == upper else ("lower", -1)
            if outward * outcome.point.derivatives.gradient[j] > _ACTIVE_SCORE:
                bound = np.degrees(theta[j]) if likelihood.roles.angle[j] else np.exp(theta[j])
                warn(
                    f"{names[j]} stopped at its {side} bound, {bound:.3g}, where the likelihood "
                    "still rises. Widen that bound, or rescale the data.",
                    ConvergenceWarning,
                )
