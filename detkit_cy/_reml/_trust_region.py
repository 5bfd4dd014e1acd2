"""One climb to a maximum within bounds, by Newton steps in a trust region that is a box.

Every decision is made in units of log-likelihood, so the units of the parameters do not matter.
docs/gaussian-processes.md describes the method, and cites its sources.
"""

import re
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detkit_cy._input import Array
from detkit_cy._user_code import raised_by

from ._plateaus import saddle_escape, snap
from ._point import Point
from ._quadratic import Curvature, best_step, scaling
from ._region import Region

# The relative rounding of a log-likelihood.
_ROUNDING = 8 * float(np.finfo(float).eps)
# Gains below this are taken on the word of the gradient, since rounding can hide them.
_UNSEEN = 1e-7
# What is less than this many times a source of noise may be that noise.
_CLEAR = 100
# A way out of a plateau must rise by this many times `tol`.
_WORTH_LEAVING = 10
# A climb that stops with less than this to gain is within 0.05 standard errors.
NEGLIGIBLE = 1e-3
# The likelihood is taken to be quadratic over a step that gains less than this, or that is shorter
# than this share of every parameter's size.
_QUADRATIC, _SHORT = 1.0, 0.25
# A step is judged by its rise over the foreseen gain. It is kept above the first ratio, the box
# shrinks below the second and grows above the third, and above the last it may be doubled.
_KEEP, _SHRINK, _GROW, _EXTEND = 0.01, 0.25, 0.75, 4 / 3
# The next box, in lengths of the step: after a good one, a poor one, and one that was not kept.
_WIDER, _NARROWER, _RETREAT = 3.0, 0.5, 0.25
# The least radius of the box once the curvature has been measured.
_REOPENED = 0.1
# A step that falls by less than this many times its gain shows the curvature along it.
_MISS = 10
_MOST_TRIALS, _MOST_DOUBLINGS, _MOST_IDLE = 60, 4, 3
# The share of the way to a bound or to 0 that a timid step may go, and the relative difference from
# the ordinary step that makes it worth a trial.
_TIMID, _DISTINCT = 0.9, 1e-3
# The share of a parameter's size over which differences of the gradient measure the curvature.
_DIFFERENCE = 0.01
# Σ is rescaled in one step if it is this many times too large or small.
_MISSCALED = 2.0
# A failed optimization outranks a converged one only if it is higher by this much.
_FAILURE_PENALTY = 0.05
# NumPy reports mismatched shapes by a plain ValueError, with one of these phrases.
_SHAPE_ERROR = re.compile("broadcast|cannot reshape|not aligned|core dimension|inhomogeneous")


@dataclass(frozen=True)
class Outcome:
    """Where a climb ended.

    `failure` says why, unless that is a maximum. `obstacle` is the exception that stopped it, if
    that came from a user's code and may be a bug.
    """

    point: Point
    iterations: int
    failure: str | None = None
    obstacle: Exception | None = None

    @property
    def merit(self) -> float:
        """The log-likelihood, less what a failed optimization may owe to rounding."""
        return self.point.value - (_FAILURE_PENALTY if self.failure else 0)

    @property
    def message(self) -> str:
        if self.failure is not None:
            return f"The fit did NOT converge: {self.failure}"
        return f"Converged in {self.iterations} iteration{'s' * (self.iterations != 1)}."


class TrustRegion:
    """A climb from `point`, which has a slope, until less than `tol` is left to gain."""

    def __init__(self, region: Region, point: Point, tol: float) -> None:
        self._region, self._point, self._tol = region, point, tol
        self._largest, self._finest = abs(point.theta), np.ones(len(point.theta))
        self._curvature = Curvature(self._region.model)
        self._radius, self._may_rescale = 1.0, True

    def run(
        self,
        max_iter: int,
        report: Callable[[float], None],
        is_futile: Callable[[Point, Array, float, int], bool],
    ) -> Outcome | None:
        """Return the end, or None once `is_futile(point, next step, its gain, iteration)`."""
        least, idle = np.inf, 0
        for iteration in range(max_iter + 1):
            step, gain = self._propose(1.0)
            if is_futile(self._point, step, gain, iteration):
                return None
            # Once the gain is tiny and stops shrinking, the gradient is down to its rounding.
            idle = idle + 1 if least < _UNSEEN and least / 2 < gain < _CLEAR * _UNSEEN else 0
            least = min(least, gain)
            settled = (gain <= self._tol and not self._reaches_bound(step)) or idle > _MOST_IDLE
            if iteration == max_iter and not settled:
                break
            if settled or not (self._rescale() or self._step((step, gain))):
                if (outcome := self._finish(iteration, gain)) is not None:
                    return outcome
                least = np.inf
            report(self._point.value)
        return Outcome(self._point, max_iter, f"it reached max_iter={max_iter}. Raise that limit.")

    def _finish(self, iteration: int, gain: float) -> Outcome | None:
        """Conclude where steps lead no further, unless there is a way out."""
        region, obstacle, beyond = self._region, self._region.refusal, self._region.refused
        if gain > self._tol:
            gain = self._propose(1.0)[1]
        if gain > NEGLIGIBLE and obstacle is None:
            # A correction learnt from noisy gradients can promise a gain that is not there.
            self._curvature = Curvature(self._region.model)
            gain = self._propose(1.0)[1]
        self._jump(snap(region, self._point, self._size(), self._rounding()))
        margin = max(_WORTH_LEAVING * self._tol, _UNSEEN)
        if self._jump(saddle_escape(region, self._point, self._size(), margin)):
            return None
        if gain <= max(self._tol, NEGLIGIBLE):
            return Outcome(self._point, iteration)
        failure = _stalled(gain, obstacle, region)
        if obstacle is None or not _is_bug(obstacle, beyond, self._point.theta):
            return Outcome(self._point, iteration, failure)
        obstacle.add_note(
            f"This arose at theta = {beyond.tolist()}, towards which the likelihood rises. If that "
            "is past the edge of the parameters' domain, give the edge as a bound."
        )
        return Outcome(self._point, iteration, failure, obstacle)

    def _rounding(self) -> float:
        return _ROUNDING * (abs(self._point.value) + self._point.residual_df)

    def _size(self) -> Array:
        """The longest step in each parameter that the quadratic model may be asked about."""
        point, largest_step = self._point, self._region.model.largest_step
        if largest_step is not None:
            return np.full(len(point.theta), largest_step)
        # The change that doubles Σ is boundless on a plateau, so the past must limit it.
        doubling = point.doubling
        self._largest = np.maximum(self._largest, abs(point.theta))
        self._finest = np.fmin(self._finest, doubling)
        typical = np.maximum(self._largest, self._finest)
        return np.asarray(np.maximum(abs(point.theta), np.fmin(doubling, typical)))

    def _propose(self, radius: float, timid: bool = False) -> tuple[Array, float]:
        """Return the best step in a box of that radius, and its gain."""
        theta, size = self._point.theta, self._size()
        low, high = self._region.lower - theta, self._region.upper - theta
        if timid and self._region.model.largest_step is None:
            low = np.where(theta > 0, np.maximum(low, -theta), low)
            high = np.where(theta < 0, np.minimum(high, -theta), high)
        if timid:
            low, high = _TIMID * low, _TIMID * high
        low, high = np.maximum(low, -radius * size), np.minimum(high, radius * size)
        H = self._curvature.at(self._point.derivatives, size)
        return best_step(self._point.derivatives.gradient, H, low, high)

    def _reaches_bound(self, step: Array) -> bool:
        moved = self._region.moved(self._point.theta, step)
        return bool((self._region.on_bound(moved) & (step != 0)).any())

    def _try(self, step: Array) -> Point | None:
        return self._region.visit(self._region.moved(self._point.theta, step))

    def _step(self, foreseen: tuple[Array, float]) -> bool:
        """Take one step, backing off until the likelihood rises. Return whether it did."""
        point, size, rounding = self._point, self._size(), self._rounding()
        available, self._region.refusal = foreseen[1], None
        timid = stiffened = measured = False
        for attempt in range(_MOST_TRIALS):
            is_first = attempt == 0 and self._radius == 1
            step, gain = foreseen if is_first else self._propose(self._radius, timid)
            if not gain > min(_RETREAT * available, max(rounding, _UNSEEN * min(available, 1))):
                if not timid:
                    return False
                timid, self._radius = False, _RETREAT * self._radius
                continue
            trial = self._try(step)
            if trial is not None and gain > _UNSEEN:
                trial = self._follow_ridge(trial, gain)
            rise = -np.inf if trial is None else trial.value - point.value
            unseen = available < _UNSEEN and rise > -min(rounding + _CLEAR * gain, _UNSEEN)
            length = float((abs(step) / size).max())
            if trial is not None and (rise > _KEEP * gain or unseen):
                if rise > _EXTEND * gain + rounding and self._is_still_steep(trial, step):
                    trial = self._extend(trial, step, _CLEAR * rounding)
                if self._accept(trial):
                    if rise > _GROW * gain or unseen:
                        self._radius = min(1.0, max(self._radius, _WIDER * length))
                    elif rise < _SHRINK * gain:
                        self._radius = _NARROWER * length
                    return True
            if -_MISS * gain < rise <= _KEEP * gain and gain > _UNSEEN and not stiffened:
                stiffened, self._radius = True, _NARROWER * length
                self._curvature.stiffen(point.derivatives, size, step, gain - rise)
                available = self._propose(1.0)[1]
            elif trial is not None and not measured and gain < _QUADRATIC:
                measured = True
                self._measure_curvature()
                self._radius, available = max(self._radius, _REOPENED), self._propose(1.0)[1]
            elif not timid and self._timid_differs(step):
                timid = True
            else:
                self._radius = _RETREAT * length
        return False

    def _timid_differs(self, step: Array) -> bool:
        return not np.allclose(step, self._propose(self._radius, timid=True)[0], _DISTINCT, 0)

    def _follow_ridge(self, trial: Point, gain: float) -> Point:
        """Rescale Σ after a step that fell short mostly by its size, as on a curved ridge."""
        enough = self._point.value + _SHRINK * gain
        if trial.value < enough and trial.profiled > max(enough, trial.value + _SHRINK * gain):
            return self._scaled(trial) or trial
        return trial

    def _scaled(self, point: Point) -> Point | None:
        """Return the point with Σ at the size that suits y, if the parameters can scale it."""
        if not point.scale or (direction := scaling(self._point)) is None:
            return None
        # The direction is a tangent: follow it as if the parameters were powers, then logarithms.
        step, here = direction * np.log(point.scale), self._point.theta
        targets = point.theta * np.exp(np.where(here != 0, step / here, 0)), point.theta + step
        trials = filter(
            None, map(self._region.visit, targets[self._region.model.largest_step is not None :])
        )
        enough = point.profiled - _SHRINK * (point.profiled - point.value)
        return next((trial for trial in trials if trial.value > enough), None)

    def _accept(self, trial: Point) -> bool:
        """Move to `trial`, unless it has no derivatives."""
        if not self._region.has_derivatives(trial):
            return False
        old, self._point = self._point, trial
        is_long = (abs(trial.theta - old.theta) > _SHORT * self._size()).any()
        if is_long and trial.value - old.value > _QUADRATIC:
            self._curvature = Curvature(self._region.model)
        else:
            self._curvature.learn(old, trial, self._size())
        return True

    def _measure_curvature(self) -> None:
        """Take differences of the gradient: dear, but sure where a cautious step has failed."""
        point, region, neighbours = self._point, self._region, {}
        upward = region.upper - point.theta >= point.theta - region.lower
        steps = np.fmin(self._size(), point.doubling) * np.where(upward, _DIFFERENCE, -_DIFFERENCE)
        for j in region.movable:
            other = region.along(point.theta, j, steps[j])
            if (
                other is not None
                and other.theta[j] != point.theta[j]
                and region.has_derivatives(other)
            ):
                neighbours[j] = other
        self._curvature.measure(point, neighbours)

    def _is_still_steep(self, trial: Point, step: Array) -> bool:
        """Whether a parabola through both slopes has its top beyond twice the step."""
        before = self._point.derivatives.gradient @ step
        return self._region.has_derivatives(trial) and bool(
            trial.derivatives.gradient @ step > before / 2
        )

    def _extend(self, best: Point, step: Array, margin: float) -> Point:
        """Double a step that did better than foreseen, for as long as that pays."""
        for factor in 2.0 ** np.arange(1, _MOST_DOUBLINGS + 1):
            trial = self._try(factor * step)
            if trial is None or trial.value <= best.value + margin:
                break
            best = trial
        return best

    def _rescale(self) -> bool:
        """Scale a Σ that is far too large or small. Ordinary steps would bend its shape instead."""
        if not self._may_rescale or 1 / _MISSCALED < self._point.scale < _MISSCALED:
            return False
        self._may_rescale = self._jump(self._scaled(self._point))
        return self._may_rescale

    def _jump(self, target: Point | None) -> bool:
        if target is None or not self._region.has_derivatives(target):
            return False
        self._point, self._radius, self._curvature = target, 1.0, Curvature(self._region.model)
        return True


def _is_bug(error: Exception, beyond: Array, theta: Array) -> bool:
    """Whether a user's exception at `beyond` is a mistake, and not the edge of a domain.

    The shapes of arrays do not depend on θ. A parameter that crosses 0 has plainly left its domain.
    """
    is_about_shapes = raised_by(error) is not None and _SHAPE_ERROR.search(str(error))
    return bool(is_about_shapes and (np.sign(beyond) == np.sign(theta)).all())


def _stalled(gain: float, obstacle: Exception | None, region: Region) -> str:
    if obstacle is None:
        return (
            f"no step raises the likelihood, though its gradient promises a gain of {gain:.2g}. "
            f"{region.model.advice}"
        )
    if isinstance(obstacle, np.linalg.LinAlgError) and not raised_by(obstacle):
        return (
            "the likelihood still rises where the covariance stops being positive definite, and "
            f"may have no maximum. {region.model.advice}"
        )
    origin = raised_by(obstacle) or "its evaluation"
    return (
        f"the likelihood still rises towards parameters at which {origin} "
        f"raises {obstacle!r}. If that marks the edge of their domain, give it as a bound."
    )


def is_users(error: BaseException) -> bool:
    """Whether it passed through code other than ours, or than what we factor a matrix with."""
    ours = {"detkit_cy", "numpy", "scipy", *sys.stdlib_module_names}
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(frame.f_globals.get("__name__", "").split(".")[0] not in ours for frame in frames)
