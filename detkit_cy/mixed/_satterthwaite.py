"""Satterthwaite's degrees of freedom.

An estimated variance v is taken for a multiple of χ² with 2v²/Var v degrees of freedom. Var v comes
from the delta method and the observed Hessian of the likelihood. On the boundary, only the
parameters that keep the rank of each Ψ vary.
"""

from collections.abc import Callable

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense

from ._information import eigh
from ._likelihood import Likelihood
from ._parametrization import LocalParametrization
from ._wald import WaldTests

# The step of the differences, in standard errors of a parameter with the others held.
_STEP = 1e-5
# The least curvature, in those units, of a direction that the data determine.
_FLAT = 1e-6
# Degrees of freedom that differ by less than this are the same.
_SAME = 1e-5


class Satterthwaite(WaldTests):
    """Tests with those degrees of freedom, as in lmerTest."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)

        def covariance(other: Likelihood) -> Array:
            return dense.gram(dense.solve_lower(other.precision_root, likelihood.precision_root))

        self.scale_variance = 2 / likelihood.residual_df
        self.changes = list(sensitivities(likelihood, covariance)) if len(self.estimates) else []

    def _match_f(self, rows: Array) -> tuple[float, float]:
        """F is the mean of the squares of independent t's, and takes the df that match its mean."""
        each = self.df(rows)
        if np.ptp(each) < _SAME:
            return 1.0, float(each.mean())
        return 1.0, 2.0 if each.min() <= 2 else float(2 + len(each) / (1 / (each - 2)).sum())


def sensitivities(likelihood: Likelihood, function: Callable[[Likelihood], Array]) -> Array:
    """Return a stack of the changes of `function`, per standard error of independent parameters.

    σ² follows the others, at its best value. Its own error is left out.
    """
    local, centre = LocalParametrization(likelihood), function(likelihood)
    gradient = likelihood.gradient(local.directions(local.relative_factors))
    curvatures = local.at(local.origin).derivatives.information.diagonal()
    free = np.flatnonzero(local.is_free() & (curvatures > 0))
    sizes = np.minimum(curvatures[free] ** -0.5, 1 + abs(local.origin[free]))
    # Rounding in the gradient grows with the largest variance, and the step must outgrow it.
    step = max(_STEP, np.sqrt(np.finfo(float).eps * likelihood.largest_variance))
    hessian, slopes = np.empty((len(free),) * 2), np.empty((len(free), *centre.shape))
    for j, (parameter, size) in enumerate(zip(free, sizes, strict=True)):
        theta = local.origin.copy()
        theta[parameter] += step * size
        try:
            other = local.likelihood_at(theta)
        except np.linalg.LinAlgError:  # the fit has no maximum, and stopped beside a singular R
            return np.full((1, *centre.shape), np.nan)
        fall = gradient - other.gradient(local.directions(other.relative_factors))
        hessian[j], slopes[j] = fall[free] * sizes / step, (function(other) - centre) / step
    values, vectors = eigh((hessian + hessian.T) / 2)
    steps = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
    return np.asarray(np.einsum("ji,j...->i...", steps, slopes))
