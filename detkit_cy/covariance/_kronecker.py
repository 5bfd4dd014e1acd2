"""The covariance of data on a grid: a Kronecker product, plus noise."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg

from detkit_cy._input import Array, as_reals
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory, require_order
from detkit_cy._linalg import StructuredFactor, double, frozen, inverse_power, magnitude, norm

from ._adapt import as_covariance, as_structure
from ._structure import Hermitian, Request


class Kronecker(Hermitian):
    """The matrix A ⊗ B + noise I, held as those three.

    Row ``i * len(B) + j`` belongs to row i of A and row j of B, as in ``grid.ravel()``.
    Determinants and likelihoods need the sum positive definite. They take the eigenvalues of A
    and of B, and then O(n (len(A) + len(B))) time and O(n) memory for each column of X and y.

    Parameters
    ----------
    A, B : square Hermitian matrices
        They are copied, and a structure is stored as its dense form. A `Kronecker` without noise
        stays as it is, which gives a grid of three or more axes.
    noise : float

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import Kronecker
    >>> A = Kronecker(np.ones((100, 100)), np.ones((50, 50)), noise=1)
    >>> print(A.shape, f"{np.exp(logdet(A).value):.1f}")
    (5000, 5000) 5001.0
    """

    _kind, _arithmetic = "a Kronecker", "Scale A and the noise instead, or add to the noise"

    def __init__(self, A: Any, B: Any, noise: float = 0.0) -> None:
        if (level := as_reals(noise, "noise")).ndim:
            raise ValueError(
                f"noise has shape {level.shape}, but a Kronecker has one variance for all its "
                "rows. Pass a number."
            )
        self._A, self._B, self._noise = _as_side(A, "A"), _as_side(B, "B"), float(level)
        self._axes: list[Array] = [
            axis
            for side in (self._A, self._B)
            for axis in (side._axes if isinstance(side, Kronecker) else [side])
        ]
        self._order, self._dtype = math.prod(map(len, self._axes)), np.result_type(*self._axes)
        require_order(self._order, "A ⊗ B")

    @property
    def A(self) -> Any:
        """The first factor, read-only."""
        return self._A

    @property
    def B(self) -> Any:
        """The second factor, read-only."""
        return self._B

    @property
    def noise(self) -> float:
        """What is added to the diagonal."""
        return self._noise

    def take(self, rows: Array) -> "Kronecker | Array":
        """Return the covariance of some rows.

        Parameters
        ----------
        rows : array_like of int
            Distinct positions, in the order that they will have.

        Returns
        -------
        Kronecker or ndarray
            A dense array unless the rows fill a grid.
        """
        rows, length = np.arange(self._order)[rows], self._B.shape[0]
        i, j = np.divmod(rows, length)
        width = int((i == i[:1]).sum()) or 1
        first, second = i[::width], j[:width]
        if np.array_equal(rows, np.add.outer(first * length, second).ravel()):
            A, B = as_covariance(self._A).take(first), as_covariance(self._B).take(second)
            return Kronecker(A, B, self._noise)
        require_memory(
            3 * len(i) ** 2 * self._dtype.itemsize,
            f"The covariance of {len(i):,} rows that do not fill a grid, which is dense,",
            "Take whole rows and columns of the grid, or fill its gaps with `conditional`.",
        )
        places = np.unravel_index(rows, [len(axis) for axis in self._axes])
        factors = (axis[np.ix_(k, k)] for axis, k in zip(self._axes, places, strict=True))
        return np.asarray(reduce(np.multiply, factors) + np.diag(np.full(len(i), self._noise)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Kronecker, (self._A, self._B, self._noise)

    def _factor(self, request: Request) -> StructuredFactor:
        return _Factor(self._axes, self._noise, request.name)

    def _dense(self) -> Array:
        A = reduce(np.kron, self._axes)
        A[np.diag_indices(self._order)] += self._noise
        return A

    def _multiply(self, B: Array) -> Array:
        return _times(self._axes, B) + self._noise * B


class _Factor(StructuredFactor):
    """GᴴΣG = diag(d), where G is the Kronecker product of each axis's scaled eigenvectors."""

    def __init__(self, axes: list[Array], noise: float, name: str) -> None:
        n, dtype = math.prod(map(len, axes)), double(*(axis.dtype for axis in axes))
        require_memory(
            (4 * n + sum(4 * axis.size for axis in axes)) * dtype.itemsize,
            f"The factor of {name}, of order {n:,},",
            "Use a coarser grid.",
        )
        self._G, self._scales, spectra, log_scale = [], [], [], 0.0
        for axis in axes:
            # Noise must stay a multiple of I, so with it all the rows of an axis share one scale.
            sizes = magnitude(axis.diagonal())
            sizes = np.full(len(axis), magnitude(axis).max()) if noise else sizes
            scale = inverse_power(np.sqrt(sizes))[:, None]
            driver = "evd" if len(axis) > 1 else "ev"  # SciPy 1.13's evd fails at order 1
            values, vectors = scipy.linalg.eigh(axis * scale * scale.T, driver=driver)
            spectra.append(values)
            self._scales.append(scale)
            self._G.append(vectors * scale)
            log_scale += float(np.log(scale).sum()) * (n // len(axis))
        exponent = sum(2 * int(np.log2(scale[0, 0])) for scale in self._scales)
        with np.errstate(over="ignore"):
            self._d = _grid(spectra) + np.ldexp(noise, exponent)
            self.deviations = np.sqrt(abs(_grid([axis.diagonal().real for axis in axes]) + noise))
        if not (self._d.min() > 0 and np.isfinite([self._d.max(), self.deviations.max()]).all()):
            raise np.linalg.LinAlgError(
                f"{name} is not positive definite, to working precision, as a Kronecker must be. "
                "Check that A and B are covariances of a size that does not overflow, and raise "
                "`noise`."
            )
        self.log_det = float(np.log(self._d).sum()) - 2 * log_scale

        # Each eigenvalue of an axis is off by the rounding of the largest.
        inverse, self.condition = (1 / self._d).reshape([len(axis) for axis in axes]), 0.0
        for k, values in enumerate(spectra):
            others = _grid([abs(each) for each in spectra[:k] + spectra[k + 1 :]])
            slopes = (np.moveaxis(inverse, k, 0).reshape(len(values), -1) * others).sum(axis=1)
            self.condition += float(abs(values).max()) * norm(slopes)

    def whiten(self, B: Array) -> Array:
        return np.asarray(_times(self._G, B, adjoint=True) / np.sqrt(self._d)[:, None])

    def solve(self, B: Array) -> Array:
        return _times(self._G, _times(self._G, B, adjoint=True) / self._d[:, None])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        roots = [G / scale / scale for G, scale in zip(self._G, self._scales, strict=True)]
        return _times(roots, rng.standard_normal((len(self._d), count)) * np.sqrt(self._d)[:, None])

    def inverse_diagonal(self) -> Array:
        return _times([abs(G) ** 2 for G in self._G], 1 / self._d[:, None])[:, 0]

    def trace(self, dA: Any) -> float | None:
        if not isinstance(dA, Kronecker) or list(map(len, dA._axes)) != list(map(len, self._G)):
            return None
        pairs = zip(self._G, dA._axes, strict=True)
        product = _grid([(G * dense.matmul(axis, G)).sum(axis=0) for G, axis in pairs])
        identity = _grid([(G * G).sum(axis=0) for G in self._G]) if dA.noise else 0
        return float(((product + dA.noise * identity) / self._d).sum())


def _as_side(A: Any, name: str) -> Any:
    if isinstance(A, Kronecker) and not A.noise:
        return A
    if (structure := as_structure(A, name)) is not None:
        A = structure._toarray()
    side = as_covariance(A, name)
    side._require_symmetric(name)
    return frozen(side._source())


def _grid(vectors: list[Array]) -> Array:
    """The Kronecker product of vectors."""
    return np.asarray(reduce(np.multiply.outer, vectors)).ravel()


def _times(matrices: list[Array], B: Array, adjoint: bool = False) -> Array:
    """Multiply by a Kronecker product. Each step moves the axis that it has done to the back."""
    n, k = B.shape
    for matrix in matrices:
        B = dense.matmul(matrix, B.reshape(len(matrix), n * k // len(matrix)), adjoint).T
    return B.reshape(k, n).T
