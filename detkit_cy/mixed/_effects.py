"""The random effects of a fit in the user's units: covariances, modes, errors and predictions."""

from collections.abc import Container
from functools import cached_property

import numpy as np
import pandas as pd

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import slabs, squared_norms
from detkit_cy._warn import warn
from detkit_cy.gp import IdentifiabilityWarning

from ._frame import Source, complete_rows
from ._known import times
from ._label_checks import check_new_labels
from ._likelihood import Likelihood
from ._model_frame import ModelFrame
from ._prediction import Rows


class Effects:
    """What a likelihood says of each term. Arrays have a row for each level of its factor."""

    def __init__(self, model: ModelFrame, likelihood: Likelihood) -> None:
        self._model, self._likelihood, self._products = model, likelihood, likelihood.products
        self.noise_deviation = float(np.sqrt(likelihood.noise) * self._products.scale)
        # Λ for the term's own columns, and with true zeros.
        self._roots = [
            block.change @ factor.axes * np.sqrt(factor.variances)
            for block, factor in zip(
                self._products.blocks, likelihood.relative_factors, strict=True
            )
        ]

    @property
    def covariances(self) -> list[Array]:
        return [dense.gram(self.noise_deviation * root.T) for root in self._roots]

    @cached_property
    def modes(self) -> list[Array]:
        products = self._products
        effects = products.each(self._roots, self._likelihood.modes) * products.scale
        modes = []
        for term, block in zip(self._model.terms, products.blocks, strict=True):
            mode, root = effects[block.span].reshape(block.k, -1).T, term.factor.root
            modes.append(mode if root is None else times(root.matrix, mode))
        return modes

    @property
    def errors(self) -> list[Array]:
        """The standard deviations given y, with β and the covariances taken as known."""
        errors = []
        for piece, inverse in self._products.inverse_pieces(self._likelihood.factor):
            if piece.diagonal:
                root = self._roots[piece.t]
                if self._model.terms[piece.t].factor.root is None:
                    both = (root[:, :, None] * root[:, None]).reshape(len(root), -1)
                    variances = dense.matmul(inverse, both.T)
                else:
                    variances = self._related_variances(piece.t)
                errors.append(self.noise_deviation * np.sqrt(np.maximum(variances, 0)))
        return errors

    def own_rows(self, factors: Container[str]) -> Rows:
        """Return the rows of the fit, with the random terms of some factors."""
        model = self._model
        terms = {
            t: (term.matrix, term.factor.codes)
            for t, term in enumerate(model.terms)
            if term.factor.name in factors
        }
        return Rows(np.ones(model.n, bool), model.X, model.offset, terms, np.ones(model.n, bool))

    def new_rows(self, factors: Container[str], source: Source, consequence: str) -> Rows:
        """Return the same for a table. A warning of rows that are not estimable ends as given."""
        model = self._model
        terms = {t: term for t, term in enumerate(model.terms) if term.factor.name in factors}
        grouping = {name: None for term in terms.values() for name in term.factor.columns}
        for name in grouping.keys() - set(source.names):
            raise ValueError(
                f"data has no column {name!r}, which groups the random effects. Add it, or pass "
                "random=False to predict without them."
            )
        parts = [model.fixed, *model.offsets, *(term.columns for term in terms.values())]
        predictors = source.read({name: None for part in parts for name in part.variables})
        keep = ~predictors.isna().to_numpy(bool).any(axis=1)
        if not keep.any():
            return Rows(keep, model.X[:0], 0, {}, keep[:0])
        frame, groups = complete_rows(predictors, keep), source.read(grouping)
        X = model.fixed.at(frame)
        estimable = self._check_estimable(X, source.index[keep], consequence)
        offset = sum(offset.at(frame)[:, 0] for offset in model.offsets)
        columns = {
            t: (term.columns.at(frame)[:, term.picked], term.factor.locate(groups)[keep])
            for t, term in terms.items()
        }
        self._check_spelling(source, {**dict(predictors.items()), **dict(groups.items())})
        return Rows(keep, X[:, model.kept], offset, columns, estimable)

    def predicted(self, rows: Rows) -> Array:
        """Return the prediction for each of those rows."""
        total = dense.matmul(rows.X, self._likelihood.coefficients)[:, 0] + rows.offset
        for t, (Z, levels) in rows.terms.items():
            total += np.einsum("ij,ij->i", Z, self.modes[t][levels]) * (levels >= 0)
        return np.asarray(total)

    @property
    def noise_variances(self) -> Array:
        """The variance of the noise in each row of the fit."""
        model = self._model
        visits = np.zeros(model.n, int) if model.residual is None else model.residual.codes
        variances = self.noise_deviation**2 * self._products.noise_ratios(visits)
        return np.asarray(variances if model.weights is None else variances / model.weights)

    def variance_parts(self) -> Array:
        """Return the variance of Xβ over the rows, and the mean variances of Zb and the noise."""
        model, random = self._model, 0.0
        for term, root in zip(model.terms, self._roots, strict=True):
            known, own = term.factor.root, squared_norms(dense.matmul(term.matrix, root).T)
            random += (own if known is None else own * known.variances[term.factor.codes]).mean()
        fixed = dense.matmul(model.X, self._likelihood.coefficients).var(ddof=1)
        return np.array([fixed, self.noise_deviation**2 * random, self.noise_variances.mean()])

    def _check_spelling(self, source: Source, columns: dict[str, pd.Series]) -> None:
        known = {
            name: column.dtype.categories
            for name, column in self._model.frame.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
        }
        for factor in self._model.factors.values():
            levels = factor.levels
            parts = levels.levels if isinstance(levels, pd.MultiIndex) else [levels]
            known.update(zip(factor.columns, parts, strict=False))
        for name, column in columns.items():
            if name in known and name not in source.declared:
                check_new_labels(column, known[name])

    def _related_variances(self, t: int) -> Array:
        block, root, known = (
            self._products.blocks[t],
            self._roots[t],
            self._model.terms[t].factor.root,
        )
        assert known is not None
        variances = np.outer(known.remainder, (root**2).sum(axis=1))
        for levels in slabs(len(variances), self._products.q):
            R = known.matrix[levels].T
            R = R if isinstance(R, np.ndarray) else R.toarray()
            B = np.zeros((self._products.q, R.shape[1]))
            for a, row in enumerate(root):
                B[block.span] = np.kron(row[:, None], R)
                variances[levels, a] += squared_norms(self._likelihood.factor.whiten(B))
        return variances

    def _check_estimable(self, X: Array, index: pd.Index, consequence: str) -> Array:
        model = self._model
        rows, columns = np.nonzero(undetermined := model.undetermined(X))
        if rows.size:
            warn(
                f"The predictions for {len(set(rows))} rows, the first labelled {index[rows[0]]}, "
                f"depend on the coefficient {model.fixed.names[columns[0]]!r}, which the "
                f"data do not determine. {consequence}",
                IdentifiabilityWarning,
            )
        return np.asarray(~undetermined.any(axis=1))
