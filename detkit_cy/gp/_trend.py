"""What depends on the trend's coefficients: their estimate, predictions, and a prior on them."""

from typing import Any

import numpy as np
import scipy.linalg

from detkit_cy._input import Array, as_reals, require_finite
from detkit_cy._kernels import dense
from detkit_cy._labels import Labelling, is_pandas
from detkit_cy._linalg import (
    Basis,
    Design,
    Restriction,
    log_density,
    spell_columns,
    squared_norms,
    unit_diagonal,
)
from detkit_cy._reml import nonestimable
from detkit_cy._warn import warn

from ._matrices import as_double, as_symmetric
from ._rows import EPS, Rows
from ._warnings import IdentifiabilityWarning


def coefficients(restriction: Restriction, rows: Rows, Y: Array) -> tuple[Array, Array]:
    """Return the generalized least-squares coefficients of X, and their covariance."""
    of_X = restriction.basis.coefficients
    C = of_X(of_X(restriction.trend_covariance()).T)
    C = rows.with_aliased(rows.with_aliased((C + C.T) / 2), 1)
    return rows.with_aliased(of_X(restriction.trend(Y))), C


class NewPoints:
    """Points to predict at, given by their covariance with the data and their rows of X."""

    def __init__(self, restriction: Restriction, rows: Rows, cross_cov: Any, X_new: Any) -> None:
        cross = np.atleast_2d(as_reals(cross_cov, "cross_cov"))
        if cross.shape[1:] != (rows.n,):
            raise ValueError(
                f"cross_cov has shape {np.shape(cross_cov)}. Pass shape (m, {rows.n}): a row for "
                "each new point, and a column for each observation."
            )
        rows.match(cross_cov, "cross_cov", -1)
        self._restriction, self._cross, self._points = restriction, cross, Labelling()
        if np.ndim(cross_cov) > 1:
            self._points.record(cross_cov, "cross_cov")
        self._F = self._trend_rows(rows, X_new)

    def mean(self, Y: Array) -> Array:
        """Return k M Y + x β."""
        process = dense.matmul(self._cross, self._restriction.solve(Y))
        return process + dense.matmul(self._F, self._restriction.trend(Y))

    def variance(self, new_var: Any) -> Array:
        """Return the variances of the errors, or their covariance if `new_var` is a matrix."""
        m, prior = len(self._cross), as_double(new_var, "new_var")
        require_finite(prior, "new_var")
        if prior.shape not in ((), (m,), (m, m)):
            raise ValueError(
                f"new_var has shape {prior.shape}, but cross_cov has {m} new points. Pass a "
                f"number, their {m} variances, or their covariance matrix."
            )
        self._points.record(new_var, "new_var")
        restriction, F = self._restriction, self._F
        white, coupling = restriction.whiten(self._cross.T), restriction.trend(self._cross.T)
        spread = dense.matmul(restriction.trend_covariance(), F.T)
        explained = squared_norms(white)
        own = prior.diagonal() if prior.ndim == 2 else prior
        variance = own - explained + (F.T * (spread - 2 * coupling)).sum(axis=0)
        size = abs(own) + explained + (abs(F.T) * (abs(spread) + abs(coupling))).sum(axis=0)
        if (wrong := np.flatnonzero(variance < -1e-6 * size)).size:
            warn(
                f"The variance at new point {wrong[0]} came out as {variance[wrong[0]]:.3g}, and "
                "was set to 0. Check that cov, cross_cov and new_var come from one kernel, with "
                "the same scale. If they do, cov is nearly singular: add a noise term.",
                scipy.linalg.LinAlgWarning,
            )
        variance = np.maximum(variance, 0)
        if prior.ndim < 2:
            return np.asarray(variance)
        half = dense.matmul(F, spread / 2 - coupling)
        covariance: Array = as_symmetric(prior, "new_var") - dense.gram(white) + (half + half.T)
        np.fill_diagonal(covariance, variance)
        return covariance

    def _trend_rows(self, rows: Rows, X_new: Any) -> Array:
        design = rows.design
        m, p = len(self._cross), design.shape[1]
        X = np.empty((m, 0)) if X_new is None else as_reals(X_new, "X_new")
        if X.ndim == 2 or (X.ndim == 1 and p == 1):
            self._points.record(X_new, "X_new")
        if X.ndim < 2 and X.size == m * p and 1 in (m, p):
            X = X.reshape(m, p)
        if X.shape != (m, p):
            raise ValueError(
                f"X_new has shape {X.shape}. Pass shape ({m}, {p}): a row for each row of "
                "cross_cov, and the columns of X."
            )
        if design.names and is_pandas(X_new) and (X_new.ndim == 2 or p > 1):
            names = tuple(map(str, X_new.axes[-1]))
            if names != design.names:
                raise ValueError(
                    f"X_new has the columns {list(names)} but X has {list(design.names)}. "
                    "Select them in the same order, with X_new[X.columns]."
                )
        return trend_coordinates(design, self._restriction.basis, X)


def trend_coordinates(design: Design, basis: Basis, X: Array) -> Array:
    """Return new rows of the design as rows of the basis. Warn of any that leave its span."""
    aliased = list(design.aliased)
    if aliased and (wrong := np.flatnonzero(nonestimable(design, X).any(axis=1))).size:
        warn(
            f"Rows {wrong[:10].tolist()} of X_new break the dependence among the columns "
            f"of X, so the data do not determine their trend. It takes the coefficient of "
            f"{spell_columns(design, aliased)} as 0.",
            IdentifiabilityWarning,
        )
    return basis.coordinates(np.delete(X, aliased, axis=1))


def log_evidence(restriction: Restriction, rows: Rows, Y: Array, b: Any, B: Any) -> Array:
    """Return log N(Y; X b, Σ + X B Xᵀ), as the restricted likelihood times N(β̂; b, B + cov β̂)."""
    basis, p = restriction.basis, rows.design.shape[1]
    b = as_reals(b, "prior_mean")
    if b.shape not in ((), (p,)):
        raise ValueError(
            f"prior_mean has shape {b.shape}, but X has {p} columns. Pass one number, or {p}."
        )
    root = _prior_root(B, p)
    restricted = restriction.log_likelihood(Y)
    if not rows.rank:
        return restricted

    # X = F T, and in the singular vectors of T √B a vague prior cannot swamp a sharp one.
    T = basis.split(rows.design.matrix.astype(float))[0]
    U, spread, _ = scipy.linalg.svd(dense.matmul(T, root), full_matrices=False)
    L = dense.matmul(U, dense.matmul(restriction.trend_covariance(), U), adjoint_a=True)
    L[np.diag_indices_from(L)] += spread**2
    if dense.cholesky(L):
        raise np.linalg.LinAlgError(
            "cov + X prior_cov Xᵀ is not positive definite, as cov is positive on the complement "
            "of X alone. Widen the prior, or use log_likelihood."
        )
    shift = restriction.trend(Y) - (T * b).sum(axis=1, keepdims=True)
    white = dense.solve_lower(L, dense.matmul(U, shift, adjoint_a=True))
    log_det = 2 * (np.log(L.diagonal()).sum() - basis.log_det)
    return np.asarray(restricted + log_density(rows.rank, log_det, squared_norms(white)))


def _prior_root(prior_cov: Any, p: int) -> Array:
    """Return an R with R Rᵀ = B."""
    B = as_double(prior_cov, "prior_cov")
    require_finite(B, "prior_cov")
    if B.shape not in ((), (p,), (p, p)):
        raise ValueError(
            f"prior_cov has shape {B.shape}, but X has {p} columns. Pass a number, {p} variances, "
            "or a covariance matrix."
        )
    B = as_symmetric(B, "prior_cov") if B.ndim == 2 else np.eye(p) * B
    if not p:
        return B
    correlation, scale = unit_diagonal(B)
    values, vectors = scipy.linalg.eigh(correlation)
    if values[0] < -100 * p * EPS:
        raise np.linalg.LinAlgError(
            "prior_cov has a negative eigenvalue. Pass a positive semidefinite matrix."
        )
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
