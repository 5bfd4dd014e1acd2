"""Average observations that a kernel cannot tell apart, so that a few neighbours stand for many."""

from typing import NamedTuple

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels.spatial.tree import pair_up

from ._function import CovarianceFunction
from ._rotation import transformed

# Two sites are merged if the signal-to-noise ratio of their difference, in variance, is below this.
_MERGE_SNR = 0.3
# A round that merges fewer than this share of its pairs leaves only the merged ones to the next.
_FEW = 0.2


class Sites(NamedTuple):
    """Places, the variance of the `noise` at each, and a row of `values` for each."""

    points: Array
    noise: Array
    values: Array


def merge_repeats(sites: Sites) -> Sites:
    """Replace the rows at each place by their mean, weighted by precision, which loses nothing."""
    order = np.lexsort(sites.points.T)
    points, noise, values = (each[order] for each in sites)
    is_first = np.append(True, (points[1:] != points[:-1]).any(axis=1))
    starts, site = np.flatnonzero(is_first), is_first.cumsum() - 1
    least = np.minimum.reduceat(noise, starts)
    weights = np.divide(least[site], noise, np.ones(len(noise)), where=noise > 0)
    totals = np.add.reduceat(weights, starts)
    values = np.add.reduceat(weights[:, None] * values, starts) / totals[:, None]
    return Sites(points[starts], least / totals, values)


def merge_close(
    sites: Sites, function: CovarianceFunction, metric: Array | None, fewest: int
) -> tuple[Sites, Array]:
    """Replace pairs of close sites whose difference is nearly all noise by their weighted mean.

    That is repeated while there are more than `fewest` sites. `function` has no noise. Also
    return the number of the site that each has become part of.
    """
    points, noise, values = (each.copy() for each in sites)
    kept, active = np.ones(len(points), bool), np.flatnonzero(noise > 0)
    parents = np.arange(len(points))
    while len(active) > 1 and kept.sum() > fewest:
        a, b = active[pair_up(transformed(points[active], metric))].T
        limits = _MERGE_SNR * (noise[a] + noise[b])
        close = _variogram(function, points[a], points[b]) < limits
        a, b, limits = a[close], b[close], limits[close]
        share = (noise[a] / (noise[a] + noise[b]))[:, None]
        centres = points[a] + share * (points[b] - points[a])
        # Under a periodic kernel, two sites can be alike and unlike the place between them.
        alike = _variogram(function, points[a], centres) < limits
        a, b, share = a[alike], b[alike], share[alike]
        points[a], kept[b], parents[b] = centres[alike], False, a
        values[a] += share * (values[b] - values[a])
        noise[a] = share[:, 0] * noise[b]
        active = a if len(a) < _FEW * len(close) else active[kept[active]]
        active = active[noise[active] > 0]
    while not kept[parents].all():
        parents = parents[parents]
    return Sites(points[kept], noise[kept], values[kept]), (kept.cumsum() - 1)[parents]


def _variogram(function: CovarianceFunction, first: Array, second: Array) -> Array:
    """Return the variance of the difference between each of `first` and its row of `second`."""
    both = function.paired(first, first) + function.paired(second, second)
    return np.asarray(both - 2 * function.paired(first, second))
