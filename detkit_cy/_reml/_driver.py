"""Maximize a model's likelihood: optimize from each of its starts, and keep the highest maximum.

An optimization is abandoned once it heads for a known maximum, or for a clearly lower one.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from detkit_cy._extras import progress_bar
from detkit_cy._input import Array
from detkit_cy._scalars import as_count, as_real

from ._model import Model
from ._multistart import Multistart
from ._outcome import Outcome
from ._point import NEGLIGIBLE, Point
from ._region import Region
from ._trust_region import TrustRegion

Progress = bool | Callable[[float], None]

# An optimization heads for a known maximum if its next step ends this close, in the metric of the
# sum of their informations. That is about a fifth of a standard error.
_SAME_MAXIMUM = 0.3
# From a start that the search chose, it is enough that the step leaves less than this share of the
# distance, provided that the log-likelihood is within _NEAR of that maximum's.
_APPROACH, _NEAR = 0.5, 10.0
# From such a start it is also abandoned if it trails the best by this many times its step's gain.
_MAX_DEFICIT_IN_GAINS = 50.0
# At most this many of a surrogate's maxima become starts.
_MAX_CANDIDATES = 4


def maximize(
    model: Model,
    tol: float = 1e-8,
    max_iter: int = 200,
    progress: Progress = False,
    *,
    starts: Iterable[Array] | None = None,
) -> Outcome:
    """Return the highest maximum that the search finds, with its state.

    Each optimization ends when less than `tol` is left to gain, when no step leads higher, or
    after `max_iter` steps. Given `starts`, it optimizes from those alone, without the model's
    surrogate or further starts. If no start is feasible, the first domain error is raised. So is an
    exception that shows a bug in a user's code, if it stopped the best optimization.
    """
    tol, max_iter = as_real(tol, "tol"), as_count(max_iter, "max_iter")
    if not 0 < tol < np.inf:
        raise ValueError(f"tol is {tol}. Pass a positive gain in log-likelihood, such as 1e-8.")
    with reporting(progress) as report:
        search = _Search(model, tol, max_iter, report, starts)
        if (best := search.run()) is None:
            raise search.domain_errors[0]
        if best.bug is not None:
            raise best.bug
        search.region.restore(best.point)
        report(best.point.value)
    return best


@contextmanager
def reporting(progress: Progress) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports each step's likelihood. Several searches can share its bar."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda value: None
        return
    with progress_bar(desc="Fitting", unit="step") as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.6f}", refresh=False)
            bar.update()

        yield report


class _Search(Multistart[Point, Outcome]):
    """The search of a model whose parameters are one vector within bounds."""

    def __init__(
        self,
        model: Model,
        tol: float,
        max_iter: int,
        report: Callable[[float], None],
        starts: Iterable[Array] | None = None,
    ) -> None:
        super().__init__()
        self._model, self._tol, self._max_iter, self._report = model, tol, max_iter, report
        self.region, self._starts = Region(model), starts
        self._surrogate = model.surrogate() if starts is None else None
        self.domain_errors: list[Exception] = []
        # Whether a scan or a surrogate has ranked the starts, so that they are abandoned sooner.
        self._chose_starts = self._surrogate is not None

    def first_starts(self) -> Iterable[Point]:
        if self._surrogate is not None:
            return self._candidates(self._surrogate)
        starts = self._model.starts() if self._starts is None else self._starts
        return filter(None, map(self._visit, list(starts)))

    def further_starts(self, best: Outcome | None) -> Iterable[Point]:
        self._chose_starts = True
        errors = self.domain_errors[:1]
        if best is None and not all(isinstance(error, Model.domain_errors) for error in errors):
            return []  # a user's function fails at the user's own start
        if self._starts is not None or not self.region.movable:
            return []
        with np.errstate(all="ignore"):
            starts = list(self._model.further_starts(best.point if best else None, self.region))
        return filter(None, map(self._visit, starts))

    def optimize(self, start: Point) -> Outcome | None:
        if not self.region.movable:
            return Outcome(start, 0)
        if not self.region.has_derivatives(start):
            self.domain_errors += filter(None, [self.region.domain_error])
            return None
        with np.errstate(all="ignore"):
            optimizer = TrustRegion(self.region, start, self._tol)
            return optimizer.run(self._max_iter, self._report, self._should_abandon)

    def _visit(self, theta: Array) -> Point | None:
        if (point := self.region.visit(theta)) is None and self.region.domain_error is not None:
            self.domain_errors.append(self.region.domain_error)
        return point

    def _candidates(self, surrogate: Model) -> list[Point]:
        """Return the surrogate's better maxima, and any start of the model's that is higher."""
        rough = _Search(surrogate, max(self._tol, NEGLIGIBLE), self._max_iter, self._report)
        rough.run()
        rough.region.release()
        self.domain_errors += rough.domain_errors
        own = list(filter(None, map(self._visit, list(self._model.starts()))))
        # The surrogate's best is visited last, so that it still has its state.
        thetas = [maximum.point.theta for maximum in rough.maxima[:_MAX_CANDIDATES]][::-1]
        found = list(filter(None, map(self._visit, thetas)))[::-1]
        best = max((point.profiled for point in found), default=-np.inf)
        points = found + [point for point in own if point.profiled > best]
        return sorted(points, key=lambda point: -point.profiled)

    def _should_abandon(self, point: Point, step: Array, gain: float) -> bool:
        """Whether an optimization heads for a known maximum, or for one that is clearly lower."""
        if not self.maxima:
            return False
        deficit = self.maxima[0].merit - point.value
        if self._chose_starts and deficit > _MAX_DEFICIT_IN_GAINS * gain + NEGLIGIBLE:
            return True
        converged = (maximum.point for maximum in self.maxima if not maximum.failure)
        return any(self._heads_for(maximum, point, step, gain) for maximum in converged)

    def _heads_for(self, maximum: Point, point: Point, step: Array, gain: float) -> bool:
        """Whether `step` leads from `point` to `maximum`, in the metric of their information."""
        if (deficit := maximum.value - point.value) < -self._tol:
            return False
        metric = point.derivatives.information + maximum.derivatives.information
        offset, allowed = point.theta - maximum.theta, _SAME_MAXIMUM**2
        if self._chose_starts and gain / 2 < deficit < _NEAR:
            allowed = max(allowed, _APPROACH**2 * offset @ metric @ offset)
        return bool((offset + step) @ metric @ (offset + step) < allowed)
