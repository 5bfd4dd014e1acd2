"""The feasible region: evaluate a model within its bounds, and catch its domain errors."""

import traceback
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from detkit_cy._input import Array

from ._model import Model
from ._point import Point

T = TypeVar("T")


class Region:
    """The points within a model's bounds at which it has a covariance.

    Only the latest point keeps its state, which may hold n-by-n matrices. `domain_error` is the
    last exception by which the model said that a θ is not feasible, and `infeasible` is that θ.
    `movable` lists the parameters that the bounds do not fix.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.lower, self.upper = model, model.lower, model.upper
        self.movable: list[int] = np.flatnonzero(self.lower < self.upper).tolist()
        self.domain_error: Exception | None = None
        self.infeasible = self.lower
        self._latest: Point | None = None

    def moved(self, theta: Array, step: Array) -> Array:
        """Return theta + step, exactly on any bound that it reaches."""
        moved = np.where(step <= self.lower - theta, self.lower, theta + step)
        return np.where(step >= self.upper - theta, self.upper, moved)

    def on_bound(self, theta: Array) -> Array:
        """Mask the parameters that equal one of their bounds."""
        return np.asarray((theta == self.lower) | (theta == self.upper))

    def visit(self, theta: Array) -> Point | None:
        """Return the point nearest to theta within the bounds, or None if it is not feasible."""
        theta = np.clip(theta, self.lower, self.upper)
        if not np.isfinite(theta).all():
            return None
        self.release()
        self._latest = self._attempt(theta, lambda: self.model.at(theta))
        return self._latest

    def along(self, theta: Array, j: int, distance: float) -> Point | None:
        """Visit the point that differs from theta in one parameter."""
        return self.visit(self.moved(theta, distance * np.eye(len(theta))[j]))

    def has_derivatives(self, point: Point) -> bool:
        """Compute the point's derivatives, and return False if that meets a domain error."""
        if point.knows_derivatives:
            return True
        self.restore(point)
        return self._attempt(point.theta, lambda: point.derivatives) is not None

    def release(self) -> None:
        """Free the state of the latest point."""
        if self._latest is not None:
            self._latest.release()
        self._latest = None

    def restore(self, point: Point) -> None:
        """Give a point its state back. It was feasible before, so any exception is raised."""
        if not (point is self._latest or point.needs_no_state):
            self.release()
            with np.errstate(all="ignore"):
                point.restore(self.model.at(point.theta))
            self._latest = point

    def _attempt(self, theta: Array, action: Callable[[], T]) -> T | None:
        try:
            with np.errstate(all="ignore"):
                return action()
        except self.model.domain_errors as error:
            traceback.clear_frames(error.__traceback__)  # their variables hold matrices
            self.domain_error, self.infeasible = error, theta
            return None
