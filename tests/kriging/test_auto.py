"""The choice of a kernel, and the check of the default one, on fields whose kernel is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ExpSineSquared, Matern, WhiteKernel

from detkit_cy._kriging import _approximate, _exact
from detkit_cy.estimator import KrigingRegressor, Rotated

from support.reml import naive_likelihood


def field(kernel, n, d=2, noise=0.05, seed=0):
    """Return points in the unit cube, and one draw from the kernel there."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, d))
    return X, np.linalg.cholesky((kernel + WhiteKernel(noise**2))(X)) @ rng.standard_normal(n)


def chosen(model):
    (row,) = (row for row in model.candidates_ if row["chosen"])
    assert row["bic"] == min(other["bic"] for other in model.candidates_)
    return row


def test_the_candidates_scores_and_a_kernel_that_can_be_passed_back():
    X, y = field(Matern(0.3, nu=2.5), 80)
    model = pickle.loads(pickle.dumps(KrigingRegressor("auto").fit(X, y)))
    table, likelihood = pd.DataFrame(model.candidates_), naive_likelihood(np.ones((80, 1)), y)
    assert chosen(model)["model"] == "Matérn 5/2 + nugget"
    assert list(table.parameters) == [kernel.n_dims for kernel in table.kernel]
    assert_allclose(table.log_likelihood, [likelihood(kernel(X)) for kernel in table.kernel])
    assert_allclose(table.bic, table.parameters * np.log(79) - 2 * table.log_likelihood)
    expected = model.predict(X + 0.01, return_std=True)
    for kernel in model.kernel_, None:
        again = model.set_params(kernel=kernel).fit(X, y)
        assert_allclose(again.predict(X + 0.01, return_std=True), expected, atol=1e-3)
        assert not hasattr(again, "candidates_")


@pytest.mark.parametrize("neighbors", [None, 10])
def test_it_finds_a_ridge_at_45_degrees_on_a_sample_and_fits_it_to_all(monkeypatch, neighbors):
    monkeypatch.setattr(_exact, "_SELECTION_ROWS", 0)
    monkeypatch.setattr(_approximate, "_SELECTION_TERMS", 7)
    X, y = field(truth := Rotated(Matern(nu=1.5), [1, 0.15], 45), 110)
    model = KrigingRegressor("auto", neighbors=neighbors).fit(X, y)
    assert chosen(model)["observations"] == 73
    rotated = model.kernel_.k1.k2
    assert abs((rotated.angle + 90 * np.argmax(rotated.length_scale)) % 180 - 45) < 5
    known = KrigingRegressor(truth + WhiteKernel(0.05**2), neighbors=neighbors, optimize=False)
    assert model.log_likelihood_ > known.fit(X, y).log_likelihood_ - 1


def test_it_finds_a_tilted_axis():
    X, y = field(Rotated(Matern(nu=2.5), [2, 2, 0.3], [0, 40, 0]), 90, d=3)
    assert "rotated in 3-D" in chosen(KrigingRegressor("auto").fit(X, y))["model"]


def test_it_finds_two_smooth_scales_where_one_rough_scale_fits_best():
    X, y = field(25 * Matern(0.3, nu=2.5) + Matern(0.012, nu=2.5), 150, d=1, noise=0.03)
    kernel = KrigingRegressor("auto").fit(X, y).kernel_
    short, long = sorted(term.k2.length_scale for term in (kernel.k1.k1, kernel.k1.k2))
    assert 0.008 < short < 0.025 < 0.15 < long


@pytest.mark.parametrize("neighbors", [None, 30])
def test_a_season_carries_into_a_forecast(neighbors):
    t = np.arange(110.0)[:, None]
    truth = np.exp(np.sin(2 * np.pi * t[:, 0] / 7.3)) + np.sin(t[:, 0] / 60)
    y = truth + 0.1 * np.random.default_rng(0).standard_normal(110)
    model = KrigingRegressor("auto", neighbors=neighbors).fit(t[:100], y[:100])
    (season,) = (k for k in model.kernel_.get_params().values() if isinstance(k, ExpSineSquared))
    assert_allclose(season.periodicity, 7.3, rtol=0.005)
    assert abs(model.predict(t[100:]) - truth[100:]).max() < 0.25


def test_mixed_units_with_the_sphere_a_drift_and_known_noise():
    X, y = field(Matern([0.6, 0.6, 0.15], nu=2.5), 130, d=3, noise=0.01)
    rng = np.random.default_rng(1)
    height, alpha = rng.uniform(size=130), rng.uniform(0, 0.01, 130)
    y += 5 * height + np.sqrt(alpha) * rng.standard_normal(130)
    X = np.c_[X * [2, 2, 1e-3] + [10, 0, 0], height]
    model = KrigingRegressor("auto", spherical=True, drift=[3]).fit(X, y, alpha)
    east, north, _, time = model.kernel_.k1.k2.length_scale
    assert chosen(model)["parameters"] == 5
    assert_allclose([east, north, time], [133, 133, 1.5e-4], rtol=0.4)
    assert_allclose(model.trend_coef_[1], 5, atol=0.15)


@pytest.mark.parametrize("neighbors", [None, 3])
@pytest.mark.parametrize(
    ("X", "y"),
    [
        ([[0], [1]], [1, 2]),
        ([[0, 0], [1, 0], [2, 0], [4, 0]], [1, 2, 2, 5]),
        ([[1, 1]] * 4, [1, 2, 2, 3]),
        ([[0], [1], [2], [3], [5]], [7] * 5),
    ],
    ids=["two points", "constant column", "one place", "constant y"],
)
def test_data_with_little_to_choose_by(neighbors, X, y):
    auto, default = (KrigingRegressor(k, neighbors=neighbors).fit(X, y) for k in ("auto", None))
    assert auto.log_likelihood_ > default.log_likelihood_ - 1e-3
    assert abs(auto.predict(X) - y).max() <= np.ptp(y) + 1e-6


def test_it_needs_to_optimize():
    with pytest.raises(ValueError, match="optimize is False"):
        KrigingRegressor("auto", optimize=False).fit([[0], [1]], [0, 1])


@pytest.mark.parametrize(("n", "most"), [(3, 3), (15, 3), (16, 4), (20, 5)])
def test_few_points_get_few_hyperparameters(n, most):
    model = KrigingRegressor("auto").fit(*field(Matern(0.3), n))
    assert max(row["parameters"] for row in model.candidates_) == most


def test_duplicate_rows_that_remove_the_nugget_are_named():
    X, y = field(Matern(0.3, nu=2.5), 100, noise=0.3)
    rows = [*range(100), *range(5)]
    with pytest.warns(UserWarning, match="5 of the rows repeat another"):
        KrigingRegressor("auto").fit(X[rows], y[rows])


def test_the_default_kernel_warns_of_axes_that_need_their_own_lengths():
    X, y = field(Matern([1, 1, 0.08], nu=2.5), 200, d=3)
    X *= [30, 30, 1]
    with pytest.warns(UserWarning, match='reject the default.*each direction.*kernel="auto"'):
        KrigingRegressor().fit(X, y)
    KrigingRegressor(anisotropic=True, neighbors=8).fit(X, y)


def test_the_default_kernel_warns_of_a_season_that_would_fill_the_gaps(rng):
    t = np.flatnonzero(np.arange(240) // 12 % 5 != 2)[:, None] / 12
    y = 4 * np.sin(2 * np.pi * t[:, 0]) + rng.standard_normal(len(t))
    with pytest.warns(UserWarning, match='reject the default.*a season.*kernel="auto"'):
        KrigingRegressor().fit(t, y)


def test_the_default_kernel_warns_of_a_second_scale_between_survey_lines():
    rng = np.random.default_rng(0)
    X = np.indices((6, 150)).reshape(2, -1).T * [150, 5]
    ripples = np.cos(X @ rng.standard_normal((2, 100)) / 12 + rng.uniform(0, 7, 100)).sum(axis=1)
    y = 100 * np.sin(X[:, 0] / 200) * np.cos(X[:, 1] / 250) + ripples
    with pytest.warns(UserWarning, match='reject the default.*kernel="auto"'):
        KrigingRegressor(neighbors=10).fit(X, y + 0.2 * rng.standard_normal(900))
