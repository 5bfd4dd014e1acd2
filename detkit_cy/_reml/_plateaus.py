"""Ways off a plateau, a saddle or a bound, where the slope vanishes short of a maximum."""

from collections.abc import Iterator
from itertools import chain, combinations, product

import numpy as np

from detkit_cy._input import Array

from ._point import Point
from ._region import Region

# A parameter is flat if the information gives a step of its whole size less effect than this.
_FLAT = 1e-2
# Changes in log-likelihood that count as none, and as a clear fall.
_LEVEL, _FALL = 1e-3, 1.0
# The distances at which a flat parameter is probed, in units of its size.
_OUTWARD = np.array([1 / 16, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 2, 4, *16.0 ** np.arange(1, 17)])
_INWARD = 8.0 ** -np.arange(2, 24)
_LOGARITHMIC = 2.0 ** np.arange(6)
# The multiples of itself at which a silent parameter is tried.
_FACTORS = np.array([1 / 4, 4, 1 / 16, 16, 1 / 256, 256])
# A nudge off a bound is at most this share of the parameter's size, and of its standard error.
_NUDGE = 1e-2


def snap(region: Region, point: Point, size: Array, rounding: float) -> Point | None:
    """Finish the approach to a bound where the slope vanishes, as a standard deviation's does."""
    theta = point.theta
    bound = np.where(theta - region.lower < region.upper - theta, region.lower, region.upper)
    close = _flat(point, size) & (theta != bound) & (abs(theta - bound) < _NUDGE * size)
    trial = region.visit(np.where(close, bound, theta)) if close.any() else None
    return trial if trial is not None and trial.value >= point.value - rounding else None


def saddle_escape(region: Region, point: Point, size: Array, margin: float) -> Point | None:
    """Return a point that is higher by `margin`, if the model or a probe knows of one."""
    trials: Iterator[Point | None]
    region.restore(point)
    if (thetas := region.model.saddle_escapes(point)) is not None:
        trials = map(region.visit, list(thetas))
    else:
        probes = filter(None, _probes(region, point, size))
        best = max(probes, key=lambda trial: trial.value, default=point)
        trials = chain([best], _departures(region, point, size, margin))
    return next((trial for trial in trials if trial and trial.value > point.value + margin), None)


def _flat(point: Point, size: Array) -> Array:
    return np.asarray(point.derivatives.information.diagonal() * size**2 < _FLAT)


def _probes(region: Region, point: Point, size: Array) -> Iterator[Point | None]:
    """Look along each parameter that has next to no effect here."""
    ladders = [_LOGARITHMIC] if region.model.largest_step is not None else [_OUTWARD, _INWARD]
    for j, sign in product(np.flatnonzero(_flat(point, size)).tolist(), (1, -1)):
        room = abs((region.upper if sign > 0 else region.lower)[j] - point.theta[j])
        if room == 0 or sign * point.derivatives.gradient[j] * size[j] < -_LEVEL:
            continue
        # Outward until the likelihood has clearly fallen, then inward until it is level.
        for ladder in ladders:
            for distance in dict.fromkeys(np.minimum(size[j] * ladder, room)):
                yield (trial := region.along(point.theta, j, sign * distance))
                rise = -np.inf if trial is None else trial.value - point.value
                if abs(rise) < _LEVEL if ladder is _INWARD else rise < -_FALL:
                    break


def _departures(region: Region, point: Point, size: Array, margin: float) -> Iterator[Point | None]:
    """Nudge the parameters that rest on a bound or at 0, here and wherever Σ is the same.

    A variance at 0 silences its length scale, and a standard deviation at 0 its correlation. At
    another value of the silent one, the likelihood may rise off the bound.
    """
    if region.model.largest_step is not None:  # a logarithm silences nothing within its bounds
        return
    theta, flat = point.theta, _flat(point, size)
    resting = region.on_bound(theta) | (flat & (abs(theta) < _NUDGE * size))
    length = _NUDGE * np.fmin(size, point.derivatives.information.diagonal() ** -0.5)
    nudges = {
        (j, sign): sign * length[j] * np.eye(len(theta))[j]
        for j, sign in product(region.movable, (1, -1))
        if resting[j] and theta[j] != (region.upper if sign > 0 else region.lower)[j]
    }
    if not nudges:
        return
    twins = [theta] if flat[resting].sum() > 1 else []
    for twin in chain(twins, _twins(region, point, flat, margin)):
        balanced = []
        for (j, _), nudge in nudges.items():
            yield (trial := region.visit(twin + nudge))
            if trial and flat[j] and (loss := point.value - trial.value) > 0:
                balanced.append((j, nudge * min(np.sqrt(_LEVEL / loss), 1 / _NUDGE)))
        # Two that fall alone can rise together, and then do so where each alone loses as much.
        for (i, first), (j, second) in combinations(balanced, 2):
            if i != j:
                yield region.visit(twin + first + second)


def _twins(region: Region, point: Point, flat: Array, margin: float) -> Iterator[Array]:
    """Yield the θs that differ from the point in one parameter, and have the same likelihood."""
    for j in region.movable:
        own, lower, upper = point.theta[j], region.lower[j], region.upper[j]
        values = [-own, *(own or 1) * _FACTORS, lower, upper] if flat[j] else [-own]
        for value in dict.fromkeys(values):
            if value != own and lower <= value <= upper:
                twin = region.visit(np.where(np.arange(len(flat)) == j, value, point.theta))
                if twin and twin.value > point.value - margin:
                    yield twin.theta
