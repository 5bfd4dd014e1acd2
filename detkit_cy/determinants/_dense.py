"""Dense determinants: bring the arguments into the form that the kernel takes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import (
    Array,
    as_columns,
    as_numeric,
    require_finite,
    require_rows,
    require_square,
    working_dtype,
)
from detkit_cy._kernels.determinant import METHODS, gdet
from detkit_cy._kernels.prepared import Prepared
from detkit_cy._kernels.scaled import widened
from detkit_cy._limits import require_memory, require_order
from detkit_cy._linalg import Design, prepare, warn_of_design
from detkit_cy.covariance import design_for

from ._messages import FULL_RANK_REMEDY, as_pseudo, explain
from ._options import Options
from ._orthogonal import X_ORTH_REMEDY, as_complement, require_orthonormal
from ._result import LogDet


def as_matrices(A: ArrayLike) -> Array:
    """Return A as an array of shape (..., n, n), not yet converted."""
    A = as_numeric(A, "A")
    require_square(A.shape, "A", stacks=True)
    require_order(A.shape[-1], "A")
    return A


def dense_gdet(A: Array, X: ArrayLike | Design | None, options: Options) -> LogDet:
    """Return det A (for X = None), gdet(A, X) or pdet M, for an A from `as_matrices`."""
    given, dtype = A, working_dtype(A.dtype, "A")
    if X is None:
        return LogDet(*_run(given, *_contiguous(A, dtype, options), None, None, options))

    columns = X.matrix if isinstance(X, Design) else as_columns(X, "X", check=False)
    require_rows(A.shape, columns.shape)
    dtype = np.promote_types(dtype, columns.dtype)
    if options.Xp is not None:
        dtype = np.promote_types(dtype, as_columns(options.Xp, "Xp", check=False).dtype)
    if options.check and (options.X_orth or options.Xp is not None):
        require_finite(columns, "X")
    if options.check and options.X_orth:
        require_orthonormal(columns, "X", X_ORTH_REMEDY)
    A, in_place = _contiguous(A, dtype, options)

    # The kernel prepares a plain X itself, and hands back one whose rank is in doubt.
    n, p = columns.shape
    if not (isinstance(X, Design) or options.pseudo or A.ndim > 2 or p > n):
        Xp = _complement(columns, A, options)
        result = _run(given, A, in_place, _apart(columns, A, in_place), Xp, options)
        if result[0] is not None:
            return LogDet(*result)

    design = design_for(A, X, None if options.pseudo else FULL_RANK_REMEDY)
    warn_of_design(design)
    Xp = _complement(design.independent, A, options)
    value, sign = _run(given, A, in_place, prepare(design, dtype), Xp, options)
    return as_pseudo(value, sign, design.log_gram) if options.pseudo else LogDet(value, sign)


def _run(
    given: Array,
    A: Array,
    in_place: bool,
    X: Array | Prepared | None,
    Xp: Array | None,
    options: Options,
) -> tuple[Any, Any]:
    """Call the kernel on A, which is `given` or a copy.

    The result is (None, None) if a plain X needs a closer look.
    """
    method = METHODS[options.method]
    value, sign, trouble = gdet(
        A, X, Xp, method, options.sym_pos, options.X_orth, in_place, options.check
    )
    if trouble is not None and trouble[0] == "overwritten" and A is not given:
        A[...] = _widened_if_claimed(given, A.dtype, options)
        _require_working_copy(A)
        return _run(A, A, False, X, Xp, options)
    if trouble is not None and trouble[0] == "overwritten" and not np.ravel(sign)[trouble[1]]:
        trouble = ("false zero", *trouble[1:])
    if trouble is not None and trouble[0] != "bad X":
        explain(trouble, A, in_place, X is not None, options)
    return value, sign


def _require_working_copy(A: Array) -> None:
    require_memory(
        A.shape[-1] ** 2 * A.itemsize,
        f"A working copy of A, of order {A.shape[-1]:,},",
        "Pass a writeable A with overwrite_A=True, a structure from detkit_cy.covariance, "
        "or a Dask array.",
    )


def _contiguous(A: Array, dtype: np.dtype[Any], options: Options) -> tuple[Array, bool]:
    """Return A as the kernel reads it, and whether the kernel may work in its memory."""
    flags = A.flags
    if A.dtype == dtype and flags.aligned and (flags.forc if A.ndim == 2 else flags.c_contiguous):
        if options.overwrite_A and flags.writeable:
            return A, True
        _require_working_copy(A)
        return A, False
    require_memory(
        A.size * dtype.itemsize,
        f"A contiguous {dtype} copy of A, of shape {A.shape},",
        f"Build A as a contiguous {dtype} array and pass overwrite_A=True, or pass a structure "
        "from detkit_cy.covariance or a Dask array.",
    )
    wide = _widened_if_claimed(A, dtype, options)
    return wide.astype(dtype, "K" if A.ndim == 2 else "C", copy=wide is A), True


def _widened_if_claimed(A: Array, dtype: np.dtype[Any], options: Options) -> Array:
    """A claim of symmetry is judged in the precision of A, though X may call for more."""
    return widened(A) if options.sym_pos and A.dtype.char in "fF" and dtype.char in "dD" else A


def _apart(array: Array, A: Array, in_place: bool) -> Array:
    """Return `array` in the dtype of A, and out of harm's way if A is to be overwritten."""
    return array.astype(A.dtype, copy=in_place and np.may_share_memory(A, array))


def _complement(X: Array, A: Array, options: Options) -> Array | None:
    if options.Xp is None:
        return None
    Xp = as_complement(options.Xp, X, options.check)
    if options.method != "comp":
        return None
    return _apart(np.asfortranarray(Xp, A.dtype), A, options.overwrite_A)
