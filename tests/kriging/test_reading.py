"""Dates, decimals and names in X, kernels that cannot suit the data, and the estimator's state."""

import datetime
import pickle
from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    WhiteKernel,
)

from detkit_cy.estimator import KrigingRegressor, Rotated

N = 30
_rng = np.random.default_rng(0)
DAYS, PLACES = np.arange(N), _rng.uniform([-10, 55], [50, 75], (N, 2))
DATES, SPANS = np.datetime64("2020-01-01") + DAYS, DAYS.astype("m8[D]")
Y = np.sin(DAYS / 3) + 0.05 * _rng.standard_normal(N)
KERNEL = ConstantKernel() * Matern(1000.0) + WhiteKernel(0.1)


def arrow(columns):
    return pytest.importorskip("pyarrow").table(columns)


TIMES = {
    "numpy": lambda t: t[:, None],
    "objects": lambda t: [[each] for each in t.tolist()],
    "pandas s": lambda t: pd.DataFrame({"t": t}),
    "pandas ns": lambda t: pd.DataFrame({"t": pd.Series(t).dt.as_unit("ns")}),
    "pandas categories": lambda t: pd.DataFrame({"t": pd.Categorical(pd.Series(t))}),
    "polars": lambda t: pl.DataFrame({"t": t.astype(f"{t.dtype.kind}8[ms]")}),
    "pyarrow": lambda t: arrow({"t": t.astype(f"{t.dtype.kind}8[us]")}),
    "dictionary": lambda t: {"t": t},
}


@pytest.fixture(scope="module")
def by_days():
    return KrigingRegressor().fit(DAYS[:, None], Y).predict(DAYS[:, None] + 2, return_std=True)


@pytest.mark.parametrize("times", [DATES, SPANS], ids=["dates", "durations"])
@pytest.mark.parametrize("kind", TIMES)
def test_a_time_means_the_same_in_any_resolution_and_library(by_days, kind, times):
    model = pickle.loads(pickle.dumps(KrigingRegressor().fit(TIMES[kind](times), Y)))
    later = times + np.timedelta64(2, "D")
    if hasattr(model, "feature_names_in_"):
        others = [TIMES[other](later) for other in ("pandas s", "pandas ns", "polars")]
    else:
        others = [TIMES["objects"](later), later.astype(f"{later.dtype.kind}8[h]")[:, None]]
    for new in others:
        assert_allclose(model.predict(new, return_std=True), by_days, atol=1e-4)


@pytest.mark.parametrize("kind", TIMES)
def test_a_missing_time_is_refused(kind):
    broken = np.where(DAYS == 5, np.datetime64("NaT", "D"), DATES)
    with pytest.raises(ValueError, match="missing in row 5"):
        KrigingRegressor().fit(TIMES[kind](broken), Y)
    model = KrigingRegressor(optimize=False).fit(TIMES[kind](DATES), Y)
    with pytest.raises(ValueError, match="missing in row 5"):
        model.predict(TIMES[kind](broken))


def test_a_time_zone_does_not_move_an_instant():
    utc = pd.DataFrame({"t": pd.DatetimeIndex(DATES, tz="UTC")})
    model = KrigingRegressor(optimize=False).fit(utc, Y)
    assert_array_equal(
        model.predict(utc.t.dt.tz_convert("Asia/Tokyo").to_frame()), model.predict(utc)
    )


def test_lengths_are_in_the_resolution_of_the_fit_and_months_stay_months():
    kernel, months = Matern(3.0), np.datetime64("2020-01") + DAYS[:, None]
    model = KrigingRegressor(kernel, optimize=False).fit(months, Y)
    plain = KrigingRegressor(kernel, optimize=False).fit(DAYS[:, None], Y)
    assert model.time_units_ == {0: "datetime64[M]"}
    assert_allclose(model.predict([[datetime.date(2020, 4, 16)]]), plain.predict([[3.5]]))
    model.fit(DAYS[:, None].astype("m8[Y]"), Y)
    assert_allclose(model.predict(np.array([[42]], "m8[M]")), plain.predict([[3.5]]))


def test_a_fit_that_depends_on_the_resolution_says_so():
    with pytest.warns(UserWarning, match=r"Column 't' .* ticks of datetime64\[ns\]"):
        KrigingRegressor(KERNEL, optimize=False).fit(TIMES["pandas ns"](DATES), Y)
    frame = pd.DataFrame({"x": 1e5 * PLACES[:, 0], "t": DATES})
    with pytest.warns(UserWarning, match=r"Column 't' .* ticks of datetime64\[s\]"):
        KrigingRegressor(optimize=False).fit(frame, Y)
    finer = frame.astype({"t": "datetime64[ns]"})
    first, second = (KrigingRegressor("auto").fit(X, Y).predict(frame) for X in (frame, finer))
    assert_allclose(first, second, atol=1e-3)
    fitted = KrigingRegressor("auto").fit(finer, Y).kernel_
    assert_allclose(KrigingRegressor(fitted, optimize=False).fit(finer, Y).predict(frame), second)


WEEK = 7 * 86_400e9  # in nanoseconds


@pytest.mark.parametrize(
    ("kernel", "warns"),
    [
        (Matern([1e15, 7]), True),
        (Matern([1e15, 7], "fixed"), True),
        (Matern([10, WEEK]), False),
        (Matern([10, WEEK], "fixed"), False),
        (Matern(WEEK), False),
        (Matern([10, 1e20]) * RBF([1e20, 7]), True),
        (Matern([10, 1e20]) * RBF([1e20, WEEK]), False),
        (Matern([10, WEEK]) + RBF([10, 7]), False),
        (Matern([1e15, 7]) ** 2, True),
        (Matern([10, WEEK]) ** 2, False),
        (Rotated(Matern(), [1e15, 7], 0), True),
        (Rotated(Matern(), [10, WEEK], 0, "fixed", "fixed"), False),
    ],
    ids=str,
)
def test_only_a_length_along_the_time_shows_that_its_resolution_is_known(kernel, warns):
    frame = pd.DataFrame({"x": PLACES[:, 0], "t": DATES.astype("M8[ns]")})
    model = KrigingRegressor(ConstantKernel() * kernel + WhiteKernel(0.1), optimize=False)
    with pytest.warns(UserWarning, match="ticks of") if warns else nullcontext():
        model.fit(frame, Y)
    # A kernel that was made for nanoseconds carries one day over to the next.
    today, tomorrow = [[0, 0]], [[0, WEEK / 7]]
    assert (kernel(today, tomorrow).item() < 1e-9) == warns


def test_a_period_and_a_time_beside_the_sphere_are_judged_alike():
    frame = pd.DataFrame({"lon": PLACES[:, 0], "lat": PLACES[:, 1], "t": DATES.astype("M8[ns]")})

    def fit(kernel, X, **options):
        kernel = ConstantKernel() * kernel + WhiteKernel(0.1)
        return KrigingRegressor(kernel, optimize=False, **options).fit(X, Y)

    fit(Matern([500, 500, 500, WEEK]), frame, spherical=True)
    fit(ExpSineSquared(1, WEEK), frame[["t"]])
    with pytest.warns(UserWarning, match="ticks of"):
        fit(Matern([500, 500, 1e15, 7]), frame, spherical=True)
    with pytest.warns(UserWarning, match="ticks of"):
        fit(ExpSineSquared(1e15, 7), frame[["t"]])


def test_times_and_numbers_stand_for_each_other_only_in_one_unit():
    model = KrigingRegressor(optimize=False).fit(DATES.astype(float)[:, None], Y)
    assert_array_equal(model.predict(DATES[:, None]), model.predict(model.X_train_))
    with pytest.warns(UserWarning, match="units seem to differ"):
        model.predict(DATES.astype("M8[s]")[:, None])
    model.fit(DATES.astype("M8[s]")[:, None], Y)
    assert_array_equal(model.predict(DATES[:, None]), model.predict(model.X_train_))
    with pytest.warns(UserWarning, match="units seem to differ"):
        model.predict(DATES.astype(float)[:, None])
    with pytest.raises(TypeError, match="dates for dates"):
        model.predict(SPANS[:, None])


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, arrow, dict])
def test_decimals_are_numbers_and_text_is_refused_by_name(table):
    decimals = [int(day) * Decimal("0.25") for day in DAYS]
    model = KrigingRegressor(optimize=False).fit(table({"x": decimals, "y": DAYS > 9}), decimals)
    assert_array_equal(model.X_train_, np.c_[DAYS / 4, DAYS > 9])
    assert_array_equal(model.y_train_, DAYS / 4)
    with pytest.raises(ValueError, match="Column 'site' of X holds neither"):
        model.fit(table({"x": decimals, "site": ["north"] * N}), Y)


@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("Longitude", "LATITUDE"),
        ("decimalLongitude", "decimalLatitude"),
        ("long_dd", "y"),
        ("x", "site lat"),
    ],
    ids=" ".join,
)
def test_names_say_which_column_is_the_latitude(names):
    model = KrigingRegressor(KERNEL, "linear", spherical=True, optimize=False)
    expected = model.fit(PLACES, Y).predict(PLACES + 1)
    for order in list(names), list(names[::-1]):
        frame = pd.DataFrame(PLACES, columns=names)[order]
        assert_allclose(
            pickle.loads(pickle.dumps(model.fit(frame, Y))).predict(frame + 1), expected
        )


def test_named_coordinates_may_follow_other_columns():
    model = KrigingRegressor(KERNEL, spherical=True, optimize=False)
    frame = pd.DataFrame({"day": DAYS, "lat": PLACES[:, 1], "lng": PLACES[:, 0]})
    X = np.c_[PLACES, DAYS]
    assert_allclose(model.fit(frame, Y).predict(frame + 1), model.fit(X, Y).predict(X + 1))


def test_an_older_state_keeps_the_columns_that_it_was_fitted_with():
    model = KrigingRegressor(KERNEL, spherical=True, optimize=False).fit(PLACES, Y)
    state = model.__getstate__() | {
        "version": 2,
        "feature_names_in_": np.array(["lat", "lon"], object),
    }
    del state["space"], state["time_units_"]
    (old := KrigingRegressor()).__setstate__(state)
    for each in old, pickle.loads(pickle.dumps(old)):
        found = each.predict(pd.DataFrame(PLACES + 1, columns=["lat", "lon"]))
        assert_allclose(found, model.predict(PLACES + 1))


@pytest.mark.parametrize("size", [100, 0.01])
@pytest.mark.parametrize(
    "kernel",
    [Matern(), RBF() * Matern() + WhiteKernel(), Rotated(RBF(), [1, 2], 0) + ConstantKernel()],
    ids=str,
)
def test_a_kernel_without_an_amplitude_is_reported_on_data_of_another_size(kernel, size):
    with pytest.warns(UserWarning, match=r"no amplitude.*ConstantKernel"):
        KrigingRegressor(kernel, optimize=False).fit(PLACES, size * Y)
    for suited, y in (kernel, Y), (2 * kernel, size * Y), (kernel + DotProduct(), size * Y):
        KrigingRegressor(suited, optimize=False).fit(PLACES, y)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failed_or_interrupted_fit_changes_nothing(error):
    def trend(X):
        if len(X) < N and len(X) > 5:
            raise error
        return np.ones(len(X))

    frame = pd.DataFrame(PLACES, columns=["a", "b"])
    model, other = KrigingRegressor(KERNEL, trend, optimize=False), frame[["b", "a"]][:9]
    with pytest.raises(error):
        model.fit(other, Y[:9])
    with pytest.raises(NotFittedError):
        model.predict(other)
    assert not [name for name in vars(model) if name.endswith("_")]
    expected = model.fit(frame, Y).predict(frame[:5])
    with pytest.raises(error):
        model.fit(other, Y[:9])
    assert_array_equal(model.predict(frame[:5]), expected)


@pytest.mark.parametrize(
    "change",
    [
        {"spherical": False},
        {"trend": "quadratic"},
        {"drift": None},
        {"neighbors": 3},
        {"kernel": "auto"},
        {"alpha": 5.0},
    ],
    ids=str,
)
def test_set_params_changes_no_prediction_of_a_model_or_its_pickle(change):
    X = np.c_[PLACES, DAYS]
    model = KrigingRegressor(KERNEL, spherical=True, drift=[2], optimize=False).fit(X, Y)
    expected = model.predict(X + 1, return_std=True)
    for each in model.set_params(**change), pickle.loads(pickle.dumps(model)):
        assert_allclose(each.predict(X + 1, return_std=True), expected)
        assert each.get_params() | change == each.get_params()
