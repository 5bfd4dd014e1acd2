"""The one reading of a table's column, whichever library holds it. None of them is imported."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ._input import Array

Kind = Literal["number", "truth value", "date", "duration", "label"]

_KINDS: dict[str, Kind] = {
    **dict.fromkeys("iufc", "number"),
    "b": "truth value",
    "M": "date",
    "m": "duration",
}
# In the order of trial, since Python's bool and NumPy's timedelta64 are integers too.
_TYPES: dict[Kind, tuple[type, ...]] = {
    "truth value": (bool, np.bool_),
    "date": (datetime.date, np.datetime64),
    "duration": (datetime.timedelta, np.timedelta64),
    "number": (numbers.Real, decimal.Decimal),
}


class Column(NamedTuple):
    """A column in NumPy's types. `values` may share memory with the user's table.

    Attributes
    ----------
    kind : {"number", "truth value", "date", "duration", "label"}
    values : ndarray
        Integers stay integers, even beside missing values, since floats would merge long
        identifiers. Dates are datetime64 in UTC, and durations timedelta64, both in the
        resolution that they came in. Labels are objects. A missing row holds anything.
    missing : ndarray of bool
        Where the table has None, NaN, NaT, NA, a null or a mask.
    levels : list or None
        The categories in their order, if the table declares the column categorical.
    zone : str, tzinfo or None
        The time zone that dates came in.
    """

    kind: Kind
    values: Array
    missing: Array
    levels: list[Any] | None = None
    zone: Any = None

    def as_floats(self, unit: str = "s") -> Array:
        """Return a column that is not of labels as a new float64 array, NaN where it is missing.

        Durations are counted in `unit`, one of NumPy's from "W" to "ns", and dates in `unit`
        since 1970. So a time gives the same number in any resolution.
        """
        values = self.values
        if self.kind in ("date", "duration"):
            own, step = np.datetime_data(values.dtype)
            ticks, wanted = np.array(step, f"m8[{own}]"), np.array(1, f"m8[{unit}]")
            counts = values.astype(np.int64)
            if ticks < wanted:
                whole, part = np.divmod(counts, wanted // ticks)
                values = whole + part / (wanted / ticks)
            else:
                values = counts * (ticks / wanted)
        return np.where(self.missing, np.nan, values.astype(np.float64, copy=False))


def table_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """Return the name and the unread values of each column, or None if `table` has no names."""
    if isinstance(table, Mapping) or _is(table, "pandas", "DataFrame"):
        return list(table.items())
    if _is(table, "polars", "DataFrame"):
        return [(column.name, column) for column in table.get_columns()]
    if _is(table, "pyarrow", "Table", "RecordBatch"):
        return list(zip(table.column_names, table.columns, strict=True))
    return None


def read_column(values: Any) -> Column:
    """Read a column of pandas, polars, pyarrow or NumPy, or a sequence.

    Python objects are numbers, truth values, dates or durations if all that are present are of
    that one kind. Text is never parsed: like a mixture of kinds, it is labels.
    """
    if _is(values, "pandas", "Series", "Index"):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if _is(values, "pandas.api.extensions", "ExtensionArray"):
        return _from_pandas(values)
    if _is(values, "polars", "Series"):
        return _from_polars(values)
    if _is(values, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(values)
    if isinstance(values, np.ma.MaskedArray):
        return _from_numpy(values.data, np.ma.getmaskarray(values))
    if hasattr(values, "__array__"):
        return _from_numpy(np.asarray(values))
    return _from_numpy(np.fromiter(values, object))


def _is(value: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _from_pandas(array: Any) -> Column:
    if hasattr(array.dtype, "pyarrow_dtype"):
        return _from_arrow(array.__arrow_array__())
    missing, kind = np.asarray(array.isna()), array.dtype.kind
    if hasattr(array, "categories"):
        return Column("label", np.asarray(array, object), missing, array.categories.tolist())
    if (zone := getattr(array.dtype, "tz", None)) is not None:
        array = array.tz_convert(None)
    elif kind in "biuf" and hasattr(array.dtype, "numpy_dtype"):
        array = array.to_numpy(array.dtype.numpy_dtype, na_value=0)
    return _from_numpy(np.asarray(array), missing)._replace(zone=zone)


def _from_polars(series: Any) -> Column:
    polars, missing = sys.modules["polars"], series.is_null().to_numpy()
    if series.dtype in (polars.Enum, polars.Categorical):
        # The order of a polars Categorical's levels is an accident of reading.
        is_ordered = series.dtype == polars.Enum
        levels = series.dtype.categories if is_ordered else sorted(series.drop_nulls().unique())
        return Column("label", series.to_numpy(), missing, list(levels))
    if series.dtype.is_integer() or series.dtype == polars.Boolean:
        series = series.fill_null(strategy="zero")
    zone = getattr(series.dtype, "time_zone", None)
    return _from_numpy(series.to_numpy(), missing)._replace(zone=zone)


def _from_arrow(array: Any) -> Column:
    arrow, missing = sys.modules["pyarrow"], np.asarray(array.is_null())
    if arrow.types.is_dictionary(array.type):
        array = arrow.chunked_array(array).combine_chunks() if hasattr(array, "chunks") else array
        values, levels = np.fromiter(array.to_pylist(), object), array.dictionary.drop_null()
        levels = levels if array.type.ordered else levels.sort()
        return Column("label", values, missing, levels.to_pylist())
    if arrow.types.is_integer(array.type) or arrow.types.is_boolean(array.type):
        array = array.fill_null(arrow.scalar(0).cast(array.type))
    return _from_numpy(np.asarray(array), missing)._replace(zone=getattr(array.type, "tz", None))


def _from_numpy(values: Array, missing: Array | None = None) -> Column:
    missing = np.zeros(values.shape, bool) if missing is None else missing
    if values.ndim > 1:  # polars gives a column of records or of arrays as a matrix.
        rows = np.fromiter(values, object)
        return Column("label", rows, missing.reshape(len(rows), -1)[:, 0])
    if (kind := _KINDS.get(values.dtype.kind)) is None:
        return _from_objects(values.astype(object, copy=False), missing)
    if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        values = values.astype(f"{values.dtype.kind}8[{'D' if kind == 'date' else 's'}]")
    return Column(kind, values, missing | (values != values))


def _from_objects(values: Array, missing: Array) -> Column:
    if (types := set(map(type, values))) != {str}:
        missing = missing | np.fromiter(map(_is_missing, values), bool, len(values))
        types = set(map(type, values[~missing]))
    kinds = {next((k for k in _TYPES if issubclass(t, _TYPES[k])), "label") for t in types}
    if len(kinds) > 1 or (kind := next(iter(kinds), "number")) == "label":
        return Column("label", values, missing)
    present, zone = values[~missing], None
    if kind in ("date", "duration"):
        zone = getattr(present[0], "tzinfo", None)
        present = np.array([_as_time(item, kind) for item in present])
    elif kind == "truth value":
        present = present.astype(bool)
    elif types and _are_integers(present, types):
        low, high = int(present.min()), int(present.max())
        if low < -(2**63) or high >= (2**63 if low < 0 else 2**64):
            return Column("label", values, missing)  # Only identifiers are so long.
        present = present.astype(np.int64 if high < 2**63 else np.uint64)
    else:
        present = present.astype(np.float64)
    converted = np.zeros(len(values), present.dtype)
    converted[~missing] = present
    return _from_numpy(converted, missing)._replace(zone=zone)


def _are_integers(values: Array, types: set[type]) -> bool:
    """Whole decimals count if floats cannot hold them: databases keep identifiers as decimals."""
    if types == {decimal.Decimal}:
        return bool(2**53 < abs(values).max() < np.inf) and all(v == int(v) for v in values)
    return all(issubclass(t, numbers.Integral) for t in types)


def _is_missing(item: Any) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return True
    return (item != item) is True or (item != item) is np.True_


def _as_time(item: Any, kind: str) -> Any:
    if hasattr(item, "asm8"):  # pandas keeps nanoseconds, which Python's own types lack.
        return item.asm8
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item) if kind == "date" else np.timedelta64(item)
