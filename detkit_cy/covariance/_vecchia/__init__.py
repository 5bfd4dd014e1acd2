"""Vecchia's approximation to the covariance of scattered points."""

from ._matrix import Vecchia as Vecchia
from ._matrix import with_pattern as with_pattern
