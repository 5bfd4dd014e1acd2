"""The verbs of a factored positive definite matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._limits import require_memory

from ._arrays import slabs


class Factor(ABC):
    """A Hermitian positive definite A, factored once: what `Covariance.factor` returns.

    It needs `log_det`, `whiten` and `solve`. The other methods are shortcuts that it may have,
    and the package can do without all of them but `draw`.

    Attributes
    ----------
    log_det : float
        log det A.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.covariance import Toeplitz
    >>> factor = Toeplitz([2, 1]).factor()
    >>> print(f"{np.exp(factor.log_det):.1f}", factor.solve(np.array([[3.0], [3.0]])).ravel())
    3.0 [1. 1.]
    """

    log_det: float

    @abstractmethod
    def whiten(self, B: Array) -> Array:
        """Multiply by a fixed W with WᴴW = A⁻¹, such as the inverse of a Cholesky factor.

        Parameters
        ----------
        B : ndarray of shape (n, k)
            The method may overwrite it.

        Returns
        -------
        ndarray of shape (m, k)
            W B, with m ≥ n.
        """

    @abstractmethod
    def solve(self, B: Array) -> Array:
        """Solve a system with A.

        Parameters
        ----------
        B : ndarray of shape (n, k)
            The method may overwrite it.

        Returns
        -------
        ndarray of shape (n, k)
            A⁻¹B.
        """

    def inverse(self) -> Array:
        """Return A⁻¹. Without this method that takes n solves.

        Returns
        -------
        ndarray of shape (n, n)
            A new array.
        """
        raise missing(self, "inverse()", "The inverse")

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of A⁻¹. Without this method that takes n solves.

        Returns
        -------
        ndarray of shape (n,)
            The diagonal.
        """
        raise missing(self, "inverse_diagonal()", "The diagonal of the inverse")

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        """Return some entries of A⁻¹, if there is a fast way to them.

        Parameters
        ----------
        rows, columns : ndarray of shape (m,)
            The positions of the entries.

        Returns
        -------
        ndarray of shape (m,), or None
            ``A⁻¹[rows, columns]``, or None if there is no fast way.
        """
        return None

    def trace(self, dA: Any) -> float | None:
        """Return tr A⁻¹dA for a derivative of A's own structure.

        Parameters
        ----------
        dA : covariance of shape (n, n)
            The derivative of A by one parameter.

        Returns
        -------
        float or None
            The trace, or None for any other structure.
        """
        return None

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw from the normal distribution with mean 0 and covariance A.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        count : int
            The number of draws.

        Returns
        -------
        ndarray of shape (n, count)
            The draws, as columns.
        """
        raise missing(self, "draw(rng, count)", "Drawing samples")


class StructuredFactor(Factor):
    """The factor of a structure of this package, in double precision.

    `deviations` is the root of A's diagonal. `condition` and `coherent` are as `_condition`
    defines them, for a factor that knows its own; the others have them estimated.
    """

    deviations: Array
    condition: float | None = None
    coherent = 0.0
    width = 1.0  # how many entries a row of A has, if it is factored entry by entry
    drift = 1.0  # how many times its rounding errors can exceed those of a Cholesky factorization

    def refine(self) -> bool:
        """Change to a slower way with less `drift`, and return whether there is one."""
        return False

    def inverse(self) -> Array:
        return dense_inverse(self.solve, len(self.deviations))

    def inverse_diagonal(self) -> Array:
        diagonal = np.empty(len(self.deviations))
        for columns, block in unit_solves(self.solve, len(diagonal)):
            diagonal[columns] = block[columns].diagonal().real
        return diagonal

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        return self.inverse_diagonal()[rows] if np.array_equal(rows, columns) else None


def missing(owner: object, method: str, purpose: str) -> TypeError:
    """The error for an optional method that a user's covariance or factor lacks."""
    return TypeError(
        f"{purpose} needs the method {method}, which {type(owner).__name__} does not have. "
        "Define it, or pass the covariance as an array."
    )


def dense_inverse(solve: Callable[[Array], Array], n: int) -> Array:
    """Return the Hermitian matrix that `solve` multiplies by."""
    inverse = empty_square(n, solve(np.empty((n, 0))).dtype)
    for columns, block in unit_solves(solve, n):
        inverse[:, columns] = block
    for j in range(n):
        inverse[j, j:] = inverse[j:, j].conj()
    return inverse


def unit_solves(solve: Callable[[Array], Array], n: int) -> Iterator[tuple[slice, Array]]:
    """Yield the matrix that `solve` multiplies by, a few columns at a time."""
    for columns in slabs(n, n):
        yield columns, solve(np.eye(n, columns.stop - columns.start, -columns.start, order="F"))


def empty_square(n: int, dtype: np.dtype[np.generic]) -> Array:
    """Return room for the inverse of a structure, if there is any."""
    require_memory(
        2 * n * n * dtype.itemsize,
        f"The precision matrix, of order {n:,},",
        "Use solve for its products, or leave_one_out for its diagonal.",
    )
    return np.empty((n, n), dtype, "F")


def by_parts(apply: Callable[[Array], Array], dtype: np.dtype[np.generic], B: Array) -> Array:
    """Return apply(B), for a linear map that takes only arrays of its own `dtype`."""
    if B.dtype.kind != "c" or dtype.kind == "c":
        return apply(B.astype(dtype, copy=False))
    real, imaginary = np.hsplit(apply(np.hstack([B.real, B.imag], dtype=dtype)), 2)
    return np.asarray(real + 1j * imaginary)
