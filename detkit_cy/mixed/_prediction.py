"""Rows to predict, and the variance of a prediction's error: xᵀ(β̂ - β) + zᵀ(b̂ - b).

With w = Λᵀz, it is σ² wᵀC⁻¹w, plus that of β̂ along the part of x that the effects do not make up
for, plus the prior variance of any effect that the data say nothing about.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import slabs, squared_norms

from ._likelihood import Likelihood
from ._model_frame import ModelFrame
from ._probing import colours, components
from ._satterthwaite import sensitivities
from ._wald import WaldTests


class Rows(NamedTuple):
    """Those rows of a table that have every predictor, which `keep` masks.

    `X` has the independent fixed columns. `terms` has, by the number of each random term that is
    wanted, its columns and the level of each row, which is -1 for a new one. `estimable` masks the
    rows that do not depend on a coefficient that was dropped.
    """

    keep: Array
    X: Array
    offset: Array | float
    terms: dict[int, tuple[Array, Array]]
    estimable: Array


class PredictionErrors:
    """The standard errors of some rows' predictions, and their degrees of freedom.

    With `visits`, the code of each row's, they are those of new observations of weight 1.
    """

    def __init__(
        self, model: ModelFrame, likelihood: Likelihood, rows: Rows, visits: Array | None
    ) -> None:
        self._model, self._likelihood, self._rows, self._visits = model, likelihood, rows, visits
        self._products = products = likelihood.products
        self._X = dense.solve_lower(products.triangle.T, rows.X.T).T
        self._components = components(products.pattern) if rows.terms else np.empty(0, int)

    def find(self, tests: WaldTests) -> tuple[Array, Array]:
        """Return both. The df are Satterthwaite's where more than the fixed effects counts."""
        likelihood = self._likelihood
        of_gamma, rest = self._parts(likelihood)
        errors = np.sqrt(squared_norms(tests.corrected(of_gamma).T) + rest)
        if not self._rows.terms and self._visits is None:
            return errors, tests.df(of_gamma)

        def log_variances(other: Likelihood) -> Array:
            rows, variances = (of_gamma, rest) if other is likelihood else self._parts(other)
            return np.asarray(
                np.log(np.maximum(squared_norms(rows.T) + variances, np.finfo(float).tiny))
            )

        changes = sensitivities(likelihood, log_variances)
        return errors, 2 / (2 / likelihood.residual_df + (changes**2).sum(axis=0))

    def _parts(self, likelihood: Likelihood) -> tuple[Array, Array]:
        """Return the error's coefficients on the γ of `WaldTests`, and the rest of its variance."""
        products, X = likelihood.products, self._X.copy()
        relative = np.zeros(len(X))
        if self._visits is not None:
            relative += likelihood.products.noise_ratios(self._visits)
        if self._rows.terms:
            shrunk = products.each(likelihood.roots, likelihood.trend_modes)
            for part in slabs(len(X), self._width()):
                Z = self._columns(part)
                X[part] -= Z @ shrunk
                relative[part] += self._conditional(likelihood, Z)
        for t, (Z, levels) in self._rows.terms.items():
            root = products.blocks[t].change @ likelihood.relative_factors[t].root
            known = self._model.terms[t].factor.root
            unseen = levels < 0
            if known is not None:  # a label that K lacks is taken for an unrelated, average level
                unseen = np.where(unseen, known.variances.mean(), known.remainder[levels])
            relative += unseen * squared_norms(dense.matmul(Z, root).T)
        of_gamma = products.scale * dense.solve_lower(likelihood.precision_root, X.T).T
        return of_gamma, products.scale**2 * likelihood.noise * relative

    def _width(self) -> int:
        """Return the most entries that a row of Z can have."""
        blocks = (self._products.blocks[t] for t in self._rows.terms)
        return sum(b.k * (b.m if isinstance(b.root, np.ndarray) else 1) for b in blocks)

    def _columns(self, part: slice) -> Any:
        """Return some rows of Z, in the basis of the products."""
        columns, count = [], part.stop - part.start
        for t, block in enumerate(self._products.blocks):
            if t not in self._rows.terms:
                columns.append(scipy.sparse.csr_array((count, block.k * block.m)))
                continue
            Z, levels = (each[part] for each in self._rows.terms[t])
            factor = self._model.terms[t].factor
            places, shape = (
                (np.maximum(levels, 0), np.arange(count + 1)),
                (count, len(factor.levels)),
            )
            for z in dense.matmul(Z, block.change).T * (levels >= 0):
                own = scipy.sparse.csr_array((z, *places), shape, copy=True)
                own.eliminate_zeros()
                columns.append(
                    own if factor.root is None else scipy.sparse.csr_array(own @ factor.root.matrix)
                )
        return scipy.sparse.hstack(columns, "csr")

    def _conditional(self, likelihood: Likelihood, Z: Any) -> Array:
        """Return the diagonal of ZΛC⁻¹ΛᵀZᵀ. Rows whose levels are not connected share a solve."""
        entries, each = Z.tocoo(), likelihood.products.each
        places = entries.row, self._components[entries.col]
        shape = Z.shape[0], self._components.max() + 1
        colour = colours(components(scipy.sparse.coo_array((np.ones(entries.nnz), places), shape)))
        probe, solved = colour[entries.row], np.empty(entries.nnz)
        shape = Z.shape[1], colour.max() + 1
        probes = scipy.sparse.csc_array((entries.data, (entries.col, probe)), shape)
        order = np.argsort(probe, kind="stable")
        find = partial(np.searchsorted, probe[order])
        for part in slabs(probes.shape[1], Z.shape[1]):
            pushed = each([root.T for root in likelihood.roots], probes[:, part].toarray())
            solution = each(likelihood.roots, likelihood.factor.solve(pushed))
            own = order[find(part.start) : find(part.stop)]
            solved[own] = solution[entries.col[own], probe[own] - part.start]
        return np.bincount(entries.row, entries.data * solved, Z.shape[0])
