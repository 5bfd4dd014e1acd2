"""REML for any covariance function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_reals
from detkit_cy._labels import is_pandas
from detkit_cy._linalg import Design
from detkit_cy._reml import Outcome, Point, Region, maximize, standard_errors
from detkit_cy._user_code import raised_by
from detkit_cy._warn import warn
from detkit_cy.covariance import reusing_analyses

from ._function import FunctionModel
from ._result import CovarianceFit, conclude
from ._rows import no_variation, observed
from ._warnings import IdentifiabilityWarning

# A parameter counts as 0 within this share of its start. It is identified there if the likelihood
# falls by this much on both sides.
_AT_ZERO, _PROMINENCE = 1e-3, 1e-6


def fit_covariance(
    y: ArrayLike,
    X: ArrayLike | Design | None,
    cov: Callable[[Array], Any],
    theta0: ArrayLike,
    *,
    jac: Callable[[Array], Any] | None = None,
    bounds: Any = None,
    tol: float = 1e-11,
    max_iter: int = 200,
    progress: bool = False,
) -> CovarianceFit:
    """Fit y ~ N(Xβ, Σ(θ)) by maximizing the restricted likelihood over θ.

    The search takes average-information steps from `theta0`, scans the likelihood around it for
    other maxima, and keeps the highest. It backs off wherever Σ is not finite or not positive
    definite on X⊥, or `cov` or `jac` raises a ValueError (as LinAlgError is) or an ArithmeticError.
    If that holds it short of a maximum, the warning shows the exception. An exception reaches you
    as it is if it arises at `theta0`, if it is of another class and arises before the scan, or if
    it is NumPy's complaint about shapes and holds the search back.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    X : array_like of shape (n, p) or (n,), Design, or None
        The fixed effects. No intercept is added.
    cov : callable
        Takes θ, and returns Σ as an array or as any covariance, which keeps its structure.
    theta0 : array_like of shape (k,) or (m, k)
        The start. A matrix gives exactly m starts and no scan, so ``[theta0]`` asks for one local
        search. The labels of a pandas object name the parameters.
    jac : callable, optional
        Takes θ, and returns the k matrices dΣ/dθⱼ. By default they come from differences of `cov`.
    bounds : sequence of k pairs (low, high), or scipy.optimize.Bounds, optional
        None means no bound, and low == high fixes a parameter. `cov` is never called outside.
    tol : float
        Stop when the log-likelihood has less than this left to gain.
    max_iter : int
        The most steps from each start.
    progress : bool
        Show a progress bar. Needs tqdm.

    Returns
    -------
    CovarianceFit
        The estimates, their standard errors, and the fitted distribution.

    Warns
    -----
    ConvergenceWarning
        If the search stops short of a maximum, or `jac` disagrees with `cov`.
    IdentifiabilityWarning
        If columns of X are dropped, or the data do not determine some parameters.

    Examples
    --------
    An autoregression with a variance and a correlation, around a constant:

    >>> import numpy as np
    >>> from detkit_cy.gp import fit_covariance
    >>> y = [1.2, 1.9, 2.4, 1.1, 0.3, -0.2, 0.6, 1.8, 1.5, 0.9]
    >>> lag = abs(np.arange(10) - np.arange(10)[:, None])
    >>> fit = fit_covariance(
    ...     y, np.ones(10), lambda t: t[0] * t[1] ** lag, [1, 0], bounds=[(0, None), (-1, 1)]
    ... )
    >>> fit.theta.round(3).tolist()
    [0.72, 0.569]
    """
    y, rows = observed(y, X)
    if not callable(cov) or not (jac is None or callable(jac)):
        raise TypeError(
            "cov and jac must be functions of theta. For a fixed matrix use RestrictedNormal, "
            "and for a weighted sum of matrices use fit_variance_components."
        )
    starts = np.array(as_reals(theta0, "theta0"), ndmin=2)
    if starts.ndim != 2 or not starts.size:
        raise ValueError(
            f"theta0 has shape {np.shape(theta0)}. Pass a vector of one number or more, or a "
            "matrix with a row for each start."
        )
    names = tuple(f"theta[{j}]" for j in range(starts.shape[1]))
    if is_pandas(theta0):
        names = tuple(map(str, theta0.axes[-1]))  # type: ignore[union-attr]
    lower, upper = _as_bounds(bounds, starts)
    model = FunctionModel(
        rows, rows.residual(y), cov, jac, lower, upper, starts, np.ndim(theta0) < 2
    )
    outcome, j = _search(model, tol, max_iter, progress)
    if outcome.failure is not None and not model.y.any():
        raise no_variation()
    theta = outcome.point.theta
    if j is not None:
        failure = (
            f"jac(theta)[{j}] is not the derivative of cov in {names[j]}, at {theta.tolist()}. "
            "Correct it, or leave out jac."
        )
        outcome = replace(outcome, failure=failure)

    free = (lower < theta) & (theta < upper)
    errors, unidentified = standard_errors(outcome.point.derivatives.information, free)
    for j in np.flatnonzero(unidentified).tolist():
        unidentified[j] = not _is_symmetric_peak(
            Region(model), outcome.point, j, abs(starts[0, j]) or 1
        )
    if unidentified.any() and outcome.failure is None:
        warn(
            f"The data do not determine {', '.join(np.array(names)[unidentified])} at this "
            "maximum: other values fit as well. Fix or remove parameters that have no effect of "
            "their own. A higher maximum may lie elsewhere, so try more starts, as the rows of "
            "theta0.",
            IdentifiabilityWarning,
        )
    fields = conclude(outcome, rows, y)
    return CovarianceFit(**fields, names=names, standard_errors=errors, theta=theta)


def _search(
    model: FunctionModel, tol: float, max_iter: int, progress: bool
) -> tuple[Outcome, int | None]:
    """Return the outcome, and a parameter in which `jac` is wrong there."""
    with reusing_analyses():
        try:
            outcome = maximize(model, tol, max_iter, progress)
        except np.linalg.LinAlgError as error:
            preamble = f"The search cannot start from theta0 = {model.starts()[0].tolist()}"
            if not raised_by(error):
                raise np.linalg.LinAlgError(f"{preamble}: {error}") from None
            error.add_note(f"{preamble}.")
            raise
        return outcome, model.wrong_derivative(outcome.point)


def _is_symmetric_peak(region: Region, point: Point, j: int, distance: float) -> bool:
    """Whether theta[j] is identified although dΣ/dθⱼ = 0, as a standard deviation at 0 is."""
    if abs(point.theta[j]) > _AT_ZERO * distance or point.derivatives.information[j, j]:
        return False
    sides = (region.along(point.theta, j, sign * distance) for sign in (-1, 1))
    return all(side is not None and side.value < point.value - _PROMINENCE for side in sides)


def _as_bounds(bounds: Any, starts: Array) -> tuple[Array, Array]:
    count = starts.shape[1]
    try:
        if bounds is None:
            bounds = [(None, None)] * count
        elif hasattr(bounds, "lb"):
            bounds = np.broadcast_to(np.column_stack([bounds.lb, bounds.ub]), (count, 2))
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = np.array(pairs, float).reshape(count, 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must hold a pair (low, high) for each of the {count} entries of theta0, "
            "with None for no bound."
        ) from None
    if (outside := np.argwhere(~((lower <= starts) & (starts <= upper)))).size:
        i, j = outside[0]
        where = f"theta0[{j}]" if len(starts) == 1 else f"theta0[{i}, {j}]"
        raise ValueError(
            f"{where} is {starts[i, j]}, which is not within its bounds ({lower[j]}, {upper[j]}). "
            "Start between them, with the lower bound first."
        )
    return lower, upper
