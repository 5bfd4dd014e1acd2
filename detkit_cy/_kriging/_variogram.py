"""Empirical and fitted variograms, by direction, from a number of pairs that stays bounded."""

from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from sklearn.gaussian_process.kernels import ExpSineSquared

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._spatial import as_function

from ._space import Space
from ._table import TimeUnits

# Up to this many points, every pair counts. More are thinned by this factor again and again, and at
# each stage as many of them are paired with this many of their nearest.
_ALL_PAIRS, _THINNING, _NEAREST = 1000, 8, 40
_BINS, _FEWEST_PAIRS = 15, 5
# The fitted curve is the mean over this many of the pairs, stretched to each of this many lags.
_CURVE_PAIRS, _CURVE_LAGS = 32, 100
# Lags end at this share of the widest pair, or at this multiple of the practical range, which is
# where the variogram has risen by this share of its partial sill.
_LONGEST, _RANGES, _PRACTICAL = 0.4, 2.0, 0.95
# A direction takes the pairs within 22.5° of it, and at least this share of the pairs.
_COSINE, _LEAST_SHARE = np.cos(np.pi / 8), 0.1
# An isotropic fit is shown by direction if the data's rise differs among them by this factor.
_ANISOTROPIC = 1.75
_MOST_DIRECTIONS = 6
# A direction lies along an axis, or in a plane, if its cosine with that is above this.
_ALIGNED = 0.9999
# A time is shown in the first of these units (in seconds) of which the data span at least ten.
_TIME_UNITS = {"days": 86400, "hours": 3600, "seconds": 1}


class Variogram(NamedTuple):
    """The mean `lag`, `semivariance` and number of `pairs` in each bin, and the fitted curve."""

    label: str
    lag: Array
    semivariance: Array
    pairs: Array
    fitted_lag: Array
    fitted: Array


class Variograms:
    """Those of `residual` at the training points of `space`, and of `kernel` plus `alpha`."""

    def __init__(
        self, kernel: Any, space: Space, residual: Array, alpha: Array, times: TimeUnits
    ) -> None:
        points, function = space.training, as_function(kernel)
        self._space, self._smooth = space, function.without_noise()
        self._metric = function.metric(points.shape[1])
        self._first, second = _pairs(self._measured(points))
        self._offsets = points[second] - points[self._first]
        self._halves = (residual[second] - residual[self._first]) ** 2 / 2
        self._nugget = function.noise(points[self._first[:_CURVE_PAIRS]]).mean() + alpha.mean()
        parts = [kernel, *kernel.get_params().values()]
        periods = [part.periodicity for part in parts if isinstance(part, ExpSineSquared)]
        self._longest = _RANGES * max(periods, default=np.inf)  # wide bins would blur a cycle
        self._unit = " (km)" * space.spherical
        # For each coordinate that is a time, the unit that it is shown in, and a tick in that unit.
        self._times = {
            k: _shown_unit(times[j], np.ptp(points[:, k]))
            for k, j in enumerate(space.kept, int(space.spherical))
            if j in times
        }
        if not self._offsets.any():
            raise ValueError("All the points coincide, so there is no variogram to draw.")

    def chosen(self, angles: Array | None, max_lag: float | None) -> list[Variogram]:
        """Return those along `angles` in degrees, or along the directions that matter."""
        if angles is not None:
            return [self._along(*self._direction(angle), max_lag) for angle in angles]
        if self._metric is not None:
            return [self._along(*axis, max_lag) for axis in self._principal_axes(self._metric)]
        if self._offsets.shape[1] == 1:
            return [self._along("lag", np.ones(1), max_lag)]
        overall = self._variogram(
            f"lag{self._unit}", np.linalg.norm(self._offsets, axis=1), max_lag
        )
        if len(self._space.labels) == 2:
            compass = self.chosen(np.arange(0, 180, 45), overall.fitted_lag[-1])
            rises = [_rise(each) for each in compass]
            if max(rises) > _ANISOTROPIC * min(rises) > 0:
                return compass
        return [overall]

    def _measured(self, points: Array) -> Array:
        return points if self._metric is None else dense.matmul(points, self._metric.T)

    def _direction(self, angle: float) -> tuple[str, Array]:
        direction = np.zeros(self._offsets.shape[1])
        direction[:2] = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        return f"lag at {angle:.0f}°{self._unit}", direction

    def _principal_axes(self, metric: Array) -> list[tuple[str, Array]]:
        """Return the kernel's axes, less those along which the data span next to no range."""
        is_diagonal = not np.count_nonzero(metric - np.diag(metric.diagonal()))
        axes = np.eye(len(metric)) if is_diagonal else np.linalg.svd(metric)[2]
        names = [f"column {label}" for label in self._space.labels]
        if self._space.spherical:
            axes, names[:2] = axes[abs(axes[:, 2]) < _COSINE], ["east (km)", "north (km)", "up"]
        widths = self._offsets.std(axis=0)
        spans = np.linalg.norm(self._measured(axes), axis=1) * np.linalg.norm(axes * widths, axis=1)
        found = []
        for axis in axes[
            np.sort(np.argsort(-spans)[: min(np.count_nonzero(spans), _MOST_DIRECTIONS)])
        ]:
            if abs(axis).max() > _ALIGNED:
                label = f"lag along {names[abs(axis).argmax()]}"
            elif np.hypot(*axis[:2]) > _ALIGNED:
                label = self._direction(np.degrees(np.arctan2(axis[1], axis[0])) % 180)[0]
            else:
                label = f"lag along ({', '.join(f'{entry:.2f}' for entry in axis)})"
            found.append((label, axis))
        return found

    def _along(self, label: str, direction: Array, max_lag: float | None) -> Variogram:
        """Angles are measured in the kernel's metric, and so are lags, in the direction's units."""
        offsets, unit = self._measured(self._offsets), self._measured(direction[None])[0]
        lags = np.linalg.norm(offsets, axis=1) / np.linalg.norm(unit)
        along = abs((offsets * unit).sum(axis=1)) / (unit**2).sum()
        cosines = np.divide(along, lags, np.ones(len(lags)), where=lags > 0)
        is_within = cosines >= min(_COSINE, np.quantile(cosines[lags > 0], 1 - _LEAST_SHARE))
        name, tick = self._times.get(int(abs(direction).argmax()), ("", 1.0))
        if abs(direction).max() <= _ALIGNED:
            name, tick = "", 1.0
        shown = np.where(is_within, tick * lags, np.nan)
        return self._variogram(label + name, shown, max_lag, tick)

    def _variogram(
        self, label: str, lags: Array, max_lag: float | None, tick: float = 1.0
    ) -> Variogram:
        """Bin the pairs whose lag is not NaN. The bins are narrower at short lags."""
        (apart,) = np.nonzero(lags > 0)
        some = apart[np.linspace(0, len(apart) - 1, _CURVE_PAIRS).astype(int)]
        origins = self._space.training[self._first[some]]
        steps = self._offsets[some] / lags[some, None]
        shares = np.linspace(0, 1, _CURVE_LAGS) ** 2
        if max_lag is None:
            trial = min(_LONGEST * lags[apart].max(), tick * self._longest) * shares**2
            rise = self._fitted(origins, steps, trial) - self._nugget
            # The last lag below the sill, so that a cycle is shown in full.
            below = np.flatnonzero(rise < _PRACTICAL * self._smooth.variances(origins).mean())
            shortest = np.partition(lags[apart], rank := min(len(apart) // 10, 5000))[rank]
            max_lag = min(trial[-1], max(_RANGES * trial[below.max(initial=0)], 3 * shortest))
        (kept,) = np.nonzero(lags <= max_lag)
        bins = np.ceil(_BINS * (lags[kept] / max_lag) ** (2 / 3)).astype(int)
        pairs = np.bincount(bins, minlength=1)
        full = pairs >= min(_FEWEST_PAIRS, max(pairs.max(), 1))
        lag, semivariance = (
            np.bincount(bins, values[kept], 1)[full] / pairs[full]
            for values in (lags, self._halves)
        )
        fitted = self._fitted(origins, steps, max_lag * shares)
        return Variogram(label, lag, semivariance, pairs[full], max_lag * shares, fitted)

    def _fitted(self, origins: Array, steps: Array, lags: Array) -> Array:
        """Return half the variance of the difference over each lag, for any kind of kernel."""
        values, own = [], self._smooth.variances(origins)
        for lag in lags:
            ends = origins + lag * steps
            cross = self._smooth.matrix(origins, ends).diagonal()
            values.append(np.mean((own + self._smooth.variances(ends)) / 2 - cross))
        return np.asarray(self._nugget + np.array(values))


def _shown_unit(dtype: str, span: float) -> tuple[str, float]:
    """Return the end of a label for a time that spans so many ticks, and a tick in its unit."""
    code, count = np.datetime_data(dtype)
    if code in ("Y", "M", "generic"):
        return {"Y": " (years)", "M": " (months)"}.get(code, ""), float(count)
    seconds = float(np.array(1, f"m8[{count}{code}]") / np.timedelta64(1, "ms")) / 1000
    name = next(
        (name for name, unit in _TIME_UNITS.items() if span * seconds >= 10 * unit), "seconds"
    )
    return f" ({name})", seconds / _TIME_UNITS[name]


def _pairs(points: Array) -> tuple[Array, Array]:
    """Return the two ends of pairs at every scale. Their choice does not depend on the values."""
    rows, pairs = np.random.default_rng(0).permutation(len(points)), []
    while len(rows) > _ALL_PAIRS:
        tree = scipy.spatial.KDTree(points[rows], balanced_tree=False)
        nearest = tree.query(points[rows[:_ALL_PAIRS]], _NEAREST)[1]
        pairs.append(np.array([rows[:_ALL_PAIRS].repeat(_NEAREST), rows[nearest].ravel()]))
        rows = rows[: max(len(rows) // _THINNING, _ALL_PAIRS)]
    pairs.append(rows[np.array(np.triu_indices(len(rows), 1))])
    first, second = np.sort(np.hstack(pairs), axis=0)
    return np.divmod(np.unique((first * len(points) + second)[first != second]), len(points))


def _rise(variogram: Variogram) -> float:
    """Return the data's semivariance over the fitted one, in the shorter half of the lags."""
    _, lag, semivariance, pairs, fitted_lag, fitted = variogram
    weights = pairs * (lag < fitted_lag[-1] / 2)
    return float(weights @ semivariance / (weights @ np.interp(lag, fitted_lag, fitted) or 1))
