"""The restriction of a sparse matrix, verified to be positive definite on X⊥."""

import numpy as np

from detkit_cy._input import Array
from detkit_cy._limits import require_memory
from detkit_cy._linalg import (
    ROUNDOFF,
    TOLERANCE,
    Basis,
    Downdated,
    Restriction,
    estimate,
    norm,
    probe,
    unit_vectors,
    whitened,
)

from .._structure import Request
from ._cholesky import NotDefinite, SparseCholesky
from ._matrix import SparseMatrix

_SPARE_ROWS = 64  # diagonal entries that may be raised, besides four for each column of X
_SMALL_PIVOT = 1e-6
_DECOUPLING = 1e30  # added to a diagonal entry near 1, this takes its row out of the factorization
_SPOILING = 100  # a factor whose condition is this many times that on X⊥ is worth another round


def factor_sparse(A: SparseMatrix, request: Request) -> SparseCholesky:
    """Return the factor of the whole of A."""
    if request.check:
        A._require_symmetric(request.name)
    try:
        return A.triangle.factor()
    except NotDefinite as failure:
        raise _not_positive(request.name, failure.pivots, restricted=False) from None


def restrict_sparse(
    A: SparseMatrix, basis: Basis, request: Request, rounds: int | None = None
) -> Restriction:
    """Return the restriction with its condition, for a basis in the scale of A.

    `rounds` limits the further factorizations that an A which is not positive everywhere may take.
    """
    name, roundoff = request.name, request.roundoff
    if request.check:
        A._require_symmetric(name)
    candidates: list[Restriction] = []
    try:
        plain = whitened(A.triangle.factor(), basis, roundoff)
    except NotDefinite as failure:
        pivots = failure.pivots
    else:
        accurate = plain.condition * ROUNDOFF < TOLERANCE
        if not basis.rank or (accurate and not plain.singular_along_trend(basis.scale[:, 0])):
            return plain
        candidates.append(plain)
    if basis.rank:
        try:
            candidates.append(_modified(A, basis, request, rounds))
        except _TooManyRows:
            if not candidates:
                raise
        except np.linalg.LinAlgError:
            pass
    if not candidates:
        raise _not_positive(name, pivots, restricted=basis.rank > 0)
    return min(candidates, key=lambda candidate: candidate.condition)


def _not_positive(name: str, pivots: Array, restricted: bool) -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        f"{name} is not positive definite{' on the complement of X' * restricted}, to working "
        f"precision: its pivot in row {np.argmin(pivots > 0)} is not positive. If it is a "
        "covariance, look for repeated points, add a noise term, and check that cutting off its "
        "small entries left it valid."
    )


class _TooManyRows(np.linalg.LinAlgError):
    pass


def _modified(A: SparseMatrix, basis: Basis, request: Request, rounds: int | None) -> Restriction:
    """Raise a few diagonal entries until A is positive everywhere, then take that back on X⊥.

    This modified Cholesky factorization starts at the pivots of X, where no vector in the span of
    X vanishes. That alone suffices for a semidefinite A whose null vectors are among those. An
    entry is raised once, to dominate its row. More would cancel when it is taken back.
    """
    dominant, most = 1 + 2 * abs(A.hermitian_part()).sum(axis=0), _SPARE_ROWS + 4 * basis.rank
    added, weak, spare = np.zeros(basis.n), basis.pivots, basis.rank
    found: list[Restriction | None] = []
    for _ in range(rounds or most):
        added[weak] = dominant[weak]
        if (count := np.count_nonzero(added)) > most:
            break
        try:
            factor = A.triangle.factor(added)
            pivots = factor.pivots
        except NotDefinite as failure:
            pivots = failure.pivots
        # A tiny pivot is to blame for a failure after it, and spoils a success.
        tiny = np.flatnonzero((pivots > 0) & (pivots < _SMALL_PIVOT) & (added == 0))
        weak = tiny[np.argsort(pivots[tiny])[:spare]]
        spare -= len(weak)
        if len(weak):
            continue
        if not pivots.all():
            weak = _rows_to_blame(A, added, pivots, basis)
            continue
        restriction, is_spoilt = _taken_back(factor, added, basis, request)
        found.append(restriction)
        # As A is positive on X⊥, it is nearly singular in no more directions than X has columns.
        if not is_spoilt or len(found) > basis.rank:
            break
        weak = _peak(factor, probe(basis.n), added, basis)
    if any(found):
        return min(filter(None, found), key=lambda candidate: candidate.condition)
    if found:
        raise np.linalg.LinAlgError
    raise _TooManyRows(
        f"{request.name} is not positive definite, and fails in too many rows ({count:,}) to be "
        "verified on the complement of X while it is sparse. Check that it is a valid covariance; "
        "if it is positive on the complement of X alone, convert it with .toarray()."
    )


def _rows_to_blame(A: SparseMatrix, added: Array, pivots: Array, basis: Basis) -> Array:
    """Return the rows to raise after a failure: those that failed, unless they are raised already.

    A dominant row fails only after rows that are nearly singular. With those, it spans a direction
    of negative curvature, and the row to raise is the one where that direction is largest.
    """
    if len(failed := np.flatnonzero((pivots == 0) & (added == 0))):
        return failed
    leading = A.triangle.factor(np.where((pivots > 0) & (pivots < np.inf), added, _DECOUPLING))
    return _peak(leading, unit_vectors(basis.n, np.flatnonzero(pivots == 0)[:1]), added, basis)


def _peak(factor: SparseCholesky, start: Array, added: Array, basis: Basis) -> Array:
    """Return the row, of those not yet raised, where a step of inverse iteration is largest."""
    sizes = abs(factor.solve(start / basis.scale) / basis.scale)[:, 0]
    return np.array([np.where(added == 0, sizes, -1).argmax()])


def _taken_back(
    factor: SparseCholesky, added: Array, basis: Basis, request: Request
) -> tuple[Restriction | None, bool]:
    """Return the restriction of A from the factor of A + diag(added), or None if not positive.

    With it comes whether the factor is so nearly singular that it may have spoilt that answer.
    """
    n, rows, deviations = basis.n, np.flatnonzero(added), factor.deviations
    require_memory(64 * n * len(rows), f"The factor of {request.name}", "Use fewer columns in X.")
    E = unit_vectors(n, rows, np.sqrt(added[rows]) / basis.scale[rows, 0])
    base = whitened(factor, basis, request.roundoff)
    is_inexact = base.condition * ROUNDOFF >= TOLERANCE
    try:
        restriction = Downdated(base, E)
    except np.linalg.LinAlgError:
        return None, is_inexact
    own = estimate(restriction, deviations)
    restriction.condition = max(base.condition, own)
    root = norm(restriction.whiten(deviations[:, None] * probe(n)))
    restriction.coherent = max(base.coherent, root * root)
    return restriction, is_inexact and estimate(factor, deviations) > _SPOILING * own
