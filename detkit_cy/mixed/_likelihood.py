"""The likelihood of a mixed model at one value of Ψ and φ, and its exact derivatives.

With V = I + ZΛΛᵀZᵀ and C = ΛᵀSΛ + I, the determinant lemma gives det V = det C, and
ΛᵀZᵀV⁻¹ = C⁻¹ΛᵀZᵀ. The second identity gives every product with V⁻¹ without a subtraction, but
needs Λ⁻¹. So a variance of 0 is computed as one far below rounding: all that it multiplies keeps
its relative accuracy, and ∂ℓ/∂Ψ is as exact on the boundary as inside.

The rows are whitened by the residual covariance R(φ), so that only its derivatives show here.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._reml import Derivatives

from ._information import semidefinite
from ._products import Products

_ALMOST_ZERO = 1e-36
# If less than this share of y or of a column of Q is left after subtracting what the effects
# explain, the rest is summed from the rows instead. If that too cancels, it takes a QR.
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

        gram = np.asfortranarray(products.gram - dense.gram(self._white))
        if not _factors_well(gram, products.gram.diagonal()):
            gram = dense.gram(self._solved) + dense.gram(self._modes)
            if not _factors_well(gram, gram.diagonal().copy()):
                R = dense.householder_qr(np.vstack([self._solved, self._modes]), 0, 0)[1]
                gram = np.asfortranarray(R.T * np.sign(R.diagonal()))
                if not gram.diagonal().all():
                    raise np.linalg.LinAlgError("The random effects leave no noise.")
            del self._solved  # it is as large as X
        self.lower, self._last = gram[:p, :p], gram[p:, :p].T
        self.noise = float(gram[p, p] ** 2 / self.residual_df)
        self._quadratic_form = float(self.residual_df)  # yᵀMy/σ²

        log_det = self.factor.log_det + products.log_det_noise
        if reml:
            log_det += 2 * np.log(abs(self.lower.diagonal() * products.triangle.diagonal())).sum()
        log_noise = math.log(2 * math.pi * self.noise) + 2 * math.log(products.scale)
        self.value = float(-(log_det + self.residual_df * (1 + log_noise)) / 2)

    def at(self, relative_factors: list[RelativeFactor], phi: Array | None = None) -> "Likelihood":
        """Return the same model's likelihood at other Ψ, and at the same φ unless one is given."""
        products = self.products if phi is None else self.products.at(phi)
        return Likelihood(products, self.reml, relative_factors)

    @property
    def largest_variance(self) -> float:
        """The largest variance of any Ψ, relative to σ²."""
        return float(max((factor.variances.max() for factor in self.relative_factors), default=0))

    @cached_property
    def trend(self) -> Array:
        return dense.solve_lower(self.lower, self._last, adjoint=True)

    @property
    def coefficients(self) -> Array:
        """β for the model's own X and y, as a column."""
        products = self.products
        trend = products.trend[:, None] + products.scale * self.trend
        return dense.solve_lower(products.triangle.T, trend, adjoint=True)

    @property
    def precision_root(self) -> Array:
        """The Cholesky factor of the inverse covariance of `trend`."""
        return np.asarray(np.tril(self.lower) / math.sqrt(self.noise))

    @property
    def trend_modes(self) -> Array:
        """C⁻¹ΛᵀZᵀQ: what `modes` would be for each column of Q as the response, without a trend."""
        return self._modes[:, :-1]

    @cached_property
    def modes(self) -> Array:
        """The conditional modes of the spherical effects u, as a column. The effects are Λu."""
        return self._modes[:, -1:] - dense.matmul(self.trend_modes, self.trend)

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
        """Return the derivatives along each term's stack of changes of Ψ, and then by φ."""
        products, by_terms = self.products, along_terms(directions, self.gradients)
        if products.residual is None:
            return by_terms
        V = self._conditional_residuals / math.sqrt(self.noise)
        effects = products.effects_covariance(self.factor, self.roots)
        V = np.hstack([V, self.trend_root]) if self.reml else V
        return np.append(by_terms, products.residual.gradient(V, effects))

    def information(self, directions: list[Array]) -> Array:
        """Return the average information on the same parameters, and last on log σ²."""
        products, transposed = self.products, [root.T for root in self.roots]
        moves = along_levels(products, directions, self._scores)
        pushed = products.each(transposed, products.times_s(moves))
        solved = products.each(self._undo, self.factor.solve(pushed))
        inner = dense.matmul(moves, solved, adjoint_a=True)
        in_trend = dense.matmul(self._coupling, moves, adjoint_a=True)
        explained = along_terms(directions, self.observed)
        if products.residual is not None:
            U = products.residual.derivative_products(self._conditional_residuals)
            white = self.factor.whiten(products.each(transposed, products.gather(U)))
            solved = products.each(self._undo, self.factor.whiten_adjoint(white))
            cross = dense.matmul(moves, solved, adjoint_a=True)
            inner = np.block([[inner, cross], [cross.T, dense.gram(U) - dense.gram(white)]])
            in_trend = np.hstack([in_trend, dense.matmul(self.trend_root, U, adjoint_a=True)])
            by_phi = dense.matmul(self._conditional_residuals, U, adjoint_a=True) / self.noise
            explained = np.append(explained, by_phi)
        information = np.empty((len(inner) + 1,) * 2)
        information[:-1, :-1] = (inner + inner.T - 2 * dense.gram(in_trend)) / (2 * self.noise)
        information[-1] = information[:, -1] = np.append(explained, self._quadratic_form)
        return information / 2

    def derivatives(self, directions: list[Array]) -> Derivatives:
        """Return the gradient, and the average information that is left once σ² is fitted."""
        whole = self.information(directions)
        left = whole[:-1, :-1] - whole[:-1, -1:] * whole[-1, :-1] / whole[-1, -1]
        return Derivatives(self.gradient(directions), semidefinite(left))

    def solve(self, B: Array) -> Array:
        """Return V⁻¹B."""
        products = self.products
        pushed = products.each([root.T for root in self.roots], products.gather(B))
        return np.asarray(
            B - products.scatter(products.each(self.roots, self.factor.solve(pushed)))
        )

    @cached_property
    def trend_root(self) -> Array:
        """F, with M = V⁻¹ - FFᵀ."""
        return dense.matmul(self._solved[:, :-1], dense.lower_inverse(np.tril(self.lower)).T)

    @cached_property
    def _solved(self) -> Array:
        """V⁻¹[Q, y]."""
        products = self.products
        return np.asarray(products.data - products.scatter(products.each(self.roots, self._modes)))

    @cached_property
    def _conditional_residuals(self) -> Array:
        """M y, as a column: y less the fixed and the random effects."""
        return self._solved[:, -1:] - dense.matmul(self._solved[:, :-1], self.trend)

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
        """ZᵀF, for the F of `trend_root`."""
        solved = self.products.each(self._undo, self.trend_modes)
        return np.ascontiguousarray(dense.solve_lower(self.lower, solved.T).T)


def along_levels(products: Products, directions: list[Array], scores: list[Array]) -> Array:
    """Return a column (E ⊗ I) a for each change E of each term's Ψ, given a as k × m matrices."""
    moves, j = np.zeros((products.q, sum(map(len, directions)))), 0
    for block, changes, a in zip(products.blocks, directions, scores, strict=True):
        moved = dense.matmul(changes.reshape(-1, block.k), a)
        moves[block.span, j : j + len(changes)] = moved.reshape(len(changes), -1).T
        j += len(changes)
    return moves


def along_terms(directions: list[Array], matrices: list[Array]) -> Array:
    """Return tr E G for each change E of each term's Ψ, given a symmetric G for each term."""
    pairs = zip(directions, matrices, strict=True)
    return np.concatenate([[], *((changes * G).sum(axis=(1, 2)) for changes, G in pairs)])


def symmetric_units(k: int) -> Array:
    """Return a stack of the changes of one entry of a k × k Ψ, with its mirror image."""
    i, j = np.tril_indices(k)
    units = np.zeros((len(i), k, k))
    units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1
    return units


def _factors_well(gram: Array, sizes: Array) -> bool:
    """Factor `gram` in place, and say whether no pivot is small beside `sizes`."""
    return not dense.cholesky(gram) and bool((gram.diagonal() ** 2 >= _CANCELLED * sizes).all())
