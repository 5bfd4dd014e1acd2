"""What a fitted model says of the surface at new points, from a few observations for each."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._spatial import (
    Neighborhoods,
    Sites,
    Workers,
    local_order,
    ordered,
    simulate,
)
from detkit_cy.gp import RestrictedNormal, factored, trend_coordinates

from ._accuracy import check_points, check_sites
from ._predictor import Predictor, Query, normal_draws

# A prediction is made once and not at each step of a search, so it can have this many times the
# neighbours of the fit.
_PREDICTION_FACTOR = 2
# New points taken at a time, and columns of the kernel matrix.
_RUN, _COLUMNS = 1 << 15, 64


class Errors(NamedTuple):
    """Predictions, and their errors: a `local` variance, plus `loadings` times the error of β."""

    mean: Array
    local: Array
    loadings: Array


class LocalPredictor(Predictor):
    """Predicts the process from chosen residuals, around the trend that all the data give."""

    def __init__(
        self,
        kernel: Any,
        training: Array,
        y: Array,
        normal: RestrictedNormal,
        alpha: Array,
        neighbors: int,
    ) -> None:
        super().__init__(kernel, training, y, normal)
        self._alpha, self._neighbors = alpha, neighbors
        self._metric = self._function.metric(training.shape[1])

    def mean(self, query: Query) -> Array:
        return self._errors(query).mean

    def marginal(self, query: Query) -> tuple[Array, Array]:
        errors = self._errors(query)
        return errors.mean, self._variances(query, errors)

    def joint(self, query: Query) -> tuple[Array, Array]:
        """The covariance is E K Eᵀ, where a row of E takes a point less its prediction."""
        points, workers = query.points, query.workers
        m, near = len(points), self._near
        require_memory(
            24.0 * m * m,
            f"The covariance of {m:,} new points",
            "Use return_std, or sample_y, which takes memory linear in their number.",
        )
        index = np.empty((m, near.count + 1), np.intc)
        errors = self._errors(query, index)
        weights = near.conditionals(points, workers).regress(index, None, weights=True).weights
        members, places = np.unique(index, return_inverse=True)
        rows = np.repeat(np.arange(m), index.shape[1])
        E = scipy.sparse.csc_array((np.asarray(weights).ravel(), (rows, places.ravel())))
        where = np.vstack([near.table.points, points])[members]
        noise = near.noise_covariance(members)
        covariance = dense.matmul(dense.matmul(errors.loadings, self._trend[1]), errors.loadings.T)

        def add(run: slice) -> None:
            K, touched = self._smooth.matrix(where, where[run]), E[:, run].tocsr()
            K += noise[run].toarray().T
            rows = np.flatnonzero(np.diff(touched.indptr))
            covariance[rows] += touched[rows] @ (E @ K).T

        workers.alone().map(add, len(members), _COLUMNS, "Covariances")
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, self._variances(query, errors))
        return errors.mean, covariance

    def draw(self, query: Query, count: int, random: Any) -> Array:
        """Each point in maximin order is drawn given its sites and near earlier points."""
        m, workers = len(query.points), query.workers
        require_memory(
            32.0 * m * count, f"Drawing {count:,} samples of {m:,} points", "Draw fewer."
        )
        near, chosen = self._near, np.empty((m, self._near.count + 1), np.intc)
        errors, offset = self._errors(query, chosen), len(near.table.points)
        points, first, copies = np.unique(
            query.points, return_index=True, return_inverse=True, axis=0
        )
        pattern = ordered(points, self._neighbors, self._metric, workers)
        weights, innovations = np.empty(pattern.index.shape), np.empty(len(points))
        for start in range(0, len(points), _RUN):
            earlier = pattern.index[run := slice(start, start + _RUN)]
            own = earlier[:, -1]
            observed = chosen[first[own], :-1]
            observed = np.where(observed < offset, observed, offset + own[:, None])
            index = np.hstack([observed, offset + earlier])
            conditionals = near.conditionals(points, workers, stable=index)
            result = conditionals.regress(index, None, weights=True)
            weights[run] = np.asarray(result.weights)[:, near.count :]
            innovations[own] = np.maximum(result.variances, 0)
        del chosen
        draws = random.standard_normal((len(points), count))
        draws = simulate(pattern, weights, innovations, errors.local[first], draws)
        draws = draws[copies.ravel()] + errors.mean[:, None]
        draws += dense.matmul(errors.loadings, normal_draws(self._trend[1], count, random))
        if query.noise:
            draws += np.sqrt(self._noise(query))[:, None] * random.standard_normal(draws.shape)
        return np.asarray(draws)

    def warn_if_inaccurate(self, workers: Workers) -> None:
        check_sites(self._near, self._neighbors, workers)

    def _errors(self, query: Query, index: Array | None = None) -> Errors:
        """Predict, and write the neighbours of the points into `index`, if there is one."""
        points, trend, _, workers = query
        restriction, rows = factored(self._normal)
        F, order = trend_coordinates(rows.design, restriction.basis, trend), local_order(points)
        contrasts, variances = np.empty((len(F), F.shape[1] + 1)), np.empty(len(F))
        for run in np.split(order, range(_RUN, len(order), _RUN)):
            values = np.pad(F[run], [(0, 0), (0, 1)])
            chosen, result = self._near.regress(points[run], values, workers)
            contrasts[run], variances[run] = result.contrasts, result.variances
            if index is not None:
                offset = len(self._near.table.points)
                index[run] = np.where(chosen < offset, chosen, offset + run[:, None])
        check_points(self._near, points[order], self._neighbors, workers)
        mean = dense.matmul(F, self._trend[0])[:, 0] - contrasts[:, -1]
        return Errors(mean, np.maximum(variances, 0), contrasts[:, :-1])

    def _variances(self, query: Query, errors: Errors) -> Array:
        of_trend = (dense.matmul(errors.loadings, self._trend[1]) * errors.loadings).sum(axis=1)
        return np.asarray(errors.local + np.maximum(of_trend, 0) + self._noise(query))

    def _noise(self, query: Query) -> Array:
        return self._function.noise(query.points) if query.noise else np.zeros(len(query.points))

    @cached_property
    def _trend(self) -> tuple[Array, Array]:
        """The coefficients of the trend's basis, and their covariance."""
        restriction = factored(self._normal)[0]
        return restriction.trend(self._y), restriction.trend_covariance()

    @cached_property
    def _near(self) -> Neighborhoods:
        """The values of its sites are the trend's basis, and then the residual."""
        F = factored(self._normal)[0].basis.columns
        Z = np.hstack([F, self._y - dense.matmul(F, self._trend[0])])
        noise = self._function.noise(self._training) + self._alpha
        count = _PREDICTION_FACTOR * self._neighbors
        return Neighborhoods(self._smooth, Sites(self._training, noise, Z), self._metric, count)
