"""How the columns of X become the kernel's points and the trend's functions."""

import re
from typing import Any

import numpy as np

from detkit_cy._input import Array, as_columns
from detkit_cy._spatial import require_measurable

_TRENDS = ("constant", "linear", "quadratic")
_EARTH_RADIUS = 6371.0088  # the mean, in kilometres
_LONGITUDES, _LATITUDES = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}


class Space:
    """The reading of X that the `training` rows fix. `names` are those of its columns.

    The kernel sees the columns at the positions `kept`. On the sphere longitude and latitude
    come first, and are found `by_name` if their names tell.
    """

    def __init__(
        self,
        training: Array,
        names: Any,
        trend: Any,
        drift: Any,
        spherical: bool,
        by_name: bool = True,
    ) -> None:
        if not (trend is None or callable(trend) or (isinstance(trend, str) and trend in _TRENDS)):
            raise ValueError(f"trend is {trend!r}. Use one of {_TRENDS}, a callable or None.")
        self._trend, self._frame, self.spherical = trend, None, spherical
        self._by_name = by_name
        self._drift = _positions(drift, training, names)
        count = training.shape[1] if training.ndim > 1 else 1
        self.kept = [j for j in range(count) if j not in self._drift]
        if len(self.kept) < (2 if spherical else 1):
            raise ValueError(
                f"X has {len(self.kept)} feature(s) besides drift. The kernel needs "
                + ("a longitude and a latitude, with spherical=True." if spherical else "one.")
            )
        if spherical and by_name and names is not None:
            self.kept = _longitude_first(self.kept, names)
        self.labels = [str(j) if names is None else repr(names[j]) for j in self.kept]
        if spherical:
            self._frame = _local_frame(_directions(training[:, self.kept]))
        self.training = self.points(training)

    def options(self) -> dict[str, Any]:
        """Return the arguments that give this reading again, as plain values for a pickle."""
        return {
            "trend": self._trend,
            "drift": self._drift,
            "spherical": self.spherical,
            "by_name": self._by_name,
        }

    def points(self, X: Array) -> Array:
        """Return what the kernel sees. On the sphere, that starts with km east, north and up."""
        points = X[:, self.kept] if self._drift or self.spherical else X
        if self._frame is not None:
            place = np.einsum("ij,kj->ik", _directions(points), self._frame) - [0, 0, 1]
            points = np.hstack([_EARTH_RADIUS * place, points[:, 2:]])
        if points.dtype.kind == "f":
            require_measurable(points, "X")
        return points

    def spans(self) -> Array:
        """Return the deviation of each column that the kernel sees, in the kernel's units."""
        spans = np.where(np.ptp(self.training, axis=0) > 0, self.training.std(axis=0), 0)
        return spans if self._frame is None else np.r_[[spans[:3].max()] * 2, spans[3:]]

    def trend(self, X: Array) -> Array:
        """Return the trend's functions, and after them the columns of the drift."""
        if callable(self._trend):
            columns = [as_columns(self._trend(X.copy()), "trend(X)")]
            if len(columns[0]) != len(X):
                raise ValueError(
                    f"trend(X) has shape {columns[0].shape} for {len(X)} points. "
                    "Return one row for each point."
                )
        else:
            columns = [np.ones((len(X), 0 if self._trend is None else 1))]
            if self._trend in ("linear", "quadratic"):
                columns += self._powers(self.points(X))
        return np.hstack([*columns, X[:, self._drift]] if self._drift else columns)

    def _powers(self, points: Array) -> list[Array]:
        if points.dtype.kind not in "biuf":
            raise ValueError(
                f"A {self._trend} trend needs points that are numbers, not {points.dtype}. "
                'Use "constant", None or a callable.'
            )
        points = points.reshape(len(points), -1)
        axes = np.arange(points.shape[1])
        # Within a hemisphere, east and north say where a point is. On a sphere, up² is a linear
        # combination of 1, up, east² and north², so it is always left out.
        if self._frame is not None and self.training[:, 2].min() > -_EARTH_RADIUS:
            axes = np.delete(axes, 2)
        if self._trend == "linear":
            return [points[:, axes]]
        pairs = axes[np.array(np.triu_indices(len(axes)))]
        i, j = pairs if self._frame is None else pairs[:, (pairs != 2).any(axis=0)]
        centred = points - self.training.mean(axis=0).ravel()
        return [points[:, axes], centred[:, i] * centred[:, j]]


def _positions(drift: Any, X: Array, names: Any) -> list[int]:
    """Return the positions of the columns that `drift` lists, by position or by name."""
    positions: list[int] = []
    count, known = X.shape[1] if X.ndim == 2 else 0, [] if names is None else list(names)
    for column in [] if drift is None else drift if np.ndim(drift) else [drift]:
        if isinstance(column, str) and column in known:
            positions.append(known.index(column))
        elif np.issubdtype(type(column), np.integer) and -count <= column < count:
            positions.append(int(column) % count)
        else:
            raise ValueError(
                f"drift has {column!r}, which is no column of X. List positions below {count}"
                + (f", or names among {known}." if known else ", or names if X is a DataFrame.")
            )
    return list(dict.fromkeys(positions))


def _longitude_first(kept: list[int], names: Any) -> list[int]:
    """Put first the columns whose names say longitude and latitude, as "decimalLatitude" does."""
    words = {j: {w.lower() for w in re.findall("[A-Z]?[a-z]+|[A-Z]+", names[j])} for j in kept}
    east = [j for j in kept if words[j] & _LONGITUDES and not words[j] & _LATITUDES]
    north = [j for j in kept if words[j] & _LATITUDES and not words[j] & _LONGITUDES]
    pair = kept[:2]
    if pair[0] in north or pair[1] in east:
        pair.reverse()
    if east and north and not (pair[0] in east and pair[1] in north):
        pair = [east[0], north[0]]
    return pair + [j for j in kept if j not in pair]


def _directions(points: Array) -> Array:
    """Return the unit vectors of longitudes and latitudes."""
    for name, degrees, limit in ("longitude", points[:, 0], 360), ("latitude", points[:, 1], 90):
        if (outside := abs(degrees) > limit).any():
            raise ValueError(
                f"Row {outside.argmax()} of X has a {name} of {degrees[outside][0]:g}. With "
                "spherical=True, X starts with the longitude and then the latitude, in degrees."
            )
    longitude, latitude = np.radians(points[:, 0] % 360), np.radians(points[:, 1])
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _local_frame(directions: Array) -> Array:
    """Return the rows east, north and up, at the centre of some unit vectors."""
    x, y, z = directions.mean(axis=0)
    longitude, latitude = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    up = _directions(np.degrees([[longitude, latitude]]))[0]
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.array([east, np.cross(up, east), up])
