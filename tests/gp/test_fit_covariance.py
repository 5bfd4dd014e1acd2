import itertools
import math

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from detkit_cy.covariance import LowRankUpdate, Toeplitz
from detkit_cy.gp import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    _function,
    fit_covariance,
    fit_variance_components,
)

from support.reml import brute_force, distances, naive_likelihood, naive_precision, same

N = 40
T = np.linspace(0, 1, N)
D, X, EYE = distances(T), np.vander(T, 2), np.eye(N)
Y = np.sin(9 * T) + 0.1 * np.random.default_rng(0).standard_normal(N)
START, POSITIVE = [1, 0.2, 0.1], [(0, None)] * 3


def cov(theta):
    return theta[0] * np.exp(-((D / theta[1]) ** 2)) + theta[2] * EYE


def jac(theta):
    K = cov([1, theta[1], 0])
    return [K, 2 * theta[0] * K * D**2 / theta[1] ** 3, EYE]


def in_logarithms(theta):
    return cov(np.exp(theta))


@pytest.fixture(scope="module")
def best():
    theta, value = brute_force(X, Y, in_logarithms, np.log(START))
    return np.exp(theta), value


def assert_found(fit, theta, best):
    assert fit.converged
    assert_allclose(fit.log_likelihood, best[1], rtol=0, atol=1e-8)
    assert_allclose(theta, best[0], rtol=1e-4)


@pytest.mark.parametrize("jac", [None, jac])
@pytest.mark.parametrize(
    "start", [START, [1e6, 0.05, 1e-4], [1e-6, 1, 1e3], [0, 0.2, 1], [1, 1e-4, 1]]
)
def test_one_search_from_a_poor_start(start, jac, best):
    fit = fit_covariance(Y, X, cov, [start], jac=jac, bounds=POSITIVE)
    assert_found(fit, fit.theta, best)


@pytest.mark.parametrize("start", [[0, -20, 0], [-50, -1, 50], [0, -1, -25], [-40, -1, 0]])
def test_one_search_from_a_plateau(start, best):
    fit = fit_covariance(Y, X, in_logarithms, [start])
    assert_found(fit, np.exp(fit.theta), best)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_units_do_not_matter(size, best):
    units = np.array([size, 1 / size, size**2])
    fit = fit_covariance(Y, X, lambda theta: cov(theta / units), units * START)
    assert_found(fit, abs(fit.theta) / units, best)


def test_several_starts_find_the_higher_of_two_maxima():
    y = 2 * np.sin(5 * T) + 0.5 * np.sin(50 * T) + (Y - np.sin(9 * T)) / 5
    starts = [[1, 0.4, 0.2], [1, 0.05, 0.001]]
    low, high = (brute_force(X, y, in_logarithms, np.log(start))[1] for start in starts)
    assert high > low + 1
    for theta0, expected in (starts[:1], low), (starts, high), (starts[0], high):
        assert_allclose(fit_covariance(y, X, cov, theta0, bounds=POSITIVE).log_likelihood, expected)


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    X, truth = np.vander(T, seed % 3), 10 ** rng.uniform([-1, -1.3, -3], [1, -0.7, -1.5])
    y = np.linalg.cholesky(cov(truth)) @ rng.standard_normal(N)
    fit = fit_covariance(y, X, in_logarithms, np.log(truth) + rng.uniform(-2, 2, 3))
    assert_allclose(fit.log_likelihood, naive_likelihood(X, y)(in_logarithms(fit.theta)))
    assert fit.log_likelihood > brute_force(X, y, in_logarithms, np.log(truth))[1] - 1e-7


def test_standard_errors():
    fit = fit_covariance(Y, X, cov, START, bounds=POSITIVE)
    M = naive_precision(cov(fit.theta), X)
    working = np.array(jac(fit.theta)) @ M @ Y
    expected = np.linalg.inv(working @ M @ working.T / 2).diagonal()
    assert_allclose(fit.standard_errors**2, expected, rtol=1e-6)


@pytest.mark.parametrize("length", [(0.01, 0.1), (0.1, 0.1)], ids=["active", "fixed"])
@pytest.mark.parametrize("as_object", [False, True])
def test_bounds_are_met_exactly_and_never_crossed(length, as_object):
    lower, upper = np.array([(0, np.inf), length, (0, np.inf)]).T
    bounds, seen = (
        scipy.optimize.Bounds(lower, upper) if as_object else zip(lower, upper, strict=True),
        [],
    )
    fit = fit_covariance(Y, X, lambda t: seen.append(t) or cov(t), [1, length[0], 1], bounds=bounds)
    assert ((lower <= seen) & (seen <= upper)).all()
    assert fit.theta[1] == 0.1
    assert np.isnan(fit.standard_errors).tolist() == [False, True, False]
    expected = brute_force(X, Y, lambda s: cov([s[0] ** 2, 0.1, s[1] ** 2]), [1, 1])[1]
    assert_allclose(fit.log_likelihood, expected)


@pytest.mark.parametrize("failure", ["indefinite", "nan", "raise"])
def test_the_search_backs_off(failure, best):
    refused = []

    def fragile(theta):
        if theta[2] > 0.9 * best[0][2]:
            return cov(theta)
        refused.append(theta)
        if failure == "raise":
            raise ValueError("too little noise")
        return cov([theta[0], theta[1], -1 if failure == "indefinite" else np.nan])

    fit = fit_covariance(Y, X, fragile, [[1, 0.2, 1]])
    assert refused
    assert_found(fit, fit.theta, best)


def test_a_smooth_kernel_without_noise_loses_definiteness_on_the_way():
    def smooth(theta):
        seen.append(theta)
        return cov([*np.exp(theta), 0])

    seen, y = (
        [],
        np.linalg.cholesky(cov([1, 0.08, 0])) @ np.random.default_rng(1).standard_normal(N),
    )
    fit = fit_covariance(y, X, smooth, np.log([1, 0.02]))
    assert np.linalg.eigvalsh(cov([1, np.exp(max(t[1] for t in seen)), 0]))[0] < 0
    assert_allclose(fit.log_likelihood, brute_force(X, y, smooth, np.log([1, 0.08]))[1], atol=1e-6)


@pytest.mark.parametrize("start", [[1, 0.2, 1], [0.3, 0.1, 30], [2, 1, 1e-3]])
def test_a_standard_deviation_whose_optimum_is_zero(start):
    def rough(theta):
        return theta[0] ** 2 * np.exp(-D / theta[1] ** 2) + theta[2] ** 2 * EYE

    y = np.sin(40 * T)
    fit = fit_covariance(y, None, rough, [start])
    expected = brute_force(X[:, :0], y, lambda theta: rough([*theta, 0]), [1, 0.2])[1]
    assert_allclose(fit.log_likelihood, expected, atol=1e-6)


U = np.column_stack([np.sin(9 * T), np.cos(9 * T), T**2])
BAND = np.maximum(1 - D / 0.2, 0)
STRUCTURES = {
    "toeplitz": (lambda t: Toeplitz(t[0] * BAND[0] + t[1] * EYE[0]), BAND),
    "low rank": (lambda t: LowRankUpdate(t[1], np.sqrt(t[0]) * U), U @ U.T),
    "sparse": (lambda t: scipy.sparse.csr_array(t[0] * BAND + t[1] * EYE), BAND),
    "dask": (lambda t: da.from_array(t[0] * BAND + t[1] * EYE, chunks=20), BAND),
}


@pytest.mark.parametrize("with_jac", [False, True])
@pytest.mark.parametrize("kind", STRUCTURES)
def test_structures(kind, with_jac, rng):
    structured, K = STRUCTURES[kind]
    y, jac = Y + 0.3 * rng.standard_normal(N), lambda t: [structured([1, 0]), structured([0, 1])]
    fit = fit_covariance(
        y, X, structured, [[1, 1]], jac=jac if with_jac else None, bounds=POSITIVE[:2]
    )
    deviations, value = brute_force(X, y, lambda s: s[0] ** 2 * K + s[1] ** 2 * EYE, [1, 1])
    assert_found(fit, fit.theta, (deviations**2, value))


def test_a_structure_too_large_to_be_dense(rng):
    table = rng.standard_normal(4) + rng.standard_normal((50_000, 4))
    within, between = table.var(axis=0, ddof=1).mean(), table.mean(axis=0).var(ddof=1)
    Z = np.tile(np.eye(4), (len(table), 1))
    fit = fit_covariance(
        table.ravel(), np.ones(len(Z)), lambda t: LowRankUpdate(t[1], t[0] * Z), [[1, 2]]
    )
    assert_allclose(fit.theta, [np.sqrt(between - within / len(table)), within], rtol=1e-4)


def test_a_covariance_in_single_precision(best):
    fit = fit_covariance(Y, X, lambda theta: np.float32(in_logarithms(theta)), np.log(START))
    assert naive_likelihood(X, Y)(in_logarithms(fit.theta)) > best[1] - 1e-3


def test_a_function_that_reuses_its_result_and_spoils_its_argument(best):
    out, start = np.empty((N, N)), np.array(START)

    def careless(theta):
        out[:], theta[:] = cov(theta), np.nan
        return out

    fit = fit_covariance(Y, X, careless, start, bounds=POSITIVE)
    assert_found(fit, fit.theta, best)
    assert start.tolist() == START


@pytest.mark.parametrize("factor", [-1, 0, 2])
def test_a_wrong_jac_is_caught(factor):
    with pytest.warns(ConvergenceWarning, match=r"jac\(theta\)\[1\] is not the derivative"):
        fit = fit_covariance(
            Y, X, cov, [START], jac=lambda t: jac(t) * np.c_[[1, factor, 1]][..., None]
        )
    assert not fit.converged


def test_redundant_parameters_are_named():
    with pytest.warns(IdentifiabilityWarning, match=r"theta\[0\], theta\[3\] at"):
        fit = fit_covariance(Y, X, lambda t: cov([t[0] * t[3], t[1], t[2]]), [[*START, 1]])
    assert np.isnan(fit.standard_errors).tolist() == [True, False, False, True]


def test_a_likelihood_without_a_maximum():
    with pytest.warns(ConvergenceWarning):
        assert not fit_covariance(np.sin(9 * T), X, in_logarithms, np.log(START)).converged


def test_a_bug_in_the_function_is_not_swallowed():
    with pytest.raises(KeyError):
        fit_covariance(Y, X, lambda theta: {1.0: EYE}[theta[0]], [1])


def broken_past(threshold, function):
    def broken(theta):
        return function(theta) if theta[0] < threshold else np.ones(2) + np.ones(3)

    return broken


def test_an_error_that_holds_the_search_back_is_raised_as_it_is(best):
    with pytest.raises(ValueError, match="could not be broadcast") as caught:
        fit_covariance(Y, X, broken_past(best[0][0] / 2, cov), [0.01, 0.2, 0.1], bounds=POSITIVE)
    assert caught.traceback[-1].name == "broken"
    assert "give the edge as a bound" in caught.value.__notes__[0]
    fit = fit_covariance(Y, X, broken_past(best[0][0] * 2, cov), [0.01, 0.2, 0.1], bounds=POSITIVE)
    assert_found(fit, fit.theta, best)


@pytest.mark.parametrize("calls", [0, 3, 20])
def test_an_error_from_some_call_onward_is_raised_as_it_is(calls):
    error, count = ValueError("mine"), itertools.count()

    def tiring(theta):
        if next(count) >= calls:
            raise error
        return cov(theta)

    with pytest.raises(ValueError, match="mine") as caught:
        fit_covariance(Y, X, tiring, START, bounds=POSITIVE)
    assert caught.value is error


def test_an_error_in_jac_is_raised_if_it_holds_the_search_back(best):
    with pytest.raises(ValueError, match="could not be broadcast"):
        fit_covariance(Y, X, cov, [0.01, 0.2, 0.1], jac=broken_past(0.011, jac), bounds=POSITIVE)
    far = broken_past(best[0][0] * 2, jac)
    fit = fit_covariance(Y, X, cov, [0.01, 0.2, 0.1], jac=far, bounds=POSITIVE)
    assert_found(fit, fit.theta, best)


def test_a_function_that_refuses_a_negative_variance_still_gets_its_fit():
    def guarded(theta):
        if theta.min() < 0:
            raise ValueError("negative")
        return theta[0] * np.exp(-D) + theta[1] * EYE

    y = (-1.0) ** np.arange(N)
    with pytest.warns(ConvergenceWarning, match="ValueError.'negative'.*give it as a bound"):
        fit = fit_covariance(y, np.ones(N), guarded, [[1, 1]])
    assert fit.theta[0] < 1e-3


class Least:
    """A covariance with no more than it must have. It is its own factor."""

    def __init__(self, matrix):
        self.shape, self._L = matrix.shape, np.linalg.cholesky(matrix)
        self.log_det = 2 * np.log(self._L.diagonal()).sum()

    def factor(self):
        return self

    def whiten(self, B):
        return scipy.linalg.solve_triangular(self._L, B, lower=True)

    def solve(self, B):
        return scipy.linalg.cho_solve((self._L, True), B)


@pytest.mark.parametrize("jac", [None, jac])
@pytest.mark.parametrize("start", [START, [1e4, 0.1, 1e4]])
def test_a_covariance_without_products(start, jac, best):
    fit = fit_covariance(Y, X, lambda t: Least(cov(t)), [start], jac=jac, bounds=POSITIVE)
    assert_found(fit, fit.theta, best)
    dense = fit_covariance(Y, X, cov, [fit.theta], bounds=POSITIVE)
    assert_allclose(fit.standard_errors, dense.standard_errors, rtol=0.3)


def test_a_wrong_jac_and_a_broken_factor_are_caught_without_products(best):
    class Broken(Least):
        def whiten(self, B):
            return B.reshape(7, 7)

    with pytest.warns(ConvergenceWarning, match=r"jac\(theta\)\[0\] is not the derivative"):
        fit_covariance(Y, X, lambda t: Least(cov(t)), [START], jac=lambda t: 2 * np.array(jac(t)))
    with pytest.raises(ValueError, match="cannot reshape"):
        fit_covariance(
            Y, X, lambda t: (Least if t[2] > 0.05 else Broken)(cov(t)), [START], bounds=POSITIVE
        )


@pytest.mark.parametrize("kind", ["toeplitz", "low rank", "sparse"])
def test_a_structure_with_jac_is_factored_at_no_other_points(kind, monkeypatch):
    monkeypatch.setattr(_function, "_MOST_SOLVES", 0)
    monkeypatch.setattr(_function.FunctionModel, "_solution", None)  # the way to differences
    structured, K = STRUCTURES[kind]
    y, terms = Y + np.cos(99 * T), [structured([1, 0]), structured([0, 1])]
    fit = fit_covariance(y, X, structured, [[1, 1]], jac=lambda t: terms, bounds=POSITIVE[:2])
    assert_allclose(fit.theta, fit_variance_components(y, X, [K]).variances, rtol=1e-5)


@pytest.mark.parametrize("start", [[1, 1, -1], [1, 50, 0]])
def test_a_start_that_is_not_definite_does_not_end_the_search(start, best):
    fit = fit_covariance(Y, X, cov, start)
    assert_found(fit, abs(fit.theta), best)


@pytest.mark.parametrize("start", [0.5, 1, 2, 3, 5, 10, 20, 50])
def test_a_standard_deviation_ends_exactly_on_its_bound(start, rng):
    table = rng.standard_normal((5, 8))
    y, G = (table - 0.9 * table.mean(axis=0)).ravel(), same(np.arange(N) % 8)
    fit = fit_covariance(
        y, np.ones(N), lambda t: t[0] ** 2 * G + t[1] ** 2 * EYE, [[start] * 2], bounds=POSITIVE[:2]
    )
    assert_allclose(fit.theta, [0, y.std(ddof=1)], rtol=1e-6)


@pytest.mark.parametrize("start", [[0.3, 0, -1, 1], [0.3, 0, 1, 1], [0, 0, 0, 1], [0, 0.1, 1, 1]])
def test_a_fit_leaves_a_bound_at_another_value_of_an_inactive_correlation(start):
    rng, x = np.random.default_rng(3), np.arange(N) // 8 - 2.0
    y = rng.standard_normal(8)[np.arange(N) % 8] * (0.6 + 0.3 * x) + rng.standard_normal(N)
    Z, G = np.column_stack([np.ones(N), x]), same(np.arange(N) % 8)

    def slopes(t):
        Psi = np.outer(t[:2], t[:2]) * [[1, t[2]], [t[2], 1]]
        return G * (Z @ Psi @ Z.T) + t[3] ** 2 * EYE

    bounds = [(0, None), (0, None), (-1, 1), (0, None)]
    expected = brute_force(Z, y, lambda t: slopes([*t[:2], np.sin(t[2]), t[3]]), [1, 1, 1, 1])[1]
    fit = fit_covariance(y, Z, slopes, [start], bounds=bounds)
    assert_allclose(fit.log_likelihood, expected, atol=1e-6)


def test_progress_bar(capsys):
    fit = fit_covariance(Y, X, cov, [START], progress=True)
    assert f"{fit.log_likelihood:.6f}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov": EYE}, "functions of theta"),
        ({"cov": lambda theta: np.eye(3)}, r"cov\(theta\) has shape \(3, 3\)"),
        ({"cov": lambda theta: np.tri(N)}, "not symmetric"),
        ({"cov": lambda theta: EYE * np.nan}, "is nan"),
        ({"jac": lambda theta: [EYE]}, "1 matrices for 3 parameters"),
        ({"theta0": []}, "theta0 has shape"),
        ({"theta0": [1, np.nan, 1]}, r"theta0\[1\] is nan"),
        ({"theta0": [[1, 1, -1]]}, "cannot start from theta0.*not positive definite"),
        ({"bounds": (0, 1)}, "a pair"),
        ({"bounds": [(0, 0.5)] * 3}, r"theta0\[0\] is 1.0"),
        ({"theta0": [START, [1, -1, 1]], "bounds": POSITIVE}, r"theta0\[1, 1\] is -1.0"),
        ({"y": T, "theta0": [START]}, "No variation"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_covariance(**{"y": Y, "X": X, "cov": cov, "theta0": START, **change})


def refuse(theta):
    raise ValueError("too short")


@pytest.mark.parametrize("scan", [False, True])
@pytest.mark.parametrize("where", ["cov", "jac"])
@pytest.mark.parametrize(
    ("fail", "shown"),
    [
        (lambda theta: np.linalg.cholesky([[-1]]), "LinAlgError.'Matrix is not positive"),
        (lambda theta: math.exp(1e3), "OverflowError"),
        (refuse, "ValueError.'too short"),
    ],
    ids=["LinAlgError", "OverflowError", "ValueError"],
)
def test_a_function_that_raises_at_the_edge_of_its_domain_gets_a_fit(fail, shown, where, scan):
    """The correlation of pairs is near 0.8, and the function accepts none above 0.5."""
    rng, G = np.random.default_rng(0), same(np.arange(20) // 2)
    y, eye = np.repeat(rng.normal(size=10), 2) + 0.3 * rng.normal(size=20), np.eye(20)
    whole = {
        "cov": lambda t: t[0] * (eye + t[1] * (G - eye)),
        "jac": lambda t: [eye + t[1] * (G - eye), t[0] * (G - eye)],
    }
    given = whole | {where: lambda t: whole[where](t) if t[1] < 0.5 else fail(t)}
    with pytest.warns(ConvergenceWarning, match=rf"{where}\(theta\) raises {shown}"):
        fit = fit_covariance(y, np.ones(20), theta0=[1, 0.1] if scan else [[1, 0.1]], **given)
    assert not fit.converged
    assert fit.theta[1] == pytest.approx(0.5, abs=1e-3)


def test_no_exception_at_a_scanned_point_undoes_the_fit(best):
    def guarded(theta):
        seen.append(theta[1])
        assert theta[1] < 1
        return cov(theta)

    seen = []
    fit = fit_covariance(Y, X, guarded, START, bounds=POSITIVE)
    assert max(seen) > 1
    assert_found(fit, fit.theta, best)


def test_an_error_of_a_users_factor_at_the_start_keeps_its_class():
    class Own(np.linalg.LinAlgError):
        pass

    class Refusing:
        shape = N, N

        def factor(self):
            raise Own("mine")

    with pytest.raises(Own, match=r"mine\nThe search cannot start"):
        fit_covariance(Y, X, lambda theta: Refusing(), [1.0])
