"""The cross-products of a study, which are all that its likelihood needs.

The rows are weighted so that the noise is white. X is replaced by an orthonormal Q, and y by its
least-squares residual of length 1. Each term's columns are made orthogonal and scaled so that an
average level has ZᵀZ = I. So no unit or origin matters, and Ψ = I shrinks such a level by half.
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
from detkit_cy.covariance import SparseAnalysis

from ._known import times
from ._model_frame import ModelFrame, Term

# A residual this small beside the response is rounding.
_EXACT = 16 * float(np.finfo(float).eps)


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

    def spread(self, B: Array) -> Array:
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


class Products:
    """S = ZᵀZ in `pieces`, and `border` = Zᵀ[Q, y].

    The study's weighted X is Q `triangle`, and its response is Q `trend` + `scale` y.
    """

    def __init__(self, model: ModelFrame) -> None:
        self.n, self.p = model.n, len(model.kept)
        root_weights = None if model.weights is None else np.sqrt(model.weights)[:, None]
        self.log_weights = 0.0 if model.weights is None else float(np.log(model.weights).sum())
        self._project(model, root_weights)
        self.blocks: list[Block] = []
        self.q = 0
        for term in model.terms:
            self.blocks.append(Block(term, root_weights, self.q))
            self.q = self.blocks[-1].span.stop
        self.border = self.gather(self.data)
        self.pieces = [
            piece
            for t in range(len(self.blocks))
            for s in range(t + 1)
            for piece in _pieces(self.blocks, t, s)
        ]
        self._analyse()

    def gather(self, V: Array) -> Array:
        """Return ZᵀV."""
        return np.concatenate([block.gather(V) for block in self.blocks])

    def spread(self, B: Array) -> Array:
        """Return Z B."""
        return np.asarray(sum(block.spread(B) for block in self.blocks))

    def times_s(self, B: Array) -> Array:
        """Return S B."""
        return np.asarray(self._half @ B + self._half_transposed @ B)

    def sizes(self) -> list[Array]:
        """For each term, the mean of the diagonal of S within each level."""
        diagonals = (piece for piece in self.pieces if piece.diagonal)
        return [p.values[:, :: self.blocks[p.t].k + 1].mean(axis=1) for p in diagonals]

    def each(self, matrices: list[Array], B: Array) -> Array:
        """Multiply the effects of each level, in each column of B, by its term's k × k matrix."""
        result = np.empty(B.shape)
        for block, matrix in zip(self.blocks, matrices, strict=True):
            part = B[block.span].reshape(block.k, -1)
            moved = part * matrix if block.k == 1 else dense.matmul(part.T, matrix.T).T
            result[block.span] = moved.reshape(block.k * block.m, B.shape[1])
        return result

    def factor(self, roots: list[Array]) -> Any:
        """Return the Cholesky factor of C = ΛᵀSΛ + I, given each term's block of Λ."""
        entries = []
        for piece in self.pieces:
            left, right = roots[piece.t], roots[piece.s]
            both = (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1)
            if piece.diagonal:
                # An entry and its mirror image are summed, so each brings half.
                identity = np.eye(len(left)).ravel()
                values = dense.matmul(piece.values, both * (1 + identity) / 2)
                values[:, :: len(left) + 1] += 1
            else:
                values = dense.matmul(piece.values, both)
            entries.append(values.ravel("F"))
        return self._analysis.factor(np.concatenate(entries)[self._order])

    def inverse_pieces(self, factor: Any) -> Iterator[tuple[Piece, Array]]:
        """Yield each piece with the blocks of C⁻¹ in its places."""
        entries, start = np.empty(len(self._order)), 0
        entries[self._order] = factor.inverse_on_pattern()
        for piece in self.pieces:
            stop = start + piece.values.size
            yield piece, entries[start:stop].reshape(piece.values.shape, order="F")
            start = stop

    def _project(self, model: ModelFrame, root_weights: Array | None) -> None:
        if self.n <= self.p:
            raise ValueError(
                f"The fixed terms have {self.p} independent columns for {self.n} rows, which "
                "leaves nothing to estimate a variance from. Use fewer terms. If a column of "
                "numbers was read as text, convert it."
            )
        X, y = model.X, (model.y - model.offset)[:, None]
        if root_weights is not None:
            X, y = X * root_weights, y * root_weights
        Q, self.triangle = dense.householder_qr(X, 0, self.p)
        self.trend, size = np.zeros(self.p), abs(y).max()
        for _ in range(2):
            fitted = dense.matmul(Q, y, adjoint_a=True)
            self.trend, y = self.trend + fitted[:, 0], y - dense.matmul(Q, fitted)
        if (peak := abs(y).max()) <= _EXACT * np.sqrt(self.n) * size:
            raise ValueError(
                f"The response {model.formula.spell(model.formula.response)!r} is constant, or the "
                "fixed terms give it exactly, so there is no variance to estimate."
            )
        self.scale = float(peak * np.sqrt(((y / peak) ** 2).sum()))
        self.data = np.empty((self.n, self.p + 1))
        self.data[:, :-1], self.data[:, -1:] = Q, y / self.scale

    def _analyse(self) -> None:
        """Lay the pieces' entries out by columns, and analyse that pattern once."""
        rows, columns, values = [], [], []
        for piece in self.pieces:
            left, right = self.blocks[piece.t], self.blocks[piece.s]
            for a, b in product(range(left.k), range(right.k)):
                rows.append(left.span.start + a * left.m + piece.rows)
                columns.append(right.span.start + b * right.m + piece.columns)
            values.append(piece.values.ravel("F") / (1 + piece.diagonal))
        column = np.concatenate(columns)
        self._order = np.argsort(column, kind="stable")
        indices = np.concatenate(rows)[self._order]
        indptr = np.concatenate([[0], np.bincount(column, minlength=self.q).cumsum()])
        self._analysis = SparseAnalysis(indptr, indices)
        half = np.concatenate(values)[self._order], indices, indptr
        self._half = scipy.sparse.csc_array(half, (self.q, self.q))
        self._half_transposed = self._half.T


def _pieces(blocks: list[Block], t: int, s: int) -> Iterator[Piece]:
    left, right = blocks[t], blocks[s]
    if left.codes is right.codes:
        pair, rows, columns = left.codes, np.arange(left.count), np.arange(left.count)
    else:
        pair, keys = pd.factorize(left.codes.astype(np.int64) * right.count + right.codes)
        rows, columns = np.divmod(keys, right.count)
    sums = [np.bincount(pair, a * b) for a, b in product(left.columns.T, right.columns.T)]
    if left.root is None and right.root is None:
        yield Piece(t, s, rows, columns, np.array(sums).T, t == s)
        return

    def related(values: Array) -> Any:
        S = scipy.sparse.csr_array((values, (rows, columns)), (left.count, right.count))
        S = S if right.root is None else times(S, right.root)
        return S if left.root is None else times(left.root, S, transpose=True)

    matrices = [related(values) for values in sums]
    if t == s:
        levels = np.arange(left.m)
        yield Piece(t, s, levels, levels, np.array([S.diagonal() for S in matrices]).T, True)
    i, j = sum(map(abs, matrices)).nonzero()  # type: ignore[union-attr]
    i, j = (i[i > j], j[i > j]) if t == s else (i, j)
    if len(i):
        yield Piece(
            t, s, i.astype(np.int64), j.astype(np.int64), np.array([S[i, j] for S in matrices]).T
        )
