"""The ordering, the neighbours and the block regressions, against brute force."""

import _thread
import gc
import signal
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic, WhiteKernel

from detkit_cy._spatial import Conditionals, Workers, as_function, ordered

_rng = np.random.default_rng(0)
LAYOUTS = {
    "scattered": _rng.uniform(size=(301, 2)),
    "five axes": _rng.uniform(size=(200, 5)),
    "grid": np.indices((17, 13)).reshape(2, -1).T + 5e6,
    "line": np.outer(np.arange(150.0), [1, 2]),
    "repeated": _rng.integers(0, 3, (120, 2)).astype(float),
    "one place": np.ones((60, 1)),
    "few": _rng.uniform(size=(3, 2)),
    "one": np.ones((1, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_order_is_maximin_and_the_neighbours_are_the_nearest_predecessors(layout):
    points = LAYOUTS[layout]
    scales = np.linspace(1, 0.25, points.shape[1])
    index, sequence = ordered(points, 7, np.diag(scales), Workers())
    order, distances = index[sequence, -1], cdist(points * scales, points * scales)
    assert sorted(order) == list(range(len(points)))
    for rank, (*neighbours, point) in enumerate(index[sequence]):
        found, earlier = neighbours[:rank], order[:rank]
        assert len(set(found) & set(earlier)) == min(rank, 7)
        assert set(neighbours[rank:]) <= {point}
        assert_allclose(distances[point, found], np.sort(distances[point, earlier])[:7])
        if rank:
            gaps = distances[:, earlier].min(axis=1)
            assert_allclose(gaps[point], gaps.max())


def whitening(cov, index):
    """W, one conditional distribution at a time."""
    W = np.zeros_like(cov)
    for row, members in zip(W, index, strict=True):
        members = [*members[members != members[-1]], members[-1]]
        row[members] = np.linalg.inv(np.linalg.cholesky(cov[np.ix_(members, members)]))[-1]
    return W


def likelihood(cov, index, F, y):
    W = whitening(cov, index)
    residual = W @ (y - F @ np.linalg.lstsq(W @ F, W @ y, rcond=None)[0])
    log_det = np.linalg.slogdet(F.T @ W.T @ W @ F)[1] - 2 * np.linalg.slogdet(W)[1]
    return -(log_det + residual @ residual) / 2


@pytest.mark.parametrize("neighbors", [1, 6, 42])
@pytest.mark.parametrize(
    "kernel",
    [
        2 * Matern([0.3, 0.6]) + RationalQuadratic(0.2) * RBF(2, "fixed") + WhiteKernel(0.1),
        2 * RBF(0.3) ** 2 + WhiteKernel(0.1),
        WhiteKernel(2) * RBF(1, "fixed"),
    ],
    ids=["compiled", "interpreted", "white"],
)
def test_the_factor_and_the_derivatives(kernel, neighbors):
    points, rng = LAYOUTS["scattered"][:43], np.random.default_rng(1)
    alpha, y, F = rng.uniform(0, 0.1, 43), rng.standard_normal(43), points ** [0, 1]
    index = ordered(points, neighbors, None, Workers()).index
    conditionals = Conditionals(as_function(kernel), points, alpha, Workers())
    cov, stack = kernel(points, eval_gradient=True)
    W = whitening(cov + np.diag(alpha), index)
    result = conditionals.factor(index, np.eye(43))
    assert_allclose(result.contrasts / np.sqrt(result.variances)[:, None], W, atol=1e-11)

    Q, R = np.linalg.qr(W @ F)
    basis = F @ np.linalg.inv(R)
    residual = y - basis @ Q.T @ W @ y
    gradient, information = conditionals.score(index, np.column_stack([basis, residual]))

    def at(theta):
        return likelihood(kernel.clone_with_theta(theta)(points) + np.diag(alpha), index, F, y)

    steps = 1e-5 * np.eye(kernel.n_dims)
    differences = [(at(kernel.theta + step) - at(kernel.theta - step)) / 2e-5 for step in steps]
    assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7)
    if neighbors == 42:
        solved = np.einsum("ij,jkl->lik", W.T @ W, stack)
        assert_allclose(information, np.einsum("aij,bji->ab", solved, solved) / 2, atol=1e-9)


def test_any_number_of_threads_gives_the_same_bits():
    rng = np.random.default_rng(0)
    points, Z = rng.uniform(size=(2, 9000, 2))
    function, results = as_function(Matern(0.1) + WhiteKernel(0.1)), []
    for workers in Workers(1), Workers(3), Workers(-1):
        index = ordered(points, 30, None, workers).index
        conditionals = Conditionals(function, points, np.zeros(9000), workers)
        results.append(
            [index, *conditionals.factor(index, Z, weights=True), *conditionals.score(index, Z)]
        )
    for first, *others in zip(*results, strict=True):
        assert_array_equal(others, [first, first])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_pass(n_jobs, request):
    # A shell starts its background jobs with this signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    gc.disable()  # an interrupt is lost if it lands in Hypothesis's callback for collections
    request.addfinalizer(gc.enable)
    begun = []

    def task(run):
        begun.append(run)
        if run.start == 30:
            _thread.interrupt_main()
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        Workers(n_jobs).map(task, 2000, 1, "")
    assert len(begun) < 1000


def test_a_long_pass_shows_a_bar(capsys):
    results = Workers(2, progress=True).map(lambda run: time.sleep(0.3) or run.stop, 7, 2, "Pass")
    assert results == [2, 4, 6, 7]
    assert "Pass" in capsys.readouterr().err
