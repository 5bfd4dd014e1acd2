"""The one place where an array-like becomes an array that the kernels can read."""

import sys
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._labels import is_pandas
from ._warn import warn

Array = NDArray[Any]

_SCAN_ENTRIES = 1 << 20
_DOUBLE = np.dtype(np.float64)


def working_dtype(dtype: np.dtype[Any], name: str) -> np.dtype[Any]:
    """Return the BLAS type in which entries of `dtype` are computed: the whole dtype policy."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char == "e":
        return np.dtype(np.float32)
    if dtype.char in "fdFD":
        return np.dtype(dtype.char)
    if dtype.char in "gG":
        double = "float64" if dtype.kind == "f" else "complex128"
        raise TypeError(
            f"{name} is a long double array ({dtype}), a precision that LAPACK lacks. "
            f"Round it yourself with {name}.astype(np.{double})."
        )
    raise TypeError(
        f"{name} must hold real or complex numbers, but its dtype is {dtype}. "
        "Convert it to numbers first."
    )


def as_numeric(value: object, name: str) -> Array:
    """Return `value` as an array of any numeric dtype, without a copy where it already is one."""
    if type(value) is not np.ndarray:
        value = _unwrap(value, name)
    if value.dtype.kind == "O":
        value = _from_objects(value, name)
    working_dtype(value.dtype, name)
    return value


def as_array(value: object, name: str, *, check: bool = True) -> Array:
    """Return `value` as an aligned array of a BLAS type, scanned for NaN and inf if `check`.

    The result may share memory with `value`, so it is not the caller's to write to.
    """
    if type(value) is np.ndarray and value.dtype is _DOUBLE and value.flags.aligned:
        array = value
    else:
        array = as_numeric(value, name)
        array = array.astype(working_dtype(array.dtype, name), copy=not array.flags.aligned)
    if check:
        require_finite(array, name)
    return array


def as_reals(value: object, name: str, *, check: bool = True) -> Array:
    """As `as_array`, in double precision, refusing complex numbers."""
    array = as_array(value, name, check=False)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, but it is complex. Pass its real part.")
    if check:
        require_finite(array, name)
    return array.astype(np.float64, copy=False)


def as_columns(value: object, name: str, *, check: bool = True) -> Array:
    """As `as_array`, for a matrix; a vector becomes its one column."""
    array = as_array(value, name, check=check)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix, but its shape is {array.shape}. "
            "Pass an array of shape (n,) or (n, k)."
        )
    return array if array.ndim == 2 else array[:, None]


def require_square(shape: tuple[int, ...], name: str, *, stacks: bool = False) -> None:
    """Raise unless `shape` is (n, n), or (..., n, n) where `stacks` are allowed."""
    if len(shape) < 2 or shape[-1] != shape[-2] or (len(shape) > 2 and not stacks):
        wanted = "(n, n), or (..., n, n) for a stack" if stacks else "(n, n)"
        raise ValueError(
            f"{name} must be square, but its shape is {shape}. Pass an array of shape {wanted}."
        )


def require_rows(A_shape: tuple[int, ...], X_shape: tuple[int, ...], name: str = "A") -> None:
    """Raise unless X has a row for each row of A."""
    if X_shape[0] != A_shape[-1]:
        hint = " It may need transposing." if X_shape[1] == A_shape[-1] else ""
        raise ValueError(
            f"X has shape {X_shape} but {name} has shape {A_shape}. "
            f"Give X one row for each row of {name}.{hint}"
        )


def require_finite(array: Array, name: str) -> None:
    """Raise at the first NaN or inf. Scans in slabs, so that it needs no large temporary."""
    if array.size <= _SCAN_ENTRIES and np.isfinite(array).all():
        return
    array = np.atleast_1d(array)
    step = max(1, _SCAN_ENTRIES * len(array) // array.size)
    for start in range(0, len(array), step):
        finite = np.isfinite(array[start : start + step])
        if not finite.all():
            first, *rest = np.argwhere(~finite)[0]
            index = (start + first, *rest)
            raise not_finite(name, index, array[index])


def not_finite(name: str, index: tuple[int, ...], value: object) -> ValueError:
    """The error for a NaN or inf."""
    return ValueError(
        f"{entry(name, index)} is {value}, but every entry must be finite. "
        "Remove or fill in missing values, and look for an overflow where it was built."
    )


def not_symmetric(A: Any, name: str, index: tuple[int, ...], remedy: str) -> ValueError:
    """The error for an entry that disagrees with its mirror image. A need hold only those two."""
    mirror = (*index[:-2], index[-1], index[-2])
    kind = "symmetric (Hermitian)" if np.iscomplexobj(A[index]) else "symmetric"
    other = "is not real" if mirror == index else f"but {entry(name, mirror)} = {A[mirror]}"
    return ValueError(f"{name} is not {kind}: {entry(name, index)} = {A[index]} {other}. {remedy}")


def entry(name: str, index: Any) -> str:
    """Spell one entry of an argument, as in ``A[1, 2]``, or the whole of it for an empty index."""
    return f"{name}[{', '.join(str(int(i)) for i in index)}]" if len(index) else name


def require_meant(value: Any, name: str) -> None:
    """Refuse masked entries, and warn of categories, which a conversion would read as numbers."""
    if (index := _first_masked(value)) is not None:
        raise ValueError(
            f"{entry(name, index)} is masked, but every entry is needed. "
            "Remove or fill in the missing values."
        )
    if "pandas" not in sys.modules:
        return
    framed = is_pandas(value) and value.ndim == 2
    for column, dtype in value.dtypes.items() if framed else [(0, getattr(value, "dtype", None))]:
        levels = getattr(dtype, "categories", None)
        if levels is not None and levels.dtype.kind in "iuf":
            warn(
                f"{f'Column {column!r} of ' * framed}{name} is categorical, but its levels are "
                "read as numbers. Expand it with pandas.get_dummies, or convert it with "
                ".astype(float) if numbers are meant.",
                UserWarning,
            )


def _first_masked(value: Any, depth: int = 4) -> tuple[int, ...] | None:
    """Look into nested lists too, since NumPy drops the masks of their items."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.names is None and value.mask.any():
        return tuple(np.argwhere(np.ma.getmaskarray(value))[0])
    if depth and isinstance(value, (list, tuple)):
        items = chain.from_iterable(value) if set(map(type, value)) == {list} else value
        if set(map(type, items)) <= {float, int}:
            return None
        for k, item in enumerate(value):
            if (index := _first_masked(item, depth - 1)) is not None:
                return k, *index
    return None


def _unwrap(value: Any, name: str) -> Array:
    # NumPy would build the dense form of these, or wrap them in a 0-d array of objects.
    kind = type(value)
    if hasattr(kind, "toarray") or kind.__module__.startswith("dask."):
        raise TypeError(
            f"{name} must be a dense array here, but it is a {kind.__name__}, which is never made "
            "dense unasked. Convert it with .toarray(), or .compute() for Dask."
        )
    if hasattr(kind, "matvec"):
        raise TypeError(
            f"{name} is a linear operator, but an exact computation needs the entries. Pass the "
            f"matrix that it stands for, or form it with {name} @ np.eye({name}.shape[1])."
        )
    require_meant(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array ({error}). Give every row the same length."
        ) from None
    if not array.ndim and array.dtype.kind == "O" and np.shape(value):
        raise TypeError(
            f"{name} is a {kind.__name__}, which is not an array. Pass an array, or, where a "
            "covariance is accepted, give that class a method factor()."
        )
    return array


def _from_objects(array: Array, name: str) -> Array:
    """Convert Python numbers, as in a DataFrame of mixed or nullable columns."""
    array = np.atleast_1d(array)
    numbers = np.empty(array.shape, np.complex128)
    for index, item in np.ndenumerate(array):
        try:
            if isinstance(item, str | bytes | np.longdouble | np.clongdouble):
                raise TypeError
            numbers[index] = complex(item)
        except (TypeError, ValueError, OverflowError):
            remedy = "Pass an array of numbers."
            if item is None or type(item).__name__ in ("NAType", "NaTType"):
                remedy = "Remove or fill in missing values."
            elif isinstance(item, str | bytes):
                remedy = "Parse numbers that are text, and encode categories as numbers."
            raise ValueError(
                f"{entry(name, index)} is {item!r}, which is not a double-precision number. "
                + remedy
            ) from None
    return numbers if numbers.imag.any() else numbers.real.copy()
