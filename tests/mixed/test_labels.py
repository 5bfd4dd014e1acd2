"""A table gives one fit in any library, or a message that names the column that was misread."""

import datetime as dt
import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from detkit_cy.mixed import fit_mixed
from detkit_cy.mixed._model_frame import ModelFrame

N = 48
BASE = {"y": np.random.default_rng(0).normal(size=N).tolist(), "g": [j // 4 for j in range(N)]}
DAY = dt.date(2024, 1, 1)
NOON = dt.datetime(2024, 1, 1, 12)


def table(values):
    return {**BASE, "v": [values[j % len(values)] for j in range(N)]}


def read(terms, data):
    return ModelFrame(f"y ~ {terms}", data, None, None)


def holders(columns):
    yield columns
    yield pd.DataFrame(columns)
    yield pd.DataFrame(columns, dtype=object)
    yield pd.DataFrame(columns).convert_dtypes()
    yield pl.DataFrame(columns)
    yield pl.DataFrame(columns).to_dict()
    try:
        import pyarrow
    except ImportError:
        return
    yield pyarrow.table(columns)
    yield pyarrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


# By kind: the value of a code, the terms that may use it, and whether it deserves a warning bare.
KINDS = {
    "float": (lambda j: j / 4, ["v", "log(v + 1)", "factor(v)"], False),
    "integer": (lambda j: j * 10**10, ["v", "I(v * v)", "v:g"], False),
    "decimal": (lambda j: j * Decimal("0.25"), ["v", "poly(v, 2)"], False),
    "truth value": (lambda j: j % 2 == 0, ["v", "I(v + (g > 3))", "v:g"], False),
    "text": (lambda j: f"arm {j}", ["v", "I(v == 'arm 1')", "(1 | v)"], False),
    "numbers as text": (lambda j: f"{j}.5" if j else ".", ["v"], True),
    "date": (lambda j: DAY + dt.timedelta(j), ["v", "I((v - v.min()).dt.days)", "(1 | v)"], True),
    "time": (lambda j: NOON + dt.timedelta(hours=j), ["v", "I(v.dt.hour)", "factor(v)"], True),
    "zoned": (lambda j: NOON.replace(hour=j, tzinfo=dt.UTC), ["v", "I(v.dt.hour)"], True),
    "duration": (lambda j: dt.timedelta(j), ["v", "I(v / np.timedelta64(1, 'D'))"], True),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_gives_the_same_model_in_every_library(kind):
    """The fit is a function of these matrices. Each library's model predicts for the next's."""
    rng, (value, choices, is_doubtful) = np.random.default_rng(list(KINDS).index(kind)), KINDS[kind]
    for terms in choices:
        is_missing = rng.random(N) < rng.choice([0, 0.15])
        codes = zip(rng.integers(5, size=N).tolist(), is_missing, strict=True)
        tables = list(holders({**BASE, "v": [None if gone else value(j) for j, gone in codes]}))
        models = []
        for data in tables:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                models.append(read(terms, data))
            expected = ["'v' is taken for 5 categories"] * (is_doubtful and terms == "v")
            assert [str(warning.message).split(".")[0] for warning in caught] == expected
        for model, other in zip(models, [*models[1:], models[0]], strict=True):
            assert model.dropped == is_missing.sum()
            assert_allclose(model.fixed.matrix, other.fixed.matrix)
            assert_allclose(model.fixed.at(other.frame), model.fixed.matrix, atol=1e-12)
            for factor in model.factors.values():
                assert factor.locate(other.frame).tolist() == factor.codes.tolist()


def test_the_fit_and_its_pickle_are_the_same_in_every_library():
    days = [DAY + dt.timedelta(j % 5) for j in range(N)]
    columns = table([Decimal("0.50"), None, Decimal("1.25"), Decimal("4.00")]) | {"day": days}
    formula = "y ~ v + factor(day) + (1 | g)"
    expected = fit_mixed(formula, columns).predict(columns)
    for data in holders(columns):
        fit = pickle.loads(pickle.dumps(fit_mixed(formula, data)))
        assert fit.fixed_effects.index[2] == "factor(day)2024-01-02"
        assert_allclose(fit.predict(columns), expected, atol=1e-9)


@pytest.mark.parametrize("kind", [int, Decimal])
def test_long_identifiers_stay_apart(kind):
    data = table([kind(2**60), kind(2**60 + 1), None])
    assert read("(1 | v)", data).factors["v"].count == 2


@pytest.mark.parametrize(
    ("values", "terms", "words"),
    [
        (["1", "2", "."], "v", r"text such as '\.'"),
        ([1.5, 2, 3, "n.d."], "(v | g)", r"text such as 'n\.d\.'"),
        (["28%", "30%", "35.5%"], "v", "'28%'"),
        (["2,800.00", "900.00", "$15"], "v:g", "'2,800.00'"),
        (["0,5", "1,25", "−2"], "v", "'0,5'"),
        (["1", "2", "10"], "v", "'1', '10', '2'"),
        (["2024-01-01", "2024-01-09", "2024-02-01"], "v", "holds times"),
        (list(pd.period_range("2024-01", periods=3, freq="M")), "v", "holds times"),
        ([7, "7", 8], "(1 | v)", "7 and '7'"),
        (["7.0", "007", "8"], "(1 | v)", "'007' and '7.0'"),
        (["s7 ", "s7", "s8"], "(1 | factor(v))", "'s7' and 's7 '"),
        (["low dose", "low\xa0dose", "high"], "I(v == 'high')", "differ only in"),
        (["Male", "male", "female"], "v", r"'Male' and 'male'.*factor\(v\)"),
        (["\u00e9", "e\u0301", "b"], "v", "differ only in"),
        (["a", "b", "NA"], "(1 | v)", "label 'NA' in 16 rows"),
        (["a", "b", " "], "v", "label ' '"),
        (["a", "b", "None"], "(1 | v)", "label 'None'"),
        ([2.0**60, 2.0**61], "(1 | v)", "identifiers as floats"),
    ],
)
def test_doubtful_labels_are_named_unless_they_are_declared(values, terms, words):
    data = table(values)
    with pytest.warns(UserWarning, match=f"'v'.*{words}") as caught:
        read(terms, data)
    assert [warning.filename for warning in caught] == [__file__]
    read(terms, data | {"v": pd.Categorical(data["v"])})


@pytest.mark.parametrize(
    ("values", "terms"),
    [
        (["A", "a"], "factor(v)"),
        (["NA", "ZA", "BW"], "(1 | factor(v))"),
        (["1", "2", "3"], "C(v, contr.sum)"),
        (["1", "2", "3"], "(1 | v)"),
        (["01", "02", "10"], "v"),
        (["0", "1"], "v"),
        (["0", "1", "2", "3+"], "v"),
        (["None", "5 mg", "10 mg"], "v"),
        (["+", "-"], "v"),
        (["Na", "K", "Ca"], "v"),
        (["0-9", "10-19", "20-29"], "v"),
        (["1 12", "11 2", "1.1", "1.10"], "(1 | v)"),
    ],
)
def test_honest_labels_get_no_warning(values, terms):
    assert read(terms, table(values)).frame["v"].nunique() == len(values)


@pytest.mark.parametrize("terms", ["log(v)", "I(v^2)", "scale(v)", "offset(v)", "I(v > 1)"])
def test_text_in_arithmetic_is_named(terms):
    with pytest.raises(ValueError, match=r"'v' holds text such as 'n\.d\.'"):
        read(terms, table(["1.5", "2", "n.d."]))


def test_a_file_that_was_read_with_the_wrong_separator_is_named():
    with pytest.raises(ValueError, match="right separator"):
        read("v", {"y;v": ["1;2"]})


def test_a_column_of_lists_is_named():
    for data in table([[1], [2, 3]]), pl.DataFrame(table([{"a": 1}, {"a": 2}])):
        with pytest.raises(ValueError, match="'v' must hold one number"):
            read("v", data)


def test_new_labels_that_are_known_but_for_their_spelling():
    data = table(["low", "high", "mid"]) | {"g": [f"{g:03}" for g in BASE["g"]]}
    fit, row = fit_mixed("y ~ v + (1 | g)", data), {"v": ["low"]}
    with pytest.warns(UserWarning, match="'g'.*'007' for 7"):
        assert fit.predict(row | {"g": [7]}).equals(fit.predict(row, random=False))
    fit.predict(row | {"g": pd.Categorical([7])})
    fit.predict(row | {"g": [77]})
    with pytest.raises(ValueError, match="'low' for 'Low '"):
        fit.predict({"v": ["Low "]}, random=False)
    with pytest.warns(UserWarning, match="'v'.*'low' for 'LOW'"):
        fit_mixed("y ~ I(v == 'low') + (1 | g)", data).predict({"v": ["LOW"]}, random=False)


def test_times_as_groups_are_found_in_any_type():
    days = [DAY + dt.timedelta(g) for g in BASE["g"]]
    y, times = np.add(BASE["y"], BASE["g"]), pd.to_datetime(days)
    fit = fit_mixed("y ~ (1 | day)", {"y": y, "day": times})
    for new in days, times.as_unit("ms"), list(map(str, days)):
        assert_allclose(fit.predict({"day": new}), fit.fitted)
    with pytest.warns(UserWarning, match="'day' has a time zone in only one"):
        fit.predict({"day": times.tz_localize("UTC")})


def test_the_columns_of_a_residual_structure_are_checked_too():
    data = table(["a", "A", None]) | {"t": [np.nan, *range(1, N)]}
    with pytest.warns(UserWarning, match="'A' and 'a'"):
        assert ModelFrame("y ~ 1", data, None, None, "exp(t | v)").dropped == N // 3 + 1
