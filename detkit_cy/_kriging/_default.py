"""The default kernel, whose starts and bounds follow the scales of the data."""

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from detkit_cy._input import Array

# Up to this many points, the variances have their widest bounds.
_WIDE_BOUNDS_SIZE = 400


class DataScales:
    """The `variance` of the residual and the `spread` of the points, and bounds that suit them.

    `spreads` has one for each axis, and is `spread` along an axis that does not vary.
    """

    def __init__(self, points: Array, residual: Array) -> None:
        self.variance = variance = float(np.mean(residual**2)) or 1.0
        # Data without noise end at the bounds, where the condition is √n times sill over nugget.
        # Past a few hundred points the bounds close in, to keep the matrix clear of singular.
        n = len(points)
        margin = np.sqrt(max(1, min((n / _WIDE_BOUNDS_SIZE) ** 2, np.sqrt(n) / 2)))
        self.sill_bounds = 1e-8 * variance, 1e4 / margin * variance
        self.nugget_bounds = 1e-8 * margin * variance, 1e2 * variance
        spans = np.ptp(points, axis=0)
        self.varies, self.period_bounds = spans > 0, (float(spans.max()) / n, float(spans.max()))
        squares = np.where(self.varies, points.var(axis=0), 0)
        self.spread = float(np.sqrt(squares.sum())) or 1.0
        self.spreads = np.where(squares > 0, np.sqrt(len(squares) * squares), self.spread)
        self._shortest = min(1e-4, 0.1 / n)  # on a line, points are 1 / n of their spread apart

    def length_bounds(self, per_axis: bool) -> Any:
        """Return a pair of bounds for a single length, or a row for each axis."""
        if per_axis:
            return np.outer(self.spreads, [self._shortest, 1e3])
        return self._shortest * self.spread, 1e3 * self.spread


def default_kernel(points: Array, residual: Array, anisotropic: bool) -> Any:
    """Return a Matérn 5/2 kernel with a sill and a nugget."""
    scales, per_axis = DataScales(points, residual), anisotropic and points.shape[1] > 1
    length = (scales.spreads if per_axis else scales.spread) / 2
    correlation = Matern(length, scales.length_bounds(per_axis), nu=2.5)
    nugget = WhiteKernel(scales.variance / 10, scales.nugget_bounds)
    return ConstantKernel(scales.variance, scales.sill_bounds) * correlation + nugget
