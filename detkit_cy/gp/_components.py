"""REML for a weighted sum of fixed matrices."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from detkit_cy._input import Array
from detkit_cy._linalg import Design
from detkit_cy._reml import (
    UNBOUNDED,
    Outcome,
    Progress,
    Region,
    log_likelihoods,
    maximize,
    noise_limit,
    reporting,
    standard_errors,
)
from detkit_cy._warn import warn
from detkit_cy.covariance import as_structure

from . import _tridiagonal
from ._groups import group_kernel, is_vector
from ._linear import VarianceComponents
from ._matrices import as_symmetric, named_matrices
from ._result import VarianceComponentsFit, conclude
from ._rows import Rows, no_variation, observed
from ._warnings import IdentifiabilityWarning

# The condition number up to which the tridiagonal form, which keeps small eigenvalues only up to
# the rounding of the largest, can be trusted.
_MAX_CONDITION = 1e8
# A noise variance below this share of the others is on its way to 0, and is held there.
_LEAST_NOISE = 1e-6


def fit_variance_components(
    y: ArrayLike,
    X: ArrayLike | Design | None,
    kernels: Any,
    *,
    noise: bool = True,
    known: ArrayLike | None = None,
    tol: float = 1e-14,
    max_iter: int = 200,
    progress: bool = False,
) -> VarianceComponentsFit:
    """Fit a linear mixed model by average-information REML, with every variance at least 0.

    The model is::

        y ~ N(Xβ, Σ)          Σ = known + θ₁K₁ + ... + θₖKₖ + θ I

    A variance whose best value is on the boundary comes out as exactly 0. With one kernel and the
    noise, K is reduced to tridiagonal form once, and each step after that is linear in n.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    X : array_like of shape (n, p) or (n,), Design, or None
        The fixed effects. No intercept is added.
    kernels : sequence or mapping of array_like of shape (n, n) or (n,)
        Dense symmetric matrices, which may be singular: a random effect with design Z has
        K = Z Zᵀ. A vector holds the group labels of a random intercept. The keys of a mapping name
        them.
    noise : bool
        Whether to add the term θ I.
    known : array_like of shape (n,) or (n, n), optional
        A part of Σ that is not estimated, or its diagonal: a meta-analysis's sampling variances.
    tol : float
        Stop when the log-likelihood has less than this left to gain.
    max_iter : int
        The most steps from each start.
    progress : bool
        Show a progress bar. Needs tqdm.

    Returns
    -------
    VarianceComponentsFit
        The estimates, their standard errors, and the fitted distribution.

    Warns
    -----
    ConvergenceWarning
        If the search stops short of a maximum.
    IdentifiabilityWarning
        If columns of X are dropped, or a kernel cannot be told from the others or from X.
    scipy.linalg.LinAlgWarning
        If a variance is 0 and its kernel is clearly indefinite on X⊥.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import fit_variance_components
    >>> fit = fit_variance_components([1, 3, 4, 6, 10, 12], np.ones(6), {"batch": list("aabbcc")})
    >>> fit.variances.round(4).tolist()
    [20.0, 2.0]
    """
    y, rows = observed(y, X)
    if noise not in (True, False):
        raise TypeError(
            f"noise must be True or False, not {noise!r}. Pass fixed variances as known."
        )
    named = {"kernels": kernels} if is_vector(kernels) else named_matrices(kernels, "kernels")
    terms = [_as_kernel(kernel, name, rows) for name, kernel in named.items()]
    names = list(map(str, kernels if isinstance(kernels, Mapping) else named))
    if noise:
        terms, names = [*terms, np.ones(rows.n)], [*names, "noise"]
    if not terms:
        raise ValueError(
            "With no kernels and noise=False there is no variance to estimate. "
            "For a covariance that is known in full, use RestrictedNormal."
        )
    fixed = None if known is None else _as_known(known, rows)
    residual = rows.residual(y)
    if not residual.any() and (fixed is None or not fixed.any()):
        raise no_variation()
    model = VarianceComponents(terms, fixed, rows, residual)
    _warn_of_terms(model, np.array(names))

    model.advice = _advice(noise)
    with reporting(progress) as report:
        try:
            outcome, information = _maximize(model, tol, max_iter, report)
        except LinAlgError as error:
            raise LinAlgError(
                "No variances give a covariance that is positive definite on the complement of X. "
                + model.advice
            ) from error
        if noise and outcome.failure is not None:
            held = _hold_noise(model, outcome, tol, max_iter)
            outcome, information = held or (outcome, information)
    theta = outcome.point.theta
    for j in np.flatnonzero((theta == 0) & ~model.absorbed).tolist():
        if model.is_indefinite(j):
            warn(
                f"The variance of {names[j]} is 0, but that kernel is far from positive "
                "semidefinite on the complement of X, so this says little about the data. Check "
                "its sign, and that X has the trend which a spline kernel needs.",
                LinAlgWarning,
            )
    errors = standard_errors(information, theta > 0)[0] * model.units
    errors[model.confounded] = np.nan
    return VarianceComponentsFit(
        **conclude(outcome, rows, y),
        names=tuple(names),
        standard_errors=errors,
        variances=theta * model.units,
    )


def _as_kernel(kernel: Any, name: str, rows: Rows) -> Array:
    if not is_vector(kernel):
        return _as_term(kernel, name, rows)
    rows.record(kernel, name)
    return group_kernel(kernel, name, rows)


def _as_term(matrix: Any, name: str, rows: Rows) -> Array:
    if as_structure(matrix, name) is not None:
        raise TypeError(
            f"{name} is a {type(matrix).__name__}, and this fit is dense. Convert it with "
            ".toarray() (.compute() for Dask), or keep its structure with fit_covariance."
        )
    term: Array = as_symmetric(matrix, name, rows)
    rows.record(matrix, name)
    return term


def _as_known(known: Any, rows: Rows) -> Array:
    if as_structure(known, "known") is not None or np.ndim(known) == 2:
        return _as_term(known, "known", rows)
    variances = rows.columns(known if np.ndim(known) else np.full(rows.n, known), "known")[0][:, 0]
    if variances.min() < 0:
        raise ValueError(
            f"known[{variances.argmin()}] is {variances.min()}, but a variance cannot be negative. "
            "Pass squared standard errors."
        )
    return variances


def _warn_of_terms(model: VarianceComponents, names: Array) -> None:
    if model.absorbed.any():
        warn(
            f"The variance of {' and '.join(names[model.absorbed])} has no effect on the "
            "likelihood and is left at 0: the kernel is zero, or lies in the span of X, as when a "
            "factor is both fixed and random. Remove it from one of them.",
            IdentifiabilityWarning,
        )
    if model.confounded.any():
        warn(
            f"The variances of {' and '.join(names[model.confounded])} cannot be told apart, "
            "since their matrices are linearly dependent on the complement of X. The fit shares "
            "their total arbitrarily. Remove one of them.",
            IdentifiabilityWarning,
        )


def _advice(noise: bool) -> str:
    if noise:
        return "Check that the kernels, and `known` if given, are positive semidefinite."
    return (
        "Singular kernels, such as groups or a smooth kernel on close points, need noise beside "
        "them: pass noise=True."
    )


def _maximize(
    model: VarianceComponents, tol: float, max_iter: int, report: Progress
) -> tuple[Outcome, Array]:
    """Return the best outcome, and the average information there."""
    if _is_reducible(model):
        tridiagonal = _tridiagonal.TridiagonalModel(
            model.terms[0], model.units, model.rows, model.y
        )
        reduced = maximize(tridiagonal, tol, max_iter, report)
        if reduced.failure is None and tridiagonal.condition(reduced.point) < _MAX_CONDITION:
            with suppress(LinAlgError):
                point = model.at(reduced.point.theta)
                return replace(reduced, point=point), reduced.point.derivatives.information
        model.first_starts.insert(0, reduced.point.theta)
    outcome = maximize(model, tol, max_iter, report)
    return outcome, outcome.point.derivatives.information


def _hold_noise(
    model: VarianceComponents, failed: Outcome, tol: float, max_iter: int
) -> tuple[Outcome, Array] | None:
    """If the noise vanishes, fit the rest at a noise that is tiny but clear of rounding."""
    theta = failed.point.theta
    if not theta[-1] < _LEAST_NOISE * theta.sum() or failed.iterations == max_iter:
        return None

    def gain_at(multiple: float) -> float:
        thetas = np.array([[*theta[:-1], c * _LEAST_NOISE] for c in (multiple, 1)])
        after, before = log_likelihoods(Region(model), thetas, profiled=False).tolist()
        return float(after - before)

    if noise_limit(_LEAST_NOISE, gain_at) != "unbounded":
        return None
    model.lower[-1] = model.upper[-1] = _LEAST_NOISE
    failed.point.release()
    outcome = maximize(model, tol, max_iter)
    information = outcome.point.derivatives.information.copy()
    information[-1] = information[:, -1] = 0
    failure = f"{UNBOUNDED} The other variances are those at a noise of nearly 0."
    return replace(outcome, failure=failure), information


def _is_reducible(model: VarianceComponents) -> bool:
    return (
        [term.ndim for term in model.terms] == [2, 1]
        and model.known is None
        and not (model.absorbed | model.confounded).any()
        and model.rows.n <= _tridiagonal.LARGEST_ORDER
    )
