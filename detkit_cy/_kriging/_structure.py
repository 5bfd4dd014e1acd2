"""Nested structures: sums of Matérn terms and a nugget, as values and as scikit-learn kernels."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, ExpSineSquared, Matern, WhiteKernel

from detkit_cy._input import Array

from ._default import DataScales
from ._rotated import Rotated

# The bounds of a periodic kernel's length, which sets how sharp its peaks are.
_SEASON_LENGTHS = (0.05, 100.0)
_NONE = np.empty(0)


class Term(NamedTuple):
    """A Matérn term of smoothness `nu`. The other fields are entries of θ, so mostly logarithms.

    It has one length or one for each axis, and no angle, one or three. A `season` holds the length
    and the period of a periodic factor, whose pattern then changes over the Matérn's length.
    """

    nu: float
    sill: float
    lengths: Array
    angles: Array = _NONE
    season: Array = _NONE

    def describe(self) -> str:
        if len(self.season):
            return "season"
        shape = " per axis" * (len(self.lengths) > 1)
        shape = {1: " rotated", 3: " rotated in 3-D"}.get(len(self.angles), shape)
        return f"Matérn {2 * self.nu:.0f}/2{shape}"


class Structure(NamedTuple):
    """A sum of terms, and the logarithm of the nugget."""

    terms: tuple[Term, ...]
    nugget: float

    @classmethod
    def of_default(cls, theta: Array) -> "Structure":
        """Return the default kernel at θ."""
        return cls((Term(2.5, theta[0], theta[1:-1]),), theta[-1])

    @property
    def theta(self) -> Array:
        return np.hstack([*(part for term in self.terms for part in term[1:]), self.nugget])

    def at(self, theta: Array) -> "Structure":
        """Return the same form with the values θ."""
        terms = []
        for term in self.terms:
            sizes = np.cumsum([1, len(term.lengths), len(term.angles), len(term.season)])
            sill, lengths, angles, season, theta = np.split(theta, sizes)
            angles = angles - 2 * np.pi * np.rint(angles / (2 * np.pi))
            terms.append(Term(term.nu, sill[0], lengths, angles, season))
        return Structure(tuple(terms), theta[0])

    def with_term(self, k: int, **fields: Any) -> "Structure":
        """Return the structure with other values for some fields of term k."""
        terms = (*self.terms[:k], self.terms[k]._replace(**fields), *self.terms[k + 1 :])
        return self._replace(terms=terms)

    def describe(self) -> str:
        return " + ".join([*(term.describe() for term in self.terms), "nugget"])

    def kernel(self, scales: DataScales, ignored: Array) -> Any:
        """Return the kernel. A length per axis is held at its longest along the `ignored` axes."""
        first, *rest = (_term_kernel(term, scales, ignored) for term in self.terms)
        return sum(rest, first) + WhiteKernel(float(np.exp(self.nugget)), scales.nugget_bounds)


def _term_kernel(term: Term, scales: DataScales, ignored: Array) -> Any:
    bounds = scales.length_bounds(per_axis := len(term.lengths) > 1)
    if len(term.angles):
        turned = bounds[: 2 if len(term.angles) == 1 else 3]
        turned[:] = turned.min(), turned.max()
    if per_axis:
        bounds[ignored] = bounds.max()
    lengths = np.clip(np.exp(term.lengths), *np.transpose(bounds))
    if len(term.angles):
        degrees = np.degrees(term.angles)
        angle = degrees if len(degrees) > 1 else float(degrees[0])
        correlation = Rotated(Matern(nu=term.nu), lengths, angle, bounds)
    else:
        correlation = Matern(lengths if per_axis else float(lengths[0]), bounds, nu=term.nu)
    kernel = ConstantKernel(float(np.exp(term.sill)), scales.sill_bounds) * correlation
    if not len(term.season):
        return kernel
    length, period = np.exp(term.season).tolist()
    return kernel * ExpSineSquared(length, period, _SEASON_LENGTHS, scales.period_bounds)
