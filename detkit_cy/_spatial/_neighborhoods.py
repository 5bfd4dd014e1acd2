"""Condition new points on the sites that tell most of each."""

from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._linalg import slabs

from ._conditionals import Conditionals, Regressions
from ._function import CovarianceFunction
from ._neighbors import MultiscaleSearch, NeighborSearch
from ._rotation import transformed
from ._sites import Sites, merge_close, merge_repeats
from ._workers import Workers

# The least noise, as a share of the variance, that keeps a regression stable. Without any, close
# points under a smooth kernel get weights that are mere rounding.
_NUGGET = 1e-12
# The nearest places are kept unless their variance is above this multiple of that of a selection.
# Where they suffice, they are closer to exact than a selection, and make a smoother map.
_WORSE = 1.05
# If they are within this multiple on a sample of this size, the kernel screens off far sites. Then
# a selection is tried only for a point that is off centre among them: one whose squared mean lag,
# in the metric of the lags' second moments, is above this.
_SCREENED, _SAMPLE, _CENTRAL = 1.15, 32, 0.3


class Neighborhoods:
    """The `observed` values of a process whose `function` has no noise, `count` for each point.

    `sites` are the places of the observations, with close ones merged. An index numbers the rows of
    `table`, which has those and then the places as they were, and after them the new points.
    """

    def __init__(
        self, function: CovarianceFunction, observed: Sites, metric: Array | None, count: int
    ) -> None:
        places = merge_repeats(observed)
        self.sites, self._merged_into = merge_close(places, function, metric, count)
        self._function, self.count = function, min(count, len(places.points))
        self._is_exact = len(places.points) <= count
        self._search = MultiscaleSearch(self.sites.points, metric)
        self.table, self._place_search = self.sites, self._search.nearest
        self._places, self._metric = places, metric
        self._sizes = np.bincount(self._merged_into)[self._merged_into]
        if len(self.sites.points) < len(places.points):
            self.table = Sites(*map(np.concatenate, zip(self.sites, places, strict=True)))
            self._place_search = NeighborSearch(places.points, metric)

    def conditionals(
        self, points: Array, workers: Workers, stable: Array | None = None
    ) -> Conditionals:
        """Return the table and then the new points. Those in the index `stable` have some noise."""
        where = np.vstack([self.table.points, points])
        noise = np.append(self.table.noise, np.zeros(len(points)))
        if stable is not None:
            used = np.zeros(len(noise), bool)
            used[stable] = True
            noise[used] = np.maximum(noise[used], _NUGGET * self._function.variances(where[used]))
        return Conditionals(self._function, where, noise, workers)

    def noise_covariance(self, numbers: Array) -> Any:
        """Return the sparse covariance of the noise in these rising numbers of an index."""
        from scipy.sparse import coo_array

        noise, sites, size = self.table.noise, len(self.sites.points), len(numbers)
        own = np.flatnonzero(numbers < len(noise))
        # The noise of a place has a covariance with its site's that equals the site's variance.
        places = own[numbers[own] >= sites]
        merged = self._merged_into[numbers[places] - sites]
        is_listed = np.isin(merged, numbers)
        places, merged = places[is_listed], np.searchsorted(numbers, merged[is_listed])
        entries = noise[numbers[np.r_[own, merged, merged]]]
        rows, columns = np.r_[own, places, merged], np.r_[own, merged, places]
        return coo_array((entries, (rows, columns)), (size, size)).tocsr()

    def regress(self, points: Array, values: Array, workers: Workers) -> tuple[Array, Regressions]:
        """Return the neighbours of points that have rows of `values`, and the regressions."""
        conditionals, Z = self.conditionals(points, workers), np.vstack([self.table.values, values])
        own = len(self.table.points) + np.arange(len(points))
        if not (self._is_exact or self._is_screened):
            index = conditionals.select(
                self._search.candidates(points, own, self.count, workers), self.count
            )
            return index, conditionals.regress(index, Z)
        index = self._nearest(points, self.count, workers)
        result = conditionals.regress(index, Z)
        if self._is_exact or not len(rows := np.flatnonzero(~self._is_surrounded(points, index))):
            return index, result
        candidates = self._search.candidates(points[rows], own[rows], self.count, workers)
        selected = conditionals.select(candidates, self.count)
        other, variances = conditionals.regress(selected, Z), result.variances[rows]
        is_better = _WORSE * np.maximum(other.variances, 0) < variances
        # Variances below the nugget are rounding, and say nothing of which is better.
        is_better &= variances > _NUGGET * self._function.variances(points[rows])
        for ours, theirs in zip((index, *result[:3]), (selected, *other[:3]), strict=True):
            ours[rows[is_better]] = theirs[is_better]
        return index, result

    def compare(
        self, points: Array, values: Array, more: int, workers: Workers, left_out: Array | None
    ) -> tuple[Regressions, Regressions]:
        """Regress on a selection, and on all the candidates for `more` neighbours than that.

        `left_out` has a site for each point to do without.
        """
        few, many = (self._candidates(points, self.count + extra, workers) for extra in (0, more))
        if left_out is not None:
            few, many = (np.where(i == left_out[:, None], i[:, -1:], i) for i in (few, many))
        conditionals, Z = self.conditionals(points, workers), np.vstack([self.table.values, values])
        ours = conditionals.regress(conditionals.select(few, self.count), Z)
        return ours, self.conditionals(points, workers, many).regress(_distinct(many), Z)

    @cached_property
    def _is_screened(self) -> bool:
        """Whether the nearest places predict some of the others about as well as a selection."""
        sample, workers = spaced(len(self._places.points), _SAMPLE), Workers()
        points = self._places.points[sample]
        nearest = self._nearest(points, self.count + 1, workers)[:, 1:].copy()
        candidates = self._candidates(points, self.count, workers)
        is_own = candidates == self._merged_into[sample, None]
        conditionals = self.conditionals(points, workers)
        selected = conditionals.select(np.where(is_own, candidates[:, -1:], candidates), self.count)
        first, second = (
            conditionals.regress(i, None).variances.mean() for i in (nearest, selected)
        )
        return bool(
            first <= _SCREENED * max(second, _NUGGET * self._function.variances(points).mean())
        )

    def _is_surrounded(self, points: Array, index: Array) -> Array:
        """Mask the points that lie amid their nearest places, few of which were merged."""
        nearest, dimension = index[:, : (self.count + 1) // 2], points.shape[1]
        offset = len(self.table.points) - len(self._places.points)
        mask = self._sizes[nearest - offset].mean(axis=1) < 2
        for run in slabs(len(points), dimension * max(dimension, nearest.shape[1])):
            lags = self.table.points[nearest[run]] - points[run, None]
            lags = transformed(lags.reshape(-1, dimension), self._metric).reshape(lags.shape)
            lags /= np.maximum(abs(lags).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
            centres = lags.mean(axis=1)[:, :, None]
            moments = lags.swapaxes(1, 2) @ lags / nearest.shape[1] + 1e-6 * np.eye(dimension)
            mask[run] &= (centres * np.linalg.solve(moments, centres)).sum(axis=(1, 2)) < _CENTRAL
        return np.asarray(mask)

    def _nearest(self, points: Array, count: int, workers: Workers) -> Array:
        own = np.arange(len(points), dtype=np.intc) + len(self.table.points)
        index = np.repeat(own[:, None], count + 1, axis=1)
        self._place_search.find(points, index[:, :-1], workers)
        index[:, :-1] += len(self.table.points) - len(self._places.points)
        return index

    def _candidates(self, points: Array, count: int, workers: Workers) -> Array:
        own = len(self.table.points) + np.arange(len(points))
        return self._search.candidates(points, own, count, workers)


def spaced(n: int, count: int) -> Array:
    """Return up to `count` of the numbers below n, evenly spaced."""
    return np.unique((2 * np.arange(count) + 1) * n // (2 * count))


def _distinct(index: Array) -> Array:
    """Return an index without repeated neighbours. A row's own point has its highest number."""
    index, own = np.sort(index), index[:, -1:]
    index[:, :-1] = np.where(index[:, :-1] == index[:, 1:], own, index[:, :-1])
    index.sort()
    return np.ascontiguousarray(index[:, : (index < own).sum(axis=1).max() + 1])
