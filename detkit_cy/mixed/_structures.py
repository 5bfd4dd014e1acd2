"""The families of the residual covariance R(φ), relative to σ², which is that of the first visit.

A family gives the entries of R for pairs of visits, and their derivatives. Its coordinates φ are
free within a box, and pickles hold them.
"""

import numpy as np
import scipy.linalg

from detkit_cy._input import Array

# No correlation comes closer to ±1, and no ratio of variances further from 1, than about the
# exponential of this. Beyond it, rounding would blur the likelihood.
_LOG_LIMIT = 18.0
# The correlations of neighbouring visits from which a search may start.
_CORRELATIONS = np.array([-0.8, -0.3, 0.2, 0.6, 0.85, 0.97])


class Independent:
    """R = I, and the interface of the other families.

    Attributes
    ----------
    lower, upper : ndarray
        The bounds of φ.
    parameter : str or None
        If φ[0] alone sets the correlations, the name of what `reported` makes of it.
    has_variances : bool
        Whether each visit has a variance of its own.
    """

    parameter: str | None = None
    has_variances = False

    def __init__(self) -> None:
        self.lower, self.upper = np.empty(0), np.empty(0)

    def entries(self, phi: Array, a: Array, b: Array) -> tuple[Array, Array]:
        """Return R[a, b], and its derivatives with a column for each coordinate."""
        return (a == b).astype(float), np.empty((len(a), 0))

    def starts(self, deviations: Array) -> list[Array]:
        """Return φs of rising correlation, given a rough standard deviation for each visit."""
        return [np.empty(0)]

    def reported(self, first: Array) -> Array:
        """Return the `parameter` for some values of φ[0], which may be infinite. It rises."""
        return first


class Autoregressive(Independent):
    """ρ to the power of the difference of two visits' whole-numbered `places`. φ is atanh ρ."""

    parameter = "cor"

    def __init__(self, places: Array) -> None:
        self._places = places
        self.lower, self.upper = np.array([-_LOG_LIMIT / 2]), np.array([_LOG_LIMIT / 2])

    def entries(self, phi: Array, a: Array, b: Array) -> tuple[Array, Array]:
        rho = np.tanh(phi[0])
        return _powers(rho, 1 - rho**2, abs(self._places[a] - self._places[b]))

    def starts(self, deviations: Array) -> list[Array]:
        return list(np.arctanh(_CORRELATIONS)[:, None])

    def reported(self, first: Array) -> Array:
        return np.asarray(np.tanh(first))


class Exponential(Independent):
    """exp(-distance / range). With ρ the correlation at the `shortest` distance, φ = -log(1 - ρ).

    So φ is about the logarithm of a long range, and yet a range of 0 is a bound that is met.
    """

    parameter = "range"

    def __init__(self, times: Array, shortest: float, longest: float) -> None:
        self._times, self._shortest, self._span = times, shortest, np.log(longest / shortest)
        self.lower, self.upper = np.zeros(1), np.array([max(_LOG_LIMIT, self._span + 5)])

    def entries(self, phi: Array, a: Array, b: Array) -> tuple[Array, Array]:
        # Distances that are the shortest but for rounding must be so exactly, for the slope at 0.
        lags = abs(self._times[a] - self._times[b]) / self._shortest
        lags[lags < 1 + 1e-9] = np.sign(lags[lags < 1 + 1e-9])
        return _powers(-np.expm1(-phi[0]), np.exp(-phi[0]), lags)

    def starts(self, deviations: Array) -> list[Array]:
        # The few pairs at the shortest distance can make a maximum of their own at or near 0.
        return list(np.r_[0, 0.03, 0.1, np.arange(0.3, self._span + 2.5, 0.8)][:, None])

    def reported(self, first: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(self._shortest / abs(np.log1p(-np.exp(-np.maximum(first, 0)))))


class CompoundSymmetry(Independent):
    """One correlation, in blocks of at most `size`. φ is the log ratio of their two eigenvalues."""

    parameter = "cor"

    def __init__(self, size: int) -> None:
        self._size = size
        self.lower, self.upper = np.array([-_LOG_LIMIT]), np.array([_LOG_LIMIT])

    def entries(self, phi: Array, a: Array, b: Array) -> tuple[Array, Array]:
        ratio = np.exp(phi[0])
        total = ratio + self._size - 1
        return _powers((ratio - 1) / total, self._size * ratio / total**2, (a != b).astype(int))

    def starts(self, deviations: Array) -> list[Array]:
        return list(2 * np.arctanh(_CORRELATIONS)[:, None])

    def reported(self, first: Array) -> Array:
        return np.asarray(1 - self._size / (np.exp(first) + self._size - 1))


class Heterogeneous(Independent):
    """A `correlation` with a variance for each visit. φ goes on with the logarithms of those."""

    has_variances = True

    def __init__(self, correlation: Independent, visits: int) -> None:
        self._correlation, self._cut = correlation, len(correlation.lower)
        self.parameter = correlation.parameter
        # Unlike a correlation, a ratio of variances loses no digits until twice the limit.
        limits = np.full(visits - 1, 2 * _LOG_LIMIT)
        self.lower = np.append(correlation.lower, -limits)
        self.upper = np.append(correlation.upper, limits)

    def entries(self, phi: Array, a: Array, b: Array) -> tuple[Array, Array]:
        values, jacobian = self._correlation.entries(phi[: self._cut], a, b)
        logs = np.append(0, phi[self._cut :])
        scales, own = np.exp((logs[a] + logs[b]) / 2), np.arange(1, len(logs))
        shares = ((a[:, None] == own) / 2 + (b[:, None] == own) / 2) * values[:, None]
        return scales * values, scales[:, None] * np.hstack([jacobian, shares])

    def starts(self, deviations: Array) -> list[Array]:
        logs = 2 * np.log(deviations[1:] / deviations[0])
        return [np.append(phi, logs) for phi in self._correlation.starts(deviations)]

    def reported(self, first: Array) -> Array:
        return self._correlation.reported(first)


class Unstructured(Independent):
    """Any R, as (I - B)⁻¹ D (I - B)⁻ᵀ: each visit is regressed on those before it.

    φ holds the coefficients B by rows, and then the logarithms of the residual variances D. Where
    subjects only drop out, the likelihood is nearly quadratic in these.
    """

    has_variances = True

    def __init__(self, visits: int) -> None:
        self._visits, self._below = visits, np.tril_indices(visits, -1)
        self._cut = len(self._below[0])
        self.upper = np.append(np.full(self._cut, np.inf), np.full(visits - 1, 2 * _LOG_LIMIT))
        self.lower = -self.upper

    def entries(self, phi: Array, a: Array, b: Array) -> tuple[Array, Array]:
        (i, j), T = self._below, np.eye(self._visits)
        T[i, j] = -phi[: self._cut]
        A = scipy.linalg.lapack.dtrtri(T, lower=True)[0]
        variances = np.exp(np.append(0, phi[self._cut :]))
        R = np.einsum("ak,bk->ab", A * variances, A)
        by_coefficients = A[a][:, i] * R[b][:, j] + A[b][:, i] * R[a][:, j]
        return R[a, b], np.hstack([by_coefficients, (A[a] * A[b] * variances)[:, 1:]])

    def starts(self, deviations: Array) -> list[Array]:
        (i, j), logs = self._below, 2 * np.log(deviations[1:] / deviations[0])
        lagged = (i == j + 1) * deviations[i] / deviations[j]
        return [np.append(rho * lagged, logs + np.log1p(-(rho**2))) for rho in _CORRELATIONS]


def _powers(rho: float, slope: float, lags: Array) -> tuple[Array, Array]:
    """Return ρ to the power of each lag, and its derivative by φ, given that of ρ."""
    return rho**lags, (slope * lags * rho ** np.maximum(lags - 1, 0))[:, None]
