"""Tables of estimated marginal means, and of their differences."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from detkit_cy._input import Array
from detkit_cy._limits import require_memory
from detkit_cy._scalars import as_level
from detkit_cy._warn import warn
from detkit_cy.gp import IdentifiabilityWarning

from . import _plots
from ._labels import text
from ._model_frame import ModelFrame
from ._reference_grid import ReferenceGrid
from ._wald import t_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None

# Averages that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-12


class MarginalMeans:
    """The means of a fit in each cell of `factors`, within each cell of `by`.

    `tests` is the fit's own, so that errors and degrees of freedom follow its method.
    """

    def __init__(
        self,
        model: ModelFrame,
        tests: Any,
        factors: Names,
        by: Names,
        at: Mapping[str, Any] | None,
        level: float,
    ) -> None:
        self._model, self._tests, self._level = model, tests, as_level(level)
        self._grid = grid = ReferenceGrid(model, at)
        factors = [grid.column(name, "factors") for name in _as_list(factors)]
        by = [grid.column(name, "by") for name in _as_list(by)]
        if not factors or set(factors) & set(by):
            raise ValueError(
                f"The means are asked for {factors} by {by}. Name at least one factor, and none "
                "that is also in by."
            )
        self._by = [name for name in grid.with_parents(by) if name not in factors]
        self._asked = list(dict.fromkeys(factors))
        self._factors = [name for name in grid.with_parents(factors) if name not in self._by]
        self._cells, self._rows = grid.averages([*self._by, *self._factors])

    def table(self) -> pd.DataFrame:
        """Return the estimate, std_error, df and interval of each mean."""
        table = self._estimates(self._rows, self._index(self._cells), "means")
        estimates, errors, df = table.to_numpy().T
        # A mean that the model fixes has no degrees of freedom, and an interval of no width.
        return table.assign(**t_interval(estimates, errors, np.where(errors, df, 1), self._level))

    def plot(self) -> "Figure":
        """Draw the table, with the first factor that was asked for along the axis."""
        formula = self._model.formula
        return _plots.means(self.table(), self._asked[0], formula.spell(formula.response))

    def differences(self, reference: Any, adjust: str) -> pd.DataFrame:
        """Return the same, with t and p, for pairs of means. Each cell of `by` is a family."""
        from ._multiplicity import METHODS, adjusted  # Its parts of SciPy are slow to import.

        if adjust not in METHODS or (adjust == "dunnettx" and reference is None):
            raise ValueError(
                f"adjust is {adjust!r}. Pass 'tukey', 'holm', 'bonferroni' or 'none', or with a "
                "reference 'dunnettx'."
            )
        labels = [self._label(cell) for cell in self._index(self._cells[self._factors])]
        families = list(self._pairs(reference))
        first, second = np.concatenate(families).T
        rows = self._rows[first] - self._rows[second]
        rows[abs(rows) <= _ROUNDING * abs(self._rows[first])] = 0
        pairs = [f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)]
        index = self._index(self._cells.loc[first, self._by], pairs)
        table = self._estimates(rows, index, "differences")
        t = (table["estimate"] / table["std_error"].where(table["std_error"] > 0)).to_numpy()
        p, critical = np.full((2, len(t)), np.nan)
        ends = np.cumsum([len(family) for family in families])
        for family in np.split(np.arange(len(t)), ends[:-1]):
            if (tested := family[~np.isnan(t[family])]).size:
                L, df = rows[tested][:, self._model.kept], table["df"].to_numpy()[tested]
                covariance = None if reference is None else L @ self._tests.covariance @ L.T
                p[tested], critical[tested] = adjusted(
                    adjust, t[tested], df, self._level, len(family), covariance
                )
        margin = (critical * table["std_error"]).mask(table["std_error"] == 0, 0)
        lower, upper = table["estimate"] - margin, table["estimate"] + margin
        return table.assign(lower=lower, upper=upper, t=t, p=p)

    def _pairs(self, reference: Any) -> Iterable[Array]:
        """Yield the pairs of cells in each family, in emmeans' order."""
        cells = self._cells.sort_values([*self._by, *self._factors[::-1]])
        families = [f for _, f in cells.groupby(self._by)] if self._by else [cells]
        if not (families := [family for family in families if len(family) > 1]):
            raise ValueError(
                f"{' and '.join(self._asked)} has one value in the grid, so there is nothing to "
                f"compare. List its values, as in at={{{self._asked[0]!r}: [0, 1]}}."
            )
        count = sum(len(f) if reference is not None else len(f) ** 2 // 2 for f in families)
        remedy = "Pass a reference, or choose levels with at."
        require_memory(48.0 * count * (self._rows.shape[1] + 200), f"{count:,} pairs", remedy)
        for family in families:
            if reference is None:
                yield np.array(list(combinations(family.index, 2)))
            else:
                control = self._control(family, reference)
                yield np.array([(cell, control) for cell in family.index if cell != control])

    def _control(self, family: pd.DataFrame, reference: Any) -> int:
        wanted = text(tuple(reference) if isinstance(reference, list) else reference)
        for names in self._asked, self._factors:
            levels = [text(cell) for cell in self._index(family[names])]
            if levels.count(wanted) == 1:
                return int(family.index[levels.index(wanted)])
        raise ValueError(
            f"reference is {reference!r}, which is not one level of {':'.join(self._factors)}"
            f"{' in every cell of by' * bool(self._by)}. Pass one of {', '.join(levels[:20])}."
        )

    def _estimates(self, rows: Array, index: pd.Index, kind: str) -> pd.DataFrame:
        L, offset = rows[:, :-1], rows[:, -1]
        is_lost = self._model.undetermined(L).any(axis=1)
        L = L[:, self._model.kept]
        values = np.tile([0, 0, np.nan], (len(L), 1))
        if (tested := ~is_lost & L.any(axis=1)).any():
            tests = self._tests.t_tests(L[tested])
            values[tested] = np.transpose([tests["estimate"], tests["std_error"], tests["df"]])
        values[:, 0] += offset
        values[is_lost] = np.nan
        if is_lost.any():
            warn(
                f"{is_lost.sum()} of the {len(L)} {kind} are not estimable, and are NaN: "
                f"{', '.join(map(text, index[is_lost][:5]))}{' and more' * int(is_lost.sum() > 5)}"
                ". They rest on a combination of levels without data, or on a dropped column. "
                "Choose levels that have data with at or by, or remove the interaction.",
                IdentifiabilityWarning,
            )
        return pd.DataFrame(values, index, ["estimate", "std_error", "df"])

    def _index(self, cells: pd.DataFrame, pairs: list[str] | None = None) -> pd.Index:
        names = list(cells)
        levels, codes = [self._grid.values[n] for n in names], [cells[n].to_numpy() for n in names]
        if pairs is not None:
            where, distinct = pd.factorize(pd.Index(pairs))
            levels, codes, names = [*levels, distinct], [*codes, where], [*names, "pair"]
        index = pd.MultiIndex(levels, codes, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    @staticmethod
    def _label(cell: Any) -> str:
        label = " ".join(map(text, cell)) if isinstance(cell, tuple) else text(cell)
        return f"({label})" if " - " in label or label.startswith("-") else label


def _as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [str(names)]
