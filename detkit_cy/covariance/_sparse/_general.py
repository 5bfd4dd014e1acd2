"""The determinant of any sparse matrix, by LU where Cholesky fails."""

from contextlib import suppress
from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels import dense
from detkit_cy._kernels.determinant import METHODS, gdet
from detkit_cy._kernels.prepared import Prepared
from detkit_cy._linalg import (
    ROUNDOFF,
    TOLERANCE,
    Basis,
    Design,
    alarming_error,
    norm,
    probe,
    unit_columns,
    unit_vectors,
)

from .._structure import ZERO, CheckedDet, Request
from ._definite import restrict_sparse
from ._matrix import SparseMatrix
from ._superlu import BeyondSuperLU, SparseLU, entries, guarded_lu, require_countable, transversal

# This perturbation makes A regular. A larger one would mix its null vectors with nearly null ones.
_PERTURBATION = 4e-15
_FEW_ROUNDS = 3  # of Cholesky factorizations, for an A that may be positive on X⊥ alone


def sparse_gdet(A: SparseMatrix, design: Design, request: Request) -> CheckedDet:
    """Return gdet(A, X), for an A that may be indefinite, not Hermitian, or singular."""
    hermitian = request.sym_pos is None and A.is_hermitian()
    rows, columns = (A._row_scale(),) * 2 if hermitian else A.scales
    left = A._basis(design, rows)
    found = _if_definite(A, left, request) if hermitian else None
    if found and (not design.rank or not alarming_error(found.condition, found.coherent)):
        return found
    try:
        require_countable(A.matrix)
    except BeyondSuperLU:
        if found:
            return found
        raise

    right = left if rows is columns else A._basis(design, columns)
    value, sign, *conditions = _scaled_gdet(
        A.scaled(rows, columns), left.columns * left.scale, right.columns * right.scale
    )
    value += left.log_det + right.log_det - float(np.log(rows).sum() + np.log(columns).sum())
    if right is not left:
        sign *= _phase(left) * _phase(right).conjugate()
    return CheckedDet(value, np.sign(sign.real) if hermitian else sign, *conditions)


def _if_definite(A: SparseMatrix, basis: Basis, request: Request) -> CheckedDet | None:
    try:
        restriction = restrict_sparse(A, basis, request, _FEW_ROUNDS)
    except np.linalg.LinAlgError:
        return None
    return CheckedDet(restriction.log_gdet, 1.0, restriction.condition, restriction.coherent)


def _scaled_gdet(A: Any, F: Array, G: Array) -> CheckedDet:
    """Return det A · det GᴴA⁻¹F, continued to a singular A.

    Bordering A with F and Gᴴ would be shorter, but a dense pivot row can fill the whole factor.
    So where A is singular, or nearly, p entries are added to it and taken back afterwards.
    """
    (n, p), nowhere = F.shape, np.empty(0, int)
    try:
        lu = guarded_lu(A)
        found = _corrected(lu, F, G, nowhere, nowhere, np.empty(0))
    except np.linalg.LinAlgError:
        lu, found = None, ZERO
    if not p or (found.sign and found.condition * ROUNDOFF < TOLERANCE / 100):
        return found

    with suppress(np.linalg.LinAlgError):
        lu = lu or guarded_lu(
            A + entries(_PERTURBATION * probe(n)[:, 0], transversal(A)[0], np.arange(n), n)
        )
        # The solutions are nearly null vectors, and the entries go where those are largest.
        rows, columns = (
            Prepared(np.asfortranarray(lu.solve(probe(n, p), adjoint=adjoint))).order[:p]
            for adjoint in (True, False)
        )
        added = 2 * probe(p)[:, 0]
        second = _corrected(
            guarded_lu(A + entries(added, rows, columns, n)), F, G, rows, columns, added
        )
        if not found.sign or (second.sign and second.condition < found.condition):
            return second
    return found


def _corrected(
    lu: SparseLU, F: Array, G: Array, rows: Array, columns: Array, added: Array
) -> CheckedDet:
    """As `_scaled_gdet`, from the factors of Ã = A + E diag(added) Hᴴ, where E and H pick entries.

    The result is det Ã · det(-diag(added)) · det S, with S = [G H]ᴴÃ⁻¹[F E] - diag(0, 1 / added).
    """
    (n, p), k = F.shape, len(added)
    F, G = np.hstack([F, unit_vectors(n, rows)]), np.hstack([G, unit_vectors(n, columns)])
    solved, corner = lu.solve(F), np.diag(np.r_[np.zeros(p), 1 / added])
    value, sign = lu.determinant()
    (condition, coherent), doubtful = lu.inverse_norms(), CheckedDet(value, sign, np.inf)
    if max(condition, norm(solved)) == np.inf:
        return doubtful

    if p:
        S = dense.matmul(G, solved, adjoint_a=True) - corner
        log_S, sign_S = _small_det(S)
        if not sign_S:
            return doubtful if lu.runaway or sign_S is None else ZERO
        value += log_S + float(np.log(abs(added)).sum())
        sign *= sign_S * np.prod(-np.sign(added))
        Q, R = dense.householder_qr(S.conj().T, 0, p + k)
        inverse = dense.matmul(Q, dense.lower_inverse(R.conj().T))
        if not R.diagonal().all() or norm(inverse) == np.inf:
            return CheckedDet(value, sign, np.inf)
        terms = dense.matmul(abs(G), abs(solved), adjoint_a=True) + abs(corner)
        # M is Ã⁻¹ less a matrix of low rank, and it is M that amplifies the rounding of A.
        weights = dense.matmul(inverse, lu.solve(G, adjoint=True), adjoint_b=True)
        removed = dense.matmul(dense.gram(solved), weights)
        with np.errstate(all="ignore"):
            spread = norm(np.sqrt(abs((weights.conj() * removed).sum())))
        condition = max(condition, spread, norm(inverse.T * terms))
    return CheckedDet(value, sign, condition * lu.growth, coherent * lu.growth)


def _phase(basis: Basis) -> complex:
    """The phase of det T."""
    T = unit_columns(unit_columns(basis.prepared.X) * basis.scale)[basis.pivots]
    return complex(_small_det(T)[1])


def _small_det(S: Array) -> tuple[Any, Any]:
    """The logarithm and the sign by the dense kernel, whose LU is guarded. None if not finite."""
    return gdet(np.asfortranarray(S), None, None, METHODS["auto"], False, False, False, True)[:2]
