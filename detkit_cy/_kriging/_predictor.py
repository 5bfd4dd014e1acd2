"""What a fitted model says of the surface at new points: the interface, and the exact answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._linalg import LARGEST_PIVOTED, ROUNDOFF, pivoted_cholesky
from detkit_cy._spatial import CovarianceFunction, Workers, as_function
from detkit_cy.gp import NewPoints, RestrictedNormal, factored

_BLOCK_ENTRIES = 1 << 22


class Query(NamedTuple):
    """New `points`, their rows of the `trend`, and whether their own `noise` is wanted."""

    points: Array
    trend: Array
    noise: bool
    workers: Workers


class Predictor(ABC):
    """The distribution of the trend plus the process, given `y` at the `training` points."""

    def __init__(self, kernel: Any, training: Array, y: Array, normal: RestrictedNormal) -> None:
        self._function = as_function(kernel)
        self._smooth = self._function.without_noise()
        self._training, self._y, self._normal = training, y[:, None], normal

    @abstractmethod
    def mean(self, query: Query) -> Array:
        """Return the means."""

    @abstractmethod
    def marginal(self, query: Query) -> tuple[Array, Array]:
        """Return the means and the variances."""

    @abstractmethod
    def joint(self, query: Query) -> tuple[Array, Array]:
        """Return the means and their covariance."""

    @abstractmethod
    def draw(self, query: Query, count: int, random: Any) -> Array:
        """Return `count` columns from the joint distribution."""

    def warn_if_inaccurate(self, workers: Workers) -> None:  # noqa: B027
        """Warn if predictions among the data are far less accurate than exact ones."""


class ExactPredictor(Predictor):
    """Conditions on all the observations."""

    def mean(self, query: Query) -> Array:
        return self._in_runs(query, lambda run: self._new(query, run).mean(self._y))[:, 0]

    def marginal(self, query: Query) -> tuple[Array, Array]:
        def both(run: slice) -> Array:
            new, prior = self._new(query, run), self._prior(query).variances(query.points[run])
            return np.column_stack([new.mean(self._y), new.variance(prior)])

        mean, variance = self._in_runs(query, both).T.copy()
        return mean, variance

    def joint(self, query: Query) -> tuple[Array, Array]:
        m = len(query.points)
        require_memory(
            8.0 * m * (4 * m + 3 * len(self._training)),
            f"The joint distribution of {m:,} new points",
            "Use return_std, or fit with neighbors=30, which draws samples in linear memory.",
        )
        new = self._new(query, slice(None))
        return new.mean(self._y)[:, 0], new.variance(self._prior(query).matrix(query.points))

    def draw(self, query: Query, count: int, random: Any) -> Array:
        if (m := len(query.points)) > LARGEST_PIVOTED:
            raise ValueError(
                f"An exact model draws at most {LARGEST_PIVOTED:,} points jointly, not {m:,}. "
                "Fit with neighbors=30, which draws any number in linear time and memory."
            )
        mean, covariance = self.joint(query)
        rounding = m * ROUNDOFF * abs(self._prior(query).variances(query.points)).max()
        return mean[:, None] + normal_draws(covariance, count, random, rounding)

    def _prior(self, query: Query) -> CovarianceFunction:
        return self._function if query.noise else self._smooth

    def _new(self, query: Query, run: slice) -> NewPoints:
        cross = self._function.matrix(query.points[run], self._training)
        return NewPoints(*factored(self._normal), cross, query.trend[run])

    def _in_runs(self, query: Query, task: Callable[[slice], Array]) -> Array:
        step = max(1, _BLOCK_ENTRIES // len(self._training))
        return np.vstack(query.workers.alone().map(task, len(query.points), step, "Predicting"))


def normal_draws(covariance: Array, count: int, random: Any, rounding: float = 0.0) -> Array:
    """Return columns with mean 0 and a `covariance` that may be singular, up to `rounding`."""
    noise = random.standard_normal((len(covariance), count))
    if not covariance.diagonal().max(initial=0) > rounding:
        return np.zeros(noise.shape)
    L, order = pivoted_cholesky(covariance, rounding)
    return dense.matmul(L, noise[: L.shape[1]])[np.argsort(order)]
