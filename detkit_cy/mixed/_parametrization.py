"""Coordinates for the covariances Ψ around one value of them, as a model for the common search.

Each Ψ is U L D Lᵀ Uᵀ. U holds the eigenvectors at the centre, the largest first, and θ the diagonal
D ≥ 0 and the entries below the unit diagonal of L. So the boundary is a bound, and is met exactly.
Within the null space of Ψ, U holds the eigenvectors of ∂ℓ/∂Ψ. So the scores of the zeros of D are
its eigenvalues, and a centre from which no step leads up is a maximum among all Ψ ⪰ 0.

The parameters φ of the residual covariance come last in θ, as they are.
"""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from detkit_cy._input import Array
from detkit_cy._reml import Derivatives, Model, Point

from ._likelihood import Likelihood, RelativeFactor

# Past this ratio of a variance to that of a level's mean noise, C's identity is lost to rounding.
LARGEST_VARIANCE = 1e14
# Past this entry of L the axes have turned so far that a new centre serves better.
_LARGEST_TURN = 2.0


class LocalParametrization(Model):
    """The likelihood around `centre`, whose coordinates are `origin`. `report` hears each value."""

    advice = "The noise may be so small beside the random effects that rounding hides the gain."
    probes_plateaus = False  # where `is_regular` fails, the search goes on around a new centre

    def __init__(self, centre: Likelihood, report: Callable[[float], None] | None = None) -> None:
        self.centre, self._report = centre, report
        self.relative_factors = list(map(_principal, centre.relative_factors, centre.gradients))
        sizes = [len(factor.axes) for factor in self.relative_factors]
        self._cuts = list(accumulate((k * (k + 1) // 2 for k in sizes), initial=0))
        is_own = np.array([j < k for k in sizes for j in range(k * (k + 1) // 2)], bool)
        self.lower = np.where(is_own, 0, -_LARGEST_TURN)
        self.upper = np.where(is_own, LARGEST_VARIANCE, _LARGEST_TURN)
        self.origin, self.is_variance = np.zeros(len(is_own)), is_own
        self.origin[is_own] = [v for factor in self.relative_factors for v in factor.variances]
        self.origin, self._turns = np.minimum(self.origin, self.upper), np.flatnonzero(~is_own)
        if (residual := centre.products.residual) is not None:
            self.lower = np.append(self.lower, residual.structure.lower)
            self.upper = np.append(self.upper, residual.structure.upper)
            self.origin = np.append(self.origin, residual.phi)
            self.is_variance = np.append(is_own, np.zeros(len(residual.phi), bool))
            self.advice = "The residual covariance may be nearly singular. Use a simpler structure."

    def starts(self) -> Iterable[Array]:
        return [self.origin]

    def at(self, theta: Array) -> Point:
        likelihood = self.centre if (theta == self.origin).all() else self.likelihood_at(theta)
        if self._report is not None:
            self._report(likelihood.value)

        def differentiate() -> Derivatives:
            is_centre = likelihood is self.centre  # whose own axes may be others
            factors = self.relative_factors if is_centre else likelihood.relative_factors
            found = likelihood.derivatives(self.directions(factors))
            curvature = found.information + self._boundary_curvature(factors, likelihood)
            return Derivatives(found.gradient, curvature)

        df = likelihood.residual_df
        return Point(theta, likelihood.value, differentiate, df, state=likelihood)

    def likelihood_at(self, theta: Array) -> Likelihood:
        """Return the likelihood at θ, where each Ψ has U L as its axes."""
        return self.centre.at(self._factors_at(theta), theta[self._cuts[-1] :])

    def directions(self, factors: list[RelativeFactor]) -> list[Array]:
        """Return ∂Ψ/∂θ, as a stack for each term."""
        stacks = []
        for centre, factor in zip(self.relative_factors, factors, strict=True):
            (i, j), V = _below(len(factor.axes)), factor.axes.T
            turns = centre.axes.T[i, :, None] * (V * factor.variances[:, None])[j, None]
            stacks.append(
                np.concatenate([V[:, :, None] * V[:, None], turns + turns.swapaxes(1, 2)])
            )
        return stacks

    def is_free(self) -> Array:
        """Mask the coordinates that move the centre, keep the rank of each Ψ, and meet no bound."""
        positive = [factor.variances > 0 for factor in self.relative_factors]
        own = [flag for mask in positive for flag in (*mask, *mask[_below(len(mask))[1]])]
        is_inside = (self.lower < self.origin) & (self.origin < self.upper)
        return np.array([*own, *is_inside[len(own) :]], bool)

    def is_regular(self, theta: Array) -> bool:
        """Whether the coordinates reach every Ψ near θ: no turn is at a bound or without effect."""
        is_inside = bool((abs(theta[self._turns]) < _LARGEST_TURN).all())
        return is_inside and all(f.variances[:-1].all() for f in self._factors_at(theta))

    def _factors_at(self, theta: Array) -> list[RelativeFactor]:
        factors = []
        for centre, (start, stop) in zip(self.relative_factors, pairwise(self._cuts), strict=True):
            axes, k = centre.axes, len(centre.axes)
            if k > 1:
                L = np.eye(k)
                L[_below(k)] = theta[start + k : stop]
                axes = axes @ L
            factors.append(RelativeFactor(axes, theta[start : start + k]))
        return factors

    def _boundary_curvature(self, factors: list[RelativeFactor], likelihood: Likelihood) -> Array:
        """The curvature from turning the axes of a singular Ψ against a negative ∂ℓ/∂Ψ."""
        curvature = np.zeros((len(self.origin),) * 2)
        for centre, factor, G, stop in zip(
            self.relative_factors, factors, likelihood.gradients, self._cuts[1:], strict=True
        ):
            if factor.variances.any() and not factor.variances.all():
                i, j = _below(len(G))
                values, vectors = np.linalg.eigh(centre.axes.T @ G @ centre.axes)
                fall = (vectors * np.maximum(-values, 0)) @ vectors.T
                turns, weights = slice(stop - len(i), stop), (j == j[:, None]) * factor.variances[j]
                curvature[turns, turns] = fall[np.ix_(i, i)] * weights
        return 2 * curvature


def _principal(factor: RelativeFactor, gradient: Array) -> RelativeFactor:
    """Return Ψ along its eigenvectors, with those of ∂ℓ/∂Ψ in its null space."""
    if len(factor.axes) == 1:
        return factor
    factor = RelativeFactor.from_root(factor.root)
    if factor.variances.all():
        return factor
    null = factor.axes[:, factor.variances == 0]
    turned = null @ np.linalg.eigh(-null.T @ gradient @ null)[1]
    axes = np.hstack([factor.axes[:, factor.variances > 0], turned])
    return RelativeFactor(axes, factor.variances)


@cache
def _below(k: int) -> tuple[Array, Array]:
    return np.tril_indices(k, -1)
