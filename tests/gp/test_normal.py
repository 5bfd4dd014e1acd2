"""RestrictedNormal against its formulas, written out with NumPy's inverses."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.linalg import LinAlgError, inv
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.stats import multivariate_normal

from detkit_cy import Design
from detkit_cy.covariance import Toeplitz
from detkit_cy.gp import IdentifiabilityWarning, RestrictedNormal, log_likelihood

from support.reml import complement, distances, kriging, naive_likelihood, naive_precision
from support.structures import MAKERS

N = 24


@pytest.fixture(params=[0, 1, 3, 15], ids="p={}".format)
def X(request, rng):
    return rng.standard_normal((N, request.param))


@pytest.fixture
def cov(rng):
    B = rng.standard_normal((N, N))
    return B @ B.T / N + np.eye(N) / 2


@pytest.fixture
def y(rng):
    return rng.standard_normal(N)


def close(actual, desired):
    assert np.shape(actual) == np.shape(desired)
    assert_allclose(actual, desired, rtol=1e-9, atol=1e-10)


def test_both_likelihoods(cov, X, y):
    normal, U = RestrictedNormal(cov, X), complement(X)
    gram = X.T @ inv(cov) @ X
    M = inv(cov) - inv(cov) @ X @ inv(gram) @ X.T @ inv(cov)
    log_dets = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(gram)[1]
    close(normal.log_likelihood(y), -(U.shape[1] * np.log(2 * np.pi) + log_dets + y @ M @ y) / 2)
    close(normal.logpdf(y), multivariate_normal(cov=U.T @ cov @ U).logpdf(U.T @ y))


def test_precision_and_its_products(cov, X, y):
    normal, M = RestrictedNormal(cov, X), naive_precision(cov, X)
    close(normal.precision(), M)
    close(normal.solve(y), M @ y)
    normal.precision()[:] = 0
    close(normal.precision(), M)


def test_coefficients(cov, X, y):
    C = inv(X.T @ inv(cov) @ X)
    beta, covariance = RestrictedNormal(cov, X).coefficients(y)
    close(beta, C @ X.T @ inv(cov) @ y)
    close(covariance, C)


def test_gradient_against_differences(cov, X, y, rng):
    B, column = rng.standard_normal((N, N)), 0.5 ** np.arange(N)
    plain = [B + B.T, np.eye(N), scipy.linalg.toeplitz(column)]
    given = [plain[0], scipy.sparse.eye_array(N), Toeplitz(column)]
    likelihood, h = naive_likelihood(X, y), 1e-6
    expected = [(likelihood(cov + h * A) - likelihood(cov - h * A)) / (2 * h) for A in plain]
    assert_allclose(RestrictedNormal(cov, X).gradient(y, given), expected, rtol=1e-6)


def test_prediction(cov, X, y):
    old, new = slice(0, 20), slice(20, N)
    normal, cross, prior = RestrictedNormal(cov[old, old], X[old]), cov[new, old], cov[new, new]
    mean, covariance = kriging(cov[old, old], X[old], y[old], cross, prior, X[new])
    close(normal.predict(y[old], cross, prior, X[new])[1], covariance)
    close(normal.predict(y[old], cross, prior.diagonal(), X[new]), (mean, covariance.diagonal()))


def test_leave_one_out_against_refits(cov, X, y):
    mean, variance = RestrictedNormal(cov, X).leave_one_out(y)
    for i, rest in enumerate(~np.eye(N, dtype=bool)):
        refit = kriging(cov[rest][:, rest], X[rest], y[rest], cov[[i]][:, rest], cov[i, i], X[[i]])
        close([mean[i], variance[i]], [refit[0][0], refit[1][0, 0]])


def test_conditional_and_marginal(cov, X, y):
    normal, M = RestrictedNormal(cov, X), naive_precision(cov, X)
    one = [7, 2, 11]
    two = np.setdiff1d(np.arange(N), one)
    M11, M12, M22 = M[one][:, one], M[one][:, two], M[two][:, two]
    y[one] = np.nan
    mean, covariance = normal.conditional(y, one)
    close(mean, -inv(M11) @ M12 @ y[two])
    close(covariance, inv(M11))
    close(normal.marginal(two).precision(), M22 - M12.T @ inv(M11) @ M12)


@pytest.mark.parametrize("oblique", [False, True])
def test_decomposition(cov, X, y, rng, oblique):
    M, first = naive_precision(cov, X), rng.standard_normal((N, 4))
    second = rng.standard_normal((N, N - 4)) if oblique else complement(first)
    parts = RestrictedNormal(cov, X).decompose(y, first, second if oblique else None)
    y1 = first @ np.linalg.solve(np.hstack([first, second]), y)[:4]
    mean = -first @ inv(first.T @ M @ first) @ first.T @ M @ (y - y1)
    close(parts[:3], (y1, y - y1, mean))
    close(parts.conditional, (y1 - mean) @ M @ (y1 - mean))
    close(parts.conditional + parts.marginal, y @ M @ y)


def test_partial_correlation_is_that_of_the_conditional_distribution(cov, X):
    pair, rest = slice(0, 2), slice(2, N)
    C = kriging(
        cov[rest, rest], X[rest], np.zeros(N - 2), cov[pair, rest], cov[pair, pair], X[pair]
    )[1]
    R = RestrictedNormal(cov, X).partial_correlations()
    close(R[pair, pair], C / np.sqrt(np.outer(C.diagonal(), C.diagonal())))


def test_evidence_under_a_proper_prior(cov, X, y, rng):
    p, normal = X.shape[1], RestrictedNormal(cov, X)
    b, root = rng.standard_normal(p), rng.standard_normal((p, max(p - 1, 1)))
    for given, B in (root @ root.T,) * 2, (2, 2 * np.eye(p)), (b**2, np.diag(b**2)):
        expected = multivariate_normal(X @ b, cov + X @ B @ X.T).logpdf(y)
        close(normal.log_evidence(y, b, given), expected)


def test_evidence_tends_to_the_restricted_likelihood(cov, X, y):
    evidence = RestrictedNormal(cov, X).log_evidence(y, 1, 1e20)
    close(evidence + X.shape[1] * np.log(2 * np.pi * 1e20) / 2, naive_likelihood(X, y)(cov))


def test_draws_have_the_projected_covariance(cov, X):
    normal, U, count = RestrictedNormal(cov, X), complement(X), 40_000
    draws = normal.rvs(count, random_state=0)
    assert_allclose(X.T @ draws, 0, atol=1e-11)
    white = np.linalg.solve(np.linalg.cholesky(U.T @ cov @ U), U.T @ draws)
    assert_allclose(white @ white.T / count, np.eye(len(white)), atol=6 / np.sqrt(count))
    close(normal.rvs(random_state=1), normal.rvs(1, np.random.default_rng(1))[:, 0])
    close(*(normal.rvs(2, np.random.RandomState(1)) for _ in range(2)))


def test_many_responses_match_one_at_a_time(cov, X, rng):
    normal, Y = RestrictedNormal(cov, X), rng.standard_normal((N, 3))
    for method in (
        normal.log_likelihood,
        normal.logpdf,
        normal.solve,
        lambda y: normal.log_evidence(y, 0, 1),
        lambda y: normal.gradient(y, [cov, np.eye(N)]),
        lambda y: normal.coefficients(y)[0],
        lambda y: normal.leave_one_out(y)[0],
        lambda y: normal.conditional(y, slice(2))[0],
        lambda y: normal.decompose(y, cov[:, :2]).marginal,
        lambda y: normal.predict(y, cov[:2], 100, X[:2])[0],
    ):
        close(method(Y), np.stack([method(y) for y in Y.T], axis=-1))


@pytest.mark.parametrize("make", MAKERS)
def test_structures(make, X, y, rng):
    structure, cov = make(rng, N, float, 1.0)
    normal, M = RestrictedNormal(structure, X), naive_precision(cov, X)
    close(normal.log_likelihood(y), naive_likelihood(X, y)(cov))
    close(log_likelihood(structure, X, y), naive_likelihood(X, y)(cov))
    close(normal.leave_one_out(y)[1], 1 / M.diagonal())
    for rows in slice(20), slice(None, None, -1), slice(1, None, 2 if X.shape[1] < 12 else 1):
        close(normal.marginal(rows).precision(), naive_precision(cov[rows, rows], X[rows]))
    expected = [(y @ M @ A @ M @ y - np.trace(M @ A)) / 2 for A in (cov, np.eye(N))]
    close(normal.gradient(y, [structure, scipy.sparse.eye_array(N)]), expected)


def test_a_cubic_kernel_is_the_natural_spline():
    t, new = np.linspace(0, 1, 12) ** 1.5, np.linspace(0, 1, 31)
    cov, X, y = distances(t) ** 3, np.vander(t, 2), np.sin(5 * t)
    assert np.linalg.eigvalsh(cov)[0] < -1
    normal, cross = RestrictedNormal(cov, X), distances(new, t) ** 3
    mean, variance = normal.predict(y, cross, 0, np.vander(new, 2))
    close(mean, CubicSpline(t, y, bc_type="natural")(new))
    close(variance, kriging(cov, X, y, cross, 0, np.vander(new, 2))[1].diagonal())
    close(normal.log_likelihood(y), naive_likelihood(X, y)(cov))


def test_prediction_at_a_training_point_without_noise():
    t = np.linspace(0, 1, 15)
    cov, X, y = np.exp(-((distances(t) / 0.2) ** 2)), np.vander(t, 2), np.sin(5 * t)
    mean, variance = RestrictedNormal(cov, X).predict(y, cov, 1, X)
    close(mean, y)
    assert 0 <= variance.min() <= variance.max() < 1e-10


@pytest.mark.parametrize("size", [1, 1e4, 1e8])
def test_a_trend_in_y_changes_nothing(cov, X, y, size):
    normal = RestrictedNormal(cov, X)
    shifted = normal.log_likelihood(y + X @ np.full(X.shape[1], size))
    assert_allclose(shifted, normal.log_likelihood(y), rtol=0, atol=1e-13 * size)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_scales(cov, X, y, size):
    expected = naive_likelihood(X, y)(cov) - (N - X.shape[1]) * np.log(size) / 2
    close(RestrictedNormal(cov * size, X).log_likelihood(y * np.sqrt(size)), expected)


def test_aliased_columns_are_dropped(cov, y):
    t = np.arange(N)
    X = np.column_stack([t**0, t, 2 * t, 0 * t])
    with pytest.warns(IdentifiabilityWarning, match="columns 2, 3"):
        normal = RestrictedNormal(cov, X)
    close(normal.log_likelihood(y), naive_likelihood(X[:, :2], y)(cov))
    beta = np.linalg.solve(X[:, :2].T @ inv(cov) @ X[:, :2], X[:, :2].T @ inv(cov) @ y)
    close(normal.coefficients(y)[0], [*beta, np.nan, np.nan])
    close(normal.predict(y, np.zeros((1, N)), 1, [[1, 3, 6, 0]])[0], [beta @ [1, 3]])
    with pytest.warns(IdentifiabilityWarning, match="break the dependence"):
        normal.predict(y, np.zeros((1, N)), 1, [[1, 3, 7, 0]])


def test_a_row_that_owns_a_coefficient_cannot_be_left_out(cov, y):
    normal = RestrictedNormal(cov, np.column_stack([np.ones(N), np.eye(N)[3]]))
    with pytest.warns(IdentifiabilityWarning, match=r"Rows \[3\]"):
        mean, variance = normal.leave_one_out(y)
    assert (
        np.flatnonzero(np.isnan(mean)).tolist()
        == np.flatnonzero(variance == np.inf).tolist()
        == [3]
    )
    with pytest.raises(LinAlgError, match="loses rank"):
        normal.conditional(y, [3])


def test_inconsistent_variances_are_reported(cov, y):
    with pytest.warns(scipy.linalg.LinAlgWarning, match="one kernel"):
        assert RestrictedNormal(cov, None).predict(y, cov[:1], 0, None)[1] == 0


def frozen(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asarray,
        np.float32,
        frozen,
        lambda a: np.asfortranarray(a, float),
        lambda a: np.repeat(a * 1.0, 2, axis=0)[::2],
        lambda a: a.astype(">f8"),
    ],
)
def test_kinds_of_input(convert):
    cov, X, y = (
        np.array([[4, 1, 0], [1, 3, 1], [0, 1, 5]]),
        np.ones((3, 1), int),
        np.array([1, 5, 2]),
    )
    value = RestrictedNormal(convert(cov), convert(X)).log_likelihood(convert(y))
    assert_allclose(value, naive_likelihood(X, y)(cov), rtol=1e-14)


def test_inputs_are_neither_changed_nor_kept(cov, X, y):
    before = cov.copy(), X.copy(), y.copy()
    normal = RestrictedNormal(cov, Design(X))
    normal.conditional(y, [0]), normal.leave_one_out(y), normal.gradient(y, [cov])
    normal.predict(y, cov, cov + np.eye(N), X), normal.decompose(y, cov[:, :2])
    np.testing.assert_equal((cov, X, y), before)
    cov[:], X[:] = 0, 0
    close(normal.marginal(slice(None)).precision(), naive_precision(*before[:2]))


I3, ONES = np.eye(3), np.ones(3)


@pytest.mark.parametrize(
    ("cov", "X", "error", "message"),
    [
        (np.ones((3, 2)), ONES, ValueError, "cov must be square"),
        (I3, np.ones(4), ValueError, r"\(4, 1\).*\(3, 3\)"),
        (np.diag([1, np.nan, 1]), ONES, ValueError, r"cov\[1, 1\] is nan"),
        (I3, [1, np.inf, 1], ValueError, r"X\[1\] is inf"),
        (np.tril(I3 + 0.5), ONES, ValueError, "not symmetric"),
        (I3, I3, ValueError, "rank 3 with n = 3"),
        (np.empty((0, 0)), None, ValueError, "empty"),
        (-I3, ONES, LinAlgError, "not positive definite on the complement"),
        (np.exp(-distances(np.array([0, 1, 1]))), ONES, LinAlgError, "Repeated.*noise term"),
        (I3 + 0j, ONES, TypeError, "cov must be real"),
        (I3, ONES * 1j, TypeError, "X must be real"),
    ],
)
def test_bad_models(cov, X, error, message):
    with pytest.raises(error, match=message):
        RestrictedNormal(cov, X)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("solve", ([1, 2],), "3 observations"),
        ("logpdf", ([1, np.nan, 2],), r"y\[1\] is nan"),
        ("logpdf", (np.array([np.inf, 1, 2]),), r"y\[0\] is inf"),
        ("logpdf", ([1, None, 2],), r"y\[1\] is None"),
        ("logpdf", (ONES * 1j,), "y must be real"),
        ("gradient", (ONES, [np.eye(2)]), r"dcov\[0\] has shape"),
        ("gradient", (ONES, np.ones((3, 3, 2))), "moveaxis"),
        ("gradient", (ONES, [scipy.sparse.csr_array(np.tri(3))]), "not symmetric"),
        ("gradient", (ONES, 1), "sequence of matrices"),
        ("predict", (ONES, np.ones((3, 2)), 1, ONES), "cross_cov has shape"),
        ("predict", (ONES, I3, [1, 1], ONES), "new_var has shape"),
        ("predict", (ONES, I3, 1, None), "X_new has shape"),
        ("conditional", ([1, np.nan, 2], [0]), r"y\[1\] is nan"),
        ("conditional", (ONES, [0, 0]), "only once"),
        ("marginal", ([5],), "does not select"),
        ("marginal", ([0],), "rank 1 with n = 1"),
        ("decompose", (ONES, ONES), "dependent"),
        ("decompose", (ONES, I3[0], I3[:, :2]), "not complementary"),
        ("log_evidence", (ONES, [0, 0], 1), "prior_mean has shape"),
        ("log_evidence", (ONES, 0, [1, 1]), "prior_cov has shape"),
        ("log_evidence", (ONES, 0, -1), "negative eigenvalue"),
        ("rvs", (-1,), "size"),
    ],
)
def test_bad_arguments(method, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(RestrictedNormal(I3, ONES), method)(*arguments)
