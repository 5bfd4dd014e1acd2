import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    GenericKernelMixin,
    Kernel,
    Matern,
    WhiteKernel,
)
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from detkit_cy._kriging import _predictor
from detkit_cy.estimator import KrigingRegressor
from detkit_cy.gp import IdentifiabilityWarning

from support.reml import brute_force, kriging

_rng = np.random.default_rng(0)
POINTS, NEW = _rng.uniform(0, 5, (50, 2)), _rng.uniform(0, 5, (7, 2))
Y = np.sin(2 * POINTS[:, 0]) + np.cos(POINTS[:, 1]) + 0.1 * _rng.standard_normal(50)
KERNEL = ConstantKernel() * RBF() + WhiteKernel()


@parametrize_with_checks([KrigingRegressor(), KrigingRegressor(neighbors=5)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_without_a_trend_it_is_scikit_learns_regressor():
    ours = KrigingRegressor(KERNEL, None, alpha=1e-3).fit(POINTS, Y)
    theirs = GaussianProcessRegressor(KERNEL, alpha=1e-3).fit(POINTS, Y)
    assert_allclose(ours.log_likelihood_, theirs.log_marginal_likelihood_value_, atol=1e-6)
    theirs = GaussianProcessRegressor(ours.kernel_, alpha=1e-3, optimizer=None).fit(POINTS, Y)
    for option in {"return_std": True}, {"return_cov": True}:
        for pair in zip(ours.predict(NEW, **option), theirs.predict(NEW, **option), strict=True):
            assert_allclose(*pair, atol=1e-10)


def waves(points):
    return np.cos(points)


@pytest.mark.parametrize(
    ("trend", "features"),
    [
        ("constant", PolynomialFeatures(0).fit_transform),
        ("linear", PolynomialFeatures(1).fit_transform),
        ("quadratic", PolynomialFeatures(2).fit_transform),
        (waves, waves),
    ],
)
def test_trends_against_brute_force_and_the_kriging_system(trend, features):
    model, F = KrigingRegressor(KERNEL, trend).fit(POINTS, Y), features(POINTS)
    best = brute_force(F, Y, lambda theta: KERNEL.clone_with_theta(theta)(POINTS), KERNEL.theta)
    assert model.converged_
    assert_allclose(model.log_likelihood_, best[1], atol=1e-6)

    k = model.kernel_
    expected = kriging(k(POINTS), F, Y, k(NEW, POINTS), k(NEW), features(NEW))
    mean, covariance = model.predict(NEW, return_cov=True)
    assert_allclose(mean, expected[0])
    assert_allclose(covariance, expected[1], atol=1e-10)
    assert_allclose(model.predict(NEW, return_std=True)[1] ** 2, covariance.diagonal())


def test_prediction_in_blocks(monkeypatch):
    model = KrigingRegressor(trend="linear").fit(POINTS, Y)
    whole = model.predict(NEW, return_std=True)
    monkeypatch.setattr(_predictor, "_BLOCK_ENTRIES", 150)
    assert_allclose(model.predict(NEW, return_std=True), whole)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_default_kernel_follows_the_units_of_the_data(size):
    mean, std = KrigingRegressor().fit(POINTS, Y).predict(NEW, return_std=True)
    model = KrigingRegressor().fit(POINTS / size, (Y + 1e4) * size)
    scaled = np.array(model.predict(NEW / size, return_std=True)) / size
    assert_allclose(scaled - [[1e4], [0]], [mean, std], atol=1e-5)


def test_a_fixed_kernel_without_noise_interpolates():
    model = KrigingRegressor(Matern(1, "fixed")).fit(POINTS, Y)
    assert_allclose(model.predict(POINTS, return_std=True), [Y, 0 * Y], atol=1e-6)


def test_restarts_add_to_the_starts_that_find_the_higher_of_two_maxima():
    t = np.linspace(0, 1, 40)[:, None]
    y = 2 * np.sin(5 * t[:, 0]) + 0.5 * np.sin(50 * t[:, 0]) + Y[:40] / 30
    kernel = ConstantKernel(1, (0.1, 100)) * RBF(0.4, (0.02, 1)) + WhiteKernel(0.2, (1e-5, 1))
    low, high = (
        brute_force(t**0, y, lambda theta: kernel.clone_with_theta(theta)(t), start)[1]
        for start in (kernel.theta, np.log([1, 0.05, 1e-3]))
    )
    assert high > low + 1
    for restarts in None, 0, 1, 3:
        model = KrigingRegressor(kernel, n_restarts=restarts, random_state=0).fit(t, y)
        assert_allclose(model.log_likelihood_, high, atol=1e-5)


def test_pipeline_and_grid_search_on_a_frame():
    frame, new = (pd.DataFrame(points, columns=["east", "north"]) for points in (POINTS, NEW))
    pipeline = make_pipeline(StandardScaler(), KrigingRegressor(n_restarts=0))
    grid = {"krigingregressor__trend": ["constant", "linear"]}
    search = GridSearchCV(pipeline, grid, cv=KFold(3)).fit(frame, pd.Series(Y))
    assert search.best_score_ > 0.7
    scaler, model = search.best_estimator_
    alone = KrigingRegressor(trend=model.trend, n_restarts=0).fit(scaler.transform(frame), Y)
    expected = alone.predict(scaler.transform(new), return_std=True)
    assert_allclose(search.best_estimator_.predict(new, return_std=True), expected)


def test_inputs_are_neither_changed_nor_kept():
    points, y = POINTS.copy(), Y.copy()
    model = KrigingRegressor(KERNEL).fit(points, y)
    np.testing.assert_equal((points, y, KERNEL.theta), (POINTS, Y, np.zeros(3)))
    expected = model.predict(NEW)
    points[:], y[:] = 0, 0
    assert_allclose(model.predict(NEW), expected)


def test_kinds_of_input():
    points, y = np.round(100 * POINTS), np.round(100 * Y)
    expected = KrigingRegressor().fit(points, y).predict(NEW)
    for convert in np.ndarray.tolist, np.int32, np.float32:
        assert_allclose(KrigingRegressor().fit(convert(points), convert(y)).predict(NEW), expected)


def test_threads_share_an_unpickled_model():
    model = KrigingRegressor(trend="quadratic").fit(POINTS, Y)
    copy = pickle.loads(pickle.dumps(model))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: copy.predict(NEW, return_std=True), range(50)))
    assert_allclose(results, [model.predict(NEW, return_std=True)] * 50)


def test_warnings():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not KrigingRegressor(max_iter=1).fit(POINTS, Y).converged_
    kernel = ConstantKernel(1, "fixed") * RBF([1, 1]) + WhiteKernel(1, (0.5, 2))
    with pytest.warns(ConvergenceWarning, match="k2__noise_level stopped at its lower bound, 0.5,"):
        KrigingRegressor(kernel).fit(POINTS, Y)
    with pytest.warns(IdentifiabilityWarning, match="column 3"):
        KrigingRegressor(trend="linear").fit(POINTS[:, [0, 1, 1]], Y)


def test_progress_bar(capsys):
    KrigingRegressor(progress=True).fit(POINTS, Y)
    assert "log-likelihood" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "kernel is 'rbf'"),
        ({"kernel": RBF()}, "Repeated.*WhiteKernel"),
        ({"kernel": RBF(1, (1, np.inf)), "n_restarts": 1}, "finite"),
        ({"kernel": RBF(3, (10, 0.01))}, r"length_scale has the bounds \(10, 0.01\)"),
        ({"kernel": RBF() + WhiteKernel(1e-30, "fixed")}, "with the noise that it has"),
        ({"trend": "cubic"}, "trend is 'cubic'"),
        ({"trend": lambda points: points[1:]}, "one row for each point"),
        ({"trend": lambda points: np.eye(len(points))}, "rank 50 with n = 50"),
        ({"alpha": -1}, "alpha must"),
        ({"alpha": [1, 2]}, "alpha must"),
        ({"n_restarts": -1}, "n_restarts"),
        ({"neighbors": 0}, "neighbors is 0"),
        ({"neighbors": 5, "kernel": RBF()}, "Repeated.*WhiteKernel"),
        ({"neighbors": 5, "kernel": RBF(), "optimize": False}, "Repeated.*more noise"),
        ({"neighbors": 5, "kernel": RBF([1, 2, 3])}, "3 length scales"),
        ({"kernel": RBF([1, 2, 3])}, "3 length scales"),
        ({"n_jobs": 0}, "n_jobs is 0"),
        ({"optimize": None}, "optimize is None"),
        ({"anisotropic": True, "kernel": RBF()}, "shapes the default kernel"),
        ({"drift": [2]}, "drift has 2, which is no column"),
        ({"drift": "height"}, "names if X is a DataFrame"),
        ({"drift": [True, False]}, "drift has True"),
        ({"drift": [0, 1]}, "The kernel needs one"),
        ({"drift": [0], "spherical": True}, "a longitude and a latitude"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        KrigingRegressor(**options).fit(POINTS[np.arange(50) // 2], Y)


class Letters(GenericKernelMixin, Kernel):
    """Counts the letters that two words share. It has no hyperparameters, and so no gradient."""

    def __init__(self):
        pass

    def __call__(self, X, Y=None):
        return np.array([[len(set(a) & set(b)) for b in (X if Y is None else Y)] for a in X], float)

    def diag(self, X):
        return self(X).diagonal()

    def is_stationary(self):
        return False


def test_a_kernel_on_words_without_a_gradient_and_one_alpha_in_an_array():
    words, y = ["AGCT", "AGC", "AACT", "TAA", "AAA", "GAACA"], np.array([1.0, 1, 2, 2, 3, 3])
    model = KrigingRegressor(ConstantKernel() * Letters(), None, alpha=np.array([0.1]))
    model.fit(words, y)
    best = brute_force(np.empty((6, 0)), y, lambda t: t**2 * Letters()(words) + np.eye(6) / 10, [1])
    assert_allclose(model.log_likelihood_, best[1], atol=1e-6)
    theirs = GaussianProcessRegressor(model.kernel_, alpha=0.1, optimizer=None).fit(words, y)
    assert_allclose(*(each.predict(["CAT", "G"], return_std=True) for each in (model, theirs)))
    with pytest.raises(ValueError, match="linear trend needs points that are numbers"):
        model.set_params(trend="linear").fit(words, y)


def test_a_singular_start_does_not_end_the_search():
    y, kernel = (
        np.sin(9 * POINTS[:, 0] / 5) * np.cos(8 * POINTS[:, 1] / 5),
        ConstantKernel() * RBF(5),
    )
    assert np.linalg.cond(kernel(POINTS)) > 1e16
    best = brute_force(np.ones((50, 1)), y, lambda t: kernel.clone_with_theta(t)(POINTS), [0, 0])
    assert_allclose(KrigingRegressor(kernel).fit(POINTS, y).log_likelihood_, best[1], atol=1e-4)


def test_input_that_may_be_misread():
    with pytest.warns(UserWarning, match="Column 'Pa' of X varies .* column 'm'.*anisotropic"):
        KrigingRegressor().fit(pd.DataFrame(POINTS * [1e5, 1e-2], columns=["Pa", "m"]), Y)
    frame = pd.DataFrame({"x": POINTS[:, 0], "arm": pd.Categorical(np.arange(50) % 3)})
    with pytest.warns(UserWarning, match="'arm' of X is categorical"):
        model = KrigingRegressor().fit(frame, Y)
    with pytest.warns(UserWarning, match="'arm' of X is categorical"):
        model.predict(frame)


def test_bad_data():
    masked = np.ma.masked_less(POINTS, 0.1)
    for points, y in (masked, Y), (POINTS, np.ma.masked_less(Y, 0)):
        with pytest.raises(ValueError, match="is masked"):
            KrigingRegressor().fit(points, y)
    with pytest.raises(ValueError, match="labels of alpha"):
        KrigingRegressor(alpha=pd.Series(Y**2).iloc[::-1]).fit(POINTS, pd.Series(Y))
    with pytest.raises(ValueError, match="labels"):
        KrigingRegressor().fit(pd.DataFrame(POINTS), pd.Series(Y).iloc[::-1])
    model = KrigingRegressor().fit(POINTS, Y)
    with pytest.raises(ValueError, match="is masked"):
        model.predict(masked)
    with pytest.raises(ValueError, match="one of them"):
        model.predict(NEW, return_std=True, return_cov=True)


def test_a_kernels_own_linear_algebra_error_is_raised_as_it_is():
    class Faulty(RBF):
        def __call__(self, X, Y=None, eval_gradient=False):
            return np.linalg.inv(X)

    with pytest.raises(np.linalg.LinAlgError, match="must be square"):
        KrigingRegressor(Faulty()).fit(POINTS, Y)
