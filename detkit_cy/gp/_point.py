"""The restricted likelihood at one value of the parameters, as the search sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense

from ._rows import Rows
from ._trend import log_likelihood

# Given M y, return the columns Σⱼ M y and the traces tr M Σⱼ, where Σⱼ = dΣ/dθⱼ.
Derivatives = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Slope:
    """The gradient, and the average information ½ yᵀM Σᵢ M Σⱼ M y that stands for the curvature.

    `explained` is ½ yᵀM Σⱼ M y, the part of the gradient that depends on the data.
    """

    theta: Array
    gradient: Array
    information: Array
    explained: Array


class Point:
    """The likelihood `value` at `theta`. Its `slope` costs more, and is found on demand.

    `factor` is a Restriction, or anything else with its `log_gdet`, `whiten` and `solve`.
    """

    def __init__(
        self, theta: Array, cov: Any, factor: Any, rows: Rows, y: Array, derivatives: Derivatives
    ) -> None:
        self.theta, self.factor, self.cov = theta, factor, cov
        self._y, self._derivatives = y, derivatives
        white = factor.whiten(y)
        self.squares, self.freedom = float((white**2).sum()), rows.n - rows.rank
        self.value = float(log_likelihood(rows, factor.log_gdet, white)[0])
        if not np.isfinite(self.value):
            raise FloatingPointError("The likelihood overflows. Rescale y or the covariance.")

    @cached_property
    def slope(self) -> Slope:
        weights = self.factor.solve(self._y)
        products, traces = self._derivatives(weights)
        explained = (weights * products).sum(axis=0) / 2
        information = dense.gram(self.factor.whiten(products)) / 2
        if not (np.isfinite(information).all() and np.isfinite(traces).all()):
            raise FloatingPointError("The derivatives of the likelihood are not finite.")
        return Slope(self.theta, explained - traces / 2, information, explained)

    @property
    def doubling(self) -> Array:
        """For each parameter, about the change that would double Σ, as the data see it."""
        return np.sqrt(self.squares / 2 / self.slope.information.diagonal())
