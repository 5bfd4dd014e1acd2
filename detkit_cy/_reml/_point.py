"""The likelihood at one value of the parameters, as the search sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import log_density


class Solver(Protocol):
    """The part of a `Restriction` that a likelihood needs."""

    log_gdet: float

    def whiten(self, Y: Array, /) -> Array: ...

    def solve(self, Y: Array, /) -> Array: ...


@dataclass(frozen=True)
class Slope:
    """The gradient, and a positive semidefinite `information` that stands for minus the Hessian.

    `explained` is ½ yᵀM Σⱼ M y with Σⱼ = dΣ/dθⱼ, the part of the gradient that depends on the
    data. From it and the average information follows `scaling`, which a model can give instead:
    the direction d with Σⱼ dⱼ Σⱼ = Σ. It lets the search give Σ the right size in one step.
    """

    gradient: Array
    information: Array
    explained: Array | None = None
    scaling: Array | None = None


class Point:
    """The likelihood `value` at `theta`. Its `slope` costs more, and is found on demand.

    `freedom` is n - rank X. `squares` is yᵀMy, or None if the scale of Σ is profiled out. `state`
    is whatever else the model wants back, such as a factor.
    """

    def __init__(
        self,
        theta: Array,
        value: float,
        differentiate: Callable[[], Slope],
        freedom: int,
        squares: float | None = None,
        state: Any = None,
    ) -> None:
        if not math.isfinite(value):
            raise FloatingPointError("The likelihood overflows. Rescale y or the covariance.")
        self.theta, self.value, self.freedom, self.state = theta, float(value), freedom, state
        self.squares = float(freedom) if squares is None else squares
        self._differentiate: Callable[[], Slope] | None = differentiate
        self._slope: Slope | None = None
        self._has_state = state is not None

    @property
    def slope(self) -> Slope:
        if self._slope is None:
            assert self._differentiate is not None, "the point was released without its slope"
            slope = self._differentiate()
            if not (np.isfinite(slope.information).all() and np.isfinite(slope.gradient).all()):
                raise FloatingPointError("The derivatives of the likelihood are not finite.")
            self._slope, self._differentiate = slope, None
        return self._slope

    @property
    def knows_slope(self) -> bool:
        return self._slope is not None

    @property
    def is_whole(self) -> bool:
        """Whether a release takes nothing from it."""
        return self.knows_slope and not self._has_state

    @property
    def doubling(self) -> Array:
        """For each parameter, about the change that would double Σ, as the data see it."""
        return np.sqrt(self.squares / 2 / self.slope.information.diagonal())

    @property
    def scale(self) -> float:
        """The multiple of Σ that suits y best."""
        return self.squares / self.freedom

    @property
    def profiled(self) -> float:
        """The likelihood at that multiple of Σ."""
        if not self.scale:
            return self.value
        return self.value + self.freedom * (self.scale - 1 - math.log(self.scale)) / 2

    def release(self) -> None:
        """Let go of everything large."""
        self.state = self._differentiate = None

    def restore(self, twin: "Point") -> None:
        """Take back what was released, from a second evaluation at the same θ."""
        self.state, self._differentiate = twin.state, twin._differentiate


def restricted_point(
    theta: Array,
    restriction: Solver,
    y: Array,
    freedom: int,
    derivatives: Callable[[Array], tuple[Array, Array]],
    state: Any = None,
) -> Point:
    """Return the restricted likelihood of a column y, with the average information as curvature.

    Given M y, `derivatives` returns the columns Σⱼ M y and the traces tr M Σⱼ. The average
    information is ½ yᵀM Σᵢ M Σⱼ M y.
    """

    def differentiate() -> Slope:
        weights = restriction.solve(y)
        products, traces = derivatives(weights)
        explained = (weights * products).sum(axis=0) / 2
        information = dense.gram(restriction.whiten(products)) / 2
        return Slope(explained - traces / 2, information, explained)

    squares = float((restriction.whiten(y) ** 2).sum())
    value = log_density(freedom, restriction.log_gdet, squares)
    return Point(theta, value, differentiate, freedom, squares, state)
