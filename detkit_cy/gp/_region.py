"""The parameters that a search may visit."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from detkit_cy._input import Array

from ._point import Point

T = TypeVar("T")


class Region:
    """The points within the bounds at which `at` finds a valid covariance.

    `refusal` is the last reason that it gave for finding none. `reach` is the longest sensible
    step, where the parameters are known to be logarithms.
    """

    def __init__(
        self, at: Callable[[Array], Point], lower: Array, upper: Array, reach: float | None = None
    ) -> None:
        self.at, self.lower, self.upper, self.reach = at, lower, upper, reach
        self.movable: list[int] = np.flatnonzero(lower < upper).tolist()
        self.refusal: str | None = None

    def moved(self, theta: Array, step: Array) -> Array:
        """Return theta + step, exactly on any bound that it reaches."""
        moved = np.where(step <= self.lower - theta, self.lower, theta + step)
        return np.where(step >= self.upper - theta, self.upper, moved)

    def on_bound(self, theta: Array) -> Array:
        return np.asarray((theta == self.lower) | (theta == self.upper))

    def visit(self, theta: Array) -> Point | None:
        """Return the point nearest to theta within the bounds, or None if it is not valid."""
        theta = np.clip(theta, self.lower, self.upper)
        return self._attempt(lambda: self.at(theta)) if np.isfinite(theta).all() else None

    def along(self, theta: Array, j: int, distance: float) -> Point | None:
        """Visit the point that differs from theta in one parameter."""
        return self.visit(self.moved(theta, distance * np.eye(len(theta))[j]))

    def has_slope(self, point: Point) -> bool:
        return self._attempt(lambda: point.slope) is not None

    def _attempt(self, action: Callable[[], T]) -> T | None:
        try:
            with np.errstate(all="ignore"):
                return action()
        except (ValueError, ArithmeticError) as error:
            self.refusal = str(error)
            return None
