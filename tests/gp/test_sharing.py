"""Distributions and fits in pickles, and in several threads at once."""

import pickle
import pickletools
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

from detkit_cy import Design
from detkit_cy.estimator import KrigingRegressor
from detkit_cy.gp import (
    IdentifiabilityWarning,
    PrecisionSeries,
    RestrictedNormal,
    fit_covariance,
    fit_variance_components,
)

from support.reml import distances, naive_precision
from support.structures import MAKERS

N = 30
T = np.linspace(0, 1, N)
K, X = np.exp(-distances(T) / 0.3), np.vander(T, 3)
Y = np.sin(12 * T) + 0.5 * np.random.default_rng(0).standard_normal(N)
FITS = {
    "components": lambda y, X: fit_variance_components(y, X, {"smooth": K}),
    "covariance": lambda y, X: fit_covariance(y, X, lambda t: K + t[0] ** 2 * np.eye(N), [1]),
}


def dense(rng, n, dtype, size):
    return K, K


def copied(value):
    return pickle.loads(pickle.dumps(value))


def answers(normal, y):
    return np.hstack(
        [
            normal.logpdf(y),
            normal.coefficients(y)[0],
            *normal.leave_one_out(y),
            *normal.predict(y, K[:3] / 10, 100, X[:3]),
            normal.conditional(y, [4, 5])[0],
            normal.rvs(random_state=0),
        ]
    )


@pytest.mark.parametrize("make", [dense, *MAKERS])
def test_a_distribution_survives(make, rng):
    normal = RestrictedNormal(make(rng, N, float, 1.0)[0], X)
    expected = answers(normal, Y)
    assert_allclose(answers(copied(normal), Y), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_survives_with_its_labels(kind):
    frame = pd.DataFrame(np.column_stack([X, T]), 100 + np.arange(N), list("abcd"))
    with pytest.warns(IdentifiabilityWarning):
        fit = FITS[kind](Y, frame)
    copy = copied(fit)
    assert str(copy) == str(fit)
    for name in {field.name for field in fields(fit)} - {"distribution"}:
        assert_equal(getattr(copy, name), getattr(fit, name))
    assert_allclose(copy.distribution.log_likelihood(Y), fit.log_likelihood)
    with pytest.raises(ValueError, match="labels"):
        copy.distribution.solve(pd.Series(Y))


def everything():
    return {
        "normal": RestrictedNormal(K, X),
        "series": PrecisionSeries(K, X, 0.1, 1),
        "estimator": KrigingRegressor().fit(T[:, None], Y),
        **{kind: fit(Y, X) for kind, fit in FITS.items()},
    }


def test_pickles_hold_no_private_classes_or_attributes():
    words = {
        word
        for _, word, _ in pickletools.genops(pickle.dumps(everything()))
        if isinstance(word, str)
    }
    assert {word for word in words if word.startswith("_")} <= {"_frombuffer", "_reconstruct"}
    modules = {"gp", "estimator"}
    assert {word.removeprefix("detkit_cy.") for word in words if "detkit_cy" in word} == modules


def test_pickles_of_the_first_format_still_open():
    """The file is from release 0.1.0, on NumPy 1.26. Never write it anew."""
    old = pickle.loads(Path(__file__).with_name("format1.pickle").read_bytes())
    assert_allclose(old["design"], X)
    assert_allclose(old["toeplitz"].toarray(), K)
    assert_allclose(old["low rank"].toarray(), np.diag(1 + T) + X @ X.T)
    assert_allclose(old["normal"].precision(), naive_precision(K, X), atol=1e-10)
    assert_allclose(old["series"].toarray(), naive_precision(K / 10 + np.eye(N), X), atol=1e-10)
    signal, noise = old["components"].variances
    covs = {"components": signal * K + noise * np.eye(N)}
    covs["covariance"] = K + old["covariance"].theta ** 2 * np.eye(N)
    for kind, cov in covs.items():
        assert_allclose(old[kind].distribution.precision(), naive_precision(cov, X), atol=1e-10)
        assert "Converged" in str(old[kind])


def test_pickles_of_a_later_format_are_refused():
    for value in everything().values():
        with pytest.raises(ValueError, match="later release"):
            value.__setstate__({**value.__getstate__(), "version": 99})


def assert_same_in_threads(function, fresh, count):
    """Threads share a `fresh()` object, so they also race to fill its caches."""
    responses = Y + np.random.default_rng(1).standard_normal((count, N)) / 10
    alone, shared, interval = fresh(), fresh(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda y: function(shared, y), responses))
    finally:
        sys.setswitchinterval(interval)
    assert_allclose(results, [function(alone, y) for y in responses], rtol=1e-10)


@pytest.mark.parametrize("make", [dense, *MAKERS])
def test_threads_share_a_distribution(make, rng):
    normal = RestrictedNormal(make(rng, N, float, 1.0)[0], X)
    assert_same_in_threads(answers, lambda: copied(normal), 100 if make is dense else 8)


@pytest.mark.parametrize("kind", FITS)
def test_threads_fit_with_one_design(kind):
    assert_same_in_threads(lambda X, y: FITS[kind](y, X).coefficients, lambda: Design(X), 8)
