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

_SPARE_ROWS = 64  # that may be stiffened, besides four for each column of X
_SMALL_PIVOT = 1e-6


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
            candidates.append(_stiffened(A, basis, request, rounds))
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


def _stiffened(A: SparseMatrix, basis: Basis, request: Request, rounds: int | None) -> Restriction:
    """Add to a few diagonal entries until A is positive everywhere, then take that back on X⊥.

    It starts at the pivots of X, where no vector in the span of X vanishes. That alone suffices
    for a semidefinite A whose null vectors are among those.
    """
    n, scale, name = basis.n, basis.scale[:, 0], request.name
    dominant, most = 1 + 2 * abs(A.hermitian_part()).sum(axis=0), _SPARE_ROWS + 4 * basis.rank
    added, weak, spare = np.zeros(n), basis.pivots, basis.rank
    for _ in range(rounds or 2 * most):
        added[weak] = np.maximum(dominant[weak], 4 * added[weak])
        rows = np.flatnonzero(added)
        if len(rows) > most:
            break
        try:
            factor = A.triangle.factor(added)
            pivots = factor.pivots
        except NotDefinite as failure:
            pivots = failure.pivots
        # A tiny pivot is to blame for a failure after it, and spoils a success.
        tiny = np.flatnonzero((pivots > 0) & (pivots < _SMALL_PIVOT))
        weak = tiny[np.argsort(pivots[tiny])[:spare]]
        spare -= len(weak)
        if not len(weak):
            weak = np.flatnonzero(pivots == 0)
        if len(weak):
            continue
        require_memory(64 * n * len(rows), f"The factor of {name}", "Use fewer columns in X.")
        E = unit_vectors(n, rows, np.sqrt(added[rows]) / scale[rows])
        base = whitened(factor, basis, request.roundoff)
        restriction = Downdated(base, E)
        restriction.condition = max(base.condition, estimate(restriction, factor.deviations))
        root = norm(restriction.whiten(factor.deviations[:, None] * probe(n)))
        restriction.coherent = max(base.coherent, root * root)
        return restriction
    raise _TooManyRows(
        f"{name} is not positive definite, and fails in too many rows ({len(rows):,}) to be "
        "verified on the complement of X while it is sparse. Check that it is a valid covariance; "
        "if it is positive on the complement of X alone, convert it with .toarray()."
    )
