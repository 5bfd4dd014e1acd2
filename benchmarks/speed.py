"""Dense determinants against their speed targets: python benchmarks/speed.py [PART ...]

Our calls use default arguments, so the checks are on. Input is row-major, and float64 unless
a line says otherwise. A share of dgemm's rate is that of the multiply-adds which a call tallies.
"""

import argparse
import statistics
import warnings
from functools import partial

import numpy as np
from scipy.linalg import LinAlgWarning, cholesky, lapack

from detkit_cy import Design, logdet, loggdet
from detkit_cy._kernels import dense
from detkit_cy._kernels.vectorized import lanes, limit_lanes
from detkit_cy.datasets import covariance_matrix, design_matrix
from detkit_cy.gp import RestrictedNormal
from detkit_cy.perf import Tally

import plots
from peers import detkit_peers, mkl_logdet, numpy_ld1, scipy_ld1
from timing import compare, dgemm_rate, environment, verdict

US = "detkit_cy"
RATIOS = (0.01, 0.1, 0.5, 0.9)
rng = np.random.default_rng(0)


def distances(n):
    """Between random points of the unit square."""
    x, y = rng.uniform(size=(2, n, 1))
    return np.hypot(x - x.T, y - y.T)


def covariance(n):
    """A Matérn-3/2 kernel plus 1 % of noise."""
    r = distances(n) / 0.1
    return (1 + r) * np.exp(-r) + 0.01 * np.eye(n)


def columns(n, ratio):
    return rng.standard_normal((n, round(ratio * n)))


def ours(A, X):
    return loggdet(A, X).value


def describe(call, seconds):
    """The time of one of our calls, and its rate as a share of dgemm's."""
    with Tally() as tally:
        call()
    share = 2 * tally.multiply_adds / seconds / dgemm_rate()
    return f"{1e3 * seconds:.3g} ms, {share:.1%} of dgemm's rate"


def measure(contenders, A, X, rounds):
    """Time functions of (A, X) side by side, after checking that they agree with ours."""
    expected = ours(A, X)
    for name, function in contenders.items():
        np.testing.assert_allclose(function(A, X), expected, rtol=1e-6, err_msg=name)
    times = compare(
        {name: partial(f, A, X) for name, f in {US: ours, **contenders}.items()}, rounds
    )
    print(
        f"  n = {A.shape[-1]:4}, p = {X.shape[1]:4}: {describe(partial(ours, A, X), times[US])}; "
        + ", ".join(f"{name} {times[name] / times[US]:.2f}x" for name in contenders)
    )
    return times


def race(contenders, A, X, rounds=3):
    """Return how many times as long as ours each contender takes."""
    times = measure(contenders, A, X, rounds)
    return {name: times[name] / times[US] for name in contenders}


def cells():
    """Eight cells against the SciPy baseline."""
    ratios = []
    for n in (512, 2048):
        A = covariance(n)
        ratios += [race({"SciPy": scipy_ld1}, A, columns(n, r), 5)["SciPy"] for r in RATIOS]
    verdict("slowest cell", min(ratios), 1.5)
    verdict("geometric mean", statistics.geometric_mean(ratios), 2.4)


def orders():
    """logdet against SciPy's cholesky, which checks nothing."""

    def scipy_logdet(A):
        return 2 * np.log(cholesky(A.T, lower=True, check_finite=False).diagonal()).sum()

    for n in (16, 37, 128, 150, 300, 512, 600, 1000, 2048, 4096):
        A = covariance(n)
        np.testing.assert_allclose(scipy_logdet(A), logdet(A).value)
        call = partial(logdet, A)
        times = compare({US: call, "SciPy": partial(scipy_logdet, A)}, seconds=0.15)
        print(f"  n = {n:4}: {describe(call, times[US])}; SciPy {times['SciPy'] / times[US]:.2f}x")


def vectors():
    """The gain from the vector kernels at each width, over BLAS, LAPACK and plain loops."""

    def limited(most, call):
        before = limit_lanes(most)
        call()
        limit_lanes(before)

    A, X = covariance(150), columns(512, 0.5)
    L, B = cholesky(A, lower=True), columns(150, 1)
    calls = {
        "logdet, n = 150": partial(logdet, A),
        "logdet, n = 600": partial(logdet, covariance(600)),
        "solve for 4 columns, n = 150": partial(dense.solve_lower, L, B[:, :4]),
        "solve for 150 columns, n = 150": partial(dense.solve_lower, L, B),
        "inverse from the factor, n = 150": partial(dense.cholesky_inverse, L),
        "Design, 512 x 256": partial(Design, X),
    }
    widths = [width for width in (2, 4, 8) if width <= lanes()]
    for name, call in calls.items():
        times = compare({w: partial(limited, w, call) for w in (0, *widths)}, seconds=0.05)
        print(f"  {name}:", ", ".join(f"{w} lanes {times[0] / times[w]:.2f}x" for w in widths))


def peers():
    """Every peer at n = 512, drawn as a figure."""
    A, contenders = covariance(512), {"SciPy": scipy_ld1, "NumPy": numpy_ld1, **detkit_peers()}
    designs = [columns(512, ratio) for ratio in (0.01, 0.5)]
    rows = [measure(contenders, A, X, 2) for X in designs]
    plots.bars(
        "determinant-peers",
        [f"p = {X.shape[1]}" for X in designs],
        {name: [1e3 * row[name] for row in rows] for name in rows[0]},
        title="loggdet at n = 512",
        unit="ms",
    )
    if "detkit" in contenders:
        verdict("against detkit's default", min(row["detkit"] / row[US] for row in rows), 10)


def growth():
    """The time against n, for p = n / 100, drawn as a figure."""
    contenders = {"SciPy": scipy_ld1, "NumPy": numpy_ld1, **detkit_peers()}
    curves = {name: ([], []) for name in (US, *contenders)}
    for n in (16, 64, 256, 1024, 4096):
        if n > 1024:
            contenders.pop("detkit", None)  # too slow
        X = rng.standard_normal((n, max(n // 100, 2)))
        for name, seconds in measure(contenders, covariance(n), X, 1).items():
            curves[name][0].append(n)
            curves[name][1].append(seconds)
    plots.growth("determinant-growth", curves, title="loggdet, with p = n / 100 or at least 2")


def ecg():
    """The eight cells on the paper's ill-conditioned ECG matrix and trigonometric design."""
    for n in (512, 2048):
        for ratio in RATIOS:
            race({"SciPy": scipy_ld1}, covariance_matrix(n), design_matrix(n, round(ratio * n)))


def mkl():
    """logdet against a copy followed by MKL's dpotrf, which checks nothing."""
    if (bare := mkl_logdet()) is None:
        return
    for n in (2048, 4096):
        A = covariance(n)
        np.testing.assert_allclose(bare(A), logdet(A).value)
        times = compare({US: partial(logdet, A), "MKL": partial(bare, A)}, rounds=7)
        print(f"  n = {n}: {describe(partial(logdet, A), times[US])}")
        verdict("time over MKL's", times[US] / times["MKL"], 1, at_most=True)


def kinds():
    """Awkward matrices at n = 1500, p = 15, as times over that of the Matérn kernel."""
    n, t = 1500, np.arange(1500.0)
    r, lags, noise = distances(n), abs(t[:, None] - t), 0.1 * np.eye(n)
    easy, X = covariance(n), columns(n, 0.01)
    decaying = {"short range": np.exp(-((r / 0.02) ** 2)) + noise, "AR(1)": 0.25**lags}
    indefinite = {"cubic spline": (lags / n) ** 3, "smooth, no noise": np.exp(-((r / 0.2) ** 2))}

    def slowdowns(label, function, matrices, dtype=float):
        calls = {
            name: partial(function, A.astype(dtype), X.astype(dtype))
            for name, A in {"easy": easy, **matrices}.items()
        }
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            times = compare(calls)
        ratios = {name: times[name] / times["easy"] for name in matrices}
        print(f"  {label}:", ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))
        return max(ratios[name] for name in decaying)

    worst = max(
        slowdowns("loggdet", loggdet, decaying | indefinite),
        slowdowns("loggdet, float32", loggdet, decaying, np.float32),
        slowdowns("loggdet by LU", partial(loggdet, sym_pos=False), decaying),
        slowdowns("M, as in a fit", lambda A, X: RestrictedNormal(A, X).precision(), decaying),
    )
    verdict("slowest decaying kernel", worst, 1.5, at_most=True)


def design():
    """loggdet with a Design at n = 2048 against one dpotrf."""
    n, ratios = 2048, []
    A = covariance(n)
    for ratio in (0.001, 0.01, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9):
        prepared = Design(columns(n, ratio))
        # The transposed view is column-major, which spares dpotrf a slow copy.
        call = partial(loggdet, A, prepared)
        times = compare({US: call, "dpotrf": partial(lapack.dpotrf, A.T, lower=1)})
        ratios.append(times[US] / times["dpotrf"])
        print(f"  p = {prepared.rank:4}: {describe(call, times[US])}; {ratios[-1]:.2f} dpotrf")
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


PARTS = {
    part.__name__: part
    for part in (cells, orders, vectors, peers, growth, ecg, mkl, kinds, design, small, general)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    names = parser.parse_args().parts or PARTS
    print(f"{environment()}; dgemm runs at {dgemm_rate() / 1e9:.0f} Gflop/s")
    for name in names:
        print(f"\n{PARTS[name].__doc__}")
        PARTS[name]()
