"""Read a scikit-learn kernel as a sum of products, which the compiled code can evaluate."""

import math
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._kernels.spatial.functions import Shape

from ._interpreted import sklearn_name

# For each ν, the shape and the factor on (distance / length)².
_MATERN = {
    0.5: (Shape.MATERN_1, 1.0),
    1.5: (Shape.MATERN_3, 3.0),
    2.5: (Shape.MATERN_5, 5.0),
    math.inf: (Shape.GAUSSIAN, 1.0),
}
# Products of sums multiply out into so many terms that, past this, a kernel's own code is faster.
_MOST_TERMS = 64


class Unreadable(Exception):
    """The kernel has a part that only its own code can evaluate."""


class Leaf(NamedTuple):
    """A correlation. Its hyperparameters are given by their positions in `Expansion.values`."""

    shape: Shape
    stretch: float
    lengths: list[int]
    extra: list[int]


class Summand(NamedTuple):
    """A product of constants and correlations, on the diagonal alone if it `is_white`."""

    levels: list[int]
    leaves: list[Leaf]
    is_white: bool = False


class Expansion:
    """The `terms` of a kernel, the `values` of all its hyperparameters, and which are `free`.

    The free ones come in the order of ``kernel.theta``.
    """

    def __init__(self, kernel: Any) -> None:
        self.values: list[float] = []
        self.free: list[int] = []
        self.terms = self._read(kernel)
        if len({len(leaf.lengths) for term in self.terms for leaf in term.leaves} - {1}) > 1:
            raise Unreadable

    def _read(self, kernel: Any) -> list[Summand]:
        name = sklearn_name(kernel)
        if name == "Sum":
            return self._read(kernel.k1) + self._read(kernel.k2)
        if name == "Product":
            first, second = self._read(kernel.k1), self._read(kernel.k2)
            if len(first) * len(second) > _MOST_TERMS:
                raise Unreadable
            return [
                Summand(a.levels + b.levels, a.leaves + b.leaves, a.is_white or b.is_white)
                for a in first
                for b in second
            ]
        if name == "ConstantKernel":
            return [Summand(self._take(kernel, "constant_value"), [])]
        if name == "WhiteKernel":
            return [Summand(self._take(kernel, "noise_level"), [], is_white=True)]
        return [Summand([], [self._leaf(kernel, name)])]

    def _leaf(self, kernel: Any, name: str | None) -> Leaf:
        if name == "RationalQuadratic":
            extra = self._take(kernel, "alpha")
            return Leaf(Shape.RATIONAL, 1.0, self._take(kernel, "length_scale"), extra)
        if name == "ExpSineSquared":
            extra = self._take(kernel, "length_scale")
            return Leaf(Shape.PERIODIC, 1.0, self._take(kernel, "periodicity"), extra)
        if name == "RBF" or (name == "Matern" and kernel.nu in _MATERN):
            lengths = self._take(kernel, "length_scale", per_axis=True)
            return Leaf(*_MATERN[getattr(kernel, "nu", math.inf)], lengths, [])
        raise Unreadable

    def _take(self, kernel: Any, name: str, per_axis: bool = False) -> list[int]:
        values = np.ravel(getattr(kernel, name))
        if values.dtype.kind not in "iuf" or not (len(values) == 1 or (per_axis and len(values))):
            raise Unreadable
        places = list(range(len(self.values), len(self.values) + len(values)))
        self.values += values.tolist()
        if not getattr(kernel, f"hyperparameter_{name}").fixed:
            self.free += places
        return places
