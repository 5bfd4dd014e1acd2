"""Find starts as the peaks of a scan, which needs no derivatives of the likelihood."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from detkit_cy._input import Array

from ._point import NEGLIGIBLE, Point
from ._region import Region


def log_likelihoods(region: Region, thetas: Array, profiled: bool) -> Array:
    """Return the likelihood at each row, at the best multiple of Σ if `profiled`, or -inf."""
    values = np.full(len(thetas), -np.inf)
    for i, theta in enumerate(thetas):
        with suppress(MemoryError):  # a sparse covariance can fill up at a long range
            if point := region.visit(theta):
                values[i] = point.profiled if profiled else point.value
    return values


def peaks(
    values: Array, coordinates: Array | None = None, radius: float = 1.0, depth: float = np.inf
) -> list[int]:
    """Return the points that have no higher one within `radius`, the highest first.

    Without `coordinates` they are the steps of a line. Those that lie `depth` or more below the
    highest are left out.
    """
    coordinates = np.arange(len(values)) if coordinates is None else coordinates
    count = (values > values.max() - depth).sum()
    order = np.argsort(-values, kind="stable")[:count]
    ranked = coordinates.reshape(len(values), -1)[order]
    is_near = ((ranked[:, None] - ranked) ** 2).sum(axis=2) <= radius**2
    found: list[int] = order[~np.tril(is_near, -1).any(axis=1)].tolist()
    return found


def peaks_of_lines(
    region: Region, best: Point, grids: Mapping[int, Array], profiled: bool
) -> list[Array]:
    """Move one parameter j of `best` through `grids[j]`, and return the other peaks on the way.

    The highest come first. One counts if it is higher than `best`, or if a dip lies between them.
    """
    found = []
    for j, grid in grids.items():
        line = np.unique([*np.clip(grid, region.lower[j], region.upper[j]), best.theta[j]])
        thetas = np.where(np.arange(len(best.theta)) == j, line[:, None], best.theta)
        centre = int(np.searchsorted(line, best.theta[j]))
        others = log_likelihoods(region, np.delete(thetas, centre, 0), profiled)
        values = np.insert(others, centre, best.profiled if profiled else best.value)
        for i in peaks(values):
            if values[i] > values[min(i, centre) : max(i, centre) + 1].min() + NEGLIGIBLE:
                found.append((values[i], thetas[i]))
    return [theta for _, theta in sorted(found, key=lambda pair: -pair[0])]
