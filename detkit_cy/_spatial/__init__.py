"""Covariance functions of points, and Vecchia's approximation to them. Needs no scikit-learn."""

from ._compiled import as_function as as_function
from ._conditionals import Conditionals as Conditionals
from ._function import Function as Function
from ._input import as_variances as as_variances
from ._input import require_measurable as require_measurable
from ._neighbors import Finder as Finder
from ._neighbors import Pattern as Pattern
from ._neighbors import ordered as ordered
from ._workers import Workers as Workers
