"""A design matrix, prepared once for the many covariances of an optimisation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.linalg import LinAlgWarning

from detkit_cy._input import Array, as_columns, require_finite
from detkit_cy._kernels.prepared import Prepared
from detkit_cy._labels import Labelled, match_labels
from detkit_cy._limits import require_order
from detkit_cy._warn import warn

from ._aliasing import find_aliased, unit_columns
from ._arrays import double, frozen

_DOUBTFUL = 5e-3  # the bound on the error of log det XᴴX, a pessimistic one, that earns a warning


class Design(Labelled):
    """The matrix X, checked and factored once. It is accepted wherever X is.

    Holds a copy of X and the elimination ``X[order] = [I; B] X₁``, which a call would otherwise
    repeat. A `Design` never changes, so threads can share one, and it can be pickled.

    Parameters
    ----------
    X : array_like of shape (n, p) or (n,)
        Its columns may be linearly dependent.

    Examples
    --------
    >>> import numpy as np
    >>> from detkit_cy import Design, loggdet
    >>> design = Design(np.ones(3))
    >>> [round(loggdet(np.diag([1, 2, a]), design).value, 4) for a in (3, 4)]
    [2.3979, 2.6391]
    >>> t = np.arange(5)
    >>> design = Design(np.column_stack([t**0, t, 2 * t]))
    >>> design.rank, design.aliased
    (2, (2,))
    """

    _names: tuple[str, ...] | None

    def __init__(self, X: "ArrayLike | Design") -> None:
        if isinstance(X, Design):
            vars(self).update(vars(X))
            return
        columns = as_columns(X, "X", check=False)
        n, p = columns.shape
        require_order(n, "X")
        self._X, self._names = frozen(columns), None
        if type(X) is not np.ndarray:
            self._names, self._labels = _names(X), match_labels(None, X, "X")
        self._aliased: tuple[int, ...] = ()
        self._error = 0.0
        self._cache: dict[np.dtype[Any], Prepared] = {}
        if p > n or prepare(self, columns.dtype).suspect:
            require_finite(self._X if np.ndim(X) == 2 else self._X[:, 0], "X")
            self._aliased, self._error = find_aliased(self._X)
        if self._aliased:
            self._cache.clear()

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p), aliased columns included."""
        return self._X.shape[0], self._X.shape[1]

    @property
    def rank(self) -> int:
        """The number of independent columns. Scaling a column does not change it."""
        return int(self._X.shape[1]) - len(self._aliased)

    @property
    def aliased(self) -> tuple[int, ...]:
        """The columns that are, up to rounding, combinations of the columns before them."""
        return self._aliased

    @property
    def matrix(self) -> Array:
        """X, of shape (n, p); read-only."""
        return self._X

    @property
    def independent(self) -> Array:
        """X without its aliased columns; read-only."""
        return self._independent if self._aliased else self._X

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the columns, if X was a data frame or came from patsy."""
        return self._names

    @property
    def log_gram(self) -> float:
        """log det XᴴX over the independent columns."""
        return self._log_gram

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._X, dtype) if copy else np.asarray(self._X, dtype)

    def __repr__(self) -> str:
        return f"<Design of shape {self.shape} and rank {self.rank}, {self._X.dtype}>"

    def __getstate__(self) -> dict[str, Any]:
        # Pickles outlive releases, so they hold the input alone and the factors are made anew.
        return {"X": self._X, "names": self._names, "labels": self._labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Design.__init__(self, state["X"])
        self._names, self._labels = state["names"], state.get("labels")

    @cached_property
    def _independent(self) -> Array:
        return frozen(np.delete(self._X, self._aliased, axis=1))

    @cached_property
    def _ready(self) -> "Prepared | Design":
        return self if self._aliased or self._error else prepare(self, self._X.dtype)

    @cached_property
    def _log_gram(self) -> float:
        return prepare(self, double(self._X.dtype)).log_gram()


def as_design(X: "ArrayLike | Design | None", n: int = 0) -> Design:
    """Return X as a design. None stands for n rows and no columns."""
    return X if isinstance(X, Design) else Design(np.empty((n, 0)) if X is None else X)


def named_design(X: Array, names: tuple[str, ...] | None) -> Design:
    """Return the design of an array whose columns have these names."""
    design = Design(X)
    design._names = names
    return design


def in_units(design: Design, scale: Array) -> Design:
    """Return the design with its rank decided in diag(scale) X, if more columns are kept that way.

    Rows of X that are graded as a covariance is can make its columns look parallel.
    """
    if not design.aliased or scale.min() == scale.max():
        return design
    scaled = unit_columns(unit_columns(design.matrix) * scale[:, None])
    aliased, _ = find_aliased(scaled.astype(design.matrix.dtype))
    if len(aliased) >= len(design.aliased):
        return design
    rescued = named_design(design.matrix, design.names)
    rescued._aliased, rescued._error = aliased, 0.0
    return rescued


def prepare(design: Design, dtype: np.dtype[Any]) -> Prepared:
    """Return the elimination of the independent columns, in the precision of a computation."""
    if (prepared := design._cache.get(dtype)) is None:
        prepared = design._cache[dtype] = Prepared(np.asarray(design.independent, dtype))
    return prepared


def for_kernel(design: Design) -> Prepared | Design:
    """Return what the kernel takes for it; itself, if it calls for an error or a warning."""
    return design._ready


def spell_columns(design: Design, columns: Sequence[int]) -> str:
    """Name some columns for a message, as in "columns 2 ('age'), 3 ('one')"."""
    words = [f"{j} ({design.names[j]!r})" if design.names else str(j) for j in columns[:10]]
    more = f" and {len(columns) - 10} more" if len(columns) > 10 else ""
    return f"column{'s' * (len(columns) > 1)} {', '.join(words)}{more}"


def require_full_rank(design: Design, remedy: str) -> None:
    """Raise LinAlgError, naming the aliased columns, if there are any."""
    if design.aliased:
        raise np.linalg.LinAlgError(
            f"X does not have full column rank: {spell_columns(design, design.aliased)} can be "
            f"written, up to rounding, in terms of the columns before. {remedy}"
        )


def warn_of_design(design: Design) -> None:
    """Warn if X has full rank by so narrow a margin that its determinant is in doubt."""
    if design._error > _DOUBTFUL:
        warn(
            "The columns of X are dependent almost to working precision: the log-determinant may "
            f"be off by {design._error:.0e}. Centre and scale the covariates, or drop some.",
            LinAlgWarning,
        )


def _names(X: Any) -> tuple[str, ...] | None:
    # A slice of patsy's matrix has None for its design_info.
    names = getattr(X, "columns", None)
    if names is None:
        names = getattr(getattr(X, "design_info", None), "column_names", None)
    return tuple(map(str, names)) if names is not None and np.ndim(X) == 2 else None
