"""Structured covariances: their targets, and their growth at ten times the usual size.

python benchmarks/structured.py [targets] [accuracy] [peers] [growth]
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import scipy.linalg
import scipy.sparse

from detkit_cy import loggdet
from detkit_cy.covariance import BlockDiagonal, Kronecker, LowRankUpdate, Toeplitz
from detkit_cy.datasets import covariance_matrix, design_matrix
from detkit_cy.gp import RestrictedNormal

from timing import compare, environment, peak_memory, verdict

P = 4


def toeplitz(n):
    """Long memory, so that no part of the column can be skipped."""
    return Toeplitz(1 / (1 + np.arange(n) / 10))


def low_rank(n, noise=1.0):
    rng = np.random.default_rng(0)
    return LowRankUpdate(noise * rng.uniform(1, 2, n), rng.standard_normal((n, 20)))


def stiff_low_rank(n):
    return low_rank(n, noise=1e-24)


def sparse(n):
    """Neighbours on a square grid."""
    side = round(n**0.5)
    line = scipy.sparse.diags([1.0, 2.5, 1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.kronsum(line, line, "csc")


def blocks(n):
    """Groups of ten, each with its own autoregression."""
    lags = abs(np.arange(10) - np.arange(10)[:, None])
    return BlockDiagonal(np.linspace(0.1, 0.9, n // 10)[:, None, None] ** lags)


def kronecker(n):
    t = np.linspace(0, 10, round(n**0.5))
    axis = np.exp(-((t - t[:, None]) ** 2))
    return Kronecker(axis, axis, 0.01)


def tiled(n):
    import dask.array as da

    def kernel(s, t):
        return 1 / (1 + abs(s[:, None] - t) / 10)

    t = da.arange(float(n), chunks=min(n, 1000))
    return da.blockwise(kernel, "ij", t, "i", t, "j", dtype=float, align_arrays=False)


def _likelihood(make, n):
    RestrictedNormal(make(100), np.ones(100))  # the imports
    before = peak_memory()
    A = make(n)
    X = design_matrix(A.shape[0], P)
    y = np.random.default_rng(1).standard_normal(len(X))
    times = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        RestrictedNormal(A, X).log_likelihood(y)
        times.append(time.perf_counter() - start)
    return min(times), peak_memory() / 1e6, (peak_memory() - before) / 1e6


def likelihood(make, n):
    """Return the seconds for one likelihood, and a fresh process's peak and added megabytes."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_likelihood, make, n).result()


def targets():
    n = 8192
    dense, X = covariance_matrix(n, ecg_end=300), design_matrix(n, P)
    A, lags = Toeplitz(dense[0]), np.arange(n)
    # This column passes through the subnormal numbers, and its last entry rules out a band.
    tail = Toeplitz(0.9**lags + 1e-3 * (lags == n - 1))
    times = compare(
        {
            "dense": lambda: loggdet(dense, X),
            "ECG": lambda: loggdet(A, X),
            "tail": lambda: loggdet(tail, X),
        },
        rounds=2,
    )
    print(", ".join(f"{name} {1e3 * seconds:.0f} ms" for name, seconds in times.items()))
    met = [
        verdict("Toeplitz, n = 8192, speed over dense", times["dense"] / times["ECG"], 20),
        verdict("  time with a subnormal tail", times["tail"] / times["ECG"], 1.2, at_most=True),
    ]
    for label, make, n, limit in [
        ("Toeplitz, n = 50,000", toeplitz, 50_000, 300),
        ("LowRankUpdate, n = 10⁶", low_rank, 10**6, 1000),
        ("  with a diagonal of 1e-24", stiff_low_rank, 10**6, 1000),
        ("Kronecker, two factors of order 1000", kronecker, 10**6, 1000),
    ]:
        met.append(verdict(f"{label}, peak MB", likelihood(make, n)[1], limit, at_most=True))
    return all(met)


def extended_loggdet(column, X):
    """By Durbin's recursion and Gaussian elimination, in long double (64 bits on x86)."""
    column, X = column.astype(np.longdouble), X.astype(np.longdouble)
    predictor, variance, value = np.ones(1, np.longdouble), column[0], 0
    gram = np.zeros((X.shape[1],) * 2, np.longdouble)
    for k in range(len(column)):
        if k:
            rho = predictor @ column[k:0:-1] / variance
            predictor = np.append(predictor, 0)
            predictor, variance = predictor - rho * predictor[::-1], variance * (1 - rho * rho)
        innovation = predictor @ X[k::-1]
        gram += np.outer(innovation, innovation) / variance
        value += np.log(variance)
    while len(gram):
        value += np.log(gram[0, 0])
        gram = gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:]) / gram[0, 0]
    return value


def accuracy():
    if np.finfo(np.longdouble).eps > 1e-18:
        print("Skipped the ECG's accuracy: its reference needs a long double wider than double.")
        return True
    met = []
    for n, seconds in [(512, 30), (2701, 30), (8192, 300)]:
        dense, X = covariance_matrix(n, ecg_end=seconds), design_matrix(n, P)
        exact = extended_loggdet(dense[0], X)
        ours, theirs = (
            float(abs(loggdet(A, X).value / exact - 1)) for A in (Toeplitz(dense[0]), dense)
        )
        label = f"ECG, n = {n}, relative error (dense: {theirs:.1e})"
        met.append(verdict(label, ours, 1e-10, at_most=True))
    return all(met)


def peers():
    """gdet from the shortest SciPy calls, without any checks."""

    def levinson(A, X):  # only XᵀA⁻¹X: SciPy has no Toeplitz determinant
        return np.linalg.slogdet(X.T @ scipy.linalg.solve_toeplitz(A.column, X, False))[1]

    def woodbury(A, X):
        C = np.hstack([A.U, X]) / np.sqrt(A.diagonal)[:, None]
        gram = C.T @ C + np.diag(np.arange(C.shape[1]) < A.U.shape[1])
        return np.log(A.diagonal).sum() + np.linalg.slogdet(gram)[1]

    for make, n, peer in [
        (toeplitz, 8192, levinson),
        (low_rank, 10**6, woodbury),
    ]:
        A, X = make(n), design_matrix(n, P)
        ours, theirs = compare({f: partial(f, A, X) for f in (loggdet, peer)}, rounds=2).values()
        print(f"{make.__name__}, n = {n:,}: {1e3 * ours:.0f} ms, SciPy {1e3 * theirs:.0f} ms")
    return True


def growth():
    import plots  # here, so that matplotlib stays out of the processes whose memory is measured

    print("structure: n, seconds and added MB at each size; the ratios over the last factor of 10")
    curves = {}
    for label, make, largest in [
        ("Toeplitz", toeplitz, 50_000),
        ("LowRankUpdate, r = 20", low_rank, 10**6),
        ("BlockDiagonal, blocks of 10", blocks, 10**6),
        ("Kronecker, square grid", kronecker, 10**6),
        ("Sparse, square grid", sparse, 250_000),
        ("Dask, no cluster", tiled, 10_000),
    ]:
        sizes = [largest // 10, round(largest / 10**0.5, -1), largest]
        times, _, memory = zip(*(likelihood(make, int(n)) for n in sizes), strict=True)
        cells = (
            f"{n:,.0f}: {t:.3g} s, {m:.0f} MB" for n, t, m in zip(sizes, times, memory, strict=True)
        )
        ratios = f"{times[2] / times[0]:.0f} and {memory[2] / memory[0]:.0f} times"
        print(f"{label}: {'; '.join(cells)}; {ratios}")
        curves[label] = sizes, times
    plots.growth("structured-growth", curves, title="One likelihood")
    return True


if __name__ == "__main__":
    print(environment())
    parts = {part.__name__: part for part in (targets, accuracy, peers, growth)}
    results = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(results))
