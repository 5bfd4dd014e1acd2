"""Time KrigingRegressor beside its peers. Run: python benchmarks/kriging.py [PART ...]"""

import argparse
import io
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
import sklearn
from matplotlib import cbook
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, RationalQuadratic, WhiteKernel

from detkit_cy import _kriging
from detkit_cy.estimator import KrigingRegressor

from timing import compare, environment, peak_memory, verdict

KERNEL = ConstantKernel() * Matern(nu=1.5) + WhiteKernel()
NEIGHBORS, HELD_OUT = 30, 5000


def exact(n=1500):
    """Both estimators, from the same kernel, on a noisy surface."""
    points, y = waves(n)
    ours, theirs = KrigingRegressor(KERNEL), GaussianProcessRegressor(KERNEL)
    models = {type(model).__name__: model for model in (ours, theirs)}
    times = compare({name: lambda m=m: m.fit(points, y) for name, m in models.items()}, rounds=2)
    assert ours.converged_
    for name, model in models.items():
        print(f"{name}, n = {n}: {times[name]:.2f} s, {model.kernel_}")
    speed_up = times["GaussianProcessRegressor"] / times["KrigingRegressor"]
    return verdict("  speed-up", speed_up, 6)


def memory(n=700):
    """The peak of an exact fit, with few hyperparameters and with many."""
    many = ConstantKernel() * Matern([1, 1]) + ConstantKernel() * RationalQuadratic() + KERNEL
    met = []
    for kernel in KERNEL, many:
        tracemalloc.start()
        KrigingRegressor(kernel, tol=0.1).fit(*waves(n))
        peak = tracemalloc.get_traced_memory()[1] / (8 * n * n)
        tracemalloc.stop()
        label = f"Peak in n × n matrices, {kernel.n_dims} hyperparameters"
        met.append(verdict(label, peak, 4, at_most=True))
    return all(met)


def check(cases=((100, None), (300, None), (1000, None), (3000, NEIGHBORS))):
    """The default fit, with and without its check of whether the data reject that kernel."""
    met = []
    for n, neighbors in cases:
        fit = partial(KrigingRegressor(neighbors=neighbors).fit, *waves(n))
        unchecked = patch.object(_kriging, "warn_if_rejected", lambda *arguments: None)(fit)
        times = compare({"with": fit, "without": unchecked})
        label = f"n = {n}, neighbors={neighbors}: {times['with']:.2f} s; time over unchecked"
        met.append(verdict(label, times["with"] / times["without"], 1.2, at_most=True))
    return all(met)


def accuracy(n=3000):
    """The approximate fit against the exact one, with the default kernel."""
    points, y, new, truth = terrain(n)
    errors = []
    for neighbors in None, NEIGHBORS, 10:
        model = KrigingRegressor(neighbors=neighbors, n_jobs=-1).fit(points, y)
        label = f"Terrain, n = {n}, neighbors={neighbors}"
        errors.append(score(label, *model.predict(new, return_std=True), truth))
    return verdict("  ratio of errors", errors[1] / errors[0], 1.03, at_most=True)


def layouts(sizes=(3000, 24_000), most_exact=3000):
    """Errors on uneven layouts, beside exact kriging with the kernel that made the data.

    The fit is judged by itself too, by exact predictions with the kernel that it finds.
    """
    true, met = Matern(1, nu=2.5) + WhiteKernel(0.05**2), []
    for name in "lines", "clusters", "revisits", "boreholes", "gap":
        for n in sizes:
            points, new = layout(name, n)
            y = hills(points, 500) + 0.05 * np.random.default_rng(2).standard_normal(len(points))

            def error(kernel, neighbors, points=points, y=y, new=new):
                model = KrigingRegressor(kernel, neighbors=neighbors, optimize=False, n_jobs=-1)
                return np.sqrt(np.mean((model.fit(points, y).predict(new) - hills(new, 500)) ** 2))

            ours = error(true, NEIGHBORS)
            print(f"{name}, n = {len(points):,}: error {ours:.4f}", flush=True)
            if n <= most_exact:
                exact = error(true, None)
                met.append(verdict("  over the exact one", ours / exact, 1.15, at_most=True))
            if n == sizes[0]:
                fitted = KrigingRegressor(1.0 * true.k1 + true.k2, neighbors=NEIGHBORS).fit(
                    points, y
                )
                print(
                    f"  the fit's kernel over the true: {error(fitted.kernel_, None) / exact:.3f}"
                )
    return all(met)


def layout(name, n):
    """Return about n points in a square or cube of side 4, and new ones."""
    rng = np.random.default_rng(0)
    new, stations = rng.uniform(0, 4, (1000, 3)), np.repeat(rng.uniform(0, 4, (40, 2)), n // 40, 0)
    if name == "lines":
        return 4 * np.indices((n // 8, 8)).reshape(2, -1).T / [n // 8 - 1, 7], new[:, :2]
    if name == "boreholes":
        return np.c_[stations, np.tile(np.linspace(0, 4, n // 40), 40)], new
    if name == "gap":
        side = int(np.sqrt(n / 0.8))
        grid = 4 * np.indices((side, side)).reshape(2, -1).T / (side - 1)
        return grid[np.hypot(*(grid - 2).T) > 1], new[np.hypot(*(new[:, :2] - 2).T) < 1, :2]
    spread = 0.05 if name == "clusters" else 0.001
    return stations + spread * rng.standard_normal(stations.shape), new[:, :2]


def peer(n=20_000):
    """Fit and prediction with variances, each on all cores and otherwise at its defaults."""
    import gpboost

    points, y, new, truth = terrain(n)

    def ours():
        model = KrigingRegressor(KERNEL, neighbors=NEIGHBORS, n_jobs=-1).fit(points, y)
        return model.predict(new, return_std=True)

    def theirs():
        model = gpboost.GPModel(
            gp_coords=points,
            cov_function="matern",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=NEIGHBORS,
        )
        model.fit(y=y, X=np.ones((n, 1)))
        result = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True)
        return result["mu"], np.sqrt(result["var"])

    times, errors = {}, []
    for name, run in ("KrigingRegressor", ours), (f"GPBoost {gpboost.__version__}", theirs):
        start = time.perf_counter()
        mean, std = run()
        times[name] = time.perf_counter() - start
        errors.append(score(f"{name}, n = {n}: {times[name]:.2f} s", mean, std, truth))
    first, second = times.values()
    met = verdict("  speed-up", second / first, 10)
    return verdict("  ratio of errors", errors[0] / errors[1], 1, at_most=True) and met


def growth(sizes=(10_000, 100_000, 1_000_000)):
    """Each size in a process of its own, for its peak memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        fits, peaks = zip(*pool.map(one_size, sizes), strict=True)
    print(f"Ten times the points take {fits[-1] / fits[-2]:.1f} times as long to fit")
    return verdict(f"Peak GB at n = {sizes[-1]:,}", peaks[-1] / 1e9, 1.5, at_most=True)


def one_size(n):
    rng = np.random.default_rng(0)
    points, new = rng.uniform(0, 100, (2, n, 2))
    y, model = hills(points) + 0.1 * rng.standard_normal(n), KrigingRegressor(n_jobs=-1)
    start = time.perf_counter()
    assert model.set_params(neighbors=NEIGHBORS).fit(points, y).converged_
    fitted = time.perf_counter()
    mean, std = model.predict(new, return_std=True, noise=False)
    fit, prediction, peak = fitted - start, time.perf_counter() - fitted, peak_memory()
    label = f"n = {n:,}: fit {fit:.1f} s, predictions {prediction:.1f} s, {peak / 1e9:.2f} GB"
    score(label, mean[:HELD_OUT], std[:HELD_OUT], hills(new[:HELD_OUT]))
    for plot in model.plot_variogram, model.plot_leave_one_out:
        start = time.perf_counter()
        plot().savefig(io.BytesIO())
        print(f"  {plot.__name__}: {time.perf_counter() - start:.1f} s", flush=True)
    return fit, peak


def score(label, mean, std, truth):
    error = np.sqrt(np.mean((mean - truth) ** 2))
    covered = np.mean(abs(mean - truth) < 1.96 * std)
    print(f"{label}; error {error:.5g}, 95 % intervals cover {covered:.1%}", flush=True)
    return error


def waves(n):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (n, 2))
    return points, np.sin(points[:, 0]) * np.cos(points[:, 1]) + 0.2 * rng.standard_normal(n)


def hills(points, count=100):
    """A sum of random waves, whose spectrum is that of a Matérn 5/2 field of length 1."""
    rng = np.random.default_rng(1)
    frequencies = rng.standard_normal((count, points.shape[1]))
    frequencies /= np.sqrt(rng.chisquare(5, (count, 1)) / 5)
    phases = rng.uniform(0, 2 * np.pi, count)
    terms = zip(frequencies, phases, strict=True)
    return sum(np.cos(points @ wave + phase) for wave, phase in terms) * np.sqrt(2 / count)


def terrain(n):
    """Cells of matplotlib's elevation grid, in km and m: n to fit, and others held out."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    points = np.indices(heights.shape).reshape(2, -1).T * [0.0927, 0.0744]
    order = np.random.default_rng(0).permutation(heights.size)
    kept, held = order[:n], order[-HELD_OUT:]
    return points[kept], heights.flat[kept], points[held], heights.flat[held]


PARTS = {part.__name__: part for part in (exact, memory, check, accuracy, layouts, peer, growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    names = parser.parse_args().parts or PARTS
    print(f"{environment()}, scikit-learn {sklearn.__version__}")
    results = [PARTS[name]() for name in names]
    sys.exit(not all(results))
