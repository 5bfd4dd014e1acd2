"""The rank rule, and the subspaces that it decides."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import svd
from scipy.linalg import LinAlgWarning

from .._input import Array
from .._scalars import as_rtol
from .._warn import warn
from ._qr import solve
from ._scaling import adjoint

# Rounding alone leaves singular values below this share of the default cut-off.
_NOISE_SHARE = 1 / 4


@dataclass(frozen=True)
class RankRule:
    """A singular value is zero if a relative change of `rtol` in the inputs could account for it.

    `rounding` is the default of `rtol`, and its floor for matrices that are computed here.
    """

    rtol: float
    rounding: float

    @classmethod
    def of(cls, rtol: float | None, *inputs: Array) -> "RankRule":
        eps = max(float(np.finfo(array.dtype).eps) for array in inputs)
        rounding = (32 + max(max(array.shape) for array in inputs)) * eps
        return cls(rounding if rtol is None else as_rtol(rtol), rounding)

    @property
    def ceiling(self) -> float:
        """The largest relative size that is ever put down to noise: half of the digits."""
        return math.sqrt(max(self.rtol, self.rounding))

    @property
    def margin(self) -> float:
        """How far above the default cut-off a value is safe: an eighth of the digits."""
        return float(self.rounding ** (-1 / 8))

    def noise(self, gain: Any) -> Any:
        """Return the relative cut-off for a matrix that amplifies the inputs' errors by `gain`."""
        return np.minimum(max(self.rtol, self.rounding) * gain, self.ceiling)

    def split(self, A: Array, name: str) -> "Split":
        """Decide the rank of an input."""
        U, values, Vh = svd(A)
        size = values.max(initial=0)
        keep = values > self.rtol * size
        self._check_gap(values, keep, self.rounding * size, name)
        return Split(U, values[keep], adjoint(Vh), size, self)

    def split_product(self, A: Array, size: float, gain: float) -> "Split":
        """Decide the rank of a product, against the `size` of its factors."""
        U, values, Vh = svd(A)
        keep = self.keeps(values, size, gain, "a product of the inputs")
        return Split(U, values[keep], adjoint(Vh), size * gain, self)

    def screen(self, A: Array, size: float, gain: float) -> "Split":
        """Keep what is safely non-zero in a product, so that the rest can be looked at closely."""
        U, values, Vh = svd(A)
        keep = values > self.margin * self.noise(gain) * size
        return Split(U, values[keep], adjoint(Vh), size * gain, self)

    def keeps(self, values: Array, size: float, gain: Any, name: str) -> Array:
        """Tell which singular values of a product are not zero. Each may have its own `gain`."""
        keep: Array = values > self.noise(gain) * size
        default = RankRule(self.rounding, self.rounding)
        self._check_gap(values, keep, default.noise(gain) * size, name)
        return keep

    def split_at(self, A: Array, rank: int, size: float) -> "Split":
        """Split a matrix whose rank is already decided; its error is `rtol` times `size`."""
        U, values, Vh = svd(A)
        return Split(U, values[:rank], adjoint(Vh), size, self)

    def _check_gap(self, values: Array, keep: Array, default_cut: Any, name: str) -> None:
        """Warn if a kept value may be noise, or if the default dropped one that may not be."""
        doubtful = keep & (values < self.margin * default_cut)
        if self.rtol <= self.rounding:
            doubtful |= ~keep & (values > _NOISE_SHARE * default_cut)
        if doubtful.any():
            warn(
                f"The rank of {name} is in doubt: it has no clear gap between its zero and its "
                "non-zero singular values at this precision. To count the small ones as zero, "
                "pass an rtol above them. If they are not zero, centre and scale the columns, "
                "or use detkit_cy.logdet, loggdet or logpdet, which need no gap in A.",
                LinAlgWarning,
            )


@dataclass(frozen=True)
class Split:
    """A full singular value decomposition that keeps only the non-zero `values`."""

    U: Array
    values: Array
    V: Array
    size: float
    rule: RankRule

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def gain(self) -> float:
        """The condition number: how much an inverse or a subspace amplifies errors."""
        return float(self.size / self.values[-1]) if self.values.any() else 1.0

    @property
    def image(self) -> "Subspace":
        return Subspace(self.U, self.rank, self.gain, self.rule)

    @property
    def coimage(self) -> "Subspace":
        return Subspace(self.V, self.rank, self.gain, self.rule)

    @property
    def kernel(self) -> "Subspace":
        return self.coimage.complement

    @property
    def cokernel(self) -> "Subspace":
        return self.image.complement

    @property
    def is_invertible(self) -> bool:
        return self.rank == len(self.U) == len(self.V)

    @property
    def is_ep(self) -> bool:
        return len(self.U) == len(self.V) and self.image.contains(self.coimage)

    @cached_property
    def pinv(self) -> Array:
        result: Array = self.coimage.basis / self.values @ adjoint(self.image.basis)
        return result

    @property
    def truncated(self) -> Array:
        result: Array = self.image.basis * self.values @ adjoint(self.coimage.basis)
        return result

    def maps(self, space: "Subspace") -> "Subspace":
        """Return the image of `space` under the matrix."""
        return _mapped(self.coimage, self.values, self.image, space)

    def pinv_maps(self, space: "Subspace") -> "Subspace":
        """Return the image of `space` under the pseudo-inverse."""
        return _mapped(self.image, 1 / self.values, self.coimage, space)

    @property
    def adjoint(self) -> "Split":
        return Split(self.V, self.values, self.U, self.size, self.rule)


@dataclass(frozen=True)
class Subspace:
    """The span of the first `dim` columns of a unitary matrix, known to within rtol × `gain`."""

    unitary: Array
    dim: int
    gain: float
    rule: RankRule

    @property
    def basis(self) -> Array:
        return self.unitary[:, : self.dim]

    @property
    def complement(self) -> "Subspace":
        unitary = np.concatenate([self.unitary[:, self.dim :], self.basis], axis=1)
        return Subspace(unitary, len(unitary) - self.dim, self.gain, self.rule)

    @property
    def is_everything(self) -> bool:
        return self.dim == len(self.unitary)

    @property
    def projector(self) -> Array:
        result: Array = self.basis @ adjoint(self.basis)
        return result

    def cosines(self, other: "Subspace") -> Split:
        """Split Uᴴ V for the two bases. Its singular values are cosines of principal angles."""
        gain = 1 + sum(s.gain for s in (self, other) if s.dim and not s.is_everything)
        return self.rule.split_product(adjoint(self.basis) @ other.basis, 1.0, gain)

    def contains(self, other: "Subspace") -> bool:
        return self.complement.cosines(other).rank == 0

    def complements(self, other: "Subspace") -> bool:
        """Tell whether the direct sum of the two is the whole space."""
        return self.complement.cosines(other).is_invertible

    def __and__(self, other: "Subspace") -> "Subspace":
        inside = self.complement.cosines(other).kernel
        unitary = np.hstack([other.basis @ inside.unitary, other.complement.basis])
        return Subspace(unitary, inside.dim, max(inside.gain, other.gain), self.rule)

    def __add__(self, other: "Subspace") -> "Subspace":
        return (self.complement & other.complement).complement

    def direct_sum(self, other: "Subspace") -> "Subspace":
        """Return the sum of two subspaces that are known to meet only in 0."""
        both = np.hstack([self.basis, other.basis])
        return self.rule.split_at(both, self.dim + other.dim, self.gain + other.gain).image

    def projector_along(self, other: "Subspace") -> Array:
        """Return U (Wᴴ U)⁻¹ Wᴴ, where U spans this space and W the complement of `other`."""
        Wh = adjoint(other.complement.basis)
        result: Array = self.basis @ solve(Wh @ self.basis, Wh)
        return result


def _mapped(source: Subspace, stretch: Array, target: Subspace, space: Subspace) -> Subspace:
    # Angles alone decide the dimension, so that an ill-conditioned map cannot lower it.
    seen = source.cosines(space).image
    columns = target.basis * stretch @ seen.basis
    size = stretch.max(initial=0) * (source.gain + seen.gain)
    return source.rule.split_at(columns, seen.dim, size).image
