"""t and F tests of the fixed effects, whichever method gives their degrees of freedom."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.special

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import unit_columns

from ._likelihood import Likelihood

# A hypothesis depends on the others if it is within this angle of their span.
_DEPENDENT = 1e-10


class WaldTests(ABC):
    """Tests of Lβ, where β are the coefficients of the independent fixed columns.

    They work in coordinates γ whose estimate has the identity as its covariance, when the variance
    parameters are taken as known. `correction` is a root of the covariance that the method uses
    instead, or None. `changes` has the derivatives of that identity by variance parameters whose
    estimates are uncorrelated and have variance 1. σ² adds `scale_variance` by itself.
    """

    correction: Array | None = None
    changes: list[Array]
    scale_variance = 0.0

    def __init__(self, likelihood: Likelihood) -> None:
        products = likelihood.products
        from_q = dense.lower_inverse(products.triangle.T).T * products.scale
        self.from_gamma = dense.solve_lower(likelihood.precision_root, from_q.T).T
        self.estimates = likelihood.coefficients[:, 0]

    @property
    def covariance(self) -> Array:
        """The covariance of the estimates."""
        return dense.gram(self.corrected(self.from_gamma).T)

    def corrected(self, rows: Array) -> Array:
        """Return rows whose inner products are the covariances of these functions of γ."""
        return rows if self.correction is None else dense.matmul(rows, self.correction)

    def t_tests(self, L: Array, values: Array | float = 0, level: float = 0.95) -> dict[str, Array]:
        """Test each row of L by itself."""
        rows, estimates = dense.matmul(L, self.from_gamma), (L * self.estimates).sum(axis=1)
        errors, df = np.hypot.reduce(self.corrected(rows), axis=1, initial=0), self.df(rows)
        t = (estimates - values) / errors
        return {
            "estimate": estimates,
            "std_error": errors,
            "df": df,
            "t": t,
            "p": 2 * scipy.special.stdtr(df, -abs(t)),
            **t_interval(estimates, errors, df, level),
        }

    def f_test(self, L: Array, values: Array | float = 0) -> dict[str, float]:
        """Test the rows of L together. None of them is zero."""
        if not len(L):
            return {"F": np.nan, "num_df": 0, "den_df": np.nan, "p": np.nan}
        rows = dense.matmul(L, self.from_gamma)
        errors = np.hypot.reduce(self.corrected(rows), axis=1)
        scaled = self.corrected(rows) / errors[:, None]
        left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
        rank = int((singular > _DEPENDENT * singular[0]).sum())
        left, wanted = left[:, :rank], values / errors
        if abs(wanted - left @ (wanted @ left)).max() > _DEPENDENT**0.5 * abs(wanted).max():
            raise ValueError("The rows of contrast contradict each other. Remove one of them.")
        t = ((L * self.estimates).sum(axis=1) - values) / errors
        scale, df = self._match_f(np.linalg.svd(rows, full_matrices=False)[2][:rank])
        F = scale * float(((t @ left / singular[:rank]) ** 2).mean())
        return {"F": F, "num_df": rank, "den_df": df, "p": scipy.special.fdtrc(rank, df, F)}

    def df(self, rows: Array) -> Array:
        """Return 2 / Var log v, for the estimated variance v of each of these functions of γ."""
        units, variance = unit_columns(rows.T), np.full(len(rows), self.scale_variance)
        for change in self.changes:
            variance += (dense.matmul(change, units) * units).sum(axis=0) ** 2
        return np.asarray(2 / variance)

    @abstractmethod
    def _match_f(self, rows: Array) -> tuple[float, float]:
        """Return the factor on F and its denominator's df, for orthonormal functions of γ."""


def t_interval(estimates: Array, errors: Array, df: Array, level: float) -> dict[str, Array]:
    """Return the lower and upper ends of two-sided intervals."""
    margin = errors * scipy.special.stdtrit(df, (1 + level) / 2)
    return {"lower": estimates - margin, "upper": estimates + margin}
