"""What the package asks of a covariance function."""

from abc import ABC, abstractmethod

from detkit_cy._input import Array
from detkit_cy._kernels.spatial.functions import SumOfProducts


class CovarianceFunction(ABC):
    """A kernel at fixed hyperparameters. θ holds the free ones: logarithms, and angles.

    As in scikit-learn, white noise belongs to an observation and not to its place: it is on the
    diagonal of ``matrix(points)``, and nowhere in ``matrix(points, others)``.
    """

    is_compiled: bool

    @abstractmethod
    def at(self, theta: Array) -> "CovarianceFunction":
        """Return the same kernel with other values of its free hyperparameters."""

    @abstractmethod
    def without_noise(self) -> "CovarianceFunction":
        """Return the kernel less its white noise. It has values, and no derivatives."""

    @abstractmethod
    def matrix(self, points: Array, others: Array | None = None) -> Array:
        """Return a new array with a row for each of `points`."""

    @abstractmethod
    def variances(self, points: Array) -> Array:
        """Return the diagonal of ``matrix(points)``."""

    @abstractmethod
    def paired(self, points: Array, others: Array) -> Array:
        """Return the diagonal of ``matrix(points, others)``."""

    @abstractmethod
    def noise(self, points: Array) -> Array:
        """Return the white part of `variances`."""

    @abstractmethod
    def contract(self, points: Array, M: Array, weights: Array) -> tuple[Array, Array]:
        """Return Σⱼ `weights` and tr M Σⱼ, for each Σⱼ = dΣ/dθⱼ along a last axis."""

    @abstractmethod
    def blocks(
        self, points: Array, index: Array, derivatives: bool
    ) -> tuple[SumOfProducts | Array, float]:
        """Return the `source` and the `noise` of the compiled block regressions."""

    @abstractmethod
    def select(self, points: Array, alpha: Array, candidates: Array, out: Array) -> None:
        """Write into each row of `out` the candidates that tell most of the row's last point."""

    @abstractmethod
    def chain(self) -> Array:
        """Return the matrix that takes a row of the blocks' derivatives to one by θ."""

    @abstractmethod
    def metric(self, dimension: int) -> Array | None:
        """Return a matrix M, with entries up to 1, such that it is about isotropic in Mx.

        Return None if it is isotropic in x.
        """
