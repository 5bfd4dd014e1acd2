"""What the points say of a kernel's scales: the lengths and periods to try, and a subsample."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.spatial

from detkit_cy._input import Array

from ._roles import Roles

# Lengths run from this share of the distance at which the closest tenth of the points have a
# neighbour, to this multiple of the points' spread, in steps of at most this factor.
_SHORTEST, _LONGEST, _STEP, _MOST_LENGTHS = 0.35, 4.0, 2.2, 16
# The distances to neighbours are taken among at most this many points.
_MOST_POINTS = 20_000
# Half of a subsample is in clusters of this many neighbours.
_CLUSTER = 12
# The periodogram has this many frequencies for each independent one, and is compared with its
# running mean over this many of them.
_OVERSAMPLING, _BACKGROUND = 8, 200
_MOST_PERIODS = 4


def as_measured(points: Array, kernel: Any, roles: Roles) -> Array | None:
    """Return the points centred, and standardized for a length per axis. None if not vectors."""
    if not kernel.requires_vector_input:
        return None
    spreads = points.std(axis=0) if (roles.axis[roles.length] >= 0).any() else 1
    return np.asarray((points - points.mean(axis=0)) / np.where(spreads, spreads, 1))


def spacings(points: Array, neighbour: int) -> Array:
    """Return the distances from points to that neighbour, as shares of the points' spread."""
    distinct = np.unique(points[:: -(-len(points) // _MOST_POINTS)], axis=0)
    if len(distinct) <= neighbour:
        return np.ones(1)
    distances = scipy.spatial.KDTree(distinct).query(distinct, [neighbour + 1])[0]
    shares: Array = distances / np.sqrt(points.var(axis=0).sum())
    return shares.clip(np.finfo(float).eps)


def trial_lengths(points: Array) -> Array:
    """Return the logarithms of the lengths to try, as shares of the points' spread, rising."""
    nearest = spacings(points, 1)
    low = np.log(_SHORTEST * np.quantile(nearest, 0.1))
    count = np.ceil((np.log(_LONGEST) - low) / np.log(_STEP)) + 1
    lengths = np.linspace(low, np.log(_LONGEST), min(int(count), _MOST_LENGTHS))
    closest = np.log(nearest.min())  # one close pair can make a peak of its own
    return np.append(closest, lengths) if closest < low else lengths


def likely_periods(t: Array, y: Array) -> Array:
    """Return the periods at which the periodogram of y(t) stands out most from its background."""
    if not (span := np.ptp(t)):
        return np.empty(0)
    bins = 2 * len(t)
    series = np.bincount(np.rint((t - t.min()) / span * bins).astype(int), y)
    size = scipy.fft.next_fast_len(_OVERSAMPLING * bins, real=True)
    power = abs(scipy.fft.rfft(series, size))[: size // 4 + 1] ** 2
    background = scipy.ndimage.uniform_filter1d(np.sqrt(power), _BACKGROUND) ** 2
    (tops,) = np.nonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    tops = tops[np.argsort(-power[tops + 1] / background[tops + 1])[:_MOST_PERIODS]] + 1
    return np.asarray(span / bins * size / tops)


def subsample(points: Array | None, n: int, size: int) -> Array:
    """Return `size` rows, half at random and half in clusters of neighbours.

    Rows at random would thin out the structure at short range, and clusters alone that at long.
    """
    order = np.random.default_rng(0).permutation(n)
    if points is not None:
        centres = points[order[: size // 2 // _CLUSTER]]
        clusters = scipy.spatial.KDTree(points).query(centres, _CLUSTER)[1]
        order = np.concatenate([clusters.ravel(), order])
    return np.sort(order[np.sort(np.unique(order, return_index=True)[1])[:size]])
