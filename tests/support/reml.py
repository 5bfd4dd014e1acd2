"""The restricted likelihood from its definition, and data for fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize


def dataset(name):
    return pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / f"{name}.csv")


def same(labels):
    """The kernel of a random intercept."""
    labels = np.asarray(labels)
    return labels[:, None] == labels


def distances(t, s=None):
    return abs(t[:, None] - (t if s is None else s))


def complement(X):
    return scipy.linalg.null_space(X.T) if X.size else np.eye(len(X))


def naive_precision(cov, X):
    U = complement(X)
    return U @ np.linalg.solve(U.T @ cov @ U, U.T)


def naive_likelihood(X, y):
    """Return the function from Σ to the restricted log-likelihood, or -inf."""
    U = complement(X)
    z, constant = U.T @ y, U.shape[1] * np.log(2 * np.pi) + np.linalg.slogdet(X.T @ X)[1]

    def likelihood(cov):
        try:
            L = np.linalg.cholesky(U.T @ cov @ U)
        except np.linalg.LinAlgError:
            return -np.inf
        white = np.linalg.solve(L, z)
        return -(constant + 2 * np.log(L.diagonal()).sum() + white @ white) / 2

    return likelihood


def kriging(cov, X, y, cross, prior, X_new):
    """The mean and covariance from the bordered system, which needs no inverse of cov."""
    right = np.vstack([cross.T, X_new.T])
    weights = np.linalg.solve(np.block([[cov, X], [X.T, np.zeros((X.shape[1],) * 2)]]), right)
    return weights[: len(y)].T @ y, prior - weights.T @ right


def brute_force(X, y, cov, *starts):
    """Maximize the naive likelihood of cov(theta) by Nelder-Mead. Return (theta, maximum)."""
    likelihood = naive_likelihood(X, y)
    options = {"xatol": 1e-7, "fatol": 1e-11, "maxfev": 3000}
    results = [
        scipy.optimize.minimize(
            lambda theta: min(-likelihood(cov(theta)), 1e300),
            start,
            method="Nelder-Mead",
            options=options,
        )
        for start in starts
    ]
    best = min(results, key=lambda result: result.fun)
    return best.x, -best.fun
