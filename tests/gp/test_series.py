import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from detkit_cy.covariance import Toeplitz
from detkit_cy.gp import PrecisionSeries

from support.reml import complement, naive_precision


def problem(n):
    """K, X and the largest eigenvalue of PKP."""
    K, X = scipy.linalg.toeplitz(0.8 ** np.arange(n)), np.vander(np.linspace(0, 1, n), 2)
    return K, X, np.linalg.eigvalsh(complement(X).T @ K @ complement(X))[-1]


@pytest.mark.parametrize("order", [0, 1, 5])
def test_terms_and_a_bound_that_is_attained(order):
    K, X, top = problem(20)
    t, P = 0.6 / top, complement(X) @ complement(X).T
    series = PrecisionSeries(K, X, 3 * t, 3, order=order)
    terms = sum(np.linalg.matrix_power(-t * K @ P, i) for i in range(order + 1))
    assert_allclose(series.toarray(), P @ terms / 3, atol=1e-14)
    error = series.toarray() - naive_precision(3 * t * K + 3 * np.eye(20), X)
    assert_allclose([series.rate, series.error_bound], [0.6, np.linalg.norm(error, 2)])


@pytest.mark.parametrize("n", [20, 250])
@pytest.mark.parametrize("sign", [1, -1])
def test_tolerance_gives_the_lowest_order(n, sign, rng):
    K, X, top = problem(n)
    series = PrecisionSeries(Toeplitz(sign * K[0]), X, 0.5 / top, 1, rtol=1e-6)
    M, y = naive_precision(0.5 / top * sign * K + np.eye(n), X), rng.standard_normal(n)
    assert (
        0.49e-6 < np.linalg.norm(series.toarray() - M, 2) <= series.error_bound * (1 + 1e-8) < 1e-6
    )
    assert np.linalg.norm(series.solve(y) - M @ y) < 1e-6 * np.linalg.norm(y)


def test_convergence_is_decided_on_the_complement():
    K, X, top = problem(20)
    t = 0.98 / top
    assert t * np.linalg.eigvalsh(K)[-1] > 2
    M = naive_precision(t * K + np.eye(20), X)
    assert_allclose(PrecisionSeries(K, X, t, 1).toarray(), M, atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError, match=r"diverges.* 1\.02,"):
        PrecisionSeries(K, X, 1.02 / top, 1)


@pytest.mark.parametrize(
    ("variances", "options", "message"),
    [
        ((-1, 1), {}, "signal_variance is -1"),
        ((1, 0), {}, "noise_variance is 0"),
        ((1, 2), {"order": 1, "rtol": 0.1}, "one of them"),
        ((1, 2), {"order": -1}, "order"),
        ((1, 2), {"rtol": 0}, "rtol is 0"),
        ((1 - 1e-9, 1), {}, "terms"),
    ],
)
def test_bad_arguments(variances, options, message):
    with pytest.raises(ValueError, match=message):
        PrecisionSeries(np.eye(3), None, *variances, **options)
