"""A class with `shape` and `factor()` alone: what it serves, and how it is told what it lacks."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

from detkit_cy import Design, logdet, loggdet, logpdet
from detkit_cy.covariance import BlockDiagonal, Covariance, Factor, LowRankUpdate, Toeplitz
from detkit_cy.gp import PrecisionSeries, RestrictedNormal, fit_covariance, fit_variance_components

from support.structures import Bare, definite, normal

N = 24
T = np.arange(N)
X = np.column_stack([T**0, T])


class Derived(Bare, Covariance):
    pass


class Diagonal(Covariance, Factor):
    """Its own factor, with a shortcut for traces."""

    def __init__(self, d):
        self.d, self.shape, self.log_det = d[:, None], (len(d), len(d)), np.log(abs(d)).sum()

    def factor(self):
        return self

    def whiten(self, B):
        return B / np.sqrt(self.d)

    def solve(self, B):
        return B / self.d

    def trace(self, dA):
        return (dA.d / self.d).sum() if isinstance(dA, Diagonal) else None

    def __matmul__(self, B):
        return self.d * B


@pytest.mark.parametrize("kind", [Bare, Derived])
def test_the_least_serves_the_determinants_and_the_distribution(rng, kind):
    A, y = definite(rng, N, float, 1.0)[0], normal(rng, N)
    before = y.copy()
    assert logdet(kind(A)) == pytest.approx(logdet(A))
    assert loggdet(kind(A), 1j * X) == pytest.approx(loggdet(A, 1j * X))
    assert logpdet(kind(A), X) == pytest.approx(logpdet(A, X))
    ours, theirs = pickle.loads(pickle.dumps(RestrictedNormal(kind(A), X))), RestrictedNormal(A, X)
    for method, *arguments in [
        ("log_likelihood", y),
        ("precision",),
        ("leave_one_out", y),
        ("gradient", y, [A, Toeplitz(0.5**T)]),
        ("predict", y, A[:2] / 2, 5, X[:2]),
    ]:
        assert_allclose(*(getattr(each, method)(*arguments) for each in (ours, theirs)), atol=1e-10)
    assert np.array_equal(y, before)


@pytest.mark.parametrize("kind", [Bare, Derived, lambda A: BlockDiagonal([Bare(A)])])
def test_the_least_serves_a_fit(kind):
    def dense(theta):
        return theta[0] * theta[1] ** abs(T - T[:, None])

    y = np.linalg.cholesky(dense([2, 0.6])) @ normal(np.random.default_rng(1), N)
    ours, theirs = (
        fit_covariance(y, X, cov, [1, 0.1], bounds=[(0, None), (-1, 1)])
        for cov in (lambda theta: kind(dense(theta)), dense)
    )
    assert ours.converged
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-7)
    assert_allclose(ours.theta, theirs.theta, rtol=1e-4)


@pytest.mark.parametrize("kind", [Bare, Derived])
def test_what_it_cannot_serve_names_the_method(kind):
    A = kind(np.eye(N))
    for call, method in [
        (lambda: RestrictedNormal(A, X).rvs(), "draw"),
        (lambda: RestrictedNormal(A, X).marginal(T[:5]), "take"),
        (lambda: RestrictedNormal(np.eye(N), X).gradient(T**2, [A]), "__matmul__"),
        (lambda: PrecisionSeries(A, X, 0.1, 1), "__matmul__"),
    ]:
        with pytest.raises(TypeError, match=f"needs the method {method}"):
            call()


def test_a_trace_of_its_own_reaches_past_the_limit_on_solves():
    d, y = 1 + np.arange(20_000) % 3.0, np.cos(np.arange(20_000))
    gradient = RestrictedNormal(Diagonal(d), np.ones(len(d))).gradient(y, [Diagonal(d**0)])
    weights = (y - np.average(y, weights=1 / d)) / d
    trace = (1 / d).sum() - (1 / d**2).sum() / (1 / d).sum()
    assert_allclose(gradient, [((weights**2).sum() - trace) / 2], rtol=1e-10)


def test_its_own_restrict_and_a_subclass_of_ours_are_heard():
    class Walk(Bare):
        """Positive on X⊥ alone, so that only its restrict can work."""

        def restrict(self, design):
            return LowRankUpdate(T > 0, np.empty((N, 0))).restrict(design)

    class Doubled(Toeplitz):
        def factor(self):
            return Toeplitz(2 * self.column).factor()

    A = np.diag(1.0 * (T > 0))
    assert loggdet(Walk(A), X) == pytest.approx(loggdet(A, X))
    assert logdet(Doubled([1, 0])).value == pytest.approx(np.log(4))
    assert Derived(np.eye(N)).restrict(Design(X)).log_gdet == pytest.approx(Design(X).log_gram)


def broken(**changes):
    verbs = {"log_det": 0.0, "whiten": lambda B: B, "solve": lambda B: B, **changes}
    factor = SimpleNamespace(**{name: verb for name, verb in verbs.items() if verb is not None})
    return SimpleNamespace(shape=(3, 3), factor=lambda: factor)


@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (broken(whiten=None), TypeError, "has no whiten"),
        (broken(solve=None), TypeError, "has no solve"),
        (broken(log_det=None), TypeError, "has no log_det"),
        (broken(log_det=lambda: 0), TypeError, "log_det is a method"),
        (broken(log_det=np.nan), LinAlgError, "log_det is not finite"),
        (broken(solve=lambda B: B[:, 0]), TypeError, r"solve\(B\) has shape \(3,\)"),
        (broken(solve=lambda B: None), TypeError, r"solve\(B\) is None"),
        (broken(whiten=lambda B: B[:2]), TypeError, r"whiten\(B\) has shape"),
        (broken(whiten=lambda B: 1j * B), TypeError, "dtype=complex"),
        (broken(whiten=lambda B: B / 2, solve=lambda B: B / 2), LinAlgError, "disagree"),
        (broken(solve=lambda B: B * np.ones(7)), ValueError, "could not be broadcast"),
        (SimpleNamespace(factor=broken().factor), TypeError, "attribute shape"),
        (SimpleNamespace(shape=(3, 3)), TypeError, r"method factor\(\)"),
        (SimpleNamespace(shape=(3, 4), factor=broken().factor), ValueError, "square"),
    ],
)
def test_a_mistake_in_it_is_named(A, error, message):
    with pytest.raises(error, match=message):
        logdet(A)


@pytest.mark.parametrize("name", ["shape", "dtype", "log_det"])
def test_a_bug_in_a_property_is_not_reported_as_its_absence(name):
    given = Diagonal(np.ones(3))
    given.__class__ = type("Faulty", (Diagonal,), {name: property(lambda self: self.typo)})
    with pytest.raises(AttributeError, match="typo"):
        logdet(given)


@pytest.mark.parametrize("kernel", [Diagonal(np.ones(N)), Toeplitz(0.5**T)])
def test_the_dense_fit_says_that_it_takes_no_structure(kernel):
    with pytest.raises(TypeError, match=r"kernels\[0\] is a .*this fit is dense"):
        fit_variance_components(np.sin(T), None, [kernel])
