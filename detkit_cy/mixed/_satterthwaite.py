"""Tests of the fixed effects, with Satterthwaite's degrees of freedom.

An estimated variance v is taken for a multiple of χ² with 2v²/Var v degrees of freedom. Var v comes
from the delta method and the observed Hessian of the likelihood. On the boundary, only the
parameters that keep the rank of each Ψ vary.
"""

import numpy as np
import scipy.special

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import unit_columns

from ._likelihood import Likelihood
from ._parametrization import LocalParametrization

# The step of the differences, in standard errors of a parameter with the others held.
_STEP = 1e-5
# The least curvature, in those units, of a direction that the data determine.
_FLAT = 1e-6
# A hypothesis depends on the others if it is within this angle of their span.
_DEPENDENT = 1e-10
_CONFIDENCE = 0.95


class Satterthwaite:
    """Tests of Lβ, where β are the coefficients of the independent fixed columns."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, products = likelihood, likelihood.products
        # β = ``_unit`` γ, where the estimate of γ has the identity as its covariance.
        from_q = dense.lower_inverse(products.triangle.T).T * products.scale
        whitening = np.tril(likelihood.lower) / np.sqrt(likelihood.noise)
        self._unit = dense.solve_lower(whitening, from_q.T).T
        self.estimates = likelihood.coefficients[:, 0]
        self.covariance = dense.gram(self._unit.T)
        self._changes = _changes(likelihood, whitening) if products.p else []

    def t_tests(self, L: Array, values: Array | float = 0) -> dict[str, Array]:
        """Test each row of L by itself."""
        rows, estimates = dense.matmul(L, self._unit), (L * self.estimates).sum(axis=1)
        errors, df = np.hypot.reduce(rows, axis=1, initial=0), self._freedom(rows)
        t = (estimates - values) / errors
        margin = errors * scipy.special.stdtrit(df, (1 + _CONFIDENCE) / 2)
        return {
            "estimate": estimates,
            "std_error": errors,
            "df": df,
            "t": t,
            "p": 2 * scipy.special.stdtr(df, -abs(t)),
            "lower": estimates - margin,
            "upper": estimates + margin,
        }

    def f_test(self, L: Array, values: Array | float = 0) -> dict[str, float]:
        """Test the rows of L together. None of them is zero."""
        if not len(L):
            return {"F": np.nan, "num_df": 0, "den_df": np.nan, "p": np.nan}
        rows = dense.matmul(L, self._unit)
        errors = np.hypot.reduce(rows, axis=1)
        left, singular, _ = np.linalg.svd(rows / errors[:, None], full_matrices=False)
        rank = int((singular > _DEPENDENT * singular[0]).sum())
        left, wanted = left[:, :rank], values / errors
        if abs(wanted - left @ (wanted @ left)).max() > _DEPENDENT**0.5 * abs(wanted).max():
            raise ValueError("The rows of contrast contradict each other. Remove one of them.")
        t = ((L * self.estimates).sum(axis=1) - values) / errors
        F = float(((t @ left / singular[:rank]) ** 2).mean())
        # F is the mean of the squares of independent t's, and takes the df that match its mean.
        each = self._freedom(np.linalg.svd(rows, full_matrices=False)[2][:rank])
        if np.ptp(each) < _DEPENDENT**0.5:
            df = float(each.mean())
        else:
            df = 2.0 if each.min() <= 2 else float(2 + rank / (1 / (each - 2)).sum())
        return {"F": F, "num_df": rank, "den_df": df, "p": scipy.special.fdtrc(rank, df, F)}

    def _freedom(self, rows: Array) -> Array:
        """σ² adds 2/ν to the variance of each log v, and the other parameters the rest."""
        units = unit_columns(rows.T)
        variance = np.full(len(rows), 2 / self._likelihood.residual_df)
        for change in self._changes:
            variance += (dense.matmul(change, units) * units).sum(axis=0) ** 2
        return np.asarray(2 / variance)


def _changes(likelihood: Likelihood, whitening: Array) -> list[Array]:
    """Return how the covariance of γ changes, per standard error of independent parameters."""
    chart = LocalParametrization(likelihood)
    gradient = likelihood.gradient(chart.directions(chart.relative_factors))
    curvatures = chart.at(chart.origin).derivatives.information.diagonal()
    free = np.flatnonzero(chart.is_free() & (curvatures > 0))
    sizes = np.minimum(curvatures[free] ** -0.5, 1 + chart.origin[free])
    # Rounding in the gradient grows with the largest variance, and the step must outgrow it.
    step = max(_STEP, np.sqrt(np.finfo(float).eps * chart.origin.max()))
    hessian, slopes = np.empty((len(free),) * 2), np.empty((len(free), *whitening.shape))
    for j, (parameter, size) in enumerate(zip(free, sizes, strict=True)):
        theta = chart.origin.copy()
        theta[parameter] += step * size
        other = likelihood.at(chart.spreads_at(theta))
        fall = gradient - other.gradient(chart.directions(other.relative_factors))
        hessian[j] = fall[free] * sizes / step
        covariance = other.noise * dense.gram(dense.solve_lower(other.lower, whitening))
        slopes[j] = (covariance - np.eye(len(covariance))) / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    steps = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
    return list(np.einsum("ji,jab->iab", steps, slopes))
