import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from detkit_cy.gp import (
    IdentifiabilityWarning,
    RestrictedNormal,
    fit_covariance,
    fit_variance_components,
)

from support.reml import distances, naive_likelihood

N = 12
T = np.arange(N)
INDEXES = {
    "strings": pd.Index(list("lkjihgfedcba")),
    "dates": pd.date_range("2020-01-01", periods=N, tz="UTC"),
    "periods": pd.period_range("2020-01", periods=N, freq="M"),
    "levels": pd.MultiIndex.from_product([["a", "b"], range(6)]),
    "categories": pd.CategoricalIndex(list("aabbccddeeff")),
}


@pytest.fixture(params=INDEXES)
def frames(request):
    index = INDEXES[request.param]
    X = pd.DataFrame({"one": True, "day": pd.array(T, "Int64")}, index)
    return pd.Series(np.sin(T / 1.5), index), X, pd.DataFrame(0.5 ** distances(T), index, index)


def test_frames_give_the_numbers_of_their_arrays(frames):
    y, X, K = frames
    values = [frame.to_numpy(float) for frame in frames]
    expected = naive_likelihood(values[1], values[0])(values[2])
    normal = RestrictedNormal(K, X)
    assert_allclose(normal.log_likelihood(y), expected)
    assert_allclose(normal.predict(y, K.iloc[:2], 1, X.iloc[:2])[0], values[0][:2], atol=1e-12)
    assert_allclose(normal.marginal(y > -2).log_likelihood(y), expected)
    assert_allclose(
        fit_variance_components(y, X, [K]).variances,
        fit_variance_components(*values[:2], values[2:]).variances,
    )


def test_labels_in_another_order_are_refused(frames):
    y, X, K = frames
    for call in (
        lambda: RestrictedNormal(K, X.iloc[::-1]),
        lambda: RestrictedNormal(K.iloc[:, ::-1], X),
        lambda: RestrictedNormal(K, X).solve(y.iloc[::-1]),
        lambda: RestrictedNormal(K, X).predict(y, K.iloc[:, ::-1], 1, X),
        lambda: fit_variance_components(y, X, [K.iloc[::-1, ::-1]]),
        lambda: fit_covariance(y.iloc[::-1], X, lambda theta: theta[0] * K, [1]),
    ):
        with pytest.raises(ValueError, match="labels"):
            call()
    with pytest.raises(ValueError, match="same order"):
        RestrictedNormal(K, X).predict(y, K, 1, X[["day", "one"]])


def test_names_reach_summaries_and_warnings(frames):
    y, X, K = frames
    with pytest.warns(IdentifiabilityWarning, match="'twice'"):
        fit = fit_covariance(y, X.assign(twice=2 * T), lambda t: t[0] * K, pd.Series({"sill": 1}))
    assert {"sill", "one", "day", "twice"} <= set(str(fit).split())


def test_missing_values_are_located():
    with pytest.raises(ValueError, match=r"y\[1\] is .*missing"):
        fit_variance_components(pd.Series([1, None, 3, 5], dtype="Int64"), np.ones(4), [])
