"""Covariance functions of points, and Vecchia's approximation to them. Needs no scikit-learn."""

from ._compiled import Compiled as Compiled
from ._compiled import as_function as as_function
from ._conditionals import Conditionals as Conditionals
from ._function import CovarianceFunction as CovarianceFunction
from ._input import as_variances as as_variances
from ._input import require_measurable as require_measurable
from ._neighborhoods import Neighborhoods as Neighborhoods
from ._neighborhoods import spaced as spaced
from ._neighbors import Pattern as Pattern
from ._neighbors import local_order as local_order
from ._neighbors import metrics_agree as metrics_agree
from ._neighbors import ordered as ordered
from ._rotation import RotatedAxes as RotatedAxes
from ._rotation import axes_matrix as axes_matrix
from ._rotation import rotation as rotation
from ._rotation import transformed as transformed
from ._simulation import simulate as simulate
from ._sites import Sites as Sites
from ._workers import Workers as Workers
