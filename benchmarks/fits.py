"""Time a fit beside its peer, and the cost of the global stage. Run: python benchmarks/fits.py"""

import sys

import numpy as np
import scipy.linalg

from detkit_cy.gp import fit_covariance, fit_variance_components

from timing import compare, environment, verdict


def kinship(n=2000, markers=3000):
    """A whole fit of σ²K + ς²I, against the eigendecomposition that other packages start with."""
    rng = np.random.default_rng(0)
    G = rng.binomial(2, 0.3, (n, markers)).astype(float)
    G = (G - G.mean(axis=0)) / G.std(axis=0) / np.sqrt(markers)
    K = G @ G.T
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 4))])
    y = X.sum(axis=1) + G @ rng.standard_normal(markers) + rng.standard_normal(n)

    assert fit_variance_components(y, X, [K]).converged
    times = compare(
        {
            "fit_variance_components": lambda: fit_variance_components(y, X, [K]),
            "eigh": lambda: scipy.linalg.eigh(K, driver="evd"),
        },
        rounds=5,
    )
    report(f"One kernel and noise, n = {n}", times)
    return verdict("  speed-up", times["eigh"] / times["fit_variance_components"], 1.7)


def global_stage(n=400):
    """`fit_covariance` with its scan, and without, as a matrix of starts asks for."""
    t, start = np.linspace(0, 1, n), [1, 0.2, 1]
    y = np.sin(9 * t) + 0.3 * np.random.default_rng(0).standard_normal(n)
    distances, identity = abs(t - t[:, None]), np.eye(n)

    def fit(theta0):
        def cov(theta):
            return theta[0] * np.exp(-distances / theta[1]) + theta[2] * identity

        return fit_covariance(y, np.ones(n), cov, theta0, bounds=[(0, None)] * 3)

    times = compare(
        {"with the scan": lambda: fit(start), "without": lambda: fit([start])}, rounds=2
    )
    report(f"Variance, length and noise, n = {n}", times)


def report(label, times):
    print(f"{label}:", ", ".join(f"{name} {seconds:.3f} s" for name, seconds in times.items()))


if __name__ == "__main__":
    print(environment())
    met = kinship()
    global_stage()
    sys.exit(not met)
