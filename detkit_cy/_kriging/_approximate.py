"""Kriging by Vecchia's approximation, in time and memory linear in n."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import ALARM, ROUNDOFF, Basis, Design, Restriction, log_density, norm
from detkit_cy._reml import Derivatives, Point
from detkit_cy._spatial import Conditionals, Workers, as_function, metrics_agree, ordered
from detkit_cy.covariance import Vecchia, restrict, with_pattern
from detkit_cy.gp import RestrictedNormal

from ._data import Data
from ._local import LocalPredictor
from ._method import KernelLikelihood, Method
from ._predictor import Predictor

# A surrogate has this share of the terms, at random, but no fewer than this, and at most half.
_SHARE, _FEWEST_TERMS = 1 / 8, 400
# Kernels are compared on this multiple of √n terms. This share of them are the first of the order,
# which alone show the long ranges that fill gaps.
_SELECTION_TERMS, _COARSE_SHARE = 30, 0.25
# The metric is estimated on at most this many terms, and at most this often.
_SETTLING_TERMS, _MOST_ROUNDS = 20_000, 4


class Approximate(Method):
    """Conditions each observation on `neighbors` others."""

    def __init__(self, neighbors: int) -> None:
        self._neighbors = neighbors

    def likelihood(self, kernel: Any, data: Data, workers: Workers) -> KernelLikelihood:
        return VecchiaLikelihood(kernel, data, self._neighbors, workers)

    def covariance(self, kernel: Any, data: Data, workers: Workers) -> Vecchia:
        points, _, alpha, _ = data
        return Vecchia(points, kernel, self._neighbors, alpha=alpha, n_jobs=workers.n_jobs)

    def predictor(
        self, kernel: Any, points: Array, y: Array, normal: RestrictedNormal, alpha: Array
    ) -> Predictor:
        return LocalPredictor(kernel, points, y, normal, alpha, self._neighbors)


class VecchiaLikelihood(KernelLikelihood):
    """A sum of one term for each point, given its neighbours. Its points have no state.

    The neighbours are the nearest in one metric, whatever θ is, so the likelihood is smooth.
    A sample sums some of the terms, each with the neighbours that it has in the whole.
    """

    keeps_neighbors = True

    def __init__(self, kernel: Any, data: Data, neighbors: int, workers: Workers) -> None:
        super().__init__(kernel, data)
        self._neighbors, self._workers = neighbors, workers
        self._metric = self._function.metric(data.points.shape[1])
        self._pattern = ordered(data.points, neighbors, self._metric, workers)
        self._index, self._sequence = self._pattern
        self._set_trend(data.design)

    def at(self, theta: Array) -> Point:
        points, _, alpha, _ = self.data
        conditionals = Conditionals(self._function.at(theta), points, alpha, self._workers)
        contrasts, variances, conditions, _ = conditionals.factor(self._index, self._Z)
        if not norm(conditions) * ROUNDOFF < ALARM:
            raise np.linalg.LinAlgError("The kernel matrix is singular to working precision.")
        R = dense.householder_qr(contrasts / np.sqrt(variances)[:, None], 0, 0)[1]
        pivots, residual_df = abs(R.diagonal()), len(variances) - len(R) + 1
        log_gdet = np.log(variances).sum() + 2 * (np.log(pivots[:-1]).sum() + self._log_det)
        quadratic_form = float(pivots[-1] ** 2)

        def differentiate() -> Derivatives:
            R[-1, -1] = 1  # so that the last column of Z R⁻¹ is the residual itself
            Z = dense.solve_lower(R.T, self._Z.T).T
            gradient, information = conditionals.score(self._index, Z)
            information *= quadratic_form / residual_df  # Fisher's takes Σ to have the size of y
            explained = information[self.roles.variance].sum(axis=0)
            return Derivatives(gradient, information, explained if self.roles.scalable else None)

        value = log_density(residual_df, log_gdet, quadratic_form)
        return Point(theta, value, differentiate, residual_df, quadratic_form)

    def surrogate(self) -> "VecchiaLikelihood | None":
        size = max(int(_SHARE * self.size), _FEWEST_TERMS)
        return None if 2 * size > self.size else self._sample(size, 0)

    def selection_sample(self) -> "VecchiaLikelihood":
        size = int(_SELECTION_TERMS * math.sqrt(self.size))
        return self if size >= self.size else self._sample(size, int(_COARSE_SHARE * size)) or self

    def factorization(self, kernel: Any, point: Point) -> tuple[Vecchia, Restriction]:
        cov = Approximate(self._neighbors).covariance(kernel, self.data, self._workers)
        cov = with_pattern(cov, self._metric, self._pattern)
        return cov, restrict(cov, self.data.design, "The kernel matrix")

    def adapted(self, kernel: Any) -> "VecchiaLikelihood | None":
        points = self.data.points
        metric = as_function(kernel).metric(points.shape[1])
        if self._neighbors >= len(points) - 1 or metrics_agree(self._metric, metric, points):
            return None
        return VecchiaLikelihood(kernel, self.data, self._neighbors, self._workers)

    def settled(self, search: Callable[[KernelLikelihood], Array]) -> "VecchiaLikelihood":
        whole = self
        for _ in range(_MOST_ROUNDS if self._metric is not None and len(self.theta) else 0):
            part = whole
            while part.size > _SETTLING_TERMS and (smaller := part.surrogate()) is not None:
                part = smaller
            if (better := whole.adapted(self.kernel.clone_with_theta(search(part)))) is None:
                break
            whole = better
        return whole

    def _sample(self, size: int, first: int) -> "VecchiaLikelihood | None":
        """Return the sum of the `first` terms of the order, and of later ones at random."""
        if 2 * self._trend.shape[1] > size:
            return None
        later = np.random.default_rng(0).choice(self.size - first, size - first, replace=False)
        chosen = self._sequence[np.append(np.arange(first), first + np.sort(later))]
        part = copy.copy(self)
        part.size = size
        part._index, part._sequence = self._index[np.sort(chosen)], chosen.argsort().argsort()
        if aliased := Design(self._trend[part._index[:, -1]]).aliased:
            part._set_trend(Design(np.delete(self._trend, aliased, axis=1)))
        return part

    def _set_trend(self, design: Design) -> None:
        basis = Basis(design, np.dtype(float))
        self._trend, self._log_det = design.independent, basis.log_det
        self._Z = np.ascontiguousarray(np.hstack([basis.columns, self.data.y]))
