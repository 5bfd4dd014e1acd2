"""A scikit-learn kernel with geometric anisotropy: a length along each of some rotated axes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from detkit_cy._input import Array, as_reals
from detkit_cy._spatial import (
    Compiled,
    RotatedAxes,
    as_function,
    axes_matrix,
    rotation,
    transformed,
)

# scikit-learn's restarts need finite bounds. These, in radians, are too far for a search to reach.
_FAR = 1e6
# The step of central differences, which balances their error against rounding.
_STEP = 6e-6


class Rotated(RotatedAxes, Kernel):  # type: ignore[misc]
    """A kernel with a length along each of some rotated axes: geometric anisotropy.

    With the directions of the axes as the rows of R::

        k(x, x') = kernel(u(x), u(x'))          u(x) = Rx / length_scale

    Parameters
    ----------
    kernel : sklearn.gaussian_process.kernels.Kernel
        Usually ``Matern(nu=...)`` or ``RBF()``. Its own length multiplies `length_scale`, so
        a fit leaves that as it is. Of several lengths, none of them fixed, it leaves the first.
    length_scale : array_like of shape (d,)
        The range along each axis, with an entry for every coordinate of the points.
    angle : float or array_like of shape (3,)
        In degrees, counter-clockwise: it turns the first axis from the first coordinate towards
        the second, as from east towards north, and leaves any further axes alone. So 30 puts
        ``length_scale[0]`` at a compass azimuth of 60°. Three angles turn three axes: the first
        towards the second (yaw), then the first towards the third (pitch), and then the second
        towards the third (roll).
    length_scale_bounds : pair of floats, array_like of shape (d, 2) or "fixed"
        As in scikit-learn's kernels.
    angle_bounds : pair of floats, array_like of shape (3, 2) or "fixed", optional
        In degrees. By default an angle has no bounds, and wraps around.

    Notes
    -----
    `theta` has the free hyperparameters of `kernel`, the logarithms of the lengths, and the angles
    in radians. Setting it takes whole turns off an unbounded angle beyond ±360°.

    The gradient is exact if `kernel` is one of those that `KrigingRegressor` compiles. For any
    other, the derivatives by the lengths and the angles are central differences.

    Examples
    --------
    The correlation reaches ten times as far to the north-east as to the north-west.

    >>> from sklearn.gaussian_process.kernels import Matern
    >>> from detkit_cy.estimator import Rotated
    >>> kernel = Rotated(Matern(nu=0.5), length_scale=[10, 1], angle=45)
    >>> kernel([[0, 0]], [[10, 10], [-1, 1]]).round(3).tolist()
    [[0.243, 0.243]]
    """

    __module__ = "detkit_cy.estimator"

    def __init__(
        self,
        kernel: Any,
        length_scale: ArrayLike,
        angle: ArrayLike,
        length_scale_bounds: Any = (1e-5, 1e5),
        angle_bounds: Any = None,
    ) -> None:
        self.kernel = kernel
        self.length_scale = length_scale
        self.angle = angle
        self.length_scale_bounds = length_scale_bounds
        self.angle_bounds = angle_bounds

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Return the covariances of points, and on request their gradient.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The points of the rows.
        Y : array_like of shape (m, d), optional
            The points of the columns, by default X.
        eval_gradient : bool
            Also return the derivatives by `theta`. Y must then be None.

        Returns
        -------
        K : ndarray of shape (n, m)
            The covariances.
        gradient : ndarray of shape (n, n, n_dims)
            Only with `eval_gradient`.
        """
        if eval_gradient and Y is not None:
            raise ValueError("The gradient is that of kernel(X) alone. Leave Y out.")
        axes, points = self._axes(), self._points(X, "X")
        u = _along(points, *axes)
        K = self.kernel(u) if Y is None else self.kernel(u, _along(self._points(Y, "Y"), *axes))
        return (K, self._gradient(points)) if eval_gradient else K

    def diag(self, X: ArrayLike) -> Array:
        """Return the diagonal of ``self(X)``, without the rest of it.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The points.

        Returns
        -------
        ndarray of shape (n,)
            Their variances.
        """
        axes = self._axes()
        return np.asarray(self.kernel.diag(_along(self._points(X, "X"), *axes)))

    def is_stationary(self) -> bool:
        """Say whether the covariance depends on the lag alone.

        Returns
        -------
        bool
            As for `kernel`.
        """
        return bool(self.kernel.is_stationary())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments of the constructor.

        Parameters
        ----------
        deep : bool
            Add those of `kernel`, with the prefix ``kernel__``.

        Returns
        -------
        dict
            Their values by name.
        """
        inner = self.kernel.get_params() if deep and isinstance(self.kernel, Kernel) else {}
        return {**super().get_params(), **{f"kernel__{name}": inner[name] for name in inner}}

    @property
    def hyperparameter_length_scale(self) -> Any:
        """The specification of the lengths."""
        size = np.size(self.length_scale)
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds, size)

    @property
    def hyperparameter_angle(self) -> Any:
        """The specification of the angles, with bounds in degrees."""
        bounds = np.degrees([-_FAR, _FAR]) if self.angle_bounds is None else self.angle_bounds
        return Hyperparameter("angle", "numeric", bounds, np.size(self.angle))

    @property
    def hyperparameters(self) -> list[Any]:
        """The specifications of all hyperparameters, in the order of `theta`."""
        self._axes()
        held = self._held()
        inner = [
            Hyperparameter(f"kernel__{name}", kind, "fixed" if name == held else bounds, size)
            for name, kind, bounds, size, _ in self.kernel.hyperparameters
        ]
        return [*inner, self.hyperparameter_length_scale, self.hyperparameter_angle]

    @property
    def theta(self) -> Array:
        """The free hyperparameters: logarithms, and last the angles in radians."""
        return np.asarray(self._entries()[self._free()])

    @theta.setter
    def theta(self, theta: ArrayLike) -> None:
        entries, free = self._entries(), self._free()
        if np.shape(theta) != (free.sum(),):
            raise ValueError(f"theta has shape {np.shape(theta)}. Pass {free.sum()} entries.")
        entries[free] = theta
        inner, lengths, angles = self._split(entries)
        if self._searched().any():
            self.kernel.theta = inner
        if not self.hyperparameter_length_scale.fixed:
            self.length_scale = np.exp(lengths)
        if not self.hyperparameter_angle.fixed:
            degrees = np.degrees(angles)
            if self.angle_bounds is None:
                degrees = np.where(abs(degrees) > 360, (degrees + 180) % 360 - 180, degrees)
            self.angle = degrees if np.ndim(self.angle) else float(degrees[0])

    @property
    def bounds(self) -> Array:
        """The bounds of `theta`, of shape (n_dims, 2)."""
        self._axes()
        parts = [np.reshape(self.kernel.bounds, (-1, 2))[self._searched()]]
        if not (lengths := self.hyperparameter_length_scale).fixed:
            parts.append(np.log(lengths.bounds))
        if not (angles := self.hyperparameter_angle).fixed:
            parts.append(np.radians(angles.bounds))
        bounds = np.vstack(parts)
        return bounds if len(bounds) else np.array([])  # which scikit-learn's sums expect

    def __repr__(self) -> str:
        def short(values: ArrayLike) -> str:
            text = ", ".join(f"{value:.3g}" for value in np.ravel(values))
            return f"[{text}]" if np.ndim(values) else text

        lengths, angle = short(self.length_scale), short(self.angle)
        return f"{type(self).__name__}({self.kernel!r}, length_scale={lengths}, angle={angle})"

    def _axes(self) -> tuple[Array, Array]:
        if not isinstance(self.kernel, Kernel) or not self.kernel.requires_vector_input:
            raise TypeError(
                f"Rotated's kernel is {self.kernel!r}. Pass a kernel of vectors from "
                "sklearn.gaussian_process.kernels, such as Matern()."
            )
        lengths, angles = as_reals(self.length_scale, "length_scale"), as_reals(self.angle, "angle")
        if lengths.ndim != 1 or len(lengths) < 2 or lengths.min() <= 0:
            raise ValueError(
                f"length_scale is {lengths}. Rotated needs a positive length for each "
                "coordinate of the points, and at least two."
            )
        if angles.shape not in ((), (1,), (3,)) or angles.size > len(lengths):
            raise ValueError(
                f"angle is {angles}. Pass one angle to turn the first two axes, or three "
                "angles, with at least three lengths, to turn the first three."
            )
        return lengths, np.radians(angles.ravel())

    def _held(self) -> str | None:
        """Return the name of the inner length that `length_scale` makes redundant."""
        inner = {each.name: each for each in self.kernel.hyperparameters}
        # The length of a periodic kernel is a share of its period, and no distance.
        lengths = [
            each
            for name, each in inner.items()
            if name.endswith("length_scale")
            and name.removesuffix("length_scale") + "periodicity" not in inner
        ]
        is_set = any(each.fixed for each in [self.hyperparameter_length_scale, *lengths])
        return lengths[0].name if lengths and not is_set else None

    def _searched(self) -> Array:
        held, free = self._held(), [each for each in self.kernel.hyperparameters if not each.fixed]
        return np.array([each.name != held for each in free for _ in range(each.n_elements)], bool)

    def _entries(self) -> Array:
        """Return what `theta` would be if the axes and the held length were free."""
        lengths, angles = self._axes()
        return np.concatenate([self.kernel.theta, np.log(lengths), angles])

    def _free(self) -> Array:
        """Mask the `_entries` that are in `theta`."""
        own = self.hyperparameter_length_scale, self.hyperparameter_angle
        return np.hstack([self._searched(), *(np.full(h.n_elements, not h.fixed) for h in own)])

    def _split(self, entries: Array) -> list[Array]:
        angles = np.size(self.angle)
        return np.split(entries, [-angles - np.size(self.length_scale), -angles])

    def _points(self, X: ArrayLike, name: str) -> Array:
        points, size = np.atleast_2d(as_reals(X, name)), np.size(self.length_scale)
        if points.shape[1:] != (size,):
            raise ValueError(
                f"The kernel has {size} length scales, but {name} has shape {points.shape}. "
                "Give it one length scale for each coordinate."
            )
        return points

    def _gradient(self, points: Array) -> Array:
        bounds = self.length_scale_bounds, self.angle_bounds
        function = as_function(Rotated(self.kernel, self.length_scale, self.angle, *bounds))
        if isinstance(function, Compiled):
            return function.derivatives(points)
        entries, (lengths, angles) = self._entries(), self._axes()
        inner = self.kernel(_along(points, lengths, angles), eval_gradient=True)[1]
        # The more the lengths differ, the faster the covariance changes with an angle.
        steps = np.full(len(entries), _STEP)
        steps[-len(angles) :] /= math.sqrt(lengths.max() / lengths.min())

        def moved(j: int, step: float) -> Array:
            _, logarithms, angles = self._split(entries + step * (np.arange(len(entries)) == j))
            return np.asarray(self.kernel(_along(points, np.exp(logarithms), angles)))

        own = [j for j in np.flatnonzero(self._free()).tolist() if j >= inner.shape[2]]
        differences = [(moved(j, steps[j]) - moved(j, -steps[j])) / (2 * steps[j]) for j in own]
        return np.dstack([inner[:, :, self._searched()], *differences])


def _along(points: Array, lengths: Array, angles: Array) -> Array:
    """Return the coordinates along the rotated axes, in units of their lengths."""
    return transformed(points, axes_matrix(1 / lengths, rotation(angles)[0]))
