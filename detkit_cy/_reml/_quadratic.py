"""The quadratic model of the likelihood: its Hessian, and its maximum in a box."""

import numpy as np
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._linalg import unit_diagonal

from ._point import Derivatives, Point

# The matrices here have a row for each parameter, too few for NumPy to start its threads.

# These shares of the Hessian's diagonal and of the gradient keep a singular model solvable.
_HESSIAN_JITTER, _GRADIENT_JITTER = 1e-11, 1e-9
# The Hessian keeps this share of the information, whatever the secant correction says.
_FLOOR = 0.02
# This share of its diagonal is added to the information, so that it can serve as a metric.
_METRIC_JITTER = 1e-8
# The parameters can scale Σ if their derivatives reproduce it with an R² of at least this.
_SCALABLE = 0.99


class Hessian:
    """Minus the Hessian, as the average information plus a secant correction.

    The information alone converges slowly for a misspecified model, and it vanishes where the true
    curvature does not, as for a standard deviation near 0.
    """

    def __init__(self, size: int) -> None:
        self._correction = np.zeros((size, size))

    def at(self, derivatives: Derivatives, scales: Array) -> Array:
        """Return the estimate, made positive semidefinite."""
        if not self._correction.any():
            return derivatives.information
        C, scale = unit_diagonal(_metric(derivatives, scales))
        H = ((1 - _FLOOR) * derivatives.information + self._correction) / scale / scale[:, None]
        try:
            values, vectors = scipy.linalg.eigh(H, C, driver="gv")
        except ValueError:  # an overflow, or an information that rounding has made indefinite
            return derivatives.information
        root = scale[:, None] * (C @ vectors) * np.sqrt(np.maximum(values, 0))
        return np.asarray(_FLOOR * derivatives.information + root @ root.T)

    def secant_update(self, old: Point, new: Point, scales: Array) -> None:
        """Meet the secant condition by the least symmetric change, in the information's metric."""
        step = new.theta - old.theta
        weighted = _metric(new.derivatives, scales) @ step
        if (length := weighted @ step) > 0:
            error, dual = _unexplained(old, new) - self._correction @ step, weighted / length
            half = np.outer(error - (error @ step) * dual / 2, dual)
            self._correction += half + half.T


def _metric(derivatives: Derivatives, scales: Array) -> Array:
    """The information, made positive definite.

    In this metric, an update across a ridge leaves the weak curvature along it alone.
    """
    jitter = _METRIC_JITTER * derivatives.information.diagonal() + scales**-2
    return np.asarray(derivatives.information + np.diag(jitter))


def _unexplained(old: Point, new: Point) -> Array:
    """The fall of the gradient over a step, less what the information accounts for."""
    modelled = (
        (old.derivatives.information + new.derivatives.information) @ (new.theta - old.theta) / 2
    )
    return np.asarray(old.derivatives.gradient - new.derivatives.gradient - modelled)


def best_step(gradient: Array, H: Array, low: Array, high: Array) -> tuple[Array, float]:
    """Return the s in [low, high] that maximizes gᵀs - ½ sᵀHs, and that gain, by active sets.

    The box is finite and holds 0. A step that reaches a side equals it exactly.
    """
    width = np.where(high > low, high - low, 1)
    jitter = _HESSIAN_JITTER * H.diagonal() + _GRADIENT_JITTER * abs(gradient) / width
    C, scale = unit_diagonal(H + np.diag(np.where(jitter > 0, jitter, 1e-200)))
    step, free = np.zeros_like(gradient), high > low
    for _ in range(10 * len(step) + 10):
        move = np.zeros_like(step)
        residual = gradient / scale - C @ (step * scale)
        move[free] = np.linalg.solve(C[np.ix_(free, free)], residual[free]) / scale[free]
        side = np.where(move > 0, high, low)
        room = np.divide(side - step, move, out=np.full_like(step, np.inf), where=move != 0)
        if room.min() < 1:
            j = room.argmin()
            step = np.clip(step + room[j] * move, low, high)
            step[j], free[j] = side[j], False
            continue
        step = np.clip(step + move, low, high)
        residual = gradient / scale - C @ (step * scale)
        inward = ~free & np.where(residual > 0, step < high, step > low)
        if not (strength := abs(residual) * inward).any():
            break
        free[strength.argmax()] = True
    return step, float(gradient @ step - step @ H @ step / 2)


def scaling_direction(point: Point) -> Array | None:
    """Return a direction d with Σⱼ dⱼ dΣ/dθⱼ = Σ, judged by products with M y, or None."""
    if (data_term := point.derivatives.data_term) is None:
        return point.derivatives.scaling
    C, scale = unit_diagonal(point.derivatives.information)
    direction: Array = np.linalg.lstsq(C, data_term / scale, rcond=1e-12)[0] / scale
    return direction if direction @ data_term >= _SCALABLE * point.quadratic_form / 2 else None
