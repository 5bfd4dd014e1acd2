"""The parameters that a search may visit, one at a time."""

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

    Only the latest point keeps its state, which may hold n-by-n matrices. `refusal` is the last
    exception by which the model turned a point down, and `refused` is that point's θ.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.lower, self.upper = model, model.lower, model.upper
        self.movable: list[int] = np.flatnonzero(self.lower < self.upper).tolist()
        self.refusal: Exception | None = None
        self.refused = self.lower
        self._live: Point | None = None

    def moved(self, theta: Array, step: Array) -> Array:
        """Return theta + step, exactly on any bound that it reaches."""
        moved = np.where(step <= self.lower - theta, self.lower, theta + step)
        return np.where(step >= self.upper - theta, self.upper, moved)

    def on_bound(self, theta: Array) -> Array:
        return np.asarray((theta == self.lower) | (theta == self.upper))

    def visit(self, theta: Array) -> Point | None:
        """Return the point nearest to theta within the bounds, or None if it is refused."""
        theta = np.clip(theta, self.lower, self.upper)
        if not np.isfinite(theta).all():
            return None
        self.release()
        self._live = self._attempt(theta, lambda: self.model.at(theta))
        return self._live

    def along(self, theta: Array, j: int, distance: float) -> Point | None:
        """Visit the point that differs from theta in one parameter."""
        return self.visit(self.moved(theta, distance * np.eye(len(theta))[j]))

    def has_derivatives(self, point: Point) -> bool:
        if point.knows_derivatives:
            return True
        self.restore(point)
        return self._attempt(point.theta, lambda: point.derivatives) is not None

    def release(self) -> None:
        if self._live is not None:
            self._live.release()
        self._live = None

    def restore(self, point: Point) -> None:
        """Give a point its state back. It was valid before, so no exception is a refusal."""
        if not (point is self._live or point.is_whole):
            self.release()
            with np.errstate(all="ignore"):
                point.restore(self.model.at(point.theta))
            self._live = point

    def _attempt(self, theta: Array, action: Callable[[], T]) -> T | None:
        try:
            with np.errstate(all="ignore"):
                return action()
        except self.model.domain_errors as error:
            traceback.clear_frames(error.__traceback__)  # their variables hold matrices
            self.refusal, self.refused = error, theta
            return None
