from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

from detkit_cy._linalg import _arrays
from detkit_cy.gp import ConvergenceWarning, IdentifiabilityWarning, fit_variance_components

from support.reml import brute_force, distances, naive_likelihood, naive_precision, same

N = 40
T, GROUP = np.linspace(0, 1, N), np.arange(N) % 8
X, ONES = np.vander(T, 2, increasing=True), np.ones(N)
KERNELS = [same(GROUP), np.exp(-distances(T) / 0.2)]


@pytest.fixture
def y(rng):
    return 2 * rng.standard_normal(8)[GROUP] + 2 * np.sin(9 * T) + rng.standard_normal(N)


def assert_is_the_maximum(fit, y, X, terms, known=0):
    def cov(deviations):
        return known + np.tensordot(deviations**2, terms, 1)

    assert fit.converged
    assert_allclose(fit.log_likelihood, naive_likelihood(X, y)(cov(fit.variances**0.5)), rtol=1e-9)
    starts = np.ones(len(terms)), 10.0 ** -np.arange(len(terms))
    assert fit.log_likelihood > brute_force(X, y, cov, *starts)[1] - 1e-8


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_balanced_groups_give_the_analysis_of_variance(rng, size):
    table = 3 * rng.standard_normal(8) + min(size, 1 / size) * rng.standard_normal((5, 8))
    within, between = table.var(axis=0, ddof=1).mean(), 5 * table.mean(axis=0).var(ddof=1)
    fit = fit_variance_components(size * table.ravel(), ONES, KERNELS[:1])
    assert_allclose(fit.variances / size**2, [(between - within) / 5, within], rtol=1e-6)
    errors = np.array([between * np.sqrt(2 / 7), within * np.sqrt(2 / 32)])
    assert_allclose(fit.standard_errors / size**2, [np.hypot(*errors) / 5, errors[1]], rtol=1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_random_problems_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(12, 35)
    X, Z = rng.standard_normal((n, seed % 4)), rng.standard_normal((n, 5))
    kernels = [same(rng.integers(0, 5, n)), Z @ Z.T, np.exp(-distances(rng.random(n)) * 5)]
    kernels = kernels[: 1 + seed % 3]
    terms, known = np.array([*kernels, np.eye(n)]), rng.uniform(0.1, 1, n) * (seed % 5 == 0)
    cov = np.tensordot(10 ** rng.uniform(-2, 1, len(terms)), terms, 1) + np.diag(known)
    y = np.linalg.cholesky(cov) @ rng.standard_t(4, n)
    fit = fit_variance_components(y, X, kernels, known=known if known.any() else None)
    assert_is_the_maximum(fit, y, X, terms, np.diag(known))


@pytest.mark.parametrize("count", [1, 2])
def test_errors_and_coefficients_follow_their_formulas(y, count):
    fit, terms = fit_variance_components(y, X, KERNELS[:count]), [*KERNELS[:count], np.eye(N)]
    cov = np.tensordot(fit.variances, terms, 1)
    M, C = naive_precision(cov, X), np.linalg.inv(X.T @ np.linalg.solve(cov, X))
    working = np.array(terms) @ M @ y
    assert_allclose(fit.standard_errors**2, np.linalg.inv(working @ M @ working.T / 2).diagonal())
    assert_allclose(fit.coefficients, C @ X.T @ np.linalg.solve(cov, y))
    assert_allclose(fit.coefficient_covariance, C)
    assert_allclose(fit.distribution.precision(), M, atol=1e-12)


def test_one_kernel_takes_one_reduction_and_one_factorization(y, monkeypatch):
    from detkit_cy.gp import _linear

    calls, restrict = [], _linear.restrict
    monkeypatch.setattr(_linear, "restrict", lambda *a: calls.append(a) or restrict(*a))
    assert fit_variance_components(y, X, KERNELS[:1]).iterations > 1
    assert len(calls) == 1


def test_meta_analysis_with_equal_known_variances(y):
    for known in 0.5, np.full(N, 0.5), np.eye(N) / 2:
        assert_allclose(
            fit_variance_components(y, ONES, [], known=known).variances, y.var(ddof=1) - 0.5
        )
    assert fit_variance_components(y, ONES, [], known=100).variances == 0


def test_without_noise(y):
    fit = fit_variance_components(y, X, KERNELS[1:], noise=False)
    assert_allclose(fit.variances, y @ naive_precision(KERNELS[1], X) @ y / (N - 2))


def test_the_noise_can_be_exactly_zero():
    fit = fit_variance_components(np.sin(6 * T), X, KERNELS[1:])
    assert fit.variances[1] == 0
    assert_is_the_maximum(fit, np.sin(6 * T), X, [KERNELS[1], np.eye(N)])


def test_a_smoothing_spline(y):
    K = distances(T) ** 3
    assert_is_the_maximum(fit_variance_components(y, X, [K]), y, X, [K, np.eye(N)])
    with pytest.warns(scipy.linalg.LinAlgWarning, match=r"kernels\[0\].*far from positive"):
        fit_variance_components(y, X, [-K])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_centred_kinship_matrix(rng, dtype):
    G = rng.binomial(2, 0.3, (N, 25)) / 5
    G -= G.mean(axis=0)
    K, y = (G @ G.T).astype(dtype), 2 * G @ rng.standard_normal(25) + rng.standard_normal(N)
    assert np.linalg.eigvalsh(K)[0] < 0
    assert_is_the_maximum(fit_variance_components(y, X, [K]), y, X, [K, np.eye(N)])


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("size", [1e-100, 1e-9, 1e9, 1e100])
def test_units_do_not_matter(y, count, size):
    kernels = KERNELS[:count]
    fit = fit_variance_components(y, X, kernels)
    scaled = fit_variance_components(y * size, X * [1, 1e9], [K * size for K in kernels])
    assert_allclose(scaled.variances, fit.variances * ([size] * count + [size**2]), rtol=1e-6)
    assert_allclose(scaled.coefficients, fit.coefficients * size / [1, 1e9], rtol=1e-6)
    assert_allclose(
        scaled.log_likelihood, fit.log_likelihood - (N - 2) * np.log(size) - np.log(1e9)
    )


def test_a_large_trend_does_not_matter(y):
    fit, shifted = (fit_variance_components(y + X @ [b, b], X, KERNELS) for b in (0, 1e8))
    assert_allclose(shifted.variances, fit.variances, rtol=1e-6)


def test_aliased_columns(y):
    with pytest.warns(IdentifiabilityWarning, match="columns 2, 3"):
        fit = fit_variance_components(y, np.column_stack([X, 2 * T, 0 * T]), KERNELS)
    expected = fit_variance_components(y, X, KERNELS)
    assert_allclose(fit.variances, expected.variances)
    assert_allclose(fit.coefficients, [*expected.coefficients, np.nan, np.nan])


def test_a_kernel_equal_to_the_identity(y):
    with pytest.warns(IdentifiabilityWarning, match="twin and noise cannot be told apart"):
        fit = fit_variance_components(y, ONES, {"twin": np.eye(N)})
    assert_allclose(fit.variances.sum(), y.var(ddof=1))
    assert np.isnan(fit.standard_errors).all()


def test_a_factor_that_is_both_fixed_and_random(y):
    with pytest.warns(IdentifiabilityWarning, match="no effect"):
        fit = fit_variance_components(y, np.eye(8)[GROUP], KERNELS[:1])
    assert_allclose(fit.variances, [0, y.reshape(5, 8).var(axis=0, ddof=1).mean()])


def test_failures_are_announced(y):
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as record:
        fit = fit_variance_components(y, X, KERNELS, max_iter=1)
    assert record[0].filename == __file__
    assert not fit.converged
    assert "NOT converge" in str(fit)
    with pytest.warns(ConvergenceWarning, match="no maximum"):
        assert not fit_variance_components(y[GROUP], ONES, KERNELS[:1]).converged


def test_a_response_that_is_constant_within_groups():
    with pytest.warns(ConvergenceWarning, match="noise variance tends to 0") as record:
        fit = fit_variance_components(GROUP, ONES, [GROUP])
    assert "add" not in str(record[0].message)
    assert_allclose(fit.variances, [6, 0], atol=1e-4)
    assert_allclose(fit.coefficient_errors, np.sqrt(6 / 8), rtol=1e-4)


@pytest.mark.parametrize(
    "labels",
    [
        GROUP,
        GROUP.astype(float),
        list("abcdefgh") * 5,
        pd.Series(list("abcdefgh") * 5, dtype="string"),
        pd.Categorical(GROUP / 4, np.arange(20) / 4),
        pd.Series(pd.to_datetime(GROUP, unit="D")),
        pd.MultiIndex.from_arrays([GROUP % 2, GROUP // 2]),
    ],
    ids=["int", "float", "list", "string", "categorical", "date", "pair"],
)
def test_group_labels_are_a_kernel(y, labels):
    expected = fit_variance_components(y, X, KERNELS[:1]).variances
    for kernels in [labels], {"group": labels}, labels:
        assert_allclose(fit_variance_components(y, X, kernels).variances, expected)


@pytest.mark.parametrize(
    "labels",
    [
        ["a", None, *GROUP[2:]],
        ["a", np.nan, *"bc" * 19],
        np.ma.masked_equal(GROUP, 1),
        pd.Series(GROUP, dtype="Int64").mask(GROUP == 1),
        pd.Series(GROUP, dtype="category").mask(GROUP == 1),
        np.where(GROUP == 1, np.datetime64("NaT", "D"), GROUP.astype("M8[D]")),
    ],
    ids=["None", "nan", "masked", "NA", "categorical", "NaT"],
)
def test_missing_group_labels_are_refused(y, labels):
    with pytest.raises(ValueError, match=r"kernels\[0\]\[1\] is .*missing group label"):
        fit_variance_components(y, X, [labels])


def test_the_names_of_a_patsy_matrix_are_kept(y):
    matrix = X.view(type("DesignMatrix", (np.ndarray,), {}))
    matrix.design_info = SimpleNamespace(column_names=["Intercept", "time"])
    assert "\ntime " in str(fit_variance_components(y, matrix, [GROUP]))


def test_no_length_given_to_blas_grows_with_n(y, monkeypatch):
    expected, daxpy = fit_variance_components(y, X, KERNELS).variances, scipy.linalg.blas.daxpy
    monkeypatch.setattr(_arrays, "_SLAB_ENTRIES", 700)
    monkeypatch.setattr(scipy.linalg.blas, "daxpy", lambda x, y, a: daxpy(x[:700], y[:700], a=a))
    assert_allclose(fit_variance_components(y, X, KERNELS).variances, expected)


@pytest.mark.parametrize("n", [149, 150, 100_000])
def test_a_meta_analysis_of_any_size(n, rng):
    y = rng.standard_normal(n)
    fit = fit_variance_components(y, np.ones(n), [], known=0.5)
    assert_allclose(fit.variances, y.var(ddof=1) - 0.5)
    assert_allclose(fit.distribution.leave_one_out(y)[0], (y.sum() - y) / (n - 1), atol=1e-12)


def test_summaries(y):
    fit = fit_variance_components(y, X, {"a<b": KERNELS[0]})
    for text in str(fit), fit._repr_html_():
        assert f"{fit.log_likelihood:.4f}" in text
        for value in *fit.variances, *fit.standard_errors, *fit.coefficients:
            assert f"{value:.6g}" in text
    assert "a<b" in str(fit)
    assert "a&lt;b" in fit._repr_html_()


def test_progress_bar(y, capsys):
    fit_variance_components(y, X, KERNELS)
    assert capsys.readouterr() == ("", "")
    fit_variance_components(y, X, KERNELS, progress=True)
    assert "log-likelihood" in capsys.readouterr().err


@pytest.mark.parametrize("count", [1, 2])
def test_inputs_are_unchanged_and_may_be_of_any_kind(y, count):
    y, kernels = (
        np.round(10 * y),
        [np.asfortranarray(np.round(10 * K), float) for K in KERNELS[:count]],
    )
    before = y.copy(), [K.copy() for K in kernels]
    expected = fit_variance_components(y, ONES, kernels).variances
    np.testing.assert_equal((y, kernels), before)
    for convert in np.ndarray.tolist, np.int64, np.float32:
        fit = fit_variance_components(convert(y), convert(ONES), convert(np.array(kernels)))
        assert_allclose(fit.variances, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.where(T > 0, T, np.nan)}, r"y\[0\] is nan"),
        ({"y": T[1:]}, r"X has shape \(40, 2\) but y has shape \(39,\)"),
        ({"y": X}, "one response"),
        ({"y": 3 + 2 * T}, "No variation"),
        ({"y": T**2 * 1e200}, "Rescale"),
        ({"X": np.eye(N)}, "rank 40 with n = 40"),
        ({"kernels": [np.eye(3)]}, r"kernels\[0\] has shape"),
        ({"kernels": [GROUP[1:]]}, "39 group labels"),
        ({"y": pd.Series(T**2), "kernels": [pd.Series(GROUP)[::-1]]}, "pandas labels"),
        ({"kernels": [T]}, "fraction.*np.diag"),
        ({"kernels": {"k": np.tri(N)}}, r"kernels\['k'\] is not symmetric"),
        ({"kernels": [np.eye(N) * np.nan]}, "is nan"),
        ({"kernels": [np.eye(N) * 1j]}, "must be real"),
        ({"kernels": [scipy.sparse.eye_array(N)]}, "fit_covariance"),
        ({"kernels": [], "noise": False}, "no variance to estimate"),
        ({"kernels": KERNELS[:1], "noise": False}, "pass noise=True"),
        ({"noise": 0.5}, "True or False"),
        ({"known": -ONES}, "cannot be negative"),
        ({"tol": 0}, "tol is 0"),
        ({"max_iter": 1.5}, "max_iter"),
    ],
)
def test_bad_arguments(y, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_variance_components(**{"y": y, "X": X, "kernels": KERNELS, **change})
