"""What every structured matrix has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, as_array, entry
from detkit_cy._limits import require_memory

_SLAB_ENTRIES = 1 << 20


class Structure(ABC):
    """A square matrix that is not held as a dense array."""

    _order: int
    _dtype: np.dtype[Any]
    _kind: str
    _to_dense = ".toarray()"

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        return self._order, self._order

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries. Factorizations are in double precision whatever it is."""
        return self._dtype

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

    def _work(self, p: int) -> float:
        """About how many multiply-adds of the compiled kernels a determinant takes."""
        return 0.0

    @abstractmethod
    def _row_scale(self) -> Array:
        """Powers of two s for which the entries of diag(s) A diag(s) peak near 1."""

    @abstractmethod
    def _multiply(self, B: Array) -> Array: ...


class Hermitian(Structure):
    """A structure that users hold: Hermitian by construction, and never changed."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ structure` and the like to this class

    _arithmetic: str

    def toarray(self) -> Array:
        """Return the matrix as a new dense array.

        Raises
        ------
        MemoryError
            If its n² entries do not fit.
        """
        require_memory(
            self._order**2 * self._dtype.itemsize,
            f"The dense form of a matrix of order {self._order:,}",
            "Pass the matrix as it is to logdet, loggdet, logpdet or RestrictedNormal.",
        )
        return self._dense()

    @abstractmethod
    def _dense(self) -> Array: ...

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


def slabs(rows: int, width: int) -> Iterator[slice]:
    """Cut rows into runs whose temporaries stay small."""
    step = max(_SLAB_ENTRIES // max(width, 1), 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def frozen(array: Array) -> Array:
    """Return a read-only copy."""
    array = np.array(array, order="K")
    array.setflags(write=False)
    return array


def double(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type in which structures compute: float64, or complex128 if any is complex."""
    return np.result_type(np.float64, *dtypes)


def magnitude(values: Array) -> Array:
    """Return the absolute values, with the largest float in place of a complex overflow."""
    sizes = abs(values)
    return np.minimum(sizes, np.finfo(sizes.dtype).max) if values.dtype.kind == "c" else sizes


def inverse_power(sizes: Array) -> Array:
    """Return the powers of two that take `sizes` into [1/2, 1), and 1 for a size of 0."""
    return np.asarray(np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -1020, 1020)))


def skew_allowed(dtype: np.dtype[Any]) -> float:
    """The asymmetry, relative to the diagonal, that passes for rounding, as for dense matrices."""
    return float(8 * np.finfo(dtype).eps ** 0.75)


def not_finite(name: str, index: tuple[int, int], value: object) -> ValueError:
    """The error for a NaN or inf in a matrix that is not at hand as an array."""
    return ValueError(
        f"{entry(name, index)} is {value}, but every entry must be finite. Fill in missing "
        "values, and look for an overflow where it was built."
    )
