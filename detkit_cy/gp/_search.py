"""Maximize a restricted likelihood within bounds, by average-information steps in a trust region.

Every decision is made in units of log-likelihood, so the units of the parameters do not matter.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from detkit_cy._extras import progress_bar
from detkit_cy._input import Array
from detkit_cy._scalars import as_count, as_real

from ._point import Point
from ._quadratic import best_step, correlation, curvature
from ._rows import EPS

# Gains below this are taken on the word of the gradient, since rounding can hide them.
_UNSEEN = 1e-7
# A search that rounding stops with less than this to gain is within 0.05 standard errors.
_NEGLIGIBLE = 1e-3
_PROBES = (2**-10, 2**-6, 2**-4, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 2, 4, *16.0 ** np.arange(1, 17))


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
    at: Callable[[Array], Point],
    starts: Iterable[Array],
    bounds: tuple[Array, Array],
    settings: Settings,
    *,
    first_only: bool = False,
    reach: float | None = None,
) -> Outcome:
    """Search from each start where Σ is valid, or from the first. Raise if there is none."""
    best, refusals = None, []
    for theta in starts:
        try:
            search = _Search(at, at(theta), bounds, settings, reach)
        except np.linalg.LinAlgError as error:
            refusals.append(str(error))
            continue
        outcome = search.run()
        # A tie goes to the earlier search, unless the later one alone converged.
        margin = -1e-6 if best and best.failure and not outcome.failure else 1e-6
        if best is None or outcome.point.value > best.point.value + margin:
            best = outcome
        if first_only:
            break
    if best is None:
        raise np.linalg.LinAlgError(refusals[0])
    return best


class _Search:
    """One climb from `point`. `at` gives the Point at other parameters, or refuses by raising.

    `reach` is the longest sensible step, for parameters that are known to be logarithms.
    """

    def __init__(
        self,
        at: Callable[[Array], Point],
        point: Point,
        bounds: tuple[Array, Array],
        settings: Settings,
        reach: float | None = None,
    ) -> None:
        self._at, self._point, self._settings, self._reach = at, point, settings, reach
        self._lower, self._upper = bounds
        self._typical = np.maximum(abs(point.theta), 1)
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=min(len(point.theta), 6))
        self._radius, self._may_rescale = 1.0, True
        self._refusal: str | None = None

    def run(self) -> Outcome:
        if not (self._lower < self._upper).any():
            return Outcome(self._point, 0, None)
        with np.errstate(all="ignore"):
            return self._run()

    def _run(self) -> Outcome:
        tol, limit = self._settings.tol, self._settings.max_iter
        least, idle = np.inf, 0
        for iteration in range(limit + 1):
            point = self._point
            H = curvature(point.slope.information, self._secants)
            step, gain = self._propose(H, self._size())
            # Once the gain is tiny and stops shrinking, the gradient is down to its rounding.
            idle = idle + 1 if least / 2 < gain < _UNSEEN else 0
            least = min(least, gain)
            settled = (gain <= tol and not self._reaches_bound(step)) or idle > 3
            if iteration == limit and not settled:
                break
            if settled or not (self._rescale() or self._climb(H, gain)):
                failure = None if gain <= max(tol, _NEGLIGIBLE) else _stalled(gain, self._refusal)
                if not self._escape():
                    return Outcome(point, iteration, failure)
                least = np.inf
            self._settings.report(self._point.value)
        return Outcome(self._point, limit, f"it reached max_iter={limit}. Raise that limit.")

    def _size(self) -> Array:
        """The longest step in each parameter that the quadratic model may be asked about."""
        point = self._point
        if self._reach is not None:
            return np.full(len(point.theta), self._reach)
        doubling = np.sqrt(point.squares / 2 / point.slope.information.diagonal())
        return np.asarray(np.maximum(abs(point.theta), np.fmin(doubling, self._typical)))

    def _propose(self, H: Array, size: Array, timid: bool = False) -> tuple[Array, float]:
        """The best step up to `size`. A timid one goes nine tenths of the way to a bound or 0."""
        theta = self._point.theta
        low, high = self._lower - theta, self._upper - theta
        if timid:
            low = 0.9 * np.where(theta > 0, np.maximum(low, -theta), low)
            high = 0.9 * np.where(theta < 0, np.minimum(high, -theta), high)
        low, high = np.maximum(low, -size), np.minimum(high, size)
        return best_step(self._point.slope.gradient, H, low, high)

    def _moved(self, step: Array) -> Array:
        """Return theta + step, exactly on any bound that it reaches."""
        theta = self._point.theta
        moved = np.where(step <= self._lower - theta, self._lower, theta + step)
        return np.where(step >= self._upper - theta, self._upper, moved)

    def _reaches_bound(self, step: Array) -> bool:
        moved = self._moved(step)
        return bool((((moved == self._lower) | (moved == self._upper)) & (step != 0)).any())

    def _try(self, step: Array) -> Point | None:
        return self._attempt(lambda: self._at(self._moved(step)))  # type: ignore[no-any-return]

    def _attempt(self, action: Callable[[], Any]) -> Any:
        """Return None where the covariance is not positive definite, or not defined at all."""
        try:
            return action()
        except (ValueError, ArithmeticError) as error:
            self._refusal = str(error)
            return None

    def _accept(self, trial: Point, *, jump: bool = False) -> bool:
        """Move to `trial`, unless it has no derivatives."""
        if self._attempt(lambda: trial.slope) is None:
            return False
        old, new, step = self._point.slope, trial.slope, trial.theta - self._point.theta
        if jump or trial.value - self._point.value > 1:
            self._secants.clear()
        else:
            modelled = (old.information + new.information) @ step / 2
            self._secants.append((step, old.gradient - new.gradient - modelled))
        if jump:
            self._radius = 1.0
        self._point = trial
        return True

    def _climb(self, H: Array, available: float) -> bool:
        """Take one step, backing off until the likelihood rises. Return whether it did."""
        point, size, timid = self._point, self._size(), False
        rounding = 8 * EPS * (abs(point.value) + point.freedom)
        self._refusal = None
        for _ in range(60):
            step, gain = self._propose(H, self._radius * size, timid)
            if not gain > min(available / 4, max(rounding, 1e-7 * min(available, 1))):
                if not timid:
                    return False
                timid, self._radius = False, self._radius / 4
                continue
            trial = self._try(step)
            rise = -np.inf if trial is None else trial.value - point.value
            unseen = available < _UNSEEN and abs(rise) < _UNSEEN and rise > -rounding - 100 * gain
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
            if not timid and not np.array_equal(
                step, self._propose(H, self._radius * size, True)[0]
            ):
                timid = True
            else:
                self._radius = length / 4
        return False

    def _extend(self, best: Point, step: Array, margin: float) -> Point:
        """Double a step that did better than foreseen, for as long as that pays."""
        for factor in 2.0 ** np.arange(1, 5):
            trial = self._try(factor * step)
            if trial is None or trial.value <= best.value + margin:
                break
            best = trial
        return best

    def _rescale(self) -> bool:
        """If Σ is far too large or small, and the parameters can scale it, do that in one step.

        Left to ordinary steps, the shape of Σ would bend to make up for its size.
        """
        point, slope = self._point, self._point.slope
        ratio = point.squares / point.freedom
        if not self._may_rescale or ratio == 0 or 0.5 < ratio < 2:
            return False
        C, scale = correlation(slope.information)
        direction = np.linalg.lstsq(C, slope.explained / scale, rcond=1e-12)[0] / scale
        if direction @ slope.explained < 0.99 * point.squares / 2:
            return False
        theta, logarithms = point.theta, direction * np.log(ratio)
        powers = np.where(theta != 0, theta * np.exp(logarithms / theta), 0)
        best, ideal = point, point.freedom * (ratio - 1 - np.log(ratio)) / 2
        for target in (theta + logarithms, powers)[: 1 if self._reach else 2]:
            inside = np.clip(target, self._lower, self._upper)
            trial = self._attempt(partial(self._at, inside)) if np.isfinite(inside).all() else None
            if trial is not None and trial.value > best.value:
                best = trial
        self._may_rescale = best.value > point.value + ideal / 2 and self._accept(best, jump=True)
        return self._may_rescale

    def _escape(self) -> bool:
        """Look along each parameter that has next to no effect here, on a plateau or a saddle."""
        point, size = self._point, self._size()
        flat = point.slope.information.diagonal() * size**2 < 1e-2
        best = point
        for j, sign in product(np.flatnonzero(flat), (1, -1)):
            room = self._upper[j] - point.theta[j] if sign > 0 else point.theta[j] - self._lower[j]
            if room == 0 or sign * point.slope.gradient[j] * size[j] < -_NEGLIGIBLE:
                continue
            for distance in np.unique(np.minimum(size[j] * np.array(_PROBES), room)):
                trial = self._try(sign * distance * np.eye(len(size))[j])
                if trial is None or trial.value < max(point.value - 1, best.value - 10):
                    break
                if trial.value > best.value:
                    best = trial
        margin = max(10 * self._settings.tol, _UNSEEN)
        return best.value > point.value + margin and self._accept(best, jump=True)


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
