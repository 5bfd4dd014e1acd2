"""The block-diagonal residual covariance R of all the rows: its layout, factor and derivatives.

Each subject has a block. Subjects with the same visits share a pattern, which is factored once.
Whitened rows are in the order of the blocks, and all other rows in that of the data.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels.blocks import Task, each_block

from ._structures import Independent

# A combination of a pattern's subjects that is this small beside the largest is rounding.
_ROUNDING = 1e-14


class BlockLayout:
    """Where the entries of the blocks lie, given the codes of each row's subject and visit.

    Attributes
    ----------
    order, sizes : ndarray
        The rows as the blocks hold them, and the size of each block, the smallest first.
    counts : ndarray
        For each of those rows, how many of the data's it stands for. See `compressed`.
    first, second : ndarray
        For each entry of each block, its two rows as places in `order`.
    cells : ndarray
        For each entry, the number of its pair of visits among the distinct `pairs`.
    patterns : ndarray
        For each block, the number of its pattern, of the size in `pattern_sizes`.
    shared : ndarray
        For each entry, its place among those of the patterns, which have the `pattern_cells`.
    """

    def __init__(self, subjects: Array, visits: Array, counts: Array | None = None) -> None:
        sizes = np.bincount(subjects)
        self.order = np.lexsort([visits, subjects, sizes[subjects]])
        self.sizes, visits = np.sort(sizes[sizes > 0]), visits[self.order].astype(np.int64)
        self.counts = np.ones(len(visits)) if counts is None else counts[self.order]
        self._visits = visits
        self._runs = list(zip(*np.unique(self.sizes, return_counts=True), strict=True))
        radix = visits.max() + 1
        first, second, patterns, shared, keys, own = [], [], [], [], list[Array](), list[int]()
        for rows in self.by_rows(np.arange(len(visits))):
            m, start = rows.shape[1], sum(map(len, keys))
            distinct, which = np.unique(visits[rows], axis=0, return_inverse=True)
            first.append(rows.repeat(m))
            second.append(np.tile(rows, m).ravel())
            patterns.append(len(own) + which.ravel())
            shared.append((start + m * m * which.reshape(-1, 1) + np.arange(m * m)).ravel())
            keys.append((radix * distinct[:, :, None] + distinct[:, None]).ravel())
            own += [m] * len(distinct)
        self.first, self.second = np.concatenate(first), np.concatenate(second)
        self.patterns, self.shared = np.concatenate(patterns), np.concatenate(shared)
        self.pattern_cells, pairs = pd.factorize(np.concatenate(keys))
        self.pattern_sizes, self.pairs = np.array(own), np.divmod(pairs, radix)
        self.cells = self.pattern_cells[self.shared]
        self.diagonal = np.flatnonzero(self.first == self.second)

    def compressed(self, data: Array) -> tuple["BlockLayout", Array]:
        """Return fewer subjects whose `data` have the same cross-products within each pattern.

        Without random effects, the likelihood needs no more than those and the count of subjects.
        So after one QR for each pattern, its cost does not grow with their number.
        """
        starts, members = self.sizes.cumsum() - self.sizes, np.argsort(self.patterns, kind="stable")
        cuts = np.bincount(self.patterns).cumsum()[:-1]
        parts, visits, counts, sizes = [], [], [], []
        for m, own in zip(self.pattern_sizes, np.split(members, cuts), strict=True):
            rows = starts[own, None] + np.arange(m)
            table = data[self.order[rows]].reshape(len(own), -1)
            if len(own) > m:
                R = scipy.linalg.qr(table, overwrite_a=True, mode="raw", check_finite=False)[1]
                R, columns = scipy.linalg.qr(R, mode="r", pivoting=True, check_finite=False)
                rank = max(np.count_nonzero(abs(R.diagonal()) > _ROUNDING * abs(R[0, 0])), 1)
                table = R[:rank, np.argsort(columns)]
            parts.append(table.reshape(-1, data.shape[1]))
            visits.append(self._visits[rows[: len(table)]].ravel())
            counts.append(np.full(m * len(table), len(own) / len(table)))
            sizes += [m] * len(table)
        subjects = np.arange(len(sizes)).repeat(sizes)
        return BlockLayout(subjects, np.hstack(visits), np.hstack(counts)), np.vstack(parts)

    def by_rows(self, V: Array) -> Iterator[Array]:
        """Cut whitened rows into a stack for each size of block."""
        start = 0
        for m, count in self._runs:
            yield V[start : (start := start + m * count)].reshape(count, m, *V.shape[1:])

    def by_entries(self, entries: Array) -> Iterator[Array]:
        """Cut the entries of the blocks into a stack of matrices for each size."""
        start = 0
        for m, count in self._runs:
            yield entries[start : (start := start + m * m * count)].reshape(count, m, m)


class ResidualFactor:
    """R = L Lᵀ at one φ. `jacobian` has the derivatives of the layout's distinct entries."""

    def __init__(self, layout: BlockLayout, structure: Independent, phi: Array) -> None:
        self.layout, self.structure, self.phi = layout, structure, phi
        self._values, self.jacobian = structure.entries(phi, *layout.pairs)
        self._shared = self._values[layout.pattern_cells]
        is_finite = np.isfinite(self._values).all()
        if not is_finite or each_block(Task.FACTOR, layout.pattern_sizes, self._shared) >= 0:
            raise np.linalg.LinAlgError("The residual covariance is singular.")
        self._L = self._shared[layout.shared]
        self.log_det = 2 * float((layout.counts * np.log(self._L[layout.diagonal])).sum())

    @property
    def edges(self) -> Array:
        """Mask the φ on a bound that keeps R clear of singular. A bound of 0 is not one."""
        lower, upper = self.structure.lower, self.structure.upper
        return np.asarray(((self.phi == lower) | (self.phi == upper)) & (self.phi != 0))

    @cached_property
    def inverse(self) -> Array:
        """The entries of R⁻¹."""
        inverse = self._shared.copy()
        each_block(Task.INVERT, self.layout.pattern_sizes, inverse)
        return np.asarray(inverse[self.layout.shared])

    def whiten(self, V: Array) -> Array:
        """Return L⁻¹V."""
        return self._solve(Task.SOLVE, V[self.layout.order])

    def whiten_adjoint(self, V: Array) -> Array:
        """Return L⁻ᵀV, for whitened rows."""
        result = np.empty(V.shape)
        result[self.layout.order] = self._solve(Task.SOLVE_ADJOINT, V)
        return result

    def gradient(self, V: Array, effects: Array | None) -> Array:
        """Return ½ tr (L⁻ᵀVVᵀL⁻¹ + R⁻¹HR⁻¹ - R⁻¹) ∂R/∂φ, where H has the entries `effects`."""
        layout, solved = self.layout, np.ascontiguousarray(self._solve(Task.SOLVE_ADJOINT, V))
        G = -self.inverse * layout.counts[layout.first]
        for stack, rows in zip(layout.by_entries(G), layout.by_rows(solved), strict=True):
            stack += rows @ rows.swapaxes(1, 2)
        if effects is not None:
            stacks = map(layout.by_entries, (G, self.inverse, effects))
            for stack, inverse, H in zip(*stacks, strict=True):
                stack += inverse @ H @ inverse
        return np.asarray(np.einsum("c,cj->j", np.bincount(layout.cells, G), self.jacobian) / 2)

    def derivative_products(self, v: Array) -> Array:
        """Return L⁻¹ ∂R/∂φⱼ L⁻ᵀv in column j, for one whitened column v."""
        layout, solved = self.layout, self._solve(Task.SOLVE_ADJOINT, v)[:, 0]
        starts = np.append(0, layout.sizes.repeat(layout.sizes).cumsum())
        shape = len(solved), len(self.jacobian)
        by_cells = scipy.sparse.csr_array((solved[layout.second], layout.cells, starts), shape)
        return self._solve(Task.SOLVE, by_cells @ self.jacobian)

    def derivative_times(self, direction: Array, V: Array) -> Array:
        """Return L⁻¹ dR L⁻ᵀV for the change of R along one `direction` of φ."""
        change = np.einsum("cj,j->c", self.jacobian, direction)[self.layout.cells]
        solved, product = self._solve(Task.SOLVE_ADJOINT, V), np.empty(V.shape, order="F")
        each_block(Task.MULTIPLY, self.layout.sizes, change, solved, product)
        return self._solve(Task.SOLVE, product)

    def _solve(self, task: Task, V: Array) -> Array:
        result = np.array(V, order="F")
        each_block(task, self.layout.sizes, self._L, result)
        return result
