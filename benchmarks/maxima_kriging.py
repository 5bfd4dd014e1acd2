"""The problems of maxima.py for KrigingRegressor, exact and with Vecchia's approximation."""

import numpy as np
from maxima_data import (
    SHAPES,
    SIZES,
    Problem,
    between,
    draw,
    faint,
    field,
    ones,
    seasonal,
    two_scales,
)
from maxima_references import from_many_starts, likelihood, over_a_plane, over_lengths
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, WhiteKernel
from sklearn.gaussian_process.kernels import ConstantKernel as Constant

from detkit_cy._kriging import default_kernel as bounded_kernel
from detkit_cy.covariance import Vecchia
from detkit_cy.estimator import KrigingRegressor
from detkit_cy.gp import RestrictedNormal

# Vecchia's likelihood takes a subsample from 800 rows.
VECCHIA_SIZES, NEIGHBORS = (200, 790, 810, 1200), 10


def kriging(points, y, kernel, reference):
    def fit():
        return likelihood(KrigingRegressor(kernel).fit(points, y).kernel_(points), ones(y), y)

    return Problem.of(y, fit, reference)


def default_kernel(points, y):
    def reference():
        signal, lengths, noise = np.exp(bounded_kernel(points, y - y.mean(), False).bounds)
        D = cdist(points, points)
        lengths[0] = max(lengths[0], D[D > 0].min() / 8)
        return over_lengths(SHAPES[2.5], D, ones(y), y, lengths, signal=signal, noise=noise)

    return kriging(points, y, None, reference)


def given_kernel(rng):
    points, y = rng.choice([seasonal, two_scales, field])(rng, rng.choice(SIZES[:8]))
    nu, D, bounds = rng.choice(list(SHAPES)), cdist(points, points), (1e-5, 1e5)

    def reference():
        lengths = max(D[D > 0].min() / 8, 1e-5), 100 * D.max()
        return over_lengths(SHAPES[nu], D, ones(y), y, lengths, signal=bounds, noise=bounds)

    return kriging(points, y, Constant() * Matern(nu=nu) + WhiteKernel(), reference)


def rich_kernel(points, y, kernel, matrix, box, known=()):
    """`matrix` takes the exponentials of the kernel's θ, less the noise, which is last."""

    def value(theta):
        return likelihood(
            matrix(*np.exp(theta[:-1])) + np.exp(theta[-1]) * np.eye(len(y)), ones(y), y
        )

    return kriging(
        points,
        y,
        kernel,
        lambda: from_many_starts(value, np.log(box), kernel.bounds, map(np.log, known)),
    )


def two_lengths(rng):
    points, y = two_scales(rng, rng.choice([40, 60, 90, 120]))
    D, kernel = (
        cdist(points, points),
        Constant() * RBF() + Constant() * Matern(0.1, nu=2.5) + WhiteKernel(),
    )

    def matrix(a, long, b, short):
        return a * SHAPES[np.inf](D / long) + b * SHAPES[2.5](D / short)

    return rich_kernel(points, y, kernel, matrix, [(0.01, 3), (0.005, 1)] * 2 + [(1e-3, 1)])


def length_per_axis(rng):
    n, d = rng.choice([40, 60, 90, 120]), rng.integers(2, 4)
    spans, points = between(rng, 0.1, 30, d), rng.uniform(size=(n, d))
    scaled = points / between(rng, 0.08, 3, d)
    y = draw(rng, SHAPES[2.5](cdist(scaled, scaled)) + between(rng, 1e-3, 0.5) * np.eye(n))
    points *= spans

    def matrix(a, *lengths):
        return a * SHAPES[np.inf](cdist(points / lengths, points / lengths))

    box = [(0.1, 10), *np.outer(spans, [0.03, 5]), (1e-3, 1)]
    return rich_kernel(points, y, Constant() * RBF(np.ones(d)) + WhiteKernel(), matrix, box)


def unknown_period(rng):
    n, period = rng.choice([60, 90, 120]), between(rng, 0.6, 3)
    t = np.sort(rng.uniform(0, 15, n)) if rng.random() < 0.5 else np.linspace(0, 15, n)
    y = (
        2 * np.sin(t / 4)
        + np.exp(np.sin(2 * np.pi * t / period))
        + between(rng, 0.1, 0.6) * rng.standard_normal(n)
    )
    D, cycle = abs(t - t[:, None]), ExpSineSquared(1, 1, (0.3, 10), (0.5, 4))

    def matrix(a, long, b, shape, period):
        return a * SHAPES[np.inf](D / long) + b * np.exp(
            -2 * (np.sin(np.pi * D / period) / shape) ** 2
        )

    kernel = Constant() * RBF(5) + Constant() * cycle + WhiteKernel()
    box = [(0.1, 10), (1, 10), (0.1, 10), (0.5, 3), (0.5, 4), (0.01, 1)]
    return rich_kernel(t[:, None], y, kernel, matrix, box, [[2, 6, 1, 2, period, 0.1]])


def of_default_kernel(data):
    return lambda rng: default_kernel(*data(rng, rng.choice(SIZES)))


def vecchia(points, y):
    """The likelihood is the package's own, as it depends on the neighbours. The search is not."""

    def values(kernel):
        normal = RestrictedNormal(Vecchia(points, kernel, NEIGHBORS), ones(y))
        return normal.log_likelihood(np.column_stack([y, 0 * y]))

    def profiled(length, ratio):
        """The likelihood at the best signal variance that the bounds allow, given logarithms."""
        try:
            at_y, at_zero = values(Matern(np.exp(length), nu=2.5) + WhiteKernel(np.exp(ratio)))
        except np.linalg.LinAlgError:
            return -np.inf
        squares, df = 2 * (at_zero - at_y), len(y) - 1
        low, high = max(signal[0], noise[0] - ratio), min(signal[1], noise[1] - ratio)
        scale = np.clip(np.log(squares / df), low, high)
        return at_zero - (df * scale + squares / np.exp(scale)) / 2 if low <= high else -np.inf

    def reference():
        shortest = max(lengths[0], np.log(np.median(KDTree(points).query(points, 2)[0][:, 1]) / 8))
        ratios = np.log([1e-7, 1e-5, 1e-3, 1e-2, 0.1, 1, 10, 100, 1e3])
        grid = np.arange(shortest, np.log(10 * np.ptp(points)), 0.7)
        return over_a_plane(profiled, grid, ratios, [lengths, (None, None)])

    def fit():
        return values(KrigingRegressor(neighbors=NEIGHBORS).fit(points, y).kernel_)[0]

    signal, lengths, noise = bounded_kernel(points, y - y.mean(), False).bounds
    checksum = float(values(Matern(np.ptp(points) / 5) + WhiteKernel(0.01))[0])
    return Problem(len(y), checksum, fit, reference)


def of_vecchia(*kinds):
    return lambda rng: vecchia(*rng.choice(kinds)(rng, rng.choice(VECCHIA_SIZES)))


KINDS = {
    "seasonal series": of_default_kernel(seasonal),
    "two scales": of_default_kernel(two_scales),
    "random field": of_default_kernel(field),
    "faint or no signal": of_default_kernel(faint),
    "Matérn from the defaults": given_kernel,
    "sum of two kernels": two_lengths,
    "a length per axis": length_per_axis,
    "unknown period": unknown_period,
    "Vecchia, two scales": of_vecchia(seasonal, two_scales),
    "Vecchia, one scale or none": of_vecchia(field, faint),
}
