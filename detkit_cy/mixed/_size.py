"""Refuse a model that is too large to be meant, before any of its matrices is built."""

from collections.abc import Iterable

import pandas as pd

from detkit_cy._limits import require_memory

from ._expression import Expression
from ._label_checks import holds_fractions, holds_numbers, holds_times, why_labels
from ._model_matrix import Columns

MOST_COLUMNS = 10_000
# Of the random terms: the effects of one level, and all the variances and correlations.
MOST_EFFECTS, MOST_PARAMETERS = 200, 1000
# Past these, a fixed factor and a random term are refused if their labels look like a quantity.
MANY_LEVELS, MANY_EFFECTS = 1000, 20
# Among factors with fewer levels than this, no single one is the cause.
_FEW_LEVELS = 10
# How many arrays of the size of a model matrix a fit holds at once.
_COPIES = 5


def require_few_columns(fixed: Columns, frame: pd.DataFrame) -> None:
    """Raise if the fixed terms have too many columns."""
    n = len(frame)
    for expression in fixed.expressions.values():
        if expression.levels is None or expression.is_comparison:
            continue
        count = expression.width
        is_many = count > MANY_LEVELS and (3 * count > 2 * n or holds_fractions(expression.levels))
        if is_many or count == n > 1:
            raise ValueError(
                f"{count:,} levels in {n:,} rows are too many for a coefficient each. "
                + _cause([expression], frame)
            )
    if fixed.width > MOST_COLUMNS:
        raise ValueError(
            f"The fixed terms have {fixed.width:,} columns, and at most {MOST_COLUMNS:,} are "
            f"taken. {_cause(fixed.expressions.values(), frame)}"
        )
    _require_room(fixed, "fixed", frame)


def require_few_effects(terms: list[tuple[str, Columns, bool]], frame: pd.DataFrame) -> None:
    """Raise if the random terms, each a name, columns and whether correlated, are too large."""
    counts = [c.width * (c.width + 1) // 2 if full else c.width for _, c, full in terms]
    for (name, columns, _), count in zip(terms, counts, strict=True):
        expressions = columns.expressions.values()
        is_misread = columns.width > MANY_EFFECTS and any(
            e.width > MANY_EFFECTS and _is_quantity(e, frame) for e in expressions
        )
        is_largest = sum(counts) > MOST_PARAMETERS and count == max(counts)
        if is_misread or is_largest or columns.width > MOST_EFFECTS:
            limits = (
                f" A term may have {MOST_EFFECTS} effects, and a model {MOST_PARAMETERS:,} "
                "variances and correlations."
            )
            raise ValueError(
                f"{name} has {columns.width:,} effects for each level, with {count:,} variances "
                f"and correlations.{limits * (not is_misread)} {_cause(expressions, frame)}"
            )
        _require_room(columns, "random", frame)


def _is_quantity(expression: Expression, frame: pd.DataFrame) -> bool:
    if expression.levels is None or not expression.is_column:
        return False
    column = frame[expression.columns[0]]
    return holds_times(column) or holds_numbers(column)


def _require_room(columns: Columns, kind: str, frame: pd.DataFrame) -> None:
    try:
        purpose = f"A fit with {columns.width:,} {kind} columns in {len(frame):,} rows"
        require_memory(_COPIES * 8.0 * len(frame) * columns.width, purpose, "")
    except MemoryError as error:
        raise MemoryError(f"{error}{_cause(columns.expressions.values(), frame)}") from None


def _cause(expressions: Iterable[Expression], frame: pd.DataFrame) -> str:
    """Name the factor with the most levels, and what was probably meant."""
    factors = [e for e in expressions if e.levels is not None and e.columns]
    widest = max(factors, key=lambda expression: expression.width, default=None)
    if widest is None or (widest.width < _FEW_LEVELS and len(factors) > 1):
        return "Remove some terms, or interactions of high order."
    column = frame[widest.columns[0]]
    if _is_quantity(widest, frame):
        return f"{why_labels(column)} If it names groups, write (1 | {column.name})."
    as_number = f"If it is a quantity, write {column.name} alone. " * (column.dtype.kind in "iuf")
    return (
        f"{widest.name} is a factor of {widest.width:,} levels. {as_number}To give them random "
        f"effects, put {column.name} after the bar, as in (1 | {column.name})."
    )
