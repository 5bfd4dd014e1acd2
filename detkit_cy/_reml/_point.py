"""The log-likelihood at one value of the parameters, with its score and information."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import log_density

# A difference in log-likelihood that does not matter: it is that of 0.05 standard errors.
NEGLIGIBLE = 1e-3


class Solver(Protocol):
    """The part of a `Restriction` that a likelihood needs."""

    log_gdet: float

    def whiten(self, Y: Array, /) -> Array: ...

    def solve(self, Y: Array, /) -> Array: ...


@dataclass(frozen=True)
class Derivatives:
    """The score (`gradient`), and a positive semidefinite `information` for minus the Hessian.

    `data_term` is ½ yᵀM Σⱼ M y with Σⱼ = dΣ/dθⱼ, the part of the gradient that depends on the
    data. From it and the average information follows `scaling`, which a model can give instead:
    the direction d with Σⱼ dⱼ Σⱼ = Σ. With it the search can rescale Σ in one step.
    """

    gradient: Array
    information: Array
    data_term: Array | None = None
    scaling: Array | None = None


class Point:
    """The likelihood `value` at `theta`. Its `derivatives` cost more, and are found on demand.

    `residual_df` is n - rank X. `quadratic_form` is yᵀMy, or None if the scale of Σ is profiled
    out. `state` is whatever else the model wants back, such as a factor.
    """

    def __init__(
        self,
        theta: Array,
        value: float,
        differentiate: Callable[[], Derivatives],
        residual_df: int,
        quadratic_form: float | None = None,
        state: Any = None,
    ) -> None:
        if not math.isfinite(value):
            raise FloatingPointError("The likelihood overflows. Rescale y or the covariance.")
        self.theta, self.value = theta, float(value)
        self.residual_df, self.state = residual_df, state
        self.quadratic_form = float(residual_df) if quadratic_form is None else quadratic_form
        self._differentiate: Callable[[], Derivatives] | None = differentiate
        self._derivatives: Derivatives | None = None
        self._has_state = state is not None

    @property
    def derivatives(self) -> Derivatives:
        if self._derivatives is None:
            assert self._differentiate is not None, "the point was released without its derivatives"
            derivatives = self._differentiate()
            if not (
                np.isfinite(derivatives.information).all()
                and np.isfinite(derivatives.gradient).all()
            ):
                raise FloatingPointError("The derivatives of the likelihood are not finite.")
            self._derivatives, self._differentiate = derivatives, None
        return self._derivatives

    @property
    def knows_derivatives(self) -> bool:
        return self._derivatives is not None

    @property
    def needs_no_state(self) -> bool:
        """Whether `release` would take nothing from it, so that it never needs `restore`."""
        return self.knows_derivatives and not self._has_state

    @property
    def doubling_step(self) -> Array:
        """For each parameter, about the change that would double Σ, judged by the information."""
        return np.sqrt(self.quadratic_form / 2 / self.derivatives.information.diagonal())

    @property
    def scale(self) -> float:
        """The multiple of Σ that maximizes the likelihood, yᵀMy / (n - rank X)."""
        return self.quadratic_form / self.residual_df

    @property
    def profiled(self) -> float:
        """The profile likelihood: that at the best multiple of Σ."""
        if not self.scale:
            return self.value
        return self.value + self.residual_df * (self.scale - 1 - math.log(self.scale)) / 2

    def release(self) -> None:
        """Drop the references to factors and other large arrays."""
        self.state = self._differentiate = None

    def restore(self, other: "Point") -> None:
        """Take back what was released, from a second evaluation at the same θ."""
        self.state, self._differentiate = other.state, other._differentiate


def restricted_point(
    theta: Array,
    restriction: Solver,
    y: Array,
    residual_df: int,
    derivatives: Callable[[Array], tuple[Array, Array]],
    state: Any = None,
) -> Point:
    """Return the restricted likelihood of a column y, with its average information.

    Given M y, `derivatives` returns the columns Σⱼ M y and the traces tr M Σⱼ. The average
    information is ½ yᵀM Σᵢ M Σⱼ M y.
    """

    def differentiate() -> Derivatives:
        weights = restriction.solve(y)
        products, traces = derivatives(weights)
        data_term = (weights * products).sum(axis=0) / 2
        information = dense.gram(restriction.whiten(products)) / 2
        return Derivatives(data_term - traces / 2, information, data_term)

    quadratic_form = float((restriction.whiten(y) ** 2).sum())
    value = log_density(residual_df, restriction.log_gdet, quadratic_form)
    return Point(theta, value, differentiate, residual_df, quadratic_form, state)
