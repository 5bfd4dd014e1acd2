"""Where the search for a kernel's θ starts. It needs only values of the likelihood."""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, pairwise
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from detkit_cy._input import Array
from detkit_cy._reml import Model, MultistartSampler, Point, Region, peaks, peaks_of_lines
from detkit_cy._spatial import as_function

from ._geometry import as_measured, likely_periods, spacings, trial_lengths
from ._method import KernelLikelihood
from ._roles import has_part

# The logarithms of the ratios of nugget to sill that are tried at each length.
_RATIOS = np.log([200, 20, 2, 0.2, 2e-2, 1e-3, 1e-5])
# The logarithms of the multiples at which a parameter that is no length or period is tried.
_MULTIPLES = np.log([1e-3, 1e-2, 0.1, 0.3, 3, 10, 100, 1e3])
# The share of the nugget that a term is given, to see whether it can explain it.
NUGGET_SHARE = 0.7
_MOST_STARTS = 4
# With several lengths or periods, this many random θs are drawn for each, and the best are starts.
_RANDOM_DRAWS, _RANDOM_STARTS = 16, 6
# They take these of the ratios, and periods up to this multiple of one that the data show.
_RANDOM_RATIOS, HARMONICS = (2, 6), 3
# A surrogate rules out a cell that it puts this far below its best, in log-likelihood.
_RULED_OUT = 6.0
# How far a cell can lie below a faint peak beside it, in log-likelihood per observation.
_GRID_LOSS = 0.01
# A subsample underrates lengths from this multiple of the points' spacing, so this many of them are
# tried on all the data. A sharp peak there can lie this far above its cell, for each observation.
_SHORT, _SHORT_LENGTHS, _PEAK_RISE = 3.0, 3, 0.2


class Start(NamedTuple):
    """A θ, and the log-likelihood there."""

    value: float
    theta: Array


class KernelModel(Model):
    """A kernel's likelihood as the optimizer sees it. It has no starts of its own."""

    domain_errors = (ValueError, ArithmeticError)  # a kernel can be the user's own code
    probes_plateaus = False  # the starts span the plateaus of the logarithms

    def __init__(self, likelihood: KernelLikelihood) -> None:
        self.likelihood, self.largest_step = likelihood, np.where(likelihood.roles.angle, 0.5, 2.0)
        self.lower, self.upper, self._roles = likelihood.lower, likelihood.upper, likelihood.roles
        alpha = likelihood.data.alpha
        self._is_scalable = self._roles.scalable and not alpha.any()
        self.advice = (
            "The kernel matrix is singular or nearly so, with the noise that it has: raise alpha, "
            "or the WhiteKernel's lower bound, and check that the kernel is valid for such points."
            if has_part(likelihood.kernel, WhiteKernel) or alpha.all()
            else "Repeated or very close points make a smooth kernel's matrix singular or nearly "
            "so: add a WhiteKernel to the kernel, or set alpha."
        )

    def at(self, theta: Array) -> Point:
        return self.likelihood.at(theta)

    def scaled(self, region: Region, theta: Array) -> Start:
        """Return θ with its variances scaled to suit y."""
        if (point := region.visit(theta)) is None:
            return Start(-np.inf, theta)
        scaled = point.theta + self._roles.variance * np.log(point.scale or 1)
        if self._is_scalable and ((self.lower <= scaled) & (scaled <= self.upper)).all():
            return Start(point.profiled, scaled)
        is_worth = self._roles.variance.any() and point.profiled > point.value + 1
        other = region.visit(scaled) if is_worth else None
        best = other if other is not None and other.value > point.value else point
        return Start(best.value, best.theta)


def highest(starts: Sequence[Start], count: int) -> list[Array]:
    """Return the θs of up to `count` valid starts, the highest first."""
    ranked = sorted(starts, key=lambda start: -start.value)[:count]
    return [theta for value, theta in ranked if value > -np.inf]


class Grid:
    """Cells of θ, by the length and by the ratio of nugget to sill, that suit all the data.

    `cells` has the number of each one's length and ratio. `lengths` has a row of θ for each
    length, of which the entries that are `scanned` count. `periods` holds logarithms.
    """

    def __init__(self, likelihood: KernelLikelihood) -> None:
        (points, y, alpha, _), roles = likelihood.data, likelihood.roles
        self._roles, self._given = roles, likelihood.theta
        self.measured = as_measured(points, likelihood.kernel, roles)
        # A user's own type of kernel may have a length under any name.
        self.scanned = roles.length if roles.length.any() else roles.unknown
        self.lengths = self._trial_lengths(points)
        self.periods = np.empty(0)
        if roles.period.any() and points.shape[1:] == (1,):
            self.periods = np.log(likely_periods(points[:, 0], y[:, 0]))

        has_ratio = roles.nugget.any() or (roles.sill.any() and (alpha.any() or not roles.scalable))
        self.cells = np.argwhere(np.ones((len(self.lengths), len(_RATIOS) if has_ratio else 1)))
        self._log_variance = np.log(np.mean(y**2) or 1)
        # Without a nugget the noise is alpha, unless that is a mere jitter.
        known = np.log(alpha.mean() or np.finfo(float).tiny)
        self._log_noise = known if known > self._log_variance + _RATIOS[-1] else self._log_variance
        signal = likelihood.kernel.clone_with_theta(np.where(roles.nugget, -np.inf, self._given))
        self._log_sill = np.log(as_function(signal).variances(points).mean() or 1)

    def theta(self, length: int, ratio: int) -> Array:
        """Return the θ of a cell, with variances about as large as that of y."""
        roles, noise = self._roles, self._log_noise
        theta: Array = np.where(self.scanned, self.lengths[length], self._given)
        if roles.nugget.any():
            noise = self._log_variance - np.logaddexp(0, -_RATIOS[ratio])
        theta[roles.nugget] = noise
        theta[roles.sill] += noise - _RATIOS[ratio] - self._log_sill
        return theta

    def nearest_length(self, theta: Array) -> int:
        """Return the number of the length that is closest to that of θ."""
        return int(abs(self.lengths - theta)[:, self.scanned].sum(axis=1).argmin())

    def _trial_lengths(self, points: Array) -> Array:
        if not self.scanned.any():
            return np.array([self._given])
        if self.measured is None:
            return np.asarray(_MULTIPLES[:, None] + self._given)
        variances, axis = points.var(axis=0), self._roles.axis
        squares = np.append(variances * len(variances), variances.sum())
        squares = squares[np.where(axis < len(variances), axis, -1)]
        units = np.log(np.where(squares > 0, squares, 1)) / 2
        return np.asarray(trial_lengths(self.measured)[:, None] + units)


class GlobalSearch(KernelModel):
    """Starts from the kernel's own θ, from the peaks of a grid, and from `restarts`.

    With many observations, a search of a sample does that first, on the same `grid`, and this one
    looks only where the sample leaves doubt. Each object serves one search, and keeps its scan.
    """

    def __init__(
        self, likelihood: KernelLikelihood, restarts: Sequence[Array] = (), grid: Grid | None = None
    ) -> None:
        super().__init__(likelihood)
        self._restarts, self._grid = restarts, grid or Grid(likelihood)
        # A subsample of a subsample would lose the short ranges.
        has_surrogate = len(self.lower) and (grid is None or likelihood.keeps_neighbors)
        sample = likelihood.surrogate() if has_surrogate else None
        self._surrogate = None if sample is None else GlobalSearch(sample, restarts, self._grid)
        self._scan: list[Start] = []

    def surrogate(self) -> "GlobalSearch | None":
        return self._surrogate

    def starts(self) -> list[Array]:
        given = self.likelihood.theta
        if self._surrogate is not None or not len(given):
            return [given]
        scan = self.scan()
        tops = peaks(np.array([cell.value for cell in scan]), self._grid.cells)[:_MOST_STARTS]
        return [given, *(scan[i].theta for i in tops), *self._random_starts(), *self._restarts]

    def further_starts(self, best: Point | None, region: Region) -> list[Array]:
        if best is None:
            return MultistartSampler(self.likelihood.theta).starts(region, None)
        if (surrogate := self._surrogate) is not None:
            short = self._at_short_range(surrogate, best, region)
            return short + self._not_ruled_out(surrogate, best, region)
        swaps = list(self._swaps(best))
        found = []
        for line in chain(*map(self._transfers, [best.theta, *swaps])):
            starts = [self.scaled(region, theta) for theta in line]
            values = np.array([start.value for start in starts])
            found += [starts[i] for i in peaks(values)]
        return self._on_lines(best, region) + swaps + highest(found, _MOST_STARTS)

    def scan(self) -> list[Start]:
        """Return the likelihood in each cell. The nugget shrinks until that has twice fallen."""
        if not self._scan:
            region, scan = Region(self), self._scan
            for length, ratio in self._grid.cells:
                theta = self._grid.theta(length, ratio)
                is_past = (
                    ratio > 3 and length and scan[-3].value >= scan[-2].value >= scan[-1].value
                )
                scan.append(Start(-np.inf, theta) if is_past else self.scaled(region, theta))
            region.release()
        return self._scan

    def _random_starts(self) -> list[Array]:
        """Return the highest of θs whose lengths differ among themselves, as the grid's do not."""
        roles, grid, rng, region = self._roles, self._grid, np.random.default_rng(0), Region(self)
        if (count := int((roles.length | roles.period).sum())) < 2:
            return []
        entries, found = np.arange(len(self.lower)), []
        for _ in range(_RANDOM_DRAWS * count):
            theta = grid.theta(0, int(rng.integers(*_RANDOM_RATIOS)))
            theta += (
                ~roles.variance
                * np.where(roles.angle, np.pi / 2, 1)
                * rng.uniform(-1, 1, len(entries))
            )
            rows = rng.integers(len(grid.lengths), size=len(entries))
            theta = np.where(roles.length, grid.lengths[rows, entries], theta)
            if len(grid.periods):
                multiples = np.log(rng.integers(1, HARMONICS + 1, len(entries)))
                theta = np.where(roles.period, rng.choice(grid.periods) + multiples, theta)
            found.append(self.scaled(region, theta))
        region.release()
        return highest(found, _RANDOM_STARTS)

    def _on_lines(self, best: Point, region: Region) -> list[Array]:
        """Return the other peaks on lines through `best`, along which one entry of θ moves."""
        roles, lines = self._roles, {}
        for j in np.flatnonzero(~(roles.variance | roles.period)).tolist():
            if roles.angle[j]:
                lines[j] = best.theta[j] + np.pi / 4 * np.arange(-1, 3)
            elif not roles.length[j]:
                lines[j] = best.theta[j] + _MULTIPLES
            elif roles.length.sum() > 1:
                lines[j] = self._grid.lengths[:, j]
        return peaks_of_lines(region, best, lines, self._is_scalable)[:_MOST_STARTS]

    def _transfers(self, centre: Array) -> Iterator[list[Array]]:
        """Yield lines of θs through the periods, and through lengths that take over the nugget."""
        roles = self._roles
        nugget = centre[roles.nugget].max(initial=-np.inf)
        for j in np.flatnonzero(roles.length | roles.period):
            theta, is_own = centre.copy(), roles.term == roles.term[j]
            sills, is_j = roles.variance & is_own, np.arange(len(theta)) == j
            is_faint = sills.any() and theta[sills].max() < nugget
            has_rivals = roles.length[j] and roles.nugget.any() and roles.length[~is_own].any()
            if is_faint or has_rivals:
                theta[sills] = nugget + np.log(NUGGET_SHARE)
                theta[roles.nugget] += np.log(1 - NUGGET_SHARE)
            if roles.period[j]:
                theta[is_own & ~(roles.variance | roles.length)] = 0
                yield from ([np.where(is_j, period, theta)] for period in self._grid.periods)
            elif has_rivals or (is_faint and roles.length.sum() > 1):
                yield [np.where(is_j, row, theta) for row in self._grid.lengths]

    def _swaps(self, best: Point) -> Iterator[Array]:
        """Yield θs in which two terms have traded their sills and their lengths."""
        roles, masks = self._roles, self._roles.variance | self._roles.length
        terms = [
            np.flatnonzero(masks & (roles.term == k)) for k in np.unique(roles.term[roles.length])
        ]
        for pair in combinations(terms, 2):
            first, second = (own[np.argsort(roles.length[own], kind="stable")] for own in pair)
            if np.array_equal(roles.length[first], roles.length[second]):
                theta = best.theta.copy()
                theta[first], theta[second] = best.theta[second], best.theta[first]
                yield theta

    def _at_short_range(
        self, surrogate: "GlobalSearch", best: Point, region: Region
    ) -> list[Array]:
        """Return a peak among the short lengths, which a subsample of the points cannot show."""
        grid = self._grid
        if self.likelihood.keeps_neighbors or grid.measured is None:
            return []
        spaced = np.log(_SHORT * np.median(spacings(grid.measured, 2)))
        first, found = abs(trial_lengths(grid.measured) - spaced).argmin(), []
        for length in range(first, min(first + _SHORT_LENGTHS, grid.nearest_length(best.theta))):
            row = [surrogate.scan()[i] for i in np.flatnonzero(grid.cells[:, 0] == length)]
            found += [self.scaled(region, theta) for theta in highest(row, 1)]
        least = best.value - _PEAK_RISE * best.residual_df
        return [
            theta for (value, theta), (longer, _) in pairwise(found) if value > max(longer, least)
        ][:1]

    def _not_ruled_out(self, surrogate: "GlobalSearch", best: Point, region: Region) -> list[Array]:
        """Scan the cells that the surrogate leaves in doubt, and return their other peaks."""
        if self._scan:
            return []
        cells, own = self._grid.cells, self._grid.nearest_length(best.theta)
        rival = surrogate.scaled(Region(surrogate), best.theta)
        least = max(cell.value for cell in [rival, *surrogate.scan()]) - _RULED_OUT
        for (length, _), (value, theta) in zip(cells, surrogate.scan(), strict=True):
            if value <= least:
                self._scan.append(Start(-np.inf, theta))
            else:
                is_known = length == own
                self._scan.append(
                    Start(best.value, theta) if is_known else self.scaled(region, theta)
                )
        values = np.array([cell.value for cell in self._scan])
        found = [i for i in peaks(values, cells, 1.5) if cells[i, 0] != own][:_MOST_STARTS]
        least = best.value - _RULED_OUT - _GRID_LOSS * best.residual_df
        return [self._scan[i].theta for i in found if values[i] > least]
