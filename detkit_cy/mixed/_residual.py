"""Read the argument `residual`, and check it against the visits that the data have."""

import difflib
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from detkit_cy._input import Array
from detkit_cy._limits import require_memory
from detkit_cy._linalg import slabs
from detkit_cy._warn import warn

from ._factors import combinations
from ._frame import Source
from ._labels import positions, text
from ._residual_blocks import BlockLayout
from ._size import MOST_PARAMETERS
from ._structures import (
    Autoregressive,
    CompoundSymmetry,
    Exponential,
    Heterogeneous,
    Independent,
    Unstructured,
)

_KINDS = ("us", "ar1", "ar1h", "cs", "csh", "exp", "diag")
_NAME = r"(?:`[^`]*`|[^`|:()]+?)"
_VISIT = rf"(?:(?:as\.factor|factor|C)\(\s*(?P<wrapped>{_NAME})\s*\)|(?P<visit>{_NAME}))"
# glmmTMB's "0 +" and "+ 0" change nothing here.
_TERM = re.compile(
    rf"""\s*(?P<kind>\w+)\(\s*(?:0\s*\+\s*)?{_VISIT}(?:\s*\+\s*0)?\s*
    (?:\|\s*(?P<subject>{_NAME}(?:\s*:\s*{_NAME})*)\s*)?\)\s*""",
    re.VERBOSE,
)
_EXAMPLE = "as in 'us(visit | subject)', or 'diag(group)'"
# The most visits for which the whole of R is shown.
_MOST_SHOWN = 1000
# The bytes that a fit holds for each entry of a block, and for each row and parameter.
_ENTRY_BYTES, _DERIVATIVE_BYTES = 120, 24
_BASELINE = re.compile(r"(?i)base|bl\b|screen|pre|before|rand|enrol|entry|run.?in|admi")
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?)")


class ResidualTerm(NamedTuple):
    """The `kind` of structure, the column of its `visit`, and those that make a `subject`."""

    kind: str
    visit: str
    subject: list[str]

    def __str__(self) -> str:
        names = self.visit, *self.subject
        visit, *subject = (name if name.isidentifier() else f"`{name}`" for name in names)
        return f"{self.kind}({visit}{' | ' * bool(subject)}{':'.join(subject)})"


def parse_residual(residual: object, columns: Collection[str]) -> ResidualTerm:
    """Return the parts of a user's text, whose names must be among `columns`."""
    if not isinstance(residual, str):
        raise TypeError(f"residual is a {type(residual).__name__}. Pass a string, {_EXAMPLE}.")
    if not (match := _TERM.fullmatch(residual)):
        raise ValueError(f"residual is {residual!r}. Pass one structure of columns, {_EXAMPLE}.")
    if (kind := match["kind"]) not in _KINDS:
        raise ValueError(f"residual has the structure {kind!r}. Use one of {', '.join(_KINDS)}.")
    if (kind == "diag") == bool(match["subject"]):
        usage = "diag(group)" if kind == "diag" else f"{kind}(visit | subject)"
        raise ValueError(f"residual is {residual!r}, but that structure is written {usage!r}.")
    subject = re.findall(r"`[^`]*`|[^`:\s][^`:]*", match["subject"] or "")
    names = [name.strip().strip("`") for name in (match["wrapped"] or match["visit"], *subject)]
    for name in (name for name in names if name not in columns):
        if {part.strip() for part in re.split("[/+*]", name)} <= set(columns):
            raise ValueError(
                f"residual uses {name!r}, which is not a column of data. The visit or time must be "
                "one column. A subject may be a:b, which stands for b nested in a."
            )
        close = difflib.get_close_matches(name, list(columns), 1)
        raise ValueError(
            f"residual uses {name!r}, which is not a column of data. "
            + (f"Did you mean {close[0]!r}?" if close else f"Name columns alone, {_EXAMPLE}.")
        )
    return ResidualTerm(kind, names[0], names[1:])


class Residual:
    """A structure of the noise in a frame without missing values.

    Attributes
    ----------
    term : ResidualTerm
    visits : Index
        The levels of the visit that the rows have, in order. `codes` has each row's.
    schedule : Index
        Those and any that have no rows, which keep their places in time.
    n_subjects : int
    structure : Independent
    layout : BlockLayout
    """

    def __init__(self, term: ResidualTerm, frame: pd.DataFrame, schedule: pd.Index) -> None:
        self.term, self.schedule = term, schedule
        self.codes, self.visits = combinations(frame, [term.visit])
        self._subjects, labels = np.arange(len(frame)), frame.index
        if term.subject:
            self._subjects, labels = combinations(frame, term.subject)
        self.n_subjects, sizes = len(labels), np.bincount(self._subjects)
        self._require_variety(sizes)
        self._require_single_rows(labels)
        self._require_room(sizes)
        if term.kind == "us":
            self._require_pairs()
        self.layout = BlockLayout(self._subjects, self.codes)
        self.structure = self._structure()

    def starts(self, residuals: Array) -> list[Array]:
        """Return the φs to start from, given the residuals of least squares."""
        # One row at the pooled variance keeps a visit that is fitted exactly from a variance of 0.
        squares = np.bincount(self.codes, residuals**2) + np.mean(residuals**2)
        starts = self.structure.starts(np.sqrt(squares / (np.bincount(self.codes) + 1)))
        return [np.clip(phi, self.structure.lower, self.structure.upper) for phi in starts]

    def locate(self, source: Source) -> Array:
        """Return the code of each new row's visit, as far as its variance goes. -1 if missing."""
        name = self.term.visit
        if not self.structure.has_variances:
            return np.zeros(len(source.index), int)
        codes, levels = pd.factorize(source.read([name])[name])
        found = positions(self.visits, pd.Index(levels.tolist()))
        for level in levels[found < 0]:
            raise ValueError(
                f"data has {name} {text(level)!r}, for which residual={str(self.term)!r} has no "
                "variance. Use the levels of the fit, or pass noise=False."
            )
        return np.asarray(np.append(found, -1)[codes])

    def covariance(self, phi: Array) -> pd.DataFrame:
        """Return R among all the visits, or if they are too many, among those of one subject."""
        shown = np.arange(len(self.visits))
        if len(shown) > _MOST_SHOWN:
            shown = self.codes[self.layout.order[-self.layout.sizes[-1] :]]
        R, labels = np.empty((len(shown),) * 2), self.visits[shown]
        for rows in slabs(len(shown), len(shown) * len(phi)):
            a, b = np.broadcast_arrays(shown[rows, None], shown)
            R[rows] = self.structure.entries(phi, a.ravel(), b.ravel())[0].reshape(a.shape)
        return pd.DataFrame(R, labels, labels)

    def check_order(self, is_ordered: bool) -> None:
        """Warn if AR(1) takes its order from an alphabet that may not be the order in time."""
        labels = self.schedule.tolist()
        is_text = all(isinstance(label, str) for label in labels)
        if not (self.term.kind.startswith("ar1") and is_text and labels == sorted(labels)):
            return
        parts = [_NUMBER.split(label) for label in labels]
        numbers = [[float(number) for number in part[1::2]] for part in parts]
        numbered = [(part[::2], own) for part, own in zip(parts, numbers, strict=True) if own]
        words = [label for label, own in zip(labels, numbers, strict=True) if not own]
        # The order is trusted if labels differ only by a rising number, after at most a baseline.
        is_baseline = not words or (words == labels[:1] and _BASELINE.match(words[0]))
        is_vouched = is_baseline and all(wording == numbered[0][0] for wording, _ in numbered)
        is_vouched = is_vouched or is_ordered or max(map(len, labels)) == 1
        if len(labels) > 2 and not (is_vouched and numbered == sorted(numbered)):
            warn(
                f"residual={str(self.term)!r} takes the visits in the order {_listed(labels)}, "
                f"which is that of the alphabet, and may not be that of time. Give "
                f"{self.term.visit!r} as numbers, or as an ordered Categorical with its "
                "categories in the order of time.",
                UserWarning,
            )

    def check_spacing(self) -> None:
        """Warn if AR(1) counts its steps among uneven times that the subjects do not share."""
        most = int(self.layout.sizes[-1])
        is_number = self.term.kind.startswith("ar1") and self.schedule.dtype.kind in "iuf"
        if not (is_number and len(self.schedule) > 2 * most):
            return
        steps = np.diff(self.schedule.to_numpy(float))
        if steps.max() > 2 * steps.min():
            warn(
                f"residual={str(self.term)!r} counts its steps among all {len(self.schedule):,} "
                f"values of {self.term.visit!r}, which are unevenly spaced, though no subject has "
                f"more than {most:,}. Use exp for distances in time, or number each subject's "
                "visits 1, 2, 3 and so on.",
                UserWarning,
            )

    def _structure(self) -> Independent:
        kind, family = self.term.kind, Independent()
        if kind == "us":
            return Unstructured(len(self.visits))
        if kind == "exp":
            times = self.visits.to_numpy(float)
            distances = abs(np.subtract(*(times[visits] for visits in self.layout.pairs)))
            return Exponential(times, distances[distances > 0].min(), distances.max())
        if kind.startswith("ar1"):
            family = Autoregressive(self.schedule.get_indexer(self.visits))
        elif kind.startswith("cs"):
            family = CompoundSymmetry(int(self.layout.sizes[-1]))
        return family if kind in ("ar1", "cs") else Heterogeneous(family, len(self.visits))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"residual={str(self.term)!r} cannot be fitted: {reason}")

    def _require_variety(self, sizes: Array) -> None:
        if len(self.visits) < 2:
            raise self._refusal(
                f"{self.term.visit!r} has the one value {text(self.visits[0])!r} in the rows that "
                "are used. Leave out residual."
            )
        if self.term.subject and sizes.max() < 2:
            raise self._refusal(
                f"no level of {':'.join(self.term.subject)!r} has two rows, so nothing shows a "
                "correlation. Put the column that names the subjects after |."
            )

    def _require_single_rows(self, labels: pd.Index) -> None:
        keys = pd.Index(self._subjects.astype(np.int64) * len(self.visits) + self.codes)
        if (repeated := np.flatnonzero(keys.duplicated())).size:
            subject, visit = (
                labels[self._subjects[repeated[0]]],
                self.visits[self.codes[repeated[0]]],
            )
            raise self._refusal(
                f"{':'.join(self.term.subject)} {text(subject)!r} has {self.term.visit} "
                f"{text(visit)!r} more than once, and in all {len(repeated):,} rows are duplicates "
                "of a visit. Keep one row for each visit. If the same label names subjects of "
                "different sites, write site:subject after |."
            )

    def _require_room(self, sizes: Array) -> None:
        visits, kind = len(self.visits), self.term.kind
        count = {"us": visits * (visits + 1) // 2, "ar1": 1, "cs": 1, "exp": 1}.get(kind, visits)
        if count > MOST_PARAMETERS:
            raise self._refusal(
                f"{self.term.visit!r} has {visits:,} different values, which give {count:,} "
                f"parameters, and the limit is {MOST_PARAMETERS:,}. If it is a time that differs "
                "among subjects, use 'exp(time | subject)', or group its values."
            )
        require_memory(
            _ENTRY_BYTES * (sizes**2.0).sum() + _DERIVATIVE_BYTES * float(count) * sizes.sum(),
            f"residual={str(self.term)!r}, with up to {sizes.max():,} rows for a subject,",
            "Check the column after |, or split long series into nearly independent parts.",
        )

    def _require_pairs(self) -> None:
        seen = scipy.sparse.csr_array((np.ones(len(self.codes)), (self._subjects, self.codes)))
        for pair in np.argwhere((seen.T @ seen).toarray() == 0):
            first, second = (repr(text(visit)) for visit in self.visits[pair])
            raise self._refusal(
                f"no subject has both {self.term.visit} {first} and {second}, so the data say "
                "nothing of their covariance. Use ar1h or csh, or merge or drop a visit."
            )


def schedule_of(column: pd.Series) -> pd.Index:
    """Return the levels of a visit in order, with those whose rows all miss some other value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories
    return pd.Index(column.dropna().drop_duplicates().sort_values().tolist())


def _listed(labels: list[str]) -> str:
    return ", ".join(map(repr, labels[:12])) + ", ..." * (len(labels) > 12)
