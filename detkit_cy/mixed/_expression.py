"""Evaluate one expression of a formula as R would, in the rows of the fit and then in new ones."""

import ast
import datetime
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from detkit_cy._input import Array
from detkit_cy._warn import warn

from ._formula import ALIAS, ModelFormula
from ._frame import as_times
from ._functions import FORMAT_2_FUNCTIONS, FUNCTIONS, MAKE_FACTORS
from ._label_checks import near_miss, why_labels
from ._labels import positions

_SUMMARIES = (int, float, str, tuple, np.generic, datetime.date, datetime.timedelta)
_TRUTH_VALUES = pd.Index([False, True])


class Expression:
    """A column, or a function of columns, that a formula multiplies into terms.

    Attributes
    ----------
    name : str
    columns : list of str
        Those of the frame that it uses.
    levels : Index or None
        Those of a factor. Numbers have none.
    values : ndarray
        For a factor, the position in `levels` of each row. For numbers, a matrix.
    fields : list or None
        What tells the columns of that matrix apart, unless it came as a vector.
    is_column, is_comparison : bool
        Whether it is a column as it stands, and whether it is a computed truth value.
    contrasts
        As given to C.
    spans_intercept : bool
        Whether its columns sum to 1.
    """

    def __init__(
        self,
        formula: ModelFormula,
        code: str,
        frame: pd.DataFrame,
        multiplied: Collection[str] = (),
        *,
        arithmetic: bool = False,
    ) -> None:
        """Aliases that are `multiplied` are floats throughout. In `arithmetic`, True is 1."""
        self.name, self._frame, self._format_2 = formula.spell(code), frame, formula.format_2
        self._aliases = {alias: formula.columns[alias] for alias in ALIAS.findall(code)}
        self.columns, self.is_column = list(self._aliases.values()), code in formula.columns
        self._spell, self._multiplied = formula.spell, multiplied
        try:
            value = self._first_value(code, integers=False)
        except ValueError as error:
            try:  # An index cannot be a float.
                value = self._first_value(code, integers=True)
            except ValueError:
                raise error from None
        kind = value.dtype.kind if getattr(value, "ndim", 0) == 1 else None
        is_truth = kind == "b" and not arithmetic
        self.is_comparison = is_truth and not (self.is_column or self._format_2)
        options = getattr(value, "attrs", {}) if kind == "O" else {}
        self.contrasts = options.get("contrasts")
        self.levels: pd.Index | None = None
        self.fields: list[Any] | None = None
        if self.is_comparison:
            self.levels, self.values = _TRUTH_VALUES, np.asarray(value, np.intp)
        elif kind in ("O", "U") or (self.is_column and (is_truth or kind in ("m", "M"))):
            labels = self._labels(value, len(frame))
            self.levels, self.values = labels.categories, labels.codes
        else:
            self.values, self.fields = self._numbers(value, len(frame))
        is_whole_basis = bool(self.fields and _metadata(value, "spans_intercept"))
        self.spans_intercept: bool = options.get(
            "spans_intercept", self.levels is not None or is_whole_basis
        )

    @property
    def width(self) -> int:
        """The number of its levels, or of its columns of numbers."""
        return self.values.shape[1] if self.levels is None else len(self.levels)

    def at(self, frame: pd.DataFrame) -> Array:
        """Return `values` for new rows."""
        values = self._values_at(frame)
        if self._uses_other_rows and not frame[self.columns].equals(self._frame[self.columns]):
            warn(
                f"In each row, {self.name} depends on the other rows, and it is computed from the "
                "new rows alone. It may not mean what it meant in the fit. Make it a column of "
                "data, for the fit and for the new rows.",
                UserWarning,
            )
        return values

    @cached_property
    def _uses_other_rows(self) -> bool:
        """Whether a few of the fit's rows get other values by themselves, as with a rank."""
        if self.is_column:
            return False
        rows = np.linspace(len(self._frame) - 1, 0, 5).astype(int)
        try:
            alone = self._values_at(self._frame.iloc[rows].reset_index(drop=True))
        except ValueError:
            return True
        sizes = abs(self.values.astype(float)).max(axis=0)
        return not (abs(1.0 * alone - self.values[rows]) <= 1e-9 * sizes).all()

    def _first_value(self, code: str, integers: bool) -> Any:
        self._summaries: dict[int, Any] = {}
        self._states: dict[int, dict[str, Any]] = defaultdict(dict)
        self._code = None
        if not self.is_column:
            tree = _Rewriter(self._format_2, integers).visit(ast.parse(code, mode="eval"))
            self._code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        return self._evaluate(self._frame, fitting=True)

    def _values_at(self, frame: pd.DataFrame) -> Array:
        value = self._evaluate(frame, fitting=False)
        if self.levels is None:
            return self._numbers(value, len(frame))[0]
        labels = self._labels(value, len(frame))
        codes = positions(self.levels, labels.categories)[labels.codes]
        if (codes < 0).any():
            new = labels.categories[np.unique(labels.codes[codes < 0])]
            raise ValueError(
                f"data has the levels {{{', '.join(map(repr, new[:10].tolist()))}}} in "
                f"{self.name!r}, for which the model has no coefficient. "
                + (near_miss(self.levels, new) or "Only a grouping factor may have new levels.")
            )
        return np.asarray(codes)

    def _evaluate(self, frame: pd.DataFrame, fitting: bool) -> Any:
        if self._code is None:
            return frame[self.columns[0]]

        def remember(key: int, compute: Callable[[], Any]) -> Any:
            """A summary of the fit's rows, such as a mean, keeps its value for new rows."""
            if key in self._summaries:
                return self._summaries[key]
            value = compute()
            if fitting and _is_summary(value, len(frame)):
                self._summaries[key] = value
            return value

        scope = {
            **(FORMAT_2_FUNCTIONS if self._format_2 else FUNCTIONS),
            **_OPERANDS,
            "_remember": remember,
            "_states": self._states,
        }
        for alias, name in self._aliases.items():
            is_product = alias in self._multiplied and frame[name].dtype.kind in "iu"
            scope[alias] = frame[name].astype(float) if is_product else frame[name]
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, scope)
        except Warning:
            raise
        except Exception as error:  # The code is the user's, and may raise anything.
            raise self._failure(self._spell(str(error).partition("\n")[0])) from None

    def _labels(self, value: Any, n: int) -> pd.Categorical:
        if np.shape(value) != (n,) or (labels := pd.Categorical(value)).codes.min() < 0:
            raise self._failure("it must give a label for each row.")
        return labels

    def _numbers(self, value: Any, n: int) -> tuple[Array, list[Any] | None]:
        fields = None
        if isinstance(value, dict | pd.DataFrame):
            fields, value = list(value), np.transpose([value[key] for key in value])
        matrix = np.asarray(value.array if isinstance(value, pd.Series) else value)
        if matrix.dtype.kind in "mM":
            raise self._failure("it gives times, which have no unit. Divide by a duration.")
        if matrix.dtype.kind not in "biuf" or matrix.shape[:1] != (n,) or matrix.ndim > 2:
            raise self._failure("it must give a real number for each row.")
        matrix = matrix if self._format_2 else matrix.astype(float, copy=False)
        if matrix.ndim == 1:
            return matrix[:, None], None
        # Python counts the powers of poly(x, 2, raw=True) from 0, and R with raw=TRUE from 1.
        first = int("TRUE" in self.name)
        fields = fields or _metadata(value, "column_names")
        return matrix, list(fields or range(first, first + matrix.shape[1]))

    def _failure(self, reason: str) -> ValueError:
        causes = filter(None, (why_labels(self._frame[name]) for name in self.columns))
        message = f"Cannot make columns of numbers from {self.name!r}: {reason.rstrip('.')}."
        return ValueError(" ".join([message, *causes]))


def _metadata(value: Any, name: str) -> Any:
    """Return what one of formulaic's transformations says of its result, or None."""
    return getattr(getattr(value, "__formulaic_metadata__", None), name, None)


def _is_summary(value: Any, n: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series | list):
        return np.shape(value)[:1] != (n,)
    return isinstance(value, _SUMMARIES)


def _converted(value: Any, kinds: str, dtype: type) -> Any:
    is_array = isinstance(value, np.ndarray | np.generic | pd.Series)
    return value.astype(dtype) if is_array and value.dtype.kind in kinds else value


_OPERANDS: dict[str, Callable[[Any], Any]] = {
    "_float_column": lambda column: _converted(as_times(column), "iu", float),
    "_exact_column": as_times,
    "_float": lambda value: _converted(value, "biu", float),
    "_count": lambda value: _converted(value, "b", int),
    "_truth": lambda value: _converted(value, "iuf", bool),
}


class _Rewriter(ast.NodeTransformer):
    """Give Python's operators R's operands, and make calls remember what they learn in the fit.

    Integers become floats, except where they are labels: in a factor, or compared as they stand.
    """

    def __init__(self, format_2: bool, integers: bool) -> None:
        self._format_2, self._integers, self._count = format_2, integers, 0

    def visit(self, node: ast.AST) -> Any:
        # These run once for each item, with names of their own.
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if not ALIAS.fullmatch(node.id):
            return node
        return self._wrap("_exact_column" if self._integers else "_float_column", node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        node.left, *node.comparators = map(self._exact, [node.left, *node.comparators])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        convert = self._truth if isinstance(node.op, ast.BitAnd | ast.BitOr) else self._number
        node.left, node.right = convert(node.left), convert(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        convert = self._truth if isinstance(node.op, ast.Invert) else self._number
        node.operand = convert(node.operand)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return self._remembered(self.generic_visit(node))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        node.value = self._exact(node.value) if node.attr == "astype" else self.visit(node.value)
        return self._remembered(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, outer = ast.unparse(node.func), self._integers
        function = getattr(np, name[3:], None) if name.startswith("np.") else FUNCTIONS.get(name)
        self._integers = outer or name in MAKE_FACTORS
        if isinstance(function, np.ufunc):
            has_floats = any(types.startswith("d") for types in function.types)
            node.args = list(map(self._number if has_floats else self._exact, node.args))
        elif not (name in MAKE_FACTORS and node.args and isinstance(node.args[0], ast.Name)):
            self.generic_visit(node)
        self._integers = outer
        if hasattr(function, "__is_stateful_transform__"):
            node.keywords.append(ast.keyword("_state", self._parse(f"_states[{self._key()}]")))
        return self._remembered(node)

    def _number(self, node: ast.expr) -> ast.expr:
        return self._wrap("_count" if self._integers else "_float", self.visit(node))

    def _truth(self, node: ast.expr) -> ast.expr:
        return self._wrap("_truth", self.visit(node))

    def _exact(self, node: ast.expr) -> Any:
        is_column = isinstance(node, ast.Name) and ALIAS.fullmatch(node.id)
        return self._wrap("_exact_column", node) if is_column else self.visit(node)

    def _wrap(self, function: str, node: ast.expr) -> ast.expr:
        if self._format_2 or isinstance(node, ast.Starred):
            return node
        return ast.Call(ast.Name(function, ast.Load()), [node], [])

    def _remembered(self, node: ast.AST) -> ast.expr:
        call = self._parse(f"_remember({self._key()}, lambda: 0)")
        call.args[1].body = node
        return cast(ast.expr, call)

    def _key(self) -> int:
        self._count += 1
        return self._count

    @staticmethod
    def _parse(code: str) -> Any:
        return ast.parse(code, mode="eval").body
