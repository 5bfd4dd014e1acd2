"""Maximize a restricted likelihood within bounds, by average-information steps in a trust region.

Every decision is made in units of log-likelihood, so the units of the parameters do not matter.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from detkit_cy._extras import progress_bar
from detkit_cy._input import Array
from detkit_cy._scalars import as_count, as_real

from ._jumps import escape, rescale
from ._point import Point
from ._quadratic import Curvature, best_step
from ._region import Region
from ._rows import EPS

# Gains below this are taken on the word of the gradient, since rounding can hide them.
_UNSEEN = 1e-7
# A search that rounding stops with less than this to gain is within 0.05 standard errors.
_NEGLIGIBLE = 1e-3
# Samples up to this size often have several maxima, and are cheap to search from several starts.
SMALL_SAMPLE = 200


@dataclass(frozen=True)
class Settings:
    """When to stop, and whom to tell of each iteration."""

    tol: float
    max_iter: int
    report: Callable[[float], None]


@dataclass(frozen=True)
class Outcome:
    """Where a search ended. `failure` says why, unless that is a maximum."""

    point: Point
    iterations: int
    failure: str | None


@contextmanager
def searching(tol: float, max_iter: int, progress: bool) -> Iterator[Settings]:
    """Check the options of a fit, and show its progress bar for the length of the block."""
    tol, max_iter = as_real(tol, "tol"), as_count(max_iter, "max_iter")
    if not 0 < tol < np.inf:
        raise ValueError(f"tol is {tol}. Pass a positive gain in log-likelihood, such as 1e-8.")
    if not progress:
        yield Settings(tol, max_iter, lambda value: None)
        return
    with progress_bar(desc="REML", unit="step") as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.6f}", refresh=False)
            bar.update()

        yield Settings(tol, max_iter, report)


def best_of(
    region: Region, starts: Iterable[Array], settings: Settings, *, first_only: bool = False
) -> Outcome:
    """Search from each start where Σ is valid, or from the first. Raise if there is none."""
    best, refusals = None, []
    for theta in starts:
        try:
            search = _Search(region, region.at(theta), settings)
        except np.linalg.LinAlgError as error:
            refusals.append(str(error))
            continue
        outcome = search.run()
        if best is None or _merit(outcome) > _merit(best) + 1e-6:
            best = outcome
        if first_only:
            break
    if best is None:
        raise np.linalg.LinAlgError(refusals[0])
    return best


def _merit(outcome: Outcome) -> float:
    """A search that fails where Σ is nearly singular can owe a small lead to rounding."""
    return outcome.point.value - (0.05 if outcome.failure else 0)


class _Search:
    """One climb from `point`."""

    def __init__(self, region: Region, point: Point, settings: Settings) -> None:
        self._region, self._point, self._settings = region, point, settings
        self._largest, self._finest = abs(point.theta), np.ones(len(point.theta))
        self._curvature = Curvature(len(point.theta))
        self._radius, self._may_rescale = 1.0, True

    def run(self) -> Outcome:
        if not self._region.movable:
            return Outcome(self._point, 0, None)
        with np.errstate(all="ignore"):
            return self._run()

    def _run(self) -> Outcome:
        tol, limit = self._settings.tol, self._settings.max_iter
        least, idle = np.inf, 0
        for iteration in range(limit + 1):
            point = self._point
            step, gain = self._propose(1.0)
            # Once the gain is tiny and stops shrinking, the gradient is down to its rounding.
            idle = idle + 1 if least < _UNSEEN and least / 2 < gain < 100 * _UNSEEN else 0
            least = min(least, gain)
            settled = (gain <= tol and not self._reaches_bound(step)) or idle > 3
            if iteration == limit and not settled:
                break
            if settled or not (self._rescale() or self._climb()):
                gain = self._propose(1.0)[1]
                if gain > _NEGLIGIBLE and self._region.refusal is None:
                    # A correction learnt from noisy gradients can promise a gain that is not there.
                    self._curvature = Curvature(len(point.theta))
                    gain = self._propose(1.0)[1]
                refusal, margin = self._region.refusal, max(10 * tol, _UNSEEN)
                failure = None if gain <= max(tol, _NEGLIGIBLE) else _stalled(gain, refusal)
                if not self._jump(escape(self._region, point, self._size(), margin)):
                    return Outcome(point, iteration, failure)
                least = np.inf
            self._settings.report(self._point.value)
        return Outcome(self._point, limit, f"it reached max_iter={limit}. Raise that limit.")

    def _size(self) -> Array:
        """The longest step in each parameter that the quadratic model may be asked about."""
        point = self._point
        if self._region.reach is not None:
            return np.full(len(point.theta), self._region.reach)
        # The change that doubles Σ is boundless on a plateau, so the past must limit it.
        self._largest = np.maximum(self._largest, abs(point.theta))
        self._finest = np.fmin(self._finest, point.doubling)
        typical = np.maximum(self._largest, self._finest)
        return np.asarray(np.maximum(abs(point.theta), np.fmin(point.doubling, typical)))

    def _propose(self, radius: float, timid: bool = False) -> tuple[Array, float]:
        """The best step and its gain. A timid step goes at most 90 % of the way to a bound or 0."""
        theta, size = self._point.theta, self._size()
        low, high = self._region.lower - theta, self._region.upper - theta
        if timid:
            low = 0.9 * np.where(theta > 0, np.maximum(low, -theta), low)
            high = 0.9 * np.where(theta < 0, np.minimum(high, -theta), high)
        low, high = np.maximum(low, -radius * size), np.minimum(high, radius * size)
        H = self._curvature.at(self._point.slope, size)
        return best_step(self._point.slope.gradient, H, low, high)

    def _reaches_bound(self, step: Array) -> bool:
        moved = self._region.moved(self._point.theta, step)
        return bool((self._region.on_bound(moved) & (step != 0)).any())

    def _try(self, step: Array) -> Point | None:
        return self._region.visit(self._region.moved(self._point.theta, step))

    def _accept(self, trial: Point) -> bool:
        """Move to `trial`, unless it has no derivatives."""
        if not self._region.has_slope(trial):
            return False
        old, self._point = self._point, trial
        if trial.value - old.value > 1:
            self._curvature = Curvature(len(trial.theta))
        else:
            self._curvature.learn(old.slope, trial.slope, self._size())
        return True

    def _climb(self) -> bool:
        """Take one step, backing off until the likelihood rises. Return whether it did."""
        point, size, available = self._point, self._size(), self._propose(1.0)[1]
        rounding = 8 * EPS * (abs(point.value) + point.freedom)
        timid, measured, self._region.refusal = False, False, None
        for _ in range(60):
            step, gain = self._propose(self._radius, timid)
            if not gain > min(available / 4, max(rounding, _UNSEEN * min(available, 1))):
                if not timid:
                    return False
                timid, self._radius = False, self._radius / 4
                continue
            trial = self._try(step)
            rise = -np.inf if trial is None else trial.value - point.value
            unseen = available < _UNSEEN and rise > -min(rounding + 100 * gain, _UNSEEN)
            length = float((abs(step) / size).max())
            if trial is not None and (rise > gain / 100 or unseen):
                if rise > 1.2 * gain + rounding:
                    trial = self._extend(trial, step, 100 * rounding)
                if self._accept(trial):
                    if rise > 0.6 * gain or unseen:
                        self._radius = min(1.0, max(self._radius, 3 * length))
                    elif rise < gain / 4:
                        self._radius = length / 2
                    return True
            if trial is not None and not measured and gain < 1:
                measured = True
                self._measure_curvature()
                self._radius, available = max(self._radius, 0.1), self._propose(1.0)[1]
            elif not timid and not np.array_equal(step, self._propose(self._radius, True)[0]):
                timid = True
            else:
                self._radius = length / 4
        return False

    def _measure_curvature(self) -> None:
        """Take differences of the gradient: dear, but sure where a cautious step has failed."""
        point, region, neighbours = self._point, self._region, {}
        upward = region.upper - point.theta >= point.theta - region.lower
        steps = np.fmin(self._size(), point.doubling) * np.where(upward, 0.01, -0.01)
        for j in region.movable:
            other = region.along(point.theta, j, steps[j])
            if other is not None and other.theta[j] != point.theta[j] and region.has_slope(other):
                neighbours[j] = other.slope
        self._curvature.measure(point.slope, neighbours)

    def _extend(self, best: Point, step: Array, margin: float) -> Point:
        """Double a step that did better than foreseen, for as long as that pays."""
        for factor in 2.0 ** np.arange(1, 5):
            trial = self._try(factor * step)
            if trial is None or trial.value <= best.value + margin:
                break
            best = trial
        return best

    def _rescale(self) -> bool:
        ratio = self._point.squares / self._point.freedom
        if not self._may_rescale or ratio == 0 or 0.5 < ratio < 2:
            return False
        self._may_rescale = self._jump(rescale(self._region, self._point))
        return self._may_rescale

    def _jump(self, target: Point | None) -> bool:
        if target is None or not self._region.has_slope(target):
            return False
        self._point, self._radius, self._curvature = target, 1.0, Curvature(len(target.theta))
        return True


def _stalled(gain: float, refusal: str | None) -> str:
    if refusal is not None:
        return (
            "the likelihood still rises at the edge of the parameters that give a covariance, and "
            f"may have no maximum. Past that edge: {refusal}"
        )
    return (
        f"no step raises the likelihood, though its gradient promises a gain of {gain:.2g}. Either "
        "the covariance is so nearly singular that rounding hides the gain (add a noise term, or "
        "bound it from below), or it is not smooth in the parameters."
    )
