"""What a fitted model says of the surface at new points, from the observations nearest to each."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.spatial.blocks import substitute
from detkit_cy._limits import require_memory
from detkit_cy._spatial import Conditionals, NeighborSearch, Workers, ordered
from detkit_cy.gp import RestrictedNormal, factored, trend_coordinates

from ._predictor import Predictor, Query, normal_draws

# A prediction is made once and not at each step of a search, so it can have this many times the
# neighbours of the fit.
_PREDICTION_FACTOR = 2
# New points taken at a time, and columns of the kernel matrix.
_RUN, _COLUMNS = 1 << 17, 64
# The least noise in a simulation, as a share of the variance. Without any, close points under a
# smooth kernel get weights that are mere rounding, and each draw amplifies those before it.
_NUGGET = 1e-12


class Sites(NamedTuple):
    """Distinct places. Z has the trend's basis and the residual, averaged over repeats."""

    points: Array
    noise: Array
    Z: Array
    search: NeighborSearch


class Errors(NamedTuple):
    """Predictions, and their errors: a `local` variance, plus `gaps` times the error of β."""

    mean: Array
    local: Array
    gaps: Array


class LocalPredictor(Predictor):
    """Predicts the process from nearby residuals, around the trend that all the data give."""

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
        m, sites = len(points), self._sites
        require_memory(
            24.0 * m * m,
            f"The covariance of {m:,} new points",
            "Use return_std, or sample_y, which takes memory linear in their number.",
        )
        errors, index = self._errors(query), self._nearest(points, workers)
        weights = self._conditionals(points, workers).regress(index, None, weights=True).weights
        members, places = np.unique(index, return_inverse=True)
        rows = np.repeat(np.arange(m), index.shape[1])
        E = scipy.sparse.csc_array((np.asarray(weights).ravel(), (rows, places.ravel())))
        where = np.vstack([sites.points, points])[members]
        noise = np.append(sites.noise, np.zeros(m))[members]
        covariance = dense.matmul(dense.matmul(errors.gaps, self._trend[1]), errors.gaps.T)

        def add(run: slice) -> None:
            K, touched = self._smooth.matrix(where, where[run]), E[:, run].tocsr()
            K[run] += np.diag(noise[run])
            rows = np.flatnonzero(np.diff(touched.indptr))
            covariance[rows] += touched[rows] @ (E @ K).T

        workers.alone().map(add, len(members), _COLUMNS, "Covariances")
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, self._variances(query, errors))
        return errors.mean, covariance

    def draw(self, query: Query, count: int, random: Any) -> Array:
        """Each point in maximin order is drawn given near observations and near earlier points."""
        m, workers = len(query.points), query.workers
        require_memory(
            32.0 * m * count, f"Drawing {count:,} samples of {m:,} points", "Draw fewer."
        )
        errors = self._errors(query)
        points, copies = np.unique(query.points, axis=0, return_inverse=True)
        earlier, sequence = ordered(points, self._neighbors, self._metric, workers)
        conditionals = self._conditionals(points, workers, _NUGGET)
        weights, draws = np.empty(earlier.shape), random.standard_normal((len(points), count))
        for start in range(0, len(points), _RUN):
            run, own = slice(start, start + _RUN), earlier[start : start + _RUN, -1]
            observed = self._nearest(points[own], workers)[:, :-1]
            index = np.hstack([observed, earlier[run] + len(self._sites.points)])
            result = conditionals.regress(index, None, weights=True)
            weights[run] = np.asarray(result.weights)[:, observed.shape[1] :]
            draws[own] *= np.sqrt(np.maximum(result.variances, 0))[:, None]
        substitute(earlier, weights, sequence, draws, False)
        draws = draws[copies.ravel()] + errors.mean[:, None]
        draws += dense.matmul(errors.gaps, normal_draws(self._trend[1], count, random))
        if query.noise:
            draws += np.sqrt(self._noise(query))[:, None] * random.standard_normal(draws.shape)
        return np.asarray(draws)

    def _errors(self, query: Query) -> Errors:
        points, trend, _, workers = query
        restriction, rows = factored(self._normal)
        F, parts = trend_coordinates(rows.design, restriction.basis, trend), []
        for run in (slice(start, start + _RUN) for start in range(0, len(points), _RUN)):
            Z = np.vstack([self._sites.Z, np.pad(F[run], [(0, 0), (0, 1)])])
            index = self._nearest(points[run], workers)
            parts.append(self._conditionals(points[run], workers).regress(index, Z)[:2])
        contrasts, variances = (np.concatenate(each) for each in zip(*parts, strict=True))
        mean = dense.matmul(F, self._trend[0])[:, 0] - contrasts[:, -1]
        return Errors(mean, np.maximum(variances, 0), contrasts[:, :-1])

    def _variances(self, query: Query, errors: Errors) -> Array:
        of_trend = (dense.matmul(errors.gaps, self._trend[1]) * errors.gaps).sum(axis=1)
        return np.asarray(errors.local + np.maximum(of_trend, 0) + self._noise(query))

    def _noise(self, query: Query) -> Array:
        return self._function.noise(query.points) if query.noise else np.zeros(len(query.points))

    def _nearest(self, points: Array, workers: Workers) -> Array:
        """Return an index of the new points, which `_conditionals` numbers after the sites."""
        n = len(self._sites.points)
        own = np.arange(n, n + len(points), dtype=np.intc)
        index = np.repeat(own[:, None], min(_PREDICTION_FACTOR * self._neighbors, n) + 1, axis=1)
        self._sites.search.find(points, index[:, :-1], workers)
        return index

    def _conditionals(self, points: Array, workers: Workers, nugget: float = 0.0) -> Conditionals:
        """Return the sites and then the new points, with `nugget` as the least share of noise."""
        where = np.vstack([self._sites.points, points])
        noise = np.append(self._sites.noise, np.zeros(len(points)))
        if nugget:
            noise = np.maximum(noise, nugget * self._smooth.variances(where))
        return Conditionals(self._smooth, where, noise, workers)

    @cached_property
    def _trend(self) -> tuple[Array, Array]:
        """The coefficients of the trend's basis, and their covariance."""
        restriction = factored(self._normal)[0]
        return restriction.trend(self._y), restriction.trend_covariance()

    @cached_property
    def _sites(self) -> Sites:
        """Merge repeats, which loses nothing: else one place could supply every neighbour."""
        F = factored(self._normal)[0].basis.columns
        order = np.lexsort(self._training.T)
        points = self._training[order]
        Z = np.hstack([F, self._y - dense.matmul(F, self._trend[0])])[order]
        noise = self._function.noise(points) + self._alpha[order]
        is_first = np.append(True, (points[1:] != points[:-1]).any(axis=1))
        starts, site = np.flatnonzero(is_first), is_first.cumsum() - 1
        least = np.minimum.reduceat(noise, starts)
        weights = np.divide(least[site], noise, np.ones(len(noise)), where=noise > 0)
        totals = np.add.reduceat(weights, starts)
        Z = np.add.reduceat(weights[:, None] * Z, starts) / totals[:, None]
        points = points[starts]
        return Sites(points, least / totals, Z, NeighborSearch(points, self._metric))
