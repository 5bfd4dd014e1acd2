"""The model matrix of a sum of terms, remembered so that it can be built again for new data."""

import re
import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from detkit_cy._input import Array
from detkit_cy._limits import require_memory
from detkit_cy._warn import warn

from ._formula import ALIAS, FUNCTIONS, ModelFormula

INTERCEPT = "(Intercept)"
_MANY_LEVELS = 15
# How many arrays of the size of X a fit holds at once.
_COPIES = 5
_OPTIONS = {"output": "numpy", "na_action": "ignore"}


class FullTerm(NamedTuple):
    """A term with a column for every combination of the levels of its `categorical` factors."""

    numeric: set[str]
    categorical: set[str]
    matrix: Array


class Columns(ABC):
    """The `matrix` of some terms in a frame without missing values.

    `names` are those that R gives, `terms` maps each term to the positions of its columns, and
    `variables` are the columns of the frame that are used.
    """

    matrix: Array
    names: list[str]
    terms: dict[str, list[int]]

    def __init__(self, frame: pd.DataFrame, variables: list[str]) -> None:
        self._frame, self.variables = frame, variables

    def at(self, frame: pd.DataFrame) -> Array:
        """Return the same columns for new rows without missing values."""
        for name in self.variables:
            old, new = self._frame[name].dtype, frame[name].dtype
            if old.kind in "biuf" and new.kind not in ("b" if old.kind == "b" else "biuf"):
                raise ValueError(
                    f"The column {name!r} had the type {old} in the fit, but in data it holds "
                    f"{frame[name].tolist()[0]!r}. Convert it."
                )
        return self._finite(self._evaluate(frame))

    @abstractmethod
    def full_terms(self) -> list[FullTerm]:
        """Return the terms without a choice of contrasts."""

    @abstractmethod
    def _evaluate(self, frame: pd.DataFrame) -> Array: ...

    def _finite(self, matrix: Array) -> Array:
        if not (finite := np.isfinite(matrix)).all():
            j = int(finite.all(axis=0).argmin())
            wrong, name = matrix[~finite[:, j], j], re.sub(r"^I\((.*)\)$", r"\1", self.names[j])
            raise ValueError(
                f"{name} is {wrong[0]} in {len(wrong)} of the rows. Remove those rows, or set the "
                "values that cause it to NaN, which marks them as missing."
            )
        return matrix


class _Numbers(Columns):
    """Columns of numbers as they are. formulaic would take longer than a small fit."""

    def __init__(self, frame: pd.DataFrame, variables: list[str], intercept: bool) -> None:
        super().__init__(frame, variables)
        self.names = [INTERCEPT] * intercept + variables
        self.terms = {name: [j] for j, name in enumerate(self.names)}
        self.matrix = self._finite(self._evaluate(frame))

    def full_terms(self) -> list[FullTerm]:
        return [FullTerm({name}, set(), self.matrix[:, j]) for name, j in self.terms.items()]

    def _evaluate(self, frame: pd.DataFrame) -> Array:
        matrix = np.ones((len(frame), len(self.names)), order="F")
        for j, name in enumerate(self.variables, len(self.names) - len(self.variables)):
            matrix[:, j] = frame[name].to_numpy()
        return matrix


class _Coded(Columns):
    """Any terms, by formulaic."""

    def __init__(self, formula: ModelFormula, text: str, frame: pd.DataFrame) -> None:
        terms = formula.terms(text)
        self._formula, self._text = formula, text.removeprefix("+ ").removeprefix("0 + ")
        self._factors = {factor.expr for term in terms for factor in term.factors}
        self._aliases = sorted(set(ALIAS.findall(" ".join(self._factors))))
        super().__init__(frame, [formula.columns[alias] for alias in self._aliases])
        for alias in sorted(self._factors.intersection(self._aliases)):
            _check_levels(frame[formula.columns[alias]])
        matrix, self._spec = self._build(ModelSpec(terms, **_OPTIONS), frame)
        states = self._spec.encoder_state.items()
        self._levels = {f: state["categories"] for f, (_, state) in states if "categories" in state}
        for factor, levels in self._levels.items():
            if len(levels) < 2:
                raise ValueError(
                    f"The factor {formula.spell(factor)!r} has the one level {levels[0]!r} in the "
                    "rows that are used, so it has no effect to estimate. Remove it."
                )
        self.names = self._r_names()
        self.terms = {
            INTERCEPT if term == "1" else formula.spell(":".join(_factors(term))): positions
            for term, positions in self._spec.term_indices.items()
        }
        self.matrix = self._finite(matrix)

    def full_terms(self) -> list[FullTerm]:
        spec = ModelSpec(self._spec.formula, ensure_full_rank=False, **_OPTIONS)
        matrix, spec = self._build(spec, self._frame)
        terms = []
        for term, positions in spec.term_indices.items():
            factors, categorical = set(_factors(term)) - {"1"}, set(self._levels)
            terms.append(
                FullTerm(factors - categorical, factors & categorical, matrix[:, positions])
            )
        return terms

    def _evaluate(self, frame: pd.DataFrame) -> Array:
        return self._build(self._spec, frame)[0]

    def _build(self, spec: Any, frame: pd.DataFrame) -> tuple[Array, Any]:
        columns = {alias: self._column(alias, frame) for alias in self._aliases}
        data, spelt = (
            pd.DataFrame(columns, frame.index, copy=False),
            self._formula.spell(self._text),
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                built = spec.get_model_matrix(data, context=FUNCTIONS)
            matrix = np.asarray(built).astype(float, casting="same_kind", copy=False)
        except DataMismatchWarning as warning:
            levels = "".join(re.findall(r"\{.*\}", str(warning)))
            raise ValueError(
                f"data has the levels {levels} in {spelt!r}, for which the model has no "
                "coefficient. Only a grouping factor may have new levels."
            ) from None
        except (FormulaicError, TypeError, ValueError) as error:
            reason = self._formula.spell(str(error).splitlines()[0])
            raise ValueError(f"Cannot make columns of numbers from {spelt!r}: {reason}") from None
        return matrix, built.model_spec

    def _column(self, alias: str, frame: pd.DataFrame) -> Any:
        name = self._formula.columns[alias]
        column, kind = frame[name], self._frame[name].dtype.kind
        if kind in "mM" and alias in self._factors:
            raise ValueError(
                f"The column {name!r} holds times, which have no unit as a predictor. Convert it "
                f"to a number, such as days since the start, or write C({name}) for categories."
            )
        if kind == "O" or (kind == "b" and alias in self._factors):
            return column.astype("category")
        if kind in "iu" and any("*" in factor and alias in factor for factor in self._factors):
            return column.astype(float)  # Products of integers would overflow without a word.
        return column

    def _r_names(self) -> list[str]:
        """Turn f[T.b] into fb, unless two names would then be the same."""
        plain, short, spell = [], [], self._formula.spell
        for term, positions in self._spec.term_indices.items():
            factors = _factors(term)
            pattern = ":".join(rf"{re.escape(f)}(?:\[(?:T\.)?(.*)\])?" for f in factors)
            for name in (self._spec.column_names[j] for j in positions):
                plain.append(INTERCEPT if term == "1" else spell(name))
                if match := re.fullmatch(pattern, name, re.DOTALL):
                    parts = zip(map(spell, factors), match.groups(""), strict=True)
                    short.append(":".join(map("".join, parts)))
                else:
                    short.append(plain[-1])
        return short if len(set(short)) == len(short) else plain


def model_columns(formula: ModelFormula, text: str, frame: pd.DataFrame) -> Columns:
    """Return the columns of a sum of terms."""
    first, *rest = (part.strip() for part in text.removeprefix("+").split("+"))
    aliases = rest if first in ("0", "1") else [first, *rest]
    if all(a in formula.columns and frame[formula.columns[a]].dtype.kind in "iuf" for a in aliases):
        return _Numbers(frame, [formula.columns[a] for a in dict.fromkeys(aliases)], first != "0")
    return _Coded(formula, text, frame)


def one_column(formula: ModelFormula, expression: str, frame: pd.DataFrame) -> Columns:
    """Return the column of a response or an offset, which is read as arithmetic."""
    if expression not in formula.columns:
        columns = _Coded(formula, f"0 + I({expression})", frame)
        if len(columns.names) != 1:
            raise formula.malformed(expression, "it must give one number for each row.")
        return columns
    name = formula.columns[expression]
    if (column := frame[name]).dtype.kind not in "biuf":
        words = column[pd.to_numeric(column.astype(str), errors="coerce").isna()]
        example = f" such as {words.iloc[0]!r}" if len(words) else ""
        raise ValueError(
            f"The response {name!r} must hold real numbers, but it holds labels{example}. Convert "
            "it, with pandas.to_numeric(..., errors='coerce') if some text marks missing values."
        )
    return _Numbers(frame, [name], intercept=False)


def _check_levels(column: pd.Series) -> None:
    """Look twice at a factor with many levels: one stray word in a file makes numbers text."""
    if column.dtype != "category" or len(levels := column.cat.categories) < _MANY_LEVELS:
        return
    is_word = pd.to_numeric(levels.astype(str).str.replace(",", "."), errors="coerce").isna()
    odd = [*levels[is_word], *(s for s in levels if isinstance(s, str) and not s.isdigit())]
    if odd and is_word.mean() < 0.5:
        warn(
            f"The column {column.name!r} is taken for {len(levels)} categories, since it holds "
            f"text such as {odd[0]!r}. If it holds numbers, convert it with pandas.to_numeric. If "
            f"not, write C({column.name}).",
            UserWarning,
        )
    require_memory(
        _COPIES * 8.0 * len(column) * len(levels),
        f"A column for each of the {len(levels):,} levels of {column.name!r}",
        f"Give them random effects, with (1 | {column.name}).",
    )


def _factors(term: Any) -> list[str]:
    return [factor.expr for factor in term.factors]
