"""A column gets one reading, whichever library holds it."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from detkit_cy._columns import read_column, table_columns

EAST = dt.timezone(dt.timedelta(hours=2))
# The values, their kind, and the first and last as numbers, with times in days.
COLUMNS = {
    "floats": ([0.5, None, 2.0], "number", [0.5, 2]),
    "integers": ([1, None, 2], "number", [1, 2]),
    "decimals": ([Decimal("0.25"), None, Decimal("2.50")], "number", [0.25, 2.5]),
    "truth values": ([True, None, False], "truth value", [1, 0]),
    "dates": ([dt.date(1970, 1, 3), None, dt.date(1969, 12, 31)], "date", [2, -1]),
    "times": ([dt.datetime(1970, 1, 1, 6), None, dt.datetime(1971, 1, 1)], "date", [0.25, 365]),
    "zoned": (
        [dt.datetime(1970, 1, 1, 8, tzinfo=EAST), None, dt.datetime(1970, 1, 2, 2, tzinfo=EAST)],
        "date",
        [0.25, 1],
    ),
    "durations": ([dt.timedelta(hours=12), None, dt.timedelta(-3)], "duration", [0.5, -3]),
    "text": (["1", None, "2"], "label", None),
}


def arrow(values):
    return pytest.importorskip("pyarrow").chunked_array([values])


HOLDERS = {
    "list": list,
    "objects": lambda values: np.array(values, object),
    "pandas": pd.Series,
    "nullable": lambda values: pd.Series(values).convert_dtypes(),
    "polars": pl.Series,
    "pyarrow": arrow,
    "pandas on pyarrow": lambda values: arrow(values).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", COLUMNS)
def test_every_library_gives_the_same_reading(name, holder):
    values, kind, numbers = COLUMNS[name]
    column = read_column(HOLDERS[holder](values))
    assert (column.kind, column.missing.tolist()) == (kind, [False, True, False])
    if numbers:
        assert_array_equal(column.as_floats("D"), [numbers[0], np.nan, numbers[1]])


@pytest.mark.parametrize("holder", sorted(HOLDERS.keys() - {"pandas", "nullable"}))
def test_long_integers_stay_exact_beside_a_missing_value(holder):
    assert read_column(HOLDERS[holder]([2**60 + 1, None])).values[0].item() == 2**60 + 1


@pytest.mark.parametrize("resolution", ["M", "D", "s", "ms", "us", "ns"])
def test_a_date_is_the_same_number_in_any_resolution(resolution):
    column = read_column(np.array(["2020-03", "NaT"], f"M8[{resolution}]"))
    for unit, count in {"D": 18322, "s": 18322 * 86400, "ns": 18322 * 86400e9}.items():
        assert_array_equal(column.as_floats(unit), [count, np.nan])


def test_declared_categories_are_labels_in_their_order():
    for values in (
        pd.Series(pd.Categorical(["a", None, "b"], ["b", "a"])),
        pl.Series(["a", None, "b"], dtype=pl.Enum(["b", "a"])),
    ):
        column = read_column(values)
        assert (column.kind, column.levels, column.missing[1]) == ("label", ["b", "a"], True)


def test_a_mixture_is_labels_and_a_mask_is_missing():
    assert read_column([7, "7"]).kind == "label"
    assert_array_equal(read_column(np.ma.array([1, 2], mask=[0, 1])).as_floats(), [1, np.nan])


def test_tables_give_their_columns_by_name():
    for table in dict, pd.DataFrame, pl.DataFrame:
        assert [name for name, _ in table_columns(table({"a": [1], "b": [2]}))] == ["a", "b"]
    assert table_columns(np.eye(2)) is None
