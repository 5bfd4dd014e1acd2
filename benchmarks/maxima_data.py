"""What the problems of maxima.py share: their form, and seeded data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

# The estimator takes a subsample from 400 rows, and a diagonal is a structure from 150.
SIZES = 20, 40, 60, 100, 150, 250, 390, 410, 600
SMALL = 20, 30, 45, 60, 90
SHAPES = {
    0.5: lambda r: np.exp(-r),
    2.5: lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    np.inf: lambda r: np.exp(-(r**2) / 2),
}


class Problem(NamedTuple):
    """`fit` returns the benchmark's own likelihood at the fitted Σ, and `reference` its maximum.

    `checksum` tells whether a stored reference belongs to these data.
    """

    n: int
    checksum: float
    fit: Callable[[], float]
    reference: Callable[[], float]

    @classmethod
    def of(cls, y, fit, reference):
        return cls(len(y), float(abs(y).sum()), fit, reference)


def draw(rng, cov):
    return np.linalg.cholesky(cov + 1e-9 * np.eye(len(cov))) @ rng.standard_normal(len(cov))


def between(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def ones(y):
    return np.ones((len(y), 1))


def same(labels):
    return (np.asarray(labels)[:, None] == np.asarray(labels)).astype(float)


# Data: each returns points of shape (n, d) and values.


def seasonal(rng, n):
    t, period = np.arange(n), rng.choice([7, 12, 24])
    trend = between(rng, 1, 40) * (t / n + rng.uniform(0, 0.5) * np.sin(7 * t / n))
    y = trend + np.sin(2 * np.pi * t / period) + between(rng, 0.05, 1) * rng.standard_normal(n)
    return t[:, None] / period, y


def two_scales(rng, n):
    points = rng.uniform(size=(n, rng.integers(1, 3)))
    D, short = cdist(points, points), between(rng, 0.5, 6) * n ** (-1 / points.shape[1])
    cov = SHAPES[np.inf](D / rng.uniform(0.2, 0.6)) + between(rng, 0.01, 1) * SHAPES[2.5](D / short)
    return points, draw(rng, cov + between(rng, 1e-3, 0.2) * np.eye(n))


def field(rng, n):
    points = rng.uniform(size=(n, rng.integers(1, 4)))
    if rng.random() < 0.4:
        points = points[rng.integers(8, size=n)] + 0.04 * rng.standard_normal(points.shape)
    K = SHAPES[rng.choice(list(SHAPES))](cdist(points, points) / between(rng, 0.02, 1))
    return points, draw(rng, K + between(rng, 1e-4, 1) * np.eye(n))


def faint(rng, n):
    points, y = field(rng, n)
    noise = rng.standard_t(rng.choice([3, 30]), n)
    return points, rng.choice([0, 1, 3]) / np.sqrt(n) * y + noise


def uneven_labels(rng):
    """Return crossed factors whose levels differ much in size, a design, and a heavy-tailed y."""
    n, count = rng.choice([*SMALL, 210]), rng.integers(2, 4)
    shares = (rng.dirichlet(np.full(rng.integers(3, 20), 0.5)) for _ in range(count))
    factors = [rng.choice(len(p), n, p=p) for p in shares]
    cov = np.tensordot(between(rng, 1e-3, 3, count), list(map(same, factors)), 1)
    y = draw(rng, cov) + rng.standard_t(2, n)
    return factors, np.column_stack([ones(y), rng.standard_normal(n)]), y
