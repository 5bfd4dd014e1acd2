"""What a covariance must have, and what it may."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from detkit_cy._input import Array
from detkit_cy._linalg import Design, Factor, Restriction, missing


class Covariance(ABC):
    """A positive definite matrix that factors itself. It is accepted wherever a dense one is.

    It needs `shape` and `factor`, and any class that has those two will do, whether or not it
    derives from this one. It is not copied, so it must not change while it is in use.

    Attributes
    ----------
    shape : tuple of int
        (n, n).

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import logdet
    >>> from detkit_cy.covariance import Covariance, Factor
    >>> class Doubled(Covariance, Factor):  # 2 I, which is its own factor
    ...     shape, log_det = (3, 3), 3 * np.log(2)
    ...     def factor(self): return self
    ...     def whiten(self, B): return B / np.sqrt(2)
    ...     def solve(self, B): return B / 2
    >>> print(f"{np.exp(logdet(Doubled()).value):.1f}")
    8.0
    """

    shape: tuple[int, int]

    @abstractmethod
    def factor(self) -> Factor:
        """Factor the whole matrix.

        Returns
        -------
        Factor
            Or any object with `log_det`, `whiten` and `solve`.

        Raises
        ------
        LinAlgError
            If it is not positive definite.
        """

    def restrict(self, design: ArrayLike | Design | None) -> Restriction:
        """Factor it on the complement of a design. By default that goes through `factor`.

        Parameters
        ----------
        design : array_like of shape (n, p), Design or None
            The columns X of the trend.

        Returns
        -------
        Restriction
            What `RestrictedNormal` computes with. An override returns that of another covariance.
        """
        from ._foreign import Foreign

        return Foreign(self, "cov", may_restrict=False).restrict(design)

    def take(self, rows: Array) -> Any:
        """Return the covariance of some rows, for `RestrictedNormal.marginal`.

        Parameters
        ----------
        rows : array_like of int
            Distinct positions, in the order that they will have.

        Returns
        -------
        Covariance, sparse matrix or ndarray
        """
        raise missing(self, "take(rows)", "Selecting rows")

    def __matmul__(self, other: ArrayLike) -> Array:
        raise missing(self, "__matmul__(B)", "A product with the covariance")
