"""Log-determinants: check the input, then choose a kernel."""

from detkit_cy._linalg import Design

from ._functions import logdet, loggdet, logpdet
from ._gradient import LogDetGradient, loggdet_gradient
from ._gradient import differential as differential
from ._orthogonal import ortho_complement, orthogonalize
from ._pseudo import pseudo_logdet
from ._result import LogDet

__all__ = [
    "Design",
    "LogDet",
    "LogDetGradient",
    "logdet",
    "loggdet",
    "loggdet_gradient",
    "logpdet",
    "ortho_complement",
    "orthogonalize",
    "pseudo_logdet",
]
