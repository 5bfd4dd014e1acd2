"""Profile-likelihood intervals for the standard deviations and correlations of a fit.

For a function g of the parameters, each maximum of ℓ - ½ k (g - c)² is a point of the profile of g,
with the slope k (g - c). So the fit's own search traces every profile, in its own coordinates, and
meets the boundary exactly. The secant method in c finds where it has fallen far enough.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from detkit_cy._input import Array

from ._information import inverse_root
from ._likelihood import Likelihood, RelativeFactor, along_terms
from ._parametrization import LARGEST_VARIANCE, LocalParametrization
from ._products import Products
from ._search import has_active_bound, local_maximum

# k, in units of the information on g. A larger one slows the search; a smaller one can let g jump.
_PENALTY_WEIGHT = 10.0
# An end is found once the root of the likelihood-ratio statistic is this close to its quantile.
# Newton's step does the rest.
_CLOSE, _MOST_STEPS = 1e-3, 40
# The most that c grows in a step. k grows by as much where the secant method leaves its bracket.
_GROWTH = 4.0
# A variance this small beside its unit is 0, and one this large is infinite. A correlation this
# close to an end of its range is there.
_NEGLIGIBLE, _BOUNDLESS = 1e-6, 1e8


@dataclass(frozen=True)
class Target:
    """A variance if a = b, and else a correlation: of two effects of term t, or of two visits.

    t is None for the noise. g is the correlation, or the logarithm of the variance plus `floor`.
    """

    t: int | None
    a: int
    b: int
    floor: float = 0.0

    def relative(self, likelihood: Likelihood) -> tuple[float, Array]:
        """Return the correlation or the variance over σ², and its derivative by Ψ or by φ."""
        products, a, b = likelihood.products, [self.a, self.b, self.a], [self.a, self.b, self.b]
        if self.t is not None:
            change, root = products.blocks[self.t].change, likelihood.relative_factors[self.t].root
            entries = (change[a] @ root * (change[b] @ root)).sum(axis=1)
            slopes = change[a][:, :, None] * change[b][:, None]
            slopes = (slopes + slopes.swapaxes(1, 2)) / 2
        elif products.residual is not None:
            entries, slopes = products.residual.structure.entries(products.phi, *np.array([a, b]))
        else:
            return 1.0, np.empty(0)
        if self.a == self.b:
            return float(entries[0]), slopes[0]
        if not (scale := math.sqrt(entries[0] * entries[1])):
            raise FloatingPointError("An effect without variance has no correlation.")
        rho = entries[2] / scale
        return rho, slopes[2] / scale - rho * (slopes[0] / entries[0] + slopes[1] / entries[1]) / 2


class _FirstCoordinate(Target):
    """g is φ[0]."""

    def relative(self, likelihood: Likelihood) -> tuple[float, Array]:
        phi = likelihood.products.phi
        return float(phi[0]), np.eye(1, len(phi))[0]


class _Penalized(Likelihood):
    """ℓ - ½ k (g - c)², with σ² at its best for that. `unpenalized` is ℓ there."""

    def __init__(
        self,
        products: Products,
        reml: bool,
        relative_factors: list[RelativeFactor],
        penalty: tuple[Target, float, float],
    ) -> None:
        super().__init__(products, reml, relative_factors)
        self._penalty = target, k, c = penalty
        self.g, self._slope = target.relative(self)
        self._by_scale, df = 0.0, self.residual_df
        if target.a == target.b:
            ratio = _best_scale(self.g * self.noise, target.floor, 2 * k / df, c)
            self.value -= df * (math.log(ratio) + 1 / ratio - 1) / 2
            self.noise, self._quadratic_form = self.noise * ratio, df / ratio
            total = self.g * self.noise + target.floor
            self._by_scale, self._slope = 1 - target.floor / total, self._slope * self.noise / total
            self.g = math.log(total)
        self.unpenalized, self.pull = self.value, k * (c - self.g)
        self.value -= k * (self.g - c) ** 2 / 2

    def at(self, relative_factors: list[RelativeFactor], phi: Array | None = None) -> "_Penalized":
        products = self.products if phi is None else self.products.at(phi)
        return _Penalized(products, self.reml, relative_factors, self._penalty)

    @cached_property
    def gradients(self) -> list[Array]:
        return [
            G + self.pull * own for G, own in zip(super().gradients, self._by_terms, strict=True)
        ]

    def gradient(self, directions: list[Array]) -> Array:
        gradient = super().gradient(directions)
        gradient[len(gradient) - len(self._by_phi) :] += self.pull * self._by_phi
        return gradient

    def information(self, directions: list[Array]) -> Array:
        J = self._jacobian(directions)
        return np.asarray(super().information(directions) + self._penalty[1] * np.outer(J, J))

    def standard_error(self) -> float:
        """Return that of g without the penalty, by the delta method, but at most 1."""
        local = LocalParametrization(self)
        directions = local.directions(local.relative_factors)
        root = inverse_root(super().information(directions))
        error = float(np.linalg.norm(self._jacobian(directions) @ root))
        return error if 0 < error < 1 else 1.0

    @property
    def _by_terms(self) -> list[Array]:
        t = self._penalty[0].t
        return [self._slope if s == t else 0 * root for s, root in enumerate(self.roots)]

    @property
    def _by_phi(self) -> Array:
        return self._slope if self._penalty[0].t is None else 0 * self.products.phi

    def _jacobian(self, directions: list[Array]) -> Array:
        return np.hstack([along_terms(directions, self._by_terms), self._by_phi, self._by_scale])


def _best_scale(variance: float, floor: float, k: float, c: float) -> float:
    """Return the r that minimizes log r + 1/r + ½ k (log(r variance + floor) - c)²."""
    if not (variance and k):
        return 1.0

    def slope(t: float) -> float:
        total = variance * math.exp(t) + floor
        return k * (math.log(total) - c) * (1 - floor / total) - math.expm1(-t)

    top = min(max(c - math.log(variance), 0) + 1, 200)
    return math.exp(scipy.optimize.brentq(slope, -200, top, xtol=1e-14)) if slope(top) > 0 else 1.0


def deviation_interval(fit: Likelihood, t: int | None, a: int, level: float) -> Array:
    """Return the estimate and both ends, for effect a of term t, or for the noise at visit a."""
    # Below the floor, which is about the least variance that the data can show, g is linear.
    floor = 0.0
    if t is not None:
        block = fit.products.blocks[t]
        floor = fit.noise * (block.change[a] ** 2).sum() / math.sqrt(block.count)
    target = Target(t, a, a, floor)
    variance = target.relative(fit)[0] * fit.noise
    least = floor + _NEGLIGIBLE * (floor or min(variance, 1 / fit.products.n))
    most = _BOUNDLESS * max(variance + floor, 1 / fit.products.n)  # 1/n is the variance of y
    ends = np.exp(_ends(fit, target, level, math.log(least), math.log(most))) - floor
    return np.asarray(fit.products.scale * np.sqrt([variance, *np.maximum(ends, 0)]))


def correlation_interval(fit: Likelihood, t: int | None, a: int, b: int, level: float) -> Array:
    """Return both ends, for two effects or visits whose standard deviations cannot be 0."""
    return np.clip(_ends(fit, Target(t, a, b), level, _NEGLIGIBLE - 1, 1 - _NEGLIGIBLE), -1, 1)


def parameter_interval(fit: Likelihood, level: float) -> Array:
    """Return the estimate and both ends, for the one parameter of the residual correlations."""
    residual = fit.products.residual
    assert residual is not None
    structure = residual.structure
    ends = _ends(fit, _FirstCoordinate(None, 0, 1), level, structure.lower[0], structure.upper[0])
    return structure.reported(np.append(residual.phi[0], ends))


def _ends(fit: Likelihood, target: Target, level: float, least: float, most: float) -> Array:
    return np.array([_end(fit, target, level, -1, least), _end(fit, target, level, 1, most)])


class _ProfilePoint(NamedTuple):
    """At the distance x from the estimate, the profile has fallen by z²/2, with that `slope`."""

    likelihood: _Penalized
    x: float = 0.0
    z: float = 0.0
    slope: float = 0.0

    def centre(self, k: float) -> float:
        """Return the distance of the c from the estimate at which a penalty leads here."""
        return self.x + self.slope / k


def _end(fit: Likelihood, target: Target, level: float, sign: int, limit: float) -> float:
    """Return the g on one side at which the profile has fallen far enough, or NaN if that fails.

    It is infinite if the profile stays higher as far as the `limit`.
    """

    def penalized(start: Likelihood, k: float, c: float) -> _Penalized:
        return _Penalized(start.products, fit.reml, start.relative_factors, (target, k, c))

    last = point = inside = _ProfilePoint(penalized(fit, 0, 0))
    wanted, estimate = float(scipy.special.ndtri((1 + level) / 2)), point.likelihood.g
    outside, stiffness = None, _PENALTY_WEIGHT
    for _ in range(_MOST_STEPS):
        if point.z < wanted and point.x >= sign * (limit - estimate):
            return sign * math.inf
        if abs(point.z - wanted) < _CLOSE and point.slope > 0:
            if _is_at_edge(point.likelihood):
                return sign * math.inf
            return estimate + sign * (point.x + (wanted - point.z) * point.z / point.slope)
        error = point.likelihood.standard_error()
        k = stiffness / error**2
        here, run, rise = point.centre(k), point.centre(k) - last.centre(k), point.z - last.z
        c = here + (wanted - point.z) * run / rise if run * rise > 0 else math.inf
        if outside is None:
            c = min(c, max(_GROWTH * here, here + wanted * error * (1 + 1 / stiffness)))
        elif not inside.centre(k) < c < outside.centre(k):
            c, stiffness = (inside.centre(k) + outside.centre(k)) / 2, _GROWTH * stiffness
        start = (point if point.z < 2 * wanted else inside).likelihood
        end = local_maximum(penalized(start, k, estimate + sign * c)).likelihood
        assert isinstance(end, _Penalized)
        z = math.sqrt(2 * max(fit.value - end.unpenalized, 0))
        last, point = point, _ProfilePoint(end, sign * (end.g - estimate), z, sign * end.pull)
        if z > wanted:
            outside = point
        else:  # a point further out may have been on a lower branch of the profile
            inside, outside = point, outside if outside and outside.x > point.x else None
    return math.nan


def _is_at_edge(likelihood: Likelihood) -> bool:
    """Whether a bound that only guards against rounding is what makes the profile fall."""
    return likelihood.largest_variance >= LARGEST_VARIANCE or has_active_bound(likelihood)
