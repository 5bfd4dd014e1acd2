"""The verbs of a restricted covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from detkit_cy._input import Array

from ._arrays import squared_norms
from ._basis import Basis
from ._traces import Traces


class Kept(NamedTuple):
    """A dense covariance A that is stored inside its own factors: `take(rows)` is a part of it."""

    take: Callable[[Array], Array]


class Restriction(ABC):
    """A covariance A that is positive definite on X⊥, with M its Bott-Duffin inverse there.

    Data Y have shape (n, k). Trends are coefficients of F = `basis.columns`, and the verbs are the
    blocks of the inverse of [[A, F], [Fᴴ, 0]], which exists even where A⁻¹ does not.
    """

    basis: Basis
    log_gdet: float
    condition = 0.0  # as `_condition` defines it; a mere bound where it is far from alarming
    coherent = 0.0  # the same if its rounding errors can add up
    dense = False  # whether the factors take n² numbers, so that M may too

    @abstractmethod
    def whiten(self, Y: Array) -> Array:
        """Return W Y, for a fixed W with WᴴW = M. It has n - rank rows or more."""

    @abstractmethod
    def solve(self, Y: Array) -> Array:
        """Return M Y."""

    @abstractmethod
    def trend(self, Y: Array) -> Array:
        """Return the generalized least-squares coefficients (FᴴA⁻¹F)⁻¹ FᴴA⁻¹Y."""

    @abstractmethod
    def trend_covariance(self) -> Array:
        """Return (FᴴA⁻¹F)⁻¹. It can be indefinite if A is positive on X⊥ alone."""

    @abstractmethod
    def precision(self) -> Array:
        """Return M as a new dense array."""

    @abstractmethod
    def precision_diagonal(self) -> Array:
        """Return the diagonal of M."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` columns that follow the distribution, up to a vector in the span of X."""

    def log_likelihood(self, Y: Array) -> Array:
        """Return the restricted log-likelihood of each column of Y."""
        residual_df = self.basis.n - self.basis.rank
        return np.asarray(log_density(residual_df, self.log_gdet, squared_norms(self.whiten(Y))))

    def keep(self, A: Any) -> Any:
        """Return what to store of the covariance A that was factored: itself, or a `Kept` copy."""
        return A

    def precision_entries(self, rows: Array, columns: Array) -> Array | None:
        """Return M[rows, columns], or None if there is no fast way to these entries."""
        return self.precision_diagonal()[rows] if np.array_equal(rows, columns) else None

    def trace(self, dA: Any) -> float | None:
        """Return tr M dA as `Traces` does, or None where only n solves would give it."""
        return Traces(self).of(dA)

    def own_trace(self, dA: Any) -> float | None:
        """Return tr M dA if the factors have a shortcut for the structure of dA."""
        return None

    def _mend_entries(
        self, entries: Array, rows: Array, columns: Array, chosen: Array, solved: Array
    ) -> None:
        """Overwrite the entries in some `chosen` rows and columns of M, which `solved` holds."""
        slots = np.full(self.basis.n, -1)
        slots[chosen] = np.arange(len(chosen))
        for first, second in (rows, columns), (columns, rows):
            here = slots[second] >= 0
            entries[here] = solved[first[here], slots[second[here]]]

    def _mend_high_leverage_entries(self, entries: Array, rows: Array, columns: Array) -> Array:
        """As `_mend_high_leverage`, for M[rows, columns]."""
        if len((basis := self.basis).high_leverage):
            solved = self.solve(basis.high_leverage_units())
            self._mend_entries(entries, rows, columns, basis.pivots[basis.high_leverage], solved)
        return entries

    def _mend_high_leverage(self, M: Array) -> Array:
        """Return M, with its high-leverage rows and columns recomputed by `solve`."""
        if len((basis := self.basis).high_leverage):
            rows = basis.pivots[basis.high_leverage]
            columns = self.solve(basis.high_leverage_units())
            columns[rows] = (columns[rows] + columns[rows].conj().T) / 2
            M[:, rows], M[rows] = columns, columns.conj().T
        return M


def log_density(dimension: int, log_det: float, quadratic_form: Any) -> Any:
    """Return that of a normal distribution. With n - rank X, log gdet and yᵀMy, it is REML's."""
    return -(dimension * math.log(2 * math.pi) + log_det + quadratic_form) / 2
