"""The observations: their number, their pandas labels and the design of their trend."""

from functools import cached_property
from typing import Any

import numpy as np

from detkit_cy._input import Array, as_reals, require_meant
from detkit_cy._kernels import dense
from detkit_cy._labels import Labelling, Labels
from detkit_cy._linalg import Basis, Design, as_design, named_design, project_out, spell_columns
from detkit_cy._warn import warn

from ._warnings import IdentifiabilityWarning

EPS = float(np.finfo(np.float64).eps)


class Rows(Labelling):
    """The n rows that all the arguments of a model share, and the trend over them."""

    def __init__(self, design: Design, labels: Labels = None, strict: bool = False) -> None:
        self.design, self.n, self.rank = design, design.shape[0], design.rank
        self.labels, self.strict = labels, strict

    @classmethod
    def checked(cls, X: Any, source: Any, name: str, shape: tuple[int, ...]) -> "Rows":
        """Prepare X, or None for no trend, for use with the argument `source` of that shape."""
        n = shape[0]
        if not n:
            raise ValueError(f"{name} is empty. Pass at least one observation.")
        design = as_design(X, n)
        if design.matrix.dtype.kind == "c":
            raise TypeError("X must be real, but it is complex. Pass its real part.")
        rows = cls(design)
        if rows.n != n:
            raise ValueError(
                f"X has shape {design.shape} but {name} has shape {shape}. "
                "Give each of them one row for each observation."
            )
        if n <= rows.rank:
            raise ValueError(
                f"X has rank {design.rank} with n = {n} observations, so the trend fits any data "
                "exactly and leaves nothing to the covariance. Use fewer columns, or more data."
            )
        if not (type(source) is type(X) is np.ndarray):
            rows.record(source, name)
            rows.record(X, "X")
        if design.aliased:
            warn(
                f"Dropped {spell_columns(design, design.aliased)} of X, which can be written in "
                "terms of the columns before, and whose coefficients are NaN. Remove what is "
                "redundant.",
                IdentifiabilityWarning,
            )
        return rows

    def state(self) -> dict[str, Any]:
        """Return X and its pandas labels, for a pickle."""
        labels = {"index": self.labels if self.strict else None, "remembered": self.labels}
        return {"X": self.design.matrix, "columns": self.design.names, **labels}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Rows":
        design = named_design(state["X"], state["columns"])
        strict = state["index"] is not None
        return cls(design, state["index"] if strict else state.get("remembered"), strict)

    def take(self, chosen: Array) -> "Rows":
        """Return the rows at some positions."""
        design = named_design(self.design.matrix[chosen], self.design.names)
        Rows.checked(design, None, "the selection", chosen.shape)
        return Rows(design, None if self.labels is None else self.labels[chosen], self.strict)

    def columns(self, value: Any, name: str = "y", *, check: bool = True) -> tuple[Array, Any]:
        """Return `value` with shape (n, k), and an index that gives a result's last axis back."""
        array = as_reals(value, name, check=check)
        if array.ndim not in (1, 2) or len(array) != self.n:
            raise ValueError(
                f"{name} has shape {array.shape}, but there are {self.n} observations. "
                f"Pass shape ({self.n},), or ({self.n}, k) for k columns."
            )
        self.match(value, name)
        return (array, ...) if array.ndim == 2 else (array[:, None], (..., 0))

    def positions(self, rows: Any) -> Array:
        """Return the distinct positions that a slice, a mask or a list of integers selects."""
        if not isinstance(rows, slice):
            require_meant(rows, "rows")
            given, rows = rows, np.atleast_1d(rows)
            if rows.dtype.kind == "b":
                self.match(given, "rows")
        try:
            chosen: Array = np.arange(self.n)[rows]
        except IndexError as error:
            raise ValueError(
                f"rows does not select among {self.n} observations ({error}). "
                "Pass integer positions, a slice or a boolean mask."
            ) from None
        if chosen.ndim != 1 or not 0 < len(np.unique(chosen)) == len(chosen):
            raise ValueError("rows must select at least one observation, and each only once.")
        return chosen

    def project(self, Y: Array) -> Array:
        """Return P Y, the part of Y in X⊥."""
        return project_out(self.orthonormal, self.basis.split(Y)[1])

    def residual(self, y: Array) -> Array:
        """Return P y for one column, as exact zeros if it is no more than the rounding of y."""
        residual = self.project(y)
        beta = self.basis.coefficients(self.basis.split(y)[0])
        magnitude = abs(y) + dense.matmul(abs(self.design.independent), abs(beta))
        return residual if abs(residual).max() > 4 * EPS * magnitude.max() else 0 * residual

    def with_aliased(self, values: Array, axis: int = 0) -> Array:
        """Insert NaN for the dropped columns of X."""
        aliased = np.array(self.design.aliased, int)
        return np.insert(values, aliased - np.arange(len(aliased)), np.nan, axis)

    def unit_leverage(self, consequence: str) -> Array:
        """Mask, and warn of, the rows without which X loses rank. M is zero in those."""
        mask: Array = (self.orthonormal**2).sum(axis=1) > 1 - 100 * EPS
        if mask.any():
            warn(
                f"Rows {np.flatnonzero(mask)[:10].tolist()} each determine a coefficient alone, "
                f"as the only member of a category does, so {consequence}. Merge such categories.",
                IdentifiabilityWarning,
            )
        return mask

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.design, np.dtype(np.float64))

    @cached_property
    def orthonormal(self) -> Array:
        """An orthonormal basis of the span of X."""
        return dense.householder_qr(self.basis.columns, 0, self.rank)[0]


def observed(y: Any, X: Any) -> tuple[Array, Rows]:
    """Return the one response of a fit, as a column, and its rows."""
    array = as_reals(y, "y")
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"y has shape {array.shape}, but a fit takes one response, of shape (n,). "
            "Fit each column in turn."
        )
    return array.reshape(-1, 1), Rows.checked(X, y, "y", array.shape)


def no_variation() -> ValueError:
    """The error for a y that lies in the span of X."""
    return ValueError(
        "y is constant, or exactly a combination of the columns of X, up to rounding. No variation "
        "is left for a covariance, and the likelihood has no maximum. Check y, and that it is not "
        "among the columns of X."
    )
