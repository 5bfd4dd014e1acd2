"""The one search that maximizes the likelihood of any `Model`. It knows no particular model."""

from ._climb import Outcome, is_users
from ._driver import Progress, maximize, reporting
from ._model import Model
from ._point import Point, Slope, restricted_point
from ._quadratic import standard_errors
from ._region import Region
from ._scan import heights, peaks, peaks_of_lines
from ._surroundings import Surroundings

__all__ = [
    "Model",
    "Outcome",
    "Point",
    "Progress",
    "Region",
    "Slope",
    "Surroundings",
    "heights",
    "is_users",
    "maximize",
    "peaks",
    "peaks_of_lines",
    "reporting",
    "restricted_point",
    "standard_errors",
]
