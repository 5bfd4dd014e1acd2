"""A formula and its data as matrices: the response, the fixed columns and the random terms."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._linalg import Design
from detkit_cy._reml import nonestimable
from detkit_cy._warn import warn

from ._factors import Grouping
from ._formula import Bar, ModelFormula
from ._frame import Source, complete_rows, restored, stored
from ._known import Known
from ._label_checks import check_labels, check_predictor, why_labels
from ._labels import ByFactor
from ._model_matrix import INTERCEPT, Columns, one_column
from ._residual import Residual, parse_residual, schedule_of
from ._size import require_few_columns, require_few_effects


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

    Parameters
    ----------
    formula, data, weights, covariances, residual
        As in `fit_mixed`.
    schedule : Index, optional
        The levels of the residual structure's visit, if `data` may have lost some.
    reopened : bool
        The inputs are those of a fit, so they need no limits and no warnings.
    format_2 : bool
        Read the formula as pickles of that format did.

    Attributes
    ----------
    frame, index, weights
        The columns, the labels and the weights, of the rows that are used.
    dropped : int
        The number of rows that miss a value.
    y, offset : ndarray
    fixed : Columns
    kept : ndarray
        The fixed columns that do not depend on those before them.
    residual : Residual or None
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        weights: Any,
        covariances: Any,
        residual: str | None = None,
        *,
        schedule: pd.Index | None = None,
        reopened: bool = False,
        format_2: bool = False,
    ) -> None:
        source = Source(data)
        self.formula = ModelFormula(formula, source.names, format_2=format_2)
        noise = None if residual is None else parse_residual(residual, source.names)
        further = [] if noise is None else [noise.visit, *noise.subject]
        needed = dict.fromkeys([*self.formula.columns.values(), *further])
        frame, weights = source.read(needed), source.weights(weights)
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

        if noise is not None and noise.kind == "exp":
            _require_numbers(self.frame[further.pop(0)])

        self.y = one_column(self.formula, self.formula.response, self.frame).matrix[:, 0]
        self.offsets = [one_column(self.formula, text, self.frame) for text in self.formula.offsets]
        self.offset = sum(columns.matrix[:, 0] for columns in self.offsets)
        self.fixed = Columns(self.formula, self.formula.fixed, self.frame)
        texts = dict.fromkeys(bar.effects for bar in self.formula.bars)
        self._effects = {text: Columns(self.formula, text, self.frame) for text in texts}
        if not reopened:
            self._require_size()
            self._check_labels(source.declared, further)
        p = len(self.fixed.names)
        design = Design(self.fixed.matrix) if p else None
        self._dependent = design if design is not None and design.aliased else None
        self.kept = np.delete(np.arange(p), [] if design is None else design.aliased)

        self.factors = ByFactor()
        self.terms = [term for bar in self.formula.bars for term in self._terms(bar)]
        self._known = self._relate({} if covariances is None else covariances)
        self.residual = None
        if noise is not None:
            schedule = schedule_of(frame[noise.visit]) if schedule is None else schedule
            self.residual = Residual(noise, self.frame, schedule)
            if not reopened:
                self.residual.check_order(getattr(frame[noise.visit].dtype, "ordered", False))
                self.residual.check_spacing()

    @property
    def X(self) -> Array:
        """The independent fixed columns."""
        matrix = self.fixed.matrix
        return matrix if len(self.kept) == matrix.shape[1] else matrix[:, self.kept]

    def undetermined(self, L: Array) -> Array:
        """Return where rows of L, over all fixed columns, rest on a coefficient that was dropped.

        A row without any is estimable.
        """
        mask = np.zeros(L.shape, bool)
        if self._dependent is not None:
            mask[:, list(self._dependent.aliased)] = nonestimable(self._dependent, L)
        return mask

    def state(self) -> dict[str, Any]:
        """Return the inputs in NumPy's arrays and Python's own types."""
        return {
            "formula": self.formula.text,
            "columns": [stored(column) for _, column in self.frame.items()],
            "index": stored(self.index),
            "dropped": self.dropped,
            "residual": self.residual and str(self.residual.term),
            "schedule": self.residual and stored(self.residual.schedule),
            "format_2": self.formula.format_2,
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
        schedule = restored(state["schedule"]) if state.get("residual") else None

        def build(format_2: bool) -> ModelFrame:
            inputs = state["formula"], data, state["weights"], covariances, state.get("residual")
            model = cls(*inputs, schedule=schedule, reopened=True, format_2=format_2)
            model.dropped = state["dropped"]
            return model

        if not state.get("format_2", True):
            return build(format_2=False)
        fitted = build(format_2=True)
        with suppress(ValueError):
            if (current := build(format_2=False))._has_columns_of(fitted):
                return current
        warn(
            f"The pickled fit of {state['formula']!r} keeps the meaning that its formula had in an "
            "earlier release, which is not R's: a comparison was a number, booleans did not add, "
            "integers could overflow, and exp10(x) was x^10. Fit it again for R's meaning.",
            UserWarning,
        )
        return fitted

    def _has_columns_of(self, other: "ModelFrame") -> bool:
        def arrays(model: ModelFrame) -> list[Any]:
            return [model.y, model.offset, *(columns.matrix for columns in model._all_columns)]

        names = ([columns.names for columns in model._all_columns] for model in (self, other))
        return next(names) == next(names) and all(
            np.allclose(ours, theirs, rtol=1e-12, atol=0)
            for ours, theirs in zip(arrays(self), arrays(other), strict=True)
        )

    @property
    def _all_columns(self) -> list[Columns]:
        return [self.fixed, *self._effects.values()]

    def _require_size(self) -> None:
        require_few_columns(self.fixed, self.frame)
        spell, bars = self.formula.spell, self.formula.bars
        terms = [(spell(str(bar)), self._effects[bar.effects], bar.correlated) for bar in bars]
        require_few_effects(terms, self.frame)

    def _check_labels(self, declared: set[str], further_groups: list[str]) -> None:
        """Warn once of each column that may have been misread, unless its table declares it."""
        formula = self.formula
        groups = {formula.columns[alias] for bar in formula.bars for alias in bar.group}
        expressions = [e for columns in self._all_columns for e in columns.expressions.values()]
        predictors = {e.columns[0] for e in expressions if e.is_column and e.levels is not None}
        for name, dtype in self.frame.dtypes.items():
            is_group = name in groups or name in further_groups
            if name in declared or dtype.kind in ("biu" if is_group else "biuf"):
                continue
            if not (name in predictors and check_predictor(self.frame[name])):
                in_factor = name in formula.in_factor
                check_labels(self.frame[name], is_group=is_group, in_factor=in_factor)

    def _terms(self, bar: Bar) -> Iterator[Term]:
        names = [self.formula.columns[alias] for alias in bar.group]
        try:
            factor = self.factors[":".join(names)]
        except KeyError:
            factor = self.factors[":".join(names)] = Grouping(names, self.frame)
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
                f"factor, such as {{{next(iter(self.factors), 'group')!r}: matrix}}."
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


def _require_numbers(column: pd.Series) -> None:
    if cause := why_labels(column):
        raise ValueError(f"{column.name!r} must hold real numbers. {cause}")
    if count := np.isinf(column.to_numpy()).sum():
        raise ValueError(
            f"{column.name} is infinite in {count} of the rows. Remove those rows, or set the "
            "values to NaN, which marks them as missing."
        )


def regress(X: Array, Y: Array) -> Array:
    """Return the least-squares coefficients of Y on the independent columns X."""
    Q, R = dense.householder_qr(X, 0, X.shape[1])
    return dense.solve_lower(R.T, dense.matmul(Q, Y, adjoint_a=True), adjoint=True)


def _stored_matrix(K: Any) -> Any:
    return K if isinstance(K, np.ndarray) else (K.data, K.indices, K.indptr)


def _restored_matrix(K: Any) -> Any:
    return K if isinstance(K, np.ndarray) else scipy.sparse.csr_array(K, (len(K[2]) - 1,) * 2)
