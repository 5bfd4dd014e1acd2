"""Adjust the p values and the intervals of a family of t tests for their number.

Tukey's and Dunnett's methods refer each t to the distribution of the largest |t| in the family.
That is max|z| / s, with normal z and s² = χ²/df, so each method needs only the tail of max|z|.
SciPy's studentized range takes a third of a second for one quantile, and its multivariate t is
random and cannot resolve small p.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import betainc, chdtrc, log_ndtr, ndtr, ndtri, softmax, stdtr, stdtrit

from detkit_cy._input import Array

METHODS = ("tukey", "dunnettx", "holm", "bonferroni", "none")
Tail = Callable[[Array, Array], Array]

# Where the tail of max|z| is computed. Beyond the last, p is below 1e-120.
_Z = 24 * np.linspace(0, 1, 160) ** 2
# Quadrature nodes for log s about its mode, in standard deviations, after sinh.
_NODES = np.linspace(-6, 3.2, 200)
# The angles of Dunnett's integral.
_EDGES = np.linspace(0, np.pi / 2, 501)


def adjusted(
    method: str, t: Array, df: Array, level: float, size: int, covariance: Array | None
) -> tuple[Array, Array]:
    """Return the p values, and the half-widths of the intervals in standard errors.

    The family has `size` members, of which `t` holds the estimable ones. They are all the pairs
    of some means, unless their `covariance` is given. Holm's method has Bonferroni's intervals.
    """
    size, t = 1 if method == "none" else size, abs(t)
    p, widest = 2 * stdtr(df, -t), -stdtrit(df, (1 - level) / (2 * size))
    if method == "holm":
        order = np.argsort(p)
        p[order] = np.maximum.accumulate(p[order] * (size - np.arange(len(p))))
        return p.clip(max=1), widest
    if method == "bonferroni" or size == 1:
        return (size * p).clip(max=1), widest
    if method == "dunnettx":
        tail = _approximate_dunnett(size)
    else:
        tail = _tukey(size) if covariance is None else _dunnett(covariance)

    def excess(x: float, df: float) -> float:
        return float(np.log(tail(np.array([x]), np.array([df]))[0] / (1 - level)))

    distinct, first, where = np.unique(df.round(6), return_index=True, return_inverse=True)
    ends = zip(distinct, 1.01 * widest[first], strict=True)
    critical = np.array([brentq(excess, 0, end, (each,), xtol=1e-9) for each, end in ends])
    return tail(t, df).clip(max=1), critical[where]


def _studentized(normal_tail: Array) -> Tail:
    """Average over s how many times the tail of max|z|, given at `_Z`, exceeds that of one |z|."""
    log_ratio = CubicSpline(_Z, np.log(normal_tail / (2 * ndtr(-_Z))))

    def tail(t: Array, df: Array) -> Array:
        x, nu = t[:, None], df[:, None]
        log_s = np.sinh(_NODES) / np.sqrt(2 * nu) - np.log1p(x**2 / nu) / 2
        z = x * np.exp(log_s)
        density = nu * (log_s - np.expm1(2 * log_s) / 2) + log_ndtr(-z)
        weights = softmax(density + np.log(np.cosh(_NODES)), axis=1)
        ratio = (weights * np.exp(log_ratio(z.clip(max=_Z[-1])))).sum(axis=1)
        return np.asarray(2 * stdtr(df, -t) * ratio)

    return tail


@lru_cache(maxsize=16)
def _tukey(pairs: int) -> Tail:
    """The range of k normals exceeds w unless all are within w of the largest."""
    k, w = (1 + np.sqrt(1 + 8 * pairs)) / 2, np.sqrt(2) * _Z[:, None]
    steps, step = np.linspace(-9, 9, 181, retstep=True)
    largest = w / 2 + steps
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((k - 1) * np.log1p(-(ndtr(largest - w) / ndtr(largest)).clip(max=1)))
    density = k * np.exp((k - 1) * log_ndtr(largest) - largest**2 / 2) / np.sqrt(2 * np.pi)
    return _studentized(step * (density * beyond).sum(axis=1))


def _approximate_dunnett(size: int) -> Tail:
    """emmeans' default: a weighted mean of Tukey's and Šidák's p, whatever the correlations."""

    def tail(t: Array, df: Array) -> Array:
        with np.errstate(divide="ignore"):
            sidak = -np.expm1(size * np.log1p(-2 * stdtr(df, -t)))
        return np.asarray(((size - 1) * _tukey(size)(t, df) + sidak) / size)

    return tail


def _dunnett(covariance: Array) -> Tail:
    """Write zⱼ = aⱼ·x for unit vectors aⱼ and a standard normal x in k dimensions.

    Then max|z| = |x| cos φ, where φ is the angle from x to the nearest ±aⱼ, and |x|² is an
    independent χ². Moving from aⱼ in a given direction, the angle at which another aᵢ becomes
    nearer has a closed form. So only the directions are sampled, by a fixed Sobol' sequence.
    """
    from scipy.stats import qmc

    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / deviations / deviations[:, None]
    is_new = ~np.triu(abs(correlation) > 1 - 1e-9, 1).any(axis=0)
    correlation, k = correlation[is_new][:, is_new], int(is_new.sum())
    if k == 1:
        return _studentized(2 * ndtr(-_Z))
    # The work grows as k² times the directions, so large families get fewer.
    points = qmc.Sobol(k, scramble=False).random_base2(int(np.clip(25 - 2 * np.log2(k), 9, 15)))
    x = ndtri(points.T + 0.5 / len(points))
    values, vectors = np.linalg.eigh(correlation)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((k, k)))[0]
    cosines = vectors * np.sqrt(values.clip(0)) @ rotation @ (x / np.linalg.norm(x, axis=0))
    nearest = np.zeros(len(_EDGES) - 1)
    for j in range(k):
        along = np.delete(correlation[j], j)[:, None]
        moves = np.delete(cosines, j, 0) - along * cosines[j]
        rates = np.maximum(moves / (1 - along), -moves / (1 + along)).max(axis=0)
        limits = np.sort(np.arctan2(np.sqrt(1 - cosines[j].clip(-1, 1) ** 2), rates))
        # The share of directions in which aⱼ is still the nearest, averaged between the edges.
        passed = np.searchsorted(limits, _EDGES)
        capped = np.append(0, limits.cumsum())[passed] + _EDGES * (len(limits) - passed)
        nearest += np.diff(capped / len(limits)) / np.diff(_EDGES)
    weights = nearest * np.diff(betainc((k - 1) / 2, 0.5, np.sin(_EDGES) ** 2))
    used = weights > 0
    radii = _Z[:, None] / np.cos((_EDGES[1:] + _EDGES[:-1]) / 2)[used]
    return _studentized(chdtrc(k, radii**2) @ weights[used] / weights.sum())
