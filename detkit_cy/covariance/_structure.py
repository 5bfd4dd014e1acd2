"""What the structures of this package have in common, beyond the public interface."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_array, require_rows
from detkit_cy._kernels.estimate import ALLOWED_SKEW
from detkit_cy._labels import Labelled
from detkit_cy._limits import require_memory
from detkit_cy._linalg import (
    ALARM,
    ROUNDOFF,
    Basis,
    Design,
    Factor,
    Restriction,
    StructuredFactor,
    Traces,
    as_design,
    double,
    inverse_power,
    unrestricted,
    whitened,
)
from detkit_cy._progress import show_progress

from ._interface import Covariance


class Request(NamedTuple):
    """The options of one factorization."""

    name: str = "cov"  # of the argument, for messages
    roundoff: float = ROUNDOFF  # of the entries: a condition is refined only where that matters
    check: bool = True
    progress: bool = False
    sym_pos: bool | None = True


class CheckedDet(NamedTuple):
    """A determinant, with the factors by which it amplifies rounding errors."""

    value: float
    sign: complex
    condition: float
    coherent: float = 0.0


ZERO = CheckedDet(-np.inf, 0.0, 0.0)


class Structure(Covariance, Labelled):
    """A square matrix with every operation that the package needs.

    A subclass sets the first three attributes, and defines `_factor` and `_multiply`. The other
    methods follow from those, and it overrides the ones that it can do better.
    """

    _order: int
    _dtype: np.dtype[Any]
    _kind: str
    _to_dense = ".toarray()"
    _factored_whole = True  # if so, it must be positive definite everywhere, not on X⊥ alone
    _multiplies = True  # whether it has `@`, which a user's covariance may lack

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        """(n, n)."""
        return self._order, self._order

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries. Factorizations are in double precision whatever it is."""
        return self._dtype

    def factor(self) -> Factor:
        """Factor the whole matrix.

        Returns
        -------
        Factor
            With the log-determinant, and solves that reuse the factorization.

        Raises
        ------
        LinAlgError
            If it is not positive definite to working precision.
        """
        if not self._order:
            raise ValueError("cov is empty, so it has no factor. Pass at least one row.")
        factor = self._factor(Request())
        if not unrestricted(factor, ROUNDOFF).condition * ROUNDOFF < ALARM:
            raise np.linalg.LinAlgError("cov is singular to working precision. Add a noise term.")
        return factor

    def restrict(self, design: ArrayLike | Design | None) -> Restriction:
        """Factor it on the complement of a design. Both must be real.

        Parameters
        ----------
        design : array_like of shape (n, p), Design or None
            The columns X of the trend.

        Returns
        -------
        Restriction
            What `RestrictedNormal` computes with.
        """
        return self._checked(as_design(design, self._order), "cov")

    def contract(self, traces: Traces) -> float | None:
        """Return tr M A, where this matrix A is a derivative of a covariance with precision M.

        Parameters
        ----------
        traces : Traces
            The traces of M with diagonals, with given entries and with Gram matrices.

        Returns
        -------
        float or None
            None unless `traces` has a shortcut for each part of this matrix.
        """
        return None if (entries := self._entries()) is None else traces.of_entries(*entries)

    def __matmul__(self, other: ArrayLike) -> Array:
        B = as_array(other, "the other factor")
        if B.ndim not in (1, 2) or len(B) != self._order:
            raise ValueError(
                f"A matrix of shape {self.shape} cannot multiply an array of shape {B.shape}. "
                f"Pass a vector or a matrix with {self._order} rows."
            )
        dtype = np.promote_types(self._dtype, B.dtype)
        if not B.size:
            return np.zeros(B.shape, dtype)
        return self._multiply(B.reshape(len(B), -1)).astype(dtype, copy=False).reshape(B.shape)

    @abstractmethod
    def _factor(self, request: Request) -> StructuredFactor:
        """Factor the whole of it, or raise LinAlgError."""

    @abstractmethod
    def _multiply(self, B: Array) -> Array: ...

    def _restrict(self, design: Design, request: Request) -> Restriction:
        """Return the restriction with its condition, or raise LinAlgError if it is not positive."""
        factor = self._factor(request)
        basis = self._basis(design, inverse_power(factor.deviations))
        return whitened(factor, basis, request.roundoff)

    def _determinant(self, design: Design, request: Request) -> CheckedDet:
        restriction = self._restrict(design, request)
        return CheckedDet(restriction.log_gdet, 1.0, restriction.condition, restriction.coherent)

    def _checked(self, design: Design, name: str) -> Restriction:
        """As `_restrict`, for a distribution: real, and positive to working precision."""
        require_rows(self.shape, design.shape, name)
        if "c" in (self._dtype.kind, design.matrix.dtype.kind):
            raise TypeError(f"{name} and X must be real for a distribution. Pass their real parts.")
        restriction = self._restrict(design, Request(name))
        if restriction.condition * ROUNDOFF < ALARM:
            return restriction
        if not self._factored_whole:
            raise not_definite(name)
        raise np.linalg.LinAlgError(
            f"{name} is singular to working precision, and {self._kind} must be positive "
            "definite. Add a noise term to the diagonal; if it is positive on the complement "
            f"of X alone, convert it with {self._to_dense}."
        )

    def _entries(self) -> tuple[Array, Array, Array] | None:
        """The rows, columns and values of those that are not 0, if it is held entry by entry."""
        return None

    def _basis(self, design: Design, scale: Array) -> Basis:
        return Basis(design, double(self._dtype, design.matrix.dtype), scale)

    def _units(self) -> Sequence[Array]:
        """Powers of two that even out its rows and its columns: one vector, or one for each."""
        return [inverse_power(self._factor(Request("A")).deviations)]

    def _require_symmetric(self, name: str) -> None:
        """Raise unless it is finite and Hermitian, where that is not so by construction."""

    def _work(self, p: int) -> float:
        """About how many multiply-adds of the compiled kernels a determinant takes."""
        return 0.0

    def _progress(self, p: int) -> AbstractContextManager[None]:
        return show_progress(self._work(p), "det")

    def _toarray(self) -> Array:
        require_memory(
            self._order**2 * self._dtype.itemsize,
            f"The dense form of a matrix of order {self._order:,}",
            "Pass the matrix as it is to logdet, loggdet, logpdet or RestrictedNormal.",
        )
        return self._dense()

    def _dense(self) -> Array:
        return self @ np.eye(self._order, dtype=self._dtype)

    def _source(self) -> Any:
        """Return it in the form that users hold, which is the one for pickles."""
        return self


class Hermitian(Structure):
    """A structure that users hold: Hermitian by construction, and never changed."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ structure` and the like to this class

    _arithmetic: str

    def toarray(self) -> Array:
        """Return the matrix as a new dense array.

        Returns
        -------
        ndarray of shape (n, n)

        Raises
        ------
        MemoryError
            If its n² entries do not fit.
        """
        return self._toarray()

    def __array__(self, dtype: object = None, copy: object = None) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} is never made dense unasked. Convert it with .toarray()."
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}, {self._dtype}>"

    def _refuse(self, other: object = None) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} has no arithmetic but `@`. "
            f"{self._arithmetic}, or convert it with .toarray()."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __neg__ = _refuse

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            of_arrays = not name.startswith("_") and hasattr(np.ndarray, name)
            hint = " To use it as an array, convert it with .toarray()." * of_arrays
            raise AttributeError(f"A {type(self).__name__} has no attribute {name!r}.{hint}")

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return (self @ as_array(other, "the other factor").conj().T).conj().T


def skew_allowed(dtype: np.dtype[Any]) -> float:
    """The asymmetry, relative to the diagonal, that passes for rounding, as for dense matrices."""
    return ALLOWED_SKEW[dtype.char in "fF"]


def not_definite(name: str) -> np.linalg.LinAlgError:
    """The error for a matrix that needs to be positive on X⊥ alone, and is not."""
    return np.linalg.LinAlgError(
        f"{name} is not positive definite on the complement of X, to working precision. "
        "Repeated or very close points under a smooth kernel cause this: add a noise term "
        "(a nugget) to the diagonal. Otherwise check that the kernel is a valid covariance."
    )
