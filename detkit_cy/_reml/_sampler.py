"""Sample starts for parameters of unknown meaning: a Latin hypercube, and a line in each."""

import numpy as np
from scipy.special import expit, logit

from detkit_cy._input import Array

from ._point import Point
from ._quadratic import scaling_direction
from ._region import Region
from ._scan import log_likelihoods, peaks, peaks_of_lines

# The scan goes this far below and above both the start and the best maximum, in natural logarithms.
_BELOW, _ABOVE = 4.0, 2.5
# The points of the Latin hypercube for each parameter, and the points of each line.
_POINTS_PER_PARAMETER, _POINTS_PER_LINE = 12, 8
# At most this many peaks of the hypercube become starts, and as many of the lines.
_MAX_STARTS = 3


class MultistartSampler:
    """Starts in other basins than the best one so far, for a search that began at `origin`.

    A parameter is scanned on a scale that suits it: logistic between two bounds, logarithmic beside
    one or if it is a magnitude, and otherwise as it is, since it may be a logarithm already. A
    line also tries its last value times each factor in `beyond`. The hypercube has `density` points
    for each parameter.
    """

    def __init__(
        self, origin: Array, beyond: tuple[float, ...] = (), density: int = _POINTS_PER_PARAMETER
    ) -> None:
        self._density = density
        self._origin, self._beyond, self._has_sampled = origin, np.array(beyond), False

    def starts(self, region: Region, best: Point | None) -> list[Array]:
        """Return the peaks of lines through `best`, and on the first call of a hypercube."""
        profiled = best is None or scaling_direction(best) is not None
        count = len(region.movable)
        axes = {j: self._axis(region, best, j) for j in region.movable}
        found = []
        if best is not None:
            lines = {
                j: np.append(
                    _quantiles(axis, np.linspace(0, 1, _POINTS_PER_LINE)), axis[-1] * self._beyond
                )
                for j, axis in axes.items()
            }
            found += peaks_of_lines(region, best, lines, profiled)[:_MAX_STARTS]
        shape_count = count - 1 if profiled else count
        if not self._has_sampled and (best is None or shape_count > 1) and count:
            self._has_sampled, cube = True, _latin_hypercube(self._density * count, count)
            thetas = np.tile(self._origin, (len(cube), 1))
            for shares, (j, axis) in zip(cube.T, axes.items(), strict=True):
                thetas[:, j] = _quantiles(axis, shares)
            best_rows = peaks(
                log_likelihoods(region, thetas, profiled), cube, len(cube) ** (-1 / count)
            )
            found += list(thetas[best_rows[:_MAX_STARTS]])
        return found

    def _axis(self, region: Region, best: Point | None, j: int) -> Array:
        """Return a fine grid of the values of parameter j to scan."""
        lower, upper, origin = region.lower[j], region.upper[j], self._origin[j]
        own = np.array([origin, origin if best is None else best.theta[j]])
        is_wide = lower < 0 < upper and upper - lower > _BELOW
        with np.errstate(all="ignore"):
            if is_wide and not self._is_magnitude(region, best, j):
                grid = _span(own, _BELOW)
            elif is_wide:
                grid = np.exp(_span(np.log(abs(own)))) * np.sign(own[0] or own[1] or 1)
            elif np.isfinite(upper - lower):
                shares = _span(logit((own - lower) / (upper - lower)), _BELOW)
                grid = lower + (upper - lower) * expit(shares)
            else:
                bound, sign = (lower, 1) if np.isfinite(lower) else (upper, -1)
                grid = bound + sign * np.exp(_span(np.log(abs(own - bound))))
        return np.asarray(np.clip(grid, lower, upper))

    def _is_magnitude(self, region: Region, best: Point | None, j: int) -> bool:
        """Whether parameter j is a magnitude and no logarithm: its sign is forced or immaterial."""
        if best is None:
            return bool(self._origin[j] > 0)
        mirrored = region.along(best.theta, j, -2 * best.theta[j])
        return bool(best.theta[j]) and (mirrored is None or mirrored.value == best.value)


def _span(own: Array, above: float = _ABOVE) -> Array:
    """Return a fine grid that reaches past the values, ignoring any that is ±inf (on a bound)."""
    ends = own[np.isfinite(own)] if np.isfinite(own).any() else np.zeros(1)
    return np.linspace(ends.min() - _BELOW, ends.max() + above, 101)


def _quantiles(axis: Array, shares: Array) -> Array:
    return np.asarray(axis[np.rint(shares * (len(axis) - 1)).astype(int)])


def _latin_hypercube(count: int, dimensions: int) -> Array:
    """Return `count` points of the unit cube that are evenly spaced along each axis."""
    levels = np.tile((np.arange(count) + 0.5) / count, (dimensions, 1))
    return np.random.default_rng(0).permuted(levels, axis=1).T
