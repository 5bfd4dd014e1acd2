"""The choice of neighbours and the merging of sites, against brute force and exact kriging."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, WhiteKernel

from detkit_cy._spatial import Conditionals, Sites, Workers, as_function
from detkit_cy._spatial._sites import merge_close
from detkit_cy.estimator import KrigingRegressor

_rng = np.random.default_rng(0)
SCATTERED, NEW = _rng.uniform(size=(1200, 3)), _rng.uniform(size=(80, 3))
_grid = np.indices((40, 40)).reshape(2, -1).T / 39


def lines(each):
    return np.indices((each, 5)).reshape(2, -1).T / [each - 1, 4]


LAYOUTS = {
    "lines": lines(300),
    "clusters": np.repeat(SCATTERED[:15, :2], 80, 0) + 0.02 * SCATTERED[:, :2],
    "revisits": np.repeat(SCATTERED[:15, :2], 80, 0) + 1e-5 * SCATTERED[:, :2],
    "boreholes": np.c_[np.repeat(SCATTERED[:15, :2], 80, 0), np.tile(np.arange(80) / 79, 15)],
    "gap": _grid[np.hypot(*(_grid - 0.5).T) > 0.3],
}


class Own(Matern):
    pass


def fitted(kernel, points, y, neighbors=30, **options):
    return KrigingRegressor(kernel, None, neighbors=neighbors, optimize=False, **options).fit(
        points, y
    )


def simulated(kernel, points):
    root = scipy.linalg.cholesky(as_function(kernel).matrix(points), lower=True)
    return root @ np.random.default_rng(1).standard_normal(len(points))


@pytest.mark.parametrize("kernel", [Matern([0.5, 1]), Own([0.5, 1])], ids=["compiled", "own"])
def test_each_neighbour_is_the_one_that_most_lowers_the_variance(kernel):
    points, alpha = SCATTERED[:30, :2], SCATTERED[:30, 2] / 20
    K = kernel(points) + np.diag(alpha)

    def explained(chosen):
        return K[29, chosen] @ np.linalg.solve(K[np.ix_(chosen, chosen)], K[chosen, 29])

    expected = []
    for _ in range(4):
        expected.append(max({*range(29)} - {*expected}, key=lambda j: explained([*expected, j])))
    rows = np.array([[*range(29), *range(29), 29], [3, 3, 5, *[29] * 56]], np.intc)
    index = Conditionals(as_function(kernel), points, alpha, Workers()).select(rows, 10)
    assert_array_equal(index[0, :4], expected)
    assert len(set(index[0])) == 11
    assert sorted(index[1]) == [3, 5, *[29] * 9]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_error_is_near_the_exact_one(layout):
    points, kernel = LAYOUTS[layout], Matern(0.3, nu=2.5) + WhiteKernel(0.01)
    y, new = simulated(kernel, points), NEW[:, : points.shape[1]]
    exact, least = fitted(kernel, points, y, None).predict(new, return_std=True, noise=False)
    model = fitted(kernel, points, y)
    mean, std = model.predict(new, return_std=True, noise=False)
    # The exact error is independent of the data, and so of the difference between the predictions.
    assert np.mean((mean - exact) ** 2 + least**2) < 1.15**2 * np.mean(least**2)
    assert_allclose(np.linalg.norm(std), np.linalg.norm(least), rtol=0.08)
    assert_allclose(model.sample_y(new, 4000, noise=False).std(axis=1), std, rtol=0.09)


def test_more_data_on_the_same_lines_do_no_harm():
    kernel, spreads = Matern(0.3, nu=2.5) + WhiteKernel(0.01), []
    for points in lines(100), lines(500), lines(4000):
        model = fitted(kernel, points, np.sin(3 * points[:, 0]), 15)
        spreads.append(model.predict(NEW[:, :2], return_std=True, noise=False)[1].mean())
    assert (np.diff(spreads) < 0).all()


def test_samples_on_a_fine_grid_have_the_spread_of_the_predictions():
    points, kernel = LAYOUTS["boreholes"], Matern(0.6, nu=2.5) + WhiteKernel(1e-3)
    model, new = (
        fitted(kernel, points, np.sin(points).sum(axis=1), 15),
        np.c_[_grid, _grid[:, 0]][::3],
    )
    std = model.predict(new, return_std=True, noise=False)[1]
    ratios = model.sample_y(new, 4000, noise=False).std(axis=1) / std
    assert abs(np.median(ratios) - 1) < 0.02
    assert abs(ratios - 1).max() < 0.07


def test_covariances_hold_between_points_with_merged_and_with_plain_neighbours():
    points, kernel = SCATTERED[:500, :2], Matern(0.1, nu=2.5) + WhiteKernel(0.05)
    y, new = simulated(kernel, points), NEW[:, :2] / 3
    exact, ours = (
        fitted(kernel, points, y, m).predict(new, return_cov=True, noise=False)[1]
        for m in (None, 10)
    )
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert abs((ours - exact) / scale).max() < 0.2
    assert np.linalg.eigvalsh(ours - exact).min() > -0.05 * exact.diagonal().mean()


def test_neither_own_code_nor_threads_nor_other_points_change_a_prediction():
    points, new = lines(150), NEW[:, :2]
    y = simulated(Matern(0.3) + WhiteKernel(0.1), points)
    ours, own, threaded = (
        fitted(kind(0.3) + WhiteKernel(0.1), points, y, 15, n_jobs=n_jobs)
        for kind, n_jobs in [(Matern, 1), (Own, 2), (Matern, 3)]
    )
    many = np.vstack([new, SCATTERED[:, :2]])
    assert_array_equal(threaded.predict(many)[:80], ours.predict(new))
    assert_allclose(own.predict(new, return_std=True), ours.predict(new, return_std=True))


def test_merged_sites_keep_the_precision_and_the_weighted_means():
    points, noise = LAYOUTS["revisits"], 0.5 + SCATTERED[:, 2]
    sites, labels = merge_close(Sites(points, noise, points), as_function(RBF(0.001)), None, 1)
    assert 15 <= len(sites.points) < 60
    assert_allclose(sites.values, sites.points)
    assert_allclose(1 / sites.noise, np.bincount(labels, 1 / noise))
    assert_allclose(sites.values.T @ (1 / sites.noise), points.T @ (1 / noise))


def test_sites_a_period_apart_or_without_noise_stay_apart():
    t = np.arange(20.0)[:, None]
    for kernel, noise in (ExpSineSquared(), 0.1), (RBF(1e6), 0):
        sites = merge_close(Sites(t, np.full(20, noise), t), as_function(kernel), None, 1)[0]
        assert_array_equal(sites.points, t)


def test_many_inputs_are_warned_of():
    points = np.random.default_rng(0).uniform(-2, 2, (300, 20))
    with pytest.warns(UserWarning, match="neighbors=30 approximates.*poorly.*neighbors=None"):
        fitted(1e4 * Matern(30, nu=2.5) + WhiteKernel(0.01), points, (points**2).sum(axis=1) - 27)


def test_a_long_cycle_is_warned_of_in_the_fit_and_in_a_forecast():
    t, kernel = np.arange(1200.0)[:, None], ExpSineSquared(0.5, 168) + WhiteKernel(0.04)
    with pytest.warns(UserWarning, match="approximates this model poorly"):
        model = fitted(kernel, t, simulated(kernel, t))
    with pytest.warns(UserWarning, match="approximates this model poorly"):
        model.predict(t[:168] + 1200)
