"""The cross-products of a model frame, which are all that its likelihood needs.

The rows are weighted so that the noise has one variance. X is replaced by an orthonormal Q, and y
by its least-squares residual of length 1. Each term's columns are made orthogonal and scaled so
that an average level has ZᵀZ = I. So no unit or origin matters, and Ψ = I shrinks it by half.

With a residual covariance R(φ) = L Lᵀ, the rows of Q, y and Z are whitened by L⁻¹ too.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy.covariance import SparseAnalysis

from ._model_frame import ModelFrame
from ._pieces import Block, Piece, TermPair
from ._residual_blocks import ResidualFactor

# A residual this small beside the response is rounding.
_EXACT = 16 * float(np.finfo(float).eps)


class Products:
    """S = ZᵀZ in `pieces`, `border` = Zᵀ[Q, y] and `gram` = [Q, y]ᵀ[Q, y]. `data` is [Q, y].

    The model's weighted X is Q `triangle`, and its response is Q `trend` + `scale` y. `residual`
    is the factor of R at `phi`, or None if R = I. `log_det_noise` is log det R less the logarithms
    of the weights.
    """

    def __init__(self, model: ModelFrame) -> None:
        self.n, self.p = model.n, len(model.kept)
        root_weights = None if model.weights is None else np.sqrt(model.weights)[:, None]
        self._log_weights = 0.0 if model.weights is None else float(np.log(model.weights).sum())
        self._unwhitened = self._project(model, root_weights)
        self.blocks: list[Block] = []
        self.q = 0
        for term in model.terms:
            self.blocks.append(Block(term, root_weights, self.q))
            self.q = self.blocks[-1].span.stop
        self.residual: ResidualFactor | None = None
        self.phi, self.phi_starts = np.empty(0), list[Array]()
        self.data, self.gram = self._unwhitened, np.eye(self.p + 1)
        self.log_det_noise = -self._log_weights
        entries = precision = None
        if (residual := model.residual) is not None and self.blocks:
            layout = residual.layout
            entries = layout.order[layout.first], layout.order[layout.second]
            precision = np.random.default_rng(0).uniform(1, 2, len(layout.first))  # has no zeros
        self._pairs = {
            (t, s): TermPair(self.blocks, t, s, entries)
            for t in range(len(self.blocks))
            for s in range(t + 1)
        }
        self.pieces = [piece for pair in self._pairs.values() for piece in pair.pieces(precision)]
        self._analyse()
        if residual is None:
            self.border = self.gather(self.data)
        else:
            self.phi_starts = residual.starts(self.data[:, -1])
            middle = self.phi_starts[len(self.phi_starts) // 2]
            layout = residual.layout
            if not self.blocks:
                layout, self._unwhitened = layout.compressed(self._unwhitened)
            self._whiten(ResidualFactor(layout, residual.structure, middle))

    def at(self, phi: Array) -> "Products":
        """Return the products at other parameters of R."""
        if self.residual is None or np.array_equal(phi, self.phi):
            return self
        other = copy.copy(self)
        other._whiten(ResidualFactor(self.residual.layout, self.residual.structure, phi))
        return other

    def gather(self, V: Array) -> Array:
        """Return ZᵀV."""
        if not self.blocks:
            return V[:0]
        V = V if self.residual is None else self.residual.whiten_adjoint(V)
        return np.concatenate([block.gather(V) for block in self.blocks])

    def scatter(self, B: Array) -> Array:
        """Return Z B."""
        if not self.blocks:
            return np.zeros((len(self.data), B.shape[1]))
        V = np.asarray(sum(block.scatter(B) for block in self.blocks))
        return V if self.residual is None else self.residual.whiten(V)

    def times_s(self, B: Array) -> Array:
        """Return S B."""
        return np.asarray(self._halves[0] @ B + self._halves[1] @ B)

    @property
    def pattern(self) -> Any:
        """A sparse matrix that is positive where S or its transpose has an entry."""
        return scipy.sparse.csc_array((np.ones(len(self._order)), *self._places), (self.q, self.q))

    def noise_ratios(self, visits: Array) -> Array:
        """Return the diagonal of R at some visits."""
        if self.residual is None:
            return np.ones(len(visits))
        distinct, places = np.unique(visits, return_inverse=True)
        return np.asarray(self.residual.structure.entries(self.phi, distinct, distinct)[0][places])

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
        entries = [np.empty(0)]
        for piece in self.pieces:
            left, both = roots[piece.t], _kronecker(roots[piece.t], roots[piece.s])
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

    def effects_covariance(self, factor: Any, roots: list[Array]) -> Array | None:
        """Return a matrix whose symmetric part is ZΛC⁻¹ΛᵀZᵀ, at the entries of R's blocks.

        Its Z is not whitened. None stands for 0.
        """
        total = None
        for piece, inverse in self.inverse_pieces(factor):
            G = dense.matmul(inverse, _kronecker(roots[piece.t], roots[piece.s]).T)
            part = self._pairs[piece.t, piece.s].sandwich(piece, G if piece.diagonal else 2 * G)
            total = part if total is None else total + part
        return total

    def _whiten(self, residual: ResidualFactor) -> None:
        self.residual, self.phi = residual, residual.phi
        self.log_det_noise = residual.log_det - self._log_weights
        self.data = residual.whiten(self._unwhitened)
        self.gram, self.border = dense.gram(self.data), self.gather(self.data)
        self.pieces = [p for pair in self._pairs.values() for p in pair.pieces(residual.inverse)]
        vars(self).pop("_halves", None)

    @cached_property
    def _halves(self) -> tuple[Any, Any]:
        """Two sparse matrices, each the other's transpose, that add up to S."""
        values = [np.empty(0), *(p.values.ravel("F") / (1 + p.diagonal) for p in self.pieces)]
        entries = np.concatenate(values)[self._order]
        half = scipy.sparse.csc_array((entries, *self._places), (self.q, self.q))
        return half, half.T

    def _project(self, model: ModelFrame, root_weights: Array | None) -> Array:
        """Return [Q, y]."""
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
        data = np.empty((self.n, self.p + 1))
        data[:, :-1], data[:, -1:] = Q, y / self.scale
        return data

    def _analyse(self) -> None:
        """Lay the pieces' entries out by columns, and analyse that pattern once."""
        rows, columns = [np.empty(0, int)], [np.empty(0, int)]
        for piece in self.pieces:
            left, right = self.blocks[piece.t], self.blocks[piece.s]
            for a, b in product(range(left.k), range(right.k)):
                rows.append(left.span.start + a * left.m + piece.rows)
                columns.append(right.span.start + b * right.m + piece.columns)
        column = np.concatenate(columns)
        self._order = np.argsort(column, kind="stable")
        indices = np.concatenate(rows)[self._order]
        indptr = np.concatenate([[0], np.bincount(column, minlength=self.q).cumsum()])
        self._analysis, self._places = SparseAnalysis(indptr, indices), (indices, indptr)
        self.fill = self._analysis.fill


def _kronecker(left: Array, right: Array) -> Array:
    """Return left ⊗ right, several times as fast as NumPy does for such small matrices."""
    return np.asarray((left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1))
