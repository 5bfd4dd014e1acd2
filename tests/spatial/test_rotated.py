"""The rotated kernel, against SciPy's rotations, differences, and scikit-learn's interface."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

from detkit_cy._kriging._rotated import Rotated
from detkit_cy._spatial import Conditionals, Workers, as_function, metrics_agree, ordered
from detkit_cy.covariance import Vecchia

POINTS = np.random.default_rng(0).uniform(0, 3, (30, 4))
POINTS[1] = POINTS[0]


class Own(Matern):
    pass


def test_the_convention():
    def expected(lengths, *angles):
        # SciPy's pitch lowers the first axis.
        turn = Rotation.from_euler("ZYX", np.multiply(angles, [1, -1, 1]), degrees=True)
        return Matern(lengths)(np.c_[turn.inv().apply(POINTS[:, :3]), POINTS[:, 3]])

    lengths = [3, 1, 0.5, 2]
    for angle, three in (-70, (-70, 0, 0)), ([20, 35, -110], (20, 35, -110)):
        kernel = Rotated(Matern(), lengths, angle)
        assert_allclose(kernel(POINTS), expected(lengths, *three), rtol=1e-12)
        assert_allclose(as_function(kernel).matrix(POINTS), kernel(POINTS), rtol=1e-12)
    assert_allclose(Rotated(RBF(), [5, 1], 30)([[0, 0]], [[5 * 0.75**0.5, 2.5]]), np.exp(-0.5))


# Each with its dimension, the size of its θ, and whether it is compiled.
KERNELS = [
    *((Rotated(Matern(nu=nu), [2, 0.7], -25), 2, 3, True) for nu in (0.5, 1.5, 2.5, np.inf)),
    (Rotated(RationalQuadratic(2, 0.7), [2, 0.7, 1], 0), 3, 5, True),
    (Rotated(Matern(), [2, 0.7, 1, 3], [10, -40, 200]), 4, 7, True),
    (2 * Rotated(Matern(), [2, 1], 10) + Rotated(RBF(), [1, 3], 70) + WhiteKernel(), 2, 8, True),
    (RBF([3, 4]) * Rotated(Matern(), [2, 1], 10) * RationalQuadratic(), 2, 7, True),
    (Rotated(3 * RBF(2) + Matern([1, 2]) + WhiteKernel(), [2, 1], 10), 2, 7, True),
    (Rotated(RBF(2), [2, 1], 10, "fixed") + Rotated(RBF(), [1, 2], 5, (1, 9), "fixed"), 2, 4, True),
    (2 * Rotated(RBF(2, "fixed"), [2, 1], 10, "fixed", "fixed"), 2, 1, True),
    (Rotated(2 * Own(), [2, 0.7, 1], [10, -40, 200]), 3, 7, False),
    (Rotated(DotProduct(), [2, 1], 10, angle_bounds=(0, 90)), 2, 4, False),
    (Rotated(Rotated(RBF(), [1, 2], 40), [2, 1], 10, "fixed"), 2, 4, False),
]


@pytest.mark.parametrize(("kernel", "dimension", "size", "is_compiled"), KERNELS, ids=str)
def test_values_and_gradients(kernel, dimension, size, is_compiled):
    points, theta = POINTS[:, :dimension], kernel.theta + np.linspace(0.2, -0.3, size)
    function, kernel = as_function(kernel).at(theta), kernel.clone_with_theta(theta)
    assert function.is_compiled == is_compiled
    assert_allclose(kernel.theta, theta)
    assert kernel.bounds.shape == (size, 2)
    assert sum(each.n_elements for each in kernel.hyperparameters if not each.fixed) == size
    K, gradient = kernel(points, eval_gradient=True)
    assert_allclose(function.matrix(points), K, rtol=1e-11)
    assert_allclose(function.matrix(points[:4], points), kernel(points[:4], points), rtol=1e-11)
    assert_allclose(kernel.diag(points), K.diagonal())
    for j, step in enumerate(1e-5 * np.eye(size)):
        above, below = (kernel.clone_with_theta(theta + s)(points) for s in (step, -step))
        assert_allclose(gradient[:, :, j], (above - below) / 2e-5, atol=2e-8)
    traces = function.contract(points, K, points)[1]
    assert_allclose(traces, np.einsum("ij,ijk->k", K, gradient), atol=1e-7)

    # With all its neighbours, Vecchia's gradient is the exact one.
    index, y = ordered(points, 29, None, Workers()).index, np.sin(np.arange(30.0))
    ours = Conditionals(function, points, np.ones(30), Workers()).score(index, y[:, None])[0]
    M = np.linalg.inv(K + np.eye(30))
    assert_allclose(ours, np.einsum("ij,ijk", np.outer(M @ y, M @ y) - M, gradient) / 2, atol=1e-7)


def test_it_behaves_as_scikit_learns_kernels():
    kernel = Rotated(Matern(nu=0.5), [2, 1], -30)
    assert repr(kernel) == "Rotated(Matern(length_scale=1, nu=0.5), length_scale=[2, 1], angle=-30)"
    assert_allclose(kernel.theta, [np.log(2), 0, -np.pi / 6])
    assert kernel.is_stationary()
    other = clone(2 * kernel).set_params(k2__angle=0, k2__kernel__nu=1.5).k2
    assert clone(kernel) == kernel != other == Rotated(Matern(), [2, 1], 0)
    assert_allclose(other(POINTS[:, :2]), Matern([2, 1])(POINTS[:, :2]))
    assert_allclose(kernel.clone_with_theta([0, 0, 0.5 + 200 * np.pi]).angle, np.degrees(0.5))
    assert_allclose(kernel.set_params(angle_bounds=(-90, 0)).bounds[2], [-np.pi / 2, 0])


@pytest.mark.parametrize("start", [0, -179, 359])
def test_an_angle_is_held_by_no_bound(start):
    points = np.random.default_rng(1).uniform(0, 4, (60, 2))
    root = np.linalg.cholesky(Rotated(Matern(), [4, 0.8], 20)(points))
    y = root @ np.random.default_rng(2).standard_normal(60)
    model = GaussianProcessRegressor(Rotated(Matern(1, "fixed"), [4, 0.8], start, "fixed"))
    scan = np.arange(0, 180, 6)
    heights = [model.fit(points, y).log_marginal_likelihood_value_]
    heights += [model.log_marginal_likelihood([angle]) for angle in np.radians(scan)]
    assert np.argmax(heights) == 0
    assert abs(model.kernel_.angle % 180 - scan[np.argmax(heights[1:])]) < 3


@pytest.mark.parametrize("kind", [Matern, Own])
def test_neighbours_are_found_in_its_metric(kind):
    points, turn = POINTS[1:, :2], Rotation.from_euler("z", -40, degrees=True).as_matrix()[:2, :2]
    ours = Vecchia(points, 2 * Rotated(kind(), [4, 0.5], 40), 3).toarray()
    # A k-d tree of the same distances can have another first point, and so another order.
    plain = Vecchia(points @ turn.T / [4, 0.5], 2 * Matern(), 3).toarray()
    unturned = Vecchia(points, RBF([4, 0.5]), 3).with_kernel(2 * Rotated(kind(), [4, 0.5], 40))
    exact = np.linalg.slogdet(2 * Matern()(points @ turn.T / [4, 0.5]))[1]
    excess = [np.linalg.slogdet(A)[1] - exact for A in (ours, plain, unturned.toarray())]
    assert excess[0] < min(2 * excess[1], excess[2] / 3)
    metric = as_function(2 * Rotated(kind(), [4, 0.5], 40)).metric(2)
    assert_allclose(np.linalg.cond(metric @ turn.T * [4, 0.5]), 1)
    assert metrics_agree(metric, turn / [[4], [0.55]], points)
    assert not metrics_agree(metric, turn.T / [[4], [0.5]], points)


def test_far_points_and_map_coordinates():
    function = as_function(Rotated(Matern(nu=0.5), [1e-9, 0.5], 30))
    points = np.outer([0, 720, 1e40, -1e149], [1, 1e-3])
    assert abs(function.derivatives(points)[:, :, :2]).max() < 1e-25
    assert np.isfinite(function.derivatives(points)).all()
    near, function = np.round(POINTS[:, :2] * 1024) / 1024, function.at([0, 1, 2])
    assert_array_equal(function.matrix(near + 5e6), function.matrix(near))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Matern, [1, 2], 0), "kernel is <class"),
        ((Matern(), 1, 0), "length for each coordinate"),
        ((Matern(), [1, 0], 0), "positive length"),
        ((Matern(), [1, 2, 3], 0), "3 length scales"),
        ((Matern(), [1, 2], [0, 0]), "one angle"),
        ((Matern(), [1, 2], [0, 0, 0]), "at least three lengths"),
        ((Matern(), [1, 2], np.nan), "angle.* is nan"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Rotated(*arguments)(POINTS[:, :2])
    with pytest.raises((TypeError, ValueError), match=message):
        Vecchia(POINTS[:, :2], Rotated(*arguments) + WhiteKernel())
