"""The highest restricted likelihood of a model, by grids and many starts in plain SciPy."""

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize
from scipy.linalg import lapack

RATIOS = 10 ** np.linspace(-12, 10, 441)
CROSS = scipy.ndimage.generate_binary_structure(2, 1)


def likelihood(cov, X, y):
    """Return the restricted log-likelihood, or -inf."""
    L, failed = lapack.dpotrf(cov.T, lower=True, clean=False)
    if failed or not np.isfinite(L[-1, -1]):
        return -np.inf
    white = lapack.dtrtrs(L, np.column_stack([X, y]), lower=True)[0]
    R = abs(lapack.dgeqrf(white)[0].diagonal())
    log_dets = 2 * np.log(L.diagonal()).sum() + 2 * np.log(R[:-1]).sum()
    return -((len(y) - X.shape[1]) * np.log(2 * np.pi) + log_dets + R[-1] ** 2) / 2


def on_a_grid(function, grid, tolerance=1e-4):
    """Return the highest value of `function`, after refining the three best peaks on the grid."""
    values = np.array([function(x) for x in grid])
    padded = np.pad(values, 1, constant_values=-np.inf)
    (tops,) = np.nonzero((values > padded[:-2]) & (values >= padded[2:]))
    best = values.max()
    for i in tops[np.argsort(-values[tops])[:3]]:
        bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        result = scipy.optimize.minimize_scalar(
            lambda x: -function(x), bounds=bounds, options={"xatol": tolerance}
        )
        best = max(best, -result.fun)
    return best


def over_two_variances(K, X, y, signal=(0, np.inf), noise=(0, np.inf)):
    """Return the maximum over σ²K + ς²I, with each variance within its bounds."""
    Q, R = np.linalg.qr(X)
    p, freedom = X.shape[1], len(y) - X.shape[1]
    projected = K - Q @ (Q.T @ K)
    projected -= (projected @ Q) @ Q.T + Q @ Q.T  # the span of X gets the eigenvalue -1
    values, vectors = scipy.linalg.eigh(projected, driver="evd")
    values, squares = np.maximum(values[p:], 0), (y @ vectors[:, p:]) ** 2
    constant = freedom * np.log(2 * np.pi) + 2 * np.log(abs(R.diagonal())).sum()

    def profile(ratios):
        spectrum = ratios[:, None] * values + 1
        total = (squares / spectrum).sum(axis=1)
        low, high = (
            np.maximum(noise[0], signal[0] / ratios),
            np.minimum(noise[1], signal[1] / ratios),
        )
        scale = np.clip(total / freedom, low, high)
        deviance = np.log(spectrum).sum(axis=1) + freedom * np.log(scale) + total / scale
        return np.where(low <= high, -(constant + deviance) / 2, -np.inf)

    return profile(RATIOS[profile(RATIOS).argmax()] * 10 ** np.linspace(-0.05, 0.05, 41)).max()


def from_many_starts(function, box, bounds, known=(), optimizations=5):
    """Return the best end of L-BFGS-B from `known` points, and the best and the first in `box`."""
    box, rng = np.array(box, float), np.random.default_rng(0)
    sample = rng.uniform(*box.T, (60 * len(box), len(box)))
    order = np.argsort([-function(x) for x in sample])
    return max(
        -scipy.optimize.minimize(
            lambda x: min(-function(x), 1e10), x, method="L-BFGS-B", bounds=bounds
        ).fun
        for x in [*known, *sample[order[:optimizations]], *sample[:optimizations]]
    )


def over_lengths(shape, D, X, y, lengths, **bounds):
    """Return the maximum over σ² shape(D / length) + ς²I."""
    grid = np.arange(*np.log(lengths), 0.4)
    return on_a_grid(
        lambda t: over_two_variances(shape(D / np.exp(t)), X, y, **bounds),
        np.append(grid, np.log(lengths[1])),
        3e-3,
    )


def over_a_plane(function, first, second, bounds):
    """Return the best end of Nelder and Mead's method from the three best peaks of a grid."""
    values = np.array([[function(a, b) for b in second] for a in first])
    tops = np.argwhere(values == scipy.ndimage.maximum_filter(values, footprint=CROSS))
    best = values.max()
    for i, j in sorted(tops, key=lambda top: -values[tuple(top)])[:3]:
        start = np.array([first[i], second[j]])
        simplex = start + np.vstack([np.zeros(2), np.diag([0.3, 1])])
        options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 1e-3}
        result = scipy.optimize.minimize(
            lambda x: min(-function(*x), 1e10),
            start,
            (),
            "Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        best = max(best, -result.fun)
    return best
