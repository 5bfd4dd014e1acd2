"""A report on every identity for one triple (A, X, Y)."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

from numpy.typing import ArrayLike

from ._errors import HypothesisError
from ._singular import SingularWoodbury
from ._statements import PLACES, STATEMENTS

_HEADER = ("in the paper", "statement", "residual", "result", "name")


class IdentityCheck(NamedTuple):
    """One row of an `IdentityReport`.

    Attributes
    ----------
    name : str
        Its key in the report. The rows for the parts of one statement differ after a slash.
    statement : str
        What it claims.
    applies : bool
        Whether its hypotheses hold.
    residual : float or None
        The relative difference between its two sides, or None if it does not apply. A statement
        that is either true or false has residual 0 or 1.
    unmet : str or None
        The first hypothesis that fails.

    Examples
    --------
    >>> from detkit_cy.identities import check_identities
    >>> check_identities([[1, 1], [0, 0]], [1, 0])["thm:pdet"].unmet
    'A is EP'
    """

    name: str
    statement: str
    applies: bool
    residual: float | None
    unmet: str | None

    @property
    def place(self) -> str:
        """Where the paper states it, such as "§3.3, theorem"."""
        return PLACES[self.name.partition("/")[0]]


@dataclass(frozen=True, repr=False)
class IdentityReport:
    """What `check_identities` returns. Iterate over its rows, or look one up by name.

    Attributes
    ----------
    rows : tuple of IdentityCheck
    tolerance : float
        The largest residual that passes: the square root of the rank rule's cut-off.

    Examples
    --------
    >>> from detkit_cy.identities import check_identities
    >>> report = check_identities([[1, 0], [0, 3]], [1, 1])
    >>> [(row.place, row.statement) for row in report if not row.applies]
    [('§3.2, 1st remark', 'A M A = A')]
    """

    rows: tuple[IdentityCheck, ...]
    tolerance: float

    @property
    def ok(self) -> bool:
        """Whether every identity that applies has a residual within the tolerance."""
        return all(self._passes(row) for row in self.rows)

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[IdentityCheck]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> IdentityCheck:
        rows = {row.name: row for row in self.rows}
        if name not in rows:
            raise KeyError(f"No identity is named {name!r}. Pass one of {', '.join(rows)}.")
        return rows[name]

    def __repr__(self) -> str:
        table = [_HEADER, *map(self._cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            inner = (f'<{tag} style="text-align: left">{escape(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(inner)}</tr>"

        body = "".join(line("td", self._cells(row)) for row in self.rows)
        return f"<table><thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table>"

    def _passes(self, row: IdentityCheck) -> bool:
        return row.residual is None or row.residual <= self.tolerance

    def _cells(self, row: IdentityCheck) -> tuple[str, ...]:
        if row.residual is None:
            return row.place, row.statement, "", f"unmet: {row.unmet}", row.name
        verdict = "holds" if self._passes(row) else "FAILS"
        return row.place, row.statement, f"{row.residual:.1e}", verdict, row.name


def check_identities(
    A: ArrayLike, X: ArrayLike, Y: ArrayLike | None = None, *, rtol: float | None = None
) -> IdentityReport:
    """Test every statement of the paper's Section 3 on ``M = A† − A† X (Yᴴ A† X)† Yᴴ A†``.

    Parameters
    ----------
    A, X, Y : array_like
        As for `SingularWoodbury`. Y is X by default.
    rtol : float, optional
        Relative cut-off of the rank rule.

    Returns
    -------
    IdentityReport
        A row per identity, with whether its hypotheses hold and its residual. It prints as a
        table. A failure means that the triple is too ill-conditioned for that formula.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy.identities import check_identities
    >>> report = check_identities(np.diag([1, 1, 0]), np.ones(3))
    >>> report.ok, report["thm:pdet"].applies, report["cor:XeqY"].unmet
    (True, True, 'A is non-singular')
    """
    M = SingularWoodbury(A, X, Y, rtol=rtol)
    rows = []
    for name, statement, test in STATEMENTS:
        try:
            outcome = test(M)
        except HypothesisError as error:
            rows.append(IdentityCheck(name, statement, False, None, error.hypothesis))
        else:
            residual = float(not outcome if isinstance(outcome, bool) else outcome)
            rows.append(IdentityCheck(name, statement, True, residual, None))
    return IdentityReport(tuple(rows), M._triple.rule.ceiling)
