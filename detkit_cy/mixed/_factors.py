"""Grouping factors: their levels, the level of each row, and a known covariance among levels."""

import numpy as np
import pandas as pd

from detkit_cy._input import Array

from ._known import Known, Root
from ._labels import positions, text


class Grouping:
    """The combinations of some columns that occur in a frame.

    Attributes
    ----------
    levels : Index
        Those of the data, sorted. Then those that only a known covariance has.
    codes : ndarray
        The position in `levels` of each row.
    count : int
        The number of levels in the data.
    root : Root or None
        A square root of the known covariance.
    """

    def __init__(self, columns: list[str], frame: pd.DataFrame) -> None:
        self.columns, self.name = columns, ":".join(columns)
        self.codes, self.levels = combinations(frame, columns)
        self.count = len(self.levels)
        self.root: Root | None = None
        if self.count < 2:
            raise ValueError(
                f"The grouping factor {self.name!r} has the one level {text(self.levels[0])!r} in "
                "the rows that are used, and a variance needs at least two. Remove its term."
            )

    def relate(self, known: Known) -> None:
        """Give the levels a known covariance."""
        rows = positions(known.labels, self.levels)
        if (absent := self.levels[rows < 0]).size:
            raise ValueError(
                f"{known.name} lacks {len(absent)} of the levels of {self.name!r}: "
                f"{', '.join(map(text, absent[:5]))}. Its own labels begin "
                f"{', '.join(map(text, known.labels[:5]))}. Give it a row and a column for each."
            )
        extra = np.setdiff1d(np.arange(len(known.labels)), rows)
        if extra.size:
            self.levels = self.levels.append(known.labels[extra]).set_names(self.levels.names)
        self.root = known.root(np.concatenate([rows, extra]), self.count)

    def locate(self, frame: pd.DataFrame) -> Array:
        """Return the position in `levels` of each new row, or -1 if it is new or missing."""
        found, complete = (
            np.full(len(frame), -1),
            frame[self.columns].notna().all(axis=1).to_numpy(),
        )
        if complete.any():
            codes, levels = combinations(frame[complete], self.columns)
            found[complete] = positions(self.levels, levels)[codes]
        return found


def combinations(frame: pd.DataFrame, columns: list[str]) -> tuple[Array, pd.Index]:
    codes, levels = _factorize(frame[columns[0]])
    if len(columns) == 1:
        return codes, levels.rename(columns[0])
    parts, members = [levels], [np.arange(len(levels))]
    for name in columns[1:]:
        inner, levels = _factorize(frame[name])
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(levels) + inner, sort=True)
        members = [*(member[pairs // len(levels)] for member in members), pairs % len(levels)]
        parts.append(levels)
    return codes, pd.MultiIndex(parts, members, names=columns, verify_integrity=False)


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    codes, levels = pd.factorize(column, sort=True)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.categories[levels.codes]
    return codes, levels
