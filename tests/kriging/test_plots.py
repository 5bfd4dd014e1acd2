"""What the plots draw, against variograms from all pairs and against refits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import ExpSineSquared, Matern, WhiteKernel

from detkit_cy.estimator import KrigingRegressor, Rotated

_rng = np.random.default_rng(0)
X = _rng.uniform(0, 10, (150, 2))
KERNEL = 2 * Matern(0.7, nu=0.5) + WhiteKernel(0.3)
Y = np.linalg.cholesky(KERNEL(X)) @ _rng.standard_normal(150)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def kept(kernel, X=X, y=Y, **options):
    return KrigingRegressor(kernel, optimize=False, **options).fit(X, y)


def drawn(panel):
    return panel.collections[0].get_offsets().data.T, panel.lines[0].get_xydata().T


def test_the_variogram_is_that_of_the_residuals_under_that_of_the_kernel():
    model = kept(KERNEL, y=Y + 9 * X[:, 0], trend="linear", alpha=0.1)
    (panel,) = model.plot_variogram(max_lag=3).axes
    (lag, empirical), (h, fitted) = drawn(panel)
    assert_allclose(fitted, 0.4 + 2 * (1 - np.exp(-h / 0.7)))
    residual = model.y_train_ - X @ model.trend_coef_[1:]
    distances, halves = pdist(X), pdist(residual[:, None]) ** 2 / 2
    last = (distances > 3 * (14 / 15) ** 1.5) & (distances <= 3)
    assert_allclose([lag[-1], empirical[-1]], [distances[last].mean(), halves[last].mean()])


@pytest.mark.parametrize(("unit", "day"), [("s", 86400), ("ns", 86400e9)])
def test_a_time_is_drawn_in_days(unit, day):
    dates = np.arange(150).astype("M8[D]").astype(f"M8[{unit}]")
    (alone,) = kept(2 * Matern(5 * day, nu=0.5), {"t": dates}).plot_variogram(max_lag=20).axes
    both = kept(2 * Matern([1, 5 * day], nu=0.5), {"x": X[:, 0], "t": dates}).plot_variogram().axes
    assert [alone.get_xlabel(), both[1].get_xlabel()] == [
        "lag (days)",
        "lag along column 't' (days)",
    ]
    for h, fitted in drawn(alone)[1], drawn(both[1])[1]:
        assert h[-1] > 5
        assert_allclose(fitted, 2 * (1 - np.exp(-h / 5)))


def test_an_anisotropic_kernel_is_drawn_along_its_axes():
    figure = kept(2 * Rotated(Matern(nu=0.5), [3, 1], 30)).plot_variogram()
    panels = {panel.get_xlabel(): drawn(panel)[1] for panel in figure.axes}
    assert panels.keys() == {"lag at 30°", "lag at 120°"}
    for (h, fitted), length in (panels["lag at 30°"], 3), (panels["lag at 120°"], 1):
        assert_allclose(fitted, 2 * (1 - np.exp(-h / length)))


def test_anisotropic_data_are_drawn_by_direction_under_an_isotropic_kernel():
    figure = kept(KERNEL, y=2 * np.sin(X[:, 0] / 1.5)).plot_variogram()
    across, _, along, _ = (drawn(panel)[0][1].mean() for panel in figure.axes)
    assert across > 5 * along


def test_many_points_show_a_range_far_below_their_spread():
    t = np.arange(20_000.0)[:, None]
    y = np.convolve(
        np.random.default_rng(0).standard_normal(20_100), 0.8 ** np.arange(101), "valid"
    )
    model = kept(Matern(-1 / np.log(0.8), nu=0.5) * (1 / 0.36), t, y, neighbors=1)
    (lag, empirical), _ = drawn(*model.plot_variogram().axes)
    assert len(lag) > 10
    assert_allclose(empirical, (1 - 0.8**lag) / 0.36, rtol=0.15)


def test_a_cycle_is_drawn_for_two_periods():
    model = kept(ExpSineSquared(1, 0.5) + KERNEL, X[:, :1])
    assert_allclose(model.plot_variogram().axes[0].get_xlim(), [0, 1])


def test_columns_keep_their_names_and_the_sphere_its_kilometres():
    frame = pd.DataFrame({"lon": X[:, 0], "lat": X[:, 1], "$t_$": Y})
    figure = kept(1 * Matern([90, 50, 1e4, 1]), frame, spherical=True).plot_variogram()
    labels = ["east (km)", "north (km)", "column '$t_$'"]
    assert [panel.get_xlabel() for panel in figure.axes] == [f"lag along {x}" for x in labels]
    assert not figure.axes[2].xaxis.label.get_parse_math()


@pytest.mark.parametrize("neighbors", [None, 19])
def test_leave_one_out_draws_the_predictions_of_refits(neighbors):
    left, middle, right = (
        kept(KERNEL, X[:20], Y[:20], neighbors=neighbors).plot_leave_one_out().axes
    )
    (mean,), (std,) = kept(KERNEL, X[1:20], Y[1:20]).predict(X[:1], return_std=True)
    assert_allclose(left.lines[0].get_xydata()[0], [mean, Y[0]])
    assert_allclose(middle.lines[0].get_xydata()[0], [mean, (Y[0] - mean) / std])
    assert_allclose(right.lines[0].get_ydata(), np.sort(middle.lines[0].get_ydata()))


def test_bad_calls():
    for plot in KrigingRegressor().plot_variogram, KrigingRegressor().plot_leave_one_out:
        with pytest.raises(NotFittedError):
            plot()
    with pytest.raises(ValueError, match="max_lag is 0"):
        kept(KERNEL).plot_variogram(max_lag=0)
    with pytest.raises(ValueError, match="two coordinates"):
        kept(KERNEL, X[:, :1]).plot_variogram(angles=45)
    with pytest.raises(ValueError, match="points coincide"):
        kept(KERNEL, 0 * X).plot_variogram()
