"""The model matrix of a sum of terms, remembered so that it can be built again for new data."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    PolyContrasts,
    TreatmentContrasts,
)

from detkit_cy._input import Array

from ._expression import Expression
from ._formula import ALIAS, ModelFormula
from ._frame import conformed
from ._label_checks import why_labels
from ._labels import r_text

INTERCEPT = "(Intercept)"

# Expressions whose columns are multiplied, each with whether it leaves out the intercept's share.
Block = tuple[tuple[str, bool], ...]


class FullTerm(NamedTuple):
    """A term with a column for every combination of the levels of its `categorical` factors."""

    numeric: set[str]
    categorical: set[str]
    matrix: Array


class Spellings(NamedTuple):
    """The names of a column: ours, one that cannot be mistaken for another's, and R's."""

    short: str
    bracketed: str
    in_r: str


class Columns:
    """The `matrix` of some terms in a frame without missing values.

    The expressions are evaluated at once, and the matrix and its names when first asked for. So
    its `width` can be refused before it takes any memory.

    Attributes
    ----------
    expressions : dict
        By their code in the formula's aliases.
    variables : list of str
        The columns of the frame that are used.
    """

    def __init__(
        self, formula: ModelFormula, text: str, frame: pd.DataFrame, *, arithmetic: bool = False
    ) -> None:
        self._formula, self._frame, terms = formula, frame, formula.terms(text)
        codes = dict.fromkeys(code for term in terms for code in term if not _is_number(code))
        multiplied = {alias for code in codes if "*" in code for alias in ALIAS.findall(code)}
        self.expressions = {
            code: Expression(formula, code, frame, multiplied, arithmetic=arithmetic)
            for code in codes
        }
        used = (name for expression in self.expressions.values() for name in expression.columns)
        self.variables = list(dict.fromkeys(used))
        self._terms = {
            INTERCEPT if term == ("1",) else formula.spell(":".join(term)): term for term in terms
        }
        self._codings: dict[tuple[str, bool], tuple[Array | None, list[Spellings]]] = {}

    @cached_property
    def width(self) -> int:
        """The number of columns, with a column fewer than levels for any choice of contrasts."""
        return sum(
            math.prod(self.expressions[code].width - reduced for code, reduced in block)
            for blocks in self._new_blocks.values()
            for block in blocks
        )

    @cached_property
    def matrix(self) -> Array:
        """The columns, in the rows of the fit."""
        values = {code: expression.values for code, expression in self.expressions.items()}
        return self._build(values, len(self._frame))

    @cached_property
    def names(self) -> list[str]:
        """The names that R gives, such as fb, or f[T.b] if two would otherwise be the same."""
        columns = [column for term in self._spellings.values() for column in term]
        short = [column.short for column in columns]
        return short if len(set(short)) == len(short) else [column.bracketed for column in columns]

    @property
    def r_names(self) -> list[str]:
        """The names exactly as R spells them, but for spaces and quotes."""
        return [column.in_r for term in self._spellings.values() for column in term]

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        position = iter(range(len(self.names)))
        return {name: [next(position) for _ in term] for name, term in self._spellings.items()}

    def factors_of(self, term: str) -> list[Expression]:
        """Return the expressions that a term multiplies."""
        return [self.expressions[code] for code in self._terms[term] if code in self.expressions]

    def at(self, frame: pd.DataFrame) -> Array:
        """Return the same columns for new rows without missing values."""
        columns = {name: conformed(frame[name], self._frame[name]) for name in self.variables}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(frame)), copy=False)
        values = {code: expression.at(frame) for code, expression in self.expressions.items()}
        return self._build(values, len(frame))

    def full_terms(self) -> list[FullTerm]:
        """Return the terms without a choice of contrasts."""
        values = {code: expression.values for code, expression in self.expressions.items()}
        terms = []
        for term in self._terms.values():
            block = tuple((code, False) for code in term if code in values)
            labels = {code for code, _ in block if self.expressions[code].levels is not None}
            matrix = self._product(block, values, len(self._frame)).astype(float, copy=False)
            terms.append(FullTerm({code for code, _ in block} - labels, labels, matrix))
        return terms

    @cached_property
    def _new_blocks(self) -> dict[str, list[Block]]:
        """Split each term into contrasts of each order, less those that earlier terms have."""
        seen: set[frozenset[tuple[str, bool]]] = set()
        new: dict[str, list[Block]] = {}
        for name, term in self._terms.items():
            choices = [
                [[(code, True)], []]
                if self.expressions[code].spans_intercept
                else [[(code, False)]]
                for code in term
                if code in self.expressions
            ]
            blocks = [tuple(part for c in choice for part in c) for choice in product(*choices)]
            new[name] = [block for block in blocks if frozenset(block) not in seen]
            seen.update(map(frozenset, blocks))
        return new

    @cached_property
    def _blocks(self) -> dict[str, list[Block]]:
        return {name: _merged(blocks) for name, blocks in self._new_blocks.items()}

    @cached_property
    def _spellings(self) -> dict[str, list[Spellings]]:
        """A block that stands in for a term of lower order, as b in a:b alone, has brackets."""
        return {
            name: [
                column._replace(short=column.bracketed)
                if len(block) < len(self._terms[name])
                else column
                for block in blocks
                for column in self._spell(block)
            ]
            for name, blocks in self._blocks.items()
        }

    def _spell(self, block: Block) -> Iterator[Spellings]:
        if not block:
            yield Spellings(INTERCEPT, INTERCEPT, INTERCEPT)
            return
        # R orders the parts of an interaction as they first appear in the formula.
        codes = list(self.expressions)
        in_r = sorted(range(len(block)), key=lambda j: codes.index(block[j][0]))
        for backwards in product(*(self._coding(*part)[1] for part in reversed(block))):
            parts = backwards[::-1]
            yield Spellings(
                ":".join(part.short for part in parts),
                ":".join(part.bracketed for part in parts),
                ":".join(parts[j].in_r for j in in_r),
            )

    def _coding(self, code: str, reduced: bool) -> tuple[Array | None, list[Spellings]]:
        if (code, reduced) not in self._codings:
            in_r = self._formula.spell(self._formula.as_written.get(code, code))
            in_r = re.sub(r"\b(True|False)\b", lambda word: word[0].upper(), in_r)
            self._codings[code, reduced] = _coding(self.expressions[code], reduced, in_r)
        return self._codings[code, reduced]

    def _product(self, block: Block, values: dict[str, Array], n: int) -> Array:
        """Return the products of a block's columns, in which the first part varies fastest."""
        matrix = None
        for code, reduced in block:
            coding = self._coding(code, reduced)[0]
            part = values[code][:, int(reduced) :] if coding is None else coding[values[code]]
            matrix = part if matrix is None else (part[:, :, None] * matrix[:, None]).reshape(n, -1)
        return np.ones((n, 1)) if matrix is None else matrix

    def _build(self, values: dict[str, Array], n: int) -> Array:
        matrix, start = np.empty((n, len(self.names)), order="F"), 0
        with np.errstate(all="ignore"):
            for name, blocks in self._blocks.items():
                scale = math.prod(float(code) for code in self._terms[name] if code not in values)
                for block in blocks:
                    part = self._product(block, values, n)
                    np.multiply(part, scale, out=matrix[:, start : start + part.shape[1]])
                    start += part.shape[1]
        if not (finite := np.isfinite(matrix)).all():
            j = int(finite.all(axis=0).argmin())
            wrong, name = matrix[~finite[:, j], j], re.sub(r"^I\((.*)\)$", r"\1", self.names[j])
            raise ValueError(
                f"{name} is {wrong[0]} in {len(wrong)} of the rows. Remove those rows, or set the "
                "values that cause it to NaN, which marks them as missing."
            )
        return matrix


def one_column(formula: ModelFormula, code: str, frame: pd.DataFrame) -> Columns:
    """Return the column of a response or an offset, which is read as arithmetic."""
    term = code if code in formula.columns else f"I({code})"
    columns = Columns(formula, f"0 + {term}", frame, arithmetic=True)
    (expression,) = columns.expressions.values()
    if expression.levels is not None:
        causes = filter(None, (why_labels(frame[name]) for name in columns.variables))
        raise ValueError(
            f"The response or offset {formula.spell(code)!r} must hold real numbers. "
            + (" ".join(causes) or "It holds labels: convert them.")
        )
    if expression.width != 1:
        raise formula.malformed(code, "it must give one number for each row.")
    return columns


def _is_number(code: str) -> bool:
    return code[0].isdigit() or code[0] == "."


def _merged(blocks: Iterable[Block]) -> list[Block]:
    """Join a block and its product with a factor's contrasts into one with all of its levels."""
    merged: list[Block] = []
    for block in sorted(blocks, key=len):
        for smaller in merged:
            extra = set(block) - set(smaller)
            if len(block) == len(smaller) + 1 and [reduced for _, reduced in extra] == [True]:
                whole = tuple((part[0], False) if part in extra else part for part in block)
                merged = _merged([*(other for other in merged if other != smaller), whole])
                break
        else:
            merged.append(block)
    return merged


def _coding(expression: Expression, reduced: bool, in_r: str) -> tuple[Any, list[Spellings]]:
    """Return a factor's row of the matrix for each level, and the names of any expression."""
    name, fields = expression.name, expression.fields
    if expression.levels is None:
        if fields is None:
            return None, [Spellings(name, name, in_r)]
        return None, [
            Spellings(f"{name}{field}", f"{name}[{field}]", in_r + str(j) * (len(fields) > 1))
            for j, field in enumerate(fields, 1)
        ][reduced:]
    if len(levels := expression.levels.tolist()) < 2:
        raise ValueError(
            f"The factor {name!r} has the one level {levels[0]!r} in the rows that are used, so it "
            "has no effect to estimate. Remove it."
        )
    if expression.is_comparison and reduced:
        return np.array([[0.0], [1.0]]), [Spellings(name, name, f"{in_r}TRUE")]
    try:
        contrasts = _contrasts(expression.contrasts)
        fields = list(contrasts.get_coding_column_names(levels, reduced))
        if expression.contrasts is None:  # formulaic's frame would take longer than a small fit.
            matrix = np.eye(len(levels))[:, int(reduced) :]
        else:
            matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced), float)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"The contrasts of {name!r} do not suit its {len(levels)} levels: {error}"
        ) from None
    if not reduced or expression.contrasts is None or isinstance(contrasts, PolyContrasts):
        r_fields = fields
    elif isinstance(contrasts, TreatmentContrasts):
        r_fields = [levels.index(field) + 1 for field in fields]
    else:
        r_fields = list(range(1, len(fields) + 1))
    form = contrasts.get_factor_format(levels, reduced)
    brackets = [form.format(name="", field=field) for field in fields]
    return matrix, [
        Spellings(name + bracket[1:-1].removeprefix("T."), name + bracket, in_r + r_text(field))
        for bracket, field in zip(brackets, r_fields, strict=True)
    ]


def _contrasts(given: Any) -> Any:
    """Return formulaic's object for None, one of its classes or objects, or a matrix."""
    given = TreatmentContrasts if given is None else given
    given = given() if isinstance(given, type) else given
    return given if isinstance(given, Contrasts) else CustomContrasts(given)
