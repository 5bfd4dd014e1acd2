"""Hard problems of any order and seed, and the measure of a method's accuracy on them."""

import math
import statistics
import warnings
from functools import cache

import numpy as np
from scipy.linalg import blas, cholesky, lu, solve_triangular

from .problems import gaussian, problem, trend

# A rounding error is often a tenth of its usual size by luck. With three seeds, some route has that
# luck twice on one of the problems more often than not, and its median is then no yardstick.
SEEDS = range(9)
_SLICES = 6


def _kernel_problems(rng, n):
    t = (np.arange(n) + rng.uniform(0, 0.8, n)) / n
    distance = abs(t[:, None] - t)
    smooth = np.exp(-((distance / 0.2) ** 2) / 2) + 1e-8 * np.eye(n)
    random = gaussian(rng, (n, 3 * n // 10))
    return {
        "Degree-11 trend": (np.exp(-distance / 0.3), trend(t, 11)),
        "Smooth kernel, constant trend": (smooth, trend(t, 0)),
        "Smooth kernel, degree-8 trend": (smooth, trend(t, 8)),
        "Smooth kernel, random X": (smooth, random),
        "The same with 1e-6 I, random X": (smooth + 1e-6 * np.eye(n), random),
        "Smooth kernel, negative along X": (smooth - 0.01 * random @ random.T, random),
        "Smooth kernel, not symmetric": (smooth * np.linspace(1, 1.5, n), random),
        "Smooth kernel, not symmetric, linear trend": (smooth * (1 + t / 2), trend(t, 1)),
        "Cubic spline, linear trend": (distance**3, trend(t, 1)),
        "Cubic spline, 4 random columns": (distance**3, random[:, :4]),
        "Cubic spline, random X": (distance**3, random),
        "A nearly singular along X": (np.eye(n) - (1 - 1e-13) / n, trend(t, 2)),
    }


def _graded_problems(rng, n):
    A, X = problem(rng, n, n // 3)
    general = problem(rng, n, 0, "general")[0]
    d = rng.permutation(np.logspace(-8, 8, n))[:, None]
    return {
        "Diagonal from 1e-16 to 1e16": (d * A * d.T, X),
        "Graded A, degree-6 trend": (d * A * d.T, trend(np.linspace(0, 1, n), 6)),
        "General A, rows and columns graded apart": (d * general * d[::-1].T ** 2, X[:, :20]),
    }


@cache
def seeded_problems(n, seed):
    """{name: (A, X)}. The smooth kernel is a squared exponential plus 1e-8 I."""
    rng = np.random.default_rng([n, seed])
    return _kernel_problems(rng, n) | _graded_problems(rng, n)


def _slices(A, axis):
    """Cut A into terms so short, beside the largest entry along `axis`, that products are exact."""
    bits, top = (52 - len(A).bit_length()) // 2, np.frexp(abs(A).max(axis, keepdims=True))[1]
    for k in range(1, _SLICES + 1):
        term = np.ldexp(np.round(np.ldexp(A, k * bits - top)), top - k * bits)
        A = A - term
        yield term


def _residual(A, L, U):
    """A - L U, from exact products that are summed with their rounding errors."""
    lost, left, right = np.zeros_like(A), list(_slices(L, 1)), list(_slices(U, 0))
    for i, j in sorted(np.ndindex(_SLICES, _SLICES), key=sum):
        if i + j < _SLICES:
            product = left[i] @ right[j]
            rounded = A - product
            shift = rounded - A
            A, lost = rounded, lost + ((A - (rounded - shift)) - (product + shift))
    return A + lost


def reference(A, X):
    """log |gdet| for a real A, which is log |det| of B = [[A, X], [Xᵀ, 0]].

    For the rounded factors of P B = L U + R, that is log |det U| + log |det(I + U⁻¹L⁻¹R)|. With
    R to over 30 digits the error is about the square of an ordinary LU's, and at order 300 this is
    far faster than `precise_loggdet`.
    """
    B, logs = np.block([[A, X], [X.T, np.zeros((X.shape[1],) * 2)]]), []
    for axis in (0, 1) * 6:
        exponents = np.frexp(abs(B).max(axis, keepdims=True))[1] // 2
        B = np.ldexp(B, -exponents)
        logs.append(exponents.sum() * np.log(2))
    rows, L, U = lu(B, p_indices=True)
    R = _residual(B[np.argsort(rows)], L, U)
    correction = np.eye(len(B)) + solve_triangular(U, solve_triangular(L, R, lower=True))
    return math.fsum([*logs, *np.log(abs(U.diagonal())), np.linalg.slogdet(correction)[1]])


def scipy_ld1(A, X):
    """LD1 as an expert writes it with SciPy: the baseline."""
    L = cholesky(A, lower=True, check_finite=False)
    Y = solve_triangular(L, X, lower=True, check_finite=False)
    W = cholesky(blas.dsyrk(1.0, Y, trans=1, lower=1), lower=True, check_finite=False)
    return 2 * (np.log(L.diagonal()).sum() + np.log(W.diagonal()).sum())


def median_error(function, cases):
    """Over (A, X, exact log gdet). A refusal or a NaN counts as an infinite error."""
    errors = []
    for A, X, exact in cases:
        try:
            with warnings.catch_warnings(action="ignore"):
                errors.append(abs(function(A.copy(), X.copy()) - exact))
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            errors.append(np.inf)
    return statistics.median(np.nan_to_num(errors, nan=np.inf, posinf=np.inf))


def allowed_error(others):
    """What `auto` promises, given the median errors of `legacy`, `comp` and SciPy's route."""
    return max(1e-9, 10 * min(others))
