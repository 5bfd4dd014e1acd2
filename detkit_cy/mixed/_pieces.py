"""The random terms' columns Z, and S = ZᵀR⁻¹Z in small blocks, one for each two levels that meet.

Two levels meet in a row, or, with a residual covariance R, in two rows of one subject.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense

from ._known import times
from ._model_frame import Term


class Block:
    """A term's share of Z: k effects for each of m independent levels.

    Effect a of level j is at ``span.start + a * m + j``. With a known covariance R Rᵀ, the
    independent levels are the columns of R. `columns` are the term's own, weighted, times `change`.
    """

    def __init__(self, term: Term, root_weights: Array | None, start: int) -> None:
        factor = term.factor
        self.codes, self.count = factor.codes, factor.count
        self.root = None if factor.root is None else factor.root.matrix[: self.count]
        self.k, self.m = len(term.names), self.count if self.root is None else self.root.shape[1]
        self.span = slice(start, start + self.k * self.m)
        columns = term.matrix if root_weights is None else term.matrix * root_weights
        size = 1.0 if factor.root is None else factor.root.variances[self.codes].mean()
        R = dense.householder_qr(columns, 0, 0)[1] * np.sqrt(size / self.count)
        self.change = dense.lower_inverse(R.T).T
        self.columns = dense.matmul(columns, self.change)
        pattern, shape = (self.codes, np.arange(len(columns) + 1)), (self.count, len(columns))
        self._sums = [scipy.sparse.csc_array((z, *pattern), shape) for z in self.columns.T]

    def gather(self, V: Array) -> Array:
        """Return this block's rows of ZᵀV."""
        sums = [matrix @ V for matrix in self._sums]
        if self.root is not None:
            sums = [times(self.root, part, transpose=True) for part in sums]
        return np.concatenate(sums)

    def scatter(self, B: Array) -> Array:
        """Return this block's share of Z B."""
        parts = list(B[self.span].reshape(self.k, self.m, -1))
        if self.root is not None:
            parts = [times(self.root, part) for part in parts]
        return np.asarray(sum(S.T @ part for S, part in zip(self._sums, parts, strict=True)))


@dataclass(frozen=True)
class Piece:
    """The small blocks of S = ZᵀZ that join levels `rows` of term t with `columns` of term s.

    Each row of `values` is one such block, flattened. A piece stands for its mirror image too,
    unless it is `diagonal`: each level of one term with itself.
    """

    t: int
    s: int
    rows: Array
    columns: Array
    values: Array
    diagonal: bool = False


class TermPair:
    """The part of S between terms t and s ≤ t.

    `entries` has the two rows of each entry of R's blocks, or is None if R = I.
    """

    def __init__(
        self, blocks: list[Block], t: int, s: int, entries: tuple[Array, Array] | None
    ) -> None:
        self._t, self._s, self._left, self._right = t, s, blocks[t], blocks[s]
        left, right = self._left, self._right
        rows: tuple[Array | slice, ...] = entries or (slice(None), slice(None))
        self._first, self._second = rows
        first, second = left.codes[self._first], right.codes[self._second]
        is_alike = left.codes is right.codes and (entries is None or (first == second).all())
        if is_alike:  # each level meets only itself
            self._pair, self._levels = first, (np.arange(left.count),) * 2
        else:
            self._pair, keys = pd.factorize(first.astype(np.int64) * right.count + second)
            self._levels = np.divmod(keys, right.count)
        # Whether the pairs of levels make one piece, as they are.
        self._is_plain = left.root is None and right.root is None and (is_alike or t != s)
        self._pattern: tuple[Array, Array] | None = None

    def pieces(self, precision: Array | None) -> Iterator[Piece]:
        """Yield the pieces, given the entries of R⁻¹. Later calls keep the first one's pattern."""
        t, s = self._t, self._s
        sums = [
            np.bincount(self._pair, terms if precision is None else terms * precision)
            for terms in self._products()
        ]
        if self._is_plain:
            yield Piece(t, s, *self._levels, np.array(sums).T, t == s)
            return
        matrices = list(map(self._related, sums))
        if t == s:
            levels = np.arange(self._left.m)
            yield Piece(t, s, levels, levels, np.array([S.diagonal() for S in matrices]).T, True)
        if self._pattern is None:
            i, j = sum(map(abs, matrices)).nonzero()  # type: ignore[union-attr]
            keep = i > j if t == s else slice(None)
            self._pattern = i[keep].astype(np.int64), j[keep].astype(np.int64)
        if len(self._pattern[0]):
            yield Piece(t, s, *self._pattern, np.array([S[self._pattern] for S in matrices]).T)

    def sandwich(self, piece: Piece, G: Array) -> Array:
        """Return Z G Zᵀ at the entries of R's blocks, for a G laid out as a piece's values."""
        left, right, total = self._left, self._right, np.zeros(len(self._pair))
        for values, terms in zip(G.T, self._products(), strict=True):
            if not self._is_plain:
                S = scipy.sparse.csr_array((values, (piece.rows, piece.columns)), (left.m, right.m))
                S = S if right.root is None else times(S, right.root.T)
                values = (S if left.root is None else times(left.root, S))[self._levels]
            total += values[self._pair] * terms
        return total

    def _products(self) -> Iterator[Array]:
        columns = product(self._left.columns.T, self._right.columns.T)
        return (a[self._first] * b[self._second] for a, b in columns)

    def _related(self, values: Array) -> Any:
        left, right = self._left, self._right
        S = scipy.sparse.csr_array((values, self._levels), (left.count, right.count))
        S = S if right.root is None else times(S, right.root)
        return S if left.root is None else times(left.root, S, transpose=True)
