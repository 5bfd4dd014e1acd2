"""Each kind of start, on data whose highest maximum is missed without it, and the roles in θ."""

import importlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import sklearn.exceptions
from sklearn.gaussian_process.kernels import (
    RBF,
    ExpSineSquared,
    Hyperparameter,
    Kernel,
    Matern,
    NormalizedKernelMixin,
    PairwiseKernel,
    RationalQuadratic,
    StationaryKernelMixin,
    WhiteKernel,
)

from detkit_cy import gp
from detkit_cy._kriging import _exact, _starts
from detkit_cy._kriging._roles import Roles
from detkit_cy.estimator import KrigingRegressor, Rotated

from support.reml import naive_likelihood


@pytest.fixture
def small_surrogate(monkeypatch):
    """A quarter of 200 rows thins the data as a quarter of 800 does."""
    monkeypatch.setattr(_exact, "_FEWEST_ROWS", 50)


def cycle(n, period):
    t = np.arange(n)
    y = 40 * (t / n + 0.3 * np.sin(7 * t / n)) + np.sin(2 * np.pi * t / period)
    return t[:, None], y + 0.1 * np.random.default_rng(0).standard_normal(n)


@pytest.mark.parametrize("period", [5, 8], ids=["clusters", "short lengths"])
def test_a_surrogate_does_not_hide_a_short_cycle(small_surrogate, period):
    assert KrigingRegressor().fit(*cycle(200, period)).kernel_.k2.noise_level < 0.1


def test_what_a_surrogate_leaves_in_doubt_is_tried_on_all_the_data(small_surrogate):
    rng = np.random.default_rng(2)
    X = rng.uniform(size=(200, 2))
    y = 0.5 * np.sin(25 * X).prod(axis=1) + 0.4 * X[:, 0] + 0.7 * rng.standard_normal(200)
    model = KrigingRegressor().fit(X, y)
    known = naive_likelihood(np.ones((200, 1)), y)(
        (0.29 * Matern(0.022, nu=2.5) + WhiteKernel(0.29))(X)
    )
    assert model.log_likelihood_ > known - 1e-3


def test_a_hyperparameter_of_unknown_meaning_is_moved_along_a_line():
    t = np.arange(60.0)[:, None]
    y = np.sin(t[:, 0] / 9) + np.sin(t[:, 0]) + 0.1 * np.random.default_rng(1).standard_normal(60)
    kernel = 1 * PairwiseKernel(1e-4, metric="rbf") * RBF(1e4, (1e4, 1e4)) + WhiteKernel()
    assert KrigingRegressor(kernel).fit(t, y).kernel_.k2.noise_level < 0.05


class Own(StationaryKernelMixin, NormalizedKernelMixin, Kernel):
    hyperparameter_width = Hyperparameter("width", "numeric", (1e-9, 1e9))

    def __init__(self, width=1.0):
        self.width = width

    def __call__(self, X, Y=None, eval_gradient=False):
        return RBF(self.width)(X, Y, eval_gradient)


def test_a_length_of_the_users_own_type_is_found_in_any_units():
    t = np.arange(30.0)[:, None]
    y = np.sin(t[:, 0] / 2) + 0.1 * np.random.default_rng(1).standard_normal(30)
    assert KrigingRegressor(1 * Own() + WhiteKernel()).fit(1e6 * t, y).kernel_.k2.noise_level < 0.05


@pytest.mark.filterwarnings("ignore:.*stopped at its .* bound")
@pytest.mark.parametrize(
    ("kind", "seed", "reference"),
    [("sum of two kernels", 1012, -65.214), ("unknown period", 1000, -35.495)],
    ids=["terms trade places", "a term takes over the nugget"],
)
def test_starts_for_a_sum(monkeypatch, kind, seed, reference):
    """The references are those of `problem.reference()`, which takes several seconds."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    make = importlib.import_module("maxima_problems").SEEDED["KrigingRegressor"][kind]
    assert make(np.random.default_rng([seed, *kind.encode()])).fit() > reference - 0.01


@pytest.mark.parametrize(("n", "neighbors"), [(200, None), (900, 5)])
def test_a_surrogate_takes_most_evaluations_and_the_grid_skips_cells(
    monkeypatch, small_surrogate, n, neighbors
):
    sizes, scans, at, scan = Counter(), [], _starts.KernelModel.at, _starts.GlobalSearch.scan

    def counted(self, theta):
        sizes[self.likelihood.size] += 1
        return at(self, theta)

    monkeypatch.setattr(_starts.KernelModel, "at", counted)
    monkeypatch.setattr(
        _starts.GlobalSearch, "scan", lambda self: scans.append(s := scan(self)) or s
    )
    t = np.linspace(0, 10, n)[:, None]
    y = np.sin(t[:, 0]) + np.random.default_rng(0).standard_normal(n)
    KrigingRegressor(1 * Matern() + WhiteKernel(), neighbors=neighbors).fit(t, y)
    assert sizes[n] < sizes.total() / 2
    assert np.mean([cell.value == -np.inf for cell in scans[0]]) > 0.1


def test_roles_follow_the_types():
    kernel = (
        2 * Rotated(RationalQuadratic(), [1, 2], 10) * ExpSineSquared()
        + (2 * Matern([1, 2])) ** 2 * PairwiseKernel()
        + 3 * WhiteKernel()
    )
    roles, names = Roles(kernel), ["sill", "nugget", "length", "period", "angle", "unknown"]
    found = {name: np.flatnonzero(getattr(roles, name)).tolist() for name in names}
    assert list(found.values()) == [[0], [11], [2, 3, 8, 9], [6], [4], [10]]
    assert roles.axis[roles.length].tolist() == [0, 1, 0, 1]
    assert len(roles.term) == kernel.n_dims
    assert not roles.scalable


@pytest.mark.parametrize("category", [gp.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning])
def test_a_bound_on_an_angle_is_reported_in_degrees_under_either_category(category):
    X = np.random.default_rng(0).uniform(0, 3, (25, 2))
    kernel = Rotated(RBF(), [5, 1], 0, "fixed", (-10, 10)) + WhiteKernel(0.01, "fixed")
    with pytest.warns(category, match="angle stopped at its upper bound, 10,"):
        KrigingRegressor(kernel).fit(X, np.sin(2 * X[:, 1] - X[:, 0]))
