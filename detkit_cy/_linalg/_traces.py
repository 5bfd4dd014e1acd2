"""The traces tr M dA, which with the products dA M y make up the gradient of a likelihood."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from detkit_cy._input import Array

from ._arrays import inner, norm, slabs
from ._factor import unit_solves

if TYPE_CHECKING:
    from ._restriction import Restriction


class Traces:
    """The traces of M with real symmetric matrices. What one needs of M is kept for the next.

    A matrix is an array, a vector that stands for a diagonal, or a covariance. A covariance may
    have a method ``contract(traces)``, which takes its trace apart into the kinds offered here.
    M itself is formed only beside something else of its size.
    """

    def __init__(self, restriction: "Restriction") -> None:
        self._restriction, self._n = restriction, restriction.basis.n

    def of(self, dA: Any) -> float | None:
        """Return tr M dA, or None where only `by_solves` would give it."""
        if isinstance(dA, np.ndarray):
            if dA.ndim == 2:
                return inner(self.precision, dA)
            return None if self._diagonal is None else inner(self._diagonal, dA)
        trace = self._restriction.own_trace(dA)
        if trace is None and hasattr(dA, "contract"):
            trace = dA.contract(self)
        elif trace is None and hasattr(dA, "tocoo"):
            entries = dA.tocoo()
            trace = self.of_entries(entries.row, entries.col, entries.data)
        return self.by_solves(dA) if trace is None and self._formed else trace

    def exact(self, dA: Any, most_solves: int) -> float | None:
        """As `of`, and failing that `by_solves`, unless n is more than `most_solves`."""
        trace = self.of(dA)
        return self.by_solves(dA) if trace is None and self._n <= most_solves else trace

    def of_entries(self, rows: Array, columns: Array, values: Array) -> float | None:
        """As `of`, for the matrix with these entries."""
        if not len(values):
            return 0.0
        if np.array_equal(rows, columns):
            return self.of(np.bincount(rows, values, self._n))
        if self._formed:
            return inner(self.precision[rows, columns], values)
        entries = self._restriction.precision_entries(rows, columns)
        return None if entries is None else inner(entries, values)

    def of_gram(self, U: Array) -> float:
        """Return tr M U Uᵀ."""
        whiten = self._restriction.whiten
        roots = [norm(whiten(U[:, part].astype(float))) for part in slabs(U.shape[1], self._n)]
        return sum((root * root for root in roots), 0.0)

    def by_solves(self, dA: Any) -> float:
        """Return tr M dA from the products of dA with all the columns of M."""
        blocks = unit_solves(self._restriction.solve, self._n)
        if self._formed:
            blocks = ((part, self.precision[:, part]) for part in slabs(self._n, self._n))
        if isinstance(dA, np.ndarray) and dA.ndim == 1:
            return sum(inner(block[part].diagonal(), dA[part]) for part, block in blocks)
        return sum(float((dA @ block)[part].trace()) for part, block in blocks)

    @cached_property
    def precision(self) -> Array:
        """M, which is not the caller's to change."""
        return self._restriction.precision()

    @property
    def _formed(self) -> bool:
        return self._restriction.dense or "precision" in vars(self)

    @cached_property
    def _diagonal(self) -> Array | None:
        if "precision" in vars(self):
            return self.precision.diagonal()
        if self._restriction.dense:
            return self._restriction.precision_diagonal()
        rows = np.arange(self._n)
        return self._restriction.precision_entries(rows, rows)
