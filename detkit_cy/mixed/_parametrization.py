"""Coordinates for the covariances Ψ around one value of them, as a model for the common search.

Each Ψ is U L D Lᵀ Uᵀ. U holds the eigenvectors at the centre, the largest first, and θ the diagonal
D ≥ 0 and the entries below the unit diagonal of L. So the boundary is a bound, and is met exactly.
Within the null space of Ψ, U holds the eigenvectors of ∂ℓ/∂Ψ. So the slopes of the zeros of D are
its eigenvalues, and a centre from which no step leads up is a maximum among all Ψ ⪰ 0.
"""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from detkit_cy._input import Array
from detkit_cy._reml import Derivatives, Model, Point

from ._likelihood import Likelihood, RelativeFactor

# Past this ratio of a variance to that of a level's mean noise, C's identity is lost to rounding.
LARGEST_VARIANCE = 1e14
# Past this entry of L the axes have turned so far that another chart serves better.
_LARGEST_TURN = 2.0


class LocalParametrization(Model):
    """The likelihood around `centre`, whose coordinates are `origin`. `report` hears each value."""

    advice = "The noise may be so small beside the random effects that rounding hides the gain."

    def __init__(self, centre: Likelihood, report: Callable[[float], None] | None = None) -> None:
        self.centre, self._report = centre, report
        self.relative_factors = list(map(_principal, centre.relative_factors, centre.gradients))
        self._sizes = [len(spread.axes) for spread in self.relative_factors]
        self._cuts = np.cumsum([k * (k + 1) // 2 for k in self._sizes])[:-1]
        self.is_variance = np.concatenate([np.arange(k * (k + 1) // 2) < k for k in self._sizes])
        self.lower = np.where(self.is_variance, 0, -_LARGEST_TURN)
        self.upper = np.where(self.is_variance, LARGEST_VARIANCE, _LARGEST_TURN)
        self.origin = np.zeros(len(self.lower))
        self.origin[self.is_variance] = np.concatenate([s.variances for s in self.relative_factors])
        self.origin = np.minimum(self.origin, self.upper)

    def starts(self) -> Iterable[Array]:
        return [self.origin]

    def saddle_escapes(self, point: Point) -> Iterable[Array]:
        """None is needed: where `is_regular` fails, the search goes on in another chart."""
        return []

    def at(self, theta: Array) -> Point:
        relative_factors = self.spreads_at(theta)
        likelihood = (
            self.centre if (theta == self.origin).all() else self.centre.at(relative_factors)
        )
        if self._report is not None:
            self._report(likelihood.value)

        def differentiate() -> Derivatives:
            derivatives = likelihood.derivatives(self.directions(relative_factors))
            return Derivatives(
                derivatives.gradient,
                derivatives.information + self._bending(relative_factors, likelihood),
            )

        return Point(
            theta, likelihood.value, differentiate, likelihood.residual_df, state=likelihood
        )

    def spreads_at(self, theta: Array) -> list[RelativeFactor]:
        """Return each Ψ, with U L as its axes."""
        relative_factors = []
        for centre, k, part in zip(
            self.relative_factors, self._sizes, np.split(theta, self._cuts), strict=True
        ):
            L = np.eye(k)
            L[_below(k)] = part[k:]
            relative_factors.append(RelativeFactor(centre.axes @ L, part[:k]))
        return relative_factors

    def directions(self, relative_factors: list[RelativeFactor]) -> list[Array]:
        """Return ∂Ψ/∂θ, as a stack for each term."""
        stacks = []
        for centre, spread, k in zip(
            self.relative_factors, relative_factors, self._sizes, strict=True
        ):
            (i, j), V = _below(k), spread.axes.T
            turns = centre.axes.T[i, :, None] * (V * spread.variances[:, None])[j, None]
            stacks.append(
                np.concatenate([V[:, :, None] * V[:, None], turns + turns.swapaxes(1, 2)])
            )
        return stacks

    def is_free(self) -> Array:
        """Mask the coordinates that move the centre and keep the rank of each Ψ."""
        positive = [spread.variances > 0 for spread in self.relative_factors]
        return np.concatenate([[*mask, *mask[_below(len(mask))[1]]] for mask in positive])

    def is_regular(self, theta: Array) -> bool:
        """Whether the coordinates reach every Ψ near θ: no turn is at a bound or without effect."""
        turns = abs(theta[~self.is_variance]) < _LARGEST_TURN
        return bool(turns.all()) and all(s.variances[:-1].all() for s in self.spreads_at(theta))

    def _bending(self, relative_factors: list[RelativeFactor], likelihood: Likelihood) -> Array:
        """The curvature from turning the axes of a singular Ψ against a negative ∂ℓ/∂Ψ."""
        bending, stop = np.zeros((len(self.origin),) * 2), 0
        for centre, spread, G in zip(
            self.relative_factors, relative_factors, likelihood.gradients, strict=True
        ):
            i, j = _below(len(G))
            stop += len(G) + len(i)
            if spread.variances.any() and not spread.variances.all():
                values, vectors = np.linalg.eigh(centre.axes.T @ G @ centre.axes)
                fall = (vectors * np.maximum(-values, 0)) @ vectors.T
                turns = slice(stop - len(i), stop)
                bending[turns, turns] = fall[np.ix_(i, i)] * (j == j[:, None]) * spread.variances[j]
        return 2 * bending


def _principal(spread: RelativeFactor, gradient: Array) -> RelativeFactor:
    if len(spread.axes) == 1:
        return spread
    spread = RelativeFactor.from_root(spread.root)
    if spread.variances.all():
        return spread
    null = spread.axes[:, spread.variances == 0]
    turned = null @ np.linalg.eigh(-null.T @ gradient @ null)[1]
    return RelativeFactor(
        np.hstack([spread.axes[:, spread.variances > 0], turned]), spread.variances
    )


@cache
def _below(k: int) -> tuple[Array, Array]:
    return np.tril_indices(k, -1)
