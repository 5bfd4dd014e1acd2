"""A covariance restricted to X⊥ and factored once: all the linear algebra that `gp` needs."""

from ._base import Restriction
from ._basis import Basis
from ._choose import restrict
from ._whitened import Whitened

__all__ = ["Basis", "Restriction", "Whitened", "restrict"]
