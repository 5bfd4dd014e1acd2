"""gdet with its derivatives, which are the blocks of the inverse of [[A, X], [X^H, 0]].

That inverse is [[M, R], [L^H, *]]. Elimination leaves the factors of S = Z_l^H A Z_r, and with Y
the unit vectors at the pivots of X, where X has the rows X_1,

    M = Z_r S^-1 Z_l^H,    R = (Y - M A Y) X_1^-H,    L = (Y - M^H A^H Y) X_1^-H.
"""

from libc.math cimport INFINITY, isfinite

import numpy as np

from . cimport methods
from .arena cimport Arena, Mark, close_arena, open_arena, release, take
from .basis cimport Elimination, Strided, new_basis
from .buffers cimport address
from .estimate cimport alarm, bound
from .householder cimport apply_q, qr
from .load cimport attach, copy_matrix, load_full, mirror_lower, padded
from .methods cimport Attempt, reset
from .monitor cimport poll
from .prepared cimport Prepared
from .scalars cimport (Det, at, conj, logarithm, real, rescale, scalar, times, unit_det,
                       unit_phase)
from .scan cimport OK, UNKNOWN, Source, scan, unscale
from .tiled cimport gemm, lauum, lu, lu_solve, trsm, trtri

cpdef enum Verdict:
    SOUND
    DOUBTFUL  # the derivatives stand, but the value needs a closer look
    SINGULAR  # or not finite; there are no derivatives
    UNSTABLE  # the elimination of X grew; there are no derivatives

cdef struct Work:
    Arena* arena
    Source* source
    const Strided* X
    const Elimination* left
    const Elimination* right
    int n, p, q, ld


cdef inline void set_identity(int n, scalar* A, int ld) noexcept nogil:
    cdef int i, j
    for j in range(n):
        for i in range(n):
            A[at(i, j, ld)] = 1 if i == j else 0


cdef int invert_definite(Work* w, scalar* A) except -1 nogil:
    """From what a definite elimination leaves, S^-1 and Z^H A Y in the two lower blocks."""
    cdef scalar* S = A + at(w.p, w.p, w.ld)
    cdef int i, j
    for j in range(w.p):
        for i in range(j):
            A[at(i, j, w.ld)] = 0
    gemm(c"N", c"C", w.q, w.p, w.p, -1, <scalar*>w.left.B, w.left.ld, A, w.ld, 1, A + w.p, w.ld)
    trtri(w.q, S, w.ld)
    lauum(w.q, S, w.ld)
    mirror_lower(w.q, S, w.ld)
    return 0


cdef int invert_unitary(Work* w, scalar* A, scalar* spare) except -1 nogil:
    """Form S again and invert it by QR, which cannot grow. Returns whether that was possible."""
    cdef int i, j, p = w.p, q = w.q, ld = w.ld
    cdef scalar* S = A + at(p, p, ld)
    cdef Det det = unit_det()
    load_full(w.arena, w.source, A, w.left.order, w.right.order)
    gemm(c"N", c"N", q, w.n, p, -1, <scalar*>w.left.B, w.left.ld, A, ld, 1, A + p, ld)
    gemm(c"N", c"C", q, q, p, -1, A + p, ld, <scalar*>w.right.B, w.right.ld, 1, S, ld)
    cdef const scalar* triangles = qr(w.arena, q, q, S, ld, &det)
    if det.mantissa == 0:
        return False
    set_identity(q, spare, q)
    trsm(c"L", c"U", c"C", c"N", q, q, S, ld, spare, q)
    apply_q(w.arena, q, q, S, ld, triangles, q, spare, q)
    for j in range(q):
        for i in range(q):
            S[at(i, j, ld)] = conj(spare[at(j, i, q)])
    return True


cdef int invert(Work* w, scalar* A, scalar* spare, Attempt* out) except -1 nogil:
    """Eliminate, and leave S^-1 in the place of S. Returns whether there is one."""
    cdef scalar* S = A + at(w.p, w.p, w.ld)
    if w.source.hermitian:
        reset(out)
        methods.elimination(w.arena, w.source, A, w.p, w.left, w.right, True, out)
        if not out.failed:
            invert_definite(w, A)
            return True
    reset(out)
    methods.elimination(w.arena, w.source, A, w.p, w.left, w.right, False, out)
    if out.runaway or out.det.mantissa == 0:
        out.error.worst = INFINITY
        return invert_unitary(w, A, spare)
    set_identity(w.q, spare, w.q)
    lu_solve(w.q, w.q, S, w.ld, out.pivots, spare, w.q)
    copy_matrix(w.q, w.q, spare, w.q, S, w.ld)
    return True


cdef int store_border(Work* w, const Elimination* basis, const double* scale, scalar* G,
                      scalar* out) except -1 nogil:
    """Write R or L by rows, from the last q columns of the p x n G, its adjoint before X_1^-1."""
    cdef int i, j, row, p = w.p
    cdef scalar* X_1 = <scalar*>take(w.arena, <size_t>p * p, sizeof(scalar))
    cdef int* pivots = <int*>take(w.arena, p, sizeof(int))
    cdef bint graded = w.source.graded  # or else the basis is that of X as it is
    cdef const char* entry
    set_identity(p, G, p)
    gemm(c"N", c"N", p, p, w.q, -1, G + at(0, p, p), p, <scalar*>basis.B, basis.ld, 1, G, p)
    for i in range(p):
        row = basis.order[i]
        for j in range(p):
            entry = w.X.data + row * w.X.row_step + j * w.X.column_step
            X_1[at(i, j, p)] = times((<const scalar*>entry)[0], scale[row] if graded else 1)
    lu(p, p, X_1, p, pivots)
    lu_solve(p, w.n, X_1, p, pivots, G, p)
    for i in range(w.n):
        row = basis.order[i]
        for j in range(p):
            out[at(j, row, p)] = times(conj(G[at(j, i, p)]), scale[row] if graded else 1)
    return 0


cdef int store_borders(Work* w, scalar* A, scalar* R, scalar* L) except -1 nogil:
    cdef int p = w.p, q = w.q, ld = w.ld
    cdef const scalar* inverse = A + at(p, p, ld)
    cdef scalar* upper = A + at(0, p, ld)
    cdef scalar* G = <scalar*>take(w.arena, <size_t>p * w.n, sizeof(scalar))
    gemm(c"C", c"C", p, q, q, -1, A + p, ld, inverse, ld, 0, G + at(0, p, p), p)
    store_border(w, w.right, w.source.column_scale, G, R)
    if w.source.hermitian:
        copy_matrix(p, w.n, R, p, L, p)
        return 0
    gemm(c"N", c"C", p, q, p, -1, A, ld, <scalar*>w.right.B, w.right.ld, 1, upper, ld)
    gemm(c"N", c"N", p, q, q, -1, upper, ld, inverse, ld, 0, G + at(0, p, p), p)
    return store_border(w, w.left, w.source.row_scale, G, L)


cdef int store_precision(Work* w, scalar* A, scalar* M) except -1 nogil:
    """Write M by rows. It takes the place of the other three blocks first."""
    cdef int i, j, row, column, p = w.p, q = w.q, ld = w.ld
    cdef const scalar* inverse = A + at(p, p, ld)
    cdef const scalar* right = <scalar*>w.right.B
    cdef const double* rows = w.source.column_scale
    cdef const double* columns = w.source.row_scale
    gemm(c"N", c"N", q, p, q, -1, inverse, ld, <scalar*>w.left.B, w.left.ld, 0, A + p, ld)
    gemm(c"C", c"N", p, p, q, -1, right, w.right.ld, A + p, ld, 0, A, ld)
    if w.source.hermitian:
        mirror_lower(w.n, A, ld)
        for j in range(w.n):
            A[at(j, j, ld)] = <scalar>real(A[at(j, j, ld)])
            row = w.left.order[j]
            for i in range(w.n):
                column = w.left.order[i]
                M[at(column, row, w.n)] = rescale(conj(A[at(i, j, ld)]), rows[row], columns[column])
        return 0
    gemm(c"C", c"N", p, q, q, -1, right, w.right.ld, inverse, ld, 0, A + at(0, p, ld), ld)
    for i in range(w.n):
        row = w.right.order[i]
        for j in range(w.n):
            column = w.left.order[j]
            M[at(column, row, w.n)] = rescale(A[at(i, j, ld)], rows[row], columns[column])
    return 0


cdef int differentiate(Work* w, const scalar* given, scalar* M, scalar* R, scalar* L,
                       Det* det) except -1 nogil:
    """One column-major matrix. Returns a Verdict."""
    cdef Source* source = w.source
    cdef Attempt out
    if scan(w.arena, source, given, w.n, UNKNOWN, True) != OK:
        return SINGULAR
    cdef scalar* A = <scalar*>take(w.arena, <size_t>w.ld * w.n, sizeof(scalar))
    attach(w.arena, source, A, w.ld, False)
    if source.graded:
        w.left = w.right = new_basis(w.arena, w.X, source.row_scale, A)
        if not source.hermitian:
            w.right = new_basis(w.arena, w.X, source.column_scale, A)
    if w.left.unstable or w.right.unstable:
        return UNSTABLE
    if not invert(w, A, M, &out):
        return SINGULAR
    if w.p:
        store_borders(w, A, R, L)
    store_precision(w, A, M)

    det[0] = out.det
    unscale(source, w.p, det)
    if isfinite(det.mantissa) and bound(&out.error, w.n, False) < alarm(A):
        return SOUND
    return DOUBTFUL


cdef int loop(const scalar* A, Prepared X, tuple results) except -1:
    cdef double* values = <double*>address(results[0])
    cdef double complex* signs = <double complex*>address(results[1])
    cdef scalar* M = <scalar*>address(results[2])
    cdef scalar* R = <scalar*>address(results[3])
    cdef scalar* L = <scalar*>address(results[4])
    cdef int* verdicts = <int*>address(results[5])
    cdef int n = X.view.n, p = X.view.p
    cdef Py_ssize_t k, count = results[0].size, square = at(0, n, n), border = at(0, p, n)
    cdef Arena arena
    cdef Source source
    cdef Mark empty
    cdef Det det
    cdef Work w = Work(&arena, &source, &X.view, NULL, NULL, n, p, n - p, padded(n, sizeof(scalar)))
    open_arena(&arena)
    try:
        with nogil:
            empty = arena.top
            for k in range(count):
                w.left = w.right = &X.basis
                det = unit_det()
                verdicts[k] = SOUND if n == 0 else differentiate(
                    &w, A + k * square, M + k * square, R + k * border, L + k * border, &det
                )
                release(&arena, empty)
                values[k], signs[k] = logarithm(&det), unit_phase(&det)
                if k % 4096 == 4095:
                    poll()
    finally:
        close_arena(&arena)
    return 0


def bordered_inverse(A, Prepared X not None):
    """Return (log |gdet|, its sign, M, R, L, Verdict) for the transposes of a C-contiguous stack.

    X has the dtype of A and full rank. The matrices that are returned are C-contiguous too.
    """
    n, p = X.X.shape
    fits = A.shape[A.ndim - 2:] == (n, n) and A.dtype == X.X.dtype
    if not (fits and A.flags.c_contiguous and A.flags.aligned):
        raise ValueError(f"Expected contiguous matrices that fit X, not {A.shape} of {A.dtype}.")
    stack = A.shape[:A.ndim - 2]
    results = (
        np.empty(stack), np.empty(stack, complex), np.empty(A.shape, A.dtype),
        np.empty((*stack, n, p), A.dtype), np.empty((*stack, n, p), A.dtype),
        np.empty(stack, np.intc),
    )
    cdef const void* data = address(A)
    cdef Py_UCS4 kind = A.dtype.char
    if kind == "d":
        loop(<const double*>data, X, results)
    elif kind == "f":
        loop(<const float*>data, X, results)
    elif kind == "D":
        loop(<const double complex*>data, X, results)
    else:
        loop(<const float complex*>data, X, results)
    return results
