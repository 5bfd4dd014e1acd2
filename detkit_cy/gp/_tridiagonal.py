"""σ²K + ς²I on X⊥ in a basis where K is tridiagonal, so that each likelihood is linear in n."""

import numpy as np
from scipy.linalg import lapack

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._reml import Model, Point, Region, log_likelihoods, peaks, restricted_point

from ._rows import Rows

# sytrd makes rank-k updates of the whole matrix, and past this order OpenBLAS may crash in those.
LARGEST_ORDER = 16_384
# The ratios σ²/ς² that are scanned, and how many of their peaks become starts.
_RATIOS = np.array([0, *10.0 ** np.arange(-6, 8.1, 0.25)])
_MAX_STARTS = 3


class TridiagonalModel(Model):
    """K and y after one orthogonal change of basis. The parameters are θ = (σ², ς²) / `units`.

    What is reduced is P K P + c (I - P), not K, for it is positive definite whenever K is on X⊥.
    The span of X is then an eigenspace whose share of each determinant and trace is known.
    """

    def __init__(self, K: Array, units: Array, rows: Rows, y: Array) -> None:
        self._rows, Q = rows, rows.orthonormal
        self.lower, self.upper = np.zeros(2), np.full(2, np.inf)
        self._noise_unit = float(units[1])
        K = K if K.flags.f_contiguous else K.T
        self._c = float(units[1] / units[0])
        W = dense.matmul(K, Q)
        W -= (dense.matmul(Q, dense.matmul(Q, W, adjoint_a=True)) + self._c * Q) / 2
        work = dense.matmul(np.hstack([Q, W]), np.hstack([W, Q]), adjoint_b=True)
        np.subtract(K, work, out=work)
        space = int(lapack.dsytrd_lwork(rows.n, lower=True)[0])
        work, diagonal, subdiagonal, tau, _ = lapack.dsytrd(work, True, space, overwrite_a=True)
        self._diagonal, self._subdiagonal = diagonal / self._c, subdiagonal / self._c

        # The reflectors lie below the subdiagonal. Seen from one entry on, they are those of a QR.
        n = rows.n
        reflectors = work.ravel("F")[1 : 1 + n * (n - 1)].reshape((n, n - 1), order="F")
        reflectors[-1] = 0
        shifted = lapack.dormqr("L", "T", reflectors, tau, np.vstack([y[1:], [0]]), 1)[0]
        self._y = np.vstack([y[:1], shifted[:-1]])

    def starts(self) -> list[Array]:
        """Return the peaks of a grid of ratios, each at its best multiple of Σ."""
        region = Region(self)
        thetas = np.column_stack([_RATIOS, np.ones_like(_RATIOS)]) / (1 + _RATIOS[:, None])
        found = peaks(log_likelihoods(region, thetas, True))[:_MAX_STARTS]
        points = filter(None, map(region.visit, thetas[found]))
        return [point.theta * point.scale for point in points]

    def at(self, theta: Array) -> Point:
        signal, noise = theta * self._noise_unit
        rank = self._rows.rank
        factor = _Factor(signal * self._diagonal + noise, signal * self._subdiagonal)
        factor.log_gdet += self._rows.design.log_gram - rank * np.log(signal + noise)

        def derivatives(weights: Array) -> tuple[Array, Array]:
            product = self._diagonal[:, None] * weights
            product[1:] += self._subdiagonal[:, None] * weights[:-1]
            product[:-1] += self._subdiagonal[:, None] * weights[1:]
            diagonal, subdiagonal = factor.inverse_band()
            if signal > noise:
                # The sum below would cancel, and lose the square of the condition number.
                trace = (len(diagonal) - noise * diagonal.sum()) / signal
            else:
                trace = (diagonal * self._diagonal).sum() + 2 * (
                    subdiagonal * self._subdiagonal
                ).sum()
            traces = np.array([trace, diagonal.sum()]) - rank / (signal + noise)
            return np.hstack([product, weights]) * self._noise_unit, traces * self._noise_unit

        return restricted_point(theta, factor, self._y, self._rows.n - rank, derivatives, factor)

    def condition(self, point: Point) -> float:
        """Estimate the condition number of Σ on X⊥."""
        return float(point.state.diagonal.max() * point.state.inverse_band()[0].max())


class _Factor:
    """A positive definite tridiagonal matrix as L D Lᵀ."""

    def __init__(self, diagonal: Array, subdiagonal: Array) -> None:
        self.diagonal, self._subdiagonal = diagonal, subdiagonal
        self._D, self._L, failed = lapack.dpttrf(diagonal, subdiagonal)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.log_gdet = float(np.log(self._D).sum())

    def solve(self, B: Array) -> Array:
        return np.asarray(lapack.dpttrs(self._D, self._L, B)[0])

    def whiten(self, B: Array) -> Array:
        white = self.solve(B)
        white[:-1] += self._L[:, None] * white[1:]
        return np.asarray(white * np.sqrt(self._D)[:, None])

    def inverse_band(self) -> tuple[Array, Array]:
        """The diagonal and subdiagonal of the inverse, from the pivots in both directions."""
        backward = lapack.dpttrf(self.diagonal[::-1], self._subdiagonal[::-1])[0][::-1]
        diagonal = 1 / (self._D + backward - self.diagonal)
        return diagonal, -self._L * diagonal[1:]
