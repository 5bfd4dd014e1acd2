"""Read a scikit-learn kernel as a sum of products, which the compiled code can evaluate."""

import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels.spatial.functions import Family

from ._interpreted import sklearn_name
from ._rotation import RotatedAxes

# For each ν, the family and the factor on (distance / length)².
_MATERN = {
    0.5: (Family.MATERN_1, 1.0),
    1.5: (Family.MATERN_3, 3.0),
    2.5: (Family.MATERN_5, 5.0),
    math.inf: (Family.GAUSSIAN, 1.0),
}
# Products of sums multiply out into so many terms that, past this, a kernel's own code is faster.
_MOST_TERMS = 64


class NotCompilable(Exception):
    """The kernel has a part that only its own code can evaluate."""


class Correlation(NamedTuple):
    """A correlation. Its hyperparameters are given by their positions in `Expansion.values`.

    It has one length, or one for each axis, and each is the product of the values that it lists.
    """

    family: Family
    stretch: float
    lengths: list[list[int]]
    shape: list[int]
    angles: list[int]


class Term(NamedTuple):
    """A product of constants and correlations, on the diagonal alone if it `is_white`."""

    sills: list[int]
    correlations: list[Correlation]
    is_white: bool = False


class Expansion:
    """The `terms` of a kernel, the `values` of all its hyperparameters, and which are `free`.

    The free ones come in the order of ``kernel.theta``. The `angles` are in radians.
    """

    def __init__(self, kernel: Any) -> None:
        self.values: list[float] = []
        self.free: list[int] = []
        self.angles: list[int] = []
        self.terms = self._read(kernel)
        sizes = {len(each.lengths) for term in self.terms for each in term.correlations}
        if len(sizes - {1}) > 1:
            raise NotCompilable

    def _read(self, kernel: Any) -> list[Term]:
        name = sklearn_name(kernel)
        if name == "Sum":
            return self._read(kernel.k1) + self._read(kernel.k2)
        if name == "Product":
            first, second = self._read(kernel.k1), self._read(kernel.k2)
            if len(first) * len(second) > _MOST_TERMS:
                raise NotCompilable
            return [
                Term(a.sills + b.sills, a.correlations + b.correlations, a.is_white or b.is_white)
                for a in first
                for b in second
            ]
        if name == "ConstantKernel":
            return [Term(self._take(kernel, "constant_value"), [])]
        if name == "WhiteKernel":
            return [Term(self._take(kernel, "noise_level"), [], is_white=True)]
        if RotatedAxes in type(kernel).__bases__:  # and not a subclass, which may have other code
            return self._rotated(kernel)
        return [Term([], [self._correlation(kernel, name)])]

    def _rotated(self, kernel: Any) -> list[Term]:
        start, (sizes, radians) = len(self.free), kernel._axes()
        terms = self._read(kernel.kernel)
        self.free[start:] = compress(self.free[start:], kernel._searched())
        lengths = self._add(sizes, kernel.hyperparameter_length_scale.fixed)
        angles = self._add(radians, kernel.hyperparameter_angle.fixed)
        self.angles += angles

        def rotate(each: Correlation) -> Correlation:
            inner = each.lengths * len(lengths) if len(each.lengths) == 1 else each.lengths
            if each.angles or len(inner) != len(lengths):
                raise NotCompilable
            both = [[*own, length] for own, length in zip(inner, lengths, strict=True)]
            return each._replace(lengths=both, angles=angles)

        return [term._replace(correlations=[*map(rotate, term.correlations)]) for term in terms]

    def _correlation(self, kernel: Any, name: str | None) -> Correlation:
        stretch, shape = 1.0, []
        if name == "RationalQuadratic":
            family, shape = Family.RATIONAL, self._take(kernel, "alpha")
            lengths = self._take(kernel, "length_scale")
        elif name == "ExpSineSquared":
            family, shape = Family.PERIODIC, self._take(kernel, "length_scale")
            lengths = self._take(kernel, "periodicity")
        elif name == "RBF" or (name == "Matern" and kernel.nu in _MATERN):
            family, stretch = _MATERN[getattr(kernel, "nu", math.inf)]
            lengths = self._take(kernel, "length_scale", per_axis=True)
        else:
            raise NotCompilable
        return Correlation(family, stretch, [[length] for length in lengths], shape, [])

    def _take(self, kernel: Any, name: str, per_axis: bool = False) -> list[int]:
        values = np.ravel(getattr(kernel, name))
        if values.dtype.kind not in "iuf" or not (len(values) == 1 or (per_axis and len(values))):
            raise NotCompilable
        return self._add(values, getattr(kernel, f"hyperparameter_{name}").fixed)

    def _add(self, values: Array, fixed: bool) -> list[int]:
        places = list(range(len(self.values), len(self.values) + len(values)))
        self.values += values.tolist()
        if not fixed:
            self.free += places
        return places
