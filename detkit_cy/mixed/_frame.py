"""Read the columns of a data frame of any library, and store them without one."""

from collections.abc import Iterable, Mapping
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from detkit_cy._columns import Column, read_column, table_columns
from detkit_cy._input import Array, as_numeric

from ._label_checks import why_labels
from ._labels import positions


class Source:
    """A user's table. Only the columns that are asked for are converted.

    Attributes
    ----------
    names, index
        Of all the columns, and of the rows.
    declared : set of str
        The columns read so far that the table itself holds as categorical.
    """

    def __init__(self, data: Any) -> None:
        self._given = data if isinstance(data, Mapping) else {}
        if isinstance(data, Mapping):
            data = pd.DataFrame(dict(data))
        elif not isinstance(data, pd.DataFrame) and table_columns(data) is None:
            frame = narwhals.from_native(data, pass_through=True)
            if not isinstance(frame, narwhals.DataFrame):
                remedy = "Call its .collect() first." if hasattr(data, "collect") else ""
                raise TypeError(
                    f"data is a {type(data).__name__}. "
                    + (remedy or "Pass a pandas or polars DataFrame, or a dictionary of columns.")
                )
            data = frame.to_pandas()
        self._data, self.declared = data, set[str]()
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        is_arrow = type(data).__module__.startswith("pyarrow")
        self._labels = list(data.column_names if is_arrow else data.columns)
        self.names = [str(label) for label in self._labels]

    def read(self, names: Iterable[str]) -> pd.DataFrame:
        """Return a copy of those columns, with rows numbered from 0."""
        columns = {name: self._column(name) for name in names}
        return pd.DataFrame(columns, pd.RangeIndex(len(self.index)), copy=True)

    def weights(self, weights: Any) -> Array | None:
        """Return a weight for each row, NaN where it is missing."""
        if weights is None:
            return None
        if isinstance(weights, str):
            name, weights = weights, self._column(weights)
            if cause := why_labels(pd.Series(weights, name=name)):
                raise ValueError(f"weights must be numbers. {cause}")
        elif isinstance(weights, pd.Series):
            if isinstance(self._data, pd.DataFrame) and not weights.index.equals(self.index):
                raise ValueError(
                    "weights and data have different row labels, or the same in another order. "
                    "Pass weights.reindex(data.index), or the name of a column."
                )
            weights = _plain(weights)[0]
        values = np.array(as_numeric(weights, "weights"))
        if values.shape != (len(self.index),) or values.dtype.kind == "c":
            raise ValueError(
                f"weights has shape {values.shape} and type {values.dtype}. Pass a real number for "
                f"each of the {len(self.index)} rows of data, or the name of a column."
            )
        if (wrong := np.flatnonzero((values <= 0) | np.isinf(values))).size:
            raise ValueError(
                f"weights is {values[wrong[0]]} in row {self.index[wrong[0]]}, but weights must be "
                "positive and finite. To leave a row out, remove it or give it the weight NaN."
            )
        return values.astype(float)

    def _column(self, name: str) -> Any:
        if (count := self.names.count(name)) != 1:
            raise ValueError(
                f"data has {count or 'no'} columns named {name!r}, and the model needs one. "
                + ("Rename or drop the others." if count else "Add it, or check its spelling.")
            )
        label = self._labels[self.names.index(name)]
        values = self._data[label]
        if _is_changed_by_pandas(given := self._given.get(label), values):
            values = given
        try:
            values, is_declared = _plain(values)
        except TypeError as error:
            raise ValueError(
                f"The column {name!r} must hold one number, label, truth value or time in each "
                f"row ({error}). Split it into columns that do."
            ) from None
        if is_declared:
            self.declared.add(name)
        return values


def _is_changed_by_pandas(given: Any, column: pd.Series) -> bool:
    """Whether a dictionary's column loses its type in a frame, or the digits of long integers."""
    if isinstance(given, list | tuple):
        return column.dtype.kind == "f" and bool((abs(column.to_numpy()) > 2.0**53).any())
    return type(given).__module__.startswith(("polars", "pyarrow"))


def _plain(values: Any) -> tuple[Any, bool]:
    """Return a column in the types of a model frame, and whether it was declared categorical.

    Those are float64, integers, booleans, times and Categorical. Dates without a time of day
    are Python's, so that as levels they print as dates.
    """
    if isinstance(values, pd.Series):
        if values.dtype in (np.float64, np.int64):
            return values.to_numpy(), False
        if isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype):
            return _categorical(values), isinstance(values.dtype, pd.CategoricalDtype)
    column = read_column(values)
    if column.kind == "label":
        labels = np.where(column.missing, np.array(None), column.values)
        return pd.Categorical(labels, column.levels), column.levels is not None
    return _quantities(column), False


def _quantities(column: Column) -> Any:
    values, missing = column.values, column.missing
    if column.kind in ("date", "duration"):
        times = np.where(missing, np.array("NaT", values.dtype), values)
        if times.dtype == "M8[D]":
            return times.astype(object)
        if column.zone is None:
            return pd.Series(times).array
        return pd.DatetimeIndex(times, tz="UTC").tz_convert(column.zone).array
    if column.kind == "truth value":
        return pd.arrays.BooleanArray(values, missing) if missing.any() else values
    if values.dtype.kind in "iu":
        values = values.astype(np.uint64 if values.max(initial=0) >= 2**63 else np.int64)
        return pd.arrays.IntegerArray(values, missing) if missing.any() else values
    return values if values.dtype.kind == "c" else column.as_floats()


def _categorical(column: pd.Series) -> pd.Categorical:
    """Levels of the nullable types become plain ones, which can be stored without pandas."""
    values = pd.Categorical(column)
    if getattr(values.categories.dtype, "na_value", None) is pd.NA:
        return pd.Categorical.from_codes(values.codes, pd.Index(values.categories.tolist()))
    return values


def as_times(column: pd.Series) -> pd.Series:
    """Return a column of a model frame, with Python's dates as pandas' own."""
    return column.astype("M8[s]") if column.dtype == object else column


def conformed(new: pd.Series, old: pd.Series) -> Any:
    """Return the values of new rows in the type that their column had in the fit."""
    if isinstance(old.dtype, pd.CategoricalDtype):
        labels, levels = pd.Categorical(new), old.dtype.categories
        codes = positions(levels, labels.categories)
        if (is_new := codes < 0).any():
            codes[is_new] = len(levels) + np.arange(is_new.sum())
            levels = levels.astype(object).append(labels.categories[is_new].astype(object))
        is_ordered = old.dtype.ordered and not is_new.any()
        return pd.Categorical.from_codes(codes[labels.codes], levels, is_ordered)
    kind = old.dtype.kind
    if kind in "mMO" and (times := as_times(new)).dtype.kind == as_times(old[:1]).dtype.kind:
        if kind == "O":
            return new.array
        zone, own = getattr(old.dtype, "tz", None), getattr(times.dtype, "tz", None)
        if (zone is None) == (own is None):
            return (times.array if zone is None else times.array.tz_convert(zone)).as_unit(
                old.array.unit
            )
    elif new.dtype.kind in ("biuf" if kind in "iuf" else "b" if kind == "b" else ""):
        return new.to_numpy()
    raise ValueError(
        f"The column {old.name!r} had the type {as_times(old[:1]).dtype} in the fit, but in data "
        f"it holds {new[:1].tolist()[0]!r}. Convert it."
    )


def complete_rows(frame: pd.DataFrame, keep: Array) -> pd.DataFrame:
    """Return the rows in `keep`, which miss nothing, with only the levels that they use."""
    if keep.all() and all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        return frame
    columns = {}
    for name, column in (frame if keep.all() else frame[keep]).items():
        values = column.array
        if isinstance(values, pd.Categorical):
            if not np.bincount(values.codes, minlength=len(values.categories)).all():
                values = values.remove_unused_categories()
        elif column.dtype.kind in "biuf":
            values = column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
        columns[name] = values
    return pd.DataFrame(columns, pd.RangeIndex(int(keep.sum())), copy=False)


def stored(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Describe a column or an index by NumPy's arrays and Python's own types, for a pickle."""
    if isinstance(values, pd.MultiIndex):
        return {"parts": [stored(values.get_level_values(j)) for j in range(values.nlevels)]}
    state: dict[str, Any] = {"name": values.name}
    if isinstance(array := values.array, pd.Categorical):
        levels = stored(array.categories)
        return {**state, "codes": array.codes, "levels": levels, "ordered": array.ordered}
    if isinstance(array, pd.arrays.DatetimeArray) and array.tz is not None:
        return {**state, "values": np.asarray(array.tz_convert(None)), "zone": array.tz}
    if isinstance(array, pd.arrays.IntervalArray):
        ends = stored(array.left), stored(array.right)
        return {**state, "ends": ends, "closed": array.closed}
    if isinstance(array, pd.arrays.PeriodArray):
        return {**state, "values": np.asarray(array.astype(str)), "period": str(array.dtype)}
    return {**state, "values": np.asarray(array)}


def restored(state: dict[str, Any]) -> pd.Index:
    """Undo `stored`."""
    if "parts" in state:
        return pd.MultiIndex.from_arrays([restored(part) for part in state["parts"]])
    values: Any = state.get("values")
    if "codes" in state:
        levels = restored(state["levels"])
        values = pd.Categorical.from_codes(state["codes"], levels, state["ordered"])
    elif "zone" in state:
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(state["zone"])
    elif "ends" in state:
        left, right = map(restored, state["ends"])
        values = pd.IntervalIndex.from_arrays(left, right, state["closed"])
    return pd.Index(values, state.get("period"), name=state["name"], tupleize_cols=False)
