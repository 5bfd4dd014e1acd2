"""Vecchia's approximation to the restricted likelihood of a kernel."""

import copy
import math
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import ALARM, ROUNDOFF, Basis, Design, log_density, norm
from detkit_cy._reml import Derivatives, Point, maximize
from detkit_cy._spatial import Conditionals, Workers, as_function, ordered

from ._data import Data
from ._starts import KernelModel

# A stand-in has this share of the terms, but no fewer than this, and at most half.
_SHARE, _FEWEST_TERMS = 1 / 8, 400
# It has these first terms of the order, which hold the level of the field, and the rest at random.
# More of the first would favour long ranges over what the whole likelihood prefers.
_FIRST_TERMS = 8
# The units of the axes are settled on at most this many terms, to this gain in log-likelihood.
_SETTLING_TERMS, _SETTLING_GAIN = 20_000, 1e-2
# Neighbours are found anew, at most this often, while those units change by this factor.
_MOST_ROUNDS, _SAME_UNITS = 4, 1.25
# An axis along which the points spread this little, beside the widest, selects no neighbours.
_FLAT = 1e-3


class VecchiaModel(KernelModel):
    """A sum of one term for each point, given its neighbours. Its points have no state.

    The neighbours are the nearest under `scales`, whatever θ is, so the likelihood is smooth.
    A stand-in sums a sample of the terms, each with the neighbours that it has in the whole.
    """

    nests = True

    def __init__(
        self, kernel: Any, data: Data, restarts: Array, workers: Workers, neighbors: int
    ) -> None:
        super().__init__(kernel, data.points, data.y, data.alpha, restarts)
        self._function, self._workers = as_function(kernel), workers
        self._data, self._neighbors = data, neighbors
        self.scales = self._function.scales(data.points.shape[1])
        self.pattern = ordered(data.points, neighbors, self.scales, workers)
        self._index, self._sequence = self.pattern
        self._set_trend(data.design)

    def at(self, theta: Array) -> Point:
        field = Conditionals(self._function.at(theta), self.points, self.alpha, self._workers)
        contrasts, variances, conditions, _ = field.factor(self._index, self._Z)
        if not norm(conditions) * ROUNDOFF < ALARM:
            raise np.linalg.LinAlgError("The kernel matrix is singular to working precision.")
        R = dense.householder_qr(contrasts / np.sqrt(variances)[:, None], 0, 0)[1]
        pivots, residual_df = abs(R.diagonal()), len(variances) - len(R) + 1
        log_gdet = np.log(variances).sum() + 2 * (np.log(pivots[:-1]).sum() + self._log_det)
        quadratic_form = float(pivots[-1] ** 2)

        def differentiate() -> Derivatives:
            R[-1, -1] = 1  # so that the last column of Z R⁻¹ is the residual itself
            Z = dense.solve_lower(R.T, self._Z.T).T
            gradient, information = field.score(self._index, Z)
            information *= quadratic_form / residual_df  # Fisher's takes Σ to have the size of y
            along_levels = information[self.roles.level].sum(axis=0)
            return Derivatives(gradient, information, along_levels if self.roles.scalable else None)

        value = log_density(residual_df, log_gdet, quadratic_form)
        return Point(theta, value, differentiate, residual_df, quadratic_form)

    def sample(self) -> Array | None:
        n = len(self._index)
        size = max(int(_SHARE * n), _FEWEST_TERMS)
        if 2 * size > n:
            return None
        rng = np.random.default_rng(0)
        later = rng.choice(n - _FIRST_TERMS, size - _FIRST_TERMS, replace=False)
        return np.append(np.arange(_FIRST_TERMS), _FIRST_TERMS + np.sort(later))

    def take(self, rows: Array) -> "VecchiaModel | None":
        """Return the sum of the terms at these rising places in the order."""
        if 2 * self._trend.shape[1] > len(rows):
            return None
        model, chosen = self._unsearched(), self._sequence[rows]
        model._index, model._sequence = self._index[np.sort(chosen)], chosen.argsort().argsort()
        if aliased := Design(self._trend[model._index[:, -1]]).aliased:
            model._set_trend(Design(np.delete(self._trend, aliased, axis=1)))
        return model

    def rescaled(self, max_iter: int) -> "VecchiaModel | None":
        """Return the model at a rough fit, or None if its neighbours would be about the same."""
        if self.scales is None or not len(self.lower) or self._neighbors >= len(self.y) - 1:
            return None
        rough: VecchiaModel = self._unsearched()
        while len(rough._index) > _SETTLING_TERMS:
            if not isinstance(smaller := rough.surrogate(), VecchiaModel):
                break
            rough = smaller
        theta = maximize(rough, _SETTLING_GAIN, max_iter, self._workers.progress).point.theta
        scales = self._function.at(theta).scales(len(self.scales))
        if scales is None or _are_alike(self.scales, scales, self.points.std(axis=0)):
            return None
        kernel = self.kernel.clone_with_theta(theta)
        return VecchiaModel(kernel, self._data, self.restarts, self._workers, self._neighbors)

    def _unsearched(self) -> "VecchiaModel":
        """Return a twin that shares the arrays, and nothing that a search has found."""
        twin = copy.copy(self)
        for cached in "_subsample", "_grid":
            vars(twin).pop(cached, None)
        return twin

    def _set_trend(self, design: Design) -> None:
        basis = Basis(design, np.dtype(float))
        self._trend, self._log_det = design.independent, basis.log_det
        self._Z = np.ascontiguousarray(np.hstack([basis.columns, self.y]))


def settled_model(model: VecchiaModel, max_iter: int) -> VecchiaModel:
    """Return a model whose neighbours suit the lengths that a fit will find, one for each axis."""
    for _ in range(_MOST_ROUNDS):
        if (better := model.rescaled(max_iter)) is None:
            break
        model = better
    return model


def _are_alike(old: Array, new: Array, spreads: Array) -> bool:
    widths = np.array([old, new]) * spreads
    if not widths.any():
        return True
    old, new = np.log(np.maximum(widths / widths.max(axis=1, keepdims=True), _FLAT))
    return bool(np.ptp(new - old) < math.log(_SAME_UNITS))
