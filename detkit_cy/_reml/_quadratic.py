"""The quadratic model of the likelihood: its curvature, and its maximum in a box."""

import numpy as np
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._linalg import unit_diagonal

from ._model import Model
from ._point import Derivatives, Point

# The matrices here have a row for each parameter, too few for NumPy to start its threads.

# Shares of the curvature and of the gradient that are added to keep a singular model solvable.
_CURVATURE_RIDGE, _GRADIENT_RIDGE = 1e-11, 1e-9
# The share of the information that no correction can take away.
_FLOOR = 0.02
# The share of its diagonal that is added to the information to make it a metric.
_NULL = 1e-8
# The share of a change in the size of Σ that parameters which can scale it must account for.
_SCALABLE = 0.99


class Curvature:
    """Minus the Hessian, as the average information plus a correction learnt from gradients.

    The information alone converges slowly for a misspecified model, and it vanishes where the true
    curvature does not, as for a standard deviation near 0.
    """

    def __init__(self, model: Model) -> None:
        self._correction = np.zeros((len(model.lower),) * 2)
        self._is_curved = model.has_curved_ridges

    def at(self, derivatives: Derivatives, size: Array) -> Array:
        """Return the estimate, made positive semidefinite."""
        if not self._correction.any():
            return derivatives.information
        C, scale = unit_diagonal(self._metric(derivatives, size))
        H = ((1 - _FLOOR) * derivatives.information + self._correction) / scale / scale[:, None]
        try:
            values, vectors = scipy.linalg.eigh(H, C, driver="gv")
        except ValueError:  # an overflow, or an information that rounding has made indefinite
            return derivatives.information
        root = scale[:, None] * (C @ vectors) * np.sqrt(np.maximum(values, 0))
        return np.asarray(_FLOOR * derivatives.information + root @ root.T)

    def learn(self, old: Point, new: Point, size: Array) -> None:
        """Make the least symmetric change that explains one step, in the information's metric."""
        step = new.theta - old.theta
        pull = self._metric(new.derivatives, size) @ step
        if (length := pull @ step) > 0:
            error, dual = _missed(old, new) - self._correction @ step, pull / length
            half = np.outer(error - (error @ step) * dual / 2, dual)
            self._correction += half + half.T

    def stiffen(self, derivatives: Derivatives, size: Array, step: Array, shortfall: float) -> None:
        """Add the curvature along a step that explains why it rose by that much too little."""
        pull = self._metric(derivatives, size) @ step
        dual = pull / (pull @ step)
        self._correction += 2 * shortfall * np.outer(dual, dual)

    def measure(self, point: Point, neighbours: dict[int, Point]) -> None:
        """Start afresh from a short step in each parameter."""
        columns = np.zeros_like(self._correction)
        for j, other in neighbours.items():
            columns[:, j] = _missed(point, other) / (other.theta[j] - point.theta[j])
        self._correction = (columns + columns.T) / 2

    def _metric(self, derivatives: Derivatives, size: Array) -> Array:
        """The information, made positive definite.

        It keeps what is learnt across a straight ridge apart from the ridge's own weak curvature.
        A curved ridge turns away from what was learnt, and is better served by the diagonal.
        """
        diagonal = derivatives.information.diagonal()
        whole = np.diag(diagonal) if self._is_curved else derivatives.information
        return np.asarray(whole + np.diag(_NULL * diagonal + size**-2))


def _missed(old: Point, new: Point) -> Array:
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
    ridge = _CURVATURE_RIDGE * H.diagonal() + _GRADIENT_RIDGE * abs(gradient) / width
    C, scale = unit_diagonal(H + np.diag(np.where(ridge > 0, ridge, 1e-200)))
    step, free = np.zeros_like(gradient), high > low
    for _ in range(10 * len(step) + 10):
        move = np.zeros_like(step)
        pull = gradient / scale - C @ (step * scale)
        move[free] = np.linalg.solve(C[np.ix_(free, free)], pull[free]) / scale[free]
        side = np.where(move > 0, high, low)
        room = np.divide(side - step, move, out=np.full_like(step, np.inf), where=move != 0)
        if room.min() < 1:
            j = room.argmin()
            step = np.clip(step + room[j] * move, low, high)
            step[j], free[j] = side[j], False
            continue
        step = np.clip(step + move, low, high)
        pull = gradient / scale - C @ (step * scale)
        inward = ~free & np.where(pull > 0, step < high, step > low)
        if not (strength := abs(pull) * inward).any():
            break
        free[strength.argmax()] = True
    return step, float(gradient @ step - step @ H @ step / 2)


def scaling(point: Point) -> Array | None:
    """Return the direction d of θ with Σⱼ dⱼ dΣ/dθⱼ = Σ, as the data see it, if there is one."""
    if (explained := point.derivatives.explained) is None:
        return point.derivatives.scaling
    C, scale = unit_diagonal(point.derivatives.information)
    direction: Array = np.linalg.lstsq(C, explained / scale, rcond=1e-12)[0] / scale
    return direction if direction @ explained >= _SCALABLE * point.quadratic_form / 2 else None
