"""Finite differences of a covariance function, with steps that suit each parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from detkit_cy._input import Array

from ._matrices import multiply


@dataclass(frozen=True)
class Stencil:
    """A function at theta, and at two more values of one parameter that are `offsets` away."""

    offsets: tuple[float, float]
    values: tuple[Any, Any, Any]

    def derivative(self, transform: Callable[[Any], Any] = lambda value: value) -> Any:
        """Return the derivative of the function, or of a linear `transform` of it."""
        (a, b), (centre, first, second) = self.offsets, map(transform, self.values)
        if a == -b:
            return (first - second) / (2 * a)
        return (first - centre) * (b / a / (b - a)) - (second - centre) * (a / b / (b - a))


class Differences:
    """Second-order differences that never leave the bounds."""

    def __init__(self, cov: Callable[[Array], Any], bounds: tuple[Array, Array], n: int) -> None:
        self._cov, (self._lower, self._upper) = cov, bounds
        self._steps = np.zeros(len(self._lower))
        self.probe = np.random.default_rng(0).standard_normal((n, 1))

    def stencil(
        self, function: Callable[[Array], Any], theta: Array, centre: Any, j: int, step: float
    ) -> Stencil:
        """Evaluate `function` on both sides of theta[j], or twice on the side where it exists."""
        step = min(step, (self._upper[j] - self._lower[j]) / 4)
        step = max(abs(theta[j]) + step - abs(theta[j]), 2 * np.spacing(abs(theta[j])))
        values, cause = {}, None
        for offset in (step, -step, 2 * step, -2 * step):
            moved = theta.copy()
            moved[j] += offset
            if self._lower[j] <= moved[j] <= self._upper[j]:
                try:
                    values[offset] = function(moved)
                except (ValueError, ArithmeticError) as error:
                    cause = error
            if len(values) == 2:
                a, b = values
                return Stencil((a, b), (centre, values[a], values[b]))
        raise ValueError(
            f"cov has no derivative in theta[{j}] at {theta.tolist()}, as it fails on both sides. "
            "Start elsewhere, or fix that parameter with equal bounds."
        ) from cause

    def of_cov(
        self, theta: Array, centre: Any, j: int, eps: float, M: Array | None = None
    ) -> tuple[Stencil | None, float]:
        """Return a stencil of Σ and its relative error, or None if theta[j] has no visible effect.

        Neither |theta[j]| nor 1 tells the scale of a parameter, so the step is tuned until rounding
        and curvature, both seen in products with one vector, do the least harm. That is judged
        after a product with M, if given, because a nearly singular Σ magnifies the rounding.
        """

        def seen(vector: Array) -> Any:
            return abs(vector if M is None else multiply(M, vector)).max()

        def sample(theta: Array) -> tuple[Any, Array]:
            matrix = self._cov(theta)
            if not np.isfinite(product := multiply(matrix, self.probe)).all():
                raise FloatingPointError("cov(theta) is not finite.")
            return matrix, product

        middle = multiply(centre, self.probe)
        noise = seen(eps * middle * np.sign(self.probe[::-1]))
        step = self._steps[j] or eps ** (1 / 3) * (abs(theta[j]) or 1)
        best, least, last = None, 0.1, 1.0
        for _ in range(8):
            try:
                stencil = self.stencil(sample, theta, (centre, middle), j, step)
            except ValueError:
                if last > 1 or best is not None:
                    break
                if step < 1e-12 * (abs(theta[j]) or 1):
                    raise
                step /= 1e3
                continue
            (a, b), (_, first, second) = stencil.offsets, stencil.values
            first, second = first[1] - middle, (second[1] - middle) * (a / b)
            change = seen(first + second) / 2
            bend = max(seen(first - second) - 8 * noise, 0)
            rounding, truncation = noise / change, (bend / change) ** 2 if bend else 0.0
            if rounding + truncation < least:
                matrices = centre, stencil.values[1][0], stencil.values[2][0]
                best, least = Stencil((a, b), matrices), float(rounding + truncation)
                self._steps[j] = abs(a)
            factor = np.cbrt(rounding / truncation) if change else 1e-3 if bend else 1e3
            factor = np.clip(min(factor, max(rounding / eps ** (2 / 3), 1)), 1e-3, 1e3)
            if least < 100 * eps ** (2 / 3) or 1 / 3 < factor < 3:
                break
            if (factor - 1) * (last - 1) < 0 and best is None:
                break
            step, last = abs(a) * factor, factor
        return best, least
