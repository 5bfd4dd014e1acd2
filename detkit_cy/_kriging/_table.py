"""Read the columns of X as numbers: decimals, dates and durations, from any library."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from detkit_cy._columns import Column, read_column, table_columns
from detkit_cy._extras import needs_extra
from detkit_cy._input import Array
from detkit_cy._warn import warn

# For each column that holds times, by position, the NumPy type whose ticks count them.
TimeUnits = dict[int, str]

# Any two of the resolutions that tables use differ by more than this factor.
_OTHER_UNIT = 20


def as_table(X: Any) -> Any:
    """Return a dictionary of columns as a frame, whose names scikit-learn can check."""
    if not isinstance(X, dict) or scipy.sparse.issparse(X):
        return X
    with needs_extra("mixed", "A dictionary as X"):
        import pandas
    return pandas.DataFrame(X)


def read_training(X: Any) -> tuple[Any, TimeUnits]:
    """Return X with times counted in the finest resolution of their kind, and those units."""
    if (columns := _columns(X)) is None:
        return X, {}
    types = {j: np.dtype(unit) for j, (_, _, unit) in enumerate(columns) if unit}
    units = {
        j: np.result_type(*(other for other in types.values() if other.kind == own.kind)).name
        for j, own in types.items()
    }
    numbers = [_as_numbers(*each[:2], units.get(j)) for j, each in enumerate(columns)]
    return np.column_stack(numbers), units


def read_new(X: Any, units: Mapping[int, str], training: Array) -> Any:
    """Return X with every time in the `units` of the fit, whatever its own resolution."""
    if (columns := _columns(X, bool(units))) is None:
        return X
    numbers = []
    for j, (label, column, own) in enumerate(columns):
        fitted = units.get(j)
        if own and fitted and np.dtype(own).kind != np.dtype(fitted).kind:
            raise TypeError(
                f"Column {label} of X holds {own}, but it held {fitted} in the fit. "
                "Pass dates for dates, and durations for durations."
            )
        numbers.append(_as_numbers(label, column, own and (fitted or own)))
        if bool(own) != bool(fitted) and j < training.shape[1]:
            _warn_of_size(label, numbers[-1], training[:, j], own or fitted)
    return np.column_stack(numbers)


def _columns(X: Any, always: bool = False) -> list[tuple[str, Column, str | None]] | None:
    """Return each column's label, reading and type of time, or None to leave X to scikit-learn."""
    if scipy.sparse.issparse(X):  # one kind of which is a dictionary
        return None
    if (named := table_columns(X)) is None:
        array = np.asarray(X) if isinstance(X, np.ndarray | list | tuple) else np.empty(0)
        if array.ndim != 2 or not (always or array.dtype.kind in "mMO"):
            return None
        named = list(enumerate(array.T))
    columns = []
    for name, raw in named:
        if (column := read_column(raw)).levels is not None:
            column = read_column(np.ma.array(column.values, object, mask=column.missing))
        # `read_column` turns NumPy's months and years into days, and here they stay the unit.
        dtype = raw.dtype if isinstance(raw, np.ndarray) and raw.dtype.kind in "mM" else None
        dtype = column.values.dtype if dtype is None else dtype
        if dtype.kind == "c":
            return None
        columns.append((repr(name), column, dtype.name if dtype.kind in "mM" else None))
    return columns or None


def _as_numbers(label: str, column: Column, unit: str | None) -> Array:
    if column.missing.any():
        raise ValueError(
            f"Column {label} of X is missing in row {column.missing.argmax()} (NaN, NaT or null), "
            "but every entry is needed. Remove that row, or fill it in."
        )
    if unit is not None:
        return _as_ticks(column, unit)
    try:
        return column.values.astype(float)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"Column {label} of X holds neither numbers nor times ({error}). Parse it, or expand "
            "its categories with pandas.get_dummies."
        ) from None


def _as_ticks(column: Column, unit: str) -> Array:
    """Count times in the ticks of the type `unit`, and dates from the start of 1970."""
    name, step = np.datetime_data(unit)
    if name not in ("Y", "M", "generic"):
        return column.as_floats(f"{step}{name}")
    if column.kind == "duration":
        return np.asarray(column.as_floats() / np.array(1, unit).astype("m8[s]").astype(float))
    whole = column.values.astype(unit)  # months differ in length
    start, end = whole.astype("M8[D]"), (whole + np.array(step, f"m8[{name}]")).astype("M8[D]")
    return np.asarray(whole.astype(float) + (column.values - start) / (end - start))


def _warn_of_size(label: str, new: Array, training: Array, unit: str | None) -> None:
    """Times and plain numbers can stand for each other, if they are counted in the same unit."""
    size, fitted = abs(new).max(initial=0), abs(training).max()
    if size and not fitted / _OTHER_UNIT < size < fitted * _OTHER_UNIT:
        warn(
            f"Column {label} of X mixes plain numbers with times between the fit and now, and the "
            f"times are counted as {unit}. That gives about {size:.3g} here and {fitted:.3g} in "
            "the fit, so the units seem to differ. Fit again, and pass times to both calls.",
            UserWarning,
        )
