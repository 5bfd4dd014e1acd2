"""The global stage of a kernel's fit. It needs only values of the likelihood, however found."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, combinations, pairwise
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._reml import Model, MultistartSampler, Point, Region, peaks, peaks_of_lines

from ._geometry import length_ladder, likely_periods, spacing, subsample
from ._roles import Roles, has_noise

# The logarithms of the ratios of noise to signal that are tried at each length.
_RATIOS = np.log([200, 20, 2, 0.2, 2e-2, 1e-3, 1e-5])
# The logarithms of the multiples at which a parameter of no known role is tried.
_MULTIPLES = np.log([1e-3, 1e-2, 0.1, 0.3, 3, 10, 100, 1e3])
# The share of the noise that a term is given, to see whether it can explain it.
_TAKEN = 0.7
_MOST_STARTS, _MOST_PERIODS = 4, 4
# With several lengths or periods, this many θs for each are drawn, and this many of all climbed.
# They have the ratios in this range, and periods up to this multiple of one that the data show.
_SCATTERED, _MOST_SCATTERED, _SCATTERED_RATIOS, _HARMONICS = 16, 6, (2, 6), 3
# The stand-in has this share of the rows, but no fewer than this, and at most half.
_SHARE, _FEWEST_ROWS = 0.25, 200
# A subsample rules out what it puts this far below its best, in log-likelihood.
_RULED_OUT = 6.0
# What a cell can lose for each observation, by lying beside a faint peak and not on it.
_COARSE = 0.01
# A subsample underrates lengths from this multiple of the points' spacing, so this many of them are
# tried on all the data. A sharp peak there can lie this far above its cell, for each observation.
_SHORT, _SHORT_LENGTHS, _SHARP = 3.0, 3, 0.2


class KernelModel(Model):
    """The likelihood of y, less its trend, in a kernel's θ. Subclasses give `at` and `take`.

    The starts are the kernel's own θ, the peaks of a grid over length and noise, and `restarts`.
    With many rows, a subsample climbs from those first.
    """

    nests = False  # whether a stand-in may have a stand-in
    largest_step = 2.0
    domain_errors = (ValueError, ArithmeticError)  # a kernel can be the user's own code

    def __init__(self, kernel: Any, points: Array, y: Array, alpha: Array, restarts: Array) -> None:
        self.kernel, self.points, self.y, self.alpha = kernel, points, y, alpha
        self.restarts, self.roles = restarts, Roles.of(kernel)
        self.lower, self.upper = np.reshape(kernel.bounds, (-1, 2)).T
        self._given = np.clip(kernel.theta, self.lower, self.upper)
        self.advice = (
            "The kernel matrix is singular or nearly so, with the noise that it has: raise alpha, "
            "or the WhiteKernel's lower bound, and check that the kernel is valid for such points."
            if has_noise(kernel) or alpha.all()
            else "Repeated or very close points make a smooth kernel's matrix singular or nearly "
            "so: add a WhiteKernel to the kernel, or set alpha."
        )

    @abstractmethod
    def take(self, rows: Array) -> "KernelModel | None":
        """Return the model of those rows, or None if they are too few for the trend."""

    def sample(self) -> Array | None:
        """Return the rows of the stand-in, or None if there are too few to be worth one."""
        n = len(self.points)
        size = max(int(_SHARE * n), _FEWEST_ROWS)
        return None if 2 * size > n else subsample(self._scaled, n, size)

    def surrogate(self) -> "KernelModel | None":
        return self._subsample

    def starts(self) -> list[Array]:
        if self.surrogate() is not None or not len(self._given):
            return [self._given]
        values, thetas = self._grid
        found = [thetas[i] for i in peaks(values, self._cells)[:_MOST_STARTS]]
        return [self._given, *found, *self._scattered(), *self.restarts]

    def further_starts(self, best: Point | None, region: Region) -> list[Array]:
        if best is None:
            return MultistartSampler(self._given).starts(region, None)
        if (surrogate := self.surrogate()) is not None:
            short = self._at_short_range(surrogate, best, region)
            return short + self._not_ruled_out(surrogate, best, region)
        roles = self.roles
        others = np.flatnonzero(~(roles.level | roles.length | roles.period)).tolist()
        ladders = {j: best.theta[j] + _MULTIPLES for j in others}
        lengths = np.flatnonzero(roles.length & (roles.length.sum() > 1)).tolist()
        ladders |= {j: self._lengths[:, j] for j in lengths}
        starts = peaks_of_lines(region, best, ladders, self._is_scalable)[:_MOST_STARTS]
        found = []
        swaps = list(self._swaps(best))
        for line in chain(*map(self._moves, [best.theta, *swaps])):
            values, thetas = zip(*(self._height(region, theta) for theta in line), strict=True)
            found += [(values[i], thetas[i]) for i in peaks(np.array(values), np.arange(len(line)))]
        found.sort(key=lambda pair: -pair[0])
        return starts + swaps + [theta for _, theta in found[:_MOST_STARTS]]

    @cached_property
    def _subsample(self) -> "KernelModel | None":
        if not len(self._given) or (rows := self.sample()) is None:
            return None
        if (model := self.take(rows)) is not None:
            model._lengths, model._periods = self._lengths, self._periods
            if not self.nests:
                model._subsample = None
        return model

    @cached_property
    def _is_scalable(self) -> bool:
        return self.roles.scalable and not self.alpha.any()

    @cached_property
    def _scaled(self) -> Array | None:
        """The points as the kernel measures them, or None if they are not vectors."""
        if not self.kernel.requires_vector_input:
            return None
        spreads = self.points.std(axis=0) if (self.roles.axis[self.roles.length] >= 0).any() else 1
        return np.asarray((self.points - self.points.mean(axis=0)) / np.where(spreads, spreads, 1))

    @cached_property
    def _lengths(self) -> Array:
        """A row of θ for each length to try, of which only the entries for lengths count."""
        if not self.roles.length.any():
            return np.array([self._given])
        if self._scaled is None:
            return np.asarray(_MULTIPLES[:, None] + self._given)
        variances = self.points.var(axis=0)
        squares = np.append(variances * len(variances), variances.sum())
        squares = squares[np.where(self.roles.axis < len(variances), self.roles.axis, -1)]
        units = np.log(np.where(squares > 0, squares, 1)) / 2
        return np.asarray(length_ladder(self._scaled)[:, None] + units)

    @cached_property
    def _periods(self) -> Array:
        if not self.roles.period.any() or self.points.shape[1:] != (1,):
            return np.empty(0)
        return np.log(likely_periods(self.points[:, 0], self.y[:, 0], _MOST_PERIODS))

    @cached_property
    def _cells(self) -> Array:
        """The grid's cells, as the number of a length and the number of a ratio."""
        is_mixed = self.roles.noise.any() or (self.roles.level.any() and not self._is_scalable)
        return np.argwhere(np.ones((len(self._lengths), len(_RATIOS) if is_mixed else 1)))

    @cached_property
    def _grid(self) -> tuple[Array, list[Array]]:
        """The likelihood and θ in each cell. Less noise is tried until it has twice lost."""
        region, thetas = Region(self), []
        values: list[float] = []
        for length, ratio in self._cells:
            value, theta = -np.inf, self._cell(length, ratio)
            if ratio < 4 or not length or not values[-3] >= values[-2] >= values[-1]:
                value, theta = self._height(region, theta)
            values.append(value)
            thetas.append(theta)
        region.release()
        return np.array(values), thetas

    def _cell(self, length: int, ratio: int) -> Array:
        """Return the θ with that length and that ratio of noise to signal, about as large as y."""
        roles, share = self.roles, _RATIOS[ratio]
        theta: Array = np.where(roles.length, self._lengths[length], self._given)
        signal = roles.level & ~roles.noise
        variance = np.log(np.mean(self.y**2) or 1)
        if roles.noise.any():
            noise = variance - np.logaddexp(0, -share)
        else:  # alpha is the noise, unless it is a mere jitter
            known = np.log(self.alpha.mean() or np.finfo(float).tiny)
            noise = known if known > variance + _RATIOS[-1] else variance
        theta[roles.noise] = noise
        theta[signal] += noise - share - self._signal_size
        return theta

    @cached_property
    def _signal_size(self) -> float:
        """The logarithm of the mean variance of the given kernel, less its noise."""
        silent = np.where(self.roles.noise, -np.inf, self._given)
        return float(np.log(self.kernel.clone_with_theta(silent).diag(self.points).mean() or 1))

    def _height(self, region: Region, theta: Array) -> tuple[float, Array]:
        """Return the likelihood at θ with its levels scaled to suit y, and that θ."""
        if (point := region.visit(theta)) is None:
            return -np.inf, theta
        scaled = point.theta + self.roles.level * np.log(point.scale or 1)
        if self._is_scalable and ((self.lower <= scaled) & (scaled <= self.upper)).all():
            return point.profiled, scaled
        is_worth = self.roles.level.any() and point.profiled > point.value + 1
        other = region.visit(scaled) if is_worth else None
        best = other if other is not None and other.value > point.value else point
        return best.value, best.theta

    def _scattered(self) -> list[Array]:
        """Return the highest of θs whose lengths differ among themselves, as the grid's do not."""
        roles, rng, region = self.roles, np.random.default_rng(0), Region(self)
        if (count := int((roles.length | roles.period).sum())) < 2:
            return []
        entries, found = np.arange(len(self._given)), []
        for _ in range(_SCATTERED * count):
            theta = self._cell(0, int(rng.integers(*_SCATTERED_RATIOS)))
            theta += ~roles.level * rng.uniform(-1, 1, len(entries))
            rungs = rng.integers(len(self._lengths), size=len(entries))
            theta = np.where(roles.length, self._lengths[rungs, entries], theta)
            if len(self._periods):
                multiples = np.log(rng.integers(1, _HARMONICS + 1, len(entries)))
                theta = np.where(roles.period, rng.choice(self._periods) + multiples, theta)
            found.append(self._height(region, theta))
        region.release()
        found.sort(key=lambda pair: -pair[0])
        return [theta for value, theta in found[:_MOST_SCATTERED] if value > -np.inf]

    def _moves(self, centre: Array) -> Iterator[list[Array]]:
        """Yield lines of θs through the periods, and through lengths that take over the noise."""
        roles = self.roles
        noise = centre[roles.noise].max(initial=-np.inf)
        for j in np.flatnonzero(roles.length | roles.period):
            theta, is_own = centre.copy(), roles.term == roles.term[j]
            levels, is_j = roles.level & is_own, np.arange(len(theta)) == j
            is_faint = levels.any() and theta[levels].max() < noise
            has_rivals = roles.length[j] and roles.noise.any() and roles.length[~is_own].any()
            if is_faint or has_rivals:
                theta[levels] = noise + np.log(_TAKEN)
                theta[roles.noise] += np.log(1 - _TAKEN)
            if roles.period[j]:
                theta[is_own & ~(roles.level | roles.length)] = 0
                yield from ([np.where(is_j, period, theta)] for period in self._periods)
            elif has_rivals or (is_faint and roles.length.sum() > 1):
                yield [np.where(is_j, row, theta) for row in self._lengths]

    def _swaps(self, best: Point) -> Iterator[Array]:
        """Yield θs in which two terms have traded their levels and their lengths."""
        roles, masks = self.roles, self.roles.level | self.roles.length
        terms = [
            np.flatnonzero(masks & (roles.term == k)) for k in np.unique(roles.term[roles.length])
        ]
        for pair in combinations(terms, 2):
            first, second = (own[np.argsort(roles.length[own], kind="stable")] for own in pair)
            if np.array_equal(roles.length[first], roles.length[second]):
                theta = best.theta.copy()
                theta[first], theta[second] = best.theta[second], best.theta[first]
                yield theta

    def _at_short_range(self, surrogate: "KernelModel", best: Point, region: Region) -> list[Array]:
        """Return the peaks of the lengths that only all the points together can show."""
        if self.nests or self._scaled is None:  # stand-ins that nest keep every neighbour
            return []
        values, thetas = surrogate._grid
        spaced = np.log(_SHORT * spacing(self._scaled, 2, 0.5))
        first = abs(length_ladder(self._scaled) - spaced).argmin()
        found = []
        for length in range(first, min(first + _SHORT_LENGTHS, self._home(best))):
            row = np.where(self._cells[:, 0] == length, values, -np.inf)
            if np.isfinite(row.max()):
                found.append(self._height(region, thetas[row.argmax()]))
        least = best.value - _SHARP * best.residual_df
        return [
            theta for (value, theta), (longer, _) in pairwise(found) if value > max(longer, least)
        ][:1]

    def _home(self, best: Point) -> int:
        """Return the number of the grid's length that is closest to that of `best`."""
        return int(abs(self._lengths - best.theta)[:, self.roles.length].sum(axis=1).argmin())

    def _not_ruled_out(self, surrogate: "KernelModel", best: Point, region: Region) -> list[Array]:
        """Return the peaks, away from `best`, of the cells on which the stand-in is undecided."""
        values, thetas = surrogate._grid
        home = self._home(best)
        rival = surrogate._height(Region(surrogate), best.theta)[0]
        undecided = values > max(values.max(), rival) - _RULED_OUT
        surrogate._grid = np.full(len(values), -np.inf), thetas  # once is enough
        values, thetas = np.full(len(values), -np.inf), list(thetas)
        for i in np.flatnonzero(undecided):
            if self._cells[i, 0] == home:
                values[i] = best.value
            else:
                values[i], thetas[i] = self._height(region, thetas[i])
        vars(self).setdefault("_grid", (values, thetas))  # for a model that this stands in for
        found = [i for i in peaks(values, self._cells, 1.5) if self._cells[i, 0] != home]
        least = best.value - _RULED_OUT - _COARSE * best.residual_df
        return [thetas[i] for i in found[:_MOST_STARTS] if values[i] > least]
