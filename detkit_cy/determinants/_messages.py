"""Errors and warnings for what a determinant's computation runs into."""

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from detkit_cy._input import Array, entry, not_symmetric, require_finite
from detkit_cy._linalg import warn_of_error

from ._options import Options
from ._result import LogDet

FULL_RANK_REMEDY = "Drop what is redundant, or use logpdet, which depends on the span of X alone."
_OVERWRITTEN = "needs a second factorization, but the first has overwritten it"
_REBUILD = "Build it again, and leave out overwrite_A."


def explain(
    trouble: tuple[str, int, Any], A: Array, in_place: bool, restricted: bool, options: Options
) -> None:
    """Raise or warn as the kernel's `trouble` asks. `restricted` says whether there was an X."""
    fault, position, details = trouble
    index = np.unravel_index(position, A.shape[:-2])
    name = entry("A", index)
    where = " on the complement of X" if restricted else ""
    needs_inverse = restricted and options.method == "legacy"
    other_method = "Leave `method` at 'auto', which needs this on the complement of X alone."

    # With check=False a NaN shows only as a breakdown, so look for one before blaming the matrix.
    if fault == "not finite" or not (options.check or in_place):
        require_finite(A, "A")
    if fault == "not hermitian":
        remedy = "Leave out sym_pos=True, or pass (A + A.conj().T) / 2."
        raise not_symmetric(A, "A", (*map(int, index), *details), remedy)
    if fault == "not definite" and needs_inverse:
        raise LinAlgError(f"{name} is not positive definite, as sym_pos=True says. {other_method}")
    if fault == "not definite":
        raise LinAlgError(
            f"{name} is not positive definite{where}, as sym_pos=True says. If it is a covariance, "
            "look for repeated points or add a noise term; otherwise leave out sym_pos."
        )
    if fault == "singular":
        raise LinAlgError(f"{name} is singular, but method='legacy' inverts it. {other_method}")
    if fault == "false zero":
        raise LinAlgError(f"{name} {_OVERWRITTEN}. {_REBUILD}")
    warn_inaccurate(trouble, A, restricted, options.method)


def warn_inaccurate(trouble: tuple[str, int, Any], A: Array, restricted: bool, method: str) -> None:
    """Warn that the kernel's result may be off, with the cause and a remedy."""
    fault, position, error = trouble
    cause = "is singular to working precision"
    remedy = "Add a noise term, or use pseudo_logdet if it is meant to be singular."
    if fault == "overwritten":
        cause, remedy = _OVERWRITTEN, _REBUILD
    elif restricted and method != "auto":
        cause, remedy = f"{cause} for method={method!r}", "Try method='auto'."
    else:
        cause += " on the complement of X" * restricted
        remedy = "Use double precision." if A.dtype.char in "fF" else remedy
    name = entry("A", np.unravel_index(position, A.shape[:-2]))
    warn_of_error(f"{name} {cause}", error, remedy)


def require_nonzero(sign: Any, consequence: str) -> None:
    """Raise if gdet is zero for some matrix of a stack."""
    if not (sign.all() if isinstance(sign, np.ndarray) else sign):
        raise LinAlgError(
            f"{entry('A', np.argwhere(np.equal(sign, 0))[0])} is singular on the complement of X, "
            f"so {consequence}. Add a noise term, or add the null vectors of A to the columns of X."
        )


def as_pseudo(value: Any, sign: Any, log_gram: float) -> LogDet:
    """Turn gdet into pdet M = det XᴴX / gdet."""
    require_nonzero(sign, "M does not exist")
    return LogDet(log_gram - value, sign.conjugate())
