"""Maximize a model's likelihood: climb from each of its starts, and keep the highest end."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from detkit_cy._extras import progress_bar
from detkit_cy._input import Array
from detkit_cy._scalars import as_count, as_real

from ._model import Model
from ._multistart import Multistart
from ._point import Point
from ._region import Region
from ._trust_region import NEGLIGIBLE, Outcome, TrustRegion

Progress = bool | Callable[[float], None]

# A climb has joined an earlier one once it heads within this many standard errors of its end. From
# a start of the search's own, it is enough to head this share of the way, within that deficit.
_SAME, _HALFWAY, _NEAR = 0.3, 0.5, 10.0
# A climb from a stand-in's maximum has lost if it trails by this many times its foreseen gain,
# plus this gap.
_OPTIMISM, _GAP = 3.0, 2.0
# One from the search's own start has lost if it trails after so many steps, or by so many gains.
_PATIENCE, _HOPE = 12, 50.0
# How many of a stand-in's maxima are tried, and its error in log-likelihood per observation.
_MOST_CANDIDATES, _STAND_IN_ERROR = 4, 0.1


def maximize(
    model: Model,
    tol: float = 1e-8,
    max_iter: int = 200,
    progress: Progress = False,
    *,
    starts: Iterable[Array] | None = None,
) -> Outcome:
    """Return the highest maximum that the search finds, with its state.

    Each climb ends when less than `tol` is left to gain, or after `max_iter` steps. If every start
    is refused, the first refusal is raised. So is an exception of a user's code that holds the
    highest climb short of a maximum.
    """
    tol, max_iter = as_real(tol, "tol"), as_count(max_iter, "max_iter")
    if not 0 < tol < np.inf:
        raise ValueError(f"tol is {tol}. Pass a positive gain in log-likelihood, such as 1e-8.")
    with reporting(progress) as report:
        search = _Search(model, tol, max_iter, report, starts)
        if (best := search.run()) is None:
            raise search.domain_errors[0]
        if best.obstacle is not None:
            raise best.obstacle
        search.region.restore(best.point)
        report(best.point.value)
    return best


@contextmanager
def reporting(progress: Progress) -> Iterator[Callable[[float], None]]:
    """Yield a function to tell of each step's likelihood. Several searches can share its bar."""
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
        self._is_further = self._surrogate is not None  # whether the starts are the search's own

    def first_starts(self) -> Iterable[Point]:
        if self._surrogate is not None:
            return self._candidates(self._surrogate)
        starts = self._model.starts() if self._starts is None else self._starts
        return filter(None, map(self._visit, list(starts)))

    def further_starts(self, best: Outcome | None) -> Iterable[Point]:
        self._is_further = True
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
            self.domain_errors += filter(None, [self.region.refusal])
            return None
        with np.errstate(all="ignore"):
            optimizer = TrustRegion(self.region, start, self._tol)
            return optimizer.run(self._max_iter, self._report, self._is_futile)

    def _visit(self, theta: Array) -> Point | None:
        if (point := self.region.visit(theta)) is None and self.region.refusal is not None:
            self.domain_errors.append(self.region.refusal)
        return point

    def _candidates(self, surrogate: Model) -> list[Point]:
        """Return the maxima of the stand-in and the model's own starts, less the hopeless."""
        rough = _Search(surrogate, max(self._tol, NEGLIGIBLE), self._max_iter, self._report)
        rough.run()
        rough.region.release()
        self.domain_errors += rough.domain_errors
        own = list(filter(None, map(self._visit, list(self._model.starts()))))
        # The likely leader is visited last, so that it still has its state.
        thetas = [end.point.theta for end in rough.maxima[:_MOST_CANDIDATES]][::-1]
        found = list(filter(None, map(self._visit, thetas)))[::-1]
        lead = max((point.profiled for point in found), default=-np.inf)
        points = [p for p in found if lead - p.profiled < _GAP + _STAND_IN_ERROR * p.residual_df]
        points += [point for point in own if point.profiled > lead]
        return sorted(points, key=lambda point: -point.profiled)

    def _is_futile(self, point: Point, step: Array, gain: float, iteration: int) -> bool:
        """Whether a climb is heading for a known maximum, or for one that is clearly lower."""
        if not self.maxima:
            return False
        deficit = self.maxima[0].point.value - point.value
        hope = max(point.profiled - point.value, _OPTIMISM * gain)
        if self._surrogate is not None and deficit > hope + _GAP:
            return True
        leeway = 0 if iteration >= _PATIENCE else _HOPE * gain + NEGLIGIBLE
        if self._is_further and deficit > leeway:
            return True
        return any(
            self._joins(point, step, gain, end.point) for end in self.maxima if not end.failure
        )

    def _joins(self, point: Point, step: Array, gain: float, end: Point) -> bool:
        if (deficit := end.value - point.value) < -self._tol:
            return False
        metric, offset = (
            point.derivatives.information + end.derivatives.information,
            point.theta - end.theta,
        )
        allowed = _SAME**2
        if self._is_further and gain / 2 < deficit < _NEAR:
            allowed = max(allowed, _HALFWAY**2 * offset @ metric @ offset)
        return bool((offset + step) @ metric @ (offset + step) < allowed)
