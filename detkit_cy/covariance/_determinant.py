"""The determinant of any structure, with a warning if rounding may have spoilt it."""

from contextlib import nullcontext
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from detkit_cy._input import Array, require_rows
from detkit_cy._linalg import (
    Design,
    alarming_error,
    as_design,
    in_units,
    require_full_rank,
    warn_of_error,
)

from ._adapt import as_covariance
from ._structure import CheckedDet, Request, Structure


def determinant(
    A: Structure, design: Design, sym_pos: bool | None, check: bool, progress: bool
) -> tuple[float, float | complex]:
    """Return the logarithm and the sign of gdet(A, X), over the independent columns of X."""
    single, roundoff = A.dtype.char in "fF", float(np.finfo(A.dtype).eps) / 2
    # Only a claim can be taken on trust.
    request = Request("A", roundoff, check or not sym_pos, progress, sym_pos)
    with A._progress(design.rank) if progress else nullcontext():
        found = A._determinant(design, request) if A.shape[0] else CheckedDet(0.0, 1.0, 0.0)

    if error := alarming_error(found.condition, found.coherent, roundoff):
        where = " on the complement of X" * (design.rank > 0 and not A._factored_whole)
        remedy = "Build it in double precision." if single else "Add a noise term."
        warn_of_error(f"A is singular to working precision{where}", error, remedy)
    sign = complex(found.sign) / (abs(found.sign) or 1)
    return found.value, sign if "c" in (A.dtype.kind, design.matrix.dtype.kind) else sign.real


def design_for(A: Structure | Array, X: ArrayLike | Design | None, remedy: str | None) -> Design:
    """Return X as a design for a matrix or a stack, with a doubtful rank decided in A's units.

    With a `remedy`, raise unless that rank is full.
    """
    design = as_design(X, A.shape[-1])
    require_rows(A.shape, design.shape)
    if design.aliased and len(A.shape) == 2 and A.shape[0]:
        distinct = {scale.tobytes(): scale for scale in as_covariance(A, "A")._units()}
        design = reduce(in_units, distinct.values(), design)
    if remedy:
        require_full_rank(design, remedy)
    return design


def dense_only(A: Structure, argument: str) -> ValueError:
    """The error for an argument that chooses among the dense algorithms."""
    return ValueError(
        f"{argument} is for dense matrices, but A is {A._kind}, which has a method of its own. "
        f"Leave `method` at 'auto' and leave out Xp, or convert A with {A._to_dense}."
    )
