"""Finite differences of a function of θ, with steps that suit each parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from detkit_cy._input import Array

# The value of a function of θ, and a vector derived from it by which the step is tuned.
Sample = tuple[Any, Array]

# The step is adjusted at most this many times, each time by at most this factor.
_MAX_TUNINGS, _LARGEST_FACTOR = 8, 1e3
# A derivative with a larger relative error than this is rounding, and counts as 0.
_MAX_ERROR = 0.1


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

    def second_derivative(self, transform: Callable[[Any], Any]) -> Any:
        (a, b), (centre, first, second) = self.offsets, map(transform, self.values)
        return 2 * ((first - centre) / a - (second - centre) / b) / (a - b)


class Differences:
    """Second-order differences of `sample` that never leave the bounds."""

    def __init__(self, sample: Callable[[Array], Sample], lower: Array, upper: Array) -> None:
        self._sample, self._lower, self._upper = sample, lower, upper
        self._steps = np.zeros(len(lower))

    def _stencil(self, theta: Array, centre: Sample, j: int, step: float) -> Stencil:
        """Take samples on both sides of theta[j], or two on the side where they exist."""
        step = min(step, (self._upper[j] - self._lower[j]) / 4)
        step = max(abs(theta[j]) + step - abs(theta[j]), 2 * np.spacing(abs(theta[j])))
        values: dict[float, Sample] = {}
        domain_error: Exception = FloatingPointError(f"The bounds of theta[{j}] leave it no room.")
        for offset in (step, -step, 2 * step, -2 * step):
            moved = theta.copy()
            moved[j] += offset
            if self._lower[j] <= moved[j] <= self._upper[j]:
                try:
                    values[offset] = self._sample(moved)
                except (ValueError, ArithmeticError) as error:
                    domain_error = error
            if len(values) == 2:
                a, b = values
                return Stencil((a, b), (centre, values[a], values[b]))
        raise domain_error

    def along(
        self,
        theta: Array,
        centre: Sample,
        j: int,
        eps: float,
        magnify: Callable[[Array], Array] = np.asarray,
    ) -> tuple[Stencil | None, float]:
        """Return a stencil and its relative error, or None if theta[j] has no visible effect.

        Neither |theta[j]| nor 1 tells the scale of a parameter, so the step is tuned until rounding
        and curvature, both seen in the samples' vectors, do the least harm. That is judged after
        `magnify`, a product with M, because a nearly singular Σ magnifies the rounding.
        """
        rounded = eps * centre[1] * np.sign(centre[1][::-1])
        step = self._steps[j] or eps ** (1 / 3) * (abs(theta[j]) or 1)
        best, least_error, last_factor = None, _MAX_ERROR, 1.0
        for _ in range(_MAX_TUNINGS):
            try:
                stencil = self._stencil(theta, centre, j, step)
            except (ValueError, ArithmeticError):
                if last_factor > 1 or best is not None:
                    break
                if step < 1e-12 * (abs(theta[j]) or 1):
                    raise
                step /= _LARGEST_FACTOR
                continue
            (a, b), (_, first, second) = stencil.offsets, stencil.values
            first, second = first[1] - centre[1], (second[1] - centre[1]) * (a / b)
            magnified = magnify(np.hstack([rounded, (first + second) / 2, first - second]))
            noise, change, curvature = abs(magnified).max(axis=0)
            curvature = max(curvature - 8 * noise, 0)
            rounding, truncation = noise / change, (curvature / change) ** 2 if curvature else 0.0
            if rounding + truncation < least_error:
                results = centre[0], stencil.values[1][0], stencil.values[2][0]
                best, least_error = Stencil((a, b), results), float(rounding + truncation)
                self._steps[j] = abs(a)
            factor = np.cbrt(rounding / truncation) if change else 0 if curvature else np.inf
            factor = min(factor, max(rounding / eps ** (2 / 3), 1))
            factor = np.clip(factor, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
            if least_error < 100 * eps ** (2 / 3) or 1 / 3 < factor < 3:
                break
            if (factor - 1) * (last_factor - 1) < 0 and best is None:
                break
            step, last_factor = abs(a) * factor, factor
        return best, least_error
