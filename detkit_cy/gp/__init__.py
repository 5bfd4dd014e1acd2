"""Gaussian processes and mixed models: the restricted likelihood, REML fits and prediction."""

from detkit_cy._state import publish

from ._components import fit_variance_components
from ._covariance import fit_covariance
from ._likelihood import dense_log_likelihood as dense_log_likelihood
from ._likelihood import log_likelihood
from ._normal import RestrictedNormal
from ._normal import factored as factored
from ._normal import from_factorization as from_factorization
from ._partition import Decomposition
from ._result import CovarianceFit, Fit, VarianceComponentsFit
from ._rows import observed as observed
from ._series import PrecisionSeries
from ._trend import NewPoints as NewPoints
from ._trend import trend_coordinates as trend_coordinates
from ._warnings import ConvergenceWarning, IdentifiabilityWarning

__all__ = [
    "ConvergenceWarning",
    "CovarianceFit",
    "Decomposition",
    "Fit",
    "IdentifiabilityWarning",
    "PrecisionSeries",
    "RestrictedNormal",
    "VarianceComponentsFit",
    "fit_covariance",
    "fit_variance_components",
    "log_likelihood",
]

publish(__name__)
