"""Find the highest maximum of a mixed model's likelihood: its starts, and its local optimization.

The starts are the peaks of scans, which need no derivatives. The first scan runs through the
multiples of Ψ = I, at each of a few residual correlations. Each later one varies one variance of
the best maximum so far, or its noise.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from detkit_cy._input import Array
from detkit_cy._reml import (
    UNBOUNDED,
    Multistart,
    Outcome,
    maximize,
    noise_limit,
    peaks,
    standard_errors,
)

from ._likelihood import Likelihood, RelativeFactor
from ._parametrization import LARGEST_VARIANCE, LocalParametrization
from ._products import Products

# The ratio between successive variances of a scan.
_SCAN_RATIO = 10.0
# A scan goes on, or is refined, only where the log-likelihood is within this of the best.
_SCAN_DEPTH = 8.0
# A peak of a scan becomes a start if its log-likelihood is within this of the best.
_PEAK_DEPTH = 3 * _SCAN_DEPTH
# A variance is not scanned if the information on its logarithm is above this, since one step of the
# scan would then fall by more than _PEAK_DEPTH.
_WELL_DETERMINED = 2 * _PEAK_DEPTH / np.log(_SCAN_RATIO) ** 2
# A smaller rise in log-likelihood than this counts as none.
_MIN_GAIN = 1e-6
# The fixed-point iteration goes on while it scales a variance by this factor, and gains this much.
_FIXED_POINT_RATIO, _FIXED_POINT_GAIN = 1.5, 3.0
# Correlated effects whose largest variance rests on fewer levels than this, for each effect, often
# have maxima of several ranks, which no scan along one variance joins.
_FEW_LEVELS = 4
# How many covariances of rank one are then tried, for each effect.
_DIRECTIONS = 4
_MAX_PARAMETRIZATIONS, _MAX_ITERATIONS, _MAX_FIXED_POINT_STEPS = 20, 200, 10
_SLOW = (
    "the likelihood keeps rising slowly. Use fewer random effects, uncorrelated ones (||), or a "
    "simpler residual structure."
)
_SINGULAR = (
    "the likelihood still rises where the residual covariance becomes singular, and may have no "
    "maximum. Some visit may have a constant response, as a change from baseline has at baseline, "
    "or follow from the others, or have too few subjects. Drop it, or use a simpler structure."
)
# Where the scan of a residual correlation is within this of its top, a maximum may hide between two
# of its points.
_FLAT_DEPTH = 0.5
# A score above this at a bound of φ shows that the likelihood has not levelled off there.
_STEEP = 0.01
# A logarithm in φ with a standard error above this has run towards the edge of its range.
_UNDETERMINED = 100.0

# The relative covariances of all terms, as a function of the variance that a scan varies.
Path = Callable[[float], list[RelativeFactor]]


@dataclass(frozen=True)
class Maximum:
    """Where an optimization ended. `noiseless` says that this is the limit of σ² → 0."""

    likelihood: Likelihood
    outcome: Outcome
    noiseless: bool = False

    @property
    def merit(self) -> float:
        """The log-likelihood."""
        return self.likelihood.value

    def has_boundary_residual(self) -> bool:
        """Whether a parameter of the residual covariance is at a limit, or tends to one."""
        if (residual := self.likelihood.products.residual) is None:
            return False
        local, own = LocalParametrization(self.likelihood), slice(-len(residual.phi), None)
        errors = standard_errors(local.at(local.origin).derivatives.information, local.is_free())[0]
        return not (errors[own][np.isfinite(local.upper[own])] < _UNDETERMINED).all()


class Search(Multistart[Likelihood, Maximum]):
    """The global search of one fit. `report` is given the best value after each evaluation."""

    def __init__(self, products: Products, reml: bool, report: Callable[[float], None]) -> None:
        super().__init__(max_kept=1)  # each maximum holds a factorization
        self._products, self._reml, self._report = products, reml, report
        self._highest = -np.inf
        # The variances that shrink a term's largest and its smallest level by half.
        sizes = [size[size > size.max() / LARGEST_VARIANCE**0.5] for size in products.sizes()]
        self._least, self._most = [1 / s.max() for s in sizes], [1 / s.min() for s in sizes]

    def run(self) -> Maximum:
        """Return the highest maximum. The parameters reach σ² = 0 only as a limit, so test that."""
        best = super().run()
        assert best is not None, "the smallest variance of the first scan is always valid"
        factors = best.likelihood.relative_factors
        largest = best.likelihood.largest_variance
        value = partial(self._value, best.likelihood.products)
        limit = noise_limit(
            1 / max(largest, 1), lambda c: value(_scaled(factors, 1 / c)) - best.merit
        )
        if limit == "finite":
            return Maximum(best.likelihood, replace(best.outcome, failure=None), noiseless=True)
        if limit == "unbounded" or largest > LARGEST_VARIANCE / _SCAN_RATIO:
            return Maximum(best.likelihood, replace(best.outcome, failure=UNBOUNDED))
        if has_active_bound(best.likelihood):
            return Maximum(best.likelihood, replace(best.outcome, failure=_SINGULAR))
        return best

    def first_starts(self) -> Iterator[Likelihood]:
        """Yield the starts in Ψ, at each residual correlation that is a peak or near the top."""
        if self._products.residual is None:
            yield from self._scan_multiples(self._products)
            return
        starts = []
        for phi in self._products.phi_starts:
            with suppress(np.linalg.LinAlgError):
                starts.append(list(self._scan_multiples(self._products.at(phi))))
        heights = np.array([max((s.value for s in own), default=-np.inf) for own in starts])
        level = np.flatnonzero(heights > heights.max() - _FLAT_DEPTH).tolist()
        for i in dict.fromkeys(peaks(heights) + level):
            yield from starts[i]

    def further_starts(self, best: Maximum | None) -> Iterator[Likelihood]:
        """Return the other peaks along each poorly determined variance, and Ψs of other ranks."""
        assert best is not None
        if not (products := best.likelihood.products).blocks:
            return iter([])
        local = LocalParametrization(best.likelihood)
        factors, variances = local.relative_factors, local.origin[local.is_variance]
        # The information on the logarithms of the variances, which is about half their levels.
        information = local.at(local.origin).derivatives.information
        information = information[np.ix_(local.is_variance, local.is_variance)]
        information *= np.outer(variances, variances)
        axes = [(t, j) for t, factor in enumerate(factors) for j in range(len(factor.axes))]
        starts: list[list[RelativeFactor]] = []
        for (t, j), variance, own in zip(axes, variances, information.diagonal(), strict=True):
            if own < _WELL_DETERMINED:
                starts += self._scan(partial(_with_variance, factors, t, j), t, variance, best)
            k = len(factors[t].axes)
            if j == 0 and k > 1 and variance > 0 and 2 * own < _FEW_LEVELS * k:
                starts += self._other_ranks(products, factors, t)
        # Varying the noise scales all the others. Where it is near 0, the score would show no gain.
        if np.count_nonzero(variances) > 1 and information.sum() < _WELL_DETERMINED:
            t, largest = axes[variances.argmax()][0], variances.max()
            starts += self._scan(lambda c: _scaled(factors, c / largest), t, largest, best)
        return filter(None, map(partial(self._at, products), starts))

    def optimize(self, start: Likelihood) -> Maximum:
        return local_maximum(start, self._record)

    def _record(self, value: float) -> None:
        self._highest = max(self._highest, value)
        self._report(self._highest)

    def _at(self, products: Products, factors: list[RelativeFactor]) -> Likelihood | None:
        try:
            likelihood = Likelihood(products, self._reml, factors)
        except np.linalg.LinAlgError:
            return None
        self._record(likelihood.value)
        return likelihood

    def _value(self, products: Products, factors: list[RelativeFactor]) -> float:
        return -np.inf if (likelihood := self._at(products, factors)) is None else likelihood.value

    def _scan_multiples(self, products: Products) -> Iterator[Likelihood]:
        """Yield the peaks of a scan through Ψ = c I, each improved by the fixed-point iteration."""
        if not products.blocks:
            yield Likelihood(products, self._reml, [])
            return
        sizes, values = [block.k for block in products.blocks], dict[float, float]()
        highest: dict[float, Likelihood] = {}  # kept so that it need not be factored again

        def evaluate(c: float) -> Likelihood | None:
            likelihood = self._at(
                products, [RelativeFactor(np.eye(k), np.full(k, c)) for k in sizes]
            )
            values[c] = -np.inf if likelihood is None else likelihood.value
            if likelihood is not None and values[c] == max(values.values()):
                highest.clear()
                highest[c] = likelihood
            return likelihood

        grid = [min(self._least)]
        evaluate(grid[0])
        is_rising = True
        most, ceiling = max(self._most), LARGEST_VARIANCE / _SCAN_RATIO
        while (is_rising or grid[-1] < most) and grid[-1] < ceiling:
            grid.append(_SCAN_RATIO * grid[-1])
            evaluate(grid[-1])
            is_rising = values[grid[-1]] > values[grid[-2]] + _MIN_GAIN
        for low, high in pairwise(grid):
            falls = [max(values.values()) - values[c] for c in (low, high)]
            if min(falls) < _SCAN_DEPTH and max(falls) < _PEAK_DEPTH:
                evaluate((low * high) ** 0.5)
        for c in _variances_at_peaks(values):
            if (start := highest.pop(c, None) or evaluate(c)) is not None:
                yield self._iterate_fixed_point(start)

    def _iterate_fixed_point(self, start: Likelihood) -> Likelihood:
        """Scale each Ψ by the ratio of its observed to its expected scores, while that is far off.

        This iteration takes long steps where Newton's would only double a variance.
        """
        for _ in range(_MAX_FIXED_POINT_STEPS):
            steps = list(map(_fixed_point_step, start.roots, start.observed, start.expected))
            ratios = np.concatenate([ratio for _, ratio in steps])
            if ratios.min() > 1 / _FIXED_POINT_RATIO and ratios.max() < _FIXED_POINT_RATIO:
                break
            other = self._at(start.products, [factor for factor, _ in steps])
            if other is None or other.value <= start.value:
                break
            start, gain = other, other.value - start.value
            if gain < _FIXED_POINT_GAIN:
                break
        return start

    def _other_ranks(
        self, products: Products, factors: list[RelativeFactor], t: int
    ) -> Iterator[list[RelativeFactor]]:
        """Yield term t's Ψ at full rank, cut to each lower rank, and along some random lines."""
        axes, variances, k = factors[t].axes, factors[t].variances, len(factors[t].axes)
        with_own = partial(_with_factor, factors, t)
        yield with_own(RelativeFactor(axes, np.full(k, variances[0])))
        for rank in range(1, np.count_nonzero(variances)):
            yield with_own(RelativeFactor(axes, variances * (np.arange(k) < rank)))
        roots = np.random.default_rng(0).normal(size=(_DIRECTIONS * k, k, 1))
        roots *= np.sqrt(variances[0] / k)
        lines = [with_own(RelativeFactor.from_root(root)) for root in roots]
        yield from sorted(lines, key=partial(self._value, products))[-k:]

    def _scan(self, path: Path, t: int, centre: float, best: Maximum) -> list[list[RelativeFactor]]:
        """Return the other peaks along a variance of term t, on both sides of its best value."""
        values, c, floor = {centre: best.merit}, centre, best.merit - _SCAN_DEPTH
        value = partial(self._value, best.likelihood.products)
        while c > 0 and values[c] > floor:
            c = c / _SCAN_RATIO if c > self._least[t] else 0
            values[c] = value(path(c))
        c, is_rising = centre, False
        while (is_rising or c < _SCAN_RATIO * self._most[t]) and values[c] > floor:
            c, last = max(c * _SCAN_RATIO, self._least[t]), c
            values[c] = value(path(c)) if c < LARGEST_VARIANCE else -np.inf
            is_rising = values[c] > values[last] + _MIN_GAIN
        return [path(c) for c in _variances_at_peaks(values) if c != centre]


def has_active_bound(likelihood: Likelihood) -> bool:
    """Whether the likelihood still rises at a bound that only keeps R clear of singular."""
    residual = likelihood.products.residual
    if residual is None or not (edges := residual.edges).any():
        return False
    local = LocalParametrization(likelihood)
    scores = likelihood.gradient(local.directions(local.relative_factors))[-len(edges) :]
    return bool(abs(scores[edges]).max() > _STEEP)


def local_maximum(start: Likelihood, report: Callable[[float], None] | None = None) -> Maximum:
    """Optimize in one local parametrization after another, until a maximum is certified."""
    iterations = 0
    for _ in range(_MAX_PARAMETRIZATIONS):
        local = LocalParametrization(start, report)
        outcome = maximize(local, max_iter=_MAX_ITERATIONS)
        if outcome.failure and outcome.iterations == _MAX_ITERATIONS:
            outcome = replace(outcome, failure=_SLOW)  # the user has no max_iter to raise
        iterations += outcome.iterations
        outcome = replace(outcome, iterations=iterations)
        end = outcome.point.state
        is_certified = outcome.failure is None and local.is_regular(outcome.point.theta)
        if is_certified or end.value <= start.value + _MIN_GAIN:
            return Maximum(end, outcome)
        start = end
    return Maximum(end, replace(outcome, failure=outcome.failure or _SLOW))


def _variances_at_peaks(values: dict[float, float]) -> list[float]:
    grid = sorted(values)
    return [grid[i] for i in peaks(np.array([values[c] for c in grid]), depth=_PEAK_DEPTH)]


def _scaled(factors: list[RelativeFactor], multiple: float) -> list[RelativeFactor]:
    return [RelativeFactor(factor.axes, multiple * factor.variances) for factor in factors]


def _with_variance(
    factors: list[RelativeFactor], t: int, j: int, variance: float
) -> list[RelativeFactor]:
    variances = factors[t].variances.copy()
    variances[j] = variance
    return _with_factor(factors, t, RelativeFactor(factors[t].axes, variances))


def _with_factor(
    factors: list[RelativeFactor], t: int, factor: RelativeFactor
) -> list[RelativeFactor]:
    return [*factors[:t], factor, *factors[t + 1 :]]


def _fixed_point_step(
    root: Array, observed: Array, expected: Array
) -> tuple[RelativeFactor, Array]:
    """Return Λ R Λᵀ and the eigenvalues of R, the ratio of Λᵀ observed Λ to Λᵀ expected Λ."""
    values, vectors = np.linalg.eigh(root.T @ expected @ root)
    half = root @ (vectors / np.sqrt(np.maximum(values, 1 / LARGEST_VARIANCE))) @ vectors.T
    ratio = half.T @ observed @ half
    variances, axes = np.linalg.eigh(root @ ratio @ root.T)
    return RelativeFactor(axes, np.clip(variances, 0, LARGEST_VARIANCE)), np.linalg.eigvalsh(ratio)
