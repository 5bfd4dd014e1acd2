"""Find the highest maximum of a mixed model's likelihood: scans for starts, and climbs from them.

A scan needs values alone. The first runs through the multiples of Ψ = I. Each later one varies one
variance of the best maximum so far, or its noise, for as long as the likelihood stays within reach.
Every peak that a scan meets is climbed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from detkit_cy._input import Array
from detkit_cy._reml import Outcome, maximize

from ._likelihood import Likelihood, RelativeFactor
from ._parametrization import LARGEST_VARIANCE, LocalParametrization
from ._products import Products

# The ratio between the variances of a scan.
_RATIO = 10.0
# A scan looks closely only where the log-likelihood is within this of the best.
_REACH = 8.0
# A peak of a scan may lie this far below the maximum that it leads to.
_HOPE = 3 * _REACH
# With this information on its logarithm, one step of a scan in a variance would be hopeless.
_WELL_KNOWN = 2 * _HOPE / np.log(_RATIO) ** 2
# A gain in log-likelihood that is worth another chart or another round of scans.
_GAIN = 1e-6
# Steps of the fixed point go on while they scale a variance by more than this, and gain this much.
_FAR_RATIO, _FAR_GAIN = 1.5, 3.0
# Correlated effects whose largest variance rests on fewer levels than this, for each effect, often
# have maxima of several ranks, which no scan along one variance joins.
_FEW_LEVELS = 4
# How many covariances of rank one are then tried, for each effect.
_DIRECTIONS = 4
_MOST_CHARTS, _MOST_ROUNDS, _MOST_FIXED_POINT_STEPS = 20, 4, 10
# Above this variance, the likelihood is tested for being level, within this, as the noise falls.
_LITTLE_NOISE, _LEVEL = 1e3, 1e-3
_UNBOUNDED = (
    "the terms give the response exactly, or within rounding, so the likelihood rises without "
    "bound as the noise vanishes. If the response is constant within the levels of a factor, keep "
    "one row for each level and remove that factor's term."
)

Path = Callable[[float], list[RelativeFactor]]


@dataclass(frozen=True)
class Maximum:
    """Where the search ended. `noiseless` says that this is the limit of σ² → 0."""

    likelihood: Likelihood
    outcome: Outcome
    noiseless: bool = False

    @property
    def value(self) -> float:
        return self.likelihood.value


class Search:
    """All the scans and climbs of one fit. `report` hears the best value after each evaluation."""

    def __init__(self, products: Products, reml: bool, report: Callable[[float], None]) -> None:
        self._products, self._reml, self._report = products, reml, report
        self._highest = -np.inf
        # The variances that shrink a term's largest and its smallest level by half.
        sizes = [size[size > size.max() / LARGEST_VARIANCE**0.5] for size in products.sizes()]
        self._least, self._most = [1 / s.max() for s in sizes], [1 / s.min() for s in sizes]

    def run(self) -> Maximum:
        best = max(map(self._climb, self._first_starts()), key=lambda end: end.value)
        for _ in range(_MOST_ROUNDS):
            ends = map(self._climb, self._further_starts(best))
            other = max(ends, key=lambda end: end.value, default=best)
            if other.value <= best.value + _GAIN:
                break
            best = other
        return self._judge_noise(best)

    def _hear(self, value: float) -> None:
        self._highest = max(self._highest, value)
        self._report(self._highest)

    def _at(self, relative_factors: list[RelativeFactor]) -> Likelihood | None:
        try:
            likelihood = Likelihood(self._products, self._reml, relative_factors)
        except np.linalg.LinAlgError:
            return None
        self._hear(likelihood.value)
        return likelihood

    def _value(self, relative_factors: list[RelativeFactor]) -> float:
        return -np.inf if (likelihood := self._at(relative_factors)) is None else likelihood.value

    def _first_starts(self) -> Iterator[Likelihood]:
        sizes, values = [block.k for block in self._products.blocks], dict[float, float]()
        leader: dict[float, Likelihood] = {}

        def visit(c: float) -> Likelihood | None:
            likelihood = self._at([RelativeFactor(np.eye(k), np.full(k, c)) for k in sizes])
            values[c] = -np.inf if likelihood is None else likelihood.value
            if likelihood is not None and values[c] == max(values.values()):
                leader.clear()
                leader[c] = likelihood
            return likelihood

        places = [min(self._least)]
        visit(places[0])
        is_rising = True
        most, ceiling = max(self._most), LARGEST_VARIANCE / _RATIO
        while (is_rising or places[-1] < most) and places[-1] < ceiling:
            places.append(_RATIO * places[-1])
            visit(places[-1])
            is_rising = values[places[-1]] > values[places[-2]] + _GAIN
        for low, high in pairwise(places):
            falls = [max(values.values()) - values[c] for c in (low, high)]
            if min(falls) < _REACH and max(falls) < _HOPE:
                visit((low * high) ** 0.5)
        for c in _peaks(values):
            if (start := leader.pop(c, None) or visit(c)) is not None:
                yield self._approach(start)

    def _approach(self, start: Likelihood) -> Likelihood:
        """Scale each Ψ by the ratio of its observed to its expected scores, while that is far off.

        This fixed point takes long steps where Newton's would only double a variance.
        """
        for _ in range(_MOST_FIXED_POINT_STEPS):
            steps = list(map(_rescaled, start.roots, start.observed, start.expected))
            ratios = np.concatenate([ratio for _, ratio in steps])
            if ratios.min() > 1 / _FAR_RATIO and ratios.max() < _FAR_RATIO:
                break
            other = self._at([spread for spread, _ in steps])
            if other is None or other.value <= start.value:
                break
            start, gain = other, other.value - start.value
            if gain < _FAR_GAIN:
                break
        return start

    def _climb(self, start: Likelihood) -> Maximum:
        """Climb in one chart after another, until a maximum is certified."""
        iterations = 0
        for _ in range(_MOST_CHARTS):
            chart = LocalParametrization(start, self._hear)
            outcome = maximize(chart)
            iterations += outcome.iterations
            outcome = replace(outcome, iterations=iterations)
            end = outcome.point.state
            is_certain = outcome.failure is None and chart.is_regular(outcome.point.theta)
            if is_certain or end.value <= start.value + _GAIN:
                return Maximum(end, outcome)
            start = end
        failure = outcome.failure or "the likelihood keeps rising slowly. Use fewer random effects."
        return Maximum(end, replace(outcome, failure=failure))

    def _further_starts(self, best: Maximum) -> Iterator[Likelihood]:
        chart = LocalParametrization(best.likelihood)
        relative_factors, own = chart.relative_factors, np.ix_(chart.is_variance, chart.is_variance)
        variances = chart.origin[chart.is_variance]
        # The information on the logarithms of the variances, which is about half their levels.
        information = chart.at(chart.origin).derivatives.information[own] * np.outer(
            variances, variances
        )
        axes = [
            (t, j) for t, spread in enumerate(relative_factors) for j in range(len(spread.axes))
        ]
        starts: list[list[RelativeFactor]] = []
        for (t, j), variance, known in zip(axes, variances, information.diagonal(), strict=True):
            if known < _WELL_KNOWN:
                starts += self._walk(
                    partial(_with_variance, relative_factors, t, j), t, variance, best
                )
            k = len(relative_factors[t].axes)
            if j == 0 and k > 1 and variance > 0 and 2 * known < _FEW_LEVELS * k:
                starts += self._other_ranks(relative_factors, t)
        # Varying the noise scales all the others. Where it is near 0, no slope would show a gain.
        if np.count_nonzero(variances) > 1 and information.sum() < _WELL_KNOWN:
            t, top = axes[variances.argmax()][0], variances.max()
            starts += self._walk(lambda c: _scaled(relative_factors, c / top), t, top, best)
        return filter(None, map(self._at, starts))

    def _other_ranks(
        self, relative_factors: list[RelativeFactor], t: int
    ) -> Iterator[list[RelativeFactor]]:
        """Yield term t's Ψ at full rank, cut to each lower rank, and along some random lines."""
        axes, variances, k = (
            relative_factors[t].axes,
            relative_factors[t].variances,
            len(relative_factors[t].axes),
        )
        yield _with_spread(relative_factors, t, RelativeFactor(axes, np.full(k, variances[0])))
        for rank in range(1, np.count_nonzero(variances)):
            yield _with_spread(
                relative_factors, t, RelativeFactor(axes, variances * (np.arange(k) < rank))
            )
        roots = np.random.default_rng(0).normal(size=(_DIRECTIONS * k, k, 1))
        roots *= np.sqrt(variances[0] / k)
        lines = [
            _with_spread(relative_factors, t, RelativeFactor.from_root(root)) for root in roots
        ]
        yield from sorted(lines, key=self._value)[-k:]

    def _walk(self, path: Path, t: int, centre: float, best: Maximum) -> list[list[RelativeFactor]]:
        """Return the other peaks along a variance of term t, walking both ways from the best."""
        values, c, floor = {centre: best.value}, centre, best.value - _REACH
        while c > 0 and values[c] > floor:
            c = c / _RATIO if c > self._least[t] else 0
            values[c] = self._value(path(c))
        c, is_rising = centre, False
        while (is_rising or c < _RATIO * self._most[t]) and values[c] > floor:
            c, last = max(c * _RATIO, self._least[t]), c
            values[c] = self._value(path(c)) if c < LARGEST_VARIANCE else -np.inf
            is_rising = values[c] > values[last] + _GAIN
        return [path(c) for c in _peaks(values) if c != centre]

    def _judge_noise(self, best: Maximum) -> Maximum:
        """The coordinates reach σ² = 0 only in the limit, so look whether that is where they go."""
        relative_factors = best.likelihood.relative_factors
        largest = max(spread.variances.max() for spread in relative_factors)
        if largest < _LITTLE_NOISE:
            return best
        gain = self._value(_scaled(relative_factors, _RATIO)) - best.value
        if abs(gain) < _LEVEL:
            return Maximum(best.likelihood, replace(best.outcome, failure=None), noiseless=True)
        if gain > 0 or largest > LARGEST_VARIANCE / _RATIO:
            return Maximum(best.likelihood, replace(best.outcome, failure=_UNBOUNDED))
        return best


def _peaks(values: dict[float, float]) -> list[float]:
    """Return the local maxima of a scan that are not hopeless, the highest first."""
    places = sorted(values)
    heights = [-np.inf, *(values[c] for c in places), -np.inf]
    peaks = [c for j, c in enumerate(places) if heights[j] < heights[j + 1] >= heights[j + 2]]
    return sorted((c for c in peaks if values[c] > max(heights) - _HOPE), key=lambda c: -values[c])


def _scaled(relative_factors: list[RelativeFactor], factor: float) -> list[RelativeFactor]:
    return [RelativeFactor(spread.axes, factor * spread.variances) for spread in relative_factors]


def _with_variance(
    relative_factors: list[RelativeFactor], t: int, j: int, variance: float
) -> list[RelativeFactor]:
    variances = relative_factors[t].variances.copy()
    variances[j] = variance
    return _with_spread(relative_factors, t, RelativeFactor(relative_factors[t].axes, variances))


def _with_spread(
    relative_factors: list[RelativeFactor], t: int, spread: RelativeFactor
) -> list[RelativeFactor]:
    return [*relative_factors[:t], spread, *relative_factors[t + 1 :]]


def _rescaled(root: Array, observed: Array, expected: Array) -> tuple[RelativeFactor, Array]:
    """Return Λ R Λᵀ and the eigenvalues of R, the ratio of Λᵀ observed Λ to Λᵀ expected Λ."""
    values, vectors = np.linalg.eigh(root.T @ expected @ root)
    half = root @ (vectors / np.sqrt(np.maximum(values, 1 / LARGEST_VARIANCE))) @ vectors.T
    ratio = half.T @ observed @ half
    variances, axes = np.linalg.eigh(root @ ratio @ root.T)
    return RelativeFactor(axes, np.clip(variances, 0, LARGEST_VARIANCE)), np.linalg.eigvalsh(ratio)
