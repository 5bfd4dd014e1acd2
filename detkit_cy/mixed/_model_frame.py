"""A formula and its data as matrices: the response, the fixed columns and the random terms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import Design

from ._columns import INTERCEPT, Columns, model_columns, one_column
from ._factors import Grouping
from ._formula import Bar, ModelFormula
from ._frame import Source, complete_rows, restored, stored
from ._known import Known
from ._labels import ByFactor


@dataclass(frozen=True, eq=False)
class Term:
    """Effects that have one free covariance Ψ: those `picked` from `columns`, for each level."""

    factor: Grouping
    columns: Columns
    picked: slice

    @property
    def names(self) -> list[str]:
        return self.columns.names[self.picked]

    @property
    def matrix(self) -> Array:
        return self.columns.matrix[:, self.picked]

    def __str__(self) -> str:
        names = ["1" if name == INTERCEPT else name for name in self.names]
        return f"({' + '.join(['0'] * (names[0] != '1') + names)} | {self.factor.name})"


class ModelFrame:
    """Everything about a model that does not depend on its parameters.

    Attributes
    ----------
    frame, index, weights
        The formula's columns, the labels and the weights, of the rows that are used.
    dropped : int
        The number of rows that miss a value.
    y, offset : ndarray
    fixed : Columns
    kept : ndarray
        The fixed columns that do not depend on those before them.
    """

    def __init__(self, formula: str, data: Any, weights: Any, covariances: Any) -> None:
        source = Source(data)
        self.formula = ModelFormula(formula, source.names)
        frame, weights = source.read(self.formula.columns.values()), source.weights(weights)
        missing = frame.isna()
        keep = ~missing.to_numpy().any(axis=1) & (True if weights is None else ~np.isnan(weights))
        if not keep.any():
            counts = ", ".join(
                f"{name!r} in {count}" for name, count in missing.sum().items() if count
            )
            raise ValueError(
                f"None of the {len(frame)} rows of data has all the values that the model needs."
                + f" Values are missing from {counts}." * bool(counts)
            )
        self.frame = complete_rows(frame, keep)
        self.index = source.index if keep.all() else source.index[keep]
        self.weights = None if weights is None else weights[keep]
        self.n, self.dropped = len(self.frame), len(frame) - len(self.frame)

        self.y = one_column(self.formula, self.formula.response, self.frame).matrix[:, 0]
        self.offsets = [one_column(self.formula, text, self.frame) for text in self.formula.offsets]
        self.offset = sum(columns.matrix[:, 0] for columns in self.offsets)
        self.fixed = model_columns(self.formula, self.formula.fixed, self.frame)
        p = len(self.fixed.names)
        self.kept = np.delete(np.arange(p), Design(self.fixed.matrix).aliased if p else [])

        self.factors, self._effects = ByFactor(), dict[str, Columns]()
        self.terms = [term for bar in self.formula.bars for term in self._terms(bar)]
        self._known = self._relate({} if covariances is None else covariances)

    @property
    def X(self) -> Array:
        """The independent fixed columns."""
        matrix = self.fixed.matrix
        return matrix if len(self.kept) == matrix.shape[1] else matrix[:, self.kept]

    def combinations(self) -> tuple[Array, Array]:
        """Return the dependent fixed columns, and their coefficients on X."""
        aliased = np.delete(np.arange(len(self.fixed.names)), self.kept)
        return aliased, regress(self.X, self.fixed.matrix[:, aliased])

    def state(self) -> dict[str, Any]:
        """Return the inputs in NumPy's arrays and Python's own types."""
        return {
            "formula": self.formula.text,
            "columns": [stored(column) for _, column in self.frame.items()],
            "index": stored(self.index),
            "dropped": self.dropped,
            "weights": self.weights,
            "covariances": {
                name: (_stored_matrix(known.matrix), stored(known.labels))
                for name, known in self._known.items()
            },
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ModelFrame":
        """Undo `state`."""
        columns = {column.name: column.array for column in map(restored, state["columns"])}
        covariances = {
            name: (_restored_matrix(matrix), restored(labels))
            for name, (matrix, labels) in state["covariances"].items()
        }
        data = pd.DataFrame(columns, restored(state["index"]))
        model = cls(state["formula"], data, state["weights"], covariances)
        model.dropped = state["dropped"]
        return model

    def _terms(self, bar: Bar) -> Iterator[Term]:
        names = [self.formula.columns[alias] for alias in bar.group]
        try:
            factor = self.factors[":".join(names)]
        except KeyError:
            factor = self.factors[":".join(names)] = Grouping(names, self.frame)
        if bar.effects not in self._effects:
            self._effects[bar.effects] = model_columns(self.formula, bar.effects, self.frame)
        columns = self._effects[bar.effects]
        if not (k := len(columns.names)):
            raise self.formula.malformed(f"({bar.effects} | {factor.name})", "it has no effects.")
        for picked in [slice(k)] if bar.correlated else [slice(j, j + 1) for j in range(k)]:
            term = Term(factor, columns, picked)
            if term.names != [INTERCEPT] and (aliased := Design(term.matrix).aliased):
                raise ValueError(
                    f"The data cannot identify {term}: its column {term.names[aliased[0]]!r} is "
                    "zero, or can be written in terms of the columns before. Remove that effect."
                )
            yield term

    def _relate(self, covariances: Any) -> dict[str, Known]:
        if not isinstance(covariances, Mapping):
            raise TypeError(
                f"covariances is a {type(covariances).__name__}. Pass a dictionary by grouping "
                f"factor, such as {{{next(iter(self.factors))!r}: matrix}}."
            )
        known = {name: Known(value, name) for name, value in covariances.items()}
        for name, matrix in known.items():
            try:
                factor = self.factors[name]
            except KeyError as error:
                raise ValueError(f"In covariances, {error.args[0]}") from None
            if factor.name != name:
                raise ValueError(
                    f"In covariances, write {factor.name!r} for {name!r}, and the parts of each "
                    "label in that order."
                )
            factor.relate(matrix)
        return known


def regress(X: Array, Y: Array) -> Array:
    """Return the least-squares coefficients of Y on the independent columns X."""
    Q, R = dense.householder_qr(X, 0, X.shape[1])
    return dense.solve_lower(R.T, dense.matmul(Q, Y, adjoint_a=True), adjoint=True)


def _stored_matrix(K: Any) -> Any:
    return K if isinstance(K, np.ndarray) else (K.data, K.indices, K.indptr)


def _restored_matrix(K: Any) -> Any:
    return K if isinstance(K, np.ndarray) else scipy.sparse.csr_array(K, (len(K[2]) - 1,) * 2)
