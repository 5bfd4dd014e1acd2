"""What a fit returns, and how it prints."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from detkit_cy._input import Array
from detkit_cy._linalg import warn_of_rounding
from detkit_cy._reml import Outcome
from detkit_cy._state import opened, stamped
from detkit_cy._summary import Table, as_html, as_text, table
from detkit_cy._warn import warn

from ._normal import RestrictedNormal, from_factorization
from ._rows import Rows
from ._warnings import ConvergenceWarning


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What every REML fit holds. It prints as a summary, and pickles without your functions.

    Attributes
    ----------
    coefficients : ndarray of shape (p,)
        The generalized least-squares β̂, NaN for a dropped column of X.
    coefficient_covariance : ndarray of shape (p, p)
        (XᵀΣ⁻¹X)⁻¹, with the fitted Σ taken as known.
    log_likelihood : float
        The restricted log-likelihood, in the convention of lme4, nlme and statsmodels.
    converged : bool
        Whether the search ended at a local maximum within the bounds.
    message : str
        How the search ended.
    iterations : int
        The steps from the start that led to this maximum.
    names : tuple of str
        The names of the covariance parameters.
    standard_errors : ndarray
        Of the covariance parameters, from the inverse of the average information. NaN for one
        that is on a bound, or that the data do not determine.
    distribution : RestrictedNormal
        At the fitted Σ, for prediction and checks.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import fit_variance_components
    >>> fit = fit_variance_components([1, 2, 6], np.ones(3), [])
    >>> print(f"{fit.coefficients[0]:.4f} ± {fit.coefficient_errors[0]:.4f}")
    3.0000 ± 1.5275
    """

    coefficients: Array
    coefficient_covariance: Array
    log_likelihood: float
    converged: bool
    message: str
    iterations: int
    names: tuple[str, ...]
    standard_errors: Array
    distribution: RestrictedNormal

    _title: ClassVar[str]

    @property
    def coefficient_errors(self) -> Array:
        """The standard errors of `coefficients`. NaN where Σ gives a coefficient no variance."""
        return _root(self.coefficient_covariance.diagonal())

    def __getstate__(self) -> dict[str, Any]:
        return stamped(**{field.name: getattr(self, field.name) for field in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, self))

    def __repr__(self) -> str:
        return as_text(self._heading(), self._tables())

    def _repr_html_(self) -> str:
        return as_html(self._heading(), self._tables())

    def _heading(self) -> list[str]:
        rows = self.distribution._rows
        return [
            f"{self._title} by REML: {rows.n} observations, X of rank {rows.rank}",
            self.message,
            f"Log-likelihood: {self.log_likelihood:.4f}",
        ]

    def _parameters(self) -> dict[str, Array]:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        design = self.distribution._rows.design
        names = design.names or tuple(f"X[:, {j}]" for j in range(design.shape[1]))
        trend = {"estimate": self.coefficients, "std. error": self.coefficient_errors}
        parameters = table("parameter", self.names, self._parameters())
        return [parameters, table("coefficient", names, trend)] if names else [parameters]


@dataclass(frozen=True, eq=False, repr=False)
class VarianceComponentsFit(Fit):  # numpydoc ignore=PR01
    """The result of `fit_variance_components`: a `Fit` with `variances`.

    Attributes
    ----------
    variances : ndarray
        One for each kernel, in order, and then the noise's.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import fit_variance_components
    >>> fit = fit_variance_components([1, 2, 6], np.ones(3), [])
    >>> fit.names, fit.variances.round(4).tolist()
    (('noise',), [7.0])
    """

    variances: Array

    _title = "Variance components"

    def _parameters(self) -> dict[str, Array]:
        errors, deviations = self.standard_errors, _root(self.variances)
        return {"variance": self.variances, "std. error": errors, "std. dev.": deviations}


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceFit(Fit):  # numpydoc ignore=PR01
    """The result of `fit_covariance`: a `Fit` with `theta`.

    Attributes
    ----------
    theta : ndarray
        The parameters of the covariance function.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.gp import fit_covariance
    >>> fit = fit_covariance([1, 2, 6], np.ones(3), lambda theta: theta[0] * np.eye(3), [1])
    >>> fit.theta.round(4).tolist()
    [7.0]
    """

    theta: Array

    _title = "Covariance parameters"

    def _parameters(self) -> dict[str, Array]:
        return {"estimate": self.theta, "std. error": self.standard_errors}


def conclude(outcome: Outcome, rows: Rows, y: Array) -> dict[str, Any]:
    """Return the fields that all fits find alike, and warn if the search failed.

    The state of the outcome's point is Σ and its restriction.
    """
    if outcome.failure is not None:
        warn(outcome.message, ConvergenceWarning)
    cov, restriction = outcome.point.state
    if outcome.failure is None:
        warn_of_rounding(restriction, "The fitted covariance")
    distribution = from_factorization(cov, rows, restriction)
    beta, covariance = distribution.coefficients(y)
    return {
        "coefficients": beta[:, 0],
        "coefficient_covariance": covariance,
        "log_likelihood": outcome.point.value,
        "converged": outcome.failure is None,
        "message": outcome.message,
        "iterations": outcome.iterations,
        "distribution": distribution,
    }


def _root(variances: Array) -> Array:
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
