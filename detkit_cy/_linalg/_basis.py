"""A well-conditioned basis of the column space of X."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.prepared import Prepared
from detkit_cy._kernels.restricted import HIGH_LEVERAGE

from ._arrays import squared_norms, unit_vectors
from ._design import Design, prepare


class Basis:
    """X = F T over the independent columns of a design, with F well conditioned and T square.

    F is D⁻¹[I; B] with its rows put back from pivot order, where D = diag(scale) puts the rows in
    the units of the covariance. All that is ill-conditioned about X goes into T, so work with
    coefficients of F for as long as possible. `prepared` is the elimination of D X, for a caller
    that already has it.
    """

    def __init__(
        self,
        design: Design,
        dtype: np.dtype[Any],
        scale: Array | None = None,
        prepared: Prepared | None = None,
    ) -> None:
        if prepared is None:
            prepared = prepare(design, dtype)
            prepared = prepared if scale is None else Prepared(prepared.X, scale)
        if prepared.unstable:
            raise unstable_basis()
        self.prepared = prepared
        self.n, self.rank = prepared.X.shape
        self.scale = (np.ones(self.n) if scale is None else scale)[:, None]
        order = self.prepared.order
        self.pivots, self.others = order[: self.rank], order[self.rank :]
        self.log_det = self.prepared.log_det  # log |det T|

    @cached_property
    def columns(self) -> Array:
        """F."""
        F = np.zeros((self.n, self.rank), self.prepared.B.dtype, "F")
        F[self.pivots, np.arange(self.rank)] = 1
        F[self.others] = self.prepared.B
        F /= self.scale
        return F

    @cached_property
    def high_leverage(self) -> Array:
        """The columns of F that are nearly zero off their pivots, as at a very precise row.

        Such a pivot has a leverage near 1. M is far smaller than A⁻¹ in its row, so that a
        difference from A⁻¹ would cancel.
        """
        return np.flatnonzero(squared_norms(self.prepared.B) < HIGH_LEVERAGE)

    def high_leverage_units(self) -> Array:
        """Return the unit vectors at the pivots of the `high_leverage` columns."""
        return unit_vectors(self.n, self.pivots[self.high_leverage])

    def balance(self, Z: Array) -> Array:
        """Return Z = M Y, with its high-leverage rows recomputed from FᴴZ = 0."""
        if len(self.high_leverage):
            rows = self.pivots[self.high_leverage]
            Z[rows] = 0
            Z[rows] = -dense.matmul(self.columns[:, self.high_leverage], Z, True) * self.scale[rows]
        return Z

    def split(self, Y: Array) -> tuple[Array, Array]:
        """Return (G, R) with Y = F G + R and R zero at the pivots, rid of any large trend."""
        G = Y[self.pivots] * self.scale[self.pivots]
        return G, Y - dense.matmul(self.columns, G)

    def coefficients(self, G: Array) -> Array:
        """Return T⁻¹G: coefficients of F as coefficients of X."""
        return self._solve(G, transpose=False)

    def coordinates(self, X_new: Array) -> Array:
        """Return X_new T⁻¹: new rows of X as new rows of F."""
        return self._solve(X_new.T, transpose=True).T

    def _solve(self, B: Array, transpose: bool) -> Array:
        if not B.size:
            return B
        # SciPy renumbers the pivots in place without the GIL, so threads must not share them.
        factors = self._lu[0], self._lu[1].copy()
        return np.asarray(scipy.linalg.lu_solve(factors, B, int(transpose), check_finite=False))

    @cached_property
    def _lu(self) -> Any:
        T = self.prepared.X[self.pivots] * self.scale[self.pivots]
        return scipy.linalg.lu_factor(T, check_finite=False)


def unstable_basis() -> np.linalg.LinAlgError:
    """The error for an X whose elimination broke down or grew."""
    return np.linalg.LinAlgError(
        "Gaussian elimination on the columns of X is unstable, so no accurate basis of "
        "their span was found. Reorder the columns, or drop nearly dependent ones."
    )
