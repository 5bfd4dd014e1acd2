"""The covariance of scattered points, each of which depends on a few neighbours."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_reals
from detkit_cy._labels import match_labels
from detkit_cy._limits import require_memory, require_order
from detkit_cy._linalg import by_parts, frozen, slabs
from detkit_cy._scalars import as_count
from detkit_cy._spatial import (
    Conditionals,
    Pattern,
    Workers,
    as_function,
    as_variances,
    ordered,
    require_measurable,
)
from detkit_cy._state import opened, stamped

from .._structure import Hermitian, Request
from ._factor import VecchiaFactor


class Vecchia(Hermitian):
    """Vecchia's approximation to ``kernel(points)``, in time and memory linear in n.

    The points are ordered far apart first, and each is conditioned on its nearest predecessors
    alone. That defines a sparse triangular W, and this matrix is (WᵀW)⁻¹: a valid covariance for
    any number of neighbours, and ``kernel(points)`` itself for n - 1 of them.

    Parameters
    ----------
    points : array_like of shape (n, d) or (n,)
        They are copied. The search for neighbours is fast for up to about five coordinates.
    kernel : sklearn.gaussian_process.kernels.Kernel or callable
        A callable takes an array of points (m, d) and returns their covariance matrix. If the
        kernel has a length for each axis, neighbours are the nearest in those units, and along
        the axes of a `Rotated` kernel.
    neighbors : int
        The time grows with its square to its cube.
    alpha : float or array_like of shape (n,)
        Variances of noise, added to the diagonal.
    n_jobs : int, optional
        Threads: one by default, and -1 for one on each core. The results do not depend on it.

    Examples
    --------
    On a line, the exponential kernel is Markov, so that a few neighbours give det A exactly.

    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import Vecchia
    >>> A = Vecchia(np.arange(1001), lambda x: 0.5 ** abs(x - x.T), neighbors=10)
    >>> print(f"{np.exp(logdet(A).value / 1000):.4f}")
    0.7500
    """

    _kind = "a Vecchia"
    _arithmetic = "Scale or add the kernels instead (a noise variance goes in alpha)"
    _dtype = np.dtype(np.float64)

    def __init__(
        self,
        points: ArrayLike,
        kernel: Any,
        neighbors: int = 30,
        *,
        alpha: ArrayLike = 0.0,
        n_jobs: int | None = None,
    ) -> None:
        array = as_reals(points, "points")
        if array.ndim not in (1, 2) or not array.size:
            raise ValueError(
                f"points has shape {array.shape}. Pass shape (n, d), with a row of coordinates "
                "for each of at least one point."
            )
        require_order(len(array) + 1, "points")
        require_measurable(array, "points")
        self._points, self._order = frozen(array.reshape(len(array), -1)), len(array)
        self._labels = match_labels(match_labels(None, points, "points"), alpha, "alpha")
        self._neighbors = as_count(neighbors, "neighbors", minimum=1)
        self._n_jobs, self._workers = n_jobs, Workers(n_jobs)
        self._set(kernel, alpha)
        self._metric = self._function.metric(self._points.shape[1])

    @property
    def points(self) -> Array:
        """The points, of shape (n, d), read-only."""
        return self._points

    @property
    def kernel(self) -> Any:
        """A copy of the kernel."""
        return copy.deepcopy(self._kernel)

    @property
    def neighbors(self) -> int:
        """The most points that any one is conditioned on."""
        return self._neighbors

    def with_kernel(self, kernel: Any, *, alpha: ArrayLike | None = None) -> "Vecchia":
        """Return the approximation to another kernel, with the same order and neighbours.

        Use it within a fit: it saves their search, and keeps the likelihood smooth in the
        kernel's lengths.

        Parameters
        ----------
        kernel : sklearn.gaussian_process.kernels.Kernel or callable
            As in the constructor.
        alpha : float or array_like of shape (n,), optional
            Variances of noise. They stay as they are unless given.

        Returns
        -------
        Vecchia
            A new matrix, which shares the points and the neighbours with this one.

        Examples
        --------
        >>> import numpy as np
        >>> from detkit_cy.covariance import Vecchia
        >>> A = Vecchia([0, 1], lambda x: 0.5 ** abs(x - x.T))
        >>> A.with_kernel(A.kernel, alpha=1).toarray().round(4).tolist()
        [[2.0, 0.5], [0.5, 2.0]]
        """
        match_labels(self._labels, alpha, "alpha")
        other = object.__new__(type(self))
        vars(other).update(vars(self), _pattern=self._pattern)
        vars(other).pop("_factored", None)
        other._set(kernel, self._alpha if alpha is None else alpha)
        return other

    def take(self, rows: Array) -> Array:
        """Return the covariance of some rows, as an array: it is no Vecchia of those points.

        Parameters
        ----------
        rows : ndarray of shape (k,)
            Their positions.

        Returns
        -------
        ndarray of shape (k, k)
            That block of this matrix.
        """
        rows = np.arange(self._order)[rows]
        require_memory(
            16 * len(rows) ** 2,
            f"The covariance of {len(rows):,} rows of a Vecchia, which is dense,",
            "Approximate it anew, with Vecchia(points[rows], kernel).",
        )
        block = np.empty((len(rows), len(rows)))
        for run in slabs(len(rows), self._order):
            units = np.arange(self._order)[:, None] == rows[run]
            block[:, run] = self._multiply(units)[rows] / 2
        return np.asarray(block + block.T)

    def __getstate__(self) -> dict[str, Any]:
        names = "points", "kernel", "neighbors", "alpha", "n_jobs", "metric", "labels"
        return stamped(**{name: getattr(self, f"_{name}") for name in names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        if "scales" in state:  # formats 1 and 2 have the diagonal of the metric
            scales = state.pop("scales")
            state["metric"] = None if scales is None else np.diag(scales)
        metric, labels = state.pop("metric"), state.pop("labels")
        Vecchia.__init__(self, **state)
        self._metric, self._labels = metric, labels

    def _set(self, kernel: Any, alpha: ArrayLike) -> None:
        if not callable(kernel) or isinstance(kernel, type):
            raise TypeError(
                f"kernel is {kernel!r}. Pass one from sklearn.gaussian_process.kernels, such as "
                "Matern(), or a function from points to their covariance matrix."
            )
        self._kernel, self._alpha = copy.deepcopy(kernel), as_variances(alpha, self._order, "alpha")
        self._function = as_function(self._kernel)

    @cached_property
    def _pattern(self) -> Pattern:
        return ordered(self._points, self._neighbors, self._metric, self._workers)

    @cached_property
    def _factored(self) -> VecchiaFactor:
        conditionals = Conditionals(self._function, self._points, self._alpha, self._workers)
        variances = self._function.variances(self._points) + self._alpha
        return VecchiaFactor(conditionals, self._pattern, variances)

    def _factor(self, request: Request) -> VecchiaFactor:
        return self._factored

    def _dense(self) -> Array:
        return self.take(np.arange(self._order))

    def _multiply(self, B: Array) -> Array:
        return by_parts(self._factored.multiply, self._dtype, B)


def with_pattern(cov: Vecchia, metric: Array | None, pattern: Pattern) -> Vecchia:
    """Give a new `cov` the pattern that was found for its points in this `metric`."""
    cov._metric, cov._pattern = metric, pattern
    return cov
