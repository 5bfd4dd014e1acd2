"""What kriging asks of a method, exact or approximate: a likelihood, a covariance, a predictor."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from detkit_cy._input import Array
from detkit_cy._linalg import Restriction
from detkit_cy._reml import Point
from detkit_cy._spatial import Workers, as_function
from detkit_cy.gp import RestrictedNormal

from ._data import Data
from ._predictor import Predictor
from ._roles import Roles


class KernelLikelihood(ABC):
    """The restricted likelihood of `data` in the θ of `kernel`. It never changes once it is made.

    It is a sum over `size` observations. `theta` is the kernel's own, within `lower` and `upper`.
    """

    size: int
    # Whether an observation has the same neighbours in a sample as in the whole.
    keeps_neighbors: bool

    def __init__(self, kernel: Any, data: Data) -> None:
        self.data, self.size = data, len(data.y)
        self._set_kernel(kernel)

    @abstractmethod
    def at(self, theta: Array) -> Point:
        """Return the likelihood at θ."""

    @abstractmethod
    def surrogate(self) -> Self | None:
        """Return the sample that a search tries first, if there are enough points for one."""

    @abstractmethod
    def selection_sample(self) -> Self:
        """Return the sample on which kernels are compared. With few points, that is all of them."""

    @abstractmethod
    def factorization(self, kernel: Any, point: Point) -> tuple[Any, Restriction]:
        """Return the covariance of `kernel`, whose θ is the point's, and its restriction."""

    def with_kernel(self, kernel: Any) -> Self:
        """Return the likelihood of another kernel, with the same observations and neighbours."""
        other = copy.copy(self)
        other._set_kernel(kernel)
        return other

    def adapted(self, kernel: Any) -> Self | None:
        """Return the likelihood of `kernel` with neighbours that suit it, unless these do."""
        return None

    def settled(self, search: Callable[["KernelLikelihood"], Array]) -> Self:
        """Return the likelihood with neighbours that suit the θ that a rough `search` finds."""
        return self

    def _set_kernel(self, kernel: Any) -> None:
        self.kernel, self.roles, self._function = kernel, Roles(kernel), as_function(kernel)
        self.lower, self.upper = np.reshape(kernel.bounds, (-1, 2)).T
        self.theta = np.clip(kernel.theta, self.lower, self.upper)


class Method(ABC):
    """A way to get from a kernel to the distribution of the data, and to predictions."""

    @abstractmethod
    def likelihood(self, kernel: Any, data: Data, workers: Workers) -> KernelLikelihood:
        """Return the function to maximize. Raise MemoryError if a search would run out."""

    @abstractmethod
    def covariance(self, kernel: Any, data: Data, workers: Workers) -> Any:
        """Return the covariance of the observations. Raise MemoryError if its factor would."""

    @abstractmethod
    def predictor(
        self, kernel: Any, points: Array, y: Array, normal: RestrictedNormal, alpha: Array
    ) -> Predictor:
        """Return the predictor from y at `points`, whose distribution is `normal`."""
