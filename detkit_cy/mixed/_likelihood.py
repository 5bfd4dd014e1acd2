"""The likelihood of a mixed model at one value of Ψ, and its exact derivatives.

With V = I + ZΛΛᵀZᵀ and C = ΛᵀSΛ + I, the determinant lemma gives det V = det C, and
ΛᵀZᵀV⁻¹ = C⁻¹ΛᵀZᵀ. The second identity gives every product with V⁻¹ without a subtraction, but
needs Λ⁻¹. So a variance of 0 is computed as one far below rounding: all that it multiplies keeps
its relative accuracy, and ∂ℓ/∂Ψ is as exact on the boundary as inside.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._reml import Derivatives

from ._products import Products

_ALMOST_ZERO = 1e-36
# If less than this share of y or of a column of Q is left after subtracting what the effects
# explain, the rest is summed from the rows instead.
_CANCELLED = 1e-4


@dataclass(frozen=True)
class RelativeFactor:
    """A term's Ψ = axes diag(variances) axesᵀ, relative to σ². `axes` is well conditioned."""

    axes: Array
    variances: Array

    @classmethod
    def from_root(cls, root: Array) -> "RelativeFactor":
        """Return root rootᵀ along its eigenvectors, largest first, with no more rank than root."""
        axes, lengths, _ = np.linalg.svd(root)
        variances = np.zeros(len(root))
        variances[: len(lengths)] = lengths**2
        return cls(axes, variances)

    @property
    def root(self) -> Array:
        """A root of Ψ with a column for each variance that is not 0."""
        return np.asarray((self.axes * np.sqrt(self.variances))[:, self.variances > 0])


class Likelihood:
    """The `value` of the log-likelihood at `relative_factors`, with β and σ² at their best.

    `noise` is that σ² and `trend` that β, both for the Q and y of the products. `lower` is the
    Cholesky factor of QᵀV⁻¹Q.
    """

    def __init__(
        self, products: Products, reml: bool, relative_factors: list[RelativeFactor]
    ) -> None:
        self.products, self.reml, self.relative_factors = products, reml, relative_factors
        p = products.p
        self.residual_df = products.n - p * reml
        self.roots = [
            s.axes * np.sqrt(np.maximum(s.variances, _ALMOST_ZERO)) for s in relative_factors
        ]
        self.factor = products.factor(self.roots)
        self._white = self.factor.whiten(products.each([r.T for r in self.roots], products.border))

        gram = np.asfortranarray(np.eye(p + 1) - dense.gram(self._white))
        if dense.cholesky(gram) or gram.diagonal().min() ** 2 < _CANCELLED:
            rest = products.data - products.spread(products.each(self.roots, self._modes))
            gram = dense.gram(rest) + dense.gram(self._modes)
            if dense.cholesky(gram):
                raise np.linalg.LinAlgError("The random effects leave no noise.")
        self.lower, self._last, self._squares = gram[:p, :p], gram[p:, :p].T, gram[p, p] ** 2
        self.noise = float(self._squares / self.residual_df)

        log_det = self.factor.log_det - products.log_weights
        if reml:
            log_det += 2 * np.log(abs(self.lower.diagonal() * products.triangle.diagonal())).sum()
        log_noise = math.log(2 * math.pi * self.noise) + 2 * math.log(products.scale)
        self.value = float(-(log_det + self.residual_df * (1 + log_noise)) / 2)

    def at(self, relative_factors: list[RelativeFactor]) -> "Likelihood":
        """Return the same model's likelihood elsewhere."""
        return Likelihood(self.products, self.reml, relative_factors)

    @cached_property
    def trend(self) -> Array:
        return dense.solve_lower(self.lower, self._last, adjoint=True)

    @property
    def coefficients(self) -> Array:
        """β for the study's own X and y, as a column."""
        products = self.products
        trend = products.trend[:, None] + products.scale * self.trend
        return dense.solve_lower(products.triangle.T, trend, adjoint=True)

    @cached_property
    def modes(self) -> Array:
        """The conditional modes of the spherical effects u, as a column. The effects are Λu."""
        return self._modes[:, -1:] - dense.matmul(self._modes[:, :-1], self.trend)

    @cached_property
    def observed(self) -> list[Array]:
        """For each term, the sum over its levels of aaᵀ/σ², where a = ZᵀMy."""
        return [dense.gram(a.T) / self.noise for a in self._scores]

    @cached_property
    def expected(self) -> list[Array]:
        """For each term, the sum of the levels' blocks of ZᵀMZ, or of ZᵀV⁻¹Z for ML."""
        products, roots = self.products, self.roots
        sums = [np.zeros_like(root) for root in roots]  # of the blocks of C⁻¹ΛᵀS
        for piece, inverse in products.inverse_pieces(self.factor):
            t, s = piece.t, piece.s
            pairs = dense.matmul(inverse, piece.values, adjoint_a=True)
            pairs = pairs.reshape((len(roots[t]), len(roots[s])) * 2)
            sums[t] += np.einsum("abcd,db->ac", pairs, roots[s])
            if not piece.diagonal:
                sums[s] += np.einsum("abcd,ca->bd", pairs, roots[t])
        result = []
        for block, undo, total in zip(products.blocks, self._undo, sums, strict=True):
            H = undo @ total
            if self.reml:
                H -= dense.gram(self._coupling[block.span].reshape(block.k, -1).T)
            result.append((H + H.T) / 2)
        return result

    @cached_property
    def gradients(self) -> list[Array]:
        """∂ℓ/∂Ψ for each term."""
        return [(A - H) / 2 for A, H in zip(self.observed, self.expected, strict=True)]

    def gradient(self, directions: list[Array]) -> Array:
        """Return the derivatives along each term's stack of changes of Ψ."""
        return _along(directions, self.gradients)

    def derivatives(self, directions: list[Array]) -> Derivatives:
        """Return the gradient, and the average information that is left once σ² is fitted."""
        products = self.products
        moves = along_levels(products, directions, self._scores)
        pushed = products.each([root.T for root in self.roots], products.times_s(moves))
        solved = products.each(self._undo, self.factor.solve(pushed))
        inner = dense.matmul(moves, solved, adjoint_a=True)
        inner -= dense.gram(dense.matmul(self._coupling, moves, adjoint_a=True))
        explained = _along(directions, self.observed)
        information = inner / self.noise - np.outer(explained, explained) / self.residual_df
        return Derivatives(
            self.gradient(directions), _semidefinite((information + information.T) / 4)
        )

    @cached_property
    def _modes(self) -> Array:
        """C⁻¹ΛᵀZᵀ[Q, y]."""
        return np.asarray(self.factor.whiten_adjoint(self._white))

    @cached_property
    def _undo(self) -> list[Array]:
        """The blocks of Λ⁻ᵀ."""
        return [
            np.linalg.inv(s.axes).T / np.sqrt(np.maximum(s.variances, _ALMOST_ZERO))
            for s in self.relative_factors
        ]

    @cached_property
    def _scores(self) -> list[Array]:
        """ZᵀMy, as a k × m matrix for each term."""
        scores = self.products.each(self._undo, self.modes)
        return [scores[block.span].reshape(block.k, -1) for block in self.products.blocks]

    @cached_property
    def _coupling(self) -> Array:
        """F, with ZᵀMZ = ZᵀV⁻¹Z - FFᵀ."""
        solved = self.products.each(self._undo, self._modes[:, :-1])
        return np.ascontiguousarray(dense.solve_lower(self.lower, solved.T).T)


def along_levels(products: Products, directions: list[Array], scores: list[Array]) -> Array:
    """Return a column (E ⊗ I) a for each change E of each term's Ψ, given a as k × m matrices."""
    moves, j = np.zeros((products.q, sum(map(len, directions)))), 0
    for block, changes, a in zip(products.blocks, directions, scores, strict=True):
        moved = dense.matmul(changes.reshape(-1, block.k), a)
        moves[block.span, j : j + len(changes)] = moved.reshape(len(changes), -1).T
        j += len(changes)
    return moves


def _along(directions: list[Array], matrices: list[Array]) -> Array:
    pairs = zip(directions, matrices, strict=True)
    return np.concatenate([(changes * matrix).sum(axis=(1, 2)) for changes, matrix in pairs])


def _semidefinite(A: Array) -> Array:
    """Return A without the negative eigenvalues that rounding gave it."""
    if not np.isfinite(A).all():
        raise FloatingPointError("The derivatives of the likelihood are not finite.")
    scale = np.sqrt(np.maximum(A.diagonal(), 0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(A * inverse * inverse[:, None])
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return np.asarray(root @ root.T)
