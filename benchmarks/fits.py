"""Time the REML fits beside their peers. Run: python benchmarks/fits.py"""

import sys

import numpy as np
import scipy.linalg
import sklearn
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from detkit_cy.estimator import KrigingRegressor
from detkit_cy.gp import fit_variance_components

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
    return report(f"One kernel and noise, n = {n}", times, 1.7)


def kriging(n=1500):
    """Both estimators, from the same Matérn-plus-noise kernel, on a noisy surface."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (n, 2))
    y = np.sin(points[:, 0]) * np.cos(points[:, 1]) + 0.2 * rng.standard_normal(n)
    kernel = ConstantKernel() * Matern(nu=1.5) + WhiteKernel()
    ours, theirs = KrigingRegressor(kernel), GaussianProcessRegressor(kernel)

    models = {type(model).__name__: model for model in (ours, theirs)}
    times = compare({name: lambda m=m: m.fit(points, y) for name, m in models.items()}, rounds=2)
    assert ours.converged_
    for name, model in models.items():
        print(f"{name} found {model.kernel_}")
    return report(f"Matérn and noise, n = {n}", times, 2)


def report(label, times, target):
    print(f"{label}:", ", ".join(f"{name} {seconds:.3f} s" for name, seconds in times.items()))
    ours, theirs = times.values()
    return verdict("  speed-up", theirs / ours, target)


if __name__ == "__main__":
    print(f"{environment()}, scikit-learn {sklearn.__version__}")
    sys.exit(not all([kinship(), kriging()]))
