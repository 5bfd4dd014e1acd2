"""Dense determinants against their speed targets: python benchmarks/speed.py [PART ...]

Our calls use default arguments, so the checks are on. All input is float64 and row-major.
"""

import argparse
import statistics
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from detkit_cy import Design, logdet, loggdet
from detkit_cy.datasets import covariance_matrix, design_matrix

from peers import detkit_peers, numpy_ld1, scipy_ld1
from timing import compare, environment, verdict

RATIOS = (0.01, 0.1, 0.5, 0.9)
rng = np.random.default_rng(0)


def covariance(n):
    """A Matérn-3/2 kernel on random points of the unit square, plus 1 % of noise."""
    x, y = rng.uniform(size=(2, n, 1))
    r = np.hypot(x - x.T, y - y.T) / 0.1
    return (1 + r) * np.exp(-r) + 0.01 * np.eye(n)


def columns(n, ratio):
    return rng.standard_normal((n, round(ratio * n)))


def ours(A, X):
    return loggdet(A, X).value


def race(contenders, A, X, rounds=3):
    """Time functions of (A, X) side by side, after checking that they agree with ours."""
    for name, function in contenders.items():
        np.testing.assert_allclose(function(A, X), ours(A, X), rtol=1e-6, err_msg=name)
    calls = {name: partial(f, A, X) for name, f in {"ours": ours, **contenders}.items()}
    times = compare(calls, rounds)
    print(
        f"  n = {A.shape[-1]:4}, p = {X.shape[1]:4}: ours {1e3 * times['ours']:.3g} ms; "
        + ", ".join(f"{name} {times[name] / times['ours']:.2f}x" for name in contenders)
    )
    return {name: times[name] / times["ours"] for name in contenders}


def cells():
    """The eight cells against the SciPy baseline."""
    ratios = []
    for n in (512, 2048):
        A = covariance(n)
        ratios += [race({"SciPy": scipy_ld1}, A, columns(n, r), 5)["SciPy"] for r in RATIOS]
    verdict("slowest cell", min(ratios), 1.5)
    verdict("geometric mean", statistics.geometric_mean(ratios), 2.2)


def others():
    """The same cells against NumPy and detkit, whose default path is too slow for n = 2048."""
    contenders, ratios = {"NumPy": numpy_ld1, **detkit_peers()}, []
    for n in (512, 2048):
        A = covariance(n)
        ratios += [race(contenders, A, columns(n, r), 2).get("detkit") for r in RATIOS]
        contenders.pop("detkit", None)
    if any(ratios):
        verdict("against detkit's default path at n = 512", min(filter(None, ratios)), 10)


def ecg():
    """The eight cells on the paper's ill-conditioned ECG matrix and trigonometric design."""
    for n in (512, 2048):
        for ratio in RATIOS:
            race({"SciPy": scipy_ld1}, covariance_matrix(n), design_matrix(n, round(ratio * n)))


def peak():
    """logdet at n = 4096 against the flop rate of dgemm."""
    n = 4096
    A, C = covariance(n), np.empty((n, n), order="F")
    times = compare(
        {
            "logdet": lambda: logdet(A),
            "dpotrf": lambda: lapack.dpotrf(A.T, lower=1, clean=0),
            "dgemm": lambda: blas.dgemm(1.0, A.T, A.T, c=C, overwrite_c=True),
        },
        rounds=7,
    )
    rates = n**3 / 3e9 / times["logdet"], 2 * n**3 / 1e9 / times["dgemm"]
    print("  logdet {:.1f} GFLOP/s, dgemm {:.1f} GFLOP/s".format(*rates))
    print(f"  SciPy's dpotrf, with its copy: {times['dgemm'] / times['dpotrf'] / 6:.2f} of dgemm")
    verdict("share of dgemm's rate", rates[0] / rates[1], 0.85)


def design():
    """loggdet with a Design at n = 2048 against one dpotrf."""
    n, ratios = 2048, []
    A = covariance(n)
    for ratio in (0.001, 0.01, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9):
        prepared = Design(columns(n, ratio))
        # The transposed view is column-major, which spares dpotrf a slow copy.
        times = compare(
            {"ours": partial(loggdet, A, prepared), "dpotrf": partial(lapack.dpotrf, A.T, lower=1)}
        )
        ratios.append(times["ours"] / times["dpotrf"])
        print(f"  p = {prepared.rank:4}: {1e3 * times['ours']:.3g} ms, {ratios[-1]:.2f} dpotrf")
    verdict("worst time over dpotrf's", max(ratios), 1.3, at_most=True)


def small():
    """One call at n = 16, and a stack of 10,000 matrices of order 8, against NumPy."""
    route = {"NumPy": numpy_ld1}
    verdict("one call", race(route, covariance(16), columns(16, 2 / 16), 5)["NumPy"], 3)
    stack = np.array([covariance(8) for _ in range(10_000)])
    X = columns(8, 2 / 8)
    verdict("stack", race(route, stack, X, 5)["NumPy"], 3)


def general():
    """A general A at n = 2048 against NumPy."""
    n = 2048
    A = rng.standard_normal((n, n))
    ratios = [race({"NumPy": numpy_ld1}, A, columns(n, r), 5)["NumPy"] for r in RATIOS]
    verdict("slowest cell", min(ratios), 2)


PARTS = {part.__name__: part for part in (cells, others, ecg, peak, design, small, general)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    print(environment())
    for name in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[name].__doc__}")
        PARTS[name]()
