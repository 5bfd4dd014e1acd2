"""The sparse Cholesky factorization: one analysis of a pattern, and a factor for any values."""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels.sparse import cholesky, inverse, ordering, sweeps, symbolic
from detkit_cy._limits import require_memory, require_order
from detkit_cy._linalg import StructuredFactor, by_parts, double, slabs, unit_vectors

_GRAPH_BYTES = 36  # for each entry, while the pattern is analysed
_NODE_BYTES = 110  # and for each row
_FEW_SOLVES = 32  # up to this many solves cost less than a second analysis
_SMALLER = "Use a model with fewer entries, or split the problem into independent blocks."


class NotDefinite(np.linalg.LinAlgError):
    """A factorization that failed.

    `pivots` is as in `SparseCholesky`: 0 where it failed, and infinite in the rows not reached.
    """

    def __init__(self, pivots: Array) -> None:
        super().__init__(pivots)
        self.pivots = pivots

    def __str__(self) -> str:
        return (
            f"The sparse matrix is not positive definite: it fails in row {self.pivots.argmin()}."
        )


class SparseAnalysis:
    """The order of elimination and the layout of the factor, for one Hermitian pattern.

    Parameters
    ----------
    indptr, indices : ndarray of int
        One triangle in compressed columns. An entry stands for its mirror image too, so either may
        be given, and repeated ones add up.

    Attributes
    ----------
    n : int
        The order.
    fill : int
        The numbers that a factor stores.
    multiply_adds : float
        The work of one factorization.
    """

    def __init__(self, indptr: Array, indices: Array) -> None:
        self.n = n = len(indptr) - 1
        require_order(n, "The sparse matrix")
        counts = np.diff(indptr).astype(np.intp, copy=False)
        if n < 0 or indptr[0] != 0 or indptr[-1] != len(indices) or (counts < 0).any():
            raise ValueError("indptr must rise from 0 to the number of indices.")
        require_memory(
            _GRAPH_BYTES * len(indices) + _NODE_BYTES * n,
            f"The analysis of a sparse matrix with {len(indices):,} entries in a triangle",
            _SMALLER,
        )
        self.indptr, self.rows = np.array(indptr), _indices(indices, n)
        self.columns = np.repeat(np.arange(n, dtype=np.intc), counts)
        graph = symbolic.adjacency(n, self.rows, self.columns)
        self.supernodes = symbolic.analyse(
            *graph, ordering.minimum_fill(*graph), partial(self._require_room, np.dtype(float))
        )
        self.places = symbolic.locate(self.supernodes, self.rows, self.columns)
        self.fill = int(self.supernodes.block_starts[-1])
        self.multiply_adds = self.supernodes.multiply_adds

    def factor(self, values: Array, scale: Array | None = None) -> "SparseCholesky":
        """Factor the A with these values, in the pattern's order.

        With `scale`, they are those of diag(scale) A diag(scale), for powers of two.
        Raises LinAlgError if it is not positive definite, or not finite.
        """
        values = np.array(values, double(values.dtype))
        if values.shape != self.rows.shape:
            raise ValueError(f"Expected {len(self.rows):,} values, not the shape {values.shape}.")
        self._require_room(values.dtype, self.fill)
        return SparseCholesky(self, values, scale)

    def _require_room(self, dtype: np.dtype[np.generic], fill: int) -> None:
        require_memory(
            fill * dtype.itemsize,
            f"The Cholesky factor of a sparse matrix of order {self.n:,}, with {fill:,} entries,",
            _SMALLER,
        )


class SparseCholesky(StructuredFactor):
    """A = Pᵀ L Lᴴ P, from `SparseAnalysis.factor`.

    `pivots` has each row's pivot over its diagonal entry, to within a factor of 2.
    """

    def __init__(self, analysis: SparseAnalysis, values: Array, scale: Array | None) -> None:
        self._analysis, self._supernodes = analysis, analysis.supernodes
        self._values, self._given_scale = values, scale
        self._blocks = np.zeros(analysis.fill, values.dtype)
        log_det, diagonal, self._scale, roots = cholesky.factor(
            self._supernodes, analysis.rows, analysis.columns, analysis.places, values, self._blocks
        )
        self.pivots = roots * roots
        if log_det is None:
            raise NotDefinite(self.pivots)
        self.log_det, self.deviations = log_det, np.sqrt(diagonal)
        self.width = 2 * len(values) / max(analysis.n, 1)
        if scale is not None:
            self.log_det -= 2 * float(np.log(scale).sum())
            self.deviations /= scale
            self._scale *= scale

    def whiten(self, B: Array) -> Array:
        """Return L⁻¹P B."""
        return self._apply(sweeps.Operation.WHITEN, B)

    def whiten_adjoint(self, B: Array) -> Array:
        """Return PᵀL⁻ᴴB, which takes `whiten(B)` to `solve(B)`."""
        return self._apply(sweeps.Operation.WHITEN_ADJOINT, B)

    def solve(self, B: Array) -> Array:
        return self._apply(sweeps.Operation.SOLVE, B)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._apply(sweeps.Operation.COLOR, rng.standard_normal((self._analysis.n, count)))

    def root(self) -> Any:
        """Return PᵀL, whose product with its adjoint is A, as a SciPy array in compressed rows."""
        import scipy.sparse

        nodes, places = self._supernodes, np.flatnonzero(self._blocks)
        node = np.searchsorted(nodes.block_starts, places, "right") - 1
        first, width = nodes.first[node], np.diff(nodes.first)[node]
        height = width + np.diff(nodes.row_starts)[node]
        j, i = np.divmod(places - nodes.block_starts[node], height)
        rows, beneath, lower = first + i, i >= width, i >= j
        rows[beneath] = nodes.rows[(nodes.row_starts[node] + i - width)[beneath]]
        rows = nodes.order[rows[lower]]
        entries = self._blocks[places[lower]] / self._scale[rows], (rows, (first + j)[lower])
        return scipy.sparse.csr_array(entries, (self._analysis.n,) * 2)

    def inverse_diagonal(self) -> Array:
        everyone = np.arange(self._analysis.n)
        return self.inverse_entries(everyone, everyone).real

    def inverse_on_pattern(self) -> Array:
        """Return the entries of A⁻¹ on the analysed pattern, in its order."""
        return self._pick(self._analysis.places, self._analysis.rows, self._analysis.columns)

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """Return A⁻¹[rows, columns]. Those outside the factor's pattern cost more."""
        rows, columns = (_indices(each, self._analysis.n) for each in (rows, columns))
        if rows.shape != columns.shape:
            raise ValueError(f"There are {len(rows):,} rows for {len(columns):,} columns.")
        places = symbolic.locate(self._supernodes, rows, columns)
        if (inside := places >= 0).all():
            return self._pick(places, rows, columns)
        entries = np.empty(len(rows), self._blocks.dtype)
        entries[~inside] = self._beyond_pattern(rows[~inside], columns[~inside])
        entries[inside] = self._pick(places[inside], rows[inside], columns[inside])
        return entries

    def _apply(self, operation: sweeps.Operation, B: Array) -> Array:
        apply = partial(sweeps.apply, self._supernodes, self._blocks, self._scale, operation)
        return by_parts(apply, self._blocks.dtype, B)

    @cached_property
    def _selected(self) -> Array:
        require_memory(
            self._blocks.nbytes,
            f"The inverse of a sparse matrix, on the {self._blocks.size:,} entries of its factor,",
            _SMALLER,
        )
        return inverse.selected_inverse(self._supernodes, self._blocks)

    def _pick(self, places: Array, rows: Array, columns: Array) -> Array:
        entries = self._selected.take(places)
        if entries.dtype.kind == "c":
            position = self._supernodes.position
            np.conjugate(entries, out=entries, where=position[rows] < position[columns])
        entries *= self._scale.take(rows)
        entries *= self._scale.take(columns)
        return entries

    def _beyond_pattern(self, rows: Array, columns: Array) -> Array:
        """Factor again with zeros stored in these entries, or solve for them if that is less."""
        old = self._analysis
        needed, slots = np.unique(columns, return_inverse=True)
        if len(needed) > _FEW_SOLVES:
            every_row, every_column = np.r_[old.rows, rows], np.r_[old.columns, columns]
            by_column = np.argsort(every_column, kind="stable")
            starts = np.searchsorted(every_column[by_column], np.arange(old.n + 1))
            with suppress(MemoryError, NotDefinite):  # rounding differs in another order
                wider = SparseAnalysis(starts, every_row[by_column])
                if 3 * wider.multiply_adds < 2.0 * old.fill * len(needed):
                    values = np.r_[self._values, np.zeros(len(rows))][by_column]
                    return wider.factor(values, self._given_scale).inverse_entries(rows, columns)

        entries = np.empty(len(rows), self._blocks.dtype)
        by_slot = np.argsort(slots)
        starts = np.searchsorted(slots[by_slot], np.arange(len(needed) + 1))
        for part in slabs(len(needed), old.n):
            units = unit_vectors(old.n, needed[part])
            here = by_slot[starts[part.start] : starts[part.stop]]
            entries[here] = self.solve(units)[rows[here], slots[here] - part.start]
        return entries


def _indices(indices: Array, n: int) -> Array:
    """Return a copy that the kernels can trust."""
    indices = np.asarray(indices)
    if indices.ndim != 1 or (
        indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= n)
    ):
        raise ValueError(f"Expected a vector of integers from 0 to {n - 1:,}.")
    return indices.astype(np.intc)
