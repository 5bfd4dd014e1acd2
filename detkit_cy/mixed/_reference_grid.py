"""The reference grid of a model's predictors, and its averages as functions of the coefficients."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._limits import require_memory

from ._frame import Source, as_times, conformed
from ._labels import positions, text
from ._model_frame import ModelFrame


class ReferenceGrid:
    """Every combination of the factors' levels, with the covariates at their means.

    As in emmeans, a covariate with two values counts as a factor. The whole grid is never built,
    since each term needs only the combinations of its own columns.

    Attributes
    ----------
    values : dict
        By column, the Index of its values in the grid.
    parents : dict
        By nested factor, those that it is nested in.
    """

    def __init__(self, model: ModelFrame, at: Mapping[str, Any] | None) -> None:
        self._model, self._in_at = model, set[str]()
        expressions = [e for c in [model.fixed, *model.offsets] for e in c.expressions.values()]
        # A comparison, in ifelse or not, leaves its column a covariate.
        factors = [e for e in expressions if e.levels is not None and not e.is_comparison]
        factors = [e for e in factors if not e.name.startswith("ifelse(")]
        self._aliases = {e.name: e.columns[0] for e in factors if len(e.columns) == 1}
        labels = {name for expression in factors for name in expression.columns}
        self.values: dict[str, pd.Index] = {}
        self._codes: dict[str, Array] = {}
        for name in dict.fromkeys(name for e in expressions for name in e.columns):
            column = model.frame[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                labels.add(name)
            if name in labels or column.nunique() <= 2:
                levels = pd.Categorical(column)
                self.values[name], self._codes[name] = levels.categories, levels.codes
            else:
                self.values[name] = pd.Index([as_times(column).mean()])
        self._levels = {name: self.values[name] for name in self._codes}
        if not isinstance(at, Mapping | None):
            raise TypeError(f"at is {at!r}. Pass a dictionary, such as {{'age': [40, 60]}}.")
        for key, wanted in (at or {}).items():
            name = self.column(key, "at")
            self.values[name] = self._chosen(name, wanted, name in labels)
            self._in_at.add(name)
        self.parents = self._nesting()

    def column(self, name: Any, argument: str) -> str:
        """Return the predictor that is called `name`, or factor(name) as in the formula."""
        if (column := self._aliases.get(name, name)) not in self.values:
            raise ValueError(
                f"{argument} names {name!r}, which is not a column of the fixed terms. They use "
                f"{list(self.values)}. To compare values of a covariate, list them in at."
            )
        return str(column)

    def with_parents(self, names: list[str]) -> list[str]:
        """Add the factors that these are nested in, without which their levels mean nothing."""
        return list(dict.fromkeys(n for name in names for n in [*self.parents.get(name, []), name]))

    def averages(self, names: list[str]) -> tuple[pd.DataFrame, Array]:
        """Return the cells of some predictors, as positions in `values`, and a row for each.

        A row holds the cell's average of each fixed column, and then that of the offset. An offset
        is at its mean in the data, unless one of its columns is named here or in `at`.
        """
        model, nested = self._model, self.with_parents(list(self.parents))
        cells = self._cells([*names, *nested])[0][names].drop_duplicates().sort_values(names)
        wanted: dict[frozenset[str], list[int]] = defaultdict(list)
        for term, columns in model.fixed.terms.items():
            used = {name for e in model.fixed.factors_of(term) for name in e.columns}
            wanted[frozenset(n for n in used if len(self.values[n]) > 1)] += columns
        moved = [c for c in model.offsets if {*names, *self._in_at} & {*c.variables}]
        constant = sum(offset.matrix.mean() for offset in model.offsets if offset not in moved)
        wanted[frozenset(name for offset in moved for name in offset.variables)].append(-1)
        rows = np.empty((len(cells), len(model.fixed.names) + 1))
        for varying, columns in wanted.items():
            grid, weights = self._cells([*sorted(varying), *nested])
            frame = pd.DataFrame(
                {n: v[grid[n] if n in grid else [0] * len(grid)] for n, v in self.values.items()},
                pd.RangeIndex(len(grid)),
            )
            offset = sum((c.at(frame) for c in moved), np.full((len(frame), 1), float(constant)))
            matrix = np.hstack([model.fixed.at(frame), offset])[:, columns]
            shared = [name for name in names if name in grid]
            keys, where = np.unique(self._keys(grid, shared), return_inverse=True)
            shares = weights / np.bincount(where, weights)[where]
            means = scipy.sparse.csr_array((shares, (where, np.arange(len(grid))))) @ matrix
            rows[:, columns] = means[np.searchsorted(keys, self._keys(cells, shared))]
        return cells.reset_index(drop=True), rows

    def _chosen(self, name: str, wanted: Any, is_label: bool) -> pd.Index:
        argument = f"at[{name!r}]"
        listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        column = Source({name: listed}).read([name])[name].drop_duplicates()
        if column.empty or column.hasnans:
            raise ValueError(f"{argument} is {wanted!r}. Pass one value or more, none missing.")
        if not is_label:
            values = pd.Index(conformed(column, self._model.frame[name]))
            if name in self._levels and (positions(self._levels[name], values) < 0).any():
                del self._levels[name]
            return values
        levels = self._levels[name]
        if ((found := positions(levels, pd.Index(column.tolist()))) < 0).any():
            raise ValueError(
                f"{argument} has {column.tolist()[found.argmin()]!r}, which is not a level. The "
                f"levels are {', '.join(map(text, levels[:20]))}."
            )
        return levels[pd.unique(found)]

    def _nesting(self) -> dict[str, list[str]]:
        """Find b nested in a: each level of b occurs with one of a, or the formula has a/b."""
        fixed, names = self._model.fixed, list(self._levels)
        terms = [{n for e in fixed.factors_of(term) for n in e.columns} for term in fixed.terms]
        parents: dict[str, list[str]] = {}
        for name in names:
            own = [term for term in terms if name in term]
            parents[name] = []
            for other in names:
                if other == name or name in parents.get(other, []):
                    continue
                outer = np.zeros(len(self._levels[name]), int)
                outer[self._codes[name]] = self._codes[other]
                in_data = (outer[self._codes[name]] == self._codes[other]).all() and outer.any()
                in_formula = all(other in term for term in own) and any(
                    other in term and name not in term for term in terms
                )
                if in_data or (own and in_formula):
                    parents[name].append(other)
        return {name: outer for name, outer in parents.items() if outer}

    def _cells(self, names: list[str]) -> tuple[pd.DataFrame, Array]:
        """Return combinations of values, and weights that share a parent's among its levels."""
        sizes = {name: len(self.values[name]) for name in names}
        count = math.prod(sizes.values())
        _require_room(count, len(sizes), names)
        codes = np.indices(tuple(sizes.values())).reshape(len(sizes), count)
        grid = pd.DataFrame(dict(zip(sizes, codes, strict=True)), pd.RangeIndex(count))
        for name, parents in self.parents.items():
            # Parents that never meet are an empty cell, which stays and is not estimable.
            grid = grid[self._occurs(grid, [*parents, name]) | ~self._occurs(grid, parents)]
        if not len(grid):
            raise ValueError(
                f"at chooses levels that never occur together, as some factors are nested: "
                f"{self.parents}. Choose levels that do."
            )
        _require_room(len(grid), len(self._model.fixed.names), names)
        weights = np.ones(len(grid))
        for name, parents in self.parents.items():
            weights /= grid.groupby(parents)[name].transform("nunique").to_numpy()
        return grid, weights

    def _occurs(self, grid: pd.DataFrame, names: list[str]) -> Array:
        shape = [len(self._levels[name]) for name in names]
        codes = [positions(self._levels[n], self.values[n])[grid[n]] for n in names]
        seen = np.ravel_multi_index([self._codes[name] for name in names], shape)
        return np.isin(np.ravel_multi_index(codes, shape), seen)

    def _keys(self, grid: pd.DataFrame, names: list[str]) -> Array:
        keys = np.zeros(len(grid), np.int64)
        for name in names:
            keys = keys * len(self.values[name]) + grid[name].to_numpy()
        return keys


def _require_room(rows: int, columns: int, names: list[str]) -> None:
    purpose = f"A grid of {rows:,} combinations of {', '.join(dict.fromkeys(names))}"
    require_memory(32.0 * rows * columns, purpose, "Choose fewer of their values with at.")
