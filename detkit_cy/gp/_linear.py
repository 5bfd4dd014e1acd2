"""The variance-components model, Σ = known + Σᵢ θᵢ Kᵢ, and the identifiability of its terms."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._limits import require_memory
from detkit_cy._linalg import Restriction, Traces, norm, slabs
from detkit_cy._reml import (
    Model,
    MultistartSampler,
    Point,
    Region,
    null_space,
    restricted_point,
    unidentified,
)
from detkit_cy.covariance import LowRankUpdate, restrict

from ._matrices import multiply
from ._rows import EPS, Rows

# From this order, a diagonal Σ is faster as a structure than as a dense matrix.
_MIN_DIAGONAL_ORDER = 150
# A scan goes on to these multiples of its largest variance, as a smooth kernel's can dwarf y's.
_LARGE_MULTIPLES = (30.0, 1e3, 3e4)
# The likelihood is smoother in variances than in lengths, so a smaller sample covers it.
_POINTS_PER_PARAMETER = 4


class VarianceComponents(Model):
    """The likelihood of a y in X⊥, in θ = variances / `units`. A vector stands for its diagonal.

    With θᵢ = 1, term i alone is about as large as y, whatever the scales of y and of the kernel.
    `absorbed` masks the terms that vanish on X⊥, and `confounded` those that depend on others.
    A point's state is Σ and its restriction.
    """

    def __init__(self, terms: list[Array], known: Array | None, rows: Rows, y: Array) -> None:
        self._is_diagonal = (
            rows.n >= _MIN_DIAGONAL_ORDER
            and all(term.ndim == 1 for term in terms)
            and (known is None or (known.ndim == 1 and known.min() > 0))
        )
        require_memory(
            0 if self._is_diagonal else 32 * rows.n**2,
            f"A fit of {rows.n:,} observations",
            "Use detkit_cy.mixed.fit_mixed for groups, or fit_covariance with a structure.",
        )
        self.terms, self.known, self.rows, self.y = terms, known, rows, y

        # Identifiability is judged from the products of each P Kᵢ P with a few random vectors.
        raw = np.random.default_rng(0).standard_normal((rows.n, 4))
        probes = rows.project(raw)
        products = [multiply(term, np.hstack([probes, raw])) for term in terms]
        images = np.column_stack([rows.project(both[:, :4]).ravel() for both in products])
        sizes = np.array([norm(image) for image in images.T])
        rounding = 100 * EPS * np.array([norm(both[:, 4:]) for both in products])
        self.absorbed: Array = sizes <= rounding
        self.confounded = np.zeros(len(terms), bool)
        if (kept := ~self.absorbed).any():
            gram = dense.gram(images[:, kept] / sizes[kept])
            self.confounded[kept] = unidentified(null_space(gram))

        deviation = norm(y) / np.sqrt(rows.n - rows.rank)
        if not deviation and known is not None:
            deviation = np.sqrt(abs(known).max())
        self._deviation = deviation
        with np.errstate(over="ignore", under="ignore"):
            self.units: Array = deviation * (norm(probes) / np.where(kept, sizes, 1)) * deviation
        if not (
            self.units.min() > 1e-290 and self.units.max() < 1e290 and 1e-145 < deviation < 1e145
        ):
            raise ValueError(
                f"y varies by about {deviation:.1e}, so the variances would leave the range of "
                "double precision. Rescale y or the kernels."
            )
        self.lower, self.upper = np.zeros(len(terms)), np.where(kept, np.inf, 0)
        self.first_starts = [kept / max(kept.sum(), 1)]  # equal shares of the variance of y
        self._sampler = MultistartSampler(
            self.first_starts[0], _LARGE_MULTIPLES, _POINTS_PER_PARAMETER
        )

    def starts(self) -> list[Array]:
        return self.first_starts

    def further_starts(self, best: Point | None, region: Region) -> list[Array]:
        is_scale = len(region.movable) == 1 and self.known is None
        return [] if is_scale else self._sampler.starts(region, best)

    def at(self, theta: Array) -> Point:
        n = self.rows.n
        diagonal, entries = np.zeros(n), np.zeros(0 if self._is_diagonal else n * n)
        weighted = list(zip(theta * self.units, self.terms, strict=True))
        for weight, term in weighted if self.known is None else [*weighted, (1, self.known)]:
            if term.ndim == 1:
                diagonal += weight * term
            elif weight:
                for part in slabs(n * n, 1):  # BLAS counts in 32 bits
                    scipy.linalg.blas.daxpy(term.ravel("K")[part], entries[part], a=weight)
        if self._is_diagonal:
            cov: Any = LowRankUpdate(diagonal, np.empty((n, 0)))
        else:
            entries[:: n + 1] += diagonal
            cov = entries.reshape(n, n)
        restriction = restrict(cov, self.rows.design, "The covariance")
        derivatives, residual_df = partial(self._derivatives, restriction), n - self.rows.rank
        return restricted_point(
            theta, restriction, self.y, residual_df, derivatives, (cov, restriction)
        )

    def is_indefinite(self, j: int) -> bool:
        """Whether term j has an eigenvalue on X⊥ below -1 % of their root mean square."""
        if self.terms[j].ndim == 1:
            return False
        shifted = self.units[j] / self._deviation**2 * self.terms[j]
        shifted[np.diag_indices_from(shifted)] += 0.01
        try:
            restrict(shifted, self.rows.design)
        except np.linalg.LinAlgError:
            return True
        return False

    def _derivatives(self, factor: Restriction, weights: Array) -> tuple[Array, Array]:
        products = np.hstack([multiply(term, weights) for term in self.terms])
        traces = np.array(list(map(Traces(factor).of, self.terms)))
        return products * self.units, traces * self.units
