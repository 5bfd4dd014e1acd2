"""The restriction of Ã - E Eᴴ from that of Ã, for a matrix that is positive on X⊥ alone."""

import numpy as np
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._kernels import dense

from ._arrays import gram_entries, squared_norms
from ._restriction import Restriction
from ._whitened import Whitened


class Downdated(Restriction):
    """With H = W̃E and I - HᴴH = V Λ Vᴴ: M = M̃ + M̃E V Λ⁻¹Vᴴ EᴴM̃ and gdet = gdet(Ã, X) det Λ.

    Raises LinAlgError unless Λ > 0, which is exactly when Ã - E Eᴴ is positive definite on X⊥.
    """

    def __init__(self, base: Whitened, E: Array) -> None:
        H, solved, trend = base.respond(E)
        values, V = scipy.linalg.eigh(np.eye(E.shape[1]) - dense.gram(H), check_finite=False)
        if not (values > 0).all():
            raise np.linalg.LinAlgError
        self.basis, self._base, self._roots = base.basis, base, np.sqrt(values)
        self.log_gdet = base.log_gdet + float(np.log(values).sum())
        self._E, self._H = dense.matmul(E, V), dense.matmul(H, V)
        self._solved = dense.matmul(solved, V) / self._roots
        self._trend = dense.matmul(trend, V) / self._roots

    def whiten(self, Y: Array) -> Array:
        white, stretch = self._base.whiten(Y), 1 / (self._roots * (1 + self._roots))
        return white + dense.matmul(self._H * stretch, dense.matmul(self._H, white, adjoint_a=True))

    def solve(self, Y: Array) -> Array:
        return self._base.solve(Y) + dense.matmul(self._solved, self._loads(Y))

    def trend(self, Y: Array) -> Array:
        return self._base.trend(Y) + dense.matmul(self._trend, self._loads(Y))

    def trend_covariance(self) -> Array:
        return self._base.trend_covariance() - dense.gram(self._trend.conj().T)

    def precision(self) -> Array:
        M = self._base.precision()
        M += dense.gram(self._solved.conj().T)
        return M

    def precision_diagonal(self) -> Array:
        return np.asarray(self._base.precision_diagonal() + squared_norms(self._solved.T))

    def precision_entries(self, rows: Array, columns: Array) -> Array | None:
        entries = self._base.precision_entries(rows, columns)
        return None if entries is None else entries + gram_entries(self._solved, rows, columns)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        Y, shrink = self._base.draw(rng, count), self._roots / (1 + self._roots)
        return Y - dense.matmul(self._E * shrink, self._loads(Y))

    def _loads(self, Y: Array) -> Array:
        return dense.matmul(self._solved, self.basis.split(Y)[1], adjoint_a=True)
