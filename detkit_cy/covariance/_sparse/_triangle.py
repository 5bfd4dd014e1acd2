"""A Hermitian sparse matrix as the Cholesky factorization takes it, and the reuse of analyses."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array

from ._cholesky import NotDefinite, SparseAnalysis, SparseCholesky

_KEPT = 4  # patterns; a model whose pattern keeps changing must not pile them up
_recent: ContextVar["deque[SparseAnalysis] | None"] = ContextVar("recent", default=None)


@contextmanager
def reusing_analyses() -> Iterator[None]:
    """Within the block, a sparse matrix with the pattern of a recent one takes its analysis."""
    token = _recent.set(deque(maxlen=_KEPT))
    try:
        yield
    finally:
        _recent.reset(token)


class Triangle:
    """The lower triangle of a Hermitian matrix S A S, with S = diag(scale) in powers of two.

    `scaled` is S A S in compressed columns. Every column starts with its diagonal entry, zero or
    not, so that adding to the diagonal never changes the pattern.
    """

    def __init__(self, scaled: Any, scale: Array) -> None:
        everyone = np.arange(len(scale), dtype=np.intc)
        columns = np.repeat(everyone, np.diff(scaled.indptr))
        below = np.flatnonzero(scaled.indices > columns)
        starts = np.searchsorted(below, scaled.indptr)
        self._scale, self._indptr = scale, starts + np.arange(len(starts))
        self._rows = np.insert(scaled.indices[below], starts[:-1], everyone)
        self._values = np.insert(scaled.data[below], starts[:-1], scaled.diagonal())

    @cached_property
    def analysis(self) -> SparseAnalysis:
        """That of its pattern."""
        recent = _recent.get()
        for known in tuple(recent or ()):
            same_counts = np.array_equal(known.indptr, self._indptr)
            if same_counts and np.array_equal(known.rows, self._rows):
                return known
        analysis = SparseAnalysis(self._indptr, self._rows)
        if recent is not None:
            recent.append(analysis)
        return analysis

    def factor(self, added: Array | float = 0.0) -> SparseCholesky:
        """Factor A + S⁻¹diag(added) S⁻¹, or raise `NotDefinite`."""
        values = self._values.copy()
        values[self._indptr[:-1]] += added
        diagonal = values[self._indptr[:-1]].real
        if not (diagonal > 0).all():  # which spares the analysis
            raise NotDefinite(np.where(diagonal > 0, np.inf, 0))
        return self.analysis.factor(values, self._scale)
