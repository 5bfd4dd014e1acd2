"""The local optimizer: Newton steps within bounds, in a trust region that is a box.

Every decision is made in units of log-likelihood, so the units of the parameters do not matter.
A step's `gain` is the rise in log-likelihood that the quadratic model predicts for it.
docs/gaussian-processes.md describes the method, and cites its sources.
"""

from collections.abc import Callable

import numpy as np

from detkit_cy._input import Array

from ._outcome import Outcome, blocked, stalled
from ._plateaus import saddle_escape, snap_to_bound
from ._point import NEGLIGIBLE, Point
from ._quadratic import Hessian, best_step, scaling_direction
from ._region import Region

# The relative rounding error of a log-likelihood.
_ROUNDING = 8 * float(np.finfo(float).eps)
# Rounding can hide a gain below this, so such a step is accepted on the gradient's evidence alone.
_TINY_GAIN = 1e-7
# A quantity that is less than this many times its rounding error may be that error.
_NOISE_FACTOR = 100
# A step is accepted if its actual rise is above this share of its gain. The trust region shrinks
# below the second share, and grows above the third.
_ACCEPT, _POOR, _GOOD = 0.01, 0.25, 0.75
# The next radius, in lengths of the step: after a good one, a poor one, and a rejected one.
_EXPAND, _SHRINK, _BACKTRACK = 3.0, 0.5, 0.25
# The secant correction is dropped after a step that raises the log-likelihood by more than the
# first, and changes a parameter by more than the second share of its scale: it is then out of date.
_LARGE_RISE, _LONG_STEP = 1.0, 0.25
# Σ is rescaled in one step if it is this many times too large or too small.
_MISSCALED = 2.0
# The most rejected steps in one iteration.
_MAX_TRIALS = 60


class TrustRegion:
    """An optimization from `point`, which has derivatives, until the gain is below `tol`."""

    def __init__(self, region: Region, point: Point, tol: float) -> None:
        self._region, self._point, self._tol = region, point, tol
        self._largest_theta, self._least_doubling = abs(point.theta), np.ones(len(point.theta))
        self._hessian = Hessian(len(point.theta))
        self._radius, self._may_rescale = 1.0, True

    def run(
        self,
        max_iter: int,
        report: Callable[[float], None],
        should_abandon: Callable[[Point, Array, float], bool],
    ) -> Outcome | None:
        """Return the outcome, or None once `should_abandon(point, next step, its gain)`."""
        for iteration in range(max_iter + 1):
            step, gain = self._propose(1.0)
            if should_abandon(self._point, step, gain):
                return None
            is_finished = gain <= self._tol and not self._reaches_bound(step)
            if iteration == max_iter and not is_finished:
                break
            has_moved = not is_finished and (self._rescale() or self._take_step(step, gain))
            if not has_moved and (outcome := self._finish(iteration, gain)) is not None:
                return outcome
            report(self._point.value)
        return Outcome(self._point, max_iter, f"it reached max_iter={max_iter}. Raise that limit.")

    def _finish(self, iteration: int, gain: float) -> Outcome | None:
        """Return the outcome where no step leads higher, or None after escaping from a plateau."""
        region, error, infeasible = self._region, self._region.domain_error, self._region.infeasible
        self._restart(snap_to_bound(region, self._point, self._scales(), self._rounding()))
        margin = max(10 * self._tol, _TINY_GAIN)
        if self._restart(saddle_escape(region, self._point, self._scales(), margin)):
            return None
        if gain <= max(self._tol, NEGLIGIBLE):
            return Outcome(self._point, iteration)
        if error is None:
            return stalled(self._point, iteration, gain, region.model.advice)
        return blocked(self._point, iteration, error, infeasible, region.model.advice)

    def _rounding(self) -> float:
        """The rounding error of the current log-likelihood."""
        return _ROUNDING * (abs(self._point.value) + self._point.residual_df)

    def _scales(self) -> Array:
        """Each parameter's scale: its longest step, in a trust region of radius 1."""
        point, largest_step = self._point, self._region.model.largest_step
        if largest_step is not None:
            return np.full(len(point.theta), largest_step)
        # The step that doubles Σ is unbounded on a plateau, so earlier iterates must limit it.
        doubling = point.doubling_step
        self._largest_theta = np.maximum(self._largest_theta, abs(point.theta))
        self._least_doubling = np.fmin(self._least_doubling, doubling)
        typical = np.maximum(self._largest_theta, self._least_doubling)
        return np.asarray(np.maximum(abs(point.theta), np.fmin(doubling, typical)))

    def _propose(self, radius: float) -> tuple[Array, float]:
        """Return the best step in a trust region of that radius, and its gain."""
        theta, derivatives, scales = self._point.theta, self._point.derivatives, self._scales()
        low = np.maximum(self._region.lower - theta, -radius * scales)
        high = np.minimum(self._region.upper - theta, radius * scales)
        return best_step(derivatives.gradient, self._hessian.at(derivatives, scales), low, high)

    def _reaches_bound(self, step: Array) -> bool:
        moved = self._region.moved(self._point.theta, step)
        return bool((self._region.on_bound(moved) & (step != 0)).any())

    def _take_step(self, full_step: Array, full_gain: float) -> bool:
        """Shrink the trust region until a step raises the likelihood. Return whether one did."""
        point, region, scales = self._point, self._region, self._scales()
        rounding, region.domain_error = self._rounding(), None
        least_gain = min(_BACKTRACK * full_gain, max(rounding, _TINY_GAIN * min(full_gain, 1)))
        for _ in range(_MAX_TRIALS):
            step, gain = self._propose(self._radius) if self._radius < 1 else (full_step, full_gain)
            if not gain > least_gain:
                return False
            trial = region.visit(region.moved(point.theta, step))
            if trial is not None and gain > _TINY_GAIN:
                trial = self._follow_ridge(trial, gain)
            rise = -np.inf if trial is None else trial.value - point.value
            noise = min(rounding + _NOISE_FACTOR * gain, _TINY_GAIN)
            is_within_noise = full_gain < _TINY_GAIN and rise > -noise
            length = float((abs(step) / scales).max())
            if trial and (rise > _ACCEPT * gain or is_within_noise) and self._accept(trial):
                if rise > _GOOD * gain or is_within_noise:
                    self._radius = min(1.0, max(self._radius, _EXPAND * length))
                elif rise < _POOR * gain:
                    self._radius = _SHRINK * length
                return True
            self._radius = _BACKTRACK * length
        return False

    def _accept(self, trial: Point) -> bool:
        """Move to `trial` and update the Hessian, unless it has no derivatives."""
        if not self._region.has_derivatives(trial):
            return False
        old, self._point = self._point, trial
        scales = self._scales()
        is_long = (abs(trial.theta - old.theta) > _LONG_STEP * scales).any()
        if is_long and trial.value - old.value > _LARGE_RISE:
            self._hessian = Hessian(len(trial.theta))
        else:
            self._hessian.secant_update(old, trial, scales)
        return True

    def _follow_ridge(self, trial: Point, gain: float) -> Point:
        """Rescale Σ after a step that was poor mostly by the size of Σ, as on a curved ridge."""
        enough = self._point.value + _POOR * gain
        if trial.value < enough and trial.profiled > max(enough, trial.value + _POOR * gain):
            return self._rescaled(trial) or trial
        return trial

    def _rescale(self) -> bool:
        """Rescale a Σ that is far too large or small. Newton steps would distort its shape."""
        if not self._may_rescale or 1 / _MISSCALED < self._point.scale < _MISSCALED:
            return False
        self._may_rescale = self._restart(self._rescaled(self._point))
        return self._may_rescale

    def _rescaled(self, point: Point) -> Point | None:
        """Return the point with the best multiple of its Σ, if the parameters can scale Σ."""
        if not point.scale or (direction := scaling_direction(self._point)) is None:
            return None
        # The direction is only a tangent. Follow it as if Σ were a power of the parameters, unless
        # they are known to be additive, and then as if they were logarithms.
        step, here = direction * np.log(point.scale), self._point.theta
        targets = [point.theta + step]
        if self._region.model.largest_step is None:
            targets.insert(0, point.theta * np.exp(np.where(here != 0, step / here, 0)))
        trials = filter(None, map(self._region.visit, targets))
        enough = point.profiled - _POOR * (point.profiled - point.value)
        return next((trial for trial in trials if trial.value > enough), None)

    def _restart(self, target: Point | None) -> bool:
        """Go on from `target` with a fresh Hessian and radius, if it has derivatives."""
        if target is None or not self._region.has_derivatives(target):
            return False
        self._point, self._radius, self._hessian = target, 1.0, Hessian(len(target.theta))
        return True
