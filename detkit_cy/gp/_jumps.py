"""Long moves for where a quadratic model of the likelihood is no guide."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from detkit_cy._input import Array

from ._point import Point
from ._quadratic import correlation
from ._region import Region

_OUTWARD = np.array([1 / 16, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 2, 4, *16.0 ** np.arange(1, 17)])
_INWARD = 8.0 ** -np.arange(2, 24)
_LOGARITHMIC = 2.0 ** np.arange(6)
_FACTORS = (1 / 4, 4, 1 / 16, 16, 1 / 256, 256)
_LEVEL = 1e-3


def rescale(region: Region, point: Point) -> Point | None:
    """Give Σ the size that suits y in one step, if the parameters can scale it.

    Left to ordinary steps, the shape of a Σ that is far too large or small would bend instead.
    """
    slope, theta, ratio = point.slope, point.theta, point.squares / point.freedom
    C, scale = correlation(slope.information)
    direction = np.linalg.lstsq(C, slope.explained / scale, rcond=1e-12)[0] / scale
    if direction @ slope.explained < 0.99 * point.squares / 2:
        return None
    # The direction is a tangent: follow it as if the parameters were logarithms, then powers.
    step = direction * np.log(ratio)
    targets = theta + step, np.where(theta != 0, theta * np.exp(step / theta), 0)
    best = _best(map(region.visit, targets[:1] if region.reach else targets), point)
    ideal = point.freedom * (ratio - 1 - np.log(ratio)) / 2
    return best if best.value > point.value + ideal / 2 else None


def scatter(region: Region, theta: Array) -> Iterator[Array]:
    """Yield theta, and then starts in which one parameter is ten times as large or as small.

    A parameter that can be negative may be a logarithm, so it is moved as one too.
    """
    yield theta
    if region.visit(theta) is None:
        return
    for j, factor in product(region.movable, (0.1, 10)):
        lower, upper = region.lower[j], region.upper[j]
        steps = [] if region.reach else [theta[j] * (factor - 1)]
        if region.reach or lower < 0:
            steps.append(np.log(factor))
        for step in np.clip(steps, 0.9 * (lower - theta[j]), 0.9 * (upper - theta[j])):
            if step and (start := region.along(theta, j, step)) and region.has_slope(start):
                yield start.theta


def escape(region: Region, point: Point, size: Array, margin: float) -> Point | None:
    """Return a way off a plateau or a saddle, where the gradient vanishes short of a maximum."""
    best = _best(_probes(region, point, size), point)
    return best if best.value > point.value + margin else _revive(region, point, margin)


def _best(trials: Iterator[Point | None], point: Point) -> Point:
    return max(filter(None, trials), key=lambda trial: trial.value, default=point)


def _probes(region: Region, point: Point, size: Array) -> Iterator[Point | None]:
    """Look along each parameter that has next to no effect here."""
    slope = point.slope
    flat = slope.information.diagonal() * size**2 < 1e-2
    ladders = [_LOGARITHMIC] if region.reach else [_OUTWARD, _INWARD]
    for j, sign in product(np.flatnonzero(flat).tolist(), (1, -1)):
        room = abs((region.upper if sign > 0 else region.lower)[j] - point.theta[j])
        if room == 0 or sign * slope.gradient[j] * size[j] < -_LEVEL:
            continue
        # Outward until the likelihood has clearly fallen, then inward until it is level.
        for ladder in ladders:
            for distance in dict.fromkeys(np.minimum(size[j] * ladder, room)):
                yield (trial := region.along(point.theta, j, sign * distance))
                rise = -np.inf if trial is None else trial.value - point.value
                if abs(rise) < _LEVEL if ladder is _INWARD else rise < -1:
                    break


def _revive(region: Region, point: Point, margin: float) -> Point | None:
    """A variance at 0 silences its length scale. Look for one at which it would leave 0."""
    held = region.on_bound(point.theta)
    if not held[region.movable].any():
        return None
    silent = (point.slope.information.diagonal() == 0) & ~held
    for j, factor in product(np.flatnonzero(silent).tolist(), _FACTORS):
        trial = region.along(point.theta, j, (factor - 1) * (point.theta[j] or 1))
        if trial is not None and trial.value > point.value - margin and region.has_slope(trial):
            slope = trial.slope
            inward = held & (
                np.where(slope.gradient > 0, region.upper, region.lower) != slope.theta
            )
            if (inward & (slope.gradient**2 > 0.1 * slope.information.diagonal())).any():
                return trial
    return None
