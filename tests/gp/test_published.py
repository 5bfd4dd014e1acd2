"""REML fits that lme4 and nlme publish, to their printed digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from detkit_cy.gp import fit_covariance, fit_variance_components

from support.reml import dataset, same


def assert_prints(values, printed):
    for value, text in zip(np.atleast_1d(values), printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


def by_components(y, X, kernels):
    fit = fit_variance_components(y, X, kernels)
    return fit, fit.variances


def by_covariance(y, X, kernels):
    terms = np.array([*kernels, np.eye(len(y))])
    start, bounds = np.ones(len(terms)), [(0, None)] * len(terms)
    fit = fit_covariance(y, X, lambda theta: np.tensordot(theta, terms, 1), start, bounds=bounds)
    return fit, fit.theta


both_fits = pytest.mark.parametrize("route", [by_components, by_covariance])


@both_fits
def test_dyestuff(route):
    data = dataset("dyestuff")
    fit, variances = route(data.Yield, np.ones(30), [same(data.Batch)])
    assert_prints(-2 * fit.log_likelihood, "319.654276842")
    assert_prints(variances, "1764.05 2451.25")
    assert_prints(fit.coefficients, "1527.5")


@both_fits
def test_dyestuff2_is_on_the_boundary(route):
    data = dataset("dyestuff2")
    fit, (batch, noise) = route(data.Yield, np.ones(30), [same(data.Batch)])
    assert fit.converged
    assert batch == 0
    assert np.isnan(fit.standard_errors).tolist() == [True, False]
    assert_prints([-2 * fit.log_likelihood, noise**0.5, *fit.coefficients], "161.8283 3.716 5.6656")
    assert_allclose(fit.coefficients, data.Yield.mean(), rtol=1e-14)


@both_fits
def test_rail(route):
    data = dataset("rail")
    fit, variances = route(data.travel, np.ones(18), [same(data.Rail)])
    assert_prints([fit.log_likelihood, *variances**0.5], "-61.089 24.805 4.0208")
    assert_prints([*fit.coefficients, *fit.coefficient_errors], "66.5 10.171")


def sleepstudy():
    data = dataset("sleepstudy")
    return data.Reaction, np.column_stack([np.ones(180), data.Days]), same(data.Subject)


@both_fits
def test_sleepstudy_with_independent_effects(route):
    y, X, subject = sleepstudy()
    fit, variances = route(y, X, [subject, subject * np.outer(X[:, 1], X[:, 1])])
    assert_prints([-2 * fit.log_likelihood, *variances**0.5], "1743.669 25.051 5.988 25.565")


def test_sleepstudy_with_correlated_effects():
    y, X, subject = sleepstudy()

    def cov(theta):
        Z = X @ [[theta[0], 0], theta[1:3]]
        return subject * (Z @ Z.T) + theta[3] ** 2 * np.eye(180)

    fit = fit_covariance(y, X, cov, [1, 0, 1, 1])
    assert_prints([-2 * fit.log_likelihood, *fit.coefficients], "1743.62827 251.405 10.467")
