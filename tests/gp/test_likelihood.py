"""The likelihood in one call, on every route of the kernel, against 60-digit arithmetic."""

import gc
import pickle
import tracemalloc

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning

from detkit_cy import Design, _limits
from detkit_cy.gp import (
    IdentifiabilityWarning,
    RestrictedNormal,
    dense_log_likelihood,
    fit_covariance,
    log_likelihood,
)

from support.reml import distances, naive_likelihood
from support.structures import bordered


def problem(rng, n, p):
    t = rng.random(n)
    cov = np.exp(-distances(t) / 0.2) + 0.1 * np.eye(n)
    return cov, rng.standard_normal((n, p)), rng.standard_normal(n)


def with_derivatives(cov, X, y):
    n, p = X.shape
    out = tuple(np.empty(shape) for shape in [(), (n, n), n, (n, p), p])
    dense_log_likelihood(cov, X, y, out)
    return out


def exactly(cov, X, y):
    """Return the value, M, M y, R and β̂."""
    n, p = X.shape
    with mpmath.workdps(60):
        K, b = mpmath.matrix(bordered(cov, X)), mpmath.matrix([*y, *[0] * p])
        solved = (B := K**-1) * b
        terms = (n - p) * mpmath.log(2 * mpmath.pi) + mpmath.log(abs(mpmath.det(K)))
        value = float(-(terms + (b.T * solved)[0]) / 2)
    B, solved = np.array(B.tolist(), float), np.array(solved.tolist(), float)[:, 0]
    return value, B[:n, :n], solved[:n], B[:n, n:], solved[n:]


def hard_cases():
    rng, n = np.random.default_rng(3), 14
    (cov, X, y), t = problem(rng, n, 10), np.linspace(0, 1, n)
    line, d = np.vander(t, 2), np.logspace(-9, 9, n)
    centred = np.eye(n) - 1 / n
    precise = np.diag(np.where(t == 0, 1e-14, 1.0))
    return {
        "no trend": (cov, X[:, :0], y),
        "thin X": (cov, X[:, :8], y),
        "wide X": (cov, X[:, :9], y),
        "graded": (np.outer(d, d) * cov, d[:, None] * X[:, :3], d * y),
        "spline": (distances(t) ** 3 + 1e-3 * np.eye(n), line, y),
        "singular along X": (centred, line, y),
        "nearly singular along X": (centred + 1e-11, line, y),
        "a precise row": (precise, line, y),
        "two precise rows": (precise * precise[::-1, ::-1], line, y),
        "a huge mean": (cov, t[:, None] ** 0, 2.0**45 + np.round(64 * y) / 64),
    }


@pytest.mark.parametrize(("cov", "X", "y"), hard_cases().values(), ids=hard_cases())
def test_hard_cases_keep_their_digits(cov, X, y):
    value, M, weights, R, beta = exactly(cov, X, y)
    found, normal = with_derivatives(cov, X, y), RestrictedNormal(cov, X)
    assert_allclose([found[0], log_likelihood(cov, X, y), normal.log_likelihood(y)], value, 1e-12)
    # Each row is judged by its own size, so that the large ones cannot hide the small.
    size = np.sqrt(M.diagonal())
    for precision, solved in found[1:3], (normal.precision(), normal.solve(y)):
        assert_allclose((precision - M) / size / size[:, None], 0, atol=1e-11)
        assert_allclose((solved - weights) / size, 0, atol=1e-11 * abs(weights / size).max())
    deviations = np.sqrt(abs(cov.diagonal()))[:, None]
    assert_allclose((found[3] - R) * deviations, 0, atol=1e-10 * abs(R * deviations).max(initial=0))
    assert_allclose(found[4], beta, rtol=1e-10)


@pytest.mark.parametrize(("n", "p"), [(1, 0), (2, 1), (33, 2), (33, 3), (70, 30), (161, 9)])
def test_both_routes_at_many_sizes(rng, n, p):
    cov, X, y = problem(rng, n, p)
    B = np.linalg.inv(bordered(cov, X))[:, :n]
    wanted = naive_likelihood(X, y)(cov), B[:n], B[:n] @ y, B[n:].T, B[n:] @ y
    for found, right in zip(with_derivatives(cov, X, y), wanted, strict=True):
        assert_allclose(found, right, rtol=1e-10, atol=1e-11)


def test_any_layout_gives_one_answer_and_is_left_alone(rng):
    cov, X, y = problem(rng, 9, 2)
    wanted, record = naive_likelihood(X, y)(cov), np.zeros(9, "i1,f8")
    record["f1"] = y
    for given in [
        (cov, X, y),
        (cov.T, np.asfortranarray(X), np.repeat(y, 2)[::2]),
        (cov[::-1, ::-1], X[::-1], y[::-1]),
        (cov, Design(X), record["f1"]),
        (cov.astype(">f8"), X.tolist(), y.tolist()),
        (pd.DataFrame(cov), pd.DataFrame(X), pd.Series(y)),
    ]:
        before = [np.array(each) for each in given]
        value = log_likelihood(*given)
        assert type(value) is np.float64
        assert value == pytest.approx(wanted, rel=1e-13)
        np.testing.assert_equal([np.array(each) for each in given], before)


def test_stacks_and_several_responses(rng):
    cov, X, _ = problem(rng, 8, 1)
    stack, Y = cov + np.arange(6).reshape(2, 3, 1, 1) * np.eye(8), rng.standard_normal((8, 4))
    wanted = np.array([[[naive_likelihood(X, y)(A) for y in Y.T] for A in row] for row in stack])
    assert_allclose(log_likelihood(stack, X[:, 0], Y), wanted, rtol=1e-13)
    assert_allclose(log_likelihood(stack[:, ::2], X, Y[:, 0]), wanted[:, ::2, 0], rtol=1e-13)
    assert_allclose(log_likelihood(list(stack[0]), X, Y), wanted[0], rtol=1e-13)
    assert log_likelihood(stack[:0], X, Y).shape == (0, 3, 4)
    assert log_likelihood(cov, None, Y[:, :0]).shape == (0,)


def test_dependent_columns_are_dropped_with_a_warning(rng):
    cov, X, y = problem(rng, 9, 2)
    for design in np.hstack([X, X[:, :1] / 3]), Design(np.hstack([X, X[:, :1] / 3])):
        with pytest.warns(IdentifiabilityWarning, match="column 2"):
            assert log_likelihood(cov, design, y) == pytest.approx(naive_likelihood(X, y)(cov))


def test_the_warning_of_rounding_is_that_of_the_distribution():
    cov, y = np.ones((3, 3)) + np.diag([0, 1e-12, 1e-12]), np.ones(3)
    with pytest.warns(LinAlgWarning, match="cov is almost singular") as expected:
        RestrictedNormal(cov, None)
    with pytest.warns(LinAlgWarning) as caught:
        log_likelihood(np.array([np.eye(3), cov]), None, y)
    assert str(caught[0].message) == str(expected[0].message).replace("cov", "cov[1]", 1)
    assert caught[0].filename == __file__


def test_a_quadratic_form_that_overflows_gives_minus_infinity():
    assert log_likelihood(1e-300 * np.eye(3), np.ones(3), np.array([1e300, 0, -1e300])) == -np.inf


I3, ONES = np.eye(3), np.ones(3)
FRAME = pd.DataFrame(I3, list("abc"), list("abc"))


@pytest.mark.parametrize(
    ("cov", "X", "y", "error", "message"),
    [
        (np.ones((3, 2)), ONES, ONES, ValueError, "cov must be square"),
        (np.empty((0, 0)), None, np.empty(0), ValueError, "empty"),
        (I3, np.ones(4), ONES, ValueError, r"\(4, 1\).*\(3, 3\)"),
        (I3, I3, ONES, ValueError, "rank 3 with n = 3"),
        (I3, ONES, np.ones(4), ValueError, "3 observations"),
        (I3, ONES * [1, np.inf, 1], ONES, ValueError, r"X\[1\] is inf"),
        (I3, ONES, ONES * [1, np.nan, 1], ValueError, r"y\[1\] is nan"),
        (I3, ONES, np.ma.masked_equal([1.0, 2, 3], 2), ValueError, "masked"),
        (np.diag([1, np.nan, 1]), ONES, ONES, ValueError, r"cov\[1, 1\] is nan"),
        (np.array([I3, np.tri(3)]), ONES, ONES, ValueError, r"cov\[1\] is not symmetric"),
        (np.array([I3, -I3, -I3]), ONES, ONES, LinAlgError, r"cov\[1\] is not positive definite"),
        (np.ones((3, 3)) + np.diag([0, 1e-15, 1]), None, ONES, LinAlgError, "working precision"),
        (I3 + 0j, ONES, ONES, TypeError, "cov must be real"),
        (I3, ONES, ONES + 0j, TypeError, "y must be real"),
        (FRAME, None, pd.Series(ONES, list("cba")), ValueError, "labels of y"),
        (FRAME[list("cba")], None, ONES, ValueError, "columns of cov"),
        (I3, Design(FRAME["a"]), pd.Series(ONES, list("cba")), ValueError, "labels of y"),
    ],
)
def test_bad_input(cov, X, y, error, message):
    with pytest.raises(error, match=message):
        log_likelihood(cov, X, y)


def test_a_factor_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 5e7)
    with pytest.raises(MemoryError, match="factor of cov, of order 3,000"):
        log_likelihood(np.zeros((3000, 3000)), None, np.zeros(3000))


def matrices_held(make, n):
    """Return how many n × n matrices the result holds, and how many it took to make it."""
    tracemalloc.start()
    try:
        result = make()
        gc.collect()
        return np.array(tracemalloc.get_traced_memory()) / (8 * n * n), result
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shift", [0, -5], ids=["whitened", "eliminated"])
def test_a_distribution_holds_one_matrix_and_the_function_none(rng, shift):
    cov, _, y = problem(rng, n := 800, 0)
    cov, X = cov + shift, np.ones(n)
    (held, peak), normal = matrices_held(lambda: RestrictedNormal(cov, X), n)
    assert 1 <= held < 1.2
    assert peak < 1.5
    (held, peak), _ = matrices_held(lambda: log_likelihood(cov, X, y), n)
    assert held < 0.01 < 1 <= peak < 1.5

    def reloaded():
        copy = pickle.loads(pickle.dumps(normal))
        assert copy.log_likelihood(y) == normal.log_likelihood(y)
        return copy

    assert matrices_held(reloaded, n)[0][0] < 1.2


def test_so_does_that_of_a_fit(rng):
    cov, X, y = problem(rng, n := 200, 1)
    (held, _), fit = matrices_held(lambda: fit_covariance(y, X, lambda t: t[0] * cov, [1]), n)
    assert held < 1.5
    assert_array_equal(fit.distribution.__getstate__()["cov"], fit.theta[0] * cov)


@pytest.mark.parametrize("skew", [0, 1e-16, 1e-13])
@pytest.mark.parametrize("p", [1, 30])
def test_the_stored_covariance_is_the_one_that_was_factored(rng, p, skew):
    cov, X, y = problem(rng, 70, p)
    cov += skew * np.tri(70, k=-1)
    normal, rows = RestrictedNormal(cov, X), rng.permutation(70)[:50]
    assert_allclose(normal.__getstate__()["cov"], cov, rtol=0, atol=2 * skew)
    copy = pickle.loads(pickle.dumps(normal))
    assert_allclose(copy.solve(y), normal.solve(y), rtol=0, atol=1e-11 if skew else 0)
    wanted = naive_likelihood(X[rows], y[rows])(cov[np.ix_(rows, rows)])
    assert normal.marginal(rows).log_likelihood(y[rows]) == pytest.approx(wanted, rel=1e-11)
