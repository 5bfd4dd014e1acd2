"""The global stage for parameters of unknown meaning: scan around a start and a maximum."""

import numpy as np
from scipy.special import expit, logit

from detkit_cy._input import Array

from ._point import Point
from ._quadratic import scaling
from ._region import Region
from ._scan import heights, peaks, peaks_of_lines

# How far the scan goes below and above both the start and the maximum, and how far from the start
# the maximum counts, in natural logarithms.
_BELOW, _ABOVE, _FARTHEST = 4.0, 2.5, 6.0
# The points of the sample for each parameter, and of each line.
_SAMPLE, _RUNGS = 12, 8
# How many peaks of the sample, and of the lines, are climbed.
_MOST_STARTS = 3
# No logarithm is larger than this, nor doubles Σ by a smaller change than that.
_LARGEST_LOGARITHM, _FINEST_LOGARITHM = 50.0, 0.1


class MultistartSampler:
    """Starts in other basins than the best one so far, for a search that began at `origin`.

    A parameter is scanned on a scale that suits it: logistic between two bounds, logarithmic beside
    one or if it is a magnitude, and otherwise as it is, since it may be a logarithm already. Lines
    go on to the multiples `beyond` of their largest value, and the sample has `density` points
    for each parameter.
    """

    def __init__(
        self, origin: Array, beyond: tuple[float, ...] = (), density: int = _SAMPLE
    ) -> None:
        self._density = density
        self._origin, self._beyond, self._has_sampled = origin, np.array(beyond), False

    def starts(self, region: Region, best: Point | None) -> list[Array]:
        """Return the peaks of lines through `best`, and the first time those of a sample."""
        profiled = best is None or scaling(best) is not None
        count = len(region.movable)
        axes = {j: self._axis(region, best, j) for j in region.movable}
        found = []
        if best is not None:
            ladders = {
                j: np.append(_at(axis, np.linspace(0, 1, _RUNGS)), axis[-1] * self._beyond)
                for j, axis in axes.items()
            }
            found += peaks_of_lines(region, best, ladders, profiled)[:_MOST_STARTS]
        if not self._has_sampled and (best is None or count - profiled > 1) and count:
            self._has_sampled, cube = True, _latin_hypercube(self._density * count, count)
            thetas = np.tile(self._origin, (len(cube), 1))
            for shares, (j, axis) in zip(cube.T, axes.items(), strict=True):
                thetas[:, j] = _at(axis, shares)
            best_rows = peaks(heights(region, thetas, profiled), cube, len(cube) ** (-1 / count))
            found += list(thetas[best_rows[:_MOST_STARTS]])
        return found

    def _axis(self, region: Region, best: Point | None, j: int) -> Array:
        """Return a fine ladder of the values of parameter j to scan."""
        lower, upper, origin = region.lower[j], region.upper[j], self._origin[j]
        own = np.array([origin, origin if best is None else best.theta[j]])
        is_wide = lower < 0 < upper and upper - lower > _BELOW
        with np.errstate(all="ignore"):
            if is_wide and not self._is_magnitude(region, best, j):
                ladder = _span(own, _BELOW)
            elif is_wide:
                ladder = np.exp(_span(np.log(abs(own)))) * np.sign(own[0] or own[1] or 1)
            elif np.isfinite(upper - lower):
                shares = _span(logit((own - lower) / (upper - lower)), _BELOW)
                ladder = lower + (upper - lower) * expit(shares)
            else:
                bound, sign = (lower, 1) if np.isfinite(lower) else (upper, -1)
                ladder = bound + sign * np.exp(_span(np.log(abs(own - bound))))
        return np.asarray(np.clip(ladder, lower, upper))

    def _is_magnitude(self, region: Region, best: Point | None, j: int) -> bool:
        """Whether parameter j is no logarithm: by its size, or as its sign is forced or idle."""
        if best is None:
            return bool(self._origin[j] > 0)
        if abs(best.theta[j]) > _LARGEST_LOGARITHM or best.doubling[j] < _FINEST_LOGARITHM:
            return True
        mirrored = region.along(best.theta, j, -2 * best.theta[j])
        return bool(best.theta[j]) and (mirrored is None or mirrored.value == best.value)


def _span(own: Array, above: float = _ABOVE) -> Array:
    """Return a fine grid that reaches past both coordinates. One on a bound is infinite."""
    first = next((value for value in own if np.isfinite(value)), 0.0)
    ends = np.clip(own, first - _FARTHEST, first + _FARTHEST)
    ends = np.where(np.isfinite(own), ends, first)
    return np.linspace(ends.min() - _BELOW, ends.max() + above, 101)


def _at(axis: Array, shares: Array) -> Array:
    return np.asarray(axis[np.rint(shares * (len(axis) - 1)).astype(int)])


def _latin_hypercube(count: int, dimensions: int) -> Array:
    """Return `count` points of the unit cube that are evenly spaced along each axis."""
    levels = np.tile((np.arange(count) + 0.5) / count, (dimensions, 1))
    return np.random.default_rng(0).permuted(levels, axis=1).T
