"""Find starts from values of the likelihood alone, which cost far less than climbs."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from detkit_cy._input import Array

from ._point import Point
from ._region import Region
from ._trust_region import NEGLIGIBLE


def heights(region: Region, thetas: Array, profiled: bool) -> Array:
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
    region: Region, best: Point, ladders: Mapping[int, Array], profiled: bool
) -> list[Array]:
    """Move one parameter j of `best` through `ladders[j]`, and return the other peaks on the way.

    The highest come first. One counts if it is higher than `best`, or if a dip parts them.
    """
    found = []
    for j, ladder in ladders.items():
        rungs = np.unique([*np.clip(ladder, region.lower[j], region.upper[j]), best.theta[j]])
        thetas = np.where(np.arange(len(best.theta)) == j, rungs[:, None], best.theta)
        home = int(np.searchsorted(rungs, best.theta[j]))
        values = np.insert(heights(region, np.delete(thetas, home, 0), profiled), home, best.value)
        for i in peaks(values):
            if values[i] > values[min(i, home) : max(i, home) + 1].min() + NEGLIGIBLE:
                found.append((values[i], thetas[i]))
    return [theta for _, theta in sorted(found, key=lambda pair: -pair[0])]
