"""Escape from a plateau, a saddle or a bound, where the score vanishes short of a maximum.

`scales` holds the scale of each parameter, as the trust region has it.
"""

from collections.abc import Iterator
from itertools import chain, combinations, product

import numpy as np

from detkit_cy._input import Array

from ._point import NEGLIGIBLE, Point
from ._region import Region

# A parameter is flat if its information, times its squared scale, is below this.
_FLAT = 1e-2
# Probing in one direction ends once the log-likelihood has fallen by this much.
_CLEAR_FALL = 1.0
# The distances at which a flat parameter is probed, in units of its scale: farther, and nearer.
_OUTWARD = np.array([1 / 16, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 2, 4, *16.0 ** np.arange(1, 17)])
_INWARD = 8.0 ** -np.arange(2, 24)
# A parameter that has no effect is tried at these multiples of its value.
_MULTIPLES = np.array([1 / 4, 4, 1 / 16, 16, 1 / 256, 256])
# A perturbation off a bound is at most this share of the parameter's scale and standard error.
_PERTURBATION = 1e-2


def snap_to_bound(region: Region, point: Point, scales: Array, rounding: float) -> Point | None:
    """Finish the approach to a bound where the score vanishes, as a standard deviation's does."""
    theta = point.theta
    bound = np.where(theta - region.lower < region.upper - theta, region.lower, region.upper)
    close = _flat(point, scales) & (theta != bound) & (abs(theta - bound) < _PERTURBATION * scales)
    trial = region.visit(np.where(close, bound, theta)) if close.any() else None
    return trial if trial is not None and trial.value >= point.value - rounding else None


def saddle_escape(region: Region, point: Point, scales: Array, margin: float) -> Point | None:
    """Return a point that is higher by `margin`, if a probe or a perturbation finds one."""
    if not region.model.probes_plateaus:
        return None
    region.restore(point)
    probes = filter(None, _probes(region, point, scales))
    best = max(probes, key=lambda trial: trial.value, default=point)
    trials = chain([best], _perturbations(region, point, scales, margin))
    return next((trial for trial in trials if trial and trial.value > point.value + margin), None)


def _flat(point: Point, scales: Array) -> Array:
    """Mask the parameters that have almost no effect on the likelihood here."""
    return np.asarray(point.derivatives.information.diagonal() * scales**2 < _FLAT)


def _probes(region: Region, point: Point, scales: Array) -> Iterator[Point | None]:
    """Yield points along each flat parameter, in both directions."""
    for j, sign in product(np.flatnonzero(_flat(point, scales)).tolist(), (1, -1)):
        room = abs((region.upper if sign > 0 else region.lower)[j] - point.theta[j])
        if room == 0 or sign * point.derivatives.gradient[j] * scales[j] < -NEGLIGIBLE:
            continue
        # Outward until the likelihood has clearly fallen, then inward until it is level.
        for distances in _OUTWARD, _INWARD:
            for distance in dict.fromkeys(np.minimum(scales[j] * distances, room)):
                yield (trial := region.along(point.theta, j, sign * distance))
                rise = -np.inf if trial is None else trial.value - point.value
                if abs(rise) < NEGLIGIBLE if distances is _INWARD else rise < -_CLEAR_FALL:
                    break


def _perturbations(
    region: Region, point: Point, scales: Array, margin: float
) -> Iterator[Point | None]:
    """Perturb the parameters that are on a bound or at 0, here and wherever Σ is the same.

    A variance at 0 leaves its length scale without effect, and a standard deviation at 0 its
    correlation. At another value of the inactive parameter, the likelihood may rise off the bound.
    """
    theta, flat = point.theta, _flat(point, scales)
    active = region.on_bound(theta) | (flat & (abs(theta) < _PERTURBATION * scales))
    length = _PERTURBATION * np.fmin(scales, point.derivatives.information.diagonal() ** -0.5)
    steps = {
        (j, sign): sign * length[j] * np.eye(len(theta))[j]
        for j, sign in product(region.movable, (1, -1))
        if active[j] and theta[j] != (region.upper if sign > 0 else region.lower)[j]
    }
    if not steps:
        return
    equivalents = [theta] if flat[active].sum() > 1 else []
    for equivalent in chain(equivalents, _equivalent_thetas(region, point, flat, margin)):
        balanced = []
        for (j, _), step in steps.items():
            yield (trial := region.visit(equivalent + step))
            if trial and flat[j] and (loss := point.value - trial.value) > 0:
                balanced.append((j, step * min(np.sqrt(NEGLIGIBLE / loss), 1 / _PERTURBATION)))
        # At a saddle, two that each lower the likelihood can raise it together. That shows best
        # where each alone loses the same amount.
        for (i, first), (j, second) in combinations(balanced, 2):
            if i != j:
                yield region.visit(equivalent + first + second)


def _equivalent_thetas(region: Region, point: Point, flat: Array, margin: float) -> Iterator[Array]:
    """Yield the θs that differ from the point in one parameter, and have the same likelihood."""
    for j in region.movable:
        own, lower, upper = point.theta[j], region.lower[j], region.upper[j]
        values = [-own, *(own or 1) * _MULTIPLES, lower, upper] if flat[j] else [-own]
        for value in dict.fromkeys(values):
            if value != own and lower <= value <= upper:
                equivalent = region.visit(np.where(np.arange(len(flat)) == j, value, point.theta))
                if equivalent and equivalent.value > point.value - margin:
                    yield equivalent.theta
