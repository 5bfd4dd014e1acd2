"""Warn when a prediction from few neighbours is far worse than one from many, on a sample."""

import math

import numpy as np

from detkit_cy._input import Array
from detkit_cy._spatial import Neighborhoods, Workers, spaced
from detkit_cy._warn import warn

# The first check predicts up to this many points again, with this many more neighbours.
_SAMPLE, _MORE = 16, 60
# If the usual neighbours have this share more squared error, a second check has these sizes.
_RECHECK, _LARGER_SAMPLE, _MANY_MORE = 0.1, 48, 240
# A prediction checks this share of its points, and the second time no fewer than this. For fewer
# points than that, the check would take several times as long as the prediction.
_SHARE, _FEWEST = 0.005, 8
# The approximation is poor if it multiplies the error by this factor, unless what it adds to the
# mean squared error is below this share of the variance of the residuals.
_POOR, _IMMATERIAL = 1.3, 3e-4
# From this many coordinates on, the many neighbours are far from exact too, and show only a part of
# the loss. A fit then warns at this factor.
_MANY_INPUTS, _POOR_WITH_MANY = 6, 1.1
# Fewer neighbours than this trade accuracy for time on purpose, so those factors grow with the
# fourth root of the shortfall.
_USUAL = 30


def check_sites(near: Neighborhoods, neighbors: int, workers: Workers) -> None:
    """Check the predictions of some sites, each from the others.

    The kernel's own variances miss a loss if it suits the data badly, as it tends to with many
    inputs. So the change of the actual predictions counts too.
    """
    if len(near.sites.points) <= near.count + 1:
        return
    for size, more in (_SAMPLE, _MORE), (_LARGER_SAMPLE, _MANY_MORE):
        sample = spaced(len(near.sites.points), size)
        sites = near.sites.points[sample], near.sites.values[sample]
        ours, better = near.compare(*sites, more, workers, left_out=sample)
        own, errors = ours.contrasts[:, -1], better.contrasts[:, -1]
        shift = min(np.mean((own - errors) ** 2), np.mean(own**2))
        excess = max(shift, np.mean(ours.variances - better.variances))
        least = min(better.variances.mean(), np.mean(errors**2))
        if not _matters(near, excess, least, _RECHECK):
            return
    factor = _POOR if near.sites.points.shape[1] < _MANY_INPUTS else _POOR_WITH_MANY
    _report(near, excess, least, factor, neighbors)


def check_points(near: Neighborhoods, points: Array, neighbors: int, workers: Workers) -> None:
    """Check the variances at some new points, which may lie in a gap or beyond the data."""
    if len(near.sites.points) <= near.count or len(points) < _FEWEST:
        return
    first = min(math.ceil(_SHARE * len(points)), _SAMPLE)
    for size, more in (first, _MORE), (max(first, _FEWEST), _MANY_MORE):
        sample = points[spaced(len(points), size)]
        values = np.zeros((len(sample), near.sites.values.shape[1]))
        both = near.compare(sample, values, more, workers, left_out=None)
        ours, better = (each.variances.mean() for each in both)
        if not _matters(near, ours - better, better, _RECHECK):
            return
    _report(near, ours - better, better, _POOR, neighbors)


def _matters(near: Neighborhoods, excess: float, least: float, share: float) -> bool:
    residuals = near.sites.values[:, -1]
    return bool(excess > share * least and excess > _IMMATERIAL * residuals.var() > 0)


def _report(
    near: Neighborhoods, excess: float, least: float, factor: float, neighbors: int
) -> None:
    factor, least = factor * max(1, _USUAL / neighbors) ** 0.25, max(least, 0)
    if _matters(near, excess, least, factor**2 - 1):
        warn(
            f"neighbors={neighbors} approximates this model poorly: on a sample of points, the "
            f"surface has an error of about {math.sqrt(least + excess):.3g}, against "
            f"{math.sqrt(least):.3g} with several times the neighbours. Many "
            "inputs and long cycles cause this. Raise neighbors, or fit exactly with "
            "neighbors=None, on a subsample if need be. A known cycle can go into the trend.",
            UserWarning,
        )
