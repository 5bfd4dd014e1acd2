"""Small problems for both frameworks of automatic differentiation."""

import numpy as np

from detkit_cy import LogDet, logdet, loggdet, logpdet
from detkit_cy.gp import RestrictedNormal

from .structures import normal

NUMPY = {
    "logdet": logdet,
    "loggdet": loggdet,
    "logpdet": logpdet,
    "log_likelihood": lambda cov, X, y: RestrictedNormal(cov, X).log_likelihood(y),
}
DETERMINANTS = list(NUMPY)[:3]


def arguments(rng, name, dtype=float, stack=()):
    """A general A for a determinant. The covariance is positive on the complement of X alone."""
    A, X = normal(rng, (*stack, 5, 5), dtype), normal(rng, (5, 2), dtype)
    if name != "log_likelihood":
        return (A + 3 * np.eye(5, dtype=dtype)[::-1], X)[: 1 if name == "logdet" else 2]
    cov = A @ A.swapaxes(-1, -2) + 2 * np.eye(5, dtype=dtype) - 9 * X @ X.T
    return cov, X, normal(rng, (5, 3), dtype)


def symmetric(function):
    """Let a check by differences move one entry of the covariance."""
    return lambda cov, *others: function((cov + cov.swapaxes(-1, -2)) / 2, *others)


def scalar(module, name):
    """The function `name` of a module as a real number that depends on all its results."""
    function = getattr(module, name)
    if name == "log_likelihood":
        return lambda *given: (symmetric(function)(*given) ** 2).sum() / 100
    return lambda *given: ((result := function(*given)).value + result.sign.real).sum()


def along(function, given, directions):
    """The function of two numbers that moves all the arguments in two directions."""
    pairs = list(zip(given, directions, strict=True))
    return lambda t: function(*(a + t[0] * d[0] + t[1] * d[1] for a, d in pairs))


class Textbook:
    """The functions through the bordered matrix, in a framework's own operations."""

    def __init__(self, xp):
        self.xp = xp

    def bordered(self, A, X):
        xp, corner = self.xp, 0 * X.T @ X
        return xp.vstack([xp.hstack([A, X]), xp.hstack([X.T.conj(), corner])])

    def loggdet(self, A, X):
        det = (-1) ** X.shape[1] * self.xp.linalg.det(self.bordered(A, X))
        return LogDet(self.xp.log(abs(det)), det / abs(det))

    def logpdet(self, A, X):
        value, sign = self.loggdet(A, X)
        return LogDet(self.xp.log(abs(self.xp.linalg.det(X.T.conj() @ X))) - value, sign.conj())

    def log_likelihood(self, cov, X, y):
        (n, p), inverse = X.shape, self.xp.linalg.inv(self.bordered(cov, X))
        form = (y * (inverse[:n, :n] @ y)).sum(0)
        return -((n - p) * float(np.log(2 * np.pi)) + self.loggdet(cov, X).value + form) / 2
