"""The estimator with few neighbours, against the exact one and on awkward data."""

import numpy as np
import pytest
from matplotlib import cbook
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

from detkit_cy._kriging import _local
from detkit_cy.covariance import Vecchia
from detkit_cy.estimator import KrigingRegressor
from detkit_cy.gp import RestrictedNormal

_rng = np.random.default_rng(0)
POINTS, NEW = _rng.uniform(0, 5, (900, 2)), _rng.uniform(0, 5, (200, 2))
NOISE = _rng.standard_normal(900)
KERNEL = 2 * Matern(1.0) + WhiteKernel(0.01)


def surface(points):
    return np.sin(2 * points[:, 0]) * np.cos(points[:, -1])


Y = surface(POINTS) + 0.1 * NOISE


def error(model, new, truth):
    return np.sqrt(np.mean((model.predict(new) - truth) ** 2))


def test_on_real_terrain_it_predicts_as_well_as_the_exact_fit():
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:120, :120]
    order = np.random.default_rng(0).permutation(heights.size)[:1500]
    points, y = np.indices(heights.shape).reshape(2, -1).T[order], heights.ravel()[order]
    scores = []
    for neighbors in None, 30:
        model = KrigingRegressor(neighbors=neighbors).fit(points[:500], y[:500])
        mean, std = model.predict(points[500:], return_std=True)
        scores.append([np.std(mean - y[500:]), np.mean(abs(mean - y[500:]) < 1.96 * std)])
    assert_allclose(*scores, rtol=0.01)


def test_the_fit_is_a_maximum_of_the_likelihood_of_the_covariance():
    model = KrigingRegressor(trend="linear", neighbors=8).fit(POINTS, Y)

    def at(theta):
        cov = Vecchia(POINTS, model.kernel_.clone_with_theta(theta), 8)
        return RestrictedNormal(cov, np.c_[np.ones(900), POINTS]).log_likelihood(Y)

    assert_allclose(at(model.kernel_.theta), model.log_likelihood_)
    for step in np.vstack([np.eye(3), -np.eye(3)]) / 500:
        assert at(model.kernel_.theta + step) < model.log_likelihood_


@pytest.mark.parametrize("n", [250, 900, 7000], ids="{} points".format)
def test_a_seasonal_cycle_is_not_taken_for_noise(n):
    """The sizes have no surrogate, one, and two."""
    t = np.arange(n)[:, None] / 12
    y = t[:, 0] / n * 250 + 3 * np.sin(2 * np.pi * t[:, 0])
    noise = 0.3 * np.random.default_rng(0).standard_normal(n)
    assert error(KrigingRegressor(neighbors=10).fit(t, y + noise), t, y) < 0.3


def test_a_sample_of_the_terms_does_not_favour_a_steep_trend_over_a_cycle():
    t = np.arange(7000)[:, None] / 7
    y = 30 * (t[:, 0] / 1000 + 0.3 * np.sin(t[:, 0] / 140)) + np.sin(2 * np.pi * t[:, 0])
    noisy = y + 0.2 * np.random.default_rng(0).standard_normal(7000)
    assert error(KrigingRegressor(neighbors=10).fit(t, noisy), t, y) < 0.25


def test_neighbours_are_found_in_the_fitted_units():
    y = np.sin(12 * POINTS[:, 0]) + np.sin(POINTS[:, 1] / 3) + 0.05 * NOISE
    model = KrigingRegressor(neighbors=8, anisotropic=True).fit(POINTS, y)
    anew = KrigingRegressor(model.kernel_, neighbors=8, optimize=False).fit(POINTS, y)
    unscaled = Vecchia(POINTS, RBF(), 8).with_kernel(model.kernel_)
    assert abs(model.log_likelihood_ - anew.log_likelihood_) < 20
    assert model.log_likelihood_ > RestrictedNormal(unscaled, np.ones(900)).log_likelihood(y) + 200


def test_samples_and_covariances_are_near_the_exact_ones():
    class Units(np.random.RandomState):
        def standard_normal(self, shape):
            return np.eye(*shape, 0 if shape[0] > 1 else shape[1] - 1)

    exact, local = (
        KrigingRegressor(KERNEL, neighbors=m, optimize=False).fit(POINTS[:400], Y[:400])
        for m in (None, 30)
    )
    expected = exact.predict(NEW, return_cov=True, noise=False)[1]
    mean, covariance = local.predict(NEW, return_cov=True, noise=False)
    root = local.sample_y(NEW, 201, Units(), noise=False) - mean[:, None]
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert abs((covariance - expected) / scale).max() < 0.02
    assert abs((root @ root.T - expected) / scale).max() < 0.02


def test_results_depend_neither_on_threads_nor_on_runs(monkeypatch):
    def results(n_jobs):
        model = KrigingRegressor(neighbors=50, n_jobs=n_jobs, tol=1).fit(POINTS, Y)
        return np.hstack([model.kernel_.theta, *model.predict(NEW, True), *model.sample_y(NEW)])

    alone = results(None)
    monkeypatch.setattr(_local, "_RUN", 77)
    assert_array_equal(results(3), alone)


def test_many_repeats_of_each_point_do_not_crowd_out_the_others():
    points, alpha = np.repeat(POINTS[:12], 40, axis=0), NOISE[:480] ** 2
    y = surface(points) + NOISE[-480:] * np.sqrt(alpha)
    exact, local = (
        KrigingRegressor(KERNEL, None, neighbors=m, optimize=False).fit(points, y, alpha)
        for m in (None, 6)
    )
    assert_allclose(local.predict(NEW, return_std=True), exact.predict(NEW, return_std=True))


@pytest.mark.parametrize(
    "points",
    [
        POINTS[:400] + 5e6,
        np.outer(POINTS[:400, 0], [1, 1]),
        np.indices((20, 20)).reshape(2, -1).T / 4,
        np.repeat(POINTS[:200], 2, axis=0),
    ],
    ids=["map coordinates", "line", "grid", "repeated"],
)
def test_awkward_layouts(points):
    truth = surface(points % 5e6)
    model = KrigingRegressor(neighbors=15).fit(points, truth + 0.1 * NOISE[:400])
    assert_allclose(model.kernel_.k2.noise_level, 0.01, rtol=0.2)
    assert error(model, points, truth) < 0.06


def test_data_without_noise():
    points = np.linspace(0, 5, 3000)[:, None]
    with pytest.warns(LinAlgWarning, match="log-determinant may be off"):
        model = KrigingRegressor(neighbors=10).fit(points, surface(points))
    assert model.converged_
    assert error(model, NEW[:, :1], surface(NEW[:, :1])) < 1e-4


def test_dense_samples_of_a_smooth_kernel_without_noise_do_not_blow_up():
    grid = np.indices((40, 40)).reshape(2, -1).T / 8
    model = KrigingRegressor(RBF(0.6), neighbors=30, optimize=False)
    with pytest.warns(LinAlgWarning, match="almost singular"):
        model.fit(POINTS, surface(POINTS))
    mean, std = model.predict(grid, return_std=True)
    assert (abs(model.sample_y(grid, 3) - mean[:, None]) < 1e-4 + 10 * std[:, None]).all()


def test_a_category_too_rare_for_the_surrogate():
    rare = np.eye(900)[:, :6]
    model = KrigingRegressor(neighbors=8, drift=range(2, 8))
    model.fit(np.c_[POINTS, rare], Y + rare @ np.arange(6))
    assert_allclose(model.trend_coef_[1:], np.arange(6), atol=0.4)


def test_an_exact_fit_that_is_too_large_is_refused_and_names_the_way():
    points = np.arange(1e6)[:, None]
    with pytest.raises(MemoryError, match=r"exact fit of 1,000,000 points.*neighbors=30"):
        KrigingRegressor().fit(points, np.sin(points[:, 0]))
    model = KrigingRegressor(KERNEL, optimize=False).fit(POINTS[:9], Y[:9])
    with pytest.raises(MemoryError, match=r"1,000,000 new points.*return_std"):
        model.predict(np.tile(points, 2), return_cov=True)
    with pytest.raises(ValueError, match=r"at most 20,000 points.*neighbors=30"):
        model.sample_y(np.tile(points[:20_001], 2))
